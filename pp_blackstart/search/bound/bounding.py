"""The half of the search that raises the bound, with ever finer relaxations of the model."""

import logging
import math
import time
from collections.abc import Iterator
from dataclasses import replace

from pp_blackstart.model.compiler import extensive_form_program
from pp_blackstart.model.scope import Scope
from pp_blackstart.search.bound.benders import Benders
from pp_blackstart.search.bound.branching import Branching
from pp_blackstart.search.bound.copper_plate import copper_plate_bound
from pp_blackstart.search.bound.programs import playbook_programs, rows_of
from pp_blackstart.search.improve.candidates import Job
from pp_blackstart.search.search_state import Proposal, SearchState
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.highs import SolverTrouble
from pp_blackstart.search.solver.workers import Workers
from pp_blackstart.study.risk import Risk
from pp_blackstart.study.study import Study

logger = logging.getLogger(__name__)

# HiGHS gets nowhere with a program of more rows within its patience. This many are allowed for each second of that.
_ROWS_PER_S = 2000
# Pyomo cannot be stopped. For each second that is left it gets this many rows, which take it a third of that.
_COMPILED_PER_S = 5000
# Branching counts as gaining if it closes this share of the gap.
_NOTABLE = 0.1
# So many rounds of cuts take about as long as a step of the search for plans.
_CUTS_PER_STEP = 12


def lowest_objective(study: Study) -> float:
    """The bound that takes no solver: the least cost, with all load on throughout."""
    market, risk = study.market, Risk(study)
    return (
        market.cost_of(study.existing)
        + market.cost_range[0] * study.buying
        + risk.objective_from_playbooks(risk.value_floors)
    )


class Bounding:
    """Each bound that it proves goes to `standing`."""

    def __init__(self, job: Job, standing: SearchState, workers: Workers, clock: Clock, patience_s: float) -> None:
        self._study, self._shortcuts, self._standing, self._workers = job.study, job.shortcuts, standing, workers
        self._clock, self._patience_s, self._risk = clock, patience_s, Risk(job.study)
        self._known, self._plan_has_stalled = standing, False
        self._steps, self._by_playbook = self._each_step(), self._risk.value_floors.copy()

    def step(self, known: SearchState, *, plan_has_stalled: bool) -> tuple[bool, list[Proposal]]:
        """Returns whether there was anything to do, and what it proposes. `known` stays as it is during the step."""
        self._known, self._plan_has_stalled = known, plan_has_stalled
        try:
            proposals = next(self._steps, None)
        except SolverTrouble as trouble:
            logger.warning("%s. The search goes on without raising the bound.", trouble)
            proposals = None
        return proposals is not None, proposals or []

    def _each_step(self) -> Iterator[list[Proposal] | None]:
        """The proposals of each step. None means that it has nothing to do for now."""
        study = self._study
        if study.settings.field_rules:
            self._standing.offer_bound(copper_plate_bound(study, self._clock))
        coarse = Scope(study, None if study.buying else study.existing, shortcuts=self._shortcuts)
        if rows_of(coarse) <= _COMPILED_PER_S * self._clock.seconds_left:
            yield from self._cut(coarse) if study.buying else self._branch(coarse)
        while not self._plan_has_stalled:
            yield None
        # The cuts take a segment to be live in part, and with it the load that has no switch.
        if study.buying and study.demand.segments_with_unswitched_load and self._is_small(coarse):
            yield from self._branch(coarse)
        # Bundles shut out plans, so the exact model would prove nothing.
        if not self._shortcuts.bundled and self._is_small(exact := replace(coarse, exact=True)):
            yield from self._branch(exact)

    def _cut(self, scope: Scope) -> Iterator[list[Proposal]]:
        """A step ends after some rounds of cuts, or sooner if they are slow or have proven the plan in hand."""
        proposals, started = list[Proposal](), time.time()
        benders = Benders(scope, self._standing, self._workers, self._clock)
        for count, proposal in enumerate(benders.cuts(lambda: self._known), 1):
            proposals += [proposal] if proposal else []
            is_proven = self._standing.bound >= self._known.objective - self._known.allowed_gap
            if count % _CUTS_PER_STEP == 0 or is_proven or time.time() - started > 2 * self._patience_s:
                yield proposals
                proposals, started = [], time.time()
        yield proposals

    def _is_small(self, scope: Scope) -> bool:
        study = self._study
        n_scenarios = len(study.scenarios) if study.buying else max(map(len, study.playbooks))
        return n_scenarios * rows_of(scope) <= _ROWS_PER_S * self._patience_s

    def _branch(self, scope: Scope) -> Iterator[list[Proposal]]:
        """Until the model is solved, or the gap has not narrowed for a while. A first bound may take longer."""
        study, standing = self._study, self._standing
        programs = (
            [extensive_form_program(scope)] if study.buying else playbook_programs(scope, self._risk, self._clock)
        )
        branching = Branching(scope, programs, self._workers, self._by_playbook)
        left_s, gap = self._patience_s if study.buying or not scope.coarse else math.inf, math.inf
        while left_s > 0:
            known, started = self._known, time.time()
            if not branching.is_open(known):
                standing.exact_optimum = math.inf if scope.coarse else branching.optimum(known)
                return
            bound, proposal = branching.advance(known, self._clock.limited_to(left_s))
            standing.offer_bound(bound)
            left_s -= time.time() - started
            if (now := branching.optimum(known) - max(bound, known.bound)) < (1 - _NOTABLE) * gap:
                left_s, gap = self._patience_s, now
            yield [proposal] if proposal else []
