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
        # The clock's own cancellation comes last. Before it are those of the clocks that it was made from.
        self._cancellations = [threading.Event()]

    def __reduce__(self) -> tuple[Any, ...]:
        return Clock, (self.deadline,)

    def limited_to(self, seconds: float) -> "Clock":
        """Return a clock that ends with this one, or in so many seconds if that is sooner. It can be cancelled alone."""
        clock = Clock(min(self.deadline, time.time() + seconds))
        clock._cancellations[:0] = self._cancellations
        return clock

    def cancel(self) -> None:
        """End the time at once, from any thread."""
        self._cancellations[-1].set()

    @property
    def seconds_left(self) -> float:
        """The seconds until the deadline. It is 0 after the deadline, and after a cancellation."""
        if any(cancellation.is_set() for cancellation in self._cancellations):
            return 0.0
        return max(0.0, self.deadline - time.time())

    def check(self) -> None:
        """Raise `Stopped` if no time is left."""
        if not self.seconds_left:
            raise Stopped
