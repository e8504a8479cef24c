"""The grid's timetable: the hours that it leaves to the islands, and whether the plan keeps to it."""

from dataclasses import replace
from typing import Any

import numpy as np

from pp_blackstart.validation.rules.context import Audit, before
from pp_blackstart.validation.rules.switching_rules import ReplayedSwitching


def with_hours(audit: Audit, scenario: dict[str, Any]) -> Audit:
    """The audit with the minute at which each step begins, and for how long it counts in each segment."""
    s, n_segments = audit.settings, len(audit.feeder.segments)
    edges_min, shown_from_min, back = audit.minutes, audit.minutes, audit.step_at(scenario["outage_min"])
    if s.field_rules and back < audit.n_steps:
        edges_min[back] = max(scenario["outage_min"], edges_min[0])
    for minute in (scenario["outage_min"], *scenario["damage"].values()):
        if minute is not None and audit.onset.minute < minute <= audit.minutes[-1]:
            shown_from_min[audit.step_at(minute)] = min(minute, shown_from_min[audit.step_at(minute)])
    every = np.ones((n_segments, audit.n_steps))
    audit = replace(audit, edges_min=edges_min, shown_from_min=shown_from_min, hands_over=every == 0)
    if audit.timetable is None or not s.field_rules:
        return replace(audit, served_h=every * np.diff(edges_min) / 60, running_h=every * s.step_min / 60)
    until_min = np.nan_to_num(audit.timetable.segment_min, posinf=audit.timetable.end_min)
    last_steps, begins_min, hours = [audit.step_of(minute) for minute in until_min], audit.minutes, 0 * every
    for t in set(last_steps).intersection(range(1, audit.n_steps)):
        begins_min[t] = max(minute for minute, step in zip(until_min, last_steps, strict=True) if step == t)
    begins_min[0] = audit.onset.minute or 2 * s.switching_min
    parents = {
        m: audit.other_side(e, m) for _, m, e, opens in audit.timetable.pickups if e is not None and opens is None
    }
    for m, last in enumerate(last_steps):
        hours[m, :last] = np.diff(np.maximum.accumulate(begins_min).clip(max=until_min[m]))[:last] / 60
        way = [m]
        while way[-1] in parents and len(way) <= n_segments:
            way.append(parents[way[-1]])
        audit.hands_over[m, [last_steps[x] for x in way if last_steps[x] < audit.n_steps]] = True
    return replace(audit, served_h=hours, running_h=hours)


def check_timetable(audit: Audit, replay: ReplayedSwitching, outage_min: float) -> None:
    """It does not work the timetable out again, and so cannot tell whether a section had to wait."""
    timetable, damage, feeder = audit.timetable, audit.damage, audit.feeder
    assert timetable is not None
    proposed, due = {row for area in feeder.areas for row in area.switches}, np.zeros(replay.tied.shape, bool)
    for minute, m, e, _ in timetable.pickups:
        due[m, audit.step_of(minute) :] = True
        ready_min = max(
            outage_min, damage.segment_repair_min.get(m, 0), 0 if e is None else damage.link_repair_min.get(e, 0)
        )
        if minute < ready_min - 1e-6:
            audit.report("timetable", f"Its turn at {minute:g} min is before {ready_min:g} min", None, audit.segment(m))
        if e is not None and e not in audit.onset.closed and feeder.links[e].switch not in proposed:
            parent_min = timetable.segment_min[audit.other_side(e, m)]
            is_first = parent_min == timetable.segment_min[audit.grids].min() or audit.other_side(e, m) in audit.grids
            if minute < parent_min + (0 if is_first else audit.settings.switching_min) - 1e-6:
                message = "It closes less than switching_min after the switch before it"
                audit.report("switching_time", message, audit.step_of(minute), ("switch", feeder.links[e].switch))
    was_live = before(replay.live, audit.at_onset[0])
    for m, tied in enumerate(replay.tied):
        holds = (tied == due[m]) | (tied & was_live[m])
        audit.require("timetable", holds, audit.segment(m), "It is on the grid before its turn, or not after it")
    for k, load in enumerate(feeder.loads):
        holds = replay.on(audit, k).all(axis=0) | (np.arange(audit.n_steps) < audit.step_of(timetable.load_min[k]))
        audit.require("ends_on", holds | (not load.power.any()), (load.table, load.index), "It is off after its turn")
