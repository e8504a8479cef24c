"""The coarse model of the field rules: only what follows from them for any switching, so that it bounds the exact one.

It has no events and no islands. A segment is live only as far out as a source can have got, and each pick-up has at
least the surge of a load that was dark for one step, or since the outage began if it is the first.
"""

from collections.abc import Sequence
from dataclasses import replace

import networkx as nx
import numpy as np
import pyomo.environ as pyo

from pp_blackstart.model.algebra import Block, Expr, at, dot, rule
from pp_blackstart.model.cold_load import is_on, load_groups, may_warm
from pp_blackstart.model.initial_values import set_point_mw
from pp_blackstart.model.milp import Program
from pp_blackstart.model.playbook_program import FIRST_STAGE
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.limits.frequency_limits import step_limits
from pp_blackstart.study.scenario import Scenario

# The objective refers to the last step through these.
_TO_THE_END = ("energy_used", "minimum_load", "critical_deadline", "tail_excess", "grid_restores")


def add_switching(b: Block, d: Block, scope: Scope) -> None:
    study, links, steps, whole = (
        scope.study,
        scope.study.feeder.links,
        scope.steps,
        scope.study.demand.segments_with_unswitched_load,
    )
    most = study.overload_allowance.emergency_factors - 1
    b.start = pyo.Var(list(scope.slots), steps, bounds=(0, 1))
    b.live = pyo.Var(scope.segments, steps, domain=lambda _, m, t: pyo.Binary if m in whole else pyo.UnitInterval)
    b.closed = pyo.Var(scope.links, steps, bounds=(0, 1))
    b.overload = pyo.Var(scope.links, steps, bounds=lambda _, e, t: (most[e], most[e]))
    b.pick_up = pyo.Var(range(len(scope.switched_groups)), steps, bounds=(0, 1))
    b.late = pyo.Var(scope.segments if study.time.due_step is not None else [], steps, bounds=(0, 1))
    b.darkens = pyo.Var(scope.segments, steps, bounds=lambda _, m, t: (0, int(t > 0)))
    b.sheds = pyo.Var(range(len(scope.switched_groups)), steps, bounds=lambda _, g, t: (0, int(t > 0)))
    b.synchronize, b.stops, b.opens = (pyo.Var([], steps) for _ in range(3))

    @rule(b, scope.slots, steps)
    def source_runs(k: int, t: int) -> Expr:
        """A source runs only in a live segment."""
        return b.start[k, t] <= b.live[scope.slots[k].segment, t]

    @rule(b, scope.links, (0, 1), steps)
    def closed_between_live(e: int, side: int, t: int) -> Expr:
        """Both sides of a closed switch are live."""
        return b.closed[e, t] <= b.live[links[e].segments[side], t]

    @rule(b, range(len(scope.switched_groups)), steps)
    def pick_up_needs_voltage(g: int, t: int) -> Expr:
        """A load is on only in a live segment."""
        return b.pick_up[g, t] <= b.live[scope.switched_groups[g].segment, t]


def _falls(b: Block, scope: Scope, kind: str, g: int, t: int) -> Expr:
    return b.sheds[g, t] if kind == "other" else b.darkens[scope.unswitched_groups[g].segment, t]


def _rises(b: Block, scope: Scope, kind: str, g: int, t: int) -> Expr:
    return is_on(b, scope, kind, g, t) - (is_on(b, scope, kind, g, t - 1) if t else 0) + _falls(b, scope, kind, g, t)


def add_warming(b: Block, scope: Scope) -> None:
    """`ever` is the share of a group that has been on."""
    groups, ages = list(load_groups(scope)), range(len(scope.study.demand.surge))
    keys = pyo.Set(initialize=groups, dimen=2)
    b.groups = keys
    b.ever = pyo.Var(keys, scope.steps, bounds=(0, 1))
    b.warming = pyo.Var(keys, ages, scope.steps, bounds=lambda _, *key: (0, int(may_warm(b, *key))))

    @rule(b, groups, range(3), scope.steps)
    def first_pick_up(kind: str, g: int, which: int, t: int) -> Expr:
        """What is on has been picked up for a first time."""
        now, first = b.ever[kind, g, t], b.ever[kind, g, t] - at(b.ever, kind, g, t - 1)
        return (is_on(b, scope, kind, g, t) - now, -first, first - _rises(b, scope, kind, g, t))[which] <= 0

    @rule(b, groups, ages[1:], scope.changing)
    def warms_while_on(kind: str, g: int, age: int, t: int) -> Expr:
        """A surge goes on unless the load goes off."""
        if not may_warm(b, kind, g, age, t):
            return None
        ended = _falls(b, scope, kind, g, t) if t else 1 - is_on(b, scope, kind, g, t)
        return b.warming[kind, g, age, t] >= at(b.warming, kind, g, age - 1, t - 1) - ended


