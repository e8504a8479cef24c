"""Replay a scenario's actions, and apply the rules on their order."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from networkx.utils import UnionFind

from pp_blackstart.validation.rules.action_rules import Ordered, read_actions
from pp_blackstart.validation.rules.context import Audit, before


@dataclass
class ReplayedSwitching(Ordered):
    """The state in each step. In the step in which two islands synchronize, they are `joined` but still apart."""

    live: np.ndarray  # segments
    island: np.ndarray  # segments: a label
    joined: np.ndarray  # segments: a label
    tied: np.ndarray  # segments: whether the grid supplies it

    @property
    def carrying(self) -> np.ndarray:
        return self.closed & ~self.synchronizes

    def planned(self, audit: Audit) -> np.ndarray:
        """Whether the plan decides on each segment in each step. By the timetable it does not on the grid."""
        return ~(self.tied & audit.follows_timetable)

    def on(self, audit: Audit, k: int) -> np.ndarray:
        """Whether each block of a load is on, as (blocks, steps)."""
        if not self.blocks[k]:
            return self.live[None, audit.feeder.buses[audit.feeder.loads[k].bus].segment]
        return self.picked[k] > np.arange(self.blocks[k])[:, None]

    def reconnected(self, audit: Audit, m: int) -> np.ndarray:
        """Whether the segment has been live for the delay of its PV and storage."""
        steps = np.arange(audit.n_steps)
        since = steps - 1 - np.maximum.accumulate(np.where(self.live[m], -1, steps))
        throughout = np.logical_and.accumulate(self.live[m]) & (m in audit.onset.live)
        return throughout | (since * audit.settings.step_min >= audit.settings.pv_delay_min - 1e-9)


def replay_switching(audit: Audit, outage_min: float, must_tie: bool) -> ReplayedSwitching:
    feeder, shape = audit.feeder, (len(audit.feeder.segments), audit.n_steps)
    states = (np.zeros(shape, kind) for kind in (bool, int, int, bool))
    replay, grids = ReplayedSwitching(*vars(read_actions(audit)).values(), *states), audit.grids
    stored = audit.stored("res_bs_segment", "segment", [x.index for x in feeder.segments], ["energized", "island"])
    for m in grids:
        replay.live[m, audit.step_at(max(outage_min, audit.damage.segment_repair_min.get(m, 0))) :] = True
        # Under the field rules the grid's own segment may come later, as the timetable says.
        replay.live[m] &= stored[m, 0] > 0 if audit.settings.field_rules else True
    inputs = np.vstack([replay.live[grids], replay.running, replay.closed, replay.synchronizes])
    changes = (inputs != before(inputs)).any(axis=0)
    for t in range(audit.n_steps):
        if t and not changes[t]:
            for state in (replay.live, replay.island, replay.joined, replay.tied):
                state[:, t] = state[:, t - 1]
            continue
        _find_islands(audit, replay, t)
        _Step(audit, replay, t).check()

    for k, load in enumerate(feeder.loads):
        holds = (replay.picked[k] == 0) | replay.live[feeder.buses[load.bus].segment]
        audit.require("pick_up", holds, (load.table, load.index), "The load is on in a dead segment")
    for e, link in enumerate(feeder.links):
        holds = ~replay.closed[e] | replay.live[list(link.segments)].all(axis=0)
        audit.require("energizing", holds, ("switch", link.switch), "The switch is closed, and a side has no source")
    with_grid = np.any([(replay.joined == replay.joined[m]) & replay.live[m] for m in grids], axis=0)
    for k in np.flatnonzero(replay.running[:, -1] & must_tie).tolist():
        if not with_grid[audit.home(k), -1]:
            message = "The battery's island does not end tied to the grid"
            audit.report("grid_tie", message, audit.n_steps - 1, audit.battery(k))
    _compare_segment_table(audit, replay, stored[:, 0], stored[:, 1])
    audit.compare_since("grid_tie_min", (with_grid == replay.live).all(axis=0) & with_grid.any(axis=0))
    return replay


def _find_islands(audit: Audit, replay: ReplayedSwitching, t: int) -> None:
    links, segments = audit.feeder.links, range(len(audit.feeder.segments))
    carrying = np.flatnonzero(replay.closed[:, t] & ~replay.synchronizes[:, t]).tolist()
    grids = [m for m in audit.grids if replay.live[m, t]]
    reached = grids + [audit.home(k) for k in np.flatnonzero(replay.running[:, t]).tolist()]
    for m in reached:
        for link in (links[e] for e in carrying if m in links[e].segments):
            side = 1 - link.segments.index(m)
            if link.can_feed[side] and link.segments[side] not in reached:
                reached.append(link.segments[side])
    replay.live[reached, t] = True
    parts, with_grids = UnionFind(segments), UnionFind(segments)
    with_grids.union(*audit.grids)
    for labels, members in ((replay.island, carrying), (replay.joined, np.flatnonzero(replay.synchronizes[:, t]))):
        for e in members:
            first, second = links[e].segments
            if with_grids[first] == with_grids[second]:
                audit.report(
                    "radiality", "The switch closes a loop, or joins two grids", t, ("switch", links[e].switch)
                )
            parts.union(first, second)
            with_grids.union(first, second)
        labels[:, t] = [parts[m] for m in segments]
    replay.tied[:, t] = np.isin(replay.island[:, t], replay.island[grids, t])


class _Step:
    """Under the field rules, what closes on the grid is held to the timetable and not to these rules."""

    def __init__(self, audit: Audit, replay: ReplayedSwitching, t: int) -> None:
        self.audit, self.replay, self.t = audit, replay, t
        self.was_live, self.was_running, self.was_closed = (
            own[:, t - 1] if t else first
            for own, first in zip((replay.live, replay.running, replay.closed), audit.at_onset, strict=True)
        )
        self.on_grid = replay.tied[:, t] & audit.settings.field_rules

    def _report(self, rule: str, e: int, message: str) -> None:
        self.audit.report(rule, message, self.t, ("switch", self.audit.feeder.links[e].switch))

    def check(self) -> None:
        audit, replay, t = self.audit, self.replay, self.t
        closing = np.flatnonzero(replay.closed[:, t] & ~self.was_closed).tolist()
        closing = [e for e in closing if not self.on_grid[list(audit.feeder.links[e].segments)].all()]
        for e in closing:
            smart = e in audit.design.smart
            if replay.synchronizes[e, t] != smart and not (smart and audit.settings.dead_bus_closing):
                self._report("switch_kind", e, "A smart switch only synchronizes, and no other switch does")
        energized = self._energize([e for e in closing if not replay.synchronizes[e, t]])
        self._synchronize([e for e in closing if replay.synchronizes[e, t]])
        homes = np.array([audit.home(k) for k in range(len(self.was_running))])
        for k in np.flatnonzero(replay.running[:, t] & ~self.was_running).tolist():
            if homes[k] in energized or (self.was_live[homes[k]] and not self.was_running[homes == homes[k]].any()):
                audit.report("start", "The battery starts in a segment that is already live", t, audit.battery(k))

    def _energize(self, waiting: list[int]) -> set[int]:
        """Returns the segments that these switches energize."""
        links, energized = self.audit.feeder.links, set[int]()
        for e in waiting:
            first, second = links[e].segments
            side = int(self.was_live[first])
            m = links[e].segments[side]
            if self.was_live[first] == self.was_live[second] or not links[e].can_feed[side] or m in energized:
                message = "The switch does not lead from a side live a step earlier to a dead segment that it can feed"
                self._report("energizing", e, message)
            else:
                energized.add(m)
        return energized

    def _synchronize(self, closing: list[int]) -> None:
        links, t = self.audit.feeder.links, self.t
        island = np.where(self.replay.tied[:, t], -1, self.replay.island[:, t])
        takes_part = Counter(label for e in closing for label in set(island[list(links[e].segments)]))
        if self.audit.settings.field_rules:
            del takes_part[-1]
        for e in closing:
            if not (self.was_live | self.on_grid)[list(links[e].segments)].all():
                self._report("synchronizing", e, "A side of the smart switch was not live a step earlier")
            if any(takes_part[label] > 1 for label in island[list(links[e].segments)]):
                self._report("one_closing", e, "An island takes part in two closings in one step")


def _compare_segment_table(audit: Audit, replay: ReplayedSwitching, energized: np.ndarray, label: np.ndarray) -> None:
    for m, live in enumerate(replay.live):
        agrees = ((label == label[m]) == (replay.joined == replay.joined[m])).all(axis=0)
        holds = (energized[m] == live) & (agrees | ~live)
        audit.require("segment_status", holds, audit.segment(m), "energized or island does not follow from the actions")
