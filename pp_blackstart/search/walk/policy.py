"""The choices that a walk cannot make from what it sees in a step. The walker tries several."""

import math
from dataclasses import dataclass

from pp_blackstart.search.switching.routes import GridTree

# The values of `Policy.hold_min` and of `Policy.caution` that are tried, the usual one first. A tuning choice.
HOLD_TIMES_MIN = (math.inf, 240.0, 60.0, 0.0)
CAUTIONS = (1.03, 1.2, 1.6)


@dataclass(frozen=True)
class Policy:
    """The choices with which one walk is made.

    Attributes:
        hold_min: An island picks up load that is not critical only if it can keep it on for so long, or until the
            grid comes.
        restart: Whether an island goes dark while it still has the energy to start again when the sun is back.
        tree: How the returning grid chooses its links.
        idle_segments: The segments whose sources stay off.
        caution: Where nothing can go off again, this multiple of the load has to fit.
        grid_grows: Under the paper's rules, whether the grid takes more than the segment in which it lies.
    """

    hold_min: float = math.inf
    restart: bool = False
    tree: GridTree = GridTree.SOONEST
    idle_segments: frozenset[int] = frozenset()
    caution: float = CAUTIONS[0]
    grid_grows: bool = True
