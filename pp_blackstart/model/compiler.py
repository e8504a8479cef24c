"""Compile the Pyomo model to matrices, which the solver's loops can change quickly."""

import threading
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from pp_blackstart.model import build
from pp_blackstart.model.algebra import Block, Expr
from pp_blackstart.model.coarse_field_rules import cut_short
from pp_blackstart.model.milp import Program, Rows
from pp_blackstart.model.playbook_program import FIRST_STAGE
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.scenario import Scenario

# Pyomo keeps global state while it builds components, and gains nothing from threads.
PYOMO_LOCK = threading.RLock()


class _Compiler:
    """Numbers a model's variables, and turns its blocks into rows over those numbers."""

    def __init__(self, model: pyo.ConcreteModel) -> None:
        self.columns: dict[str, np.ndarray] = {}
        variables: list[Any] = []
        for component in model.component_objects(pyo.Var):
            first = len(variables)
            variables += component.values()
            shape = [len(members) for members in component.index_set().subsets()] if component.is_indexed() else [1]
            self.columns[component.name.removeprefix("design.").removeprefix("operation.")] = np.arange(
                first, len(variables)
            ).reshape(shape)
        self.number = {id(variable): k for k, variable in enumerate(variables)}
        bounds = np.array([variable.bounds for variable in variables], float).reshape(-1, 2)
        self.lower = np.nan_to_num(bounds[:, 0], nan=-np.inf)
        self.upper = np.nan_to_num(bounds[:, 1], nan=np.inf)
        self.integer = np.array([variable.is_integer() for variable in variables], bool)
        self.products: list[tuple[int, ...]] = []

    def vector(self, expression: Expr) -> np.ndarray:
        form = generate_standard_repn(expression)
        vector = np.zeros(len(self.lower))
        vector[[self.number[id(variable)] for variable in form.linear_vars]] = form.linear_coefs
        return vector

    def rows(self, block: Block) -> Rows:
        """The block's linear rows. Rows of the form w = x y go to `products` instead."""
        starts, indices, values, bounds, names = [0], [], [], [], []
        for constraint in block.component_objects(pyo.Constraint):
            for row in constraint.values():
                lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
                form = generate_standard_repn(body)
                if form.quadratic_vars:
                    factors = sorted(self.number[id(variable)] for variable in form.quadratic_vars[0])
                    self.products.append((self.number[id(form.linear_vars[0])], *factors))
                    continue
                indices += [self.number[id(variable)] for variable in form.linear_vars]
                values += form.linear_coefs
                starts.append(len(indices))
                bounds.append(
                    (
                        -np.inf if lower is None else lower - form.constant,
                        np.inf if upper is None else upper - form.constant,
                    )
                )
                names.append(constraint.local_name)
        matrix = sparse.csr_array(
            (np.array(values, float), np.array(indices, np.int32), starts), shape=(len(bounds), len(self.lower))
        )
        least, most = np.array(bounds, float).reshape(-1, 2).T
        return Rows(matrix, least, most, np.array(names, object))

    def program(self, blocks: Iterable[Block], objective: Expr) -> Program:
        rows = Rows.stack([self.rows(block) for block in blocks])
        products = np.array(self.products, int).reshape(-1, 3)
        return Program(self.vector(objective), self.lower, self.upper, self.integer, rows, products, self.columns)


def design_program(scope: Scope, *, joinable: bool) -> Program:
    """The first stage alone, with its cost as the objective."""
    with PYOMO_LOCK:
        model = build.first_stage(scope, joinable=joinable)
        return _Compiler(model).program([model], model.design.cost)


def extensive_form_program(scope: Scope) -> Program:
    """Both stages and every scenario. A variable's columns are those of each scenario in turn, as in a playbook."""
    with PYOMO_LOCK:
        model = build.extensive_form(scope)
        program = _Compiler(model).program([model], model.objective.expr)
    columns = {name: own for name, own in program.columns.items() if name in FIRST_STAGE}
    blocks = [f"{block.name}." for block in model.scenario.values()]
    for name in (name.removeprefix(blocks[0]) for name in program.columns if name.startswith(blocks[0])):
        columns[name] = np.concatenate([program.columns[block + name] for block in blocks])
    return cut_short(replace(program, columns=columns), scope, scope.study.scenarios)


class Template:
    """One scenario's second stage. What all scenarios share is built once."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        with PYOMO_LOCK:
            self._model: Any = build.first_stage(scope, rules=False)
            self._model.operation = pyo.Block()
            build.add_operation(self._model.operation, self._model.design, scope)
            self._compiler = _Compiler(self._model)
            self._shared = self._compiler.program([self._model], 0)

    def program(self, scenario: Scenario) -> Program:
        """The problem of minimizing the negative of this scenario's restored value."""
        with PYOMO_LOCK:
            self._model.outage = pyo.Block()
            build.add_scenario(self._model.outage, self._model.operation, self._model.design, self.scope, scenario)
            rows, cost = self._compiler.rows(self._model.outage), self._compiler.vector(self._model.outage.value)
            self._model.del_component("outage")
        program = replace(self._shared, cost=cost, rows=Rows.stack([self._shared.rows, rows]))
        return cut_short(program, self.scope, [scenario])
