"""Read the values of a user's solved model as a point of a fresh program of the same study.

The fresh program has just the built-in rules, whatever the user has added to the model or has switched off in it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pp_blackstart.model import build
from pp_blackstart.model.compiler import PYOMO_LOCK, compile_model, with_scenarios_stacked
from pp_blackstart.model.milp import Program
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.study import Study
from pp_blackstart.support.errors import BlackstartError

# A whole number may be off by this much. Solvers allow 1e-5 or less by default.
_INTEGER_TOLERANCE = 1e-4
# Two objectives are the same if they agree to within this share.
_SAME_OBJECTIVE = 1e-9


class SolvedModel(NamedTuple):
    """A user's solution.

    Attributes:
        program: The built-in rules and objective.
        values: The solver's value for each column, with whole numbers rounded. It is NaN where there is none.
        user_objective: The value of the user's own objective, for minimizing. It is None for the built-in one.
    """

    program: Program
    values: np.ndarray
    user_objective: float | None


def read_solved_model(model: Any, study: Study, order: Study) -> SolvedModel:
    """Read a solved model of this study. `order` is the same study, with the scenarios in the result's order."""
    with PYOMO_LOCK:
        fresh = build.extensive_form(Scope(study, exact=True))
        compiler, program = compile_model(fresh, fresh.objective.expr)
    values = np.array([value for part in fresh.component_objects(pyo.Var) for value in _values(model, part)], float)
    # A solver gives no value to a variable that is in no active row.
    statuses = [columns for name, columns in program.columns.items() if name.endswith(".live")]
    if np.isnan(values[np.concatenate(statuses, axis=None)]).any():
        raise BlackstartError(
            "The model has no solution. Solve it first, as with SolverFactory('scip_direct').solve(model), and see "
            "whether the solver has found one."
        )
    fractional = np.flatnonzero(program.integer & (np.abs(values - values.round()) > _INTEGER_TOLERANCE))
    if len(fractional):
        variable, value = compiler.variables[fractional[0]], values[fractional[0]]
        raise BlackstartError(
            f"The model's solution is no plan, since {variable.name} is {value:.4g} and not a whole number. "
            "Solve the model itself, and not its relaxation."
        )
    user_objective = _user_objective(model, built_in=float(program.cost @ np.nan_to_num(values)))
    blocks = [fresh.scenario[scenario.name] for scenario in order.scenarios]
    rounded = np.where(program.integer, values.round(), values)
    return SolvedModel(with_scenarios_stacked(program, blocks), rounded, user_objective)


def _values(model: Any, fresh_variable: Any) -> list[float | None]:
    """Return the values that the user's model has for a variable of the fresh one."""
    variable = model.find_component(fresh_variable)
    if variable is None or any(index not in variable for index in fresh_variable):
        raise BlackstartError(f"The model lacks the built-in variable {fresh_variable.name}. Build it again.")
    return [variable[index].value for index in fresh_variable]


def _user_objective(model: Any, built_in: float) -> float | None:
    """Return the value of the model's objective for minimizing, unless that is the `built_in` one's."""
    objective = next(model.component_data_objects(pyo.Objective, active=True), None)
    value = None if objective is None else pyo.value(objective, exception=False)
    if objective is None or value is None:
        return None
    value = float(value if objective.is_minimizing() else -value)
    return None if math.isclose(value, built_in, rel_tol=_SAME_OBJECTIVE, abs_tol=_SAME_OBJECTIVE) else value
