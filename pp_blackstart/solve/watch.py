"""Turn a solver's point into a schedule for the whole feeder, and find the limits that need rows of their own."""

import numpy as np

from pp_blackstart.model.frame import Frame, Watch
from pp_blackstart.physics.flow import polygon_facets
from pp_blackstart.program import Program
from pp_blackstart.schedule import Schedule
from pp_blackstart.study import Study

_TOLERANCE = 1e-6


def first_watch(study: Study) -> Watch:
    """The buses that are likely to be lowest: those with the largest fall under full load, from each entry."""
    feeder, nodes = study.feeder, set()
    demand = np.zeros((len(feeder.buses), 6))
    for load in feeder.loads:
        demand[load.bus] += load.power
    ends = {bus for link in feeder.links for bus in link.branch.ends}
    for segment, tree in zip(feeder.segments, study.trees, strict=True):
        for entry in ends.intersection(segment.buses) | {segment.buses[0]}:
            drawn = demand[list(segment.buses)]
            drawn[tree.position[entry]] -= drawn.sum(axis=0)
            voltages = tree.solve(drawn[:, :, None], np.ones((3, 1)))[1][:, :, 0]
            present = _present(study, segment.buses)
            lowest = np.where(present, voltages, np.inf).argmin(axis=0)
            nodes |= {(segment.buses[lowest[phase]], phase) for phase in range(3) if present[0, phase]}
    return Watch(frozenset(nodes))


def _present(study: Study, buses: tuple[int, ...]) -> np.ndarray:
    return np.array([[phase in study.feeder.buses[bus].phases for phase in range(3)] for bus in buses])


def unfold(frame: Frame, program: Program, x: np.ndarray) -> tuple[Schedule, Watch]:
    """The schedule at `x`, and the worst of the limits that it breaks because they were not watched."""
    study, feeder, n_steps = frame.study, frame.study.feeder, frame.study.n_steps
    assert frame.design is not None
    value = {name: x[columns] for name, columns in program.columns.items()}
    live = value["live"] > 0.5
    drawn = np.zeros((len(feeder.buses), 6, n_steps))
    for sign, groups, shares in (
        (1, frame.critical.values(), value["critical"]),
        (1, frame.others, value["other"]),
        (-1, frame.pv.values(), value["pv"]),
    ):
        for group, share in zip(groups, shares, strict=True):
            np.add.at(drawn, list(group.buses), sign * group.powers[:, :, None] * share)
    for slot, output in zip(frame.slots.values(), value["output"], strict=True):
        drawn[slot.buses[0]] -= output
    for link, flow in zip(feeder.links, value["flow"], strict=True):
        drawn[link.branch.ends[0]] += flow
        drawn[link.branch.ends[1]] -= flow

    voltage = dict(zip(frame.nodes, value["voltage"], strict=True))
    vm_pu, missed = np.full((len(feeder.buses), 3, n_steps), np.nan), Watch()
    for m, (segment, tree) in enumerate(zip(feeder.segments, study.trees, strict=True)):
        root = np.array([voltage.get((segment.buses[0], phase), np.ones(n_steps)) for phase in range(3)])
        flows, squared = tree.solve(drawn[list(segment.buses)], root)
        magnitude = np.where(_present(study, segment.buses)[:, :, None] & live[m], np.sqrt(squared.clip(min=0)), np.nan)
        vm_pu[list(segment.buses)] = magnitude
        missed |= _broken(study, m, flows, magnitude)

    fed, synced = np.zeros((2, len(feeder.links), n_steps), bool)
    np.logical_or.at(fed, [e for e, _ in frame.arcs], value["feed"] > 0.5)
    synced[list(frame.sync_links)] = value["sync"] > 0.5
    on = live[[feeder.buses[load.bus].segment for load in feeder.loads]]
    on[study.other_loads] = value["pick_up"] > 0.5
    pv_mw = np.zeros(live.shape)
    pv_mw[list(frame.pv)] = value["pv"] * np.array([group.mw for group in frame.pv.values()])[:, None]
    order = [list(frame.slots).index(feeder.buses[battery.bus].segment) for battery in frame.design.batteries]
    started, output = value["start"][order] > 0.5, value["output"][order]
    return Schedule(
        float(program.cost @ x), started, fed, synced, live, on, pv_mw, output, value["sag_hz"], vm_pu
    ), missed


def _broken(study: Study, m: int, flows: np.ndarray, vm_pu: np.ndarray) -> Watch:
    """For each step, the segment's worst bus on each phase and its worst line, if they break a limit."""
    segment, s = study.feeder.segments[m], study.settings
    voltages = set()
    for excess in (s.vm_min_pu - vm_pu, vm_pu - s.vm_max_pu):
        excess = np.nan_to_num(excess, nan=-1.0)
        worst = excess.argmax(axis=0)
        voltages |= {(segment.buses[worst[p, t]], int(p)) for p, t in np.argwhere(excess.max(axis=0) > _TOLERANCE)}
    ratings = np.array([np.inf] + [branch.phase_mva for branch in segment.branches])
    apparent = np.einsum("fk,bkpt->fbpt", polygon_facets(), flows.reshape(len(flows), 2, 3, -1)).max(axis=(0, 2))
    overload = apparent - ratings[:, None]
    lines = {segment.buses[k] for k in overload.argmax(axis=0)[overload.max(axis=0) > _TOLERANCE]}
    return Watch(frozenset(voltages), frozenset(lines))
