"""Heuristics for what the relaxation leaves open: the smart switches, and each battery's bus."""

import math
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from pp_blackstart.feeder.types import Battery, Design
from pp_blackstart.model.frame import Frame
from pp_blackstart.model.matrix import design_program
from pp_blackstart.program import Program
from pp_blackstart.solve.clock import Clock
from pp_blackstart.solve.highs import solve_mip
from pp_blackstart.solve.master import excluding
from pp_blackstart.study import Study


def can_join(study: Study) -> bool:
    """Whether the study allows a design whose smart switches can tie every battery to the grid."""
    program = design_program(Frame(study), joinable=True)
    # HiGHS keeps a scheduler for each thread, and the caller's may already have other options.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(solve_mip, program, Clock(math.inf), gap=1).result().x is not None


def smart_switch_choices(
    first_stage: Program, built: np.ndarray, use: np.ndarray, clock: Clock
) -> Iterator[np.ndarray]:
    """Valid sets of smart switches for these batteries, best first by how well they match the relaxation's `use`."""
    cost = np.zeros(len(first_stage.cost))
    cost[np.concatenate([first_stage.columns["proof_feed"].ravel(), first_stage.columns["proof_tie"]])] = -use
    program = replace(first_stage.fixed(first_stage.columns["built"], built.round()), cost=cost)
    smart = first_stage.columns["smart"]
    tried: list[tuple[bool, ...]] = []
    while (found := solve_mip(excluding(program, smart, tried), clock, gap=1e-6)).x is not None:
        tried.append(tuple((found.x[smart] > 0.5).tolist()))
        yield found.x[smart]


def ranked_sites(study: Study, m: int) -> list[int]:
    """A segment's candidate buses, nearest first to its loads and to those of its neighbours."""
    feeder, tree = study.feeder, study.trees[m]
    segment_mw, weight = np.zeros(len(feeder.segments)), np.zeros(len(tree.parent))
    for load in feeder.loads:
        segment_mw[feeder.buses[load.bus].segment] += load.power[:3].sum()
        if load.bus in tree.position:
            weight[tree.position[load.bus]] += load.power[:3].sum()
    for link in feeder.links:
        if m in link.segments:
            side = link.segments.index(m)
            weight[tree.position[link.branch.ends[side]]] += segment_mw[link.segments[1 - side]]
    # Moving out along a branch brings the weight beyond it nearer, and the rest further away.
    beyond = weight.copy()
    for k in range(len(weight) - 1, 0, -1):
        beyond[tree.parent[k]] += beyond[k]
    distance = np.zeros(len(weight))
    for k in range(1, len(weight)):
        distance[k] = distance[tree.parent[k]] + np.abs(tree.drop[k]).max() * (beyond[0] - 2 * beyond[k])
    return sorted(feeder.segments[m].sites, key=lambda bus: distance[tree.position[bus]])


def design_at(frame: Frame, values: Mapping[str, np.ndarray]) -> Design:
    """The design that first-stage values describe. Without `site`, each battery takes its best-ranked bus."""
    open_sites = [bus for slot in frame.slots.values() if len(slot.buses) > 1 for bus in slot.buses]
    chosen = {bus for bus, value in zip(open_sites, values.get("site", ()), strict=True) if value > 0.5}
    batteries = []
    for k, (m, slot) in enumerate(frame.slots.items()):
        if values["built"][k] > 0.5:
            buses = ranked_sites(frame.study, m) if slot.optional else slot.buses
            bus = next((bus for bus in buses if bus in chosen), buses[0])
            mva, mwh = float(np.clip(values["mva"][k], *slot.mva)), float(np.clip(values["mwh"][k], *slot.mwh))
            batteries.append(Battery(bus, mva, mwh, slot.controller, slot.existing))
    smart = tuple(e for e, value in zip(frame.sync_links, values["smart"], strict=True) if value > 0.5)
    return Design(tuple(batteries), smart)
