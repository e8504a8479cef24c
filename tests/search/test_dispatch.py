"""Scripts and their dispatch against the exact model, which shares none of their code. SEEDS=0:500 runs more."""

import itertools

import numpy as np
import pytest

from pp_blackstart.search.dispatch.dispatcher import Dispatcher, SizeFreedom
from pp_blackstart.search.dispatch.load_patterns import PatternSearch
from pp_blackstart.search.improve.realize import plan_playbook
from pp_blackstart.search.switching.strategies import neighbouring_intents
from pp_blackstart.study.demand import ColdLoadState
from tests.helpers.feeders import field, outage, seeds
from tests.helpers.studies import drafter_of, exact_models, random_equipped_study, study_of, value_in

ALL_PATTERNS = np.array(list(itertools.product((False, True), repeat=8)))


def just_dark(n, minutes=0):
    """Without a time constant, such loads are cold at once."""
    return np.tile(np.array(ColdLoadState(on=False, coldness=minutes == 0), float), (n, 1))


def surge_of(**settings):
    study = study_of(field((0, 0.1), n_steps=8, block_percent=100, **settings), outage(70))
    return study, PatternSearch(study, study.scenarios[0])


@pytest.mark.parametrize("minutes", [0, 20])
def test_a_patterns_surge_is_that_of_the_study(minutes):
    study, surge = surge_of(cold_load_time_min=minutes, cold_load_surge=[(15, 0.8), (30, 0.4), (45, 0.15)])
    for on in ALL_PATTERNS[::5]:
        drawn = study.demand.with_surge(study.scenarios[0], np.tile(on, (len(study.feeder.loads), 1)).astype(float))
        assert on + surge.surge(on[None], just_dark(1, minutes))[0] == pytest.approx(drawn[-1])


@pytest.mark.parametrize("sheds", [0, 1, 2])
@pytest.mark.parametrize("min_on_min", [15, 45])
def test_the_cheapest_pattern_equals_enumeration(sheds, min_on_min):
    # With one stage, which is always full, no spell is too short for its surge and no pause too long to count.
    settings = {"cold_load_time_min": 0, "cold_load_surge": [(15, 0.8)]}
    _, surge = surge_of(max_sheds_per_day=sheds, min_on_min=min_on_min, **settings)
    per_step, per_extra, per_shed = np.random.default_rng(sheds).normal(size=(3, 50, 8))

    def prices(on):
        falls = ~on & np.pad(on[:, :-1], ((0, 0), (1, 0)))
        price = per_step @ on.T + per_extra @ surge.surge(on, just_dark(len(on))).T + np.abs(per_shed) @ falls.T
        ended_spells = ["".join("01"[x] for x in row.astype(int)).split("0")[:-1] for row in on]
        too_short = [any(0 < 15 * len(spell) < min_on_min for spell in spells) for spells in ended_spells]
        return np.where((falls.sum(axis=1) > sheds) | too_short, np.inf, price)

    found = surge.cheapest(per_step, per_extra, np.abs(per_shed), just_dark(50), np.zeros((50, 8), bool))
    assert prices(found).diagonal() == pytest.approx(prices(ALL_PATTERNS).min(axis=1))


def random_acts(drafter, s, rng):
    """Of each origin, as it is and after some changes."""
    study, design = drafter.study, drafter.study.existing
    back = study.time.grid_return_step(study.scenarios[study.playbooks[s][0]])
    for act in filter(None, (drafter.from_origin(design, s, origin) for origin in drafter.origins(design, s))):
        yield act
        for _ in range(4):
            scripts = [script for _, script in neighbouring_intents(study, design, act.intent, act.longest, back)]
            act = drafter.from_intent(design, s, act.origin, scripts[rng.integers(len(scripts))]) or act
        yield act


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(16))
def test_the_model_accepts_what_a_script_and_its_dispatch_give_and_values_it_alike(seed):
    study, rng = random_equipped_study(seed), np.random.default_rng(seed)
    drafter, design = drafter_of(study), study.existing
    fuel = study.settings.fuel_cost * sum(own.max_e_mwh for own in design.batteries if own.fuelled)
    for s, model in enumerate(exact_models(study)):
        acts = {act.key: act for act in random_acts(drafter, s, rng)}
        plans = list(filter(None, (plan_playbook(drafter, design, s, act.inputs) for act in acts.values())))
        for plan in plans[:4]:
            value = drafter.walker.risk.member_shares[s] @ [own.value for own in plan.schedules]
            # Without foresight, the longest outage chooses how much fuel the others have burnt.
            allowed = fuel * (len(plan.schedules) > 1) + 1e-4
            assert value - allowed <= value_in(study, model, plan.schedules) <= value + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(16))
def test_loads_in_part_do_no_worse_than_the_models_best_whole_ones(seed):
    study = random_equipped_study(seed)
    drafter, design = drafter_of(study), study.existing
    for s, model in enumerate(exact_models(study)):
        act = drafter.best_of(
            design, s, (drafter.from_origin(design, s, origin) for origin in drafter.origins(design, s))
        )
        program = Dispatcher(drafter.context, design, act.inputs, SizeFreedom.FIXED, literal=True)
        value = (program.optimise(roughly=0.01) - study.market.cost_of(design)) / act.weight
        best = value_in(study, model, [part.switching for part in act.inputs.values()], loads=False)
        # A spell that is shorter than its surge is priced too high, so a pattern may be missed.
        assert value <= best + 0.02 * abs(best) + 1e-6
