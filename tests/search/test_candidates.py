"""What the candidates have to see: joined islands, limits that nobody watched, weak feeders, and unlike scenarios."""

import math
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as stock
import pytest

import pp_blackstart as bs
from pp_blackstart.model.sites import ranked_sites
from pp_blackstart.prepare.prepare_study import prepare_study
from pp_blackstart.search.design.design_queue import DesignQueue
from pp_blackstart.search.design.layouts import Layouts
from pp_blackstart.search.dispatch.dispatcher import Dispatcher, SizeFreedom
from pp_blackstart.search.improve.tasks import evaluate_design, plan_candidate
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.switching.strategies import Strategy
from pp_blackstart.study.grouping import sample_weights
from pp_blackstart.tables.working_copy import working_copy
from tests.helpers.feeders import add_line, add_load, equip, field, outage, solve
from tests.helpers.studies import evaluator_of, study_of
from tests.helpers.tiers import seeds


def evaluator_for(net, scenarios):
    return evaluator_of(study_of(net, scenarios))


def test_a_limit_that_is_not_watched_is_found_when_the_value_is_confirmed():
    net = equip(field((0, 0.1), n_steps=4, block_percent=100), [(1, 5, 5)], [0])
    add_line(net, 1, far := pp.create_bus(net, 10.0), max_i_ka=0.3 / 10 / math.sqrt(3))
    add_load(net, far, 1.0)
    evaluator = evaluator_for(net, outage())
    design = evaluator.study.existing
    program = Dispatcher(
        evaluator.context, design, evaluator.from_origin(design, 0, Strategy()).inputs, SizeFreedom.FIXED
    )
    loads = program.scenario_blocks[0].loads
    # With the far load off, a look at the whole network finds nothing, and the next is not due for a while.
    loads.restrict(loads.allowed & (loads.mw < 1)[:, None], loads.forced)
    program.optimise()
    loads.restrict(*loads.base_masks)
    program.optimise()
    assert loads.shares(program.point)[-1] == pytest.approx(1)
    program.check_all_limits()
    # The polygon's corner lies on the axis of active power.
    assert program.scenario_blocks[0].loads.shares(program.point)[-1] == pytest.approx(0.3)


def test_islands_are_sized_as_if_they_join_in_every_scenario():
    """Alone, a battery's droop lets it give three quarters of its rating. Joining moves its set-point."""
    net = equip(field((0, 0.4), (0, 0.4), n_steps=12, bess_min_mva=0.1), [(1, 0.45, 5), (2, 0.45, 5)], [0, 1])
    evaluator = evaluator_for(net, [bs.Scenario("a", 0.5, 120), bs.Scenario("b", 0.5, 150)])
    candidate = evaluate_design(evaluator.job, evaluator.study.existing, None, math.inf, Clock(math.inf))
    parts = {k: part for switching in candidate.playbooks.values() for k, part in switching.inputs.items()}
    program = Dispatcher(evaluator.context, candidate.design, parts, SizeFreedom.FIXED)
    program.optimise()
    for k in (0, 1):
        assert program.schedule(k, whole=False).output[:, :3, 5].sum() == pytest.approx(0.8)


@pytest.mark.slow
def test_a_ring_gets_two_batteries_that_join_and_need_less_rating():
    net = stock.simple_mv_open_ring_net()
    bs.configure(net, buy_remedies=False)
    scenarios = [bs.Scenario("short", 0.6, 120, load=0.8), bs.Scenario("long", 0.4, 240)]
    plan = solve(bs.allocate, net, scenarios, gap=0.01, benefit_gap=0.05)
    assert plan.status == "gap_reached"
    served_mw = net.res_bs_segment.query("step == 5").groupby("scenario")[["critical_mw", "other_mw"]].sum()
    assert served_mw.sum(axis=1).max() > 0.76 * net.storage.sn_mva.sum()


