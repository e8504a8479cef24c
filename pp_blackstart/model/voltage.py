"""Voltages, regulators, and the ratings of the branches inside segments. Only the exact model has these.

`voltage` is the squared magnitude in per unit, and `boost` is what a regulator's taps add to it. A segment is a tree,
so in the lossless power flow each of its voltages and flows is a linear function of what is drawn at its buses.
"""

from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from pp_blackstart.model.algebra import SIDES, SIGNS, Block, Expr, rule, weighted_sum
from pp_blackstart.model.link_states import carrying, synchronizes
from pp_blackstart.model.power import group_terms, overload
from pp_blackstart.model.power_bounds import branch_range, can_bind
from pp_blackstart.model.scope import Scope
from pp_blackstart.physics.flow import drop_matrix, transfer_matrix
from pp_blackstart.study.limits.synchronizing import squared_window
from pp_blackstart.study.power_flow.segment_flow import branch_gain


def add_sites(operation: Block, design: Block, scope: Scope) -> None:
    """Where the model chooses a battery's bus, route the battery's output to the bus that is chosen."""
    open_slots = {number: slot for number, slot in scope.slots.items() if slot.has_choice_of_bus}
    most_phase_mva = {bus: slot.mva_range.most / 3 for slot in open_slots.values() for bus in slot.buses}
    channels, span = scope.channels.indices, scope.channels.span.tolist()
    operation.site_output = pyo.Var(list(most_phase_mva), channels, scope.steps)

    @rule(operation, open_slots, channels, scope.steps)
    def output_by_site(slot: int, channel: int, t: int) -> Expr:
        """A battery's output is the sum of what it gives at each site of its segment."""
        at_sites = sum(operation.site_output[bus, channel, t] for bus in open_slots[slot].buses)
        return operation.output[slot, channel, t] == at_sites

    @rule(operation, most_phase_mva, channels, SIGNS, scope.steps)
    def output_at_own_site(bus: int, channel: int, sign: int, t: int) -> Expr:
        """A battery exchanges power only at the site that is chosen for it."""
        return sign * operation.site_output[bus, channel, t] <= span[channel] * most_phase_mva[bus] * design.site[bus]


class _DrawnPower:
    """A weighted sum of the power that is drawn at the buses of one segment, in terms of the model's variables.

    `weights` is for P and Q on each phase at each bus of the segment's tree: (buses, 6). Power that enters through a
    link or from a source counts as drawn with a negative sign.
    """

    def __init__(self, operation: Block, scope: Scope, segment: int, weights: np.ndarray) -> None:
        position, to_phases = scope.study.topology.trees[segment].position, scope.channels.to_phases
        # Each term is a coefficient, a variable, and the variable's index without the step.
        self._terms: list[tuple[float, pyo.Var, tuple[int, ...]]] = []
        for sign, group, variable, number in group_terms(operation, scope, segment):
            group_weights = weights[[position[bus] for bus in group.buses]]
            self._terms.append((sign * float((group_weights * group.powers).sum()), variable, (number,)))
        for link, side in scope.ports[segment]:
            branch = scope.study.feeder.links[link].branch
            flow_to_drawn = transfer_matrix(branch.shift_degree) if side == 0 else -np.eye(6)
            self._add_channels(operation.flow, link, weights[position[branch.ends[side]]] @ flow_to_drawn @ to_phases)
        for slot in scope.slots_in[segment]:
            for bus in scope.slots[slot].buses:
                coefficients = -weights[position[bus]] @ to_phases
                if scope.slots[slot].has_choice_of_bus:
                    self._add_channels(operation.site_output, bus, coefficients)
                else:
                    self._add_channels(operation.output, slot, coefficients)

    def _add_channels(self, variable: pyo.Var, element: int, coefficients: np.ndarray) -> None:
        for channel, coefficient in enumerate(coefficients.tolist()):
            if coefficient:
                self._terms.append((coefficient, variable, (element, channel)))

    def in_step(self, t: int) -> Expr:
        """Return the sum in this step."""
        return weighted_sum((coefficient, variable[*index, t]) for coefficient, variable, index in self._terms)


class _VoltageFormula(NamedTuple):
    """How the squared voltage on one phase of a bus follows from that at its segment's root.

    Attributes:
        root: The segment's root bus.
        gain: The weight of each phase of the root's voltage, from the ratios of the transformers on the way: (3,).
        drop: The fall that the segment's flows cause.
        boosts: For each regulator on the way, the weight of its boost.
        dead_offset: What is added while the segment is dead.
    """

    root: int
    gain: np.ndarray
    drop: _DrawnPower
    boosts: dict[int, float]
    dead_offset: float


