"""The search against independent optima: SCIP on the whole model, and enumeration of all schedules."""

import itertools

import numpy as np
import pytest

import pp_blackstart as bs
from tests.helpers.feeders import chain, equip, outage, random_study, scip_optimum, solve
from tests.helpers.tiers import seeds


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2, 3, 4])
def test_allocate_equals_scip_on_the_whole_model(seed, tmp_path):
    net, scenarios = random_study(seed, most_segments=2, n_steps=4)
    optimum = scip_optimum(bs.build_model(net, scenarios), tmp_path)
    rough = solve(bs.allocate, net, scenarios, gap=0.05)
    assert rough.bound - 1e-5 <= optimum <= rough.objective + 1e-5
    exact = solve(bs.allocate, net, scenarios)
    assert exact.status == "gap_reached"
    assert exact.objective == pytest.approx(optimum, rel=1e-5, abs=1e-5)
    assert exact.bound <= optimum + 1e-5


def test_the_gap_closes_where_load_sharing_binds(tmp_path):
    # The user's battery has little energy, and a larger rating beside it takes more of the rise in load off it.
    net = equip(chain((0.05,), (0.3,), n_steps=4, budget_mva=3, budget_mwh=3, cost_per_mva=0.2), [(1, 0.5, 0.055)])
    scenarios = outage(load=[0.3, 0.3, 1, 1])
    model = bs.build_model(net, scenarios)
    optimum = scip_optimum(model, tmp_path)
    model.scenario["only"].rating_times_sag.deactivate()
    assert scip_optimum(model, tmp_path) < optimum - 1e-3
    plan = solve(bs.allocate, net, scenarios, gap=1e-5)
    assert plan.objective == pytest.approx(optimum, rel=2e-5)
    assert optimum * (1 + 2e-5) <= plan.bound <= optimum + 1e-6


def best_by_enumeration(critical, others, level, mva, mwh, surge):
    """The most value that one battery in the first of a chain of segments can restore, over every possible timing."""
    n_steps, best = len(level), 0.0
    times = range(n_steps + 1)

    def shape(on_at):
        return np.array([0 if t < on_at else 1 + surge * (t == on_at) for t in range(n_steps)]) * level

    for live_at in itertools.product(times, repeat=len(critical)):
        if any(later <= earlier and later < n_steps for earlier, later in itertools.pairwise(live_at)):
            continue
        vital = sum(mw * shape(t) for mw, t in zip(critical, live_at, strict=True))
        for on_at in itertools.product(*(range(t, n_steps + 1) for t in live_at)):
            rest = sum(mw * shape(t) for mw, t in zip(others, on_at, strict=True))
            power = vital + rest
            steady = 60 - 60 * power / (90 * mva)
            rocof = 60 * np.diff(power, prepend=0) / (2 * 3 * mva)
            if steady.min() >= 59.5 and np.abs(rocof).max() <= 4 and power.sum() / 4 <= 0.8 * mwh:
                best = max(best, (20 * vital.sum() + 5 * rest.sum()) / 4)
    return best


@pytest.mark.parametrize("seed", seeds(8, quick=1))
def test_restore_equals_enumeration(seed):
    rng = np.random.default_rng(seed)
    critical, others, level = rng.uniform(0.05, 0.2, 3), rng.uniform(0.05, 0.3, 3), rng.uniform(0.7, 1.2, 4)
    mva, mwh = rng.uniform(0.7, 1.4), rng.uniform(0.3, 0.9)
    net = chain(*zip(critical, others, strict=True), km=0.1, n_steps=4, inertia_s=3, cold_load_surge=[(15, 0.5)])
    plan = solve(bs.restore, equip(net, [(1, mva, mwh)]), outage(load=level))
    optimum = 0.1 + mva + mwh - best_by_enumeration(critical, others, level, mva, mwh, 0.5)
    assert plan.objective == pytest.approx(optimum, abs=1e-5)
    assert plan.bound <= optimum + 1e-7
