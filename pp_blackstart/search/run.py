"""Run a search beside the calling thread, which shows progress, watches the time and takes Ctrl-C."""

import contextlib
import copy
import math
import time
from collections.abc import Callable
from concurrent import futures
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from pp_blackstart.model.deadline_penalty import worst_objective_on_time
from pp_blackstart.search.baseline import Baseline, idle_design
from pp_blackstart.search.bound.bounding import lowest_objective
from pp_blackstart.search.explain.missed_deadline import refuse_if_late
from pp_blackstart.search.explain.wide_gap import gap_advice
from pp_blackstart.search.improve.candidates import Job
from pp_blackstart.search.improve.rounds import Rounds
from pp_blackstart.search.loop import search
from pp_blackstart.search.search_state import GapTargets, Proposal, SearchStart, SearchState
from pp_blackstart.search.solver.clock import Clock, Stopped
from pp_blackstart.search.solver.workers import Workers
from pp_blackstart.study.power_flow.nodal_solver import NodalSolver
from pp_blackstart.study.solution.gaps import benefit_gap, relative_gap
from pp_blackstart.study.solution.schedule import Solution
from pp_blackstart.study.study import Study
from pp_blackstart.support.arguments import checked_flag, checked_integer, checked_number
from pp_blackstart.support.errors import BlackstartError, NoPlan
from pp_blackstart.support.progress import progress_bar
from pp_blackstart.validation.ac.replay import AcFailures, AcReplay, describe_failures

T = TypeVar("T")

_TICK_S = 0.2
_QUIET_S = 2.0
# The search ends early enough to check and write the plan, which takes about this long for each scenario,
# and for each bus in each of its steps.
_WRITING_S = 0.1
_WRITING_CELL_S = 5e-5
_WIND_DOWN_S = 3.0
# A search that only prepares the main one gets this share of the time.
_SHARE_BEFORE = 0.2
# Branching ends once it has not narrowed the gap for this share of the time limit, or these seconds if that is longer.
_PATIENCE_SHARE, _LEAST_PATIENCE_S = 0.1, 10.0


class OutOfTime(BlackstartError):
    """There was no plan yet at the time limit."""


@dataclass
class SearchOptions:
    """The keywords of `allocate` that steer the search. Its time counts from when they are made."""

    time_limit_s: float
    gap: float
    benefit_gap: float
    ac_safe: bool
    workers: int | None
    executor: Any
    progress: bool
    started: float = field(default_factory=time.time)

    def __post_init__(self) -> None:
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise BlackstartError(f"executor must be a dask.distributed.Client or an Executor, not {self.executor!r}.")
        self.time_limit_s = checked_number("time_limit_s", self.time_limit_s, above=True)
        self.gap, self.benefit_gap = (
            checked_number("gap", self.gap, most=1),
            checked_number("benefit_gap", self.benefit_gap, most=1),
        )
        self.ac_safe, self.progress = checked_flag("ac_safe", self.ac_safe), checked_flag("progress", self.progress)
        self.workers = None if self.workers is None else checked_integer("workers", self.workers)


@dataclass(frozen=True)
class SearchResult:
    """`failures` is None for a plan that was not replayed in AC.

    `without` is the baseline's plan.
    `not_knowing` is by how much the plan is worse than one with foresight: as found, at least, and at most.
    """

    solution: Solution
    baseline_solution: Solution
    baseline: float
    bound: float
    status: str
    ac_failures: AcFailures | None
    cost_of_not_knowing: tuple[float, float, float] | None
    advice: list[str]


class _Run:
    """The work of the search's thread. The calling thread reads `standing` at any time."""

    def __init__(self, study: Study, options: SearchOptions, start: SearchStart) -> None:
        self.study, self.options, self._start, limit = study, options, start, options.time_limit_s
        cells = len(study.scenarios) * study.n_steps * len(study.feeder.buses)
        writing_s = _WRITING_S * (len(study.scenarios) + 8) + _WRITING_CELL_S * cells
        self.clock = Clock(options.started + limit - min(0.2 * limit, writing_s))
        self.standing = SearchState(GapTargets(options.gap, options.benefit_gap), idle_design(study), is_logged=True)
        self.informed = SearchState(self.standing.targets)
        self._workers = Workers(options.workers, options.executor)
        self._patience_s = max(_LEAST_PATIENCE_S, _PATIENCE_SHARE * limit)

    def run(self) -> bool:
        """Returns whether the search has stalled. First plans come before all else, so that Ctrl-C finds one."""
        study, standing, workers, clock = self.study, self.standing, self._workers, self.clock
        with contextlib.suppress(Stopped), contextlib.closing(workers):
            standing.bound = self.informed.bound = lowest_objective(study)
            baseline = Baseline(study, standing, workers, clock, ac_safe=self.options.ac_safe)
            if self._start.solution is not None:
                standing.offer_plan(self._start.solution)
            planning = Rounds(Job.of(study, ac_safe=baseline.ac_safe), standing, workers, clock)
            planning.walk()
            if standing.solution is None:
                raise NoPlan("No plan was found that keeps the rules, and the net is unchanged.")
            baseline.improve(clock.limited_to(_SHARE_BEFORE * clock.seconds_left), self._patience_s)
            proposals = [own for own in (self._with_foresight(planning.job), self._start.proposal) if own]
            return search(planning, proposals, self._patience_s)
        return False

    def _with_foresight(self, job: Job) -> Proposal | None:
        """Without foresight, the study with it gives a bound, a design and the cost of not knowing."""
        if len(self.study.playbooks) == len(self.study.scenarios):
            return None
        job, self.informed.baseline = replace(job, study=replace(self.study, foresight=True)), self.standing.baseline
        planning = Rounds(
            job, self.informed, self._workers, self.clock.limited_to(_SHARE_BEFORE * self.clock.seconds_left)
        )
        with contextlib.suppress(Stopped):
            if planning.walk() is None:
                search(planning, [], self._patience_s)
        self.standing.offer_bound(self.informed.bound)
        return Proposal(self.informed.solution.design) if self.informed.solution else None