def _voltage_formula(operation: Block, scope: Scope, bus: int, phase: int, limits: np.ndarray) -> _VoltageFormula:
    """Return the formula for a bus that is not a root. `limits` is the result of `_squared_limits`."""
    feeder = scope.study.feeder
    segment = feeder.buses[bus].segment
    tree, root = scope.study.topology.trees[segment], feeder.segments[segment].buses[0]
    gains = tree.voltage_gains(bus)
    boosts = {}
    for regulator, (branch, tap) in enumerate(feeder.regulators):
        if branch in feeder.segments[segment].branches and tree.position[branch.ends[1]] in gains:
            boosts[regulator] = float(gains[tree.position[branch.ends[1]]][phase, list(tap.phases)].sum())
    # A dead segment has no flow, and any voltages within the limits stand for "none". The ratios of its transformers
    # may leave no such voltages, so an offset brings each bus back within its limits.
    root_gain = gains[0][phase]
    at_no_load = float(root_gain.sum() * limits[root].mean())
    dead_offset = float(np.clip(at_no_load, *limits[bus])) - at_no_load
    drop = _DrawnPower(operation, scope, segment, tree.voltage_sensitivity(bus)[:, phase])
    return _VoltageFormula(root, root_gain, drop, boosts, dead_offset)


def _weighted_voltage(operation: Block, scope: Scope, bus: int, weights: np.ndarray, t: int) -> Expr:
    """Return the sum of a bus's squared voltages, with a weight for each phase."""
    if scope.one_phase:
        return float(weights.sum()) * operation.voltage[bus, 0, t]
    phases = scope.study.feeder.buses[bus].phases
    return weighted_sum((weights[phase], operation.voltage[bus, phase, t]) for phase in phases if weights[phase])


def _squared_limits(scope: Scope) -> np.ndarray:
    """Return each bus's lowest and highest squared voltage: (buses, 2). A grid holds its bus at its set-point."""
    limits = scope.study.voltage_limits**2
    for segment in scope.study.feeder.segments:
        if segment.grid_vm_pu is not None:
            limits[segment.buses[0]] = segment.grid_vm_pu**2
    return limits


def add_voltages(operation: Block, design: Block, scope: Scope) -> None:
    """Add the voltages within their limits, with the rules for them inside segments, at regulators and at sources."""
    feeder, steps, limits = scope.study.feeder, scope.steps, _squared_limits(scope)
    regulators = feeder.regulators
    operation.voltage = pyo.Var(
        pyo.Set(initialize=scope.nodes, dimen=2), steps, bounds=lambda _, bus, phase, t: tuple(limits[bus].tolist())
    )
    operation.boost = pyo.Var(range(len(regulators)), steps)
    roots = {segment.buses[0] for segment in feeder.segments}
    formulas = {
        (bus, phase): _voltage_formula(operation, scope, bus, phase, limits)
        for bus, phase in scope.nodes
        if bus not in roots
    }

    @rule(operation, formulas, steps)
    def voltage_in_segment(bus: int, phase: int, t: int) -> Expr:
        """Squared voltage falls along the branches of a segment, with mutual coupling, and follows their ratios."""
        formula = formulas[bus, phase]
        from_root = _weighted_voltage(operation, scope, formula.root, formula.gain, t)
        added = [(weight, operation.boost[regulator, t]) for regulator, weight in formula.boosts.items()]
        added.append((formula.dead_offset, 1 - operation.live[feeder.buses[bus].segment, t]))
        return operation.voltage[bus, phase, t] == from_root - formula.drop.in_step(t) + weighted_sum(added)

    @rule(operation, range(len(regulators)), SIGNS, steps)
    def tap_range(regulator: int, sign: int, t: int) -> Expr:
        """A regulator raises or lowers the squared voltage by no more than its taps allow."""
        branch, tap = regulators[regulator]
        most_share = max(sign * share for share in tap.boost_range)
        untapped_gain = branch_gain(branch)[list(tap.phases)].mean(axis=0)
        most_boost = _weighted_voltage(operation, scope, branch.ends[0], most_share * untapped_gain, t)
        return sign * operation.boost[regulator, t] <= most_boost

    sites = [(number, bus) for number, slot in scope.slots.items() for bus in slot.buses]

    @rule(operation, sites, scope.phases[1:], SIGNS, steps)
    def battery_voltage(slot: int, bus: int, phase: int, sign: int, t: int) -> Expr:
        """A running source holds the same voltage on all three phases of its bus."""
        is_elsewhere = 1 - design.site[bus] if scope.slots[slot].has_choice_of_bus else 0
        exempt = 1 - operation.start[slot, t] + is_elsewhere
        phase_mismatch = operation.voltage[bus, phase, t] - operation.voltage[bus, 0, t]
        return sign * phase_mismatch <= float(np.ptp(limits[bus])) * exempt


