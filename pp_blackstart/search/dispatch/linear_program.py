"""Arrays of linear expressions, and the program that grows by them."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

_NEGLIGIBLE = 1e-11

Values = np.ndarray | float


@dataclass(frozen=True, eq=False)
class Linear:
    """The last axis holds each expression's terms, and the one before it is the step. Column 0 is always zero."""

    columns: np.ndarray
    factors: np.ndarray

    @staticmethod
    def of(columns: np.ndarray) -> "Linear":
        return Linear(columns[..., None], np.ones((*columns.shape, 1)))

    @staticmethod
    def stack(parts: list["Linear"]) -> "Linear":
        """Along the first axis."""
        width = max(part.columns.shape[-1] for part in parts)
        whole = Linear.of(np.zeros((sum(len(part.columns) for part in parts), *parts[0].shape[1:]), int))
        columns, factors, first = whole.columns.repeat(width, -1), whole.factors.repeat(width, -1), 0
        for part in parts:
            cells = np.s_[first : (first := first + len(part.columns)), ..., : part.columns.shape[-1]]
            columns[cells], factors[cells] = part.columns, part.factors
        return Linear(columns, factors)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.columns.shape[:-1]

    def spread(self, shape: tuple[int, ...]) -> "Linear":
        if shape == self.shape:
            return self
        return Linear(*(np.broadcast_to(own, (*shape, own.shape[-1])) for own in (self.columns, self.factors)))

    def __getitem__(self, index: Any) -> "Linear":
        return Linear(self.columns[index], self.factors[index])

    def __add__(self, other: "Linear") -> "Linear":
        first, second = (own.spread(np.broadcast_shapes(self.shape, other.shape)) for own in (self, other))
        return Linear(
            np.concatenate([first.columns, second.columns], -1), np.concatenate([first.factors, second.factors], -1)
        )

    def __mul__(self, factor: Values) -> "Linear":
        factors = self.factors * np.asarray(factor)[..., None]
        return Linear(np.broadcast_to(self.columns, factors.shape), factors)

    def __sub__(self, other: "Linear") -> "Linear":
        return self + Linear(other.columns, -other.factors)

    def earlier(self) -> "Linear":
        """As it was a step before, and zero before the first."""
        columns = np.roll(self.columns, 1, -2)
        columns[..., 0, :] = 0
        return Linear(columns, np.roll(self.factors, 1, -2))

    def at(self, x: np.ndarray) -> np.ndarray:
        return (x[self.columns] * self.factors).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Entries:
    """Of `count` rows. Entries in one place add up."""

    count: int
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @staticmethod
    def of(expressions: Linear) -> "Entries":
        width = expressions.columns.shape[-1]
        rows = np.arange(expressions.columns.size) // width
        return Entries(len(rows) // width, rows, expressions.columns.ravel(), expressions.factors.ravel())

    @staticmethod
    def dense(values: np.ndarray, columns: np.ndarray) -> "Entries":
        rows, own = np.nonzero(values)
        return Entries(len(values), rows, columns[own], values[rows, own])

    @staticmethod
    def joined(parts: list["Entries"], *, below: bool) -> "Entries":
        """One below the other, or else as their sum."""
        firsts = np.cumsum([0, *(part.count * below for part in parts)])
        return Entries(
            int(firsts[-1]) if below else parts[0].count,
            np.concatenate([part.rows + first for part, first in zip(parts, firsts, strict=False)]),
            np.concatenate([part.columns for part in parts]),
            np.concatenate([part.values for part in parts]),
        )

    def packed(self, width: int) -> "CompressedRows":
        kept = (self.columns > 0) & (np.abs(self.values) > _NEGLIGIBLE)
        cells, which = np.unique(self.rows[kept] * width + self.columns[kept], return_inverse=True)
        values = np.bincount(which, self.values[kept], len(cells))
        return CompressedRows(np.searchsorted(cells, width * np.arange(self.count + 1)), cells % width, values)


class CompressedRows(NamedTuple):
    """Compressed rows. SciPy's take longer to make than HiGHS takes for most solves here."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Solver(Protocol):
    def add_columns(
        self, cost: np.ndarray, lower: np.ndarray, upper: np.ndarray, entries: CompressedRows | None
    ) -> None: ...
    def add_rows(self, entries: CompressedRows, lower: np.ndarray, upper: np.ndarray) -> None: ...
    def set_column_bounds(self, columns: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None: ...
    def set_row_bounds(self, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None: ...


class LinearProgram:
    """A solver's program as it grows. The solver sees the costs times `scale`, and with the preferences added.

    Each limit may be passed at the cost `penalty`, so a switching that cannot work still says by how much it misses.
    """

    def __init__(self, solver: Solver, scale: float, penalty: float) -> None:
        self.solver, self.scale, self.penalty = solver, scale, penalty
        self.cost, self.excesses, self.n_rows = np.zeros(0), np.zeros(0, int), 1
        self.columns(np.ones(1, bool), 0, 0)
        solver.add_rows(CompressedRows(np.zeros(2, int), np.zeros(0, int), np.zeros(0)), np.zeros(1), np.zeros(1))

    def columns(
        self,
        where: np.ndarray,
        lower: Values,
        upper: Values,
        cost: Values = 0.0,
        preference: Values = 0.0,
        entries: Entries | None = None,
    ) -> np.ndarray:
        """The numbers of new columns `where` that is true, and else 0. `entries` has a row for each."""
        numbers, count = np.zeros(where.shape, int), int(where.sum())
        if count:
            numbers[where] = len(self.cost) + np.arange(count)
            least, most, own, preferred = ((np.zeros(where.shape) + x)[where] for x in (lower, upper, cost, preference))
            matrix = entries.packed(self.n_rows) if entries else None
            self.solver.add_columns(self.scale * (own + preferred), least, most, matrix)
            self.cost = np.append(self.cost, own)
        return numbers

    def signed(self, where: np.ndarray, most: Values, preference: Values) -> Linear:
        """Variables within ±`most`. Where there is a `preference`, it is the cost of their distance from zero."""
        split = where & (np.asarray(preference) > 0)
        above = self.columns(where, np.where(split, 0, -np.asarray(most)), most, preference=preference)
        return Linear.of(above) - Linear.of(self.columns(split, 0, most, preference=preference))

    def equations(self, entries: Entries, values: Values) -> np.ndarray:
        return self._rows(entries, np.zeros(entries.count) + values, np.zeros(entries.count) + values)

    def limits(self, entries: Entries, upper: Values, *, firm: bool = False) -> np.ndarray:
        """The rows should be in MW or the like, as one penalty serves all that are not `firm`."""
        if not firm:
            excess = self.columns(np.ones(entries.count, bool), 0, np.inf, self.penalty)
            self.excesses = np.append(self.excesses, excess)
            entries = Entries.joined([entries, Entries.of(Linear.of(excess) * -1)], below=False)
        return self._rows(entries, np.full(entries.count, -np.inf), np.zeros(entries.count) + upper)

    def _rows(self, entries: Entries, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        if entries.count:
            self.solver.add_rows(entries.packed(len(self.cost)), lower, upper)
        self.n_rows += entries.count
        return np.arange(self.n_rows - entries.count, self.n_rows)


def worst_of_each(groups: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The position of the largest excess in each group."""
    order = np.lexsort((-excess, groups))
    return order[np.diff(groups[order], prepend=-1) != 0]
