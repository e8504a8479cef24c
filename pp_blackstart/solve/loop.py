"""The search's loop. It runs in two lanes side by side: one improves the plan, and one raises the bound.

Each finding is stamped with the work that its lane had done. A lane learns what the other had found at 60 % of its own
work, and the findings count in the order of their stamps. So the result does not depend on which lane is quicker.
"""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from pp_blackstart.solve.standing import Finding, Standing
from pp_blackstart.solve.workers import Workers

logger = logging.getLogger(__name__)

_LAG, _HEAD_START = 0.6, 0.5
_POLL_S = 0.005
# A move that closes this share of the gap is forgiven nearly two thirds of its debt.
_NOTABLE = 0.05
# Work is a guess where HiGHS branches. A lane that has waited for this share of the time goes on without the other.
_PATIENCE_SHARE, _LEAST_PATIENCE_S = 0.1, 3.0


@dataclass(eq=False)
class Move:
    """Each of its `steps` says whether it had anything to do. The move with the least `debt` is next.

    Work adds to the debt, the more so the smaller its `share`, and narrowing the gap takes from it.
    """

    name: str
    steps: Iterator[bool]
    share: float = 1.0
    debt: float = 0.0


class Lane:
    """`known` holds its own findings, and those that it has learnt of the other lane's."""

    def __init__(self, workers: Workers, known: Standing, turn: threading.Semaphore) -> None:
        """It works only while it has a `turn`."""
        self.workers, self.clock, self.known = workers, workers.clock, known
        self._turn, self._started = turn, time.time()
        self.to_count, self._to_tell = deque[tuple[float, Finding]](), deque[tuple[float, Finding]]()
        self.done, self._waited_s, self.last_gain = False, 0.0, 0.0

    @property
    def progress(self) -> float:
        """No finding of this lane is still to come before this stamp."""
        return math.inf if self.done else self.clock.work

    def report(self, finding: Finding) -> None:
        self.known.learn(finding)
        for waiting in (self.to_count, self._to_tell):
            waiting.append((self.clock.work, finding))

    def _listen(self, other: "Lane") -> None:
        until = _LAG * self.clock.work - _HEAD_START
        while other.progress <= until and self._waited_s < max(
            _LEAST_PATIENCE_S, _PATIENCE_SHARE * (time.time() - self._started)
        ):
            self.clock.check()
            time.sleep(_POLL_S)
            self._waited_s += _POLL_S
        self._waited_s *= other.progress <= until
        while other._to_tell and other._to_tell[0][0] <= until:
            self.known.learn(other._to_tell.popleft()[1])

    def run(self, moves: list[Move], other: "Lane", gap: Callable[[], float], is_exhausted: Callable[[], bool]) -> None:
        """Until it `is_exhausted`, or nothing is left to do or to learn. `gap` is what the moves narrow."""
        while moves and not is_exhausted():
            self._listen(other)
            with self._turn:
                if any(self._step(move, moves, gap) for move in sorted(moves, key=lambda move: move.debt)):
                    continue
            if other.done and not other._to_tell:
                return
            # Idling counts as work, so that news arrive. It must not carry the lane away from one that it waits for.
            if self._waited_s:
                time.sleep(_POLL_S)
            else:
                self.clock.spend(0.05 + 0.05 * self.clock.work)

    def _step(self, move: Move, moves: list[Move], gap: Callable[[], float]) -> bool:
        self.clock.check()
        before, work, started = gap(), self.clock.work, time.time()
        if (worked := next(move.steps, None)) is None:
            moves.remove(move)
        elif worked:
            narrowed = (before - gap()) / before if 0 < before < math.inf else 0
            self.last_gain = self.clock.work if narrowed > _NOTABLE / 5 else self.last_gain
            move.debt = (move.debt + (self.clock.work - work + 1e-3) / move.share) * math.exp(
                -max(0, narrowed) / _NOTABLE
            )
            logger.debug(
                "%s: work %.3f in %.3f s, and the gap is %.5g",
                move.name,
                self.clock.work - work,
                time.time() - started,
                gap(),
            )
        return worked is not False


def count(lanes: list[Lane], standing: Standing, *, all_of_them: bool = False) -> Iterator[None]:
    """Let `standing` learn the findings that no earlier one can follow, in their order, until it is settled."""
    until = math.inf if all_of_them else min(lane.progress for lane in lanes)
    while not standing.is_settled and (
        due := [own.to_count for own in lanes if own.to_count and own.to_count[0][0] < until]
    ):
        standing.learn(min(due, key=lambda own: own[0][0]).popleft()[1])
        yield
