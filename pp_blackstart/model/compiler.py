"""Compile the Pyomo model to matrices, which the search can change and solve again quickly."""

import threading
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from pp_blackstart.model import build
from pp_blackstart.model.algebra import Block, Expr
from pp_blackstart.model.coarse_field_rules import without_rows_after_handover
from pp_blackstart.model.milp import Program, Rows
from pp_blackstart.model.playbook_program import FIRST_STAGE
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.support.errors import BlackstartError

# Pyomo keeps global state while it builds components, and gains nothing from threads.
PYOMO_LOCK = threading.RLock()

OTHER_SOLVER = "Solve build_model() with a solver that can take it, and write the result with load_solution()."


class UserBound(NamedTuple):
    """The bounds that a user has put on one of the built-in variables."""

    variable: Any
    lower: float
    upper: float


class Compiler:
    """Gives each variable a column, and turns constraints into rows over those columns.

    The built-in `components` keep their names and shapes in a program's `columns`. A user's are all under "extra".

    Attributes:
        variables: The Pyomo variable of each column.
    """

    def __init__(self, components: Iterable[Any], user_components: Sequence[Any] = ()) -> None:
        self._columns: dict[str, np.ndarray] = {}
        variables: list[Any] = []
        self.variables = variables
        for component in components:
            first_column = len(variables)
            variables += component.values()
            shape = [len(members) for members in component.index_set().subsets()] if component.is_indexed() else [1]
            name = component.name.removeprefix("design.").removeprefix("operation.")
            self._columns[name] = np.arange(first_column, len(variables)).reshape(shape)
        if user_components:
            first_column = len(variables)
            variables += [variable for component in user_components for variable in component.values()]
            self._columns["extra"] = np.arange(first_column, len(variables))
        self._column_by_id = {id(variable): column for column, variable in enumerate(variables)}
        # Pyomo gives None for a missing bound, which becomes NaN here.
        lower, upper = np.array([variable.bounds for variable in variables], float).reshape(-1, 2).T
        self._lower = np.nan_to_num(lower, nan=-np.inf)
        self._upper = np.nan_to_num(upper, nan=np.inf)
        self._integer = np.array([variable.is_integer() for variable in variables], bool)
        self._products: list[tuple[int, ...]] = []
        # By a constraint's id, its first row in the latest call of `rows` that had it.
        self._first_rows: dict[int, int] = {}

    def _columns_of(self, variables: Any) -> list[int]:
        return [self._column_by_id[id(variable)] for variable in variables]

    def coefficients(self, expression: Expr) -> np.ndarray:
        """Return a linear expression's coefficient for each column. A constant term is left out."""
        form = generate_standard_repn(expression)
        coefficients = np.zeros(len(self._lower))
        coefficients[self._columns_of(form.linear_vars)] = form.linear_coefs
        return coefficients

    def rows(self, constraints: Iterable[Any]) -> Rows:
        """Return the linear rows of built-in constraints. One of the form w = x y is noted as a product instead."""
        rows = _RowList(len(self._lower))
        for constraint in constraints:
            self._first_rows[id(constraint)] = len(rows.names)
            for row in constraint.values():
                lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
                form = generate_standard_repn(body)
                if form.quadratic_vars:
                    product = self._column_by_id[id(form.linear_vars[0])]
                    factors = sorted(self._columns_of(form.quadratic_vars[0]))
                    self._products.append((product, *factors))
                else:
                    rows.add(constraint.local_name, self._columns_of(form.linear_vars), form, lower, upper)
        return rows.as_arrays()

    def row_numbers(self, constraint: Any) -> np.ndarray:
        """Return the rows that a linear constraint has in the `program`."""
        return self._first_rows[id(constraint)] + np.arange(len(constraint))

    def program(self, objective: Expr, constraints: Iterable[Any]) -> Program:
        """Return the program that minimizes `objective` under these built-in constraints."""
        rows = self.rows(constraints)
        return Program(
            cost=self.coefficients(objective),
            lower=self._lower,
            upper=self._upper,
            integer=self._integer,
            rows=rows,
            products=np.array(self._products, int).reshape(-1, 3),
            columns=self._columns,
        )

    def user_rows(self, constraints: Iterable[Any]) -> Rows:
        """Return the active rows of a user's constraints, each with its full name."""
        rows = _RowList(len(self._lower))
        for row in (row for constraint in constraints for row in constraint.values() if row.active):
            lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
            form = self._checked_form(f"The rule {row.name}", body)
            rows.add(row.name, self._columns_of(form.linear_vars), form, lower, upper)
        return rows.as_arrays()

    def bound_rows(self, bounds: Iterable[UserBound]) -> Rows:
        """Return a row for each bound that a user has put on a built-in variable."""
        rows = _RowList(len(self._lower))
        for variable, lower, upper in bounds:
            form = generate_standard_repn(variable)
            rows.add(f"the bounds on {variable.name}", self._columns_of([variable]), form, lower, upper)
        return rows.as_arrays()

    def user_objective(self, objective: Any) -> tuple[np.ndarray, float]:
        """Return the coefficients and the constant of a user's objective."""
        form = self._checked_form(f"The objective {objective.name}", objective.expr)
        return self.coefficients(objective.expr), float(form.constant)

    def _checked_form(self, subject: str, expression: Expr) -> Any:
        """Return the linear form of a user's expression, or raise an error that begins with the `subject`."""
        form = generate_standard_repn(expression, quadratic=False)
        if not form.is_linear():
            raise BlackstartError(f"{subject} of extra is not linear. {OTHER_SOLVER}")
        for variable in form.linear_vars:
            if id(variable) not in self._column_by_id:
                raise BlackstartError(f"{subject} of extra has {variable.name}, which is no variable of this model.")
        if not np.isfinite([form.constant, *form.linear_coefs]).all():
            raise BlackstartError(f"{subject} of extra has a number that is NaN or infinite.")
        return form


