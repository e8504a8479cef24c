"""The search under the field rules against SCIP, and in the limit cases that tie it to the paper's rules."""

import itertools
import math
import time

import pytest
from pp_blackstart.solve.field import FieldSearch
from pp_blackstart.solve.neighbourhoods import Improver
from pp_blackstart.solve.operation import Operator

import pp_blackstart as bs
from pp_blackstart.planner.planner import Planner
from pp_blackstart.planner.policy import Policy
from pp_blackstart.planner.walk import Fidelity
from pp_blackstart.prepare.steps import prepare_study
from pp_blackstart.solve.clock import Clock, Stopped
from pp_blackstart.solve.copper_plate import copper_plate_bound
from pp_blackstart.solve.workers import Workers
from pp_blackstart.tables.draft import working_copy
from tests.helpers.feeders import chain, equip, outage, random_field_study, random_study, scip_optimum, seeds, solve

OPTIONS_OFF = {
    "max_sheds_per_day": 0, "emergency_loading_percent": 100, "cold_load_time_min": 0, "block_percent": 100,
    "dead_bus_closing": False,
}  # fmt: skip


def small(seed):
    """With outages of whole steps, and in money, since the paper's rules count a surge as restored otherwise."""
    net, scenarios = random_study(seed, most_segments=2, n_steps=5)
    step_min = net.blackstart["settings"]["step_min"]
    net.line["max_i_ka"] = 10.0
    bs.configure(net, price_per_site=5000, price_per_kva=50, price_per_kwh=50, price_per_ssw=1000, grid_mva=None)
    return net, [bs.Scenario(s.name, s.probability, step_min * (1 + k), s.load, s.pv) for k, s in enumerate(scenarios)]


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(3))
def test_with_their_options_off_the_field_rules_have_the_papers_optimum(seed):
    net, scenarios = small(seed)
    paper = solve(bs.restore, equip(net, [(net.bus.index[1], 0.6, 0.25)], [0]), scenarios, gap=1e-6)
    bs.configure(net, rules="field", switching_min=net.blackstart["settings"]["step_min"], **OPTIONS_OFF)
    plan = solve(bs.restore, net, scenarios, gap=1e-6)
    assert (paper.status, plan.status) == ("gap_reached", "gap_reached")
    assert plan.objective == pytest.approx(paper.objective, rel=1e-5)
    assert "start_bess" in set(net.res_bs_action.action)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(3))
def test_shedding_and_more_blocks_never_do_worse(seed):
    net, scenarios = small(seed)
    equip(net, [(net.bus.index[1], 0.3, 0.06)], [0])
    objectives = []
    for sheds, blocks in ((0, 1), (1, 1), (2, 1), (2, 2)):
        bs.configure(net, rules="field", max_sheds_per_day=sheds)
        net.asymmetric_load["blocks"] = blocks
        plan = solve(bs.restore, net, scenarios, gap=1e-5)
        assert plan.status == "gap_reached"
        objectives.append(plan.objective)
    assert all(later <= earlier + 2e-5 * abs(earlier) for earlier, later in itertools.pairwise(objectives))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_allocate_equals_scip_on_the_whole_model(seed, tmp_path):
    net, scenarios, foresight = random_field_study(seed, most_segments=2, n_steps=3)
    optimum = scip_optimum(bs.build_model(net, scenarios, foresight=foresight), tmp_path)
    study, _ = prepare_study(working_copy(net, buying=True), scenarios, buying=True, foresight=foresight)
    assert copper_plate_bound(study, Clock(math.inf)) <= optimum + 1e-6
    plan = solve(bs.allocate, net, scenarios, gap=1e-4, foresight=foresight)
    assert plan.bound - 1e-5 <= optimum <= plan.objective + 1e-5
    assert plan.objective == pytest.approx(optimum, rel=2e-4, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(4))
def test_a_random_study_gets_a_plan_that_holds_in_pandapower(seed):
    net, scenarios, foresight = random_field_study(seed, n_steps=8)
    # `allocate` raises if `check` finds a fault.
    plan = solve(bs.allocate, net, scenarios, gap=0.9, time_limit_s=5, ac_safe=True, foresight=foresight)
    assert plan.bound <= plan.objective
    assert set(bs.verify(net).problem) == {""}
    assert len(bs.switching_order(net)) >= len(net.res_bs_action)


def test_a_search_that_the_time_cuts_short_still_has_its_bound(monkeypatch):
    net = equip(chain((0.2,), rules="field", n_steps=4), [(1, 1, 0.125)])

    def out_of_time(*_, **__):
        raise Stopped

    monkeypatch.setattr(FieldSearch, "_plan", out_of_time)
    plan = solve(bs.restore, net, outage())
    # No more than the battery's 0.1 MWh can be restored.
    assert (plan.status, plan.bound) == ("time_limit", pytest.approx(plan.cost - 20 * 0.1))


@pytest.mark.parametrize("rules", ["field", "paper"])
def test_neighbourhoods_mend_what_the_walk_misses(rules):
    # The walk takes the largest load first, and the two others together fill the battery's 0.75 MW better.
    net = equip(chain((0, 0.5, 0.4, 0.35), n_steps=3, rules=rules, block_percent=100), [(1, 1.001, 9)])
    study, _ = prepare_study(working_copy(net, buying=False), outage(), buying=False)
    workers, published = Workers(1, None, Clock(time.time() + 200)), []
    operator = Operator(study, workers)
    planner = Planner(study, operator.shortcuts)
    first = planner.solution(study.existing, [planner.walk(study.existing, 0, Policy(), Fidelity.LOSSLESS).schedules])
    Improver(operator, first, lambda better, _: published.append(better.objective), ac_safe=True).run(1e-6, 100)
    workers.close()
    cost = study.worth.cost(study.existing)
    assert [first.objective, published[-1]] == pytest.approx([cost - 5 * 0.75 * mw for mw in (0.5, 0.75)])