def run_within_time_limit(work: Callable[[Callable[[], None]], T], options: SearchOptions) -> T:
    """The result of work that comes before the search. It is given a function that raises once the time is up.

    The caller waits no longer than the time limit, even if the work has not come to its next call of that function.
    """
    clock = Clock(options.started + options.time_limit_s)
    thread = futures.ThreadPoolExecutor(1, "pp_blackstart_reading")
    running = thread.submit(work, clock.check)
    try:
        while clock.seconds_left and not running.done():
            futures.wait([running], _TICK_S)
        return running.result(timeout=0)
    except (futures.TimeoutError, Stopped):
        raise OutOfTime(_no_plan_yet(options)) from None
    finally:
        clock.cancel()
        thread.shutdown(wait=running.done())


def _no_plan_yet(options: SearchOptions, *, interrupted: bool = False) -> str:
    cause = "The search was interrupted" if interrupted else f"The time limit of {options.time_limit_s:g} s was reached"
    return f"{cause} before there was a plan, and the net is unchanged. Allow more time (time_limit_s)."


def solve(study: Study, options: SearchOptions, start: SearchStart) -> SearchResult:
    if options.ac_safe and start.solution and _failures(study, start.solution):
        start = start._replace(solution=None)
    run, limit = _Run(study, options, start), options.time_limit_s
    # A thread of our own also keeps HiGHS's per-thread scheduler apart from any that the user's code has set up.
    thread = futures.ThreadPoolExecutor(1, "pp_blackstart_search")
    interrupted, running = False, None
    try:
        running = thread.submit(run.run)
        _wait_for(running, run, options)
    except KeyboardInterrupt:
        interrupted = True
    finally:
        run.clock.cancel()
        # HiGHS can overrun a limit, and Pyomo cannot be stopped. The plan does not wait long for them.
        over = running is not None and bool(futures.wait([running], min(_WIND_DOWN_S, 0.02 * limit)).done)
        thread.shutdown(wait=over)
    stalled, standing = running is not None and over and running.result(), copy.copy(run.standing)
    if (solution := standing.solution) is None:
        raise (BlackstartError if interrupted else OutOfTime)(_no_plan_yet(options, interrupted=interrupted))
    refuse_if_late(study, solution, proven=standing.bound > worst_objective_on_time(study))
    if standing.bound > solution.objective + 1e-5 * (1 + abs(solution.objective)):
        raise RuntimeError(f"The bound {standing.bound} lies above a plan's objective {solution.objective}: a bug.")
    failures = _failures(study, solution) if options.ac_safe else None
    status = "interrupted" if interrupted else _status(standing, failures, stalled=stalled, ac_safe=options.ac_safe)
    bound, notes = min(standing.bound, solution.objective), []
    if not standing.meets_targets(solution.objective):
        notes = gap_advice(study, solution.objective, standing.baseline, bound, standing.losses, has_stalled=stalled)
    assert standing.baseline_solution is not None
    without = (
        solution
        if solution.design == standing.baseline_solution.design and not study.today
        else standing.baseline_solution
    )
    not_knowing = _not_knowing(standing, run.informed)
    return SearchResult(solution, without, standing.baseline, bound, status, failures, not_knowing, notes)


def _failures(study: Study, solution: Solution) -> AcFailures:
    engine, failures = NodalSolver(study.feeder), {}
    for scenario, schedule in zip(study.scenarios, solution.schedules, strict=True):
        if problems := AcReplay(study, solution.design, scenario, schedule, engine).problems():
            failures[scenario.name] = {study.time.first_step + t: text for t, text in problems.items()}
    return failures


def _status(standing: SearchState, failures: AcFailures | None, *, stalled: bool, ac_safe: bool) -> str:
    if failures:
        return f"ac_failed in {describe_failures(failures)}"
    if standing.meets_targets(standing.objective):
        return "gap_reached"
    if not stalled:
        return "time_limit"
    if standing.exact_optimum == math.inf:
        return "stalled"
    return "ac_reserves" if ac_safe and standing.meets_targets(standing.exact_optimum) else "search_ended"


def _not_knowing(blind: SearchState, informed: SearchState) -> tuple[float, float, float] | None:
    if informed.solution is None:
        return None
    best = min(informed.objective, blind.objective)
    return blind.objective - best, max(0.0, blind.bound - best), blind.objective - informed.bound


def _wait_for(running: futures.Future[bool], run: _Run, options: SearchOptions) -> None:
    layout = "Black start |{bar:20}| {n:.0f} of at most {total:.0f} s{postfix}"
    limit = options.time_limit_s
    with progress_bar(wanted=options.progress, total=limit, bar_format=layout, delay=_QUIET_S, mininterval=1) as bar:
        while not futures.wait([running], _TICK_S).done and run.clock.seconds_left:
            bar.set_postfix_str(_state(run.standing), refresh=False)
            bar.update(min(time.time() - options.started, limit) - bar.n)


def _state(standing: SearchState) -> str:
    if standing.objective == math.inf:
        return "no plan yet"
    objective, baseline, bound = standing.objective, standing.baseline, standing.bound
    of_benefit, gap = benefit_gap(objective, baseline, bound), relative_gap(objective, bound)
    return f"benefit {baseline - objective:.3f}, benefit gap {100 * of_benefit:.1f} %, gap {100 * gap:.2f} %"
