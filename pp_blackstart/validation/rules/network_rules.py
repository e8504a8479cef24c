"""Power balance, ratings and voltages, from the currents that each step's powers need at balanced voltages."""

import numpy as np

from pp_blackstart.inputs.net.injections import PHASE_COLUMNS
from pp_blackstart.inputs.net.taps import PHASE_TAP_COLUMNS
from pp_blackstart.study.feeder import Branch
from pp_blackstart.validation.rules.context import VOLTAGE_TOLERANCE_PU, Audit
from pp_blackstart.validation.rules.step_limits import AuditedLimits, rating_needed
from pp_blackstart.validation.rules.switching_rules import ReplayedSwitching

_BALANCED = np.exp(1j * np.radians([0, -120, 120]))[:, None]

Gains = dict[Branch, list[tuple[list[int], np.ndarray]]]


def _turned(phasors: np.ndarray, degree: float) -> np.ndarray:
    """Without the zero sequence, and with the negative sequence turned by twice the angle against the positive."""
    positive, negative = ((phasors / order).mean(axis=0) * order for order in (_BALANCED, _BALANCED.conj()))
    return positive + negative * np.exp(2j * np.radians(degree))


def _taken(branch: Branch, power: np.ndarray) -> np.ndarray:
    """The power at a branch's first end, for this power at its second."""
    if branch.shift_degree is None:
        return power
    return _BALANCED * _turned((power / _BALANCED).conj(), -branch.shift_degree).conj()


def _arriving(branch: Branch, squared: np.ndarray, power: np.ndarray, gains: Gains) -> np.ndarray:
    """The squared voltage at a branch's second end, to first order, from that at its first."""
    if branch.shift_degree is not None:
        mean = squared.mean(axis=0)
        spread = branch.negative_sequence_share * (squared - mean)
        negative = (spread * _BALANCED / _BALANCED.conj()).mean(axis=0) * _BALANCED.conj()
        squared = mean + 2 * (_turned(negative, branch.shift_degree) / _BALANCED).real
    squared = branch.ratio[:, None] ** 2 * squared
    for phases, gain in gains.get(branch, ()):
        squared[phases] += (gain**2 - 1) * squared[phases].mean(axis=0)
    return squared - 2 * (_BALANCED.conj() * (branch.z_pu @ (power / _BALANCED).conj())).real


def _tap_gains(audit: Audit) -> Gains:
    gains: Gains = {}
    for branch, tap in audit.feeder.regulators:
        shown = []
        for member in (member for member in branch.members if set(tap.phases) <= set(member.phases)):
            own = f"element_type == {member.table!r} and element == {member.index}"
            shown += list(
                audit.stored("res_bs_tap", "element", [member.index], PHASE_TAP_COLUMNS, own)[0, list(tap.phases)]
            )
        holds = (np.ptp(shown, axis=0) <= 1e-6) & (shown[0] >= tap.lowest - 1e-3) & (shown[0] <= tap.highest + 1e-3)
        message = "The tap is at {:.4f}: beyond its range, or unlike those that move with it"
        audit.require("tap", holds, (branch.table, branch.index), message, shown[0])
        gains.setdefault(branch, []).append((list(tap.phases), tap.gain(shown[0])))
    return gains


def _link_flows(audit: Audit, replay: ReplayedSwitching, limits: AuditedLimits) -> np.ndarray:
    """The stored power at each link's second end."""
    links, tolerance = audit.feeder.links, 10 * audit.tolerance_mw
    stored = audit.stored("res_bs_switch", "switch", [link.switch for link in links], PHASE_COLUMNS)
    flows = stored[:, :3] + 1j * stored[:, 3:]
    for e, (link, flow) in enumerate(zip(links, flows, strict=True)):
        element, idle = ("switch", link.switch), np.abs(flow).max(axis=0) <= tolerance
        closing = replay.synchronizes[e]
        audit.require("sync_flow", idle | ~closing, element, "Power passes a smart switch while it closes")
        on_own_phases = np.abs(np.delete(flow, link.branch.phases, axis=0)).sum(axis=0) <= tolerance
        holds = (idle | replay.closed[e]) & on_own_phases
        audit.require("power_balance", holds, element, "Power passes an open switch, or a phase that it lacks")
        limits.check_rating(link.branch, flow)
    return flows


def _check_balance(audit: Audit, replay: ReplayedSwitching, m: int, left: np.ndarray) -> None:
    """`left` is what the segment lacks at its root. Only a live grid can supply that."""
    tolerance, rating = 10 * audit.tolerance_mw, audit.settings.grid_mva
    supplied = audit.feeder.segments[m].is_grid & replay.live[m]
    most, needed = np.abs(left).max(axis=0), 3 * rating_needed(left)
    message = "The segment is out of balance by {:.6g} MVA on a phase"
    audit.require("power_balance", supplied | (most <= tolerance), audit.segment(m), message, most)
    if rating:
        holds = ~supplied | (needed <= audit.breaches.grid_mva.get(m, rating) + tolerance)
        audit.require("grid_rating", holds, audit.segment(m), f"The grid needs {{:.6g}} MVA of {rating:g}", needed)