def weak_feeder(seed):
    """With all load on, its far end is at about 0.8 pu."""
    rng = np.random.default_rng(seed)
    loads = [(0, *rng.uniform(0.1, 0.3, 4)) for _ in range(3)]
    net = field(*loads, km=rng.uniform(9, 11), n_steps=None, block_percent=100, bess_min_mwh=0.5)
    net.load["q_mvar"] = net.load.p_mw * 0.3
    bs.configure(net, cold_load_surge=[(15, 0.8), (30, 0.4), (45, 0.15)], cold_load_time_min=45)
    return net, [bs.Scenario("short", 0.5, 60, load=0.8), bs.Scenario("long", 0.5, 150)]


@pytest.mark.parametrize("seed", seeds(4, quick=1))
def test_a_weak_feeders_plan_holds_in_ac_ends_with_all_on_and_beats_buying_nothing(seed):
    net, scenarios = weak_feeder(seed)
    plan = solve(bs.allocate, net, scenarios, gap=0.2, ac_safe=True)
    assert len(net.res_bs_limit)
    assert bs.verify(net, engine="opendss", progress=False).ok.all()
    assert net.res_bs_segment.step.max() not in net.res_bs_dark.step.values
    assert plan.benefit > 0


def test_a_sample_has_the_hardest_scenario_and_one_of_each_kind():
    kinds = [(minutes, load) for minutes in (60, 75, 225, 240) for load in (0.5, 0.52, 1.0, 1.02)]
    scenarios = [bs.Scenario(f"{minutes} {load}", 1 / 16, minutes, load=load) for minutes, load in kinds]
    weights = sample_weights(study_of(field((0.1,), n_steps=20), scenarios), np.full(16, 1 / 16), 5)
    assert weights[15] == 1 / 16
    by_kind = {(kinds[k][0] > 100, kinds[k][1] > 0.7): 16 * weights[k] for k in np.flatnonzero(weights[:15])}
    assert by_kind == {(False, False): 4, (False, True): 4, (True, False): 4, (True, True): 3}


def test_the_first_layout_is_the_best_of_all_by_the_estimates():
    net = working_copy(bs.networks.village(), buying=True)
    evaluator = evaluator_of(prepare_study(net, bs.networks.village_scenarios(), buying=True)[0])
    layouts = Layouts(evaluator.job, evaluator.walker.circuits.items, Clock(math.inf))
    layouts.first_design()
    first = next(layouts.leading_designs())
    every = [layouts.minimal_layout()]
    for layout in every:
        every += [neighbour for neighbour in set(layouts.neighbours(layout)) if neighbour not in every]
    best = min(filter(layouts.allowed_design, every), key=lambda layout: layouts.sized(layout).estimate)
    assert layouts.allowed_design(best) == first


def test_the_best_design_is_soon_tried_with_another_smart_switch():
    """The estimate hardly tells such designs apart, and ranks them behind every other choice of segments."""
    net = working_copy(field(*[(0.1,)] * 6), buying=True)
    evaluator = evaluator_of(prepare_study(net, outage(60), buying=True)[0])
    layouts = Layouts(evaluator.job, evaluator.walker.circuits.items, Clock(math.inf))
    best = layouts.first_design()
    queue = DesignQueue(evaluator.job, layouts)
    assert queue.take(1, None, [best]) == [best]
    assert any(
        layouts.layout_of(design).new == layouts.layout_of(best).new and design.smart != best.smart
        for design in queue.take(3, best, [])
    )


def test_scenarios_that_are_all_alike_still_fill_the_groups():
    scenarios = [bs.Scenario(str(k), 0.1, 60) for k in range(10)]
    assert np.count_nonzero(sample_weights(study_of(field((0.1,)), scenarios), np.full(10, 0.1), 5)) == 5


