"""Sparse factors are exact, however much a matrix fills in, and their memory is freed."""

import contextlib
import threading
import time
import weakref

import numpy as np
import pytest
from scipy import sparse

from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.workers import Workers
from pp_blackstart.support.factors import LruCache, factorize


@pytest.mark.parametrize("seed", range(5))
def test_a_matrix_with_much_fill_and_unlike_entries_is_solved_as_a_dense_one_is(seed):
    rng = np.random.default_rng(seed)
    dense = (rng.random((300, 300)) < 0.01) * 10 ** rng.uniform(-8, 0, (300, 300)) + 1j * rng.permutation(np.eye(300))
    factors, given = factorize(sparse.csr_array(dense)), rng.random(300) + 0j
    assert factors.nnz > 6 * np.count_nonzero(dense)
    assert factors.solve(given) == pytest.approx(np.linalg.solve(dense, given), rel=1e-10)


def test_a_singular_matrix_is_refused():
    with pytest.raises(RuntimeError, match="singular"):
        factorize(sparse.csr_array(np.ones((2, 2))))


def test_what_a_task_has_stored_is_freed_on_the_thread_that_made_it():
    """Otherwise SciPy never frees the factors. The store is part of a cycle, as a walker's is."""
    made, freed = [], []

    def task(_clock):
        cycle = [store := LruCache(1)]
        cycle.append(cycle)
        weakref.finalize(store.get("key", set, 1), lambda: freed.append(threading.current_thread()))
        made.append(threading.current_thread())

    with contextlib.closing(Workers(2, None)) as workers:
        list(workers.results(task, [()], Clock(time.time() + 60)))
    assert len(made) == 1
    assert freed == made
