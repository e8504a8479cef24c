"""Rules about whole islands: one closing a step, no loops, and which sources may move their set-point.

The model has no variable for an island. It spreads a property along the closed links instead, in one of two ways.
A label or a mark is equal on both sides of each closed link. A permit is a notional flow, which reaches a segment only
from an origin in the same island.
"""

from collections.abc import Callable

import pyomo.environ as pyo

from pp_blackstart.model.algebra import SIDES, SIGNS, Block, Expr, inflow_sign, rule, value_at
from pp_blackstart.model.link_states import carrying, synchronizes
from pp_blackstart.model.scope import Scope


def add_single_closings(operation: Block, scope: Scope) -> None:
    """Let each island take part in one synchronization a step, and never in one with itself.

    Each island has one label, and a synchronizing switch dictates a unique label to each of its sides. So two closings
    on one island would contradict each other, and so would a closing with both ends on one island. The latter is the
    only way in which a loop could form, because an ordinary switch closes onto a dead segment.
    """
    links, grids, steps = scope.study.feeder.links, scope.study.topology.grid_segments, scope.steps_after_live
    switch_sides = [(link, side) for link in scope.sync_links for side in SIDES]
    operation.label = pyo.Var(scope.segments, scope.steps, bounds=(0, 1))

    @rule(operation, scope.links, SIGNS, steps)
    def one_label_an_island(link: int, sign: int, t: int) -> Expr:
        """Segments that a closed link joins have the same label."""
        first, second = links[link].segments
        return sign * (operation.label[first, t] - operation.label[second, t]) <= 1 - carrying(operation, link, t)

    @rule(operation, grids[1:], steps)
    def grids_are_one_island(grid: int, t: int) -> Expr:
        """All external grids count as one island, so they are never joined through the feeder."""
        return operation.label[grid, t] == operation.label[grids[0], t]

    @rule(operation, switch_sides, SIGNS, steps)
    def closing_sets_labels(link: int, side: int, sign: int, t: int) -> Expr:
        """A closing smart switch gives each side a label that no other side of any switch has."""
        dictated = switch_sides.index((link, side)) / (len(switch_sides) - 1)
        most_difference = 1 - dictated if sign > 0 else dictated
        difference = operation.label[links[link].segments[side], t] - dictated
        return sign * difference <= most_difference * (1 - synchronizes(operation, link, t))


def add_permits(operation: Block, scope: Scope) -> None:
    """Add the blocks `synchronizing` and `tied`, whose `permit` is positive only where a source's island is so.

    Under the field rules an island in which a generator runs counts as synchronizing, and there is no block `tied`.
    """
    grids, field_rules = scope.study.topology.grid_segments, scope.study.settings.field_rules

    def synchronizes_here(segment: int, t: int) -> Expr:
        n_closings = sum(synchronizes(operation, link, t) for link, _ in scope.ports[segment])
        if not field_rules:
            return n_closings
        generators = [slot for slot in scope.slots_in[segment] if scope.slots[slot].fuelled]
        return n_closings + sum(operation.start[slot, t] for slot in generators)

    def grid_was_live_here(segment: int, t: int) -> Expr:
        return value_at(operation.live, segment, t - 1) if segment in grids else 0

    operation.synchronizing = pyo.Block()
    add_permit(operation.synchronizing, operation, scope, synchronizes_here, scope.segments_with_slot)
    if not field_rules:
        operation.tied = pyo.Block()
        add_permit(operation.tied, operation, scope, grid_was_live_here, scope.segments_with_slot)


def tied_to_grid(operation: Block, segment: int, t: int) -> Expr:
    """Return the permit of a segment whose island was tied to the grid a step earlier, or 0 if there are none."""
    if operation.component("tied") is None:
        return 0
    return operation.tied.permit[segment, t]


def add_battery_islands(operation: Block, scope: Scope) -> None:
    """Add the block `with_battery`, whose `mark` is 1 throughout each island in which a battery runs."""
    operation.with_battery = pyo.Block()
    operation.with_battery.mark = pyo.Var(scope.segments, scope.steps, bounds=(0, 1))
    links, mark = scope.study.feeder.links, operation.with_battery.mark
    batteries = [number for number, slot in scope.slots.items() if not slot.fuelled]

    @rule(operation.with_battery, batteries, scope.steps)
    def marked_at_origin(slot: int, t: int) -> Expr:
        """A segment is marked if a battery runs in it."""
        return mark[scope.slots[slot].segment, t] >= operation.start[slot, t]

    @rule(operation.with_battery, scope.links, SIGNS, scope.steps)
    def marked_throughout(link: int, sign: int, t: int) -> Expr:
        """Segments that a closed link joins have the same mark."""
        first, second = links[link].segments
        return sign * (mark[first, t] - mark[second, t]) <= 1 - carrying(operation, link, t)


def add_permit(
    block: Block, operation: Block, scope: Scope, is_origin: Callable[[int, int], Expr], takers: list[int]
) -> None:
    """Add to `block` a `permit` for each segment in `takers`, which is positive only in an island with an origin.

    Permits arise where `is_origin(segment, t)` is 1, and `passed` counts those that travel along each link.
    """
    n_takers = len(takers)
    block.permit = pyo.Var(takers, scope.steps, bounds=(0, 1))
    block.passed = pyo.Var(scope.links, scope.steps, bounds=(-n_takers, n_takers))

    @rule(block, scope.segments, scope.steps)
    def permit_has_origin(segment: int, t: int) -> Expr:
        """A segment uses or passes on no more permits than it receives or creates."""
        used = block.permit[segment, t] if segment in takers else 0
        received = sum(inflow_sign(side) * block.passed[link, t] for link, side in scope.ports[segment])
        return used <= received + n_takers * is_origin(segment, t)

    @rule(block, scope.links, SIGNS, scope.steps)
    def permit_keeps_to_island(link: int, sign: int, t: int) -> Expr:
        """Permits travel only along closed links."""
        return sign * block.passed[link, t] <= n_takers * carrying(operation, link, t)
