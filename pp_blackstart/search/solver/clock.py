"""When to stop."""

import threading
import time
from typing import Any


class Stopped(Exception):
    """The time is up, or the user interrupted."""


class Clock:
    """A deadline that can also be cancelled. A copy in another process keeps the deadline alone."""

    def __init__(self, deadline: float) -> None:
        self.deadline, self._cancelled = deadline, threading.Event()

    def __reduce__(self) -> tuple[Any, ...]:
        return Clock, (self.deadline,)

    def limited_to(self, seconds: float) -> "Clock":
        """A clock that runs for so many seconds at most, and is cancelled along with this one."""
        clock = Clock(min(self.deadline, time.time() + seconds))
        clock._cancelled = self._cancelled
        return clock

    def cancel(self) -> None:
        self._cancelled.set()

    @property
    def seconds_left(self) -> float:
        """Seconds until the deadline."""
        return 0.0 if self._cancelled.is_set() else max(0.0, self.deadline - time.time())

    def check(self) -> None:
        if not self.seconds_left:
            raise Stopped
