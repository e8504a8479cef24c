"""Field rules: a surge that grows with the time that the load was dark, and ends when it goes off again.

Groups that come on with their segment have the kind "critical", and those that are picked up the kind "other".
"""

import pyomo.environ as pyo

from pp_blackstart.model.algebra import Block, Expr, at, dot, rule
from pp_blackstart.model.groups import InjectionGroup
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.scenario import Scenario


def load_groups(scope: Scope) -> dict[tuple[str, int], InjectionGroup]:
    own = {("critical", g): group for g, group in scope.unswitched_groups.items()}
    return own | {("other", g): group for g, group in enumerate(scope.switched_groups)}


def is_on(b: Block, scope: Scope, kind: str, g: int, t: int) -> Expr:
    return b.pick_up[g, t] if kind == "other" else b.live[scope.unswitched_groups[g].segment, t]


def extra_share(b: Block, scope: Scope, kind: str, g: int, t: int) -> Expr:
    ages = enumerate(scope.study.demand.surge)
    return dot((extra, b.warming[kind, g, age, t]) for age, extra in ages if may_warm(b, kind, g, age, t))


def may_warm(b: Block, kind: str, g: int, age: int, t: int) -> bool:
    """Whether a load can have come on so many steps ago."""
    return age <= t or ("warming", kind, g, age - t - 1) in b.onset


def add_warming(b: Block, scope: Scope) -> None:
    ages = range(len(scope.study.demand.surge))
    groups = list(load_groups(scope)) if ages else []
    b.cold = pyo.Var(pyo.Set(initialize=groups, dimen=2), scope.steps, bounds=(0, 1))
    b.warming = pyo.Var(
        pyo.Set(initialize=groups, dimen=2), ages, scope.steps, bounds=lambda _, *key: (0, int(may_warm(b, *key)))
    )

    @rule(b, groups, ages, range(3), scope.steps)
    def warms_while_on(kind: str, g: int, age: int, which: int, t: int) -> Expr:
        """`warming` is how cold a load was when it came on `age` steps ago, and 0 once it has gone off."""
        if not may_warm(b, kind, g, age, t):
            return None
        before, now = at(b.warming, kind, g, age - 1, t - 1) if age else b.cold[kind, g, t], b.warming[kind, g, age, t]
        on = is_on(b, scope, kind, g, t)
        return (now - before, now - on, before + on - 1 - now)[which] <= 0


def add_cooling(o: Block, b: Block, scope: Scope, scenario: Scenario) -> None:
    study, groups = scope.study, load_groups(scope)
    cooling = study.time.cooling(scenario).tolist()
    level = {group.profile: study.demand.multiplier(scenario, group.profile).tolist() for group in groups.values()}

    @rule(o, groups if study.demand.surge else (), scope.steps)
    def cools_while_dark(kind: str, g: int, t: int) -> Expr:
        """In each dark step a load goes a share of the rest of the way to its full surge."""
        if not t:
            return b.cold[kind, g, 0] == groups[kind, g].cold_load_state.coldness
        kept = b.cold[kind, g, t - 1] - b.warming[kind, g, 0, t - 1]
        dark = 1 - is_on(b, scope, kind, g, t - 1)
        return b.cold[kind, g, t] == dot([(1 - cooling[t - 1], kept), (cooling[t - 1], dark)])

    @rule(o, scope.steps)
    def surge_in_total(t: int) -> Expr:
        """The feeder's surge, on each load's heaviest phase."""
        each = ((own.surge_mva * level[own.profile][t], extra_share(b, scope, *key, t)) for key, own in groups.items())
        return b.surge_mva[t] == dot(each)
