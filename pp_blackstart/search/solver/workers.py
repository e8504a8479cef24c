"""Run tasks side by side: on local threads, or on an executor of the user's."""

import contextlib
import logging
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from functools import partial
from typing import Any, TypeVar

from pp_blackstart.search.solver.clock import Clock, Stopped
from pp_blackstart.search.solver.turns import in_turns
from pp_blackstart.support.factors import run_and_free_factors

logger = logging.getLogger(__name__)

T = TypeVar("T")

_POLL_S = 0.1
# After the deadline, a task has this long to hand in what it has.
_GRACE_S = 0.5


class Workers:
    """A task shares no state with another, so any worker can run it, or run it again, with the same result.

    HiGHS releases the interpreter lock, so threads use several cores. Unlike processes they need no `__main__` guard.
    """

    def __init__(self, count: int | None, executor: Any) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self.count = count or cores
        self._threads, self._turn = futures.ThreadPoolExecutor(self.count, "pp_blackstart"), threading.Lock()
        # A Dask client offers the standard interface on request.
        self._executor = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)

    def results(self, function: Callable[..., T], tasks: Iterable[tuple[Any, ...]], clock: Clock) -> Iterator[T | None]:
        """`function(*task, clock)` for each task, in their order. A task that the clock has stopped gives None.

        If the user's executor fails, the local threads take over for the rest of the search.
        """
        waiting = deque(tasks)
        if self._executor is not None:
            try:
                yield from _results(self._executor, function, waiting, clock)
            except Exception as error:
                logger.warning("The executor failed (%r). The search goes on without it.", error)
                self._executor = None
        yield from _results(self._threads, partial(in_turns, self._turn, function), waiting, clock)


def _results(
    executor: Any, function: Callable[..., T], waiting: deque[tuple[Any, ...]], clock: Clock
) -> Iterator[T | None]:
    """Each task leaves `waiting` once it has its result."""
    submitted = [executor.submit(_call, function, task, clock) for task in waiting]
    try:
        for future in submitted:
            while clock.seconds_left and not future.done():
                futures.wait([future], _POLL_S)
            futures.wait([future], max(0.0, min(_GRACE_S, clock.deadline + _GRACE_S - time.time())))
            result = future.result() if future.done() else None
            waiting.popleft()
            yield result
    finally:
        for future in submitted:
            future.cancel()


def _call(function: Callable[..., T], task: tuple[Any, ...], clock: Clock) -> T | None:
    """HiGHS keeps its options for parallel work by thread, and a worker's thread may have run it with others."""
    with contextlib.suppress(Stopped), futures.ThreadPoolExecutor(1, "pp_blackstart_task") as thread:
        clock.check()
        return thread.submit(run_and_free_factors, lambda: function(*task, clock)).result()
    return None
