"""Let the tasks of a search take turns at Python, and run side by side in HiGHS.

NumPy gives up the interpreter lock in many short calls. Two threads that pass it back and forth so often are slower
than one. So a task keeps its turn until it calls HiGHS.
"""

import threading
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_this_thread = threading.local()


def in_turns(turn: threading.Lock, work: Callable[..., T], *arguments: object) -> T:
    """The result of work that takes turns with all other work that was given this lock. It needs a thread to itself."""
    _this_thread.turn = turn
    with turn:
        return work(*arguments)


def out_of_turn(work: Callable[[], T]) -> T:
    """The result of work that needs no interpreter. Another task has its turn meanwhile."""
    if (turn := getattr(_this_thread, "turn", None)) is None:
        return work()
    turn.release()
    try:
        return work()
    finally:
        turn.acquire()
