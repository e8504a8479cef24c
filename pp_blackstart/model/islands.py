"""Rules about whole islands: one closing a step, no loops, and which batteries may move their set-point."""

from collections.abc import Callable

import pyomo.environ as pyo

from pp_blackstart.model.algebra import SIGNS, Block, Expr, at, rule
from pp_blackstart.model.link_states import carrying, closing
from pp_blackstart.model.scope import Scope


def add_single_closings(b: Block, scope: Scope) -> None:
    """Give each island one label, and let a closing switch dictate a label of its own to each of its sides.

    Two closings on one island would contradict each other, and so would a closing with both ends on one island.
    That is the only way a loop could form, because an ordinary switch closes onto a dead segment.
    """
    links, grids, steps = scope.study.feeder.links, scope.study.topology.grid_segments, scope.changing
    sides = [(e, side) for e in scope.sync_links for side in (0, 1)]
    b.label = pyo.Var(scope.segments, scope.steps, bounds=(0, 1))

    @rule(b, scope.links, SIGNS, steps)
    def one_label_an_island(e: int, sign: int, t: int) -> Expr:
        """Segments that a branch joins have the same label."""
        first, second = links[e].segments
        return sign * (b.label[first, t] - b.label[second, t]) <= 1 - carrying(b, e, t)

    @rule(b, grids[1:], steps)
    def grids_are_one_island(m: int, t: int) -> Expr:
        """All external grids count as one island, so they are never joined through the feeder."""
        return b.label[m, t] == b.label[grids[0], t]

    @rule(b, sides, SIGNS, steps)
    def closing_sets_labels(e: int, side: int, sign: int, t: int) -> Expr:
        """A closing smart switch gives each side a label that no other side of any switch has."""
        own = sides.index((e, side)) / (len(sides) - 1)
        slack, m = 1 - own if sign > 0 else own, links[e].segments[side]
        return sign * (b.label[m, t] - own) <= slack * (1 - closing(b, e, t))


def add_permits(b: Block, scope: Scope) -> None:
    """`synchronizing` and `tied` can be positive only for a source whose island is in that state.

    Under the field rules, an island in which a generator runs counts as synchronizing, and none is `tied`.
    """
    grids, field = scope.study.topology.grid_segments, scope.study.settings.field_rules
    homes = [m for m in scope.segments if scope.slots_in[m]]

    def at_closing(m: int, t: int) -> Expr:
        generators = [k for k in scope.slots_in[m] if field and scope.slots[k].fuelled]
        return sum(closing(b, e, t) for e, _ in scope.ports[m]) + sum(b.start[k, t] for k in generators)

    def at_grid(m: int, t: int) -> Expr:
        return at(b.live, m, t - 1) if m in grids else 0

    b.synchronizing = pyo.Block()
    add_permit(b.synchronizing, b, scope, at_closing, homes)
    if not field:
        b.tied = pyo.Block()
        add_permit(b.tied, b, scope, at_grid, homes)


def tied(b: Block, m: int, t: int) -> Expr:
    return 0 if b.component("tied") is None else b.tied.permit[m, t]


def add_battery_islands(b: Block, scope: Scope) -> None:
    """`with_battery.mark` is 1 throughout each island in which a battery runs."""
    b.with_battery = pyo.Block()
    b.with_battery.mark = pyo.Var(scope.segments, scope.steps, bounds=(0, 1))
    links, mark = scope.study.feeder.links, b.with_battery.mark

    @rule(b.with_battery, [k for k, place in scope.slots.items() if not place.fuelled], scope.steps)
    def marked_at_origin(k: int, t: int) -> Expr:
        """A segment is marked if a battery runs in it."""
        return mark[scope.slots[k].segment, t] >= b.start[k, t]

    @rule(b.with_battery, scope.links, SIGNS, scope.steps)
    def marked_throughout(e: int, sign: int, t: int) -> Expr:
        """So is the rest of its island."""
        first, second = links[e].segments
        return sign * (mark[first, t] - mark[second, t]) <= 1 - carrying(b, e, t)


def add_permit(p: Block, b: Block, scope: Scope, origin: Callable[[int, int], Expr], takers: list[int]) -> None:
    """Permits start where `origin` is 1 and travel along branches to these segments."""
    most = len(takers)
    p.permit = pyo.Var(takers, scope.steps, bounds=(0, 1))
    p.passed = pyo.Var(scope.links, scope.steps, bounds=(-most, most))

    @rule(p, scope.segments, scope.steps)
    def permit_has_origin(m: int, t: int) -> Expr:
        """A segment uses or passes on no more permits than it receives or creates."""
        received = sum((2 * side - 1) * p.passed[e, t] for e, side in scope.ports[m])
        return (p.permit[m, t] if m in takers else 0) <= received + most * origin(m, t)

    @rule(p, scope.links, SIGNS, scope.steps)
    def permit_keeps_to_island(e: int, sign: int, t: int) -> Expr:
        """Permits travel only along closed branches."""
        return sign * p.passed[e, t] <= most * carrying(b, e, t)
