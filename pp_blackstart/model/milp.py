"""A mixed-integer program as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Rows:
    """lower <= matrix x <= upper. `names` holds the constraint that each row comes from."""

    matrix: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray
    names: np.ndarray

    @staticmethod
    def stack(parts: Sequence["Rows"]) -> "Rows":
        matrix = sparse.vstack([part.matrix for part in parts], format="csr")
        lower, upper, names = (
            np.concatenate([getattr(p, name) for p in parts]) for name in ("lower", "upper", "names")
        )
        return Rows(matrix, lower, upper, names)

    @staticmethod
    def of_terms(
        name: str, n_columns: int, terms: Sequence[tuple[ArrayLike, ArrayLike]], lower: ArrayLike, upper: ArrayLike
    ) -> "Rows":
        """Rows that each have one entry from every (columns, coefficients) pair of `terms`."""
        columns = np.column_stack([np.ravel(column) for column, _ in terms])
        n = len(columns)
        values = np.column_stack([np.broadcast_to(np.ravel(value), n) for _, value in terms]).astype(float)
        entries = (values.ravel(), (np.repeat(np.arange(n), len(terms)), columns.ravel()))
        least, most = (np.broadcast_to(np.ravel(bound), n).astype(float) for bound in (lower, upper))
        return Rows(sparse.csr_array(entries, shape=(n, n_columns)), least, most, np.full(n, name, object))

    @staticmethod
    def of_vector(name: str, vector: np.ndarray, lower: float = -np.inf, upper: float = np.inf) -> "Rows":
        """One row."""
        return Rows(sparse.csr_array(vector[None]), np.array([lower]), np.array([upper]), np.array([name], object))

    def select(self, keep: np.ndarray) -> "Rows":
        return Rows(self.matrix[keep], self.lower[keep], self.upper[keep], self.names[keep])

    def come_from(self, *names: str) -> np.ndarray:
        """Whether each row comes from one of these constraints."""
        return np.logical_or.reduce([self.names == name for name in names])


@dataclass(frozen=True, eq=False)
class Program:
    """Minimize cost . x. `columns` maps a variable's name to its column numbers, in the shape of its index.

    Each row (w, x, y) of `products` stands for w = x y. A solver ignores these until they are linearized.
    """

    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    rows: Rows
    products: np.ndarray
    columns: dict[str, np.ndarray]

    def with_bounds(self, columns: np.ndarray, lower: ArrayLike, upper: ArrayLike) -> "Program":
        new_lower, new_upper = self.lower.copy(), self.upper.copy()
        new_lower[columns], new_upper[columns] = lower, upper
        return replace(self, lower=new_lower, upper=new_upper)

    def with_fixed(self, columns: np.ndarray, values: ArrayLike) -> "Program":
        return self.with_bounds(columns, values, values)

    def relaxed(self) -> "Program":
        return replace(self, integer=np.zeros_like(self.integer))

    def with_rows(self, *rows: Rows) -> "Program":
        return replace(self, rows=Rows.stack([self.rows, *rows]))

    def with_columns(self, name: str, cost: np.ndarray, lower: ArrayLike, upper: ArrayLike) -> "Program":
        """The same program with further continuous columns, as many as `cost` has entries."""
        n, matrix = len(self.cost), self.rows.matrix
        wider = sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], n + cost.size))
        return Program(
            np.append(self.cost, cost),
            np.append(self.lower, np.broadcast_to(lower, cost.shape)),
            np.append(self.upper, np.broadcast_to(upper, cost.shape)),
            np.append(self.integer, np.zeros(cost.size, bool)),
            replace(self.rows, matrix=wider),
            self.products,
            self.columns | {name: n + np.arange(cost.size).reshape(cost.shape)},
        )

    def tangent(self, x_at: ArrayLike, y_at: ArrayLike, lower: float = 0, upper: float = 0) -> Rows:
        """Rows that bound each product's distance from its tangent plane at (x_at, y_at)."""
        w, x, y = self.products.T
        x0, y0 = np.asarray(x_at, float), np.asarray(y_at, float)
        return Rows.of_terms("product", len(self.cost), [(w, 1), (x, -y0), (y, -x0)], lower - x0 * y0, upper - x0 * y0)

    def with_envelope(self) -> "Program":
        """Replace the products by McCormick's envelope, which is exact where a factor is fixed."""
        _, x, y = self.products.T
        lo, up = self.lower, self.upper
        if (lo[x] == up[x]).all():
            return self.with_rows(self.tangent(lo[x], np.zeros(len(y))))
        return self.with_rows(
            self.tangent(lo[x], lo[y], upper=np.inf),
            self.tangent(up[x], up[y], upper=np.inf),
            self.tangent(lo[x], up[y], lower=-np.inf),
            self.tangent(up[x], lo[y], lower=-np.inf),
        )
