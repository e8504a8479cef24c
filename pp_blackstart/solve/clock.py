"""When to stop, and how much work has been done."""

import threading
import time
from typing import Any


class Stopped(Exception):
    """The time is up, or the user interrupted."""


class Clock:
    """A deadline that can also be cancelled. A copy in another process keeps the deadline alone.

    `work` is counted from sizes and iterations, so that it is the same in every run. Its unit is roughly a second.
    """

    def __init__(self, deadline: float) -> None:
        self.deadline, self.work = deadline, 0.0
        self._cancelled: tuple[threading.Event, ...] = (threading.Event(),)

    def __reduce__(self) -> tuple[Any, ...]:
        return Clock, (self.deadline,)

    def shortened(self, share: float) -> "Clock":
        """A new one that leaves this share of the remaining time unused, and is also cancelled along with this one."""
        clock = Clock(self.deadline - share * self.left)
        clock._cancelled = (*self._cancelled, threading.Event())
        return clock

    def spend(self, work: float) -> None:
        self.work += work

    def cancel(self) -> None:
        self._cancelled[-1].set()

    @property
    def left(self) -> float:
        """Seconds until the deadline."""
        return 0.0 if any(own.is_set() for own in self._cancelled) else max(0.0, self.deadline - time.time())

    def check(self) -> None:
        if not self.left:
            raise Stopped
