"""Cold load under the field rules: a surge that grows with the time in the dark, and ends when the load goes off.

A load's coldness is the share of the full surge that it would draw if it came on. `cold` is that share in each step.
`warming[..., age, t]` is the coldness with which a load came on `age` steps before step `t`, if it has stayed on since.

A group of loads is known by its kind and its number among the groups of that kind.
"""

import pyomo.environ as pyo

from pp_blackstart.model.algebra import Block, Expr, rule, value_at, weighted_sum
from pp_blackstart.model.groups import InjectionGroup
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.scenario import Scenario

# The kinds: loads that come on with their segment, and loads with a switch. Each is also the name of the variable for
# their demand. The names are the paper's, in which exactly the critical loads have no switch.
UNSWITCHED = "critical"
SWITCHED = "other"


def load_groups(scope: Scope) -> dict[tuple[str, int], InjectionGroup]:
    """Return all groups of loads, by their kind and number."""
    unswitched = {(UNSWITCHED, number): group for number, group in scope.unswitched_groups.items()}
    switched = {(SWITCHED, number): group for number, group in enumerate(scope.switched_groups)}
    return unswitched | switched


def is_on(operation: Block, scope: Scope, kind: str, group: int, t: int) -> Expr:
    """Return the variable that says whether a group of loads is on."""
    if kind == SWITCHED:
        return operation.pick_up[group, t]
    return operation.live[scope.unswitched_groups[group].segment, t]


def goes_off(operation: Block, scope: Scope, kind: str, group: int, t: int) -> Expr:
    """Return the variable that says whether a group of loads goes off in this step."""
    if kind == SWITCHED:
        return operation.sheds[group, t]
    return operation.darkens[scope.unswitched_groups[group].segment, t]


def surge_share(operation: Block, scope: Scope, kind: str, group: int, t: int) -> Expr:
    """Return what a group draws on top of its usual power, as a share of that power."""
    return weighted_sum(
        (full_surge, operation.warming[kind, group, age, t])
        for age, full_surge in enumerate(scope.study.demand.surge)
        if may_warm(operation, kind, group, age, t)
    )


def may_warm(operation: Block, kind: str, group: int, age: int, t: int) -> bool:
    """Return whether a group can have come on `age` steps before step `t`, in the plan or before it began."""
    age_before_first_step = age - t - 1
    return age <= t or ("warming", kind, group, age_before_first_step) in operation.initial_values


def warming_variable(operation: Block, scope: Scope, groups: pyo.Set) -> pyo.Var:
    """Return the variable `warming` for these groups. It is fixed at 0 where no pick-up can have that age."""

    def bounds(_: Block, kind: str, group: int, age: int, t: int) -> tuple[int, int]:
        return (0, 1) if may_warm(operation, kind, group, age, t) else (0, 0)

    return pyo.Var(groups, range(len(scope.study.demand.surge)), scope.steps, bounds=bounds)


def add_warming(operation: Block, scope: Scope) -> None:
    """Add the variables `cold` and `warming`, and how a surge ages while its load is on."""
    ages = range(len(scope.study.demand.surge))
    groups = list(load_groups(scope)) if ages else []
    operation.cold = pyo.Var(pyo.Set(initialize=groups, dimen=2), scope.steps, bounds=(0, 1))
    operation.warming = warming_variable(operation, scope, pyo.Set(initialize=groups, dimen=2))

    @rule(operation, groups, ages, range(3), scope.steps)
    def warms_while_on(kind: str, group: int, age: int, row: int, t: int) -> Expr:
        """A load keeps the coldness with which it came on for as long as it stays on, and has none once it is off."""
        if not may_warm(operation, kind, group, age, t):
            return None
        if age == 0:
            coldness = operation.cold[kind, group, t]
        else:
            coldness = value_at(operation.warming, kind, group, age - 1, t - 1)
        warming, on = operation.warming[kind, group, age, t], is_on(operation, scope, kind, group, t)
        # The three rows are the linear form of warming = coldness * on.
        if row == 0:
            return warming - coldness <= 0
        if row == 1:
            return warming - on <= 0
        return coldness + on - 1 - warming <= 0


def add_cooling(outage: Block, operation: Block, scope: Scope, scenario: Scenario) -> None:
    """Add how loads cool in this scenario's steps, and the feeder's total surge."""
    demand, groups = scope.study.demand, load_groups(scope)
    cooling = scope.study.time.cooling(scenario).tolist()
    multipliers = {group.profile: demand.multiplier(scenario, group.profile).tolist() for group in groups.values()}

    @rule(outage, groups if demand.surge else (), scope.steps)
    def cools_while_dark(kind: str, group: int, t: int) -> Expr:
        """In each dark step a load's coldness goes a share of the rest of the way to 1. After a step on, it is 0."""
        if t == 0:
            return operation.cold[kind, group, 0] == groups[kind, group].cold_load_state.coldness
        cold_if_dark = operation.cold[kind, group, t - 1] - operation.warming[kind, group, 0, t - 1]
        was_dark = 1 - is_on(operation, scope, kind, group, t - 1)
        cooled = weighted_sum([(1 - cooling[t - 1], cold_if_dark), (cooling[t - 1], was_dark)])
        return operation.cold[kind, group, t] == cooled

    # Every valid plan obeys the next two rows anyway. Without them, a load that is on in part could evade its surge.
    never_on = {key: _coldness_until_first_pick_up(group, cooling) for key, group in groups.items()}

    @rule(outage, groups if demand.surge else (), scope.steps)
    def first_surge(kind: str, group: int, t: int) -> Expr:
        """A load that comes on, and has not gone off before, has cooled since the plan began."""
        if groups[kind, group].cold_load_state.on:
            return None
        rise = is_on(operation, scope, kind, group, t) - (is_on(operation, scope, kind, group, t - 1) if t else 0)
        n_falls = sum(goes_off(operation, scope, kind, group, earlier) for earlier in range(t))
        return operation.warming[kind, group, 0, t] >= never_on[kind, group][t] * (rise - n_falls)

    @rule(outage, groups, range(1, len(demand.surge)), scope.steps[1:])
    def surge_lasts(kind: str, group: int, age: int, t: int) -> Expr:
        """A surge goes on to its next stage, unless its load goes off."""
        if not may_warm(operation, kind, group, age, t):
            return None
        earlier = operation.warming[kind, group, age - 1, t - 1]
        return operation.warming[kind, group, age, t] >= earlier - goes_off(operation, scope, kind, group, t)

    @rule(outage, scope.steps)
    def surge_in_total(t: int) -> Expr:
        """The feeder's surge is the sum of the loads' surges, each in MVA on the load's heaviest phase."""
        return operation.surge_mva[t] == weighted_sum(
            (group.surge_mva * multipliers[group.profile][t], surge_share(operation, scope, kind, number, t))
            for (kind, number), group in groups.items()
        )


def _coldness_until_first_pick_up(group: InjectionGroup, cooling: list[float]) -> list[float]:
    """Return how cold a group is in each step if it has been dark since the plan began."""
    coldness = [group.cold_load_state.coldness]
    for share in cooling:
        coldness.append(coldness[-1] + share * (1 - coldness[-1]))
    return coldness
