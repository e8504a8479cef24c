"""The plugin's rows under pandapower's own tools, file formats and analyses."""

import copy

import pandapower as pp
import pandas as pd
import pytest
from pandapower import toolbox
from pandapower.converter.pypower import to_ppc
from pandapower.io_utils import from_dict_of_dfs, to_dict_of_dfs
from pandapower.shortcircuit import calc_sc

import pp_blackstart as bs
from pp_blackstart.tables.working_copy import working_copy
from tests.helpers.feeders import chain, equip, outage, solve, step_of
from tests.helpers.paths import SAVED_NETS
from tests.helpers.tiers import cases

SAVED = str(SAVED_NETS / "format_1.json")


def prepared():
    net = chain((0.1,), (0.1,), (0.1,), (0.1,), n_steps=3, soc_min_percent=35, budget_mva=2)
    net.switch["name"] = list("abcd")
    pp.create_switch(net, 4, 3, "l", name="far")
    pp.create_storage(net, 1, 0, 1, name="idle", index=4)
    pp.create_sgen(net, 1, 0.01, name="roof", index=2)
    bs.create_bess_gfm(net, 1, 0.5, 0.6, name="mine", inertia_s=5)
    bs.create_gen_gfm(net, 2, 0.4, 1, name="small")
    bs.create_gen_gfm(net, 3, 0.5, 2, name="large")
    bs.create_ssw(net, 0)
    bs.create_segments(net, [0, 1, 2, 4])
    return net


@pytest.fixture(scope="module")
def solved():
    net = prepared()
    solve(bs.allocate, net, outage(), gap=0.2)
    assert net.bess_gfm.planned.tolist() == [False, True]
    return net


@pytest.fixture
def net(solved):
    return copy.deepcopy(solved)


def facts(net):
    """What a solve would read, by name."""
    net = working_copy(net, buying=False)
    return {
        "batteries": sorted(zip(net.storage.name[net.bess_gfm.storage], net.bess_gfm.planned, strict=True)),
        "fuel": sorted(zip(net.sgen.name[net.gen_gfm.sgen], net.gen_gfm.fuel_mwh, strict=True)),
        "smart": sorted(zip(net.switch.name[net.ssw.switch], net.ssw.planned, strict=True)),
        "named": sorted(net.switch.name[net.blackstart["segment_switches"]]),
        "settings": net.blackstart["settings"],
    }


def reverse(net, *tables):
    for table in tables:
        toolbox.reindex_elements(net, table, list(net[table].index[::-1]))
        net[table] = net[table].sort_index()
    return net


def through(write, read):
    return lambda net, path: write(net, path) or read(path)


def as_workbook(net, path):
    """What to_excel writes, which needs one more package."""
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        for name, table in to_dict_of_dfs(net, include_results=True, include_empty_tables=False).items():
            table.to_excel(book, sheet_name=name)


TOOLS = {
    "reversed": lambda net, _: reverse(net, "storage", "sgen", "switch", "line", "load", "bus"),
    "ours reversed": lambda net, _: reverse(net, "bess_gfm", "gen_gfm", "ssw", "storage"),
    "continuous": lambda net, _: toolbox.create_continuous_elements_index(net, start=1) or net,
    "no results": lambda net, _: toolbox.clear_result_tables(net) or net,
    "subnet": lambda net, _: toolbox.select_subnet(net, net.bus.index, keep_everything_else=True),
    "net.json": through(pp.to_json, pp.from_json),
    "net.p": through(pp.to_pickle, pp.from_pickle),
    "net.xlsx": through(as_workbook, pp.from_excel),
    "net.db": through(pp.to_sqlite, pp.from_sqlite),
}


@pytest.fixture(scope="module")
def restored_objective(solved):
    return solve(bs.restore, copy.deepcopy(solved), outage()).objective


def test_the_facts_are_what_was_given_and_bought(solved):
    found = facts(solved)
    assert found["batteries"] == [("Black start 4", True), ("mine", False)]
    assert found["fuel"] == [("large", 2), ("small", 1)]
    assert ("a", False) in found["smart"]
    assert (found["named"], found["settings"]["soc_min_percent"]) == (["a", "b", "c", "far"], 35)


@pytest.mark.parametrize(
    "tool", cases(TOOLS, long_tier=["ours reversed", "continuous", "no results", "subnet", "net.p", "net.db"])
)
def test_equipment_and_settings_outlive_a_tool(tool, net, solved, restored_objective, tmp_path):
    net = TOOLS[tool](net, str(tmp_path / tool))
    assert facts(net) == facts(solved)
    plan = solve(bs.restore, net, outage())
    assert plan.objective == pytest.approx(restored_objective)
    assert bs.check(net).empty
    assert not any("marks" in note or "are gone" in note for note in plan.notes)
    assert sorted(working_copy(net, buying=True).storage.name) == ["idle", "mine"]


def test_a_named_switch_is_still_the_one_operated():
    net = chain((0.1,))
    bs.create_segments(net, [pp.create_switch(net, 1, 0, "l")])
    solve(bs.restore, reverse(net, "switch"), outage(0))
    assert net.switch.bus[0] == 1
    assert step_of(net, "close_esw", 0) is not None


def test_merged_nets_keep_their_own_equipment(net, solved):
    other = equip(chain((0.2,), soc_min_percent=50), [(1, 1, 1)], [0], name="theirs")
    other.switch["name"] = "z"
    merged = toolbox.merge_nets(other, net, validate=False, std_prio_on_net1=True)
    bs.create_segments(merged)
    found, before = facts(reverse(merged, "storage", "sgen")), facts(solved)
    assert found["batteries"] == [*before["batteries"], ("theirs", False)]
    assert found["smart"] == [*before["smart"], ("z", False)]
    assert found["fuel"] == before["fuel"]
    assert any("soc_min_percent=35" in note for note in merged.blackstart["unsaid"])