def _most_mismatch(scope: Scope, link: int, phase: int) -> float:
    """Return the most by which the squared voltages at an open link's two ends can differ, after its ratio."""
    branch = scope.study.feeder.links[link].branch
    first_limits, (second_lowest, second_highest) = scope.study.voltage_limits[list(branch.ends)] ** 2
    # A gain may be negative, so the range of each phase's part is sorted before they are added.
    first_lowest, first_highest = np.sort(np.outer(branch_gain(branch)[phase], first_limits)).sum(axis=0)
    return float(max(first_highest - second_lowest, second_highest - first_lowest))


def add_link_voltages(operation: Block, scope: Scope) -> None:
    """Add the rules for the voltages across a link: while it is closed, and in the step in which it synchronizes."""
    study, branches = scope.study, [link.branch for link in scope.study.feeder.links]
    link_phases = [(link, phase) for link in scope.links for phase in branches[link].phases if phase in scope.phases]
    drops = [drop_matrix(branch.z_pu) @ scope.channels.to_phases for branch in branches]
    gains = [branch_gain(branch) for branch in branches]
    most_mismatch = {(link, phase): _most_mismatch(scope, link, phase) for link, phase in link_phases}
    regulator_at = {
        (branch, phase): regulator
        for regulator, (branch, tap) in enumerate(study.feeder.regulators)
        for phase in tap.phases
    }

    def end_voltages(link: int, phase: int, t: int) -> tuple[Expr, Expr]:
        """Return the squared voltage on each side, both as they would be on side 1 without a flow."""
        branch = branches[link]
        boost = operation.boost[regulator_at[branch, phase], t] if (branch, phase) in regulator_at else 0
        from_side_0 = _weighted_voltage(operation, scope, branch.ends[0], gains[link][phase], t) + boost
        return from_side_0, operation.voltage[branch.ends[1], phase, t]

    @rule(operation, link_phases, SIGNS, scope.steps)
    def voltage_across_link(link: int, phase: int, sign: int, t: int) -> Expr:
        """Squared voltage falls along a closed link, with mutual coupling, and follows its ratio."""
        first, second = end_voltages(link, phase, t)
        drop = weighted_sum((factor, operation.flow[link, k, t]) for k, factor in enumerate(drops[link][phase]))
        return sign * (first - second - drop) <= most_mismatch[link, phase] * (1 - carrying(operation, link, t))

    windows = {link: squared_window(study, link) for link in scope.sync_links}
    sync_phases = [(link, phase) for link, phase in link_phases if link in scope.sync_links]

    @rule(operation, sync_phases, SIDES, scope.steps_after_live)
    def sync_window(link: int, phase: int, side: int, t: int) -> Expr:
        """A smart switch closes only while neither side's voltage is above the other's by more than the window."""
        voltages = end_voltages(link, phase, t)
        higher, lower = voltages[side], voltages[1 - side]
        exempt = most_mismatch[link, phase] * (1 - synchronizes(operation, link, t))
        return higher - windows[link].slope * lower <= windows[link].offset + exempt


def add_line_ratings(operation: Block, scope: Scope) -> None:
    """Add the flows and ratings of those branches inside segments whose rating can bind.

    Such a branch is known by the bus that it feeds.
    """
    study, channels, most_flow = scope.study, scope.channels, branch_range(scope)
    ratings_mva: dict[tuple[int, int], float] = {}
    flows: dict[tuple[int, int], _DrawnPower] = {}
    for number, segment in enumerate(study.feeder.segments):
        for branch in segment.branches:
            bus = branch.ends[1]
            binding = {
                (bus, facet): rating_mva
                for facet, rating_mva in enumerate(channels.facet_mva(branch).tolist())
                if channels.facet_phase[facet] in branch.phases
                and can_bind(channels.facets[facet], most_flow, rating_mva)
            }
            if binding:
                ratings_mva |= binding
                weights = channels.matrix @ study.topology.trees[number].flow_sensitivity(bus)
                for channel in channels.indices:
                    flows[bus, channel] = _DrawnPower(operation, scope, number, weights[:, channel])
    operation.line_flow = pyo.Var(pyo.Set(initialize=list(flows), dimen=2), scope.steps)

    @rule(operation, flows, scope.steps)
    def flow_in_segment(bus: int, channel: int, t: int) -> Expr:
        """A branch inside a segment carries what is drawn beyond it."""
        return operation.line_flow[bus, channel, t] == flows[bus, channel].in_step(t)

    @rule(operation, ratings_mva, scope.steps)
    def line_rating(bus: int, facet: int, t: int) -> Expr:
        """A branch inside a segment stays within its rating on each phase, apart from the overload of a surge."""
        carried = weighted_sum((channels.facets[facet, k], operation.line_flow[bus, k, t]) for k in channels.indices)
        allowed_overload = overload(operation, study.topology.feeding_branches[bus], t)
        return carried - ratings_mva[bus, facet] * allowed_overload <= ratings_mva[bus, facet]
