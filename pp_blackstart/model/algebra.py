"""Small helpers for writing constraints."""

from collections.abc import Callable, Iterable
from typing import Any

import pyomo.environ as pyo

# Pyomo gives its blocks their attributes at run time, and an expression may be a plain number. Types cannot say that.
Block = Any
Expr = Any

# A constraint that is indexed by these bounds a quantity from above and from below.
SIGNS = (1, -1)
# The two ends of a link.
SIDES = (0, 1)

# A smaller coefficient is what rounding has left of a zero.
_NEGLIGIBLE = 1e-12


def rule(block: Block, *sets: Iterable[Any]) -> Callable[[Callable[..., Expr]], None]:
    """Return a decorator that adds a function to `block` as a constraint, indexed by the product of `sets`.

    The constraint takes the function's name and docstring. For each index the function returns the row, or None if
    there is none. A row without variables comes out as a bool: True is left out, and False makes the model infeasible.
    """

    def add(function: Callable[..., Expr]) -> None:
        def row(_: Block, *index: Any) -> Expr:
            relation = function(*index) if sets else function()
            if relation is False:
                return pyo.Constraint.Infeasible
            if relation is None or relation is True:
                return pyo.Constraint.Skip
            return relation

        constraint = pyo.Constraint(*(list(members) for members in sets), rule=row, doc=function.__doc__)
        block.add_component(function.__name__, constraint)

    return add


def weighted_sum(terms: Iterable[tuple[float, Expr]]) -> Expr:
    """Return the sum of coefficient times expression over these pairs, without those whose coefficient is zero."""
    return pyo.quicksum(float(factor) * expression for factor, expression in terms if abs(factor) > _NEGLIGIBLE)


def value_at(variable: Any, *index: Any) -> Expr:
    """Return `variable[index]`, where the last index is a step. For a step before the first, return the initial value.

    The variable's block holds the initial values, as `initial_values.values_before_first_step` gives them.
    """
    if index[-1] >= 0:
        return variable[index]
    return variable.parent_block().initial_values.get((variable.local_name, *index[:-1]), 0)


def inflow_sign(side: int) -> int:
    """Return the sign with which a link's flow enters the segment on this side. Flows count from side 0 to side 1."""
    return 1 if side == 1 else -1
