"""The calls that solve a study."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandapower as pp

from pp_blackstart.inputs.scenarios.files import ScenarioSource, as_scenarios
from pp_blackstart.model.build import extensive_form
from pp_blackstart.model.compiler import PYOMO_LOCK
from pp_blackstart.model.scope import Scope
from pp_blackstart.output.summary.plan import Plan, summarize_plan
from pp_blackstart.prepare.grid_return import with_return
from pp_blackstart.prepare.notes import said_once
from pp_blackstart.prepare.prepare_study import prepare_study
from pp_blackstart.prepare.replanning.rest_of_plan import rest_of_plan
from pp_blackstart.prepare.replanning.resumption import Resumption
from pp_blackstart.prepare.replanning.state import State
from pp_blackstart.prepare.warm_start import read_start
from pp_blackstart.search.explain.dark_load import dark_load_columns
from pp_blackstart.search.run import OutOfTime, SearchOptions, SearchResult, run_within_time_limit, solve
from pp_blackstart.search.scenario_order import in_given_order, in_search_order
from pp_blackstart.search.search_state import SearchStart
from pp_blackstart.study.solution.gaps import relative_gap
from pp_blackstart.study.solution.schedule import Solution, fuel_mwh
from pp_blackstart.study.solution.unserved import baseline_unserved_load
from pp_blackstart.study.study import Study
from pp_blackstart.support.arguments import checked_flag
from pp_blackstart.support.errors import NoPlan
from pp_blackstart.tables.working_copy import commit_working_copy, working_copy
from pp_blackstart.tables.write import write_solution
from pp_blackstart.validation.rules.audit import check
from pp_blackstart.validation.screening.screen import screen_transients

# A control room that has no plan at its time limit waits this much longer for a first one.
_LONGEST_S = 300.0


def allocate(
    net: pp.pandapowerNet,
    scenarios: ScenarioSource,
    *,
    time_limit_s: float = 300,
    gap: float = 0.01,
    benefit_gap: float = 0.05,
    start: pp.pandapowerNet | None = None,
    ac_safe: bool = True,
    foresight: bool = True,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = True,
) -> Plan:
    """Site and size batteries, choose smart switches, schedule every scenario, and write it all into the net.

    The equipment and results of an earlier call are replaced; your own equipment is kept and used. Ctrl-C ends the
    search with the best plan so far. After an error the net is as it was.

    Args:
        scenarios: Scenario objects, a DataFrame, or the path of a CSV or xlsx file.
        time_limit_s: When to stop at the latest. It covers reading the net, the search and writing the plan.
        gap: The search ends early once the objective is proven to be within this share of the optimum, and
        benefit_gap: the plan is proven to miss no more than this share of the most that could be gained.
        start: A solved net of the same feeder, whose plan the search begins with. It may be `net` itself.
        ac_safe: Whether to replay the plan in AC, and keep reserves for losses and voltages until it holds there.
        foresight: If False, scenarios that differ only in the outage's length do the same until the grid is back.
        workers: Threads that search. By default one for each core.
        executor: A `dask.distributed.Client` or a `concurrent.futures.Executor` that runs the search's tasks.
        progress: Whether to show a progress bar.

    Example:
        >>> net = networks.village()
        >>> print(allocate(net, networks.village_scenarios()))
    """
    options = SearchOptions(time_limit_s, gap, benefit_gap, ac_safe, workers, executor, progress)
    return _solve_and_write(net, scenarios, options, start, buying=True, foresight=foresight)


def restore(
    net: pp.pandapowerNet,
    scenarios: ScenarioSource,
    *,
    time_limit_s: float = 300,
    gap: float = 0.01,
    benefit_gap: float = 0.05,
    start: pp.pandapowerNet | None = None,
    ac_safe: bool = True,
    foresight: bool = True,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = True,
) -> Plan:
    """Schedule every scenario with the batteries and smart switches that the net already has.

    The arguments are those of `allocate`. Nothing is bought, and budgets and size limits do not apply. The objective
    includes the equipment's cost, so that designs compare.

    Example:
        >>> create_bess_gfm(net, bus=5, sn_mva=1.2, max_e_mwh=2.5)
        >>> create_ssw(net, switch=1)
        >>> print(restore(net, scenarios))
    """
    options = SearchOptions(time_limit_s, gap, benefit_gap, ac_safe, workers, executor, progress)
    return _solve_and_write(net, scenarios, options, start, buying=False, foresight=foresight)


def replan(
    net: pp.pandapowerNet,
    scenarios: ScenarioSource,
    state: State,
    *,
    time_limit_s: float = 10,
    gap: float = 0.01,
    benefit_gap: float = 0.05,
    ac_safe: bool = True,
    foresight: bool = True,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = True,
) -> Plan:
    """As `restore`, from a state on. The new plan takes the place of the net's, and its order says what has changed.

    Steps and minutes still count from the outage's start, and the result tables begin with the state's step. What
    breaks a limit in the state is mended first. A state that contradicts itself is an error. The search goes
    beyond `time_limit_s` only if it has no plan by then.

    Example:
        >>> state = state_at(net, "winter_240", 2)
        >>> state.damage["bess_gfm[0]"] = None
        >>> print(replan(net, [Scenario("late", 1, outage_min=300)], state))
    """
    options = SearchOptions(time_limit_s, gap, benefit_gap, ac_safe, workers, executor, progress)
    draft, foresight = working_copy(net, buying=False), checked_flag("foresight", foresight)
    resumption, scenarios = Resumption.of(net, draft, state), as_scenarios(scenarios, followed=True)

    def attempt(own: Resumption) -> Plan:
        study, assumptions = prepare_study(draft, scenarios, buying=False, foresight=foresight, resumption=own)
        known = rest_of_plan(draft, ordered := in_search_order(study), own)
        try:
            answer = solve(ordered, options, known)
        except OutOfTime:
            limit_s = time.time() - options.started + _LONGEST_S
            answer = solve(ordered, replace(options, time_limit_s=limit_s, gap=1, benefit_gap=1), known)
            answer = answer if answer.ac_failures else replace(answer, status="time_limit")
        return _write(net, draft, study, answer, assumptions, options, own.as_record(draft, study))

    with said_once():
        try:
            return attempt(resumption)
        except NoPlan:
            return attempt(replace(resumption, mending=True))


def build_model(net: pp.pandapowerNet, scenarios: ScenarioSource, *, foresight: bool = True) -> Any:
    """The problem that `allocate` solves, as one Pyomo `ConcreteModel`. The net is not changed.

    `model.design` holds the first stage and `model.scenario[name]` each second stage. The constraint
    `rating_times_sag` is bilinear, so the model needs a nonconvex solver such as SCIP or Gurobi. Deactivating it lifts
    load sharing and leaves a MILP. `docs/model.md` lists every variable and constraint.

    Example:
        >>> model = build_model(net, scenarios)
        >>> pyomo.environ.SolverFactory("scip_direct").solve(model)
    """
    draft = working_copy(net, buying=True)
    study, _ = prepare_study(draft, scenarios, buying=True, foresight=checked_flag("foresight", foresight))
    with PYOMO_LOCK:
        return extensive_form(Scope(study, exact=True))


def _expected_fuel_mwh(study: Study, solution: Solution) -> float:
    pairs = zip(study.scenarios, solution.schedules, strict=True)
    return sum(scenario.probability * fuel_mwh(study, solution.design, scenario, own) for scenario, own in pairs)


def _solve_and_write(
    net: pp.pandapowerNet,
    scenarios: ScenarioSource,
    options: SearchOptions,
    start: pp.pandapowerNet | None,
    *,
    buying: bool,
    foresight: bool,
) -> Plan:
    def prepared(check_time: Callable[[], None]) -> tuple[pp.pandapowerNet, Study, list[str]]:
        draft = working_copy(net, buying=buying)
        return draft, *prepare_study(draft, scenarios, buying=buying, foresight=foresight, check_time=check_time)

    foresight = checked_flag("foresight", foresight)
    draft, study, assumptions = run_within_time_limit(prepared, options)
    ordered = in_search_order(study)
    known, unused = (SearchStart(), []) if start is None else read_start(start, draft, ordered)
    return _write(net, draft, study, solve(ordered, options, known), assumptions + unused, options)


def _write(
    net: pp.pandapowerNet,
    draft: pp.pandapowerNet,
    study: Study,
    answer: SearchResult,
    assumptions: list[str],
    options: SearchOptions,
    found: dict[str, Any] | None = None,
) -> Plan:
    study, solution, unsolved = with_return(study, in_given_order(study, answer.solution))
    todays, without, bound = study.today or study, in_given_order(study, answer.baseline_solution), answer.bound
    gap = relative_gap(solution.objective, bound)
    summary = {
        "objective": solution.objective,
        "baseline": answer.baseline,
        "bound": bound,
        "gap": gap if math.isfinite(gap) else None,
        "status": answer.status,
        "ac_safe": None if answer.ac_failures is None else not answer.ac_failures,
        "ac_problems": [[name, t, text] for name, own in (answer.ac_failures or {}).items() for t, text in own.items()],
        "cost": study.market.cost_of(solution.design),
        "investment": 1000 * study.market.price_of(solution.design) if study.settings.money else None,
        "cost_of_not_knowing": answer.cost_of_not_knowing and list(answer.cost_of_not_knowing),
        "fuel_mwh": [_expected_fuel_mwh(todays, without), _expected_fuel_mwh(study, solution)],
        "unsolved": [[name, steps] for name, steps in unsolved.items()],
        "advice": answer.advice,
        "assumptions": assumptions,
    }
    dark = [dark_load_columns(study, solution, s) for s in range(len(study.scenarios))]
    write_solution(draft, study, solution, baseline_unserved_load(todays, without), dark, summary, found)
    violations = check(draft)
    if not violations.empty:
        raise RuntimeError(
            f"The plan breaks its own rules, which is a bug. The net is unchanged.\n{violations.head().to_string()}"
        )
    screen_transients(draft)
    summary["seconds"] = time.time() - options.started
    plan = summarize_plan(draft, study)
    commit_working_copy(net, draft)
    return plan
