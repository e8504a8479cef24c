"""Solve programs that have products, which HiGHS cannot take.

Each product is a source's rating times a frequency drop. McCormick's envelope stands in for it, and is exact at the
ends of the rating's range. So splitting that range into regions drives the bound and the best point together.
"""

import numpy as np

from pp_blackstart.model.milp import Program
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.highs import solve_lp

# Load sharing holds once no product is off by this much. It is the feasibility tolerance that HiGHS is given.
_PRODUCT_TOLERANCE = 1e-7
# A split leaves each part at least this share of the range. It is a tuning choice.
_LEAST_PART = 0.2
# In each of its steps, Newton's method may move a rating by this share, and a frequency by as many Hz. The last is so
# small that no product can be off after it.
_TRUST_REGIONS = (0.5, 0.1, 0.02, 2e-3, 1e-4)


def split_ratings(program: Program, point: np.ndarray) -> list[Program]:
    """Return the program in two parts, split at the rating whose product is furthest off at this point.

    There are none if load sharing holds at the point, or if that rating is fixed.
    """
    _, ratings, _ = program.products.T
    errors = program.product_errors(point)
    if errors.max(initial=0) < _PRODUCT_TOLERANCE:
        return []
    column = ratings[errors.argmax()]
    lower, upper = program.lower[column], program.upper[column]
    if lower == upper:
        return []
    lowest = (1 - _LEAST_PART) * lower + _LEAST_PART * upper
    highest = _LEAST_PART * lower + (1 - _LEAST_PART) * upper
    middle = np.clip(point[column], lowest, highest)
    return [program.with_bounds(column, lower, middle), program.with_bounds(column, middle, upper)]


def with_true_products(program: Program, point: np.ndarray, clock: Clock) -> np.ndarray | None:
    """Return a good point with the whole numbers of this one, at which all products hold. None if none is found.

    This is Newton's method: each step solves the linear program with the products' tangents at the point before.
    """
    program = program.with_fixed(np.flatnonzero(program.integer), point[program.integer].round())
    products, ratings, drops = program.products.T
    # A linear stand-in for the products lets the frequencies stray, so they start from what the products imply.
    point, has_rating = point.copy(), point[ratings] > _PRODUCT_TOLERANCE
    point[drops[has_rating]] = point[products[has_rating]] / point[ratings[has_rating]]
    for step, radius in enumerate(_TRUST_REGIONS):
        centre, margins = np.full(len(point), np.nan), np.full(len(point), radius)
        centre[ratings], margins[ratings] = point[ratings], radius * point[ratings].clip(min=0)
        if step > 0:
            centre[drops] = point[drops]
        result = solve_lp(program.near(centre, margins).with_tangents(point), None, clock)
        if result.point is None:
            return None
        point = result.point
        if program.product_errors(point).max(initial=0) < _PRODUCT_TOLERANCE:
            return point
    return None
