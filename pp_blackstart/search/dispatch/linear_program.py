"""Arrays of linear expressions, and a linear program that grows by rows and columns between its solves.

Column 0 of every program is fixed at zero, and row 0 is empty. So the number 0 stands for "none" in an array of columns
or rows, and a variable that exists only in some steps can still be handled as a full array.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

# A smaller coefficient is rounding noise, and is not passed to the solver.
_NEGLIGIBLE = 1e-11

Values = np.ndarray | float


@dataclass(frozen=True, eq=False)
class Linear:
    """An array of linear expressions without constants. It is indexed and broadcast like a NumPy array.

    Attributes:
        columns: The column of each term, as (..., steps, terms).
        factors: The coefficient of each term, in the same shape.
    """

    columns: np.ndarray
    factors: np.ndarray

    @staticmethod
    def of(columns: np.ndarray) -> "Linear":
        """Return the expressions that each consist of one of these columns."""
        return Linear(columns[..., None], np.ones((*columns.shape, 1)))

    @staticmethod
    def stack(arrays: list["Linear"]) -> "Linear":
        """Join the arrays along their first axis. Expressions with fewer terms are padded with column 0."""
        n_terms = max(array.columns.shape[-1] for array in arrays)
        length = sum(len(array.columns) for array in arrays)
        shape = (length, *arrays[0].shape[1:], n_terms)
        columns, factors = np.zeros(shape, int), np.ones(shape)
        start = 0
        for array in arrays:
            end = start + len(array.columns)
            cells = np.s_[start:end, ..., : array.columns.shape[-1]]
            columns[cells] = array.columns
            factors[cells] = array.factors
            start = end
        return Linear(columns, factors)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array, without the axis of the terms."""
        return self.columns.shape[:-1]

    def _broadcast_to(self, shape: tuple[int, ...]) -> "Linear":
        if shape == self.shape:
            return self
        with_terms = (*shape, self.columns.shape[-1])
        return Linear(np.broadcast_to(self.columns, with_terms), np.broadcast_to(self.factors, with_terms))

    def __getitem__(self, index: Any) -> "Linear":
        return Linear(self.columns[index], self.factors[index])

    def __add__(self, other: "Linear") -> "Linear":
        shape = np.broadcast_shapes(self.shape, other.shape)
        first, second = self._broadcast_to(shape), other._broadcast_to(shape)
        columns = np.concatenate([first.columns, second.columns], axis=-1)
        factors = np.concatenate([first.factors, second.factors], axis=-1)
        return Linear(columns, factors)

    def __mul__(self, factor: Values) -> "Linear":
        factors = self.factors * np.asarray(factor)[..., None]
        return Linear(np.broadcast_to(self.columns, factors.shape), factors)

    def __neg__(self) -> "Linear":
        return Linear(self.columns, -self.factors)

    def __sub__(self, other: "Linear") -> "Linear":
        return self + -other

    def previous_step(self) -> "Linear":
        """Return the expressions as they were one step earlier. Before the first step they are zero."""
        columns = np.roll(self.columns, 1, axis=-2)
        columns[..., 0, :] = 0
        return Linear(columns, np.roll(self.factors, 1, axis=-2))

    def at(self, point: np.ndarray) -> np.ndarray:
        """Return the value of each expression at a point of the program."""
        return (point[self.columns] * self.factors).sum(axis=-1)


