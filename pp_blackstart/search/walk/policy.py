"""The choices that a walk cannot make from what it sees. The planner tries several."""

import math
from dataclasses import dataclass

from pp_blackstart.search.switching.routes import GridTree

HOLD_TIMES_MIN = (math.inf, 240.0, 60.0, 0.0)
CAUTIONS = (1.03, 1.2, 1.6)


@dataclass(frozen=True)
class Policy:
    """
    Attributes:
        hold_min: An island picks up other load only if it can keep it on for so long, or until the grid comes.
        restart: Whether it goes dark while it still has the energy to start again in the sun.
        unused: The segments whose sources stay off.
        caution: Where nothing can go off again, this multiple of the load has to fit.
        grows: Under the paper's rules, whether the grid takes more than its own segment.
    """

    hold_min: float = math.inf
    restart: bool = False
    tree: GridTree = GridTree.SOONEST
    unused: frozenset[int] = frozenset()
    caution: float = CAUTIONS[0]
    grows: bool = True
