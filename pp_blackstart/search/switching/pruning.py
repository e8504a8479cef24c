"""Take out of a plan's switching what serves no load."""

from collections.abc import Sequence

import numpy as np

from pp_blackstart.study.feeder import Design
from pp_blackstart.study.solution.schedule import Schedule, Switching
from pp_blackstart.study.study import Study

# Less power than this share of the feeder's load is round-off.
_NEGLIGIBLE = 1e-9


def prune_switching(study: Study, design: Design, s: int, schedules: Sequence[Schedule]) -> list[Switching]:
    """The courses of a playbook, in which a segment is live only while it serves a purpose or is about to.

    Until its own grid is back, each scenario keeps what any other needs.
    """
    backs = [study.time.grid_return_step(study.scenarios[k]) for k in study.playbooks[s]]
    homes = study.feeder.bus_segments[[source.bus for source in design.batteries]]
    ends = np.array([link.segments for link in study.feeder.links], int).reshape(-1, 2)
    needs, courses = [_needed(study, schedule, homes, ends) for schedule in schedules], []
    for schedule, live, back in zip(schedules, map(np.copy, needs), backs, strict=True):
        for other, other_back in zip(needs, backs, strict=True):
            live[:, : min(back, other_back)] |= other[:, : min(back, other_back)]
        closed = live[ends].all(axis=1)
        started, fed, synced = schedule.running & live[homes], schedule.fed & closed, schedule.synced & closed
        courses.append(Switching(started, fed, synced, live, schedule.initial))
    return courses


def _in_use(study: Study, schedule: Schedule) -> np.ndarray:
    """Whether load is on in each segment, or its PV or storage gives power or is waiting to reconnect for that."""
    feeder, least_mw = study.feeder, _NEGLIGIBLE * study.feeder.load_mw
    in_use = schedule.pv_mw > least_mw
    np.logical_or.at(
        in_use, feeder.bus_segments[[x.injection.bus for x in feeder.stores]], np.abs(schedule.storage_mw) > least_mw
    )
    for _ in range(study.time.pv_delay_steps):
        in_use[:, :-1] |= in_use[:, 1:]
    has_power = np.array([load.power.any() for load in feeder.loads])
    np.logical_or.at(in_use, study.demand.load_segments[has_power], schedule.on[has_power] > 0)
    return in_use


def _needed(study: Study, schedule: Schedule, homes: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """What is left once idle segments at the islands' edges have lost the beginning and the end of their spells."""
    live, in_use, has_source = schedule.live.copy(), _in_use(study, schedule), np.zeros(schedule.live.shape, bool)
    np.logical_or.at(has_source, homes, schedule.running)
    while True:
        links, before = np.zeros(live.shape, int), live.copy()
        np.add.at(links, ends, (schedule.closed & live[ends].all(axis=1))[:, None])
        feeds_none = links <= np.where(has_source, 0, 1)
        idle = feeds_none & ~in_use
        for m, spells in enumerate(np.diff(before, prepend=False, append=False)):
            for first, end in np.flatnonzero(spells).reshape(-1, 2).tolist():
                while end > first and idle[m, end - 1]:
                    end -= 1
                    live[m, end] = False
                # A segment is live for a step before it energizes another.
                is_new = first > 0 or not schedule.initial.live[m]
                while is_new and first + 1 < end and idle[m, first] and feeds_none[m, first + 1]:
                    live[m, first] = False
                    first += 1
        if (live == before).all():
            return live
