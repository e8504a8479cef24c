"""What the drafts have to see: joined islands, limits that nobody watched, weak feeders, and unlike scenarios."""

import math

import numpy as np
import pandapower as pp
import pandapower.networks as stock
import pytest

import pp_blackstart as bs
from pp_blackstart.model.scope import Shortcuts
from pp_blackstart.planner.drafting import Style
from pp_blackstart.planner.planner import Planner
from pp_blackstart.planner.policy import Policy
from pp_blackstart.planner.routes import Tree
from pp_blackstart.planner.walk import Fidelity, Walk
from pp_blackstart.prepare.steps import prepare_study
from pp_blackstart.solve.clock import Clock
from pp_blackstart.solve.designing import Designing
from pp_blackstart.solve.dispatcher import Dispatcher, Sizes
from pp_blackstart.solve.drafts import Drafter
from pp_blackstart.solve.polishing import Polishing
from pp_blackstart.solve.realize import realized
from pp_blackstart.study.grouping import hardest_apart
from pp_blackstart.tables.draft import working_copy
from tests.helpers.feeders import add_line, add_load, equip, field, outage, seeds, solve
from tests.helpers.studies import study_of


def drafter_for(net, scenarios):
    return Drafter(study_of(net, scenarios), Shortcuts(), Clock(math.inf), None)


def test_a_limit_that_is_not_watched_is_found_when_the_value_is_confirmed():
    net = equip(field((0, 0.1), n_steps=4, block_percent=100), [(1, 5, 5)], [0])
    add_line(net, 1, far := pp.create_bus(net, 10.0), max_i_ka=0.3 / 10 / math.sqrt(3))
    add_load(net, far, 1.0)
    drafter = drafter_for(net, outage())
    drafter.ground.next_look, design = math.inf, drafter.study.existing
    program = Dispatcher(drafter.ground, design, drafter.fresh(design, 0, Style()).parts, Sizes.FIXED)
    program.optimise()
    assert program.sheets[0].loads.shares(program.x)[-1] == pytest.approx(1)
    program.confirm()
    # The polygon's corner lies on the axis of active power.
    assert program.sheets[0].loads.shares(program.x)[-1] == pytest.approx(0.3)


def test_islands_are_sized_as_if_they_join_in_every_scenario():
    """Alone, a battery's droop lets it give three quarters of its rating. Joining moves its set-point."""
    net = equip(field((0, 0.4), (0, 0.4), n_steps=12, bess_min_mva=0.1), [(1, 0.45, 5), (2, 0.45, 5)], [0, 1])
    drafter = drafter_for(net, [bs.Scenario("a", 0.5, 120), bs.Scenario("b", 0.5, 150)])
    designing = Designing(drafter)
    designing.attempt(drafter.study.existing)
    program = Dispatcher(drafter.ground, designing.best.design, designing.best.parts, Sizes.FIXED)
    program.optimise()
    for k in (0, 1):
        assert program.schedule(k, whole=False).output[:, :3, 5].sum() == pytest.approx(0.8)


@pytest.mark.parametrize(("max_i_ka", "offered"), [(0.15, True), (0.14, False)])
def test_the_grid_takes_a_whole_ring_over_from_one_side_only_if_that_is_rated_for_it(max_i_ka, offered):
    net = stock.simple_mv_open_ring_net()
    # Its five loads take 0.147 kA.
    net.line["max_i_ka"] = max_i_ka
    study = study_of(equip(net, [(2, 5, 5)], [0]), outage(60))
    assert (Tree.KEEPING in Planner(study, Shortcuts()).trees(study.existing, 0)) == offered


@pytest.mark.slow
def test_a_ring_gets_two_batteries_that_join_and_need_less_rating():
    net = stock.simple_mv_open_ring_net()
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


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(4))
def test_a_weak_feeders_plan_holds_in_ac_ends_with_all_on_and_beats_buying_nothing(seed):
    net, scenarios = weak_feeder(seed)
    plan = solve(bs.allocate, net, scenarios, gap=0.2, ac_safe=True)
    assert len(net.res_bs_limit)
    assert bs.verify(net, engine="opendss", progress=False).ok.all()
    assert net.res_bs_segment.step.max() not in net.res_bs_dark.step.values
    assert plan.benefit > 0


def test_a_walk_that_takes_over_midway_ends_as_the_whole_walk_does():
    net, scenarios = weak_feeder(0)
    planner = Planner(study := study_of(net, scenarios), Shortcuts())
    whole = planner.first_valid(study.existing, 1, [], Fidelity.AC)
    (schedule,), (on,), first = whole.schedules, whole.statuses, study.time.grid_step(scenarios[1]) + 1
    assert not on[:, first].all()
    walk = Walk(planner.circuits, study.existing, scenarios[1], scenarios[1:], Policy(), Fidelity.AC, planner.judges)
    walk.take_over(schedule, on[:, :first], on)
    finished = walk.run(lambda: None)
    assert (finished.on == schedule.on).all()
    assert finished.vm_pu == pytest.approx(schedule.vm_pu, nan_ok=True)


def test_no_mean_mixes_light_load_with_heavy():
    kinds = [(minutes, load) for minutes in (60, 75, 225, 240) for load in (0.5, 0.52, 1.0, 1.02)]
    scenarios = [bs.Scenario(f"{minutes} {load}", 1 / 16, minutes, load=load) for minutes, load in kinds]
    *groups, hardest = hardest_apart(study_of(field((0.1,), n_steps=20), scenarios), 4)
    assert hardest.tolist() == [15]
    assert sorted(np.concatenate(groups)) == list(range(15))
    assert all((np.ptp([kinds[k] for k in own], axis=0) < [20, 0.03]).all() for own in groups)


def village_designing():
    net = working_copy(bs.networks.village(), buying=True)
    study = prepare_study(net, bs.networks.village_scenarios(), buying=True)[0]
    return Designing(Drafter(study, Shortcuts(), Clock(math.inf), None))


def test_the_first_layout_is_the_best_of_all_by_the_estimates_although_greed_misses_it():
    designing = village_designing()
    layouts, first = designing.layouts, designing.favourites[0]
    every = [layouts.start()]
    for layout in every:
        every += [own for own in set(layouts.neighbours(layout)) if own not in every]
    best = min(filter(layouts.design, every), key=layouts.estimate)
    assert layouts.design(best) == first != designing.downhill[-1]


@pytest.mark.slow
@pytest.mark.parametrize("steps", [1, 3, 5])
def test_switching_anew_starts_again_when_a_plan_of_another_design_takes_over(steps):
    designing, found = village_designing(), []
    polishing = Polishing(designing.drafter, found.append)
    moves = polishing.switching_anew()
    for design in reversed(designing.favourites[:2]):
        designing.attempt(design)
        polishing.offer(realized(designing.drafter, designing.best, Sizes.FREE), designing.best)
        assert all([next(moves) for _ in range(steps)][:4])
    assert len(designing.best.design.batteries) == 2
    for plan in found:
        assert {len(own.started) for own in plan.solution.schedules} == {len(plan.design.batteries)}


def test_scenarios_that_are_all_alike_still_fill_the_groups():
    scenarios = [bs.Scenario(str(k), 0.1, 60) for k in range(10)]
    assert len(hardest_apart(study_of(field((0.1,)), scenarios), 4)) == 5
