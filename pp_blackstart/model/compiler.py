"""Compile the Pyomo model to matrices, which the search can change and solve again quickly."""

import threading
from dataclasses import replace
from typing import Any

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

# Pyomo keeps global state while it builds components, and gains nothing from threads.
PYOMO_LOCK = threading.RLock()


class _Compiler:
    """Gives each of a model's variables a column, and turns the model's blocks into rows over those columns."""

    def __init__(self, model: pyo.ConcreteModel) -> None:
        self._model = model
        self._columns: dict[str, np.ndarray] = {}
        variables: list[Any] = []
        for component in model.component_objects(pyo.Var):
            first_column = len(variables)
            variables += component.values()
            shape = [len(members) for members in component.index_set().subsets()] if component.is_indexed() else [1]
            name = component.name.removeprefix("design.").removeprefix("operation.")
            self._columns[name] = np.arange(first_column, len(variables)).reshape(shape)
        self._column_by_id = {id(variable): column for column, variable in enumerate(variables)}
        # Pyomo gives None for a missing bound, which becomes NaN here.
        lower, upper = np.array([variable.bounds for variable in variables], float).reshape(-1, 2).T
        self._lower = np.nan_to_num(lower, nan=-np.inf)
        self._upper = np.nan_to_num(upper, nan=np.inf)
        self._integer = np.array([variable.is_integer() for variable in variables], bool)
        self._products: list[tuple[int, ...]] = []

    def _columns_of(self, variables: Any) -> list[int]:
        return [self._column_by_id[id(variable)] for variable in variables]

    def coefficients(self, expression: Expr) -> np.ndarray:
        """Return a linear expression's coefficient for each column. A constant term is left out."""
        form = generate_standard_repn(expression)
        coefficients = np.zeros(len(self._lower))
        coefficients[self._columns_of(form.linear_vars)] = form.linear_coefs
        return coefficients

    def rows(self, block: Block) -> Rows:
        """Return the block's linear rows. A row of the form w = x y is noted as a product of the program instead."""
        row_starts, columns, values = [0], [], []
        row_lower, row_upper, names = [], [], []
        for constraint in block.component_objects(pyo.Constraint):
            for row in constraint.values():
                lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
                form = generate_standard_repn(body)
                if form.quadratic_vars:
                    product = self._column_by_id[id(form.linear_vars[0])]
                    factors = sorted(self._columns_of(form.quadratic_vars[0]))
                    self._products.append((product, *factors))
                    continue
                columns += self._columns_of(form.linear_vars)
                values += form.linear_coefs
                row_starts.append(len(columns))
                row_lower.append(-np.inf if lower is None else lower - form.constant)
                row_upper.append(np.inf if upper is None else upper - form.constant)
                names.append(constraint.local_name)
        matrix = sparse.csr_array(
            (np.array(values, float), np.array(columns, np.int32), row_starts), shape=(len(names), len(self._lower))
        )
        return Rows(matrix, np.array(row_lower, float), np.array(row_upper, float), np.array(names, object))

    def program(self, objective: Expr) -> Program:
        """Return the program that minimizes `objective` under all the model's constraints."""
        rows = self.rows(self._model)
        return Program(
            cost=self.coefficients(objective),
            lower=self._lower,
            upper=self._upper,
            integer=self._integer,
            rows=rows,
            products=np.array(self._products, int).reshape(-1, 3),
            columns=self._columns,
        )


def design_program(scope: Scope, *, joinable: bool) -> Program:
    """Return the first stage alone, with its cost as the objective. `joinable` is as for `build.first_stage`."""
    with PYOMO_LOCK:
        model = build.first_stage(scope, joinable=joinable)
        return _Compiler(model).program(model.design.cost)


def extensive_form_program(scope: Scope) -> Program:
    """Return one program with both stages and every scenario.

    Under a second-stage variable's name, `columns` has those of each scenario in turn, as in a playbook's program.
    """
    with PYOMO_LOCK:
        model = build.extensive_form(scope)
        program = _Compiler(model).program(model.objective.expr)
    columns = {name: numbers for name, numbers in program.columns.items() if name in FIRST_STAGE}
    prefixes = [f"{block.name}." for block in model.scenario.values()]
    second_stage = [name.removeprefix(prefixes[0]) for name in program.columns if name.startswith(prefixes[0])]
    for name in second_stage:
        columns[name] = np.concatenate([program.columns[prefix + name] for prefix in prefixes])
    return without_rows_after_handover(replace(program, columns=columns), scope, scope.study.scenarios)


class ScenarioCompiler:
    """Compiles the second stage of one scenario at a time. What all scenarios share is built only once."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        with PYOMO_LOCK:
            self._model: Any = build.first_stage_variables(scope)
            self._model.operation = pyo.Block()
            build.add_operation(self._model.operation, self._model.design, scope)
            self._compiler = _Compiler(self._model)
            self._shared = self._compiler.program(objective=0)

    def program(self, scenario: Scenario) -> Program:
        """Return the program that minimizes this scenario's value. Of the first stage it has only the columns."""
        model = self._model
        with PYOMO_LOCK:
            model.outage = pyo.Block()
            build.add_scenario(model.outage, model.operation, model.design, self._scope, scenario)
            rows = self._compiler.rows(model.outage)
            cost = self._compiler.coefficients(model.outage.value)
            model.del_component("outage")
        program = replace(self._shared, cost=cost, rows=Rows.stack([self._shared.rows, rows]))
        return without_rows_after_handover(program, self._scope, [scenario])
