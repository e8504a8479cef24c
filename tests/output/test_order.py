"""Switching orders, carried out row by row on a plain net."""

import copy

import pandapower as pp
import pandapower.networks as stock
import pytest

import pp_blackstart as bs
from tests.helpers.feeders import add_line, equip, field, outage, solve
from tests.helpers.orders import carry_out
from tests.helpers.paths import SHARED
from tests.helpers.states import random_plan
from tests.helpers.tiers import seeds


def ring(**settings):
    """Grid, 1, 2 and grid, 3, with a tie from 2 to 3. The battery at 2 reaches the critical load at 3 by the tie."""
    net = field((0, 0.1), (0, 2.0), **{"n_steps": 8, "weight_other": 1} | settings)
    far = pp.create_bus(net, 10.0)
    pp.create_switch(net, 0, add_line(net, 0, far), "l", name="feeder")
    pp.create_switch(net, far, add_line(net, 2, far), "l", closed=False, name="tie")
    net.load.loc[pp.create_load(net, far, 0.3), "critical"] = True
    return equip(net, [(2, 1, 2)], [0])


@pytest.fixture(scope="module")
def solved():
    solve(bs.restore, net := ring(), outage(45))
    return net


def test_the_order_prepares_each_device_by_name_and_ends_in_the_normal_state(solved):
    order = carry_out(solved, "only")
    first = order[order.number < order.number[order.action == "start"].min()]
    assert first[["action", "device"]].to_numpy().tolist() == [
        ["open", "switch 0"], ["open", "switch 1"], ["open", "feeder"], ["check open", "tie"],
        ["disconnect", "load 1"],
    ]  # fmt: skip
    assert order[["time_min", "action", "device"]].to_numpy().tolist()[-6:] == [
        [45, "synchronize and close", "switch 0"], [45, "open", "tie"], [46, "close", "feeder"],
        [46, "stop", "Battery at 2"], [46, "pick up", "load 1"], [120, "report", "the net"],
    ]  # fmt: skip


def test_what_to_expect_follows_the_droop_line_by_hand(solved):
    """0.3 MW on 1 MVA with a gain of 90 is 0.2 Hz at 60 Hz."""
    order = bs.switching_order(solved).set_index(["time_min", "action", "device"])
    assert order.expect[2, "start", "Battery at 2"] == "0 MW on island S2, 60.00 Hz, charge 100 %"
    closings = order.xs(16).query("action in ['close', 'pick up']").expect.tolist()
    assert closings[-2:] == [
        "0.1 MW on island S2, 59.93 Hz, charge 100 %",
        "0.4 MW on island S2, 59.73 Hz, charge 100 %",
    ]
    assert order.if_it_fails[2, "start", "Battery at 2"].endswith("replan with bess_gfm[0] as damaged.")


def test_frequencies_are_matched_just_before_a_closing_and_nowhere_else(solved):
    order = bs.switching_order(solved)
    closing = order.index[order.action == "synchronize and close"].item()
    assert order.loc[closing - 1, ["action", "detail"]].tolist() == ["set output", "to 0.4 MW at 60.00 Hz"]
    assert (order.action[: closing - 1] != "set output").all()


@pytest.mark.parametrize(
    ("action", "complaint"),
    [
        ("disconnect", "is not as planned"),
        ("open", "feeds the dead grid"),
        ("close", "other buses are live"),
        ("stop", "a source still runs"),
    ],
)
def test_an_order_that_lacks_a_row_is_caught(solved, action, complaint):
    order = bs.switching_order(solved)
    with pytest.raises(AssertionError, match=complaint):
        carry_out(solved, "only", order=order.drop(order.index[order.action == action][0]))


def test_a_damaged_cable_is_isolated_at_both_ends_until_its_repair():
    net = ring()
    pp.create_switch(net, 2, 3, "l", name="far end")
    solve(bs.restore, net, outage(45, damage={"line[3]": 60}))
    order = carry_out(net, "only").query("device == 'far end'")
    assert order[["time_min", "action"]].to_numpy().tolist() == [[0, "open"], [60, "close"]]


def test_damage_without_a_repair_leaves_the_net_as_it_is():
    solve(bs.restore, net := ring(), outage(45, damage={"switch[feeder]": None}))
    assert carry_out(net, "only").iloc[-1][["action", "detail"]].tolist() == [
        "hold",
        "the normal state has to wait for the repair of switch[2]; replan once that has a time",
    ]


def test_a_plan_that_ends_before_the_grid_is_back_goes_on_when_it_is():
    solve(bs.restore, net := ring(), outage(1000))
    last = carry_out(net, "only").query("time_min == 120").action.tolist()
    assert last[0] == "confirm" and "synchronize and close" in last


def test_a_spare_line_is_put_in_service_and_out_again():
    net = ring()
    net.line.loc[3, "in_service"], net.switch.loc[3, "closed"] = False, True
    solve(bs.restore, net, outage(45))
    assert carry_out(net, "only").query("element_type == 'line'").action.tolist() == [
        "put in service",
        "take out of service",
    ]


def test_a_table_says_what_each_segment_holds(solved):
    net = copy.deepcopy(solved)
    net.load["name"] = ["=1+1", None, "Clinic"]
    table = bs.segment_contents(net)
    assert table.loc[net.bus.segment[3], ["switches", "critical_loads", "unswitched_mw"]].tolist() == [
        "feeder, tie",
        "Clinic",
        0.3,
    ]
    assert table.sources.tolist().count("") == 2 and table.load_mw.sum() == pytest.approx(2.4)


@pytest.mark.parametrize("seed", seeds(12, quick=1))
def test_orders_of_random_nets_can_be_carried_out(seed):
    net, scenarios, _ = random_plan(seed, time_limit_s=60, gap=0.2)
    actions = {action for scenario in scenarios for action in carry_out(net, scenario.name).action}
    assert actions & {"close", "synchronize and close"}


def paper_case():
    net, scenarios = bs.networks.ieee123(), bs.networks.ieee123_scenarios()
    return net, [bs.Scenario(x.name, 0.5, x.outage_min, x.load, x.pv) for x in (scenarios[0], scenarios[-1])]


def k1():
    if not (path := SHARED / "feeders" / "K1" / "Master_NoPV.dss").exists():
        pytest.skip("it needs the feeder EPRI K1")
    return bs.from_opendss(path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [paper_case, k1, stock.case33bw, stock.create_cigre_network_mv, stock.mv_oberrhein, stock.example_multivoltage],
)
def test_orders_of_real_nets_can_be_carried_out(make):
    net, scenarios = made if isinstance(made := make(), tuple) else (made, outage(90))
    solve(bs.allocate, net, scenarios, gap=0.5, time_limit_s=60)
    actions = {action for scenario in scenarios for action in carry_out(net, scenario.name).action}
    assert actions & {"close", "synchronize and close"}
