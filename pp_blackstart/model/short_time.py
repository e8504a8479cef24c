"""Field rules: emergency ratings while a surge lasts."""

import pyomo.environ as pyo

from pp_blackstart.model.algebra import Block, Expr, rule
from pp_blackstart.model.scope import Scope


def overload(b: Block, branch: int, t: int) -> Expr:
    """The share by which one of the feeder's branches may pass its rating."""
    return 0 if b.component("overload") is None else b.overload[branch, t]


def add_short_time_ratings(b: Block, scope: Scope) -> None:
    study, allowance, steps = scope.study, scope.study.allowance, scope.steps
    branches, emergency = range(len(study.feeder.branches)), allowance.emergency.tolist()
    b.surge_mva = pyo.Var(steps, bounds=(0, None))
    b.overload = pyo.Var(branches, steps, bounds=lambda _, k, t: (0, emergency[k] - 1))

    @rule(b, branches, steps)
    def overload_needs_surge(k: int, t: int) -> Expr:
        """A branch passes its rating only as far as a surge accounts for."""
        return b.overload[k, t] <= float(allowance.per_surge[k]) * b.surge_mva[t]
