"""A mixed-integer linear program as arrays. Nothing here changes a program: each method returns a new one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Rows:
    """The linear constraints `lower <= matrix @ x <= upper`.

    Attributes:
        matrix: The coefficients: (rows, columns).
        lower, upper: Each row's bounds, which may be infinite.
        names: The name of the constraint that each row comes from.
    """

    matrix: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray
    names: np.ndarray

    @staticmethod
    def stack(parts: Sequence["Rows"]) -> "Rows":
        """Return the rows of all these parts, in their order."""
        return Rows(
            matrix=sparse.vstack([part.matrix for part in parts], format="csr"),
            lower=np.concatenate([part.lower for part in parts]),
            upper=np.concatenate([part.upper for part in parts]),
            names=np.concatenate([part.names for part in parts]),
        )

    @staticmethod
    def of_terms(
        name: str, n_columns: int, terms: Sequence[tuple[ArrayLike, ArrayLike]], lower: ArrayLike, upper: ArrayLike
    ) -> "Rows":
        """Return rows that are sums of `terms`. Each term is a pair of arrays: its column and coefficient in each row.

        A coefficient or a bound may also be one number for all rows.
        """
        columns = np.column_stack([np.ravel(term_columns) for term_columns, _ in terms])
        n_rows = len(columns)

        def for_each_row(values: ArrayLike) -> np.ndarray:
            return np.broadcast_to(np.ravel(values), n_rows).astype(float)

        coefficients = np.column_stack([for_each_row(term_coefficients) for _, term_coefficients in terms])
        rows = np.repeat(np.arange(n_rows), len(terms))
        matrix = sparse.csr_array((coefficients.ravel(), (rows, columns.ravel())), shape=(n_rows, n_columns))
        return Rows(matrix, for_each_row(lower), for_each_row(upper), np.full(n_rows, name, object))

    @staticmethod
    def of_vector(name: str, vector: np.ndarray, lower: float = -np.inf, upper: float = np.inf) -> "Rows":
        """Return the single row `lower <= vector @ x <= upper`."""
        return Rows(sparse.csr_array(vector[None]), np.array([lower]), np.array([upper]), np.array([name], object))

    def select(self, keep: np.ndarray) -> "Rows":
        """Return the rows for which the mask `keep` is true."""
        return Rows(self.matrix[keep], self.lower[keep], self.upper[keep], self.names[keep])

    def come_from(self, *names: str) -> np.ndarray:
        """Return whether each row comes from one of the constraints with these names."""
        return np.logical_or.reduce([self.names == name for name in names])


@dataclass(frozen=True, eq=False)
class Program:
    """The problem of minimizing `cost @ x`.

    Attributes:
        cost: Each column's coefficient in the objective.
        lower, upper: Each column's bounds.
        integer: Whether each column has to be a whole number.
        rows: The linear constraints.
        products: The columns (w, x, y) of each constraint w = x y: (products, 3). Here x is a source's rating, and y a
            frequency drop. A solver ignores these constraints unless `with_envelope` has turned them into rows.
        columns: By a variable's name, its column numbers in the shape of its index.
    """

    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    rows: Rows
    products: np.ndarray
    columns: dict[str, np.ndarray]

    def with_bounds(self, columns: np.ndarray, lower: ArrayLike, upper: ArrayLike) -> "Program":
        """Return the program with new bounds on these columns."""
        new_lower, new_upper = self.lower.copy(), self.upper.copy()
        new_lower[columns] = lower
        new_upper[columns] = upper
        return replace(self, lower=new_lower, upper=new_upper)

    def with_fixed(self, columns: np.ndarray, values: ArrayLike) -> "Program":
        """Return the program with these columns fixed at these values."""
        return self.with_bounds(columns, values, values)

    def near(self, values: np.ndarray, tolerance: ArrayLike) -> "Program":
        """Return the program with each column also kept within a tolerance of its value, unless that is NaN.

        A whole number gets no tolerance.
        """
        margins = np.where(self.integer, 0, tolerance)
        return replace(self, lower=np.fmax(self.lower, values - margins), upper=np.fmin(self.upper, values + margins))

    def with_cost(self, cost: ArrayLike) -> "Program":
        """Return the program with this objective. One number stands for all columns."""
        return replace(self, cost=np.broadcast_to(cost, self.cost.shape).astype(float))

    def relaxed(self) -> "Program":
        """Return the linear relaxation, in which no column has to be whole."""
        return replace(self, integer=np.zeros_like(self.integer))

    def with_rows(self, *rows: Rows) -> "Program":
        """Return the program with these rows after its present ones."""
        return replace(self, rows=Rows.stack([self.rows, *rows]))

    def with_columns(self, name: str, cost: np.ndarray, lower: ArrayLike, upper: ArrayLike) -> "Program":
        """Return the program with a further continuous variable, which has the shape of `cost` and is in no row yet."""
        n_columns, matrix = len(self.cost), self.rows.matrix
        wider = sparse.csr_array(
            (matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], n_columns + cost.size)
        )
        return Program(
            cost=np.append(self.cost, cost),
            lower=np.append(self.lower, np.broadcast_to(lower, cost.shape)),
            upper=np.append(self.upper, np.broadcast_to(upper, cost.shape)),
            integer=np.append(self.integer, np.zeros(cost.size, bool)),
            rows=replace(self.rows, matrix=wider),
            products=self.products,
            columns=self.columns | {name: n_columns + np.arange(cost.size).reshape(cost.shape)},
        )

    def with_used_variables(self) -> "Program":
        """Return the program with only those named variables of which some column is in a row. It has no products."""
        is_used = np.zeros(len(self.cost), bool)
        is_used[self.rows.matrix.indices] = True
        columns, kept = {}, np.zeros(0, int)
        for name, numbers in self.columns.items():
            if is_used[numbers].any():
                columns[name] = len(kept) + np.arange(numbers.size).reshape(numbers.shape)
                kept = np.append(kept, numbers)
        rows = replace(self.rows, matrix=self.rows.matrix[:, kept])
        no_products = np.zeros((0, 3), int)
        return Program(
            self.cost[kept], self.lower[kept], self.upper[kept], self.integer[kept], rows, no_products, columns
        )

    def with_rows_of(self, other: "Program") -> "Program":
        """Return the program with the rows of another, whose columns all have names. It gets the variables it lacks."""
        program, column_map = self, np.zeros(len(other.cost), int)
        for name, numbers in other.columns.items():
            if name not in program.columns or program.columns[name].shape != numbers.shape:
                program = program.with_columns(
                    name, np.zeros(numbers.shape), other.lower[numbers], other.upper[numbers]
                )
                program.integer[program.columns[name]] = other.integer[numbers]
            column_map[numbers] = program.columns[name]
        matrix = other.rows.matrix
        shape = (matrix.shape[0], len(program.cost))
        mapped = sparse.csr_array((matrix.data, column_map[matrix.indices], matrix.indptr), shape=shape)
        return program.with_rows(replace(other.rows, matrix=mapped))

    def with_slack(self, rows: np.ndarray, cost: ArrayLike) -> "Program":
        """Return the program in which these rows may be broken, at a cost for each unit.

        The variable "slack" has by how much each row is too low, and then by how much it is too high: (2, rows).
        """
        program = self.with_columns("slack", np.broadcast_to(cost, (2, len(rows))), lower=0, upper=np.inf)
        entries = np.repeat([1.0, -1.0], len(rows)), (np.tile(rows, 2), program.columns["slack"].ravel())
        matrix = program.rows.matrix + sparse.csr_array(entries, shape=program.rows.matrix.shape)
        return replace(program, rows=replace(program.rows, matrix=matrix))

    def with_distance(self, matrix: sparse.csr_array, targets: ArrayLike, cost: ArrayLike) -> "Program":
        """Return the program with a further cost on how far each row of `matrix @ x` is from its target."""
        n_rows = matrix.shape[0]
        values = np.broadcast_to(targets, n_rows).astype(float)
        program = self.with_rows(Rows(matrix, values, values, np.full(n_rows, "distance", object)))
        return replace(program.with_slack(len(self.rows.lower) + np.arange(n_rows), cost), columns=self.columns)

    def selection(self, columns: np.ndarray) -> sparse.csr_array:
        """Return the matrix that picks these columns from a point."""
        entries = np.ones(columns.size), (np.arange(columns.size), columns.ravel())
        return sparse.csr_array(entries, shape=(columns.size, len(self.cost)))

    def values_by_name(self, point: np.ndarray) -> dict[str, np.ndarray]:
        """Return each variable's values at a point, in the shape of its index."""
        return {name: point[columns] for name, columns in self.columns.items()}

    def point_of(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """Return the point with these values by variable name, and NaN elsewhere. It skips variables that it lacks."""
        point = np.full(len(self.cost), np.nan)
        for name, columns in self.columns.items():
            if name in values and columns.size:
                point[columns] = values[name]
        return point

    def with_envelope(self) -> "Program":
        """Return the program with McCormick's envelope for each product, which is exact where a factor is fixed."""
        _, x, y = self.products.T
        lower, upper = self.lower, self.upper
        if (lower[x] == upper[x]).all():
            # With every x fixed the products are linear, so one equation for each is enough.
            return self.with_rows(self._tangent_rows(lower[x], np.zeros(len(y)), least=0, most=0))
        return self.with_rows(
            self._tangent_rows(lower[x], lower[y], least=0, most=np.inf),
            self._tangent_rows(upper[x], upper[y], least=0, most=np.inf),
            self._tangent_rows(lower[x], upper[y], least=-np.inf, most=0),
            self._tangent_rows(upper[x], lower[y], least=-np.inf, most=0),
        )

    def with_tangents(self, point: np.ndarray) -> "Program":
        """Return the program with each product replaced by its tangent plane at a point."""
        _, x, y = self.products.T
        return self.with_rows(self._tangent_rows(point[x], point[y], least=0, most=0))

    def product_errors(self, point: np.ndarray) -> np.ndarray:
        """Return how far each product is off at a point."""
        w, x, y = self.products.T
        return np.abs(point[w] - point[x] * point[y])

    def _tangent_rows(self, x0: np.ndarray, y0: np.ndarray, *, least: float, most: float) -> Rows:
        """Return rows that keep each w between `least` and `most` above the tangent plane of x y at (x0, y0)."""
        w, x, y = self.products.T
        terms: list[tuple[ArrayLike, ArrayLike]] = [(w, 1), (x, -y0), (y, -x0)]
        return Rows.of_terms("product", len(self.cost), terms, least - x0 * y0, most - x0 * y0)
