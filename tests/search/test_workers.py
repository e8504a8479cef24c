"""Local tasks take turns at Python, and run side by side where they step out of turn."""

import contextlib
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.turns import keeping_turn, out_of_turn
from pp_blackstart.search.solver.workers import Workers


@pytest.fixture
def workers():
    with contextlib.closing(Workers(2, None)) as pool:
        yield pool


def clock():
    return Clock(time.time() + 600)


def sleep():
    """Sleeping gives up the interpreter lock, as NumPy does."""
    time.sleep(0.02)


@pytest.mark.parametrize("work", [sleep, lambda: keeping_turn(lambda: out_of_turn(sleep))], ids=["Python", "kept"])
def test_only_one_task_has_its_turn_at_a_time(workers, work):
    in_turn = []

    def task(name, _):
        in_turn.append(name)
        work()
        seen = list(in_turn)
        in_turn.remove(name)
        return seen

    assert list(workers.results(task, [(k,) for k in range(6)], clock())) == [[k] for k in range(6)]


def test_two_tasks_can_be_out_of_turn_together(workers):
    both_there = threading.Barrier(2, timeout=60)
    assert sorted(workers.results(lambda _: out_of_turn(both_there.wait), [(), ()], clock())) == [0, 1]


def test_work_in_turns_gives_its_turn_to_the_tasks_that_it_waits_for(workers):
    def step():
        return list(workers.results(lambda number, _: 2 * number, [(1,), (2,)], Clock(time.time() + 20)))

    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(workers.in_turns, step).result() == [2, 4]


def test_a_task_that_fails_out_of_turn_leaves_the_turn_to_the_next(workers):
    with pytest.raises(ValueError, match="no number"):
        list(workers.results(lambda _: out_of_turn(lambda: float("no number")), [()], clock()))
    assert list(workers.results(lambda _: "done", [()], clock())) == ["done"]
