"""Voltages, regulators, and the ratings of branches inside segments.

A segment is a tree, so each of its voltages and flows is a linear function of what is drawn at its buses.
"""

import numpy as np
import pyomo.environ as pyo

from pp_blackstart.model.algebra import SIGNS, Block, Expr, dot, rule
from pp_blackstart.model.link_states import carrying, closing
from pp_blackstart.model.power import group_terms, overload
from pp_blackstart.model.power_bounds import inner_range
from pp_blackstart.model.scope import Scope
from pp_blackstart.physics.flow import drop_matrix, transfer_matrix
from pp_blackstart.study.power_flow.segment_flow import branch_gain


def add_sites(b: Block, d: Block, scope: Scope) -> None:
    """Where a battery's bus is still open, route its output to the bus that is chosen."""
    open_slots = {m: place for m, place in scope.slots.items() if len(place.buses) > 1}
    most = {bus: place.mva_range[1] / 3 for place in open_slots.values() for bus in place.buses}
    span = scope.channels.span.tolist()
    b.site_output = pyo.Var(list(most), range(len(span)), scope.steps)

    @rule(b, open_slots, range(len(span)), scope.steps)
    def output_by_site(m: int, c: int, t: int) -> Expr:
        """A battery's output enters at the buses of its segment."""
        return b.output[m, c, t] == sum(b.site_output[bus, c, t] for bus in open_slots[m].buses)

    @rule(b, most, range(len(span)), SIGNS, scope.steps)
    def output_at_own_site(bus: int, c: int, sign: int, t: int) -> Expr:
        """It enters only at the battery's own bus."""
        return sign * b.site_output[bus, c, t] <= span[c] * most[bus] * d.site[bus]


class _Drawn:
    """A weighted sum of the power that is drawn at the buses of one segment."""

    def __init__(self, b: Block, scope: Scope, m: int, weights: np.ndarray) -> None:
        """`weights` has a row of six for each bus of the segment's tree."""
        self.b, self.scope, self.m = b, scope, m
        position, spread = scope.study.topology.trees[m].position, scope.channels.spread
        self.factors = [
            sign * float((weights[[position[bus] for bus in group.buses]] * group.powers).sum())
            for sign, group, _ in group_terms(b, scope, m, 0)
        ]
        sources = []
        for e, side in scope.ports[m]:
            branch = scope.study.feeder.links[e].branch
            taken = -np.eye(6) if side else transfer_matrix(branch.shift_degree)
            sources.append((b.flow, e, weights[position[branch.ends[side]]] @ taken @ spread))
        for k, sites in ((k, scope.slots[k].buses) for k in scope.slots_in[m]):
            for bus in sites:
                output, key = (b.site_output, bus) if len(sites) > 1 else (b.output, k)
                sources.append((output, key, -weights[position[bus]] @ spread))
        self.others = [(w, x, key, c) for x, key, row in sources for c, w in enumerate(row.tolist()) if w]

    def at(self, t: int) -> Expr:
        groups = group_terms(self.b, self.scope, self.m, t)
        terms = [(factor, x) for factor, (_, _, x) in zip(self.factors, groups, strict=True)]
        return dot(terms + [(weight, x[key, c, t]) for weight, x, key, c in self.others])


def _weighted(b: Block, scope: Scope, bus: int, weights: np.ndarray, t: int) -> Expr:
    """A weighted sum of a bus's squared voltages."""
    if scope.one_phase:
        return float(weights.sum()) * b.voltage[bus, 0, t]
    return dot(
        (weights[phase], b.voltage[bus, phase, t]) for phase in scope.study.feeder.buses[bus].phases if weights[phase]
    )


def add_voltages(b: Block, d: Block, scope: Scope) -> None:
    study, feeder, steps = scope.study, scope.study.feeder, scope.steps
    buses, regulators = feeder.buses, feeder.regulators
    sites = [(k, bus) for k, place in scope.slots.items() for bus in place.buses]
    roots = {segment.buses[0] for segment in feeder.segments}
    squared = study.voltage_limits**2
    for segment in feeder.segments:
        if segment.grid_vm_pu is not None:
            squared[segment.buses[0]] = segment.grid_vm_pu**2
    b.voltage = pyo.Var(
        pyo.Set(initialize=scope.nodes, dimen=2), steps, bounds=lambda _, i, p, t: tuple(squared[i].tolist())
    )
    b.boost = pyo.Var(range(len(regulators)), steps)

    rows = {}
    for bus, phase in (node for node in scope.nodes if node[0] not in roots):
        m = buses[bus].segment
        tree, root = study.topology.trees[m], feeder.segments[m].buses[0]
        gains = tree.voltage_gains(bus)
        boosts = [
            (float(gains[tree.position[branch.ends[1]]][phase, list(tap.phases)].sum()), u)
            for u, (branch, tap) in enumerate(regulators)
            if branch in feeder.segments[m].branches and tree.position[branch.ends[1]] in gains
        ]
        # A dead segment has no flow, so any voltages within the limits stand for "none". Taps may leave no such ones.
        idle = float(gains[0][phase].sum() * squared[root].mean())
        shift = float(np.clip(idle, *squared[bus])) - idle
        rows[bus, phase] = (
            root,
            gains[0][phase],
            _Drawn(b, scope, m, tree.voltage_sensitivity(bus)[:, phase]),
            boosts,
            shift,
        )

    @rule(b, rows, steps)
    def voltage_in_segment(bus: int, phase: int, t: int) -> Expr:
        """Squared voltage falls along the branches of a segment, with mutual coupling, and follows their ratios."""
        root, gain, fall, boosts, shift = rows[bus, phase]
        added = dot([*((factor, b.boost[u, t]) for factor, u in boosts), (shift, 1 - b.live[buses[bus].segment, t])])
        return b.voltage[bus, phase, t] == _weighted(b, scope, root, gain, t) - fall.at(t) + added

    @rule(b, range(len(regulators)), SIGNS, steps)
    def tap_range(u: int, sign: int, t: int) -> Expr:
        """A regulator adds no more to the squared voltage than its taps allow."""
        branch, tap = regulators[u]
        most = (sign * (tap.gain(np.array([tap.lowest, tap.highest])) ** 2 - 1)).max()
        inlet = branch_gain(branch)[list(tap.phases)].mean(axis=0)
        return sign * b.boost[u, t] <= _weighted(b, scope, branch.ends[0], most * inlet, t)

    @rule(b, sites, scope.phases[1:], SIGNS, steps)
    def battery_voltage(k: int, bus: int, phase: int, sign: int, t: int) -> Expr:
        """A running battery holds one voltage on all three phases."""
        off = 1 - b.start[k, t] + (1 - d.site[bus] if len(scope.slots[k].buses) > 1 else 0)
        return sign * (b.voltage[bus, phase, t] - b.voltage[bus, 0, t]) <= float(np.ptp(squared[bus])) * off


