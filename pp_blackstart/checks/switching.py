"""Replay a scenario's actions, and apply the rules on their order."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from networkx.utils import UnionFind

from pp_blackstart.checks.context import Audit
from pp_blackstart.tables.sources import START_ACTIONS


@dataclass
class Replay:
    """The state in each step. Times are steps; what never happens has the number of steps as its time."""

    start_at: np.ndarray  # batteries
    close_at: np.ndarray  # links
    synchronizes: np.ndarray  # links: whether that closing is a synchronization
    live_at: np.ndarray  # segments
    on_at: np.ndarray  # loads
    island: np.ndarray  # segments, steps: a label, -1 where dead
    tied: np.ndarray  # segments, steps


def _action_times(audit: Audit) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    feeder, never = audit.feeder, audit.n_steps
    start_at, on_at = np.full(len(audit.design.batteries), never), np.full(len(feeder.loads), never)
    close_at, synchronizes = np.full(len(feeder.links), never), np.zeros(len(feeder.links), bool)
    targets = {(START_ACTIONS[audit.battery(k)[0]], *audit.battery(k)): (start_at, k) for k in range(len(start_at))}
    targets |= {
        (a, "switch", link.switch): (close_at, e)
        for e, link in enumerate(feeder.links)
        for a in ("close_esw", "close_ssw")
    }
    targets |= {("pick_up_load", x.table, x.index): (on_at, k) for k, x in enumerate(feeder.loads) if not x.critical}
    companions = [(e, switch) for e, link in enumerate(feeder.links) for switch in (*link.before, *link.after)]
    with_at = np.full(len(companions), never)
    targets |= {("close_esw", "switch", switch): (with_at, k) for k, (_, switch) in enumerate(companions)}
    for row in audit.tables["res_bs_action"].itertuples():
        times, k = targets.get((row.action, row.element_type, row.element), (None, 0))
        what = f"{row.action} on {row.element_type} {row.element}"
        if times is None or row.step not in range(never):
            audit.report("action", f"{what} in step {row.step} is not possible")
        elif times[k] < never:
            audit.report("action", f"{what} comes twice", row.step)
        else:
            times[k] = row.step
            if row.action == "close_ssw":
                synchronizes[k] = True
            if not math.isclose(row.time_min, row.step * audit.settings.step_min):
                audit.report("action", f"{what} has time_min {row.time_min:g}, which is not its step's", row.step)
    for (e, switch), step in zip(companions, with_at, strict=True):
        if step != close_at[e]:
            message = f"It must close in the same step as switch {feeder.links[e].switch}"
            audit.report("action", message, element=("switch", switch))
    return start_at, close_at, synchronizes, on_at


def replay_switching(audit: Audit, outage_min: float, joinable: bool) -> Replay:
    feeder, n_steps = audit.feeder, audit.n_steps
    start_at, close_at, synchronizes, on_at = _action_times(audit)
    grids = [m for m, segment in enumerate(feeder.segments) if segment.is_grid]

    def step_at(minute: float) -> int:
        return next((t for t in range(n_steps) if t * audit.settings.step_min >= minute - 1e-9), n_steps)

    live_at, island = np.full(len(feeder.segments), n_steps), np.full((len(feeder.segments), n_steps), -1)
    live_at[grids] = [step_at(max(outage_min, audit.damage.segments.get(m, 0))) for m in grids]
    grid_at = live_at[grids].min()
    replay = Replay(start_at, close_at, synchronizes, live_at, on_at, island, np.zeros(island.shape, bool))
    joined = UnionFind(range(len(feeder.segments)))
    joined.union(*grids)
    for t in range(n_steps):
        for k in np.flatnonzero(start_at == t).tolist():
            if live_at[audit.home(k)] <= t:
                audit.report("start", "The battery starts in a segment that is already live", t, audit.battery(k))
            live_at[audit.home(k)] = min(t, live_at[audit.home(k)])
        _close_switches(audit, replay, joined, t)
        for m in np.flatnonzero(live_at <= t).tolist():
            island[m, t] = joined[m]
            replay.tied[m, t] = grid_at <= t and joined[m] == joined[grids[0]]

    for k, load in enumerate(feeder.loads):
        segment_at = live_at[feeder.buses[load.bus].segment]
        if load.critical:
            on_at[k] = segment_at
        elif on_at[k] < segment_at:
            audit.report("pick_up", "The load is picked up in a dead segment", int(on_at[k]), (load.table, load.index))
    time_enough = n_steps - 1 - step_at(max(outage_min, audit.damage.repaired_min)) >= len(feeder.segments) - len(grids)
    if audit.settings.require_grid_tie and joinable and time_enough:
        for k in np.flatnonzero(start_at < n_steps).tolist():
            if not replay.tied[audit.home(k), -1]:
                audit.report(
                    "grid_tie", "The battery's island does not end tied to the grid", n_steps - 1, audit.battery(k)
                )
    _compare_segment_table(audit, replay)
    apart = [t for t in range(n_steps) if t < grid_at or (replay.tied[:, t] != (live_at <= t)).any()]
    tie_step = max(apart, default=-1) + 1
    audit.compare_total("grid_tie_min", tie_step * audit.settings.step_min if tie_step < n_steps else np.nan)
    return replay


def _close_switches(audit: Audit, replay: Replay, joined: UnionFind, t: int) -> None:
    live_at, links = replay.live_at, audit.feeder.links
    closing = np.flatnonzero(replay.close_at == t).tolist()
    takes_part = defaultdict(set)
    for e in filter(replay.synchronizes.__getitem__, closing):
        for m in links[e].segments:
            takes_part[joined[m]].add(e)
    for e in closing:
        link, element = links[e], ("switch", links[e].switch)
        smart = e in audit.design.smart
        if replay.synchronizes[e] != smart and not (smart and audit.settings.dead_bus_closing):
            audit.report("switch_kind", "A smart switch only synchronizes, and no other switch does", t, element)
        was_live = [live_at[m] < t for m in link.segments]
        if replay.synchronizes[e]:
            if not all(was_live):
                audit.report("synchronizing", "A side of the smart switch was not live a step earlier", t, element)
            if any(e in members and len(members) > 1 for members in takes_part.values()):
                audit.report("one_closing", "An island takes part in two closings in one step", t, element)
        else:
            side = int(was_live[0])
            if not was_live[1 - side] or live_at[link.segments[side]] <= t or not link.feeds[side]:
                message = "The switch does not lead from a side live a step earlier to a dead segment that it can feed"
                audit.report("energizing", message, t, element)
            if any(was_live):
                live_at[list(link.segments)] = np.minimum(live_at[list(link.segments)], t)
        if joined[link.segments[0]] == joined[link.segments[1]]:
            audit.report("radiality", "The switch closes a loop, or joins two grids", t, element)
        joined.union(*link.segments)


def _compare_segment_table(audit: Audit, replay: Replay) -> None:
    segments = audit.feeder.segments
    stored = audit.stored("res_bs_segment", "segment", [segment.index for segment in segments], ["energized", "island"])
    energized, label = stored[:, 0], stored[:, 1]
    live = replay.island >= 0
    for m in range(len(segments)):
        # Separate grids have separate labels, though they count as one island.
        same = (label == label[m]) == (replay.island == replay.island[m])
        agrees = (same | (replay.tied & replay.tied[m] & (sum(s.is_grid for s in segments) > 1))).all(axis=0)
        holds = (energized[m] == live[m]) & (agrees | ~live[m])
        audit.require("segment_status", holds, audit.segment(m), "energized or island does not follow from the actions")
