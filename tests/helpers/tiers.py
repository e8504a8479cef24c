"""Divide a test's cases between the quick tier and the long one."""

import os

import pytest


def slow(*values):
    """Return a case of the long tier."""
    return pytest.param(*values, marks=pytest.mark.slow)


def cases(names, *, long_tier):
    """Return the names as cases, of which those in `long_tier` are slow."""
    assert set(long_tier) <= set(names)
    return [slow(name) if name in long_tier else name for name in names]


def seeds(count, quick=None, without=()):
    """Return the seeds below `count` that are not in `without`. The `quick` first, by default all, are quick.

    The environment can give other seeds for a longer run, as in SEEDS=0:3000.
    """
    if "SEEDS" in os.environ:
        return list(range(*map(int, os.environ["SEEDS"].split(":"))))
    chosen = [seed for seed in range(count) if seed not in without]
    quick = count if quick is None else quick
    return chosen[:quick] + [slow(seed) for seed in chosen[quick:]]


def assert_not_idle(has_something_to_check):
    """Fail if a seed gives a test nothing to check. Seeds from the environment are not chosen, so they may."""
    assert has_something_to_check or "SEEDS" in os.environ, "This seed gives the test nothing to check."
