"""Hand the model to a user's function `extra`, and compile the rules that it adds.

The scenarios' blocks are by far the largest part of the model. So they are built only if the function uses them, and
a rule on the design alone costs no time.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from pp_blackstart.model import build
from pp_blackstart.model.algebra import Block
from pp_blackstart.model.compiler import PYOMO_LOCK, Compiler, with_scenarios_stacked
from pp_blackstart.model.exact_problem import ExactProblem, UserObjective
from pp_blackstart.model.milp import Program, Rows
from pp_blackstart.model.model_changes import BuiltInParts, ModelChanges
from pp_blackstart.model.reserve_rows import ReserveRows
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.study import Study
from pp_blackstart.support.errors import BlackstartError

Extra = Callable[[Any], object]


class DesignRules(NamedTuple):
    """The user's rows on the design alone.

    Attributes:
        program: The first stage with the rule that a battery has one site, and then the user's rows.
        n_rows: The number of the user's rows.
    """

    program: Program
    n_rows: int


@dataclass(frozen=True)
class ExtraRules:
    """What a user's function has asked for. By default that is nothing.

    Attributes:
        names: The names of the constraints that it has added, and of the variables that it has fixed or bounded.
        on_design: Those of its rows that concern only the design, if there are any.
        exact: The whole model with all its rows. It is there only if they concern a scenario or the objective.
    """

    names: tuple[str, ...] = ()
    on_design: DesignRules | None = None
    exact: ExactProblem | None = None


class _ModelOnDemand(pyo.ConcreteModel):
    """A model that calls its attribute `add_scenarios` when `scenario` is first asked for."""

    def __getattr__(self, name: str) -> Any:
        if name != "scenario":
            return super().__getattr__(name)
        self.add_scenarios()
        return self.component(name)


def apply_extra(extra: Extra, study: Study, order: Study, check_time: Callable[[], None]) -> ExtraRules:
    """Call the user's function on the study's model, and return what it has asked for.

    Args:
        order: The same study, with its scenarios in the order that the result should have.
        check_time: Called between the longer steps. It may raise an error to end the work.
    """
    scope, built_in = Scope(study, exact=True), BuiltInParts()
    with PYOMO_LOCK:
        model = _ModelOnDemand(name=build.MODEL_NAME)
        with built_in.recording(model):
            build.add_design_and_objective(model, scope, labelled=True)
        # Until the scenarios are built, this variable shows where their part of the objective is used.
        stand_in = pyo.Var()
        stand_in.construct()
        model.second_stage.expr = stand_in

        def add_scenarios() -> None:
            if model.component("scenario") is None:
                with built_in.recording(model):
                    build.add_scenarios(model, scope, labelled=True, check_time=check_time)

        model.add_scenarios = add_scenarios
        default_objective = model.objective.expr
        changes = built_in.changes_after(model, returned=extra(model), default_objective=default_objective)
        rows = (row for constraint in changes.constraints for row in constraint.values() if row.active)
        uses_objective = any(variable is stand_in for row in rows for variable in identify_variables(row.expr))
        if uses_objective or changes.objective is not None:
            add_scenarios()
        check_time()
        return _compiled(model, Scope(order, exact=True), built_in, changes, default_objective)


def _compiled(
    model: Block, scope: Scope, built_in: BuiltInParts, changes: ModelChanges, default_objective: Any
) -> ExtraRules:
    compiler = Compiler(built_in.variables, changes.variables)
    user_rows = Rows.stack([compiler.user_rows(changes.constraints), compiler.bound_rows(changes.bounds)])
    on_design = _design_rules(model, compiler, user_rows)
    if model.component("scenario") is None:
        return ExtraRules(changes.names, on_design)

    program = compiler.program(default_objective, built_in.constraints).with_rows(user_rows)
    objective = None
    if changes.objective is not None:
        # The search minimizes.
        sign = 1 if changes.objective.is_minimizing() else -1
        cost, constant = compiler.user_objective(changes.objective)
        objective = UserObjective(sign * cost, sign * constant)
    blocks = [model.scenario[scenario.name] for scenario in scope.study.scenarios]
    exact = ExactProblem(
        scope=scope,
        program=with_scenarios_stacked(program, blocks),
        n_user_rows=len(user_rows.lower),
        objective=objective,
        reserve_rows=ReserveRows(scope, blocks, compiler),
    )
    is_on_design_alone = objective is None and exact.n_user_rows == (on_design.n_rows if on_design else 0)
    return ExtraRules(changes.names, on_design, None if is_on_design_alone else exact)


def _design_rules(model: Block, compiler: Compiler, user_rows: Rows) -> DesignRules | None:
    """Return the user's rows that have no variable of a scenario."""
    program = compiler.program(0, [model.design.one_site])
    names = [variable.local_name for variable in model.design.component_objects(pyo.Var)]
    columns = {name: numbers for name, numbers in program.columns.items() if name in (*names, "extra")}
    is_second_stage = np.ones(len(program.cost))
    for numbers in columns.values():
        is_second_stage[numbers] = 0
    on_design = user_rows.select(abs(user_rows.matrix) @ is_second_stage == 0)
    if not len(on_design.lower):
        return None
    uses_sites = on_design.matrix[:, columns["site"]].nnz > 0
    rows = Rows.stack([program.rows, on_design]) if uses_sites else on_design
    return DesignRules(replace(program, rows=rows, columns=columns).with_used_variables(), len(on_design.lower))


def checked_extra(extra: object) -> Extra | None:
    """Return the argument `extra`, and raise an error unless it is a function or None."""
    if extra is not None and not callable(extra):
        raise BlackstartError(f"extra must be a function that takes the model, not {type(extra).__name__}.")
    return extra
