"""The walker against `check`, the model and AC, which share none of its code. SEEDS=0:3000 runs more studies."""

import numpy as np
import pandapower as pp
import pytest

import pp_blackstart as bs
from pp_blackstart.model.scope import Shortcuts
from pp_blackstart.search.walk.policy import HOLD_TIMES_MIN, Policy
from pp_blackstart.search.walk.walker import Walker
from pp_blackstart.study.power_flow.nodal_solver import NodalSolver
from pp_blackstart.validation.ac.replay import AcReplay
from tests.helpers.feeders import equip, field, outage, served_mw, solve
from tests.helpers.studies import (
    SEEDS_WITHOUT_AN_ISLAND,
    exact_models,
    has_an_island,
    random_equipped_study,
    study_of,
    value_in,
)
from tests.helpers.tiers import assert_not_idle, seeds


def walker_for(net, scenarios, foresight=True):
    return Walker(study_of(net, scenarios, foresight), Shortcuts())


def random_walker(seed):
    rng = np.random.default_rng([seed, 3])
    policy = Policy(rng.choice(HOLD_TIMES_MIN))
    return Walker(random_equipped_study(seed), Shortcuts()), policy


@pytest.mark.parametrize("seed", seeds(24, quick=3, without=SEEDS_WITHOUT_AN_ISLAND))
def test_the_model_accepts_a_walk_and_values_it_alike(seed):
    walker, policy = random_walker(seed)
    study, design = walker.study, walker.study.existing
    compared = []
    for playbook, model in enumerate(exact_models(study)):
        walked = walker.first_valid_walk(design, playbook, [policy])
        # The model may burn less fuel for the same switching.
        fuel = study.settings.fuel_cost * sum(source.max_e_mwh for source in design.batteries if source.fuelled)
        assert walked.value - fuel - 1e-6 <= value_in(study, model, walked.schedules) <= walked.value + 1e-6
        compared += walked.schedules
    assert_not_idle(has_an_island(study, compared))


@pytest.mark.parametrize("seed", seeds(12, quick=3, without=SEEDS_WITHOUT_AN_ISLAND))
def test_a_walk_in_ac_holds_in_the_replay(seed):
    walker, policy = random_walker(seed)
    study, design = walker.study, walker.study.existing
    replayed = []
    for playbook, members in enumerate(study.playbooks):
        walked = walker.first_valid_walk(design, playbook, [policy], in_ac=True)
        for k, schedule in zip(members, walked.schedules, strict=True):
            assert AcReplay(study, design, study.scenarios[k], schedule, NodalSolver(study.feeder)).problems() == {}
        replayed += walked.schedules
    assert_not_idle(has_an_island(study, replayed))


def test_energy_is_saved_for_the_load_that_is_worth_more():
    # Of 1.2 MWh, the critical load needs 0.2 MW for 4 h. That leaves the other 0.35 MW an hour.
    walker = walker_for(equip(field((0.2, 0.35), n_steps=20), [(1, 2, 1.5 + 1e-6)], [0]), outage(240))
    for hold_min in HOLD_TIMES_MIN:
        (schedule,) = walker.walk(walker.study.existing, 0, Policy(hold_min)).schedules
        assert schedule.on[0, :16].all()
        assert schedule.on[1, :16].sum() == 4


def test_without_foresight_energy_is_saved_for_critical_load_however_unlikely_the_outage():
    # The 0.8 MWh are less than the critical load needs in the long outage.
    net = equip(field((0.1, 0.3), n_steps=40), [(1, 2, 1)], [0])
    walker = walker_for(net, [bs.Scenario("short", 0.95, 60), bs.Scenario("long", 0.05, 540)], False)
    for policy in map(Policy, HOLD_TIMES_MIN):
        longest = walker.walk(walker.study.existing, 0, policy).schedules[0]
        assert longest.on[0, :32].all() and not longest.on[1].any()


def test_the_sun_brings_load_back_on_the_third_day():
    # The battery lasts for 4 h of the night. From 9 to 15 o'clock the PV gives more than the load takes.
    net = equip(field((0.1,), n_steps=None, step_min=30), [(1, 0.5, 0.5)], [0])
    pp.create_sgen(net, 1, 0.15)
    sun = np.sin((np.arange(48) / 2 - 6) / 12 * np.pi).clip(min=0)
    solve(bs.restore, net, outage(72 * 60, pv=sun), gap=0.5, ac_safe=True)
    days = served_mw(net, "critical_mw")[:144].reshape(3, 48)
    assert (days[:, 20:30] > 0).all()
    assert (days[1:, :10] == 0).all()


def test_a_step_of_sun_tempts_none_of_many_loads_on():
    # The battery carries a few of the loads. The sun would carry one more, but for less than the least time on.
    net = equip(field((0, *[0.045] * 24), n_steps=12), [(1, 0.2, 10)], [0])
    pp.create_sgen(net, 1, 0.05)
    walkers = [walker_for(net, outage(180, pv=pv)) for pv in (0, np.eye(12)[8])]
    dark, sunny = (walker.walk(walker.study.existing, 0, Policy()).schedules[0].on for walker in walkers)
    assert dark.any() and (sunny == dark).all()
