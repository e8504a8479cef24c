"""Which lines and transformers are live: those that any end energizes, whether or not they carry power."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import networkx as nx
import numpy as np

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.branches import SWITCHED_TABLES
from pp_blackstart.output.figures.geometry import Path
from pp_blackstart.output.scenario_view import ScenarioView
from pp_blackstart.study.element_keys import split_key
from pp_blackstart.tables.results import NO_ISLAND
from pp_blackstart.tables.stored import StoredPlan

Element = tuple[str, int]


class _Feed(NamedTuple):
    """A segment energizes a branch while these links are closed, and while `isolable` is not locked out for damage."""

    segment: int
    links: tuple[int, ...]
    isolable: Element | None


def switch_links(plan: StoredPlan) -> dict[int, int | None]:
    """Each switch that is ever open, with the link that it closes with, or None if it stays open."""
    closed, feeder = columns.flags(plan.net.switch, "switch", "closed", True), plan.study.feeder
    operated = {
        row: e
        for e, link in enumerate(feeder.links)
        for row in (*link.switches_before, link.switch, *link.switches_after)
    }
    return operated | {row: None for row in (*feeder.held_open, *closed.index[~closed]) if row not in operated}


class Liveness:
    """Paths that are fed alike share a row of `islands`, and `rows` has that of each path."""

    def __init__(self, plan: StoredPlan, paths: Iterable[Path]) -> None:
        ends: dict[Element, list[int]] = defaultdict(list)
        elements = []
        for path in paths:
            elements.append((path.table, path.index))
            ends[elements[-1]] += path.ends
        homes = {bus.index: bus.segment for bus in plan.study.feeder.buses}
        # A bus outside every segment has no state in the plan, so it passes on what reaches it.
        outside, feeds = nx.Graph(), defaultdict(list)
        parted = {("switch", row) for row in switch_links(plan)}
        for element, bus, links, isolable in _contacts(plan, ends):
            if bus in homes:
                feeds[element].append(_Feed(homes[bus], links, element if isolable else None))
            elif element not in parted:
                outside.add_edge(element, bus)
        for part in nx.connected_components(outside):
            joined = sorted(node for node in part if node in ends)
            feeds.update({own: [feed for element in joined for feed in feeds[element]] for own in joined})
        self._kinds: dict[tuple[_Feed, ...], int] = {}
        self.rows = [self._kinds.setdefault(tuple(dict.fromkeys(feeds[own])), len(self._kinds)) for own in elements]

    def islands(self, story: ScenarioView) -> np.ndarray:
        """The island in each step, or DEAD. Between two islands, it is that of the first end."""
        found = np.full((len(self._kinds), len(story.minutes)), NO_ISLAND)
        repairs = {split_key(key): np.inf if own is None else own for key, own in story.scenario.damage.items()}
        for row, feeds in zip(found, self._kinds, strict=True):
            for segment, links, isolable in feeds:
                reaches = (row == NO_ISLAND) & story.closed[list(links)].all(axis=0)
                if isolable in repairs:
                    reaches &= story.minutes > repairs[isolable] - 1e-9
                row[reaches] = story.island[segment, reaches]
        return found


def _contacts(plan: StoredPlan, ends: dict[Element, list[int]]) -> Iterator[tuple[Element, int, tuple[int, ...], bool]]:
    """Each end that ever touches its bus, the links that must be closed for that, and whether damage parts it."""
    net, link_of, buses = plan.net, switch_links(plan), set(columns.in_service(plan.net, "bus").index)
    damaged = {split_key(key) for scenario in plan.study.scenarios for key in scenario.damage}
    in_use = {(x.table, x.index): e for e, link in enumerate(plan.study.feeder.links) for x in link.branch.members}
    idle = {(t, row) for t in {t for t, _ in ends} for row in net[t].index.difference(columns.in_service(net, t).index)}
    at_end = defaultdict(list)
    for row, kind, element, bus in net.switch[["et", "element", "bus"]].itertuples():
        at_end[(SWITCHED_TABLES.get(kind), element), bus].append(row)
    for element, own in ends.items():
        spare = [in_use.get(element)] * (element in idle)
        for bus in (bus for bus in dict.fromkeys(own) if bus in buses):
            # A bus-bus switch parts neither end from itself: its terminals are live on either side.
            switches = at_end[element, bus]
            needed = [link_of[row] for row in switches if row in link_of] + spare
            if None not in needed:
                links = tuple(sorted({e for e in needed if e is not None}))
                yield element, bus, links, bool(switches) and element in damaged
