"""Planning again from a state: by hand, against the plan's own rest and the exact model, and after mishaps."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pandapower as pp
import pytest

import pp_blackstart as bs
from pp_blackstart import api
from pp_blackstart.prepare.replanning.indexed_state import indexed_state
from pp_blackstart.search.search_state import SearchStart
from tests.helpers.feeders import add_line, chain, equip, field, outage, served_mw, solve, step_of
from tests.helpers.orders import carry_out
from tests.helpers.paths import SAVED_NETS
from tests.helpers.states import random_plan, upset
from tests.helpers.tiers import seeds

SURGE = [(15, 0.8), (30, 0.4)]


def replan(net, scenarios, state, **options):
    return solve(partial(bs.replan, state=state), net, scenarios, **options)


@pytest.fixture(scope="module")
def solved():
    """The battery at bus 1 carries 0.2 + 0.1 MW of critical load and 0.2 MW of other load for the outage of 90 min."""
    net = equip(field((0.2, 0.2), (0.1,), n_steps=14, cold_load_surge=SURGE), [(1, 1, 1.25)], [0])
    net.load["name"], net.switch["name"], net.storage["name"] = ["clinic", "homes", "pump"], ["main", "Q2"], "depot"
    solve(bs.restore, net, outage(90))
    return net


@pytest.fixture(scope="module")
def solved_json(solved):
    return pp.to_json(solved)


@pytest.fixture
def net(solved):
    return copy.deepcopy(solved)


def test_the_state_at_a_step_is_what_the_steps_before_have_left(net):
    state = bs.state_at(net, "only", 2)
    assert (state.time_min, state.closed, state.scenario) == (30, {0: False, 1: True}, "only")
    assert state.running == {"ext_grid[0]": False, "bess_gfm[0]": True}
    # The pump has been dark for ten minutes after the first five, with a time constant of twenty.
    pump_mw = 0.1 * (1 + 0.8 * (1 - np.exp(-0.5)))
    assert state.p_mw["bess_gfm[0]"] == pytest.approx(0.4 + pump_mw)
    assert state.soc_percent[0] == pytest.approx(100 - 100 * (0.4 * 28 + pump_mw * 15) / 60 / 1.25)
    assert (state.on_min["load[2]"], state.dark_min["load[2]"], state.on_min["load[0]"]) == (15, 15, 30)
    assert bs.state_at(net, "only", 0).closed == {0: True, 1: True}


def test_from_its_own_state_a_plan_stays_as_it_was_and_counts_from_the_outages_start(net, solved):
    replan(net, outage(90), state := bs.state_at(net, "only", 2))
    assert served_mw(net, "critical_mw") == pytest.approx(served_mw(solved, "critical_mw")[2:])
    assert net.res_bs_bus.step.min() == 2 and step_of(net, "close_ssw", 0) == 6
    assert (net.res_bs_action.time_min == 15 * net.res_bs_action.step).all()
    assert set(carry_out(net, "only", state).change) == {"", "unchanged"}
    assert bs.verify(net, progress=False).step.tolist() == list(range(2, 14)) and net.res_bs_ac.ok.all()
    assert vars(bs.state_at(net, "only", 2)) == vars(state)
    assert bs.state_at(net, "only", 5).soc_percent == pytest.approx(bs.state_at(solved, "only", 5).soc_percent)
    assert bs.net_at(net, "only", 2).switch.closed.tolist() == [False, True]
    with pytest.raises(bs.BlackstartError, match="step must be at least 2"):
        bs.net_at(net, "only", 1)
    with pytest.raises(bs.BlackstartError, match="makes no business case"):
        bs.business_case(net)


def test_a_late_grid_sheds_other_load_for_the_critical_and_the_order_says_what_has_changed(net):
    """0.78 MWh are left, and the critical load takes 0.3 MW for eight steps, and 0.004 MWh of surge."""
    state = bs.state_at(net, "only", 2)
    state.outage_min = 150
    plan = replan(net, outage(90), state)
    assert net.res_bs_scenario.unserved_critical_mwh.item() == 0
    assert (served_mw(net)[:8] > 0).sum() == 3 and bs.check(net).empty
    order = carry_out(net, "only", state).set_index("action")
    assert (order.change["synchronize and close"], order.change["shed"]) == (
        "was due at 90 min",
        "new",
    )
    assert any("Against the earlier order for 'only'" in note for note in plan.notes)


def test_a_source_that_has_tripped_takes_its_island_along(net):
    state = bs.state_at(net, "only", 2)
    state.running["bess_gfm[0]"], state.damage["bess_gfm[depot]"] = False, None
    plan = replan(net, outage(90), state)
    assert any("load 0 (clinic), load 1 (homes), load 2 (pump) now" in note for note in plan.notes)
    # Dark from 30 to 90 min.
    assert served_mw(net, "critical_mw")[[3, 4]] == pytest.approx([0, 0.3 * (1 + 0.8 * (1 - np.exp(-3)))])
    order = carry_out(net, "only", state)
    assert order.query("action == 'cancel'").empty and order.query("action == 'open'").device.tolist() == ["Q2"]
    assert bs.state_at(net, "only", 4).damage == {"bess_gfm[0]": None}


def test_an_overload_is_mended_before_anything_else():
    net = equip(field((0.2, 0.3, 0.9)), [(1, 1, 3)], [0])
    on = dict.fromkeys([("load", k) for k in range(3)], True)
    state = bs.State(20, closed={0: False}, running={("bess_gfm", 0): True}, on=on, soc_percent={0: 80})
    bs.replan(net, outage(), state)
    first = bs.switching_order(net).iloc[0]
    assert (first.time_min, first.action, first.element) == (20, "shed", 2)
    assert net.res_bs_action.step.tolist() == [1] and net.res_bs_scenario.critical_mwh.item() == pytest.approx(
        0.2 * 70 / 60
    )


def test_a_loop_is_opened_first_at_the_tie():
    net = field((0.1,), (0.1,))
    tie = pp.create_switch(net, 2, add_line(net, 0, 2), "l", closed=False)
    replan(net, outage(0), state := bs.State(15, closed={tie: True}))
    assert bs.switching_order(net).iloc[0][["action", "element", "detail"]].tolist() == ["open", tie, "parts a loop"]
    assert served_mw(net, "critical_mw") == pytest.approx([0.2] * 5) and state.closed == {tie: True}


def test_one_of_two_joined_batteries_stops_when_it_is_empty_and_the_other_goes_on():
    net = equip(field((0.2,), (0.2,)), [(1, 1, 1), (2, 1, 1)], [0, 1])
    running = {"bess_gfm[0]": True, "bess_gfm[1]": True}
    replan(net, outage(), bs.State(15, closed={0: False}, running=running, soc_percent={0: 26, 1: 90}))
    assert served_mw(net, "critical_mw") == pytest.approx([0.4] * 5)
    assert step_of(net, "stop_bess", 0) in (1, 2) and step_of(net, "stop_bess", 1) is None


def test_a_charge_below_its_limit_is_a_state_and_no_error():
    net = equip(field((0.2,)), [(1, 1, 1)], [0])
    plan = replan(net, outage(), bs.State(15, closed={0: False}, running={"bess_gfm[0]": True}, soc_percent={0: 12}))
    assert step_of(net, "stop_bess", 0) == 1 and any("below soc_min_percent" in note for note in plan.notes)


def test_the_papers_rules_hold_until_something_has_to_be_switched_off():
    net = equip(chain((0.2, 0.2), n_steps=10), [(1, 1, 0.7)], [0])
    solve(bs.restore, net, outage(60))
    state = bs.state_at(net, "only", 2)
    replan(net, outage(60), state)
    assert net.blackstart["solved"]["settings"]["rules"] == "paper"
    plan = replan(net, outage(105), state)
    assert any("this one has the field rules" in note for note in plan.notes) and bs.check(net).empty
    assert net.res_bs_scenario.unserved_critical_mwh.item() == 0 and net.blackstart["settings"]["rules"] == "paper"


def test_a_state_from_nothing_at_the_start_is_a_blackout(net, solved):
    plan = replan(net, outage(90), bs.State(0))
    assert plan.objective == pytest.approx(bs.read_plan(solved).objective)
    assert any("leaves out 2 switches" in note for note in plan.notes)


def test_without_a_plan_at_the_time_limit_the_search_goes_on(net):
    assert replan(net, outage(120), bs.state_at(net, "only", 2), time_limit_s=1e-3).status == "time_limit"


@pytest.mark.parametrize(
    ("edit", "complaint"),
    [
        ({"closed": {0: True, 1: True}}, r"switch 0 \(main\) closed, .* fed from bess_gfm 0 \(depot\)"),
        ({"running": {}, "scenario": None}, r"load 0 \(clinic\), .* on, but no source"),
        ({"closed": {0: False, 1: False}, "on_min": {}}, r"has load 2 \(pump\) on, but no source"),
        ({"on": {"load[clinic]": False}, "scenario": None}, r"load 0 \(clinic\) off in a live segment"),
        ({"running": {"ext_grid[0]": True}}, "ext_grid 0 back at 30 min, but in 'only' the outage lasts longer"),
        ({"dark_min": {"load[1]": 31}}, r"dark_min for load 1 \(homes\) that is above time_min"),
        ({"on_min": {"load[1]": [5, 5]}}, "2 values of on_min for load 1"),
        ({"closed": {7: True}}, "closed has 7, but net.switch has no row 7"),
        ({"closed": {"Q3": True}}, "Its names are"),
        ({"closed": {0: "open"}}, "closed of 0 must be True or False"),
        ({"soc_percent": {0: 140}}, "soc_percent of 0 must be at most 100"),
        ({"soc_percent": {0: float("nan")}}, "must be a finite number"),
        ({"running": {0: True}}, 'a key must be like "bess_gfm'),
        ({"on": {"load[0]": 1, ("load", 0): 0}}, "which are one"),
        ({"on": ["load[0]"]}, "on must be a dict"),
        ({"damage": {"line[9]": None}}, "net.line has no row 9"),
        ({"time_min": 400}, "beyond the horizon of 14 steps"),
        ({"time_min": -1}, "time_min must be at least 0"),
    ],
)
def test_a_state_that_cannot_be_is_refused_by_name_and_the_net_stays(net, solved_json, edit, complaint):
    with pytest.raises(bs.BlackstartError, match=complaint):
        replan(net, outage(90), replace(bs.state_at(net, "only", 2), **edit))
    assert pp.to_json(net) == solved_json


def test_a_switch_that_no_plan_moves_is_put_right_while_dead_and_refused_while_live():
    net = equip(field((0.1,)), [(1, 1, 1)], [0])
    inner = pp.create_switch(net, 1, pp.create_bus(net, 10.0), "b", name="coupler")
    bs.create_segments(net, switches=[0])
    replan(net, outage(), state := bs.State(15, closed={inner: False}))
    assert carry_out(net, "only", state).action.tolist()[:3] == ["open", "close", "start"]
    with pytest.raises(bs.BlackstartError, match=r"switch 1 \(coupler\) off its normal position"):
        replan(net, outage(), bs.State(15, closed={0: False, inner: False}, running={"bess_gfm[0]": True}))


def test_a_replanned_net_is_saved_whole_and_shown(tmp_path):
    net = pp.from_json(str(SAVED_NETS / "format_4.json"))
    assert net.blackstart["format_version"] == 4 and bs.check(net).empty
    assert "was due at 90 min" in bs.switching_order(net).change.tolist()
    assert bs.plot_cranking_path(net, "only", 2).axes[0].get_title("left").startswith("30 min")
    assert bs.plot_state_of_charge(net, "only").axes[0].get_xlim()[0] == 30
    assert bs.screen_transients(net).step.min() == 2
    bs.write_report(net, tmp_path / "plan.html")
    assert "was due at 90 min" in (tmp_path / "plan.html").read_text("utf-8")


def test_check_notices_a_plan_that_ignores_its_state():
    net = pp.from_json(str(SAVED_NETS / "format_4.json"))
    net.blackstart["solved"]["onset"]["percent"][0][-1] -= 10
    found = bs.check(net)
    assert set(found.rule) == {"state_of_charge"} and found.step.min() == 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(8))
def test_from_any_state_of_a_random_plan_there_is_a_valid_order_and_the_bound_does_not_pass_the_rest(seed, monkeypatch):
    """The rest of the plan is known to be valid, so the bound may not pass it.

    The search would begin with that rest, and no argument turns this off. So a patch keeps it back.
    """
    (net, scenarios, options), rng = random_plan(seed, time_limit_s=4), np.random.default_rng(seed)
    scenario, rests, real = replace(scenarios[seed % 2], probability=1), [], api.rest_of_plan
    monkeypatch.setattr(api, "rest_of_plan", lambda *given: rests.append(real(*given).solution) or SearchStart())
    for step in (1, int(rng.integers(2, 8))):
        state, trial = bs.state_at(net, scenario.name, step), copy.deepcopy(net)
        plan = replan(trial, [scenario], state, **options)
        carry_out(trial, scenario.name, state)
        if rests[-1] is not None:
            assert plan.bound <= rests[-1].objective + 1e-6
    assert any(rests)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(8))
def test_after_random_mishaps_there_is_a_valid_order_or_a_named_contradiction(seed):
    net, scenarios, options = random_plan(seed, time_limit_s=3, ac_safe=seed % 2 == 1)
    rng = np.random.default_rng(seed)
    outcomes = []
    for _ in range(3):
        (state, scenario), trial = upset(net, scenarios[0], int(rng.integers(1, 7)), rng), copy.deepcopy(net)
        try:
            outcomes.append(replan(trial, [scenario], state, **options).status)
        except bs.BlackstartError as error:
            outcomes.append(str(error))
        else:
            carry_out(trial, scenario.name, state)
    statuses = ("gap_reached", "time_limit", "stalled", "search_ended", "ac_reserves")
    assert all(outcome in statuses or "has switch" in outcome for outcome in outcomes)
    assert set(outcomes) & set(statuses)


@pytest.mark.slow
def test_the_grid_takes_the_normal_way_to_an_island_that_has_gone_dark_behind_a_tie():
    net = bs.networks.village()
    bs.create_bess_gfm(net, "clinic", 1.0, 1.5)
    bs.create_ssw(net, "substation-feeder_head")
    closed = {"substation-feeder_head": False, "market-mill": False, "mill-waterworks": False, "clinic-care_home": True}
    state = bs.State(60, closed=closed, running={"bess_gfm[0]": True}, soc_percent={0: 45})
    state.on = {("asymmetric_load", row): on for row, on in net.asymmetric_load.critical.items()}
    replan(net, outage(240), state)
    order = bs.switching_order(net)
    assert order.query("action == 'close' and device == 'mill-waterworks'").time_min.tolist() == [242]
    assert not (order.query("time_min > 240").action == "open").any()


def with_a_fault(repair_min):
    net = equip(field((0.2,), (0.1,), n_steps=10), [(1, 1, 3)], [0])
    solve(bs.restore, net, outage(120, damage={"line[1]": repair_min}))
    return net


@pytest.mark.slow
def test_the_followed_scenarios_damage_stays_locked_out_in_another_scenario():
    state = bs.state_at(net := with_a_fault(None), "only", 2)
    replan(net, [bs.Scenario("late", 1, 135)], state)
    assert carry_out(net, "late", state).query("action == 'lock out'").element.tolist() == [1]
    assert not net.res_bs_segment.query("segment == 2").energized.any()


def test_what_was_due_after_a_repair_is_cancelled_when_the_repair_fails():
    state = bs.state_at(net := with_a_fault(60), "only", 2)
    state.damage["line[1]"] = None
    replan(net, outage(120), state)
    cancelled = carry_out(net, "only", state).query("action == 'cancel'")
    assert cancelled[["element_type", "element", "time_min", "change"]].to_numpy().tolist() == [
        ["switch", 1, 60, "cancelled"]
    ]


def test_what_is_repaired_just_now_is_released_before_it_is_used():
    state = bs.state_at(net := with_a_fault(60), "only", 4)
    assert bs.state_at(net, "only", 5).damage == {}
    replan(net, outage(120), state)
    assert carry_out(net, "only", state).query("action in ['release', 'close']").action.tolist()[:2] == [
        "release",
        "close",
    ]


def test_a_source_that_takes_an_island_over_starts_before_the_other_stops():
    net = equip(field((0.2,), n_steps=8), [(1, 1, 2), (1, 1, 2)], [0])
    running = {"bess_gfm[0]": True, "bess_gfm[1]": False}
    state = bs.State(30, closed={0: False}, running=running, on={"load[0]": True}, damage={"bess_gfm[0]": None})
    replan(net, outage(), state)
    order = carry_out(net, "only", state).query("time_min == 30 and action in ['start', 'stop']")
    assert order[["action", "element"]].to_numpy().tolist() == [["start", 1], ["stop", 0]]


def test_a_limit_on_generation_from_the_earlier_order_is_lifted():
    net = equip(field((0.3,), n_steps=8), [(1, 1, 2)], [0])
    pp.create_sgen(net, 1, 0.1)
    state = bs.State(30, closed={0: False}, running={"bess_gfm[0]": True}, on={"load[0]": True}, soc_percent={0: 30})
    replan(net, outage(90, pv=1.0), state)
    assert bs.switching_order(net).query("action == 'lift limit'").time_min.tolist()[0] == 30


@pytest.mark.slow
def test_a_spare_line_that_has_gone_dark_is_taken_out_of_service():
    net = field((0.1,), (0.1,), n_steps=8)
    far = pp.create_bus(net, 10.0)
    pp.create_switch(net, 0, add_line(net, 0, far), "l")
    pp.create_switch(net, far, spare := add_line(net, 2, far), "l")
    net.line.loc[spare, "in_service"], net.load.loc[pp.create_load(net, far, 0.1), "critical"] = False, True
    solve(bs.restore, equip(net, [(2, 1, 2)], [0]), outage(75))
    state = bs.state_at(net, "only", 3)
    state.running["bess_gfm[0]"], state.damage["bess_gfm[0]"] = False, None
    replan(net, outage(75), state)
    assert carry_out(net, "only", state).query("element_type == 'line'").action.tolist() == ["take out of service"]


def test_a_grid_that_is_overdue_is_not_taken_to_be_back_in_silence(net):
    state = bs.state_at(net, "only", 4)
    assert any("planned as back now" in note for note in replan(net, outage(30), state).notes)


def test_a_pair_with_text_names_an_element_even_if_that_looks_like_an_index(net):
    net.load["name"] = ["2", "homes", "pump"]
    assert indexed_state(net, bs.State(0, on={("load", "2"): True})).on == {"load[0]": 1}


def test_a_followed_scenario_that_the_plan_lacks_is_named(net):
    state = replace(bs.state_at(net, "only", 4), scenario="Only.")
    assert any("follows 'Only.', but" in note for note in replan(net, outage(90), state).notes)
