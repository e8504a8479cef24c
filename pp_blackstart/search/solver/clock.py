"""The clock that tells the search when to stop."""

import threading
import time
from typing import Any


class Stopped(Exception):
    """The time is up, or the user has interrupted the search."""


class Clock:
    """A deadline that can also be cancelled. A copy in another process keeps the deadline, but misses a cancellation.

    Attributes:
        deadline: The `time.time()` at which the time is up. It may be infinite.
    """

    def __init__(self, deadline: float) -> None:
        self.deadline = deadline
        self._cancelled = threading.Event()

    def __reduce__(self) -> tuple[Any, ...]:
        return Clock, (self.deadline,)

    def limited_to(self, seconds: float) -> "Clock":
        """Return a clock that runs out with this one, or in so many seconds if that is sooner. They cancel together."""
        clock = Clock(min(self.deadline, time.time() + seconds))
        clock._cancelled = self._cancelled
        return clock

    def cancel(self) -> None:
        """End the time at once, from any thread."""
        self._cancelled.set()

    @property
    def seconds_left(self) -> float:
        """The seconds until the deadline. It is 0 after the deadline, and after a cancellation."""
        return 0.0 if self._cancelled.is_set() else max(0.0, self.deadline - time.time())

    def check(self) -> None:
        """Raise `Stopped` if no time is left."""
        if not self.seconds_left:
            raise Stopped
