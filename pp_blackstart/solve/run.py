"""Run a search beside the calling thread, which shows progress, watches the time and takes Ctrl-C."""

import math
import time
from collections.abc import Sequence
from concurrent import futures
from dataclasses import dataclass, replace
from typing import Any

from pp_blackstart.ac.replay import Failures, failing_steps
from pp_blackstart.ac.reserves import Examiner
from pp_blackstart.analysis.advice import Shortfall, advice
from pp_blackstart.analysis.missed_deadline import refuse_if_late
from pp_blackstart.model.deadline_penalty import worst_on_time
from pp_blackstart.solve.clock import Clock
from pp_blackstart.solve.lanes import bare_study
from pp_blackstart.solve.search import Search
from pp_blackstart.solve.standing import Finding, Proposal, Standing, Targets
from pp_blackstart.study.gaps import benefit_gap, relative_gap
from pp_blackstart.study.schedule import Solution
from pp_blackstart.study.study import Study
from pp_blackstart.support.errors import BlackstartError, NoPlan
from pp_blackstart.support.progress import progress_bar

_TICK_S = 0.2
_QUIET_S = 2.0
# The search ends early enough to check and write the plan, which takes about this long for each scenario,
# and for each bus in each of its steps.
_WRITING_S = 0.1
_WRITING_CELL_S = 5e-5
_WIND_DOWN_S = 3.0
_SHARE_BEFORE = 0.2
# The benefit is a difference, and may be small. So the baseline is held to this share of the requested gap.
_BASELINE_GAP = 0.1


class OutOfTime(BlackstartError):
    """There was no plan yet at the time limit."""


@dataclass(frozen=True)
class Options:
    started: float
    time_limit_s: float
    gap: float
    benefit_gap: float
    ac_safe: bool
    workers: int
    executor: Any
    progress: bool


@dataclass(frozen=True)
class Answer:
    """`failures` is None for a plan that was not replayed in AC.

    `without` is the baseline's plan.
    `not_knowing` is by how much the plan is worse than one with foresight: as found, at least, and at most.
    """

    solution: Solution
    without: Solution
    baseline: float
    bound: float
    status: str
    failures: Failures | None
    not_knowing: tuple[float, float, float] | None
    advice: list[str]


class _Run:
    """The work of the search's thread. The calling thread reads `search` and `informed` at any time."""

    def __init__(self, study: Study, options: Options, known: Sequence[Finding]) -> None:
        self.study, self.options, self._known, limit = study, options, list(known), options.time_limit_s
        cells = len(study.scenarios) * study.n_steps * len(study.feeder.buses)
        writing_s = _WRITING_S * (len(study.scenarios) + 8) + _WRITING_CELL_S * cells
        self.clock = Clock(options.started + limit - min(0.2 * limit, writing_s))
        self.search: Search | None = None
        self.informed: Standing | None = None

    def _new(self, study: Study, clock: Clock, targets: Targets | None = None) -> Search:
        own = self.options
        return Search(study, targets or Targets(own.gap, own.benefit_gap), clock, own.workers, own.executor)

    def run(self) -> bool:
        """Two searches may go first.

        What the user's own sources can do needs one of its own, or the benefit would take their credit. Without
        foresight, the study with it gives a bound, a design and the cost of not knowing.
        """
        study, ac_safe = self.study, self.options.ac_safe
        if study.buying and study.existing.batteries:
            targets, clock = Targets(_BASELINE_GAP * self.options.gap, 1), self.clock.shortened(1 - _SHARE_BEFORE)
            search = self._new(bare_study(study), clock, targets)
            search.run((), ac_safe=ac_safe, patient=False)
            self._known += [Finding(baseline=search.standing.objective, without=search.standing.solution)]
        if len(study.playbooks) < len(study.scenarios):
            search = self._new(replace(study, foresight=True), self.clock.shortened(1 - _SHARE_BEFORE))
            search.run((), ac_safe=ac_safe)
            self.informed = informed = search.standing
            proposal = Proposal(informed.solution.design) if informed.solution else None
            self._known += [Finding(bound=informed.bound, proposal=proposal)]
        self.search = self._new(self.study, self.clock)
        return self.search.run(self._known, ac_safe=self.options.ac_safe)


