"""One search: its two lanes on threads of their own, and the count of their findings."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Sequence
from concurrent import futures
from functools import partial
from typing import Any

from pp_blackstart.solve.clock import Clock, Stopped
from pp_blackstart.solve.highs import SolverTrouble
from pp_blackstart.solve.lanes import idle_design, improve_plan, raise_bound
from pp_blackstart.solve.loop import Lane, count
from pp_blackstart.solve.standing import Finding, Standing, Targets
from pp_blackstart.solve.workers import Workers
from pp_blackstart.study.study import Study

logger = logging.getLogger(__name__)

_TICK_S = 0.02


class Search:
    """`standing` can be read at any time, and `history` has the gap by the time."""

    def __init__(self, study: Study, targets: Targets, clock: Clock, threads: int, executor: Any) -> None:
        self._study, self._clock, self._counting = study, clock.shortened(0), threading.Lock()
        self.standing, self.history = Standing(targets, idle_design(study)), list[tuple[float, float]]()
        turn = threading.Semaphore(threads + (executor is not None))
        workers = [Workers(max(1, threads - 1), executor, self._clock.shortened(0)) for _ in range(2)]
        self._lanes = [Lane(own, Standing(targets, idle_design(study)), turn) for own in workers]

    def run(self, given: Sequence[Finding], *, ac_safe: bool, patient: bool = True) -> bool:
        """Until the targets are met, the clock stops it, or it is exhausted. Returns whether it is."""
        study, lanes = self._study, self._lanes
        with futures.ThreadPoolExecutor(2, "pp_blackstart_lane") as threads:
            try:
                plan = threads.submit(
                    _in,
                    lanes[0],
                    partial(improve_plan, study, lanes[0], lanes[1], given, ac_safe=ac_safe, patient=patient),
                )
                bound = threads.submit(_in, lanes[1], partial(raise_bound, study, lanes[1], lanes[0]))
                while self._clock.left and not (
                    self.standing.is_settled or plan.done() or (bound.done() and bound.exception())
                ):
                    futures.wait([plan], _TICK_S)
                    self.count()
                exhausted = plan.done() and bool(self._clock.left)
            finally:
                self._clock.cancel()
        plan.result()
        bound.result()
        self.count(all_of_them=True)
        return exhausted

    def count(self, *, all_of_them: bool = False) -> None:
        with self._counting:
            standing = self.standing
            state = {"objective": standing.objective, "bound": standing.bound}
            for _ in count(self._lanes, standing, all_of_them=all_of_them):
                if state != (state := {"objective": standing.objective, "bound": standing.bound}):
                    self.history.append((time.time(), standing.objective - standing.bound))
                    logger.info("Objective %(objective).4f, bound %(bound).4f", state)


def _in(lane: Lane, work: Callable[[], None]) -> None:
    try:
        with contextlib.suppress(Stopped):
            work()
    except SolverTrouble as trouble:
        logger.warning("%s. The search goes on without that part.", trouble)
    finally:
        lane.done = True
        lane.workers.close()
