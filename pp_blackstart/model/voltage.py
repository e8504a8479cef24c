"""Voltages, and the ratings of lines inside segments.

A segment is a tree, so each of its voltages and flows is a linear function of what is drawn at its buses.
The model has variables only for the buses that it watches.
"""

import numpy as np
import pyomo.environ as pyo

from pp_blackstart.model.algebra import SIGNS, Block, Expr, dot, rule
from pp_blackstart.model.frame import Frame, Watch
from pp_blackstart.model.power import group_terms
from pp_blackstart.model.ranges import inner_range
from pp_blackstart.model.switching import carrying, closing
from pp_blackstart.physics.flow import drop_matrix


def add_sites(b: Block, d: Block, frame: Frame) -> None:
    """Where a battery's bus is still open, route its output to the bus that is chosen."""
    open_slots = {m: slot for m, slot in frame.slots.items() if len(slot.buses) > 1}
    most = {bus: slot.mva[1] / 3 for slot in open_slots.values() for bus in slot.buses}
    b.site_output = pyo.Var(list(most), range(6), frame.steps)

    @rule(b, open_slots, range(6), frame.steps)
    def output_by_site(m: int, c: int, t: int) -> Expr:
        """A battery's output enters at the buses of its segment."""
        return b.output[m, c, t] == sum(b.site_output[bus, c, t] for bus in open_slots[m].buses)

    @rule(b, most, range(6), SIGNS, frame.steps)
    def output_at_own_site(bus: int, c: int, sign: int, t: int) -> Expr:
        """It enters only at the battery's own bus."""
        return sign * b.site_output[bus, c, t] <= most[bus] * d.site[bus]


class _Drawn:
    """A weighted sum of the power that is drawn at the buses of one segment."""

    def __init__(self, b: Block, frame: Frame, m: int, weights: np.ndarray) -> None:
        """`weights` has a row of six for each bus of the segment's tree."""
        self.b, self.frame, self.m = b, frame, m
        position = frame.study.trees[m].position
        self.weight = lambda bus: weights[position[bus]]
        self.factors = [
            sign * float((weights[[position[bus] for bus in group.buses]] * group.powers).sum())
            for sign, group, _ in group_terms(b, frame, m, 0)
        ]

    def at(self, t: int) -> Expr:
        b, frame, m = self.b, self.frame, self.m
        terms = [(factor, x) for factor, (_, _, x) in zip(self.factors, group_terms(b, frame, m, t), strict=True)]
        for e, side in frame.ports[m]:
            weight = self.weight(frame.study.feeder.links[e].branch.ends[side])
            terms += [((1 - 2 * side) * weight[c], b.flow[e, c, t]) for c in weight.nonzero()[0].tolist()]
        sites = frame.slots[m].buses if m in frame.slots else ()
        for bus in sites:
            output, key = (b.site_output, bus) if len(sites) > 1 else (b.output, m)
            terms += [(-self.weight(bus)[c], output[key, c, t]) for c in self.weight(bus).nonzero()[0].tolist()]
        return dot(terms)


def add_voltages(b: Block, d: Block, frame: Frame) -> None:
    study, feeder, s, steps = frame.study, frame.study.feeder, frame.study.settings, frame.steps
    buses, links = feeder.buses, feeder.links
    sites = {bus: m for m, slot in frame.slots.items() for bus in slot.buses}
    roots = {segment.buses[0]: segment for segment in feeder.segments}
    link_phases = [(e, phase) for e in frame.links for phase in links[e].branch.phases]
    nodes = frame.nodes
    width = s.vm_max_pu**2 - s.vm_min_pu**2

    def limits(_: Block, bus: int, phase: int, t: int) -> tuple[float, float]:
        # A dead segment has no flow, so any voltage within the limits stands for "none".
        held = roots[bus].grid_vm_pu if bus in roots else None
        return (s.vm_min_pu**2, s.vm_max_pu**2) if held is None else (held**2, held**2)

    b.voltage = pyo.Var(pyo.Set(initialize=nodes, dimen=2), steps, bounds=limits)
    falls = {
        (bus, phase): _Drawn(b, frame, buses[bus].segment, study.trees[buses[bus].segment].sensitivity(bus)[:, phase])
        for bus, phase in nodes
        if bus not in roots
    }

    @rule(b, falls, steps)
    def voltage_in_segment(bus: int, phase: int, t: int) -> Expr:
        """Squared voltage falls along the lines of a segment, with mutual coupling."""
        root = feeder.segments[buses[bus].segment].buses[0]
        return b.voltage[bus, phase, t] == b.voltage[root, phase, t] - falls[bus, phase].at(t)

    drops = [drop_matrix(link.branch.z_pu) for link in links]

    @rule(b, link_phases, SIGNS, steps)
    def voltage_across_link(e: int, phase: int, sign: int, t: int) -> Expr:
        """It falls in the same way along a closed switch and its line."""
        first, second = links[e].branch.ends
        fall = dot((drops[e][phase, c], b.flow[e, c, t]) for c in range(6))
        return sign * (b.voltage[first, phase, t] - b.voltage[second, phase, t] - fall) <= width * (
            1 - carrying(b, e, t)
        )

    @rule(b, [(e, phase) for e, phase in link_phases if e in frame.sync_links], (0, 1), steps[1:])
    def sync_window(e: int, phase: int, side: int, t: int) -> Expr:
        """A smart switch closes only while the voltages on its two sides are within the window."""
        higher, lower = (b.voltage[links[e].branch.ends[end], phase, t] for end in (side, 1 - side))
        # The chord lies below the square root, so the true magnitudes keep the window too.
        magnitude = (lower + s.vm_min_pu * s.vm_max_pu) / (s.vm_min_pu + s.vm_max_pu)
        window = 2 * s.sync_window_pu * magnitude + s.sync_window_pu**2
        return higher - lower <= window + width * (1 - closing(b, e, t))

    @rule(b, sites, (1, 2), SIGNS, steps)
    def battery_voltage(bus: int, phase: int, sign: int, t: int) -> Expr:
        """A running battery holds one voltage on all three phases."""
        off = 1 - b.start[sites[bus], t] + (1 - d.site[bus] if bus in d.site else 0)
        return sign * (b.voltage[bus, phase, t] - b.voltage[bus, 0, t]) <= width * off


def add_line_ratings(b: Block, frame: Frame, watch: Watch) -> None:
    study, facets = frame.study, frame.channels.facets
    rows, most = {}, inner_range(frame)
    for m, segment in enumerate(study.feeder.segments):
        watched = [branch for branch in segment.branches if branch.ends[1] in watch.ratings]
        for branch in watched:
            for f, facet in enumerate(facets):
                if frame.channels.facet_phase[f] in branch.phases and np.abs(facet) @ most > branch.phase_mva:
                    weights = np.outer(study.trees[m].beyond(branch.ends[1]), facet)
                    rows[branch.ends[1], f] = (_Drawn(b, frame, m, weights), branch.phase_mva)

    @rule(b, rows, frame.steps)
    def line_rating(bus: int, f: int, t: int) -> Expr:
        """A line inside a segment stays within its rating on each phase."""
        drawn, rating = rows[bus, f]
        return drawn.at(t) <= rating
