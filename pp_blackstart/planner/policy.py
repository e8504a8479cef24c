"""The choices that a walk cannot make from what it sees. The planner tries several."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from pp_blackstart.planner.routes import Tree

HOLDS_MIN = (math.inf, 240.0, 60.0, 0.0)
_CAUTIONS = (1.03, 1.2, 1.6)


@dataclass(frozen=True)
class Policy:
    """
    Attributes:
        hold_min: An island picks up load only if it can keep it on for so long, or until the grid comes.
        restart: Whether it goes dark while it still has the energy to start again in the sun.
        far: Whether it also takes segments that it has to give up before the grid can have them.
        unused: The segments whose sources stay off.
        leaving: Those whose island goes dark just before the grid comes, so that the grid need not wait for it.
        caution: Where nothing can go off again, this multiple of the load has to fit.
        hardest_first: Whether the grid takes load strictly in the order of the fall of voltage for each MW.
            That is slow, but on a weak net the surge of the hardest would find no room at the end.
        grows: Whether the grid takes more than its own segment.
    """

    hold_min: float = math.inf
    restart: bool = False
    far: bool = False
    tree: Tree = Tree.SOONEST
    unused: frozenset[int] = frozenset()
    leaving: frozenset[int] = frozenset()
    caution: float = _CAUTIONS[0]
    hardest_first: bool = False
    grows: bool = True

    def holds(self) -> Iterator["Policy"]:
        return (replace(self, hold_min=hold_min) for hold_min in HOLDS_MIN)

    def cautions(self) -> Iterator["Policy"]:
        return (replace(self, caution=caution) for caution in _CAUTIONS)

    def trees(self, trees: Sequence[Tree]) -> Iterator["Policy"]:
        return (replace(self, tree=tree) for tree in trees)

    def grid_orders(self) -> Iterator["Policy"]:
        return (replace(self, hardest_first=hardest_first) for hardest_first in (False, True))