def solve(study: Study, options: Options, known: Sequence[Finding] = ()) -> Answer:
    """`known` is what the search starts from."""
    if options.ac_safe:
        known = [
            replace(own, solution=None) if own.solution and _failures(study, own.solution) else own for own in known
        ]
    run, limit = _Run(study, options, known), options.time_limit_s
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
    exhausted = running.result() if running is not None and over else False
    if run.search is not None:
        run.search.count(all_of_them=True)
    if run.search is None or (solution := run.search.standing.solution) is None:
        if exhausted:
            raise NoPlan("No plan was found that keeps the rules, and the net is unchanged.")
        cause = "The search was interrupted" if interrupted else f"The time limit of {limit:g} s was reached"
        raise (BlackstartError if interrupted else OutOfTime)(
            f"{cause} before there was a plan, and the net is unchanged. Allow more time (time_limit_s)."
        )
    standing = run.search.standing
    refuse_if_late(study, solution, proven=standing.bound > worst_on_time(study))
    if standing.bound > solution.objective + 1e-5 * (1 + abs(solution.objective)):
        raise RuntimeError(f"The bound {standing.bound} lies above a plan's objective {solution.objective}: a bug.")
    failures = _failures(study, solution) if options.ac_safe else None
    status = "interrupted" if interrupted else _status(standing, failures, exhausted=exhausted, ac_safe=options.ac_safe)
    bound = min(standing.bound, solution.objective)
    notes, middle = [], (options.started + time.time()) / 2
    if not standing.meets_targets(solution.objective):
        halfway = min((gap for moment, gap in run.search.history if moment <= middle), default=math.inf)
        shortfall = Shortfall(halfway, *standing.losses)
        notes = advice(study, solution.objective, standing.baseline, bound, shortfall, out_of_time=not exhausted)
    assert standing.without is not None
    without = solution if solution.design == standing.without.design and not study.today else standing.without
    not_knowing = _not_knowing(standing, run.informed)
    return Answer(solution, without, standing.baseline, bound, status, failures, not_knowing, notes)


def _failures(study: Study, solution: Solution) -> Failures:
    examiner = Examiner(study)
    found = [examiner.problems(solution.design, k, own) for k, own in enumerate(solution.schedules)]
    return {
        scenario.name: {study.time.first + t: text for t, text in own.items()}
        for scenario, own in zip(study.scenarios, found, strict=True)
        if own
    }


def _status(standing: Standing, failures: Failures | None, *, exhausted: bool, ac_safe: bool) -> str:
    if failures:
        return f"ac_failed in {failing_steps(failures)}"
    if standing.meets_targets(standing.objective):
        return "gap_reached"
    if not exhausted:
        return "time_limit"
    return "ac_reserves" if ac_safe and standing.meets_targets(standing.optimum) else "search_ended"


def _not_knowing(blind: Standing, informed: Standing | None) -> tuple[float, float, float] | None:
    if informed is None or informed.solution is None:
        return None
    best = min(informed.objective, blind.objective)
    return blind.objective - best, max(0.0, blind.bound - best), blind.objective - informed.bound


def _wait_for(running: futures.Future[bool], run: _Run, options: Options) -> None:
    layout = "Black start |{bar:20}| {n:.0f} of at most {total:.0f} s{postfix}"
    limit = options.time_limit_s
    with progress_bar(wanted=options.progress, total=limit, bar_format=layout, delay=_QUIET_S, mininterval=1) as bar:
        while not futures.wait([running], _TICK_S).done and run.clock.left:
            if run.search is not None and run.search.standing.is_settled:
                return
            bar.set_postfix_str(_state(run.search.standing if run.search else None), refresh=False)
            bar.update(min(time.time() - options.started, limit) - bar.n)


def _state(standing: Standing | None) -> str:
    if standing is None or standing.objective == math.inf:
        return "no plan yet"
    objective, baseline, bound = standing.objective, standing.baseline, standing.bound
    of_benefit, gap = benefit_gap(objective, baseline, bound), relative_gap(objective, bound)
    return f"benefit {baseline - objective:.3f}, benefit gap {100 * of_benefit:.1f} %, gap {100 * gap:.2f} %"
