"""Divide a test's cases between the quick tier and the long one."""

import pytest


def slow(*values):
    """Return a case of the long tier."""
    return pytest.param(*values, marks=pytest.mark.slow)


def cases(names, *, long_tier):
    """Return the names as cases, of which those in `long_tier` are slow."""
    assert set(long_tier) <= set(names)
    return [slow(name) if name in long_tier else name for name in names]
