"""Power balance, ratings and voltages, from the currents that each step's powers need at balanced voltages."""

import networkx as nx
import numpy as np

from pp_blackstart.checks.context import VOLTAGE_TOLERANCE_PU, Audit
from pp_blackstart.checks.switching import Replay
from pp_blackstart.feeder.types import Branch

_BALANCED = np.exp(1j * np.radians([0, -120, 120]))[:, None]
_SECTOR = 2 * np.pi / 16


def rating_needed(power: np.ndarray) -> np.ndarray:
    """In each step, the rating of a phase whose inscribed 16-gon holds the complex power of every phase."""
    return (np.abs(power) * np.cos(np.angle(power) % _SECTOR - _SECTOR / 2) / np.cos(_SECTOR / 2)).max(axis=0)


def _fall(branch: Branch, power: np.ndarray) -> np.ndarray:
    """The fall of squared voltage along a branch, to first order."""
    current = (power / _BALANCED).conj()
    return 2 * (_BALANCED.conj() * (branch.z_pu @ current)).real


def _check_rating(audit: Audit, branch: Branch, power: np.ndarray) -> None:
    if np.abs(power).max() * 1.02 > branch.phase_mva:
        needed = rating_needed(power)
        message = f"A phase needs {{:.6g}} MVA, above its rating of {branch.phase_mva:.6g}"
        audit.require(
            "line_rating",
            needed <= branch.phase_mva + audit.tolerance_mw,
            (branch.table, branch.index),
            message,
            needed,
        )


def _link_flows(audit: Audit, replay: Replay, drawn: np.ndarray, carrying: np.ndarray) -> np.ndarray:
    """Flows from each link's first end to its second. An island without a grid must balance by itself."""
    feeder, tolerance = audit.feeder, 10 * audit.tolerance_mw
    surplus = np.array([drawn[list(segment.buses)].sum(axis=0) for segment in feeder.segments])
    flows = np.zeros((len(feeder.links), 3, audit.n_steps), complex)
    for t in range(audit.n_steps):
        graph = nx.empty_graph(len(feeder.segments))
        graph.add_edges_from((*feeder.links[e].segments, {"link": e}) for e in np.flatnonzero(carrying[:, t]))
        closing = {
            m for e in np.flatnonzero(replay.synchronizes & (replay.close_at == t)) for m in feeder.links[e].segments
        }
        for members in nx.connected_components(graph):
            root = min(members, key=lambda m: (not feeder.segments[m].is_grid, m))
            for parent, child in reversed(list(nx.bfs_edges(graph, root))):
                e = graph[parent][child]["link"]
                flows[e, :, t] = surplus[child, :, t] * (1 if feeder.links[e].segments[1] == child else -1)
                surplus[parent, :, t] += surplus[child, :, t]
            left = surplus[root, :, t]
            if feeder.segments[root].is_grid and replay.live_at[root] <= t:
                needed, rating = 3 * rating_needed(left), audit.settings.grid_mva
                if rating and needed > rating + tolerance:
                    audit.report(
                        "grid_rating", f"The grid needs {needed:.6g} MVA of {rating:g}", t, audit.segment(root)
                    )
            elif not np.abs(left).max() <= tolerance:
                message = f"The island is out of balance by {np.abs(left).max():.6g} MVA on a phase"
                audit.report("power_balance", message, t, audit.segment(root))
                if members & closing:
                    audit.report(
                        "sync_flow", "That power would have to pass a closing smart switch", t, audit.segment(root)
                    )
    return flows


def check_network(audit: Audit, replay: Replay, drawn: np.ndarray) -> None:
    """`drawn` is the complex power at each bus, less what batteries deliver."""
    feeder, steps = audit.feeder, np.arange(audit.n_steps)
    vm = audit.stored("res_bs_bus", "bus", [bus.index for bus in feeder.buses], ["vm_a_pu", "vm_b_pu", "vm_c_pu"])
    carrying = steps >= (replay.close_at + replay.synchronizes)[:, None]
    through = drawn.copy()
    for e, (link, flow) in enumerate(zip(feeder.links, _link_flows(audit, replay, drawn, carrying), strict=True)):
        first, second = link.branch.ends
        through[first] += flow
        through[second] -= flow
        _check_rating(audit, link.branch, flow)
        phases, element = list(link.branch.phases), ("switch", link.switch)
        apart = np.abs(vm[first] ** 2 - _fall(link.branch, flow) - vm[second] ** 2)[phases].max(axis=0) / 2
        holds = (apart <= VOLTAGE_TOLERANCE_PU) | ~carrying[e]
        audit.require("power_flow", holds, element, "The voltages across the switch are off by {:.2g} pu", apart)
        if replay.synchronizes[e]:
            _check_window(audit, vm[[first, second]][:, phases, replay.close_at[e]], int(replay.close_at[e]), element)

    expected = np.full(vm.shape, np.nan)
    for m, segment in enumerate(feeder.segments):
        for branch in reversed(segment.branches):
            through[branch.ends[0]] += through[branch.ends[1]]
            _check_rating(audit, branch, through[branch.ends[1]])
        root = segment.buses[0]
        level = np.nan_to_num(vm[root]) if segment.grid_vm_pu is None else segment.grid_vm_pu
        expected[root] = np.where(steps >= replay.live_at[m], level**2, np.nan)
        for branch in segment.branches:
            expected[branch.ends[1]] = expected[branch.ends[0]] - _fall(branch, through[branch.ends[1]])
    present = np.array([[phase in bus.phases for phase in range(3)] for bus in feeder.buses])[:, :, None]
    _check_voltages(audit, replay, vm, np.where(present, np.sqrt(expected.clip(min=0)), np.nan))


def _check_window(audit: Audit, sides: np.ndarray, step: int, element: tuple[str, int]) -> None:
    s = audit.settings
    lower, higher = np.sort(sides, axis=0)
    # The window is a hair narrower in mid-range, where the chord through the limits lies below the square root.
    chord = np.interp(lower**2, [s.vm_min_pu**2, s.vm_max_pu**2], [s.vm_min_pu, s.vm_max_pu])
    most = np.sqrt(lower**2 + s.sync_window_pu * (2 * chord + s.sync_window_pu))
    if not (higher <= most + VOLTAGE_TOLERANCE_PU).all():
        audit.report(
            "sync_voltage", f"The sides differ by {(higher - lower).max():.4f} pu at the closing", step, element
        )


def _check_voltages(audit: Audit, replay: Replay, vm: np.ndarray, expected: np.ndarray) -> None:
    s, tolerance = audit.settings, VOLTAGE_TOLERANCE_PU
    follows = np.isclose(vm, expected, 0, tolerance, equal_nan=True).all(axis=1)
    both = np.concatenate([vm, expected], axis=1)
    within = ((both < s.vm_min_pu - tolerance) | (both > s.vm_max_pu + tolerance)).sum(axis=1) == 0
    for k in np.flatnonzero(~(follows & within).all(axis=1)).tolist():
        element = ("bus", audit.feeder.buses[k].index)
        audit.require("power_flow", follows[k], element, "The stored voltage does not follow from the flows")
        span = np.fmin.reduce(both[k]), np.fmax.reduce(both[k])
        audit.require("voltage_limit", within[k], element, "The voltage spans {:.4f} to {:.4f} pu", *span)
    for k, battery in enumerate(audit.design.batteries):
        spread = np.ptp(vm[battery.bus], axis=0)
        holds = (spread <= tolerance) | (np.arange(audit.n_steps) < replay.start_at[k])
        audit.require("battery_voltage", holds, audit.battery(k), "The phases' voltages differ by {:.2g} pu", spread)
