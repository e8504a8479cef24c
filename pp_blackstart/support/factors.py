"""Sparse factorizations of a feeder's matrices, and a store for the latest ones."""

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

from scipy import sparse
from scipy.sparse.linalg import SuperLU, spilu

T = TypeVar("T")
# The stores that were made within `freeing_factors` on this thread. Outside it, none is listed.
_stores = ContextVar[list[dict[Hashable, Any]]]("stores")


def factorize(matrix: sparse.sparray) -> SuperLU:
    """Exactly. A tree has no dense blocks and hardly any fill, for which `splu` would set aside 30 times the matrix."""
    exact = {"drop_tol": 0, "drop_rule": "basic", "diag_pivot_thresh": 1}
    return spilu(matrix.tocsc(), fill_factor=4, panel_size=1, relax=1, **exact)


class LruCache(Generic[T]):
    """It keeps what was used last, up to a total `size`."""

    def __init__(self, size: int) -> None:
        self._most, self._total, self._kept = size, 0, dict[Hashable, tuple[T, int]]()
        _stores.get([]).append(self._kept)

    def get(self, key: Hashable, make: Callable[[], T], size: int) -> T:
        if key in self._kept:
            self._kept[key] = self._kept.pop(key)
        else:
            while self._kept and self._total + size > self._most:
                self._total -= self._kept.pop(next(iter(self._kept)))[1]
            self._kept[key] = make(), size
            self._total += size
        return self._kept[key][0]


def run_and_free_factors(work: Callable[[], T]) -> T:
    """Do the work, and then empty the stores that it made. SciPy frees factors only on the thread that made them."""
    _stores.set(stores := list[dict[Hashable, Any]]())
    try:
        return work()
    finally:
        while stores:
            stores.pop().clear()
