"""Sparse LU factors of a feeder's matrices, and a cache for the ones that were used last."""

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

from scipy import sparse
from scipy.sparse.linalg import SuperLU, spilu

T = TypeVar("T")

# The entries of each cache that `run_and_free_factors` will empty. It is set only on the threads that call that.
_caches_to_clear = ContextVar[list[dict[Hashable, Any]]]("caches_to_clear")


def factorize(matrix: sparse.sparray) -> SuperLU:
    """Return the exact LU factors of a matrix, in little memory if it is that of a radial feeder.

    Such a matrix has no dense blocks and hardly any fill-in, yet `splu` would set aside 30 times its size. The
    incomplete factorization `spilu` can be told to start with less, and it is exact if it may drop no entry.
    """
    drop_nothing = {"drop_tol": 0, "drop_rule": "basic", "diag_pivot_thresh": 1}
    return spilu(matrix.tocsc(), fill_factor=4, panel_size=1, relax=1, **drop_nothing)


class LruCache(Generic[T]):
    """A cache that drops the least recently used values to keep the sum of their sizes within `size`.

    A single value that is larger than that is still kept, until the next one is made.
    """

    def __init__(self, size: int) -> None:
        self._capacity = size
        self._total_size = 0
        # Each value with its size, from the least to the most recently used.
        self._entries: dict[Hashable, tuple[T, int]] = {}
        _caches_to_clear.get([]).append(self._entries)

    def get(self, key: Hashable, make: Callable[[], T], size: int) -> T:
        """Return the value for `key`. If the cache lacks it, call `make` and keep the result, which has this `size`."""
        if key in self._entries:
            value, size = self._entries.pop(key)
        else:
            self._make_room(size)
            value = make()
            self._total_size += size
        self._entries[key] = value, size
        return value

    def _make_room(self, size: int) -> None:
        while self._entries and self._total_size + size > self._capacity:
            oldest_key = next(iter(self._entries))
            _, oldest_size = self._entries.pop(oldest_key)
            self._total_size -= oldest_size


def run_and_free_factors(work: Callable[[], T]) -> T:
    """Call `work`, and then empty every `LruCache` that it made.

    SciPy frees factors only on the thread that made them. If the caches were left to the garbage collector, which
    runs on any thread, that memory would be lost.
    """
    caches: list[dict[Hashable, Any]] = []
    _caches_to_clear.set(caches)
    try:
        return work()
    finally:
        while caches:
            caches.pop().clear()
