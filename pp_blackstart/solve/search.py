"""The table of contents of the search: how each lane opens, and which moves it has."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent import futures
from dataclasses import replace
from typing import Any

from pp_blackstart.feeder.types import Design
from pp_blackstart.model.deadline_penalty import worst_on_time
from pp_blackstart.model.scope import Scope
from pp_blackstart.solve.benders import Benders
from pp_blackstart.solve.branching import Branching
from pp_blackstart.solve.clock import Clock, Stopped
from pp_blackstart.solve.copper_plate import copper_plate_bound
from pp_blackstart.solve.highs import SolverTrouble
from pp_blackstart.solve.loop import Lane, Move, count
from pp_blackstart.solve.placement import can_join
from pp_blackstart.solve.planning import Planning
from pp_blackstart.solve.programs import compiling_s
from pp_blackstart.solve.shortcuts import find_shortcuts
from pp_blackstart.solve.standing import Finding, Standing, Targets
from pp_blackstart.solve.workers import Workers
from pp_blackstart.study.risk import Risk
from pp_blackstart.study.study import Study
from pp_blackstart.support.errors import BlackstartError

logger = logging.getLogger(__name__)

_TICK_S = 0.02
_BASELINE_SHARE = 0.15
_LAST_CHANCE = 2.0
# A model waits until the other moves have had this multiple of the work of compiling it.
_COARSE_DEBT, _EXACT_DEBT = 4.0, 4.0


def without_purchase(study: Study) -> Study:
    """The baseline's study: nothing is bought or, if nothing may be, no source starts. It has no deadline."""
    equipment = study.existing if study.buying or study.priced_out else Design((), study.existing.smart)
    bare = replace(study, buying=False, existing=equipment, settings=replace(study.settings, critical_within_min=None))
    return replace(bare, joinable=can_join(Scope(bare)))