class _RowList:
    """Rows that are collected one by one."""

    def __init__(self, n_columns: int) -> None:
        self._n_columns = n_columns
        self._starts = [0]
        self._columns: list[int] = []
        self._values: list[float] = []
        self._lower: list[float] = []
        self._upper: list[float] = []
        self.names: list[str] = []

    def add(self, name: str, columns: list[int], form: Any, lower: float | None, upper: float | None) -> None:
        """Add the row `lower <= form <= upper`. Pyomo's linear `form` has its variables in these columns."""
        self._columns += columns
        self._values += form.linear_coefs
        self._starts.append(len(self._columns))
        self._lower.append(-np.inf if lower is None else lower - form.constant)
        self._upper.append(np.inf if upper is None else upper - form.constant)
        self.names.append(name)

    def as_arrays(self) -> Rows:
        """Return the rows that have been added."""
        entries = np.array(self._values, float), np.array(self._columns, np.int32), self._starts
        matrix = sparse.csr_array(entries, shape=(len(self.names), self._n_columns))
        return Rows(matrix, np.array(self._lower, float), np.array(self._upper, float), np.array(self.names, object))


def compile_model(model: Block, objective: Expr) -> tuple[Compiler, Program]:
    """Return the compiler of a model that no user has changed, and its program with this objective."""
    compiler = Compiler(model.component_objects(pyo.Var))
    return compiler, compiler.program(objective, model.component_objects(pyo.Constraint))


def design_program(scope: Scope, *, joinable: bool) -> Program:
    """Return the first stage alone, with its cost as the objective. `joinable` is as for `build.first_stage`."""
    with PYOMO_LOCK:
        model = build.first_stage(scope, joinable=joinable)
        _, program = compile_model(model, model.design.cost)
    return program


def extensive_form_program(scope: Scope) -> Program:
    """Return one program with both stages and every scenario. `with_scenarios_stacked` explains its `columns`."""
    with PYOMO_LOCK:
        model = build.extensive_form(scope)
        _, program = compile_model(model, model.objective.expr)
    program = with_scenarios_stacked(program, list(model.scenario.values()))
    return without_rows_after_handover(program, scope, scope.study.scenarios)


def with_scenarios_stacked(program: Program, blocks: Sequence[Block]) -> Program:
    """Return the program with the columns of these scenarios' blocks in turn under each variable's short name.

    That is how a playbook's program has them too.
    """
    columns = {name: numbers for name, numbers in program.columns.items() if name in (*FIRST_STAGE, "extra")}
    prefixes = [f"{block.name}." for block in blocks]
    second_stage = [name.removeprefix(prefixes[0]) for name in program.columns if name.startswith(prefixes[0])]
    for name in second_stage:
        columns[name] = np.concatenate([program.columns[prefix + name] for prefix in prefixes])
    return replace(program, columns=columns)


class ScenarioCompiler:
    """Compiles the second stage of one scenario at a time. What all scenarios share is built only once."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        with PYOMO_LOCK:
            self._model: Any = build.first_stage_variables(scope)
            self._model.operation = pyo.Block()
            build.add_operation(self._model.operation, self._model.design, scope)
            self._compiler, self._shared = compile_model(self._model, objective=0)

    def program(self, scenario: Scenario) -> Program:
        """Return the program that minimizes this scenario's value. Of the first stage it has only the columns."""
        model = self._model
        with PYOMO_LOCK:
            model.outage = pyo.Block()
            build.add_scenario(model.outage, model.operation, model.design, self._scope, scenario)
            rows = self._compiler.rows(model.outage.component_objects(pyo.Constraint))
            cost = self._compiler.coefficients(model.outage.value)
            model.del_component("outage")
        program = replace(self._shared, cost=cost, rows=Rows.stack([self._shared.rows, rows]))
        return without_rows_after_handover(program, self._scope, [scenario])
