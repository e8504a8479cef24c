"""For each of the field rules, break a valid plan and see `check` name it."""

import copy

import pytest

import pp_blackstart as bs
from tests.helpers.feeders import equip, field, outage, solve


@pytest.fixture(scope="module")
def valid():
    """A diesel and a battery at bus 3 shed a block for a peak. The grid is back in step 4, and overloads line 0."""
    net = field((0.2,), (0.2,), (0.4, 0.4), n_steps=8, cold_load_surge=[(15, 0.5)], interruption_cost_min=0)
    bs.create_gen_gfm(equip(net, [(3, 0.3, 0.3)], [2]), 3, 0.8, 5, start_min=0)
    net.load["blocks"], net.line["max_i_ka"] = [None, None, None, 2], [0.065, 1, 1]
    profiles = {"load[1]": [9, 9, 9, 9, 1, 1, 1, 1], "load[2]": [1, 1, 2, 1, 1, 1, 1, 1]}
    solve(bs.restore, net, outage(60, profiles=profiles), gap=0.01)
    assert {"shed_load", "stop_gen", "close_ssw"} <= set(net.res_bs_action.action)
    return net


def setting(**values):
    return lambda net: bs.configure(net, **values)


def column(table, name, value):
    return lambda net: net[table].__setitem__(name, value)


def without(query):
    return lambda net: net.res_bs_action.drop(net.res_bs_action.query(query).index[-1], inplace=True)


def added(step, *action):
    return lambda net: net.res_bs_action.loc.__setitem__(999, ["only", step, 15.0 * step, *action, 1.0])


def often_off(net):
    bs.configure(net, max_sheds_per_day=1)
    net.res_bs_action.drop(net.res_bs_action.query("element_type == 'load' and step > 0").index, inplace=True)
    for step, action in enumerate(["shed_load", "pick_up_load", "shed_load"], 1):
        net.res_bs_action.loc[999 + step] = ["only", step, 15.0 * step, action, "load", 3, 0.5]


def without_synchronizing(net):
    net.res_bs_action["action"] = net.res_bs_action.action.replace("close_ssw", "close_esw")


BREAKS = [
    ("switching_time", column("res_bs_return", "time_min", [60.0, 60.0, 61.0, 61.5])),
    ("shedding", often_off),
    ("least_time_on", setting(min_on_min=45)),
    ("timetable", column("res_bs_return", "time_min", 45.0)),
    ("handover", without_synchronizing),
    ("objective", setting(interruption_cost_min=5)),
    ("action", setting(max_sheds_per_day=0)),
    ("action", column("res_bs_action", "share", 0.3)),
    ("action", added(7, "stop_gen", "gen_gfm", 0)),
    ("ends_on", added(7, "shed_load", "load", 3)),
    ("energizing", added(7, "open_switch", "switch", 0)),
    ("load", setting(cold_load_time_min=60)),
    ("load", without("action == 'shed_load'")),
    ("line_rating", lambda net: net.res_bs_limit.drop(net.res_bs_limit.index, inplace=True)),
    ("tables", column("res_bs_limit", "element", 77)),
    ("generator", column("gen_gfm", "max_step_percent", 20.0)),
    ("generator", column("gen_gfm", "max_dip_percent", 0.1)),
    ("state_of_charge", column("gen_gfm", "idle_fuel_percent", 30.0)),
    ("objective", setting(operation_cost_min=2)),
    ("objective", setting(cost_per_fuel_mwh=1)),
]


@pytest.mark.parametrize(("rule", "damage"), BREAKS, ids=[rule for rule, _ in BREAKS])
def test_a_broken_rule_is_named(valid, rule, damage):
    net = copy.deepcopy(valid)
    damage(net)
    assert rule in set(bs.check(net).rule)
