"""Seeded random feeders, each with a tie and a parallel switch."""

import networkx as nx
import pandapower as pp
import pytest

import pp_blackstart as bs
from pp_blackstart.search.switching.intent import simulate
from pp_blackstart.search.switching.routes import GridTree
from pp_blackstart.search.switching.strategies import Strategy, intent_from_strategy
from tests.helpers.feeders import add_line, chain, equip, outage, random_study, solve
from tests.helpers.studies import study_of
from tests.helpers.tiers import slow


def assert_radial(net):
    """By pandapower's tables alone: what is closed at the end of each scenario is a forest."""
    for _, actions in net.res_bs_action.groupby("scenario"):
        graph = nx.MultiGraph()
        graph.add_nodes_from(net.segment.index)
        for switch in net.switch.loc[actions.element[actions.element_type == "switch"]].itertuples():
            ends = (
                net.line.loc[switch.element, ["from_bus", "to_bus"]]
                if switch.et == "l"
                else [switch.bus, switch.element]
            )
            graph.add_edge(*net.bus.segment[list(ends)])
        assert nx.is_forest(graph)


@pytest.mark.parametrize("seed", [102, *map(slow, (100, 101, *range(103, 112)))])
def test_allocate_gives_a_valid_plan(seed):
    net, scenarios = random_study(seed)
    plan = solve(bs.allocate, net, scenarios, gap=0.3, time_limit_s=8)
    assert bs.check(net).empty
    assert_radial(net)
    assert plan.gap == pytest.approx((plan.objective - plan.bound) / abs(plan.objective), abs=1e-8)
    assert len(net.ssw) == len(net.bess_gfm) > 0
    again = solve(bs.restore, net, scenarios, gap=0.1)
    assert again.objective >= plan.bound - 1e-6
    assert plan.objective >= again.bound - 1e-6


@pytest.mark.parametrize("seed", [200, *map(slow, (*range(201, 210), 211))])
def test_any_design_gives_a_valid_plan(seed):
    net, scenarios = random_study(seed)
    bs.create_segments(net)
    three_phase = net.bus[net.bus.get("phases", net.bus.name).isna() & (net.bus.segment > 0)]
    sites = three_phase.groupby("segment").sample(random_state=seed).sample(frac=0.7, random_state=seed).index
    batteries = [(bus, 0.1 + 0.17 * (bus % 7), 0.1 + 0.2 * (bus % 4)) for bus in sites]
    equip(net, batteries, net.switch.sample(frac=0.4, random_state=seed).index)
    plan = solve(bs.restore, net, scenarios, gap=0.03)
    assert bs.check(net).empty
    assert (net.res_bs_action.element_type == "switch").any()
    assert_radial(net)
    assert plan.status == "gap_reached"


@pytest.mark.slow
def test_a_larger_budget_never_does_worse():
    net, scenarios = chain((0.2, 0.1), (0.3,), n_steps=4, budget_mva=2), outage(30)
    objectives = []
    for budget in (0.1, 0.3, 1.0):
        bs.configure(net, budget_mwh=budget)
        objectives.append(solve(bs.allocate, net, scenarios).objective)
    assert objectives[0] > objectives[1] >= objectives[2] - 1e-5


def test_a_ring_is_opened_so_that_each_battery_has_its_smart_switch():
    # The grid reaches both batteries through ordinary switches, but for the one at its own head.
    net = chain((0.1,), (0.1,), (0.1,), (0.1,), n_steps=8)
    pp.create_switch(net, 4, add_line(net, 4, 1), "l", closed=False)
    study = study_of(equip(net, [(2, 1, 2), (4, 1, 2)], [0, 3]), outage(30))
    (sequence,) = simulate(
        study, study.existing, 0, intent_from_strategy(study, study.existing, 0, Strategy(tree=GridTree.TYING))
    )
    assert sequence.running[:, 0].all() and sequence.tied_to_grid(study)[:, -1].all()
