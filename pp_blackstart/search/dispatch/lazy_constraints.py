"""Limits that are all known beforehand, but that become rows of the program only once a point breaks them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_blackstart.search.dispatch.linear_program import Entries, Linear, LinearProgram, Values, worst_of_each

NO_RESERVE = -1


class LimitFamily(NamedTuple):
    """Limits of one kind, such as the ratings of all sources in all steps. Each array has one value for each limit.

    Attributes:
        entries: The left-hand sides.
        upper: The upper limits before any reserve is taken off.
        groups: Of the broken limits with the same group, only the worst becomes a row at a time.
        reserves: The position of the reserve that the limit keeps free, or `NO_RESERVE`.
    """

    entries: Entries
    upper: np.ndarray
    groups: np.ndarray
    reserves: np.ndarray

    @staticmethod
    def of(
        expressions: Linear, *, upper: Values, where: np.ndarray, groups: np.ndarray, reserves: Values = NO_RESERVE
    ) -> "LimitFamily":
        """Return the limits `expressions <= upper` in the cells `where`. All arguments broadcast to the expressions."""
        shape = expressions.shape
        where = np.broadcast_to(where, shape)
        return LimitFamily(
            entries=Entries.of(expressions[where]),
            upper=np.broadcast_to(upper, shape)[where],
            groups=np.broadcast_to(groups, shape)[where],
            reserves=np.broadcast_to(reserves, shape)[where],
        )


class LazyConstraints:
    """The limits of some families, of which only those that have been broken are rows of the program."""

    def __init__(self, program: LinearProgram, families: list[LimitFamily]) -> None:
        self._program = program
        self._entries = entries = Entries.stacked([family.entries for family in families])
        self._starts = np.searchsorted(entries.rows, np.arange(entries.count + 1))
        shape = (entries.count, len(program.cost))
        self._matrix = sparse.csr_array((entries.values, entries.columns, self._starts), shape)
        self._upper_without_reserves = np.concatenate([family.upper for family in families]).astype(float)
        self._upper = self._upper_without_reserves
        self._reserve_positions = np.concatenate([family.reserves for family in families])
        # The groups are renumbered so that no two families share one.
        self._groups = np.concatenate([family.groups * len(families) + k for k, family in enumerate(families)])
        # Each limit's row in the program, or 0 while it has none.
        self._rows = np.zeros(entries.count, int)

    def set_reserves(self, reserves: np.ndarray) -> None:
        """Tighten each limit by its reserve, in place of any earlier one."""
        # The position `NO_RESERVE` is that of the appended zero.
        self._upper = self._upper_without_reserves - np.append(reserves, 0)[self._reserve_positions]
        has_row = self._rows > 0
        self._program.set_limits(self._rows[has_row], self._upper[has_row])

    def add_broken(self, point: np.ndarray, tolerance: float) -> int:
        """Add a row for the worst limit of each group that the point breaks, and return how many were added."""
        excess = self._matrix @ point[: self._matrix.shape[1]] - self._upper
        broken = np.flatnonzero((excess > tolerance) & (self._rows == 0))
        if not len(broken):
            return 0
        worst = broken[worst_of_each(self._groups[broken], excess[broken])]
        self._rows[worst] = self._program.add_limits(self._entries_of(worst), self._upper[worst])
        return len(worst)

    def _entries_of(self, limits: np.ndarray) -> Entries:
        """Return the left-hand sides of the limits at these positions."""
        lengths = np.diff(self._starts)[limits]
        new_starts = lengths.cumsum() - lengths
        rows = np.arange(len(limits)).repeat(lengths)
        positions = np.arange(len(rows)) + (self._starts[limits] - new_starts)[rows]
        return Entries(len(limits), rows, self._entries.columns[positions], self._entries.values[positions])
