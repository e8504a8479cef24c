"""The half of the search that raises the bound, with ever finer relaxations of the model.

1. Under the field rules, the feeder as one bus.
2. The coarse model: by Benders cuts if the design is open, and otherwise by branching on each playbook.
3. Once the plan has stalled, branching on the coarse model with the design open, and then on the exact model. Each is
   tried only if it is small.
"""

import logging
import math
import time
from collections.abc import Iterator
from dataclasses import replace

from pp_blackstart.model.compiler import extensive_form_program
from pp_blackstart.model.deadline_penalty import least_equipment_cost
from pp_blackstart.model.scope import Scope
from pp_blackstart.search.bound.benders import Benders
from pp_blackstart.search.bound.branching import Branching
from pp_blackstart.search.bound.copper_plate import copper_plate_bound
from pp_blackstart.search.bound.programs import estimated_rows, playbook_programs
from pp_blackstart.search.improve.candidates import Job
from pp_blackstart.search.search_state import Proposal, SearchState
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.highs import SolverTrouble
from pp_blackstart.search.solver.workers import Workers
from pp_blackstart.study.risk import Risk
from pp_blackstart.study.study import Study

logger = logging.getLogger(__name__)

# All these numbers are tuning choices.
# A model is small if it has at most so many rows for each second of patience. HiGHS gets nowhere with a larger one.
_BRANCHED_ROWS_PER_S = 2000
# Pyomo cannot be stopped. For each second that is left it gets so many rows, which take it a third of that second.
_COMPILED_ROWS_PER_S = 5000
# Branching counts as gaining if it closes this share of the gap.
NOTABLE_SHARE = 0.1
# A step of cuts ends after this much work for each playbook. That takes about as long as a step that improves the plan.
_STEP_WORK = 0.18


def lowest_objective(study: Study) -> float:
    """Return the bound that takes no solver: the least cost of equipment, with all load on throughout."""
    risk = Risk(study)
    return least_equipment_cost(study) + risk.objective_from_playbooks(risk.value_floors)


def is_small(n_rows: int, patience_s: float) -> bool:
    """Return whether a program with so many rows is small enough to branch on."""
    return n_rows <= _BRANCHED_ROWS_PER_S * patience_s


class Bounding:
    """The work on the bound, cut into steps. Each bound that it proves goes to the search state.

    `patience_s` is for how long branching may go on without narrowing the gap.
    """

    def __init__(self, job: Job, search_state: SearchState, workers: Workers, clock: Clock, patience_s: float) -> None:
        self._study, self._first_stage, self._shortcuts = job.study, job.first_stage, job.shortcuts
        self._search_state, self._workers, self._clock = search_state, workers, clock
        self._patience_s = patience_s
        self._risk = Risk(job.study)
        # With a given design, a bound on each playbook's value. It carries over from the coarse model to the exact one.
        self._playbook_bounds = self._risk.value_floors.copy()
        # What `step` was last told. The generator of the steps reads it from here.
        self._snapshot, self._plan_has_stalled = search_state, False
        self._steps = self._all_steps()

    def step(self, snapshot: SearchState, plan_has_stalled: bool) -> tuple[bool, list[Proposal]]:
        """Do the next step. Return whether there was anything to do, and the proposals that have come from it.

        `snapshot` is a copy of the search state that stays as it is during the step.
        """
        self._snapshot, self._plan_has_stalled = snapshot, plan_has_stalled
        try:
            proposals = next(self._steps, None)
        except SolverTrouble as trouble:
            logger.warning("%s. The search goes on without raising the bound.", trouble)
            proposals = None
        if proposals is None:
            return False, []
        return True, proposals

    def _all_steps(self) -> Iterator[list[Proposal] | None]:
        """Do one step after another, and yield the proposals of each. None means that there is nothing to do yet."""
        study = self._study
        if study.settings.field_rules:
            self._search_state.offer_bound(copper_plate_bound(study, self._clock))
        coarse = Scope(study, design=None if study.buying else study.existing, shortcuts=self._shortcuts)
        if estimated_rows(coarse) <= _COMPILED_ROWS_PER_S * self._clock.seconds_left:
            if study.buying:
                yield from self._cutting_steps(coarse)
            else:
                yield from self._branching_steps(coarse)
        while not self._plan_has_stalled:
            yield None
        # The cuts let a segment be live in part, and with it the load that has no switch. Branching does not.
        if study.buying and study.demand.segments_with_unswitched_load and self._is_small(coarse):
            yield from self._branching_steps(coarse)
        # Bundles shut out plans, so with them the exact model would prove nothing.
        exact = replace(coarse, exact=True)
        if not self._shortcuts.bundled and self._is_small(exact):
            yield from self._branching_steps(exact)

    def _cutting_steps(self, scope: Scope) -> Iterator[list[Proposal]]:
        """Make Benders cuts. A step ends after a certain amount of work, or once it has proven the incumbent."""
        benders = Benders(scope, self._first_stage, self._search_state, self._workers, self._clock)
        step_work = _STEP_WORK * len(self._study.playbooks)
        proposals: list[Proposal] = []
        work_before = 0.0
        for proposal in benders.rounds(lambda: self._snapshot):
            if proposal:
                proposals.append(proposal)
            is_proven = self._search_state.bound >= self._snapshot.objective - self._snapshot.allowed_gap
            if is_proven or benders.work - work_before >= step_work:
                yield proposals
                proposals, work_before = [], benders.work
        yield proposals

    def _is_small(self, scope: Scope) -> bool:
        """Return whether the largest program of this model is small enough to branch on."""
        study = self._study
        n_scenarios = len(study.scenarios) if study.buying else max(map(len, study.playbooks))
        return is_small(n_scenarios * estimated_rows(scope), self._patience_s)

    def _branching_steps(self, scope: Scope) -> Iterator[list[Proposal]]:
        """Branch until the model is solved, or until the gap has not narrowed notably within the patience."""
        buying = self._study.buying
        if buying:
            programs = [self._first_stage.with_user_rules(extensive_form_program(scope))]
        else:
            programs = playbook_programs(scope, self._risk, self._clock)
        branching = Branching(scope, programs, self._workers, self._playbook_bounds)
        # With a given design the coarse model gives the first real bound, so its first step may take any time.
        patience_left_s = math.inf if scope.coarse and not buying else self._patience_s
        gap_at_last_gain = math.inf
        while patience_left_s > 0:
            snapshot, started = self._snapshot, time.time()
            if not branching.has_work(snapshot):
                self._search_state.exact_optimum = branching.best_objective(snapshot) if scope.exact else math.inf
                return
            bound, proposal = branching.advance(snapshot, self._clock.limited_to(patience_left_s))
            self._search_state.offer_bound(bound)
            patience_left_s -= time.time() - started
            gap = branching.best_objective(snapshot) - max(bound, snapshot.bound)
            if gap < (1 - NOTABLE_SHARE) * gap_at_last_gain:
                patience_left_s, gap_at_last_gain = self._patience_s, gap
            yield [proposal] if proposal else []