def check_network(audit: Audit, replay: ReplayedSwitching, drawn: np.ndarray, surge_mva: np.ndarray) -> None:
    """`drawn` is the complex power at each bus, less what batteries deliver."""
    feeder, gains, limits = audit.feeder, _tap_gains(audit), AuditedLimits(audit, replay.tied, surge_mva)
    vm, expected = np.full((2, len(feeder.buses), 3, audit.n_steps), np.nan)
    rows = [feeder.buses[k].index for k in feeder.real_buses]
    vm[feeder.real_buses] = audit.stored("res_bs_bus", "bus", rows, ["vm_a_pu", "vm_b_pu", "vm_c_pu"])
    carrying, flows, through = replay.carrying, _link_flows(audit, replay, limits), drawn.copy()
    for link, flow in zip(feeder.links, flows, strict=True):
        through[link.branch.ends[0]] += _taken(link.branch, flow)
        through[link.branch.ends[1]] -= flow
    for m, segment in enumerate(feeder.segments):
        for branch in reversed(segment.branches):
            through[branch.ends[0]] += _taken(branch, through[branch.ends[1]])
            limits.check_rating(branch, through[branch.ends[1]])
        root = segment.buses[0]
        _check_balance(audit, replay, m, through[root])
        level = np.nan_to_num(vm[root]) if segment.grid_vm_pu is None else segment.grid_vm_pu
        for e, link in enumerate(feeder.links):
            if feeder.buses[root].is_star and link.branch.ends[1] == root:
                arriving = _arriving(link.branch, vm[link.branch.ends[0]] ** 2, flows[e], gains)
                level = np.where(carrying[e], np.sqrt(arriving.clip(min=0)), level)
        expected[root] = np.where(replay.live[m], level**2, np.nan)
        for branch in segment.branches:
            expected[branch.ends[1]] = _arriving(branch, expected[branch.ends[0]], through[branch.ends[1]], gains)
    expected = np.where(feeder.has_phase[:, :, None], np.sqrt(expected.clip(min=0)), np.nan)
    stars = [bus.is_star for bus in feeder.buses]
    vm[stars] = expected[stars]

    for e, (link, flow) in enumerate(zip(feeder.links, flows, strict=True)):
        (first, second), element = link.branch.ends, ("switch", link.switch)
        sides = np.array([_arriving(link.branch, vm[first] ** 2, flow, gains), vm[second] ** 2])[:, link.branch.phases]
        apart = np.ptp(sides, axis=0).max(axis=0) / 2
        # Where the grid's return collapses, the linear model's squared voltage falls below zero and is stored as 0.
        holds = (
            (apart <= VOLTAGE_TOLERANCE_PU) | ~carrying[e] | (replay.tied[link.segments[0]] & (sides <= 0).any((0, 1)))
        )
        audit.require("power_flow", holds, element, "The voltages across the switch are off by {:.2g} pu", apart)
        for step in np.flatnonzero(replay.synchronizes[e]).tolist():
            _check_window(audit, np.sqrt(sides[:, :, step]), limits.usual_pu[[first, second]], step, element)
    _check_voltages(audit, replay, vm, expected, limits)


def _check_window(audit: Audit, sides: np.ndarray, limits: np.ndarray, step: int, element: tuple[str, int]) -> None:
    window, least, most = audit.settings.sync_window_pu, limits.min(), limits.max()
    lower, higher = np.sort(sides, axis=0)
    # The window is a hair narrower in mid-range, where the chord through the limits lies below the square root.
    chord = least + (lower**2 - least**2) / (least + most)
    if not (higher <= np.sqrt(lower**2 + window * (2 * chord + window)) + VOLTAGE_TOLERANCE_PU).all():
        message = f"The sides differ by {(higher - lower).max():.4f} pu at the closing"
        audit.report("sync_voltage", message, step, element)


def _check_voltages(
    audit: Audit, replay: ReplayedSwitching, vm: np.ndarray, expected: np.ndarray, limits: AuditedLimits
) -> None:
    tolerance, (least, most) = VOLTAGE_TOLERANCE_PU, limits.voltages()
    follows = np.isclose(vm, expected, 0, tolerance, equal_nan=True).all(axis=1)
    both = np.concatenate([vm, expected], axis=1)
    within = ((both < least - tolerance) | (both > most + tolerance)).sum(axis=1) == 0
    for k in np.flatnonzero(~(follows & within).all(axis=1)).tolist():
        element = ("bus", audit.feeder.buses[k].index)
        audit.require("power_flow", follows[k], element, "The stored voltage does not follow from the flows")
        span = np.fmin.reduce(both[k]), np.fmax.reduce(both[k])
        audit.require("voltage_limit", within[k], element, "The voltage spans {:.4f} to {:.4f} pu", *span)
    for k, battery in enumerate(audit.design.batteries):
        spread = np.ptp(vm[battery.bus], axis=0)
        holds = (spread <= tolerance) | ~replay.running[k]
        audit.require("battery_voltage", holds, audit.battery(k), "The phases' voltages differ by {:.2g} pu", spread)
