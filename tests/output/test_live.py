"""What is live is shown live, judged by pandapower's topology on the net of each step."""

import copy
import json
from dataclasses import replace

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from pandapower.topology import unsupplied_buses

import pp_blackstart as bs
from pp_blackstart.output.scenario_view import DEAD_COLOUR
from tests.helpers.feeders import add_line, chain, field, outage, random_field_study, solve
from tests.helpers.random_nets import RandomNet
from tests.helpers.tiers import seeds

KINDS = {"line": "l", "trafo": "t", "impedance": None, "switch": None, "trafo3w": "t3"}


def live_by_topology(net, scenario, step):
    """For each table, whether each branch has an end that is closed onto a supplied bus."""
    state, plain = bs.net_at(net, scenario, step), copy.deepcopy(net)
    supplied = set(state.bus.index[state.bus.in_service]) - unsupplied_buses(state)
    plain.switch.update(state.switch.closed)
    plain.line.update(state.line.in_service)
    closing = net.res_bs_action.query("scenario == @scenario and step == @step and action == 'close_ssw'")
    plain.switch.loc[closing.element, "closed"] = True
    opened = {(switch.et, switch.element, switch.bus) for switch in plain.switch.itertuples() if not switch.closed}
    found = {}
    for table, kind in KINDS.items():
        rows = plain[table].query("et == 'b'").assign(in_service=True) if table == "switch" else plain[table]
        ends = rows[["bus", "element"]] if table == "switch" else rows.filter(regex="^(from|to|hv|mv|lv)_bus$")
        found[table] = [
            bool(rows.in_service[row]) and any(bus in supplied and (kind, row, bus) not in opened for bus in buses)
            for row, *buses in ends.itertuples()
        ]
    return found


def drawn_live(net, scenario, step):
    """The lines, and then the other branches in the order of KINDS, with two strokes for three windings."""
    figure = bs.plot_cranking_path(net, scenario, step)
    strokes = [drawn for drawn in figure.axes[0].collections if hasattr(drawn, "get_segments")]
    plt.close(figure)
    return [to_hex(colour).upper() != DEAD_COLOUR for stroke in strokes for colour in stroke.get_colors()]


def assert_shown_as_it_is(net, scenario):
    steps, step_min = range(net.res_bs_segment.step.max() + 1), net.blackstart["solved"]["settings"]["step_min"]
    truth = [live_by_topology(net, scenario, step) for step in steps]
    for step, by_table in zip(steps, truth, strict=True):
        assert drawn_live(net, scenario, step) == [live for table in (*KINDS, "trafo3w") for live in by_table[table]], (
            step
        )
    lines = np.array([by_table["line"] for by_table in truth])
    assert lines.any()
    first = np.where(lines.any(axis=0), step_min * lines.argmax(axis=0), np.nan)
    np.testing.assert_array_equal(bs.cranking_paths(net, scenario).energized_min, first)


@pytest.mark.parametrize("seed", seeds(8, quick=1))
def test_a_random_net_of_every_element_is_shown_as_it_is(seed):
    net = RandomNet(seed).net
    bs.configure(net, n_steps=4, switching_min=15, cold_load_surge=[], vm_min_pu=0.8, vm_max_pu=1.2)
    solve(bs.restore, net, outage(15), gap=0.1)
    assert_shown_as_it_is(net, "only")


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(4))
def test_a_random_plan_with_islands_and_ties_is_shown_as_it_is(seed):
    net, scenarios, foresight = random_field_study(seed, most_segments=3, n_steps=4)
    # The grid is out for three of the four steps, and batteries are cheap and quick, so that islands start.
    scenario = replace(scenarios[0], probability=1, outage_min=3 * net.blackstart["settings"]["step_min"])
    bs.configure(net, switching_min=1, inertia_s=8, budget_mva=5, budget_mwh=5, cost_per_mva=0.1)
    solve(bs.allocate, net, [scenario], gap=0.2, benefit_gap=0.5, foresight=foresight)
    assert net.res_bs_action.action.isin(["start_bess", "start_gen"]).any()
    assert_shown_as_it_is(net, scenario.name)


def test_a_cable_is_live_from_either_end_and_dead_only_if_parted_at_both(tmp_path):
    """The grid reaches bus 1 after 15 minutes and bus 2 after 30."""
    net = chain((0.1,), (0.1,), n_steps=4)
    beside, unused = pp.create_bus(net, 10.0), pp.create_bus(net, 10.0, in_service=False)
    add_line(net, 2, beside)
    expected = {}
    for name, ends, opened, minute in (
        ("open at the early end", (1, 2), [1], 30),
        ("open at the late end", (2, beside), [beside], 30),
        ("open at both ends", (2, beside), [2, beside], np.nan),
        ("dangling", (unused, 1), [], 15),
    ):
        expected[line := add_line(net, *ends, name=name)] = minute
        for bus in opened:
            pp.create_switch(net, bus, line, "l", closed=False, name=name)
    expected[add_line(net, 2, beside, in_service=False)] = np.nan
    solve(bs.restore, net, outage(0))
    net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": [k, k % 2]}) for k in net.bus.index]
    bs.write_gis(net, "only", tmp_path / "plan.gpkg")
    lines, switches = (gpd.read_file(tmp_path / "plan.gpkg", layer=name) for name in ("lines", "switches"))
    assert lines.set_index("line").energized_min[list(expected)].equals(pd.Series(expected))
    assert switches.closed_min[switches.name == "open at both ends"].isna().tolist() == [True, True]
    assert_shown_as_it_is(net, "only")


@pytest.mark.slow
def test_a_damaged_cable_is_dead_between_its_switches_until_it_is_repaired():
    net = field((0.1,), (0.1,), n_steps=5)
    pp.create_switch(net, 2, 1, "l")
    bs.create_segments(net, switches=[0, 2])
    solve(bs.restore, net, [bs.Scenario("calm", 0.5, 0), bs.Scenario("storm", 0.5, 0, damage={"line[1]": 40})])
    assert [bs.cranking_paths(net, name).energized_min[1] for name in ("calm", "storm")] == [0, 45]
    assert_shown_as_it_is(net, "storm")


def test_a_cable_beyond_a_bus_that_the_plan_leaves_out_is_live():
    net = chain((0.1,), (0,), (0,), n_steps=3)
    bs.create_segments(net, switches=[0, 1])
    net.segment.loc[net.bus.segment[2], "in_service"] = False
    solve(bs.restore, net, outage(0))
    assert bs.cranking_paths(net, "only").energized_min.tolist() == [15, 15, 15]
