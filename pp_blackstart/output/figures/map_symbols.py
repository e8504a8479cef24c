"""The symbols on a map: sources, loads, and each switch that is ever open."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pp_blackstart.inputs.net import columns
from pp_blackstart.output.figures.geometry import Geometry
from pp_blackstart.output.figures.live_branches import switch_links
from pp_blackstart.output.scenario_view import ScenarioView, device_name, source_name
from pp_blackstart.support.errors import listing
from pp_blackstart.tables.stored import StoredPlan


class Mark(NamedTuple):
    """`members` are the segments, sources, loads or links that it stands for. `mw` is the power of its loads."""

    kind: str
    name: str
    point: np.ndarray
    segment: int
    members: list[int]
    mw: float = 0.0


class Marks:
    """`all` are the same in every scenario. Elements of one kind at one bus share a mark."""

    def __init__(self, plan: StoredPlan, geometry: Geometry) -> None:
        feeder, net = plan.study.feeder, plan.net
        at_buses: dict[tuple[str, int], list[tuple[int, str, float]]] = defaultdict(list)
        for m in plan.study.topology.grid_segments:
            k = feeder.segments[m].buses[0]
            at_buses["grid", k].append((m, f"Grid at {feeder.buses[k].name}", 0.0))
        for k, battery in enumerate(plan.design.batteries):
            kind = "generator" if battery.fuelled else "battery"
            at_buses[kind, battery.bus].append((k, source_name(plan, battery), 0.0))
        names = {table: columns.texts(net[table], "name").to_dict() for table in {x.table for x in feeder.loads}}
        for k, load in enumerate(feeder.loads):
            if load.mw:
                name = names[load.table][load.index] or device_name(plan, load.table, load.index)
                at_buses["critical load" if load.critical else "other load", load.bus].append((k, name, load.mw))
        self.all = []
        for (kind, k), own in at_buses.items():
            (members, labels, mw), bus = zip(*own, strict=True), feeder.buses[k]
            point = geometry.buses[bus.index] * geometry.stretch
            self.all.append(Mark(kind, listing(labels, 3), point, bus.segment, list(members), sum(mw)))
        smart, homes = {feeder.links[e].switch for e in plan.design.smart}, {b.index: b.segment for b in feeder.buses}
        for row, e in switch_links(plan).items():
            # The segment only colours a closed switch.
            segment, links = homes.get(net.switch.bus[row], 0), [] if e is None else [e]
            kind, point = "smart switch" if row in smart else "switch", geometry.switch(row) * geometry.stretch
            self.all.append(Mark(kind, device_name(plan, "switch", row), point, segment, links))

    def on(self, story: ScenarioView) -> np.ndarray:
        """Whether each runs, is closed or is served in each step. That takes one of its sources, or all its loads."""
        schedule, found = story.schedule, np.zeros((len(self.all), len(story.minutes)), bool)
        statuses = {"grid": schedule.live, "battery": schedule.running, "generator": schedule.running}
        statuses |= {"switch": story.closed, "load": schedule.on > 0}
        for row, mark in zip(found, self.all, strict=True):
            kind = mark.kind.split()[-1]
            row[:] = (np.all if kind == "load" else np.any)(statuses[kind][mark.members], axis=0)
        return found