class CompressedRows(NamedTuple):
    """A matrix in compressed sparse row format. SciPy's takes longer to build than HiGHS takes for most solves here.

    Attributes:
        starts: The position of each row's first entry, followed by the number of all entries.
        columns: The column of each entry.
        values: The coefficient of each entry.
    """

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Entries:
    """The coefficients of some new rows, in coordinate format. Entries with the same row and column add up.

    Attributes:
        count: The number of rows.
        rows: The row of each entry, counted from 0 among these rows.
        columns: The column of each entry.
        values: The coefficient of each entry.
    """

    count: int
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @staticmethod
    def of(expressions: Linear) -> "Entries":
        """Return one row for each expression."""
        n_terms = expressions.columns.shape[-1]
        rows = np.arange(expressions.columns.size) // n_terms
        return Entries(len(rows) // n_terms, rows, expressions.columns.ravel(), expressions.factors.ravel())

    @staticmethod
    def dense(matrix: np.ndarray, columns: np.ndarray) -> "Entries":
        """Return the rows of a dense matrix, whose columns stand for these `columns` of the program."""
        rows, positions = np.nonzero(matrix)
        return Entries(len(matrix), rows, columns[positions], matrix[rows, positions])

    @staticmethod
    def summed(terms: list["Entries"]) -> "Entries":
        """Return the sum of matrices that have the same number of rows."""
        return Entries(
            count=terms[0].count,
            rows=np.concatenate([term.rows for term in terms]),
            columns=np.concatenate([term.columns for term in terms]),
            values=np.concatenate([term.values for term in terms]),
        )

    @staticmethod
    def stacked(blocks: list["Entries"]) -> "Entries":
        """Return the matrices one below the other."""
        rows, count = [], 0
        for block in blocks:
            rows.append(count + block.rows)
            count += block.count
        return Entries(
            count=count,
            rows=np.concatenate(rows),
            columns=np.concatenate([block.columns for block in blocks]),
            values=np.concatenate([block.values for block in blocks]),
        )

    def as_one_row(self) -> "Entries":
        """Return the sum of all rows."""
        return Entries(1, np.zeros_like(self.rows), self.columns, self.values)

    def compressed(self, n_columns: int) -> CompressedRows:
        """Return the rows for the solver: sorted, with repeated entries added up, and without column 0."""
        kept = (self.columns > 0) & (np.abs(self.values) > _NEGLIGIBLE)
        cells, cell_of_entry = np.unique(self.rows[kept] * n_columns + self.columns[kept], return_inverse=True)
        values = np.bincount(cell_of_entry, self.values[kept], len(cells))
        starts = np.searchsorted(cells, n_columns * np.arange(self.count + 1))
        return CompressedRows(starts, cells % n_columns, values)


class Solver(Protocol):
    """What a `LinearProgram` needs of its solver."""

    def add_columns(
        self, cost: np.ndarray, lower: np.ndarray, upper: np.ndarray, entries: CompressedRows | None
    ) -> None:
        """Append columns. `entries` is transposed: it has one row for each new column."""

    def add_rows(self, entries: CompressedRows, lower: np.ndarray, upper: np.ndarray) -> None:
        """Append rows that have to lie between these bounds."""

    def set_column_bounds(self, columns: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        """Replace the bounds of existing columns."""

    def set_row_bounds(self, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        """Replace the bounds of existing rows."""


class LinearProgram:
    """A minimization that is built up in a solver.

    Limits are soft: each may be exceeded at a high cost. So switching that cannot work still has a solution, which
    says by how much it misses. A column can also have a preference. That is a tiny cost which chooses between equally
    good points. The solver sees it, but it is no part of the program's value.

    Attributes:
        scale: The factor by which all costs are multiplied for the solver.
        penalty: The cost of exceeding a limit by one unit.
        cost: The cost of each column, unscaled and without its preference.
        excess_columns: The columns that measure by how much the soft limits are exceeded.
        n_rows: The number of rows, which is also the number that the next row gets.
    """

    def __init__(self, solver: Solver, scale: float, penalty: float) -> None:
        self.solver = solver
        self.scale = scale
        self.penalty = penalty
        self.cost = np.zeros(0)
        self.excess_columns = np.zeros(0, int)
        # Column 0 and row 0 stand for "none".
        self.add_columns(np.ones(1, bool), lower=0, upper=0)
        empty_row = CompressedRows(starts=np.zeros(2, int), columns=np.zeros(0, int), values=np.zeros(0))
        solver.add_rows(empty_row, np.zeros(1), np.zeros(1))
        self.n_rows = 1

    def add_columns(
        self,
        where: np.ndarray,
        *,
        lower: Values,
        upper: Values,
        cost: Values = 0.0,
        preference: Values = 0.0,
        entries: Entries | None = None,
    ) -> np.ndarray:
        """Add a column for each true cell of `where`, and return their numbers in its shape, with 0 in the other cells.

        `entries` gives their coefficients in the existing rows. It is transposed: it has one row for each new column.
        """
        numbers = np.zeros(where.shape, int)
        count = int(where.sum())
        if not count:
            return numbers

        def of_new_columns(values: Values) -> np.ndarray:
            return (np.zeros(where.shape) + values)[where]

        numbers[where] = len(self.cost) + np.arange(count)
        new_cost = of_new_columns(cost)
        solver_cost = self.scale * (new_cost + of_new_columns(preference))
        matrix = None if entries is None else entries.compressed(self.n_rows)
        self.solver.add_columns(solver_cost, of_new_columns(lower), of_new_columns(upper), matrix)
        self.cost = np.append(self.cost, new_cost)
        return numbers

    def add_signed(self, where: np.ndarray, *, most: Values, preference: Values) -> Linear:
        """Add a variable between -`most` and `most` for each true cell of `where`, and return them.

        The `preference` is on a variable's absolute value. Where there is one, the variable is the difference of two
        columns that are not negative.
        """
        is_split = where & (np.asarray(preference) > 0)
        lower = np.where(is_split, 0, -np.asarray(most))
        positive = self.add_columns(where, lower=lower, upper=most, preference=preference)
        negative = self.add_columns(is_split, lower=0, upper=most, preference=preference)
        return Linear.of(positive) - Linear.of(negative)

    def add_equations(self, entries: Entries, equal_to: Values = 0) -> np.ndarray:
        """Add rows that have to equal these values, and return their numbers."""
        values = np.zeros(entries.count) + equal_to
        return self._add_rows(entries, values, values)

    def add_limits(self, entries: Entries, upper: Values, *, hard: bool = False) -> np.ndarray:
        """Add rows that have to stay at or below `upper`, and return their numbers.

        Unless they are `hard`, they may be exceeded at the penalty. One penalty serves all rows, so they should be in
        MW or a unit of similar size.
        """
        if not hard:
            excess = self.add_columns(np.ones(entries.count, bool), lower=0, upper=np.inf, cost=self.penalty)
            self.excess_columns = np.append(self.excess_columns, excess)
            entries = Entries.summed([entries, Entries.of(-Linear.of(excess))])
        return self._add_rows(entries, np.full(entries.count, -np.inf), np.zeros(entries.count) + upper)

    def set_limits(self, rows: np.ndarray, upper: np.ndarray) -> None:
        """Give rows from `add_limits` another upper limit."""
        self.solver.set_row_bounds(rows, np.full(len(rows), -np.inf), upper)

    def _add_rows(self, entries: Entries, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        if entries.count:
            self.solver.add_rows(entries.compressed(len(self.cost)), lower, upper)
        first_row = self.n_rows
        self.n_rows += entries.count
        return np.arange(first_row, self.n_rows)


def worst_of_each(groups: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Return the position of the largest excess in each group. The groups' numbers must not be negative."""
    order = np.lexsort((-excess, groups))
    is_first_of_group = np.diff(groups[order], prepend=-1) != 0
    return order[is_first_of_group]