def test_a_battery_goes_where_the_lines_let_it_supply_most():
    """The line to the far bus carries 0.3 MW. By hand, each end supplies its own load and that much of the other's."""
    net = field((0, 0.5), n_steps=4)
    add_line(net, 1, far := pp.create_bus(net, 10.0), max_i_ka=0.3 / 10 / math.sqrt(3))
    add_load(net, far, 1.0)
    study = study_of(net, outage())
    supplied = {study.feeder.buses[bus].index: mw for bus, mw in ranked_sites(study, 1).items()}
    assert list(supplied.items()) == [(far, pytest.approx(1.3)), (1, pytest.approx(0.8))]


def test_a_segment_stays_dark_so_that_the_one_beside_it_lasts():
    """The battery can just carry the critical 0.2 MW for the 2 h. The other load has no switch, and is worth less."""
    net = equip(field((0.2,), (0, 0.1), n_steps=12, loads_switchable=False), [(1, 2, 0.52)], [0])
    evaluator = evaluator_for(net, outage(120))
    (switching,) = evaluate_design(
        evaluator.job, evaluator.study.existing, None, math.inf, Clock(math.inf)
    ).playbooks.values()
    assert switching.longest.live[1, :8].all() and not switching.longest.live[2, :8].any()


def test_a_segment_that_is_dark_in_one_scenario_is_live_in_a_lighter_one():
    """The battery can just carry the critical 0.2 MW for the 2 h. At half the load it can carry both segments."""
    net = equip(field((0.2,), (0, 0.1), n_steps=12, loads_switchable=False), [(1, 2, 0.52)], [0])
    job = evaluator_for(net, [bs.Scenario("heavy", 0.5, 120), bs.Scenario("light", 0.5, 120, load=0.5)]).job
    first = evaluate_design(job, job.study.existing, None, math.inf, Clock(math.inf))
    only_heavy = replace(first, playbooks={0: first.playbooks[0]})

    heavy, light = plan_candidate(job, only_heavy, False, Clock(math.inf)).candidate.playbooks.values()

    assert not heavy.longest.live[2, :8].any() and light.longest.live[2, 1:8].all()


def live_steps_of_the_candidate(net, scenarios):
    evaluator = evaluator_for(net, scenarios)
    (switching,) = evaluate_design(
        evaluator.job, evaluator.study.existing, None, math.inf, Clock(math.inf)
    ).playbooks.values()
    return np.flatnonzero((switching.longest.live & ~switching.longest.tied_to_grid(evaluator.study))[1]).tolist()


@pytest.mark.parametrize("steps", [7, 20, 33])
def test_a_battery_that_cannot_last_serves_first_and_stops_early(steps):
    """Four fifths of its capacity can be used, which is a little more than the load takes in so many steps."""
    net = equip(field((0.2,), n_steps=50), [(1, 2, 0.05 * (steps + 0.5) / 0.8)], [0])
    assert live_steps_of_the_candidate(net, outage(720)) == list(range(steps))


def test_a_battery_waits_for_the_sun_if_it_could_not_last_until_then():
    """It has two steps of the load. From step 12 on, the sun carries all of it."""
    net = equip(field((0.2,), n_steps=34), [(1, 2, 0.05 * 2.5 / 0.8)], [0])
    pp.create_sgen(net, 1, 0.3)
    live = live_steps_of_the_candidate(net, outage(480, pv=[0] * 12 + [1] * 22))
    assert set(range(12, 32)) <= set(live)


@pytest.mark.slow
def test_the_papers_hardest_outage_joins_all_three_islands():
    """Branching on the coarse model proves that no plan is below -181.9."""
    net = bs.networks.ieee123()
    for bus, mva, mwh in (("18", 2.294, 3.942), ("62", 1.283, 2.471), ("98", 2.222, 3.587)):
        bs.create_bess_gfm(net, bus, mva, mwh)
    for switch in ("150-149", "151-300", "60-160"):
        bs.create_ssw(net, switch)
    (winter,) = (
        replace(scenario, probability=1)
        for scenario in bs.networks.ieee123_scenarios()
        if scenario.name == "winter_240"
    )
    assert solve(bs.restore, net, [winter], gap=0.02).objective < -179
