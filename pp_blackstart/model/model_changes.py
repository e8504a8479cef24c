"""Find out what a user's function has done to the model.

It may add variables and linear constraints, fix or bound variables, and replace the objective. It may not take a
built-in rule away, since every plan has to pass `check`.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, NoReturn

import pyomo.environ as pyo
from pyomo.core.expr.relational_expr import RelationalExpression

from pp_blackstart.model.algebra import Block
from pp_blackstart.model.compiler import OTHER_SOLVER, UserBound
from pp_blackstart.support.errors import BlackstartError, listing

_SUPPORTED = (
    pyo.Var, pyo.Constraint, pyo.Objective, pyo.Expression, pyo.Param, pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Block,
    pyo.Suffix,
)  # fmt: skip
# Building the scenarios fills this expression in, so a change to it is not the user's.
_FILLED_IN_LATER = "second_stage"


class ModelChanges(NamedTuple):
    """What the user's function has added.

    Attributes:
        variables, constraints: Its Pyomo components.
        bounds: The built-in variables that it has fixed or bounded.
        objective: Its objective, or None if it has kept the built-in one.
    """

    variables: list[Any]
    constraints: list[Any]
    bounds: list[UserBound]
    objective: Any

    @property
    def names(self) -> tuple[str, ...]:
        """The names of its rules."""
        bounded = (f"the bounds on {bound.variable.parent_component().name}" for bound in self.bounds)
        return tuple(dict.fromkeys([*(constraint.name for constraint in self.constraints), *bounded]))


class BuiltInParts:
    """The components that the package has put into a model, with the state that they had then.

    Attributes:
        variables, constraints: Those components, in the order of their making.
    """

    def __init__(self) -> None:
        self.variables: list[Any] = []
        self.constraints: list[Any] = []
        self._ids: set[int] = set()
        # Each component with its name, and the bounds and domain or the expression of each of its members.
        self._variable_states: list[tuple[Any, str, list[tuple[Any, Any]]]] = []
        self._expressions: list[tuple[Any, str, list[Any]]] = []

    @contextmanager
    def recording(self, model: Block) -> Iterator[None]:
        """Record the components that are added to the model meanwhile."""
        earlier = {id(component) for component in model.component_objects()}
        yield
        for component in model.component_objects():
            if id(component) not in earlier:
                self._record(component)

    def _record(self, component: Any) -> None:
        if component.ctype is pyo.Var:
            self.variables.append(component)
            states = [(variable.bounds, variable.domain) for variable in component.values()]
            self._variable_states.append((component, component.name, states))
        elif component.ctype in (pyo.Constraint, pyo.Expression) and component.name != _FILLED_IN_LATER:
            if component.ctype is pyo.Constraint:
                self.constraints.append(component)
            self._expressions.append((component, component.name, [member.expr for member in component.values()]))
        else:
            return
        self._ids.add(id(component))

    def changes_after(self, model: Block, *, returned: object, default_objective: Any) -> ModelChanges:
        """Return what the user's function has added, and put the built-in variables' bounds back as they were.

        `returned` is the function's result, and `default_objective` the expression of the built-in objective.
        """
        is_loose_component = isinstance(returned, pyo.Component) and returned.model() is not model
        if is_loose_component or isinstance(returned, RelationalExpression):
            raise BlackstartError(
                "extra has returned a rule, but has to add it to the model, as in model.my_rule = Constraint(expr=...)."
            )
        active = list(model.component_objects(active=True))
        self._refuse_changed_rules({id(component) for component in active})
        for component in active:
            if component.ctype not in _SUPPORTED:
                kind = component.ctype.__name__
                raise BlackstartError(f"extra adds {component.name}, and a {kind} is not supported. {OTHER_SOLVER}")
        added = [component for component in active if id(component) not in self._ids]
        return ModelChanges(
            variables=[component for component in added if component.ctype is pyo.Var],
            constraints=[component for component in added if component.ctype is pyo.Constraint],
            bounds=list(self._take_back_bounds()),
            objective=_new_objective(model, default_objective),
        )

    def _refuse_changed_rules(self, active_ids: set[int]) -> None:
        for component, name, _ in (*self._variable_states, *self._expressions):
            if id(component) not in active_ids:
                _refuse_change(f"removes or deactivates {name}")
        for component, name, expressions in self._expressions:
            members = list(component.values())
            is_same = len(members) == len(expressions) and all(
                member.expr is expression and member.active
                for member, expression in zip(members, expressions, strict=True)
            )
            if not is_same:
                _refuse_change(f"changes or deactivates {name}")

    def _take_back_bounds(self) -> Iterator[UserBound]:
        for component, _, states in self._variable_states:
            for variable, (bounds, domain) in zip(component.values(), states, strict=True):
                if variable.domain is not domain:
                    _refuse_change(f"changes the domain of {variable.name}")
                if variable.bounds == bounds and not variable.fixed:
                    continue
                lower, upper = _as_numbers(variable.bounds)
                least, most = _as_numbers(bounds)
                if lower < least or upper > most:
                    _refuse_change(f"widens the bounds on {variable.name}")
                if variable.fixed:
                    if variable.value is None:
                        raise BlackstartError(f"extra fixes {variable.name} without a value. Use fix(value).")
                    lower = upper = float(variable.value)
                variable.unfix()
                variable.bounds = bounds
                yield UserBound(variable, lower, upper)


def _as_numbers(bounds: tuple[float | None, float | None]) -> tuple[float, float]:
    lower, upper = bounds
    return (-math.inf if lower is None else lower), (math.inf if upper is None else upper)


def _refuse_change(change: str) -> NoReturn:
    raise BlackstartError(
        f"extra {change}, which is built in. It may only add rules and replace the objective. "
        "To loosen a built-in rule, change its setting with configure()."
    )


def _new_objective(model: Block, default_objective: Any) -> Any:
    """Return the model's one active objective, or None if that is still the built-in one."""
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        found = f"the active objectives {listing(objective.name for objective in objectives)}"
        raise BlackstartError(
            f"extra leaves {found if objectives else 'no active objective'}, and there has to be one. "
            "To replace the objective, set model.objective.expr, or deactivate it and add your own."
        )
    (objective,) = objectives
    return None if objective.expr is default_objective and objective.is_minimizing() else objective