def add_link_voltages(b: Block, scope: Scope) -> None:
    study, links, steps = scope.study, scope.study.feeder.links, scope.steps
    link_phases = [(e, phase) for e in scope.links for phase in links[e].branch.phases if phase in scope.phases]
    drops = [drop_matrix(link.branch.z_pu) @ scope.channels.spread for link in links]
    gains = [branch_gain(link.branch) for link in links]
    taps = {(branch, phase): u for u, (branch, tap) in enumerate(study.feeder.regulators) for phase in tap.phases}

    def sides(e: int, phase: int, t: int) -> tuple[Expr, Expr]:
        """The squared voltages at the two ends, as they would meet without a flow."""
        branch = links[e].branch
        boost = b.boost[taps[branch, phase], t] if (branch, phase) in taps else 0
        return _weighted(b, scope, branch.ends[0], gains[e][phase], t) + boost, b.voltage[branch.ends[1], phase, t]

    width = {}
    for e, phase in link_phases:
        first, second = study.voltage_limits[list(links[e].branch.ends)] ** 2
        reach = np.sort(np.outer(gains[e][phase], first)).sum(axis=0)
        width[e, phase] = float(max(reach[1] - second[0], second[1] - reach[0]))

    @rule(b, link_phases, SIGNS, steps)
    def voltage_across_link(e: int, phase: int, sign: int, t: int) -> Expr:
        """It falls in the same way along a closed switch and its branch."""
        first, second = sides(e, phase, t)
        fall = dot((factor, b.flow[e, c, t]) for c, factor in enumerate(drops[e][phase]))
        return sign * (first - second - fall) <= width[e, phase] * (1 - carrying(b, e, t))

    @rule(b, [(e, phase) for e, phase in link_phases if e in scope.sync_links], (0, 1), scope.changing)
    def sync_window(e: int, phase: int, side: int, t: int) -> Expr:
        """A smart switch closes only while the voltages on its two sides are within the window."""
        higher, lower = sides(e, phase, t)[:: 1 - 2 * side]
        band, window_pu = study.voltage_limits[list(links[e].branch.ends)], study.settings.sync_window_pu
        least, most = float(band.min()), float(band.max())
        # The chord lies below the square root, so the true magnitudes keep the window too.
        window = 2 * window_pu * (lower + least * most) / (least + most) + window_pu**2
        return higher - lower <= window + width[e, phase] * (1 - closing(b, e, t))


def add_line_ratings(b: Block, scope: Scope) -> None:
    study, channels = scope.study, scope.channels
    flows: dict[tuple[int, int], _Drawn] = {}
    rows, most = {}, inner_range(scope)
    for m, segment in enumerate(study.feeder.segments):
        for branch in segment.branches:
            bus = branch.ends[1]
            for f, (facet, rating) in enumerate(zip(channels.facets, channels.facet_mva(branch).tolist(), strict=True)):
                if channels.facet_phase[f] in branch.phases and np.abs(facet) @ most > 0.8 * rating:
                    rows[bus, f] = rating
            if any((bus, f) in rows for f in range(len(channels.facets))):
                weights = channels.matrix @ study.topology.trees[m].flow_sensitivity(bus)
                flows |= {(bus, c): _Drawn(b, scope, m, weights[:, c]) for c in range(len(channels.matrix))}
    b.line_flow = pyo.Var(pyo.Set(initialize=list(flows), dimen=2), scope.steps)

    @rule(b, flows, scope.steps)
    def flow_in_segment(bus: int, c: int, t: int) -> Expr:
        """A branch inside a segment carries what is drawn beyond it."""
        return b.line_flow[bus, c, t] == flows[bus, c].at(t)

    @rule(b, rows, scope.steps)
    def line_rating(bus: int, f: int, t: int) -> Expr:
        """It stays within its rating on each phase."""
        carried = dot((factor, b.line_flow[bus, c, t]) for c, factor in enumerate(channels.facets[f]))
        return carried - rows[bus, f] * overload(b, study.topology.feeding_branches[bus], t) <= rows[bus, f]