class Search:
    """`standing` can be read at any time, and `history` has the gap by the time. `known` is what it starts from."""

    def __init__(
        self,
        study: Study,
        gaps: tuple[float, float],
        clock: Clock,
        workers: tuple[int, Any],
        known: Sequence[Finding],
        *,
        ac_safe: bool,
    ) -> None:
        self._study, self._clock, self._known, self._ac_safe = study, clock.shortened(0), known, ac_safe
        self._shortcuts, self._bare = find_shortcuts(study), without_purchase(study)
        targets, turn = Targets(*gaps), threading.Semaphore(workers[0] + (workers[1] is not None))
        idle = study.existing if self._bare.existing == study.existing and study.time.due_step is None else None
        self.standing, self.history = Standing(targets, idle), list[tuple[float, float]]()
        free = not study.buying or (
            study.settings.money and can_join(Scope(self._bare)) and not study.existing.batteries
        )
        self._idle_is_plan = idle is not None and free
        self._lanes = self._planning, self._bounding = [
            Lane(self._clock.shortened(0), Standing(targets, idle), turn) for _ in "pb"
        ]
        self._workers, self._counting = (
            [Workers(max(1, workers[0] - 1), workers[1], lane.clock) for lane in self._lanes],
            threading.Lock(),
        )

    def run(self) -> bool:
        """Until the targets are met, the clock stops it, or it is exhausted. Returns whether it is."""
        with futures.ThreadPoolExecutor(2, "pp_blackstart_lane") as threads:
            try:
                running = [
                    threads.submit(self._in, lane, own)
                    for lane, own in zip(self._lanes, (self._plan, self._bound), strict=True)
                ]
                while self._clock.left and not self.standing.is_settled and not running[0].done():
                    futures.wait(running[:1] if running[1].done() else running, _TICK_S, futures.FIRST_COMPLETED)
                    if running[1].done():
                        running[1].result()
                    self.count()
                exhausted = running[0].done() and bool(self._clock.left)
            finally:
                self._clock.cancel()
        for own in running:
            own.result()
        self.count(all_of_them=True)
        return exhausted

    def count(self, *, all_of_them: bool = False) -> None:
        with self._counting:
            standing, before = self.standing, (self.standing.objective, self.standing.bound)
            for _ in count(self._lanes, standing, all_of_them=all_of_them):
                if before != (before := (standing.objective, standing.bound)):
                    self.history.append((time.time(), before[0] - before[1]))
                    logger.info(
                        "Objective %(objective).4f, bound %(bound).4f", {"objective": before[0], "bound": before[1]}
                    )

    def _in(self, lane: Lane, work: Any) -> None:
        try:
            with contextlib.suppress(Stopped):
                work(lane, self._workers[self._lanes.index(lane)])
        except SolverTrouble as trouble:
            logger.warning("%s. The search goes on without that part.", trouble)
        finally:
            lane.done = True
            self._workers[self._lanes.index(lane)].close()

    def _plan(self, lane: Lane, workers: Workers) -> None:
        study, known = self._study, lane.known
        cost = study.worth.cost(study.existing) - study.worth.cost(self._bare.existing)

        def as_baseline(finding: Finding) -> None:
            """It is a plan too, where the study allows that nothing is bought."""
            if finding.solution is None:
                return
            lane.report(
                Finding(
                    finding.solution if self._idle_is_plan else None, finding.solution.objective + cost, walked=True
                )
            )

        for ac_safe in dict.fromkeys((self._ac_safe, False)):
            baseline = Planning(self._bare, self._shortcuts, lane, workers, as_baseline, ac_safe=ac_safe)
            if (failing := baseline.walk()) is None:
                break
        else:
            raise _grid_overloaded(study.scenarios[study.playbooks[failing or 0][-1]].name)
        planning = Planning(study, self._shortcuts, lane, workers, lane.report, ac_safe=ac_safe)
        for finding in self._known:
            lane.report(finding)
        planning.walk()
        baseline.draft()
        baseline.adopt(anyhow=True)
        baseline.realize(anyhow=True)
        planning.draft()
        lane.report(Finding(opened=planning.rough.best is None))
        moves = [
            Move("proposals", self._considering(planning), 2.0),
            *planning.moves(),
            *baseline.moves("baseline: ", _BASELINE_SHARE),
        ]
        lane.run(
            moves, self._bounding, lambda: (known.objective + planning.estimates) / 2 - known.bound, self._is_exhausted
        )

    def _is_exhausted(self, lane: Lane) -> bool:
        """With a proof of the lossless optimum, or that a deadline cannot be met, the moves get a last chance."""
        proven = lane.known.optimum < math.inf or lane.known.bound > worst_on_time(self._study)
        return proven and not lane.known.proposals and lane.clock.work > 2 * lane.last_gain + _LAST_CHANCE

    def _considering(self, planning: Planning) -> Iterator[bool]:
        """The latest proposal first, as it comes from the best informed model."""
        proposals = self._planning.known.proposals
        while True:
            if any_left := bool(proposals):
                planning.consider(proposals.pop())
            yield any_left

    def _bound(self, lane: Lane, workers: Workers) -> None:
        study, shortcuts, known, bounds = self._study, self._shortcuts, lane.known, Risk(self._study).floors
        floor = study.worth.cost(study.existing) + Risk(study).of_playbooks(bounds)
        lane.report(
            Finding(bound=max(floor, copper_plate_bound(study, lane.clock)) if study.settings.field_rules else floor)
        )
        moves = [Move("cuts", Benders(Scope(study, shortcuts=shortcuts), lane, workers).rounds(), 3.0)] * study.buying
        for exact, debt in ((False, _COARSE_DEBT), (True, _EXACT_DEBT))[: 2 - shortcuts.bundled]:
            model = Branching(study, shortcuts, lane, workers, bounds, exact=exact)
            work = compiling_s(model.scope(), whole=study.buying)
            moves.append(
                Move(f"branching on the {'exact' if exact else 'coarse'} model", model.rounds(), 1.0, debt * work)
            )
        lane.run(
            moves, self._planning, lambda: min(known.objective, known.baseline, 0.0) - known.bound, lambda lane: False
        )


def _grid_overloaded(scenario: str) -> BlackstartError:
    return BlackstartError(
        f"In scenario {scenario!r} the loads and PV that no switch parts from the grid break a voltage limit or a "
        "rating when the grid carries them alone, as it must be able to. Put a switch before them, or widen vm_min_pu, "
        "vm_max_pu or grid_mva."
    )