def add_cooling(o: Block, b: Block, scope: Scope, scenario: Scenario) -> None:
    cooling, groups = scope.study.time.cooling(scenario), load_groups(scope)
    still_warm = np.append(1, (1 - cooling).cumprod()).tolist()

    @rule(o, groups if scope.study.demand.surge else (), _steps(scope, scenario))
    def least_surge(kind: str, g: int, t: int) -> Expr:
        """A load that comes on has been dark for a step at least, and for the whole outage if it is its first time."""
        least, first = float(cooling[t - 1]) * (t > 0), b.ever[kind, g, t] - at(b.ever, kind, g, t - 1)
        since_start = 1 - (1 - groups[kind, g].cold_load_state.coldness) * still_warm[t]
        return b.warming[kind, g, 0, t] >= dot([(least, _rises(b, scope, kind, g, t)), (since_start - least, first)])


def add_reach(o: Block, b: Block, d: Block, scope: Scope, scenario: Scenario) -> None:
    """How far the islands can have grown, and what their droop allows."""
    study, places, links, grids = scope.study, scope.slots, scope.study.feeder.links, scope.study.topology.grid_segments
    steps = _steps(scope, scenario)[: study.window(scenario).usable.any(axis=0).sum()]
    arcs, onset = nx.empty_graph(scope.segments, nx.DiGraph), study.initial_state
    arcs.add_edges_from(links[e].segments[:: 2 * side - 1] for e, side in scope.arcs)
    outward = dict(nx.all_pairs_shortest_path_length(nx.restricted_view(arcs, grids, [])))
    apart = dict(nx.all_pairs_shortest_path_length(nx.restricted_view(scope.graph, grids, [])))
    ready = {k: study.ready_step(scenario, place.existing) if place.existing else 0 for k, place in places.items()}
    limits = {
        k: step_limits(study, place.controller, place.existing, beside_battery=False) for k, place in places.items()
    }

    @rule(o, outward, (0, 1), steps)
    def within_reach(m: int, which: int, t: int) -> Expr:
        """An island grows from a source that is built, by one segment a step."""
        if which:
            before = sum(at(b.live, near, t - 1) for near in (m, *arcs.predecessors(m)))
            return b.live[m, t] <= before + sum(b.start[k, t] for k in scope.slots_in[m])
        if any(outward[x].get(m, np.inf) <= t + 1 for x in onset.live.difference(grids)):
            return None
        near = (k for k, place in places.items() if ready[k] + outward[place.segment].get(m, np.inf) <= t)
        return b.live[m, t] <= sum(d.built[k] for k in near)

    governed = any(place.fuelled for place in places.values())

    @rule(o, () if onset.live and governed else places, steps[:1] if governed else steps)
    def droop_before_any_closing(k: int, t: int) -> Expr:
        """A source is on the droop line that it started on until its island can have met another source."""
        if not t and not onset.live:
            return b.p_mw[k, 0] <= limits[k].max_step(1) * d.mva[k]
        hops, within = apart[places[k].segment], len(scope.segments) if onset.live else max(0, 2 * t - 3)
        met = sum(d.built[j] for j in places if j != k and hops.get(places[j].segment, np.inf) <= within)
        beyond = (1 - limits[k].steady[1]) * places[k].mva_range[1]
        most = set_point_mw(b, k) + limits[k].steady[1] * d.mva[k] + beyond * met
        return b.p_mw[k, t] <= most if beyond > 0 else None


def _steps(scope: Scope, scenario: Scenario) -> range:
    """Until the last segment has been handed over."""
    return scope.steps[: scope.study.window(scenario).usable.any(axis=0).sum() + 1]


def cut_short(program: Program, scope: Scope, scenarios: Sequence[Scenario]) -> Program:
    """An outline without the rows of the steps after those, in which no island is left. Others stay whole."""
    if not (scope.coarse and scope.study.settings.field_rules):
        return program
    later, ends = np.zeros(len(program.cost)), np.array([len(_steps(scope, scenario)) for scenario in scenarios])
    for columns in (own for name, own in program.columns.items() if name not in FIRST_STAGE and own.size):
        later[columns.reshape(len(ends), -1, scope.study.n_steps)] = scope.steps >= ends[:, None, None]
    kept = (abs(program.rows.matrix) @ later == 0) | program.rows.come_from(*_TO_THE_END)
    return replace(program, rows=program.rows.select(kept))
