"""The coarse model of the field rules. It has only what holds for any switching, so it bounds the exact model.

It has no switching events and no islands. A segment is live only as far out as an island can have grown. Each pick-up
has at least the surge of a load that was dark for one step, or since the outage began if it is the load's first.
`cold_load.py` explains the terms for the surge.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import networkx as nx
import numpy as np
import pyomo.environ as pyo

from pp_blackstart.model.algebra import SIDES, Block, Expr, rule, value_at, weighted_sum
from pp_blackstart.model.cold_load import goes_off, is_on, load_groups, may_warm, warming_variable
from pp_blackstart.model.frequency import source_limits
from pp_blackstart.model.initial_values import set_point_mw
from pp_blackstart.model.milp import Program
from pp_blackstart.model.playbook_program import FIRST_STAGE
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.scenario import Scenario

# These constraints keep their rows in every step, since the objective reaches the last step through them.
_KEPT_TO_THE_END = ("energy_used", "minimum_load", "critical_deadline", "tail_excess", "grid_restores")


def add_switching(operation: Block, scope: Scope) -> None:
    """Add the statuses of sources, segments, links and loads, and the rules that tie them to live segments.

    A status may be a fraction, except that of a segment with load that has no switch. Links always have their
    emergency rating.
    """
    study, links, steps = scope.study, scope.study.feeder.links, scope.steps
    overload = study.overload_allowance.emergency_factors - 1
    switched = range(len(scope.switched_groups))

    def live_domain(_: Block, segment: int, t: int) -> object:
        return pyo.Binary if segment in study.demand.segments_with_unswitched_load else pyo.UnitInterval

    def zero_in_first_step(_: Block, key: int, t: int) -> tuple[int, int]:
        return (0, 0) if t == 0 else (0, 1)

    operation.start = pyo.Var(list(scope.slots), steps, bounds=(0, 1))
    operation.live = pyo.Var(scope.segments, steps, domain=live_domain)
    operation.closed = pyo.Var(scope.links, steps, bounds=(0, 1))
    operation.overload = pyo.Var(scope.links, steps, bounds=lambda _, link, t: (overload[link], overload[link]))
    operation.pick_up = pyo.Var(switched, steps, bounds=(0, 1))
    operation.late = pyo.Var(scope.segments if study.time.due_step is not None else [], steps, bounds=(0, 1))
    operation.darkens = pyo.Var(scope.segments, steps, bounds=zero_in_first_step)
    operation.sheds = pyo.Var(switched, steps, bounds=zero_in_first_step)
    # The rows that are shared with the exact model look for these events. Here there are none.
    operation.synchronize = pyo.Var([], steps)
    operation.stops = pyo.Var([], steps)
    operation.opens = pyo.Var([], steps)

    @rule(operation, scope.slots, steps)
    def source_runs(slot: int, t: int) -> Expr:
        """A source runs only in a live segment."""
        return operation.start[slot, t] <= operation.live[scope.slots[slot].segment, t]

    @rule(operation, scope.links, SIDES, steps)
    def closed_between_live(link: int, side: int, t: int) -> Expr:
        """Both sides of a closed switch are live."""
        return operation.closed[link, t] <= operation.live[links[link].segments[side], t]

    @rule(operation, switched, steps)
    def pick_up_needs_voltage(group: int, t: int) -> Expr:
        """A load is on only in a live segment."""
        return operation.pick_up[group, t] <= operation.live[scope.switched_groups[group].segment, t]


def _comes_on(operation: Block, scope: Scope, kind: str, group: int, t: int) -> Expr:
    """Return the share of a group that comes on in this step. In the first step that is all which is on."""
    was_on = is_on(operation, scope, kind, group, t - 1) if t > 0 else 0
    return is_on(operation, scope, kind, group, t) - was_on + goes_off(operation, scope, kind, group, t)


def _comes_on_first(operation: Block, kind: str, group: int, t: int) -> Expr:
    """Return the share of a group that comes on for the first time in this step."""
    return operation.ever[kind, group, t] - value_at(operation.ever, kind, group, t - 1)


def add_warming(operation: Block, scope: Scope) -> None:
    """Add the variables for the surge, with `ever` as the share of a group that has been on so far."""
    groups, ages = list(load_groups(scope)), range(len(scope.study.demand.surge))
    operation.groups = pyo.Set(initialize=groups, dimen=2)
    operation.ever = pyo.Var(operation.groups, scope.steps, bounds=(0, 1))
    operation.warming = warming_variable(operation, scope, operation.groups)

    @rule(operation, groups, range(3), scope.steps)
    def first_pick_up(kind: str, group: int, row: int, t: int) -> Expr:
        """Load that is on has had its first pick-up. That is never undone, and is part of what comes on in its step."""
        if row == 0:
            return is_on(operation, scope, kind, group, t) - operation.ever[kind, group, t] <= 0
        first = _comes_on_first(operation, kind, group, t)
        if row == 1:
            return -first <= 0
        return first - _comes_on(operation, scope, kind, group, t) <= 0

    @rule(operation, groups, ages[1:], scope.steps_after_live)
    def warms_while_on(kind: str, group: int, age: int, t: int) -> Expr:
        """A surge goes on into the next step, except for the share of the load that goes off."""
        if not may_warm(operation, kind, group, age, t):
            return None
        ended = goes_off(operation, scope, kind, group, t) if t > 0 else 1 - is_on(operation, scope, kind, group, t)
        before = value_at(operation.warming, kind, group, age - 1, t - 1)
        return operation.warming[kind, group, age, t] >= before - ended


def add_cooling(outage: Block, operation: Block, scope: Scope, scenario: Scenario) -> None:
    """Add the least surge that a pick-up has in this scenario."""
    cooling, groups = scope.study.time.cooling(scenario), load_groups(scope)
    # By step, the share of its warmth that a load keeps if it has been dark since the plan began.
    warmth_kept = np.append(1, (1 - cooling).cumprod()).tolist()

    @rule(outage, groups if scope.study.demand.surge else (), _steps_through_handover(scope, scenario))
    def least_surge(kind: str, group: int, t: int) -> Expr:
        """A load that comes on has been dark for a step at least, and for the whole outage if it is its first time."""
        after_one_step = float(cooling[t - 1]) if t > 0 else 0.0
        since_outage = 1 - (1 - groups[kind, group].cold_load_state.coldness) * warmth_kept[t]
        terms = [
            (after_one_step, _comes_on(operation, scope, kind, group, t)),
            (since_outage - after_one_step, _comes_on_first(operation, kind, group, t)),
        ]
        return operation.warming[kind, group, 0, t] >= weighted_sum(terms)


def add_reach(outage: Block, operation: Block, design: Block, scope: Scope, scenario: Scenario) -> None:
    """Add how far the islands can have grown by each step."""
    study, slots = scope.study, scope.slots
    hops = _steps_to_reach(scope, scope.arcs)
    initially_live = study.initial_state.live.difference(study.topology.grid_segments)
    ready_step = {
        number: study.ready_step(scenario, slot.existing) if slot.existing else 0 for number, slot in slots.items()
    }

    def near_built_source(segment: int, t: int) -> Expr:
        # An island that is live from the beginning needs no new source, and can grow in the first step already.
        if any(hops[origin].get(segment, np.inf) <= t + 1 for origin in initially_live):
            return None
        near = (slot for slot in slots if ready_step[slot] + hops[slots[slot].segment].get(segment, np.inf) <= t)
        return operation.live[segment, t] <= sum(design.built[slot] for slot in near)

    @rule(outage, hops, range(2), _island_steps(scope, scenario))
    def within_reach(segment: int, row: int, t: int) -> Expr:
        """An island grows from a source that is built, by one segment a step and what is joined to that."""
        if row == 0:
            return near_built_source(segment, t)
        steps_from = {origin: hops[origin].get(segment, np.inf) for origin in hops}
        live_before = sum(value_at(operation.live, origin, t - 1) for origin in hops if steps_from[origin] <= 1)
        running = sum(operation.start[slot, t] for slot in slots if steps_from[slots[slot].segment] == 0)
        return operation.live[segment, t] <= live_before + running


def add_sources_left(outage: Block, operation: Block, design: Block, scope: Scope, scenario: Scenario) -> None:
    """Add that PV and storage cannot keep a segment live once the grid has taken over the sources that led to it."""
    usable, without_grids = scope.study.window(scenario).usable, scope.segments_without_grid
    # By segment and step, the segments that may still be in one island with it.
    still_joinable: dict[tuple[int, int], list[int]] = {}
    for t in _island_steps(scope, scenario):
        left = [segment for segment in without_grids if usable[segment, t]]
        if len(left) < len(without_grids):
            for component in nx.connected_components(scope.graph.subgraph(left)):
                still_joinable |= {(segment, t): sorted(component) for segment in component}

    @rule(outage, still_joinable)
    def source_left(segment: int, t: int) -> Expr:
        """A live segment has a source among the segments that the grid has neither taken over nor parted from it."""
        slots = (slot for other in still_joinable[segment, t] for slot in scope.slots_in[other])
        return operation.live[segment, t] <= sum(design.built[slot] for slot in slots)


def add_droop(outage: Block, operation: Block, design: Block, scope: Scope, scenario: Scenario) -> None:
    """Add the most power that a source's droop line allows, for as long as its set-point cannot have moved."""
    slots, limits, initially_live = scope.slots, source_limits(scope), scope.study.initial_state.live
    hops, steps = _steps_to_reach(scope, list(product(scope.links, SIDES))), _island_steps(scope, scenario)
    if any(slot.fuelled for slot in slots.values()):
        # Beside a generator a set-point may move in any step. So only a start from dark in the first step is limited.
        steps = range(0) if initially_live else steps[:1]

    @rule(outage, slots, steps)
    def droop_before_any_closing(slot: int, t: int) -> Expr:
        """A source is on the droop line that it started on, until its island can have met another source."""
        if t == 0 and not initially_live:
            return operation.p_mw[slot, 0] <= limits[slot].max_step(1) * design.mva[slot]
        droop_pu = limits[slot].steady[1]
        beyond_droop_mw = (1 - droop_pu) * slots[slot].mva_range.most
        if beyond_droop_mw <= 0:
            return None
        # Islands that synchronize in step t - 1 were live in step t - 2. So each has grown by t - 2 links at most,
        # and one more link joins them.
        reach = len(scope.segments) if initially_live else max(0, 2 * (t - 2) + 1)
        hops_to = hops[slots[slot].segment]
        partners = (other for other in slots if other != slot and hops_to.get(slots[other].segment, np.inf) <= reach)
        n_partners = sum(design.built[other] for other in partners)
        on_droop_line = set_point_mw(operation, slot) + droop_pu * design.mva[slot]
        return operation.p_mw[slot, t] <= on_droop_line + beyond_droop_mw * n_partners


