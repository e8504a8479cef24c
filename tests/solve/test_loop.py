"""The loop by itself, with made-up moves."""

import math
import threading
import time
from itertools import repeat

import pytest

from pp_blackstart.solve import loop
from pp_blackstart.solve.clock import Clock, Stopped
from pp_blackstart.solve.loop import Lane, Move, count
from pp_blackstart.solve.standing import Finding, Standing, Targets
from pp_blackstart.solve.workers import Workers
from pp_blackstart.study.schedule import Solution

TARGETS = Targets(0.1, 1)


def lanes(seconds=math.inf):
    return [
        Lane(Workers(1, None, Clock(time.time() + seconds)), Standing(TARGETS, None), threading.Semaphore())
        for _ in "ab"
    ]


def test_a_move_that_narrows_the_gap_gets_the_work():
    (lane, other), gap, turns = lanes(), [1.0], []
    other.done = True

    def steps(name, factor):
        while True:
            lane.clock.spend(1)
            gap[0] *= factor
            turns.append(name)
            yield True

    moves = [Move("idle", steps("idle", 1)), Move("gaining", steps("gaining", 0.995))]
    lane.run(moves, other, lambda: gap[0], lambda: len(turns) == 100)
    assert 5 < turns.count("idle") < 15


def test_findings_count_in_the_order_of_their_work_and_only_once_no_earlier_can_come():
    (plans, bounds), standing = lanes(), Standing(TARGETS, None)
    for objective in (-95.0, -99.0):
        plans.clock.spend(2)
        plans.report(Finding(Solution(object(), (), objective), 0.0, opened=True))
    plans.clock.spend(1)
    assert not list(count([plans, bounds], standing))
    bounds.clock.spend(3)
    bounds.report(Finding(bound=-100))
    bounds.clock.spend(3)
    list(count([plans, bounds], standing))
    # The better plan was there before the bound in time, but not in work.
    assert (standing.is_settled, standing.objective) == (True, -95)


def test_a_lane_that_idles_does_not_run_away_from_one_that_is_stuck(monkeypatch):
    monkeypatch.setattr(loop, "_LEAST_PATIENCE_S", 0.01)
    lane, other = lanes(0.3)
    with pytest.raises(Stopped):
        lane.run([Move("idle", repeat(False))], other, lambda: 1.0, lambda: False)
    assert lane.clock.work < 1
