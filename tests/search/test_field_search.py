"""The search under the field rules against SCIP, and in the limit cases that tie it to the paper's rules."""

import itertools
import math
from dataclasses import replace

import pandapower as pp
import pytest

import pp_blackstart as bs
from pp_blackstart.model.compiler import extensive_form_program
from pp_blackstart.model.scope import Scope
from pp_blackstart.prepare.prepare_study import prepare_study
from pp_blackstart.search.bound.copper_plate import copper_plate_bound
from pp_blackstart.search.bound.programs import playbook_programs
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.highs import solve_mip
from pp_blackstart.study.risk import Risk
from pp_blackstart.tables.working_copy import working_copy
from tests.helpers.feeders import chain, equip, field, outage, random_field_study, random_study, scip_optimum, solve
from tests.helpers.studies import study_of
from tests.helpers.tiers import assert_not_idle, seeds, slow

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
    bs.configure(net, loads_switchable=True)
    return net, [bs.Scenario(s.name, s.probability, step_min * (1 + k), s.load, s.pv) for k, s in enumerate(scenarios)]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_with_their_options_off_the_field_rules_have_the_papers_optimum(seed):
    net, scenarios = small(seed)
    # The rules differ in the grid's return, so the outages outlast the horizon.
    scenarios = [replace(scenario, outage_min=1000) for scenario in scenarios]
    paper = solve(bs.restore, equip(net, [(net.bus.index[1], 0.6, 0.25)], [0]), scenarios, gap=1e-6)
    bs.configure(net, rules="field", switching_min=1e-6, **OPTIONS_OFF)
    plan = solve(bs.restore, net, scenarios, gap=1e-6)
    assert (paper.status, plan.status) == ("gap_reached", "gap_reached")
    assert plan.objective == pytest.approx(paper.objective, rel=1e-5)
    assert "start_bess" in set(net.res_bs_action.action)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(2))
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
    assert_not_idle(objectives[-1] < objectives[0] - 1e-3 * abs(objectives[0]))


@pytest.mark.parametrize("seed", [slow(0), 2])
def test_allocate_equals_scip_on_the_whole_model(seed, tmp_path):
    net, scenarios, foresight = random_field_study(seed, most_segments=2, n_steps=3)
    optimum = scip_optimum(bs.build_model(net, scenarios, foresight=foresight), tmp_path)
    study, _ = prepare_study(working_copy(net, buying=True), scenarios, buying=True, foresight=foresight)
    assert copper_plate_bound(study, Clock(math.inf)) <= optimum + 1e-6
    assert solve_mip(extensive_form_program(Scope(study)), Clock(math.inf), gap=0).bound <= optimum + 1e-6
    plan = solve(bs.allocate, net, scenarios, gap=1e-4, foresight=foresight)
    assert plan.bound - 1e-5 <= optimum <= plan.objective + 1e-5
    assert plan.objective == pytest.approx(optimum, rel=2e-4, abs=1e-5)


@pytest.mark.parametrize("seed", seeds(5, quick=1, without=(0, 2)))
def test_a_random_study_gets_a_plan_that_holds_in_pandapower(seed):
    net, scenarios, foresight = random_field_study(seed, n_steps=8)
    # `allocate` raises if `check` finds a fault.
    solve(bs.allocate, net, scenarios, gap=0.9, ac_safe=True, foresight=foresight)
    assert_not_idle(net.res_bs_action.action.str.startswith("start_").any())
    assert set(bs.verify(net).problem) == {""}
    assert len(bs.switching_order(net)) >= len(net.res_bs_action)


@pytest.mark.parametrize(("rules", "minutes"), [("field", 43), ("paper", 45)])
def test_whole_loads_fill_the_rating_as_well_as_they_can(rules, minutes):
    # The two smaller loads together fill the battery's 0.75 MW better than the largest.
    net = equip(chain((0, 0.5, 0.4, 0.35), n_steps=3, rules=rules, block_percent=100), [(1, 1.001, 9)])
    plan = solve(bs.restore, net, outage())
    assert (plan.status, plan.objective) == ("gap_reached", pytest.approx(plan.cost - 5 * 0.75 * minutes / 60))


def test_an_outage_that_no_battery_can_last_through_still_gets_load_on():
    # The battery carries the load for 4 h of the 24. With these gaps the first plans count.
    net = field((0.1,), n_steps=None, step_min=60, budget_mwh=0.5)
    plan = solve(bs.allocate, net, outage(24 * 60), gap=0.5)
    assert plan.benefit + plan.cost == pytest.approx(20 * 0.1 * 4, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(6))
def test_the_coarse_model_has_an_optimum_and_no_plan_is_better(seed):
    net, scenarios, foresight = random_field_study(seed, most_segments=3, n_steps=6)
    bs.configure(net, risk_weight=0.4 * (seed % 2), money=seed % 3 == 0)
    study, _ = prepare_study(working_copy(net, buying=True), scenarios, buying=True, foresight=foresight)
    found = solve_mip(extensive_form_program(Scope(study)), Clock(math.inf), gap=0)
    # The nearer the plan is to the optimum, the smaller an error in the bound that it shows.
    plan = solve(bs.allocate, net, scenarios, gap=0.02, foresight=foresight, time_limit_s=8)
    assert -math.inf < found.bound <= plan.objective + 1e-6


def test_in_the_coarse_model_pv_carries_no_island_once_the_grid_has_taken_its_battery_over():
    """The grid takes half an hour for each switch, so the far segment waits with enough PV for all its load."""
    net = equip(field((0.1,), (0.1,), n_steps=16, switching_min=30), [(1, 1, 5)], [0])
    pp.create_sgen(net, 2, 0.5, type="PV")
    scenarios = outage(150, pv=1.0)
    study = study_of(net, scenarios)
    near, far = (study.feeder.buses[bus].segment for bus in (1, 2))
    usable = study.window(study.scenarios[0]).usable
    waits_alone = usable[far] & ~usable[near]
    assert waits_alone.any()
    (program,) = playbook_programs(Scope(study, study.existing), Risk(study), Clock(math.inf))
    live = program.values_by_name(solve_mip(program, Clock(math.inf), gap=0).point)["live"]
    assert live[far, usable[near]][-1] == pytest.approx(1)
    assert live[far, waits_alone] == pytest.approx(0)


def test_without_foresight_the_bound_counts_a_grid_that_returns_within_the_last_step():
    # The grid gives 0.1 MW at 20 for the last 6 minutes in one scenario of two.
    scenarios = [bs.Scenario("short", 0.5, 54), bs.Scenario("long", 0.5, 90)]
    study = study_of(field((0.1,), n_steps=4), scenarios, foresight=False)
    (program,) = playbook_programs(Scope(study, study.existing), Risk(study), Clock(math.inf))
    assert solve_mip(program, Clock(math.inf), gap=0).bound == pytest.approx(-0.5 * 20 * 0.1 * 6 / 60)
