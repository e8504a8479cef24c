"""Let the tasks of a search take turns at running Python, and run side by side only in HiGHS.

NumPy gives up the interpreter lock in many short calls. Two threads that pass it back and forth so often are slower
than one. So the tasks share a lock of ours, the turn, and a task keeps it until it calls HiGHS or waits.
"""

import threading
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

# Its attribute `turn` is the lock of the task that runs on this thread, if one does.
_this_thread = threading.local()


def in_turns(turn: threading.Lock, work: Callable[..., T], *arguments: object) -> T:
    """Return `work(*arguments)`, run in turns with all other work that has this lock. It needs a thread to itself."""
    _this_thread.turn = turn
    with turn:
        return work(*arguments)


def keeping_turn(work: Callable[[], T]) -> T:
    """Return `work()`, and keep the turn throughout. It is for solves that are too quick to give the turn up for."""
    turn, _this_thread.turn = getattr(_this_thread, "turn", None), None
    try:
        return work()
    finally:
        _this_thread.turn = turn


def out_of_turn(work: Callable[[], T]) -> T:
    """Return `work()`, and let another task have the turn meanwhile. It is for work that needs no interpreter."""
    turn = getattr(_this_thread, "turn", None)
    if turn is None:
        return work()
    turn.release()
    try:
        return work()
    finally:
        turn.acquire()
