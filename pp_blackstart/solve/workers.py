"""Run scenario solves side by side: on local threads, or on an executor of the user's."""

from collections.abc import Callable, Iterable
from concurrent import futures
from typing import Any, TypeVar

from pp_blackstart.solve.clock import Clock, Stopped

T = TypeVar("T")

_POLL_S = 0.1
_GRACE_S = 0.5


class Workers:
    """Tasks are pure functions of arrays, so any worker can run, or run again, any of them.

    HiGHS releases the interpreter lock, so threads use all cores. Unlike processes they need no `__main__` guard.
    """

    def __init__(self, count: int, executor: Any, clock: Clock) -> None:
        self.clock = clock
        self._own = futures.ThreadPoolExecutor(count, "pp_blackstart") if executor is None else None
        # A Dask client offers the standard interface on request.
        self._executor = self._own or (
            executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        )

    def close(self) -> None:
        if self._own is not None:
            self._own.shutdown(cancel_futures=True)

    def attempt(self, function: Callable[..., T], tasks: Iterable[tuple[Any, ...]]) -> list[T | None]:
        """`function(*task, clock)` for each task, in order. A task that the clock stopped gives None."""
        submitted = []
        try:
            for task in tasks:
                submitted.append(self._executor.submit(_call, function, task, self.clock) if self.clock.left else None)
            running = {future for future in submitted if future is not None}
            while running and self.clock.left:
                done, running = futures.wait(running, _POLL_S, futures.FIRST_EXCEPTION)
                for future in done:
                    future.result()
            futures.wait(running, _GRACE_S)
            return [future.result() if future is not None and future.done() else None for future in submitted]
        finally:
            for future in filter(None, submitted):
                future.cancel()

    def map(self, function: Callable[..., T], tasks: Iterable[tuple[Any, ...]]) -> list[T]:
        """The same, but it raises Stopped unless every task ends."""
        results = self.attempt(function, tasks)
        finished = [result for result in results if result is not None]
        if len(finished) < len(results):
            raise Stopped
        return finished


def _call(function: Callable[..., T], task: tuple[Any, ...], clock: Clock) -> T | None:
    try:
        return function(*task, clock)
    except Stopped:
        return None