def _steps_to_reach(scope: Scope, arcs: Sequence[tuple[int, int]]) -> dict[int, dict[int, int]]:
    """Return the fewest steps in which an island grows along these arcs, from each segment to each that it can reach.

    It passes no grid's segment. A link that may be closed while dead takes no step, in either direction.
    """
    instant_links = {link for link, _ in scope.possible_dead_arcs}
    graph = nx.empty_graph(scope.segments, nx.MultiDiGraph)
    for link, side in arcs:
        ends = scope.study.feeder.links[link].segments
        graph.add_edge(ends[1 - side], ends[side], weight=0 if link in instant_links else 1)
    graph.remove_nodes_from(scope.study.topology.grid_segments)
    return dict(nx.all_pairs_dijkstra_path_length(graph))


def _n_island_steps(scope: Scope, scenario: Scenario) -> int:
    return int(scope.study.window(scenario).usable.any(axis=0).sum())


def _island_steps(scope: Scope, scenario: Scenario) -> range:
    """Return the steps in which some segment may still be part of an island."""
    return scope.steps[: _n_island_steps(scope, scenario)]


def _steps_through_handover(scope: Scope, scenario: Scenario) -> range:
    """Return the steps up to and including the one in which the grid takes the last segment over."""
    return scope.steps[: _n_island_steps(scope, scenario) + 1]


def without_rows_after_handover(program: Program, scope: Scope, scenarios: Sequence[Scenario]) -> Program:
    """Return a coarse program of the field rules without the rows of the steps in which no island is left.

    `scenarios` are those whose columns the program has, in their order. Any other kind of program comes back as it is.
    """
    if not (scope.coarse and scope.study.settings.field_rules):
        return program
    n_kept_steps = np.array([len(_steps_through_handover(scope, scenario)) for scenario in scenarios])
    is_late_step = np.array(scope.steps) >= n_kept_steps[:, None, None]
    is_late_column = np.zeros(len(program.cost))
    for name, columns in program.columns.items():
        if name not in FIRST_STAGE and columns.size:
            is_late_column[columns.reshape(len(scenarios), -1, scope.study.n_steps)] = is_late_step
    has_no_late_column = abs(program.rows.matrix) @ is_late_column == 0
    kept = has_no_late_column | program.rows.come_from(*_KEPT_TO_THE_END)
    return replace(program, rows=program.rows.select(kept))