def test_a_net_merged_with_its_copy_has_each_source_twice(net):
    merged = toolbox.merge_nets(net, net, validate=False, std_prio_on_net1=True)
    bs.create_segments(merged)
    assert merged.storage.bus[merged.bess_gfm.storage].tolist() == [1, 4, 6, 9]
    assert merged.bess_gfm.mark.is_unique


def test_lost_rows_on_both_sides_of_a_kept_one_are_named_in_a_table_with_a_range_index():
    """pandas fails to add row 1 to a Series whose RangeIndex has the rows 0 and 2."""
    net = chain((0.1,), (0.1,))
    bs.create_gen_gfm(net, 1, 1, 1)
    bs.create_gen_gfm(net, 2, 1, 1)
    merged = toolbox.merge_nets(net, net, validate=False, std_prio_on_net1=True)
    merged.gen_gfm = merged.gen_gfm.reset_index(drop=True)
    toolbox.drop_elements(merged, "sgen", [0, 2])
    bs.create_segments(merged)
    assert merged.gen_gfm.mark[1] != merged.gen_gfm.mark[3]
    with pytest.raises(bs.BlackstartError, match=r"net\.gen_gfm, rows 0, 2: .* stale"):
        bs.restore(merged, outage())


REMOVALS = {
    "bess_gfm": lambda net: toolbox.drop_elements(net, "storage", [net.bess_gfm.storage[0]]),
    "gen_gfm": lambda net: toolbox.replace_sgen_by_gen(net, [net.gen_gfm.sgen[0]]),
    "ssw": lambda net: toolbox.drop_elements(net, "switch", [0]),
}


@pytest.mark.parametrize("table", REMOVALS)
def test_a_neighbour_never_takes_the_place_of_what_was_removed(table, net):
    start = net[table].iloc[0, 0]
    REMOVALS[table](net)
    target = net[table].columns[0]
    net[target].index = range(start, start + len(net[target]))
    before = copy.deepcopy(net)
    with pytest.raises(bs.BlackstartError, match=rf"net\.{table}, row 0: .* stale"):
        solve(bs.allocate, net, outage())
    pd.testing.assert_frame_equal(net[table], before[table])


def test_a_pointer_that_the_user_edits_is_obeyed():
    net = equip(chain((0.1,), (0.1,)), [(2, 1, 1)], [0])
    net.ssw.loc[0, "switch"] = 1
    plan = solve(bs.restore, net, outage(0))
    assert (net.ssw.switch.tolist(), net.switch.ssw.notna().tolist()) == ([1], [False, True])
    assert not any("are gone" in note for note in plan.notes)


def test_losses_are_told_once_even_after_further_calls(net):
    part = toolbox.select_subnet(net, net.bus.index)
    bs.create_segments(part)
    told = " ".join(solve(bs.restore, part, outage(0)).notes)
    assert "settings are lost" in told
    assert all(f"rows in net.{table} are gone" in told for table in ("bess_gfm", "gen_gfm", "ssw"))
    assert not any("lost" in note or "gone" in note for note in solve(bs.restore, part, outage(0)).notes)


def test_keys_of_a_renumbered_table_are_questioned():
    net, scenarios = chain((0.1,), (0.2,)), outage(0, profiles={"load[0]": 0.5})
    solve(bs.restore, net, scenarios)
    assert any("named load[0]" in note for note in solve(bs.restore, reverse(net, "load"), scenarios).notes)


def test_a_net_without_marks_keeps_the_users_battery():
    net = pp.from_json(SAVED)
    net.bess_gfm.loc[0, "planned"] = False
    toolbox.reindex_elements(net, "storage", [0, 2, 1])
    working = working_copy(reverse(net, "switch", "sgen"), buying=True)
    assert working.sgen.name[working.gen_gfm.sgen].tolist() == ["diesel"]
    assert working.storage.name[working.bess_gfm.storage].tolist() == ["Black start 1"]
    assert not working.sgen.current_source[working.gen_gfm.sgen].any()


def test_settings_without_a_copy_are_missed_aloud():
    net = from_dict_of_dfs(to_dict_of_dfs(pp.from_json(SAVED)))
    assert "settings are lost" in working_copy(net, buying=False).blackstart["unsaid"][0]


def analyses(net):
    net = copy.deepcopy(net)
    for case in ("min", "max"):
        net.ext_grid[[f"s_sc_{case}_mva", f"rx_{case}", f"x0x_{case}", f"r0x0_{case}"]] = [100.0, 0.1, 1.0, 0.1]
    net.line["endtemp_degree"] = 80.0
    pp.create_sgens(net, [1], 0.0, current_source=False)
    pp.create_storages(net, [1], 0.0, 1.0)
    pp.runpp(net, numba=False)
    pp.runpp_3ph(net, numba=False)
    found = [*net.res_bus.vm_pu, *net.res_bus_3ph.vm_a_pu, *to_ppc(net, init="flat")["bus"][:, 2]]
    for fault in ("3ph", "2ph", "1ph"):
        for case in ("min", "max"):
            calc_sc(net, fault=fault, case=case)
            found += net.res_bus_sc.ikss_ka.tolist()
    return found


def test_pandapowers_analyses_give_what_they_gave(net):
    net.sgen = net.sgen[net.sgen.name != "roof"]
    assert analyses(net) == pytest.approx(analyses(chain((0.1,), (0.1,), (0.1,), (0.1,))))
