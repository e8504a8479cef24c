"""Take out of a plan's switching what serves no load."""

from collections.abc import Sequence

import numpy as np

from pp_blackstart.study.design import Design
from pp_blackstart.study.solution.schedule import Schedule, Switching
from pp_blackstart.study.study import Study

# Less power than this share of the feeder's load is round-off.
_NEGLIGIBLE_SHARE = 1e-9


def prune_switching(study: Study, design: Design, playbook: int, schedules: Sequence[Schedule]) -> list[Switching]:
    """Return the switching of a playbook's schedules, with each segment live only while it is of use or about to be.

    A playbook's scenarios differ only in their outage's length, and cannot be told apart while the grid is out. So
    until its grid is back, each scenario keeps live what any other needs.
    """
    return_steps = [study.time.grid_return_step(study.scenarios[member]) for member in study.playbooks[playbook]]
    source_segments = study.feeder.bus_segments[[source.bus for source in design.batteries]]
    link_ends = np.array([link.segments for link in study.feeder.links], int).reshape(-1, 2)
    needed_by_scenario = [_needed_segments(study, schedule, source_segments, link_ends) for schedule in schedules]

    switchings = []
    for schedule, needed, return_step in zip(schedules, needed_by_scenario, return_steps, strict=True):
        live = needed.copy()
        for other_needed, other_return_step in zip(needed_by_scenario, return_steps, strict=True):
            shared_steps = min(return_step, other_return_step)
            live[:, :shared_steps] |= other_needed[:, :shared_steps]
        both_ends_live = live[link_ends].all(axis=1)
        switchings.append(
            Switching(
                running=schedule.running & live[source_segments],
                fed=schedule.fed & both_ends_live,
                synced=schedule.synced & both_ends_live,
                live=live,
                initial=schedule.initial,
            )
        )
    return switchings


def _segments_in_use(study: Study, schedule: Schedule) -> np.ndarray:
    """Return, as (segments, steps), whether load is on, or PV or storage gives power or waits to reconnect for that."""
    feeder = study.feeder
    negligible_mw = _NEGLIGIBLE_SHARE * feeder.load_mw
    in_use = schedule.pv_mw > negligible_mw
    store_segments = feeder.bus_segments[[store.injection.bus for store in feeder.stores]]
    np.logical_or.at(in_use, store_segments, np.abs(schedule.storage_mw) > negligible_mw)
    for _ in range(study.time.pv_delay_steps):
        in_use[:, :-1] |= in_use[:, 1:]
    has_power = np.array([load.power.any() for load in feeder.loads])
    np.logical_or.at(in_use, study.demand.load_segments[has_power], schedule.on[has_power] > 0)
    return in_use


def _needed_segments(
    study: Study, schedule: Schedule, source_segments: np.ndarray, link_ends: np.ndarray
) -> np.ndarray:
    """Return, as (segments, steps), which segments have to be live for the schedule's load, PV and storage.

    A segment is idle if it is not in use and feeds no other. It loses the idle steps at the beginning and the end of
    each on-period. That may leave the segment before it idle, so this is repeated until nothing changes.
    """
    live = schedule.live.copy()
    in_use = _segments_in_use(study, schedule)
    has_source = np.zeros(live.shape, bool)
    np.logical_or.at(has_source, source_segments, schedule.running)
    # A segment without a running source has one closed link by which it is fed.
    n_feeding_links = np.where(has_source, 0, 1)
    while True:
        before = live.copy()
        closed = schedule.closed & live[link_ends].all(axis=1)
        n_closed_links = np.zeros(live.shape, int)
        np.add.at(n_closed_links, link_ends, closed[:, None])
        feeds_none = n_closed_links <= n_feeding_links
        idle = feeds_none & ~in_use
        for segment, changes in enumerate(np.diff(before, prepend=False, append=False)):
            on_periods = np.flatnonzero(changes).reshape(-1, 2).tolist()
            for first, end in on_periods:
                while end > first and idle[segment, end - 1]:
                    end -= 1
                    live[segment, end] = False
                if first == 0 and schedule.initial.live[segment]:
                    continue
                # A segment has to be live for a step before it energizes another.
                while first + 1 < end and idle[segment, first] and feeds_none[segment, first + 1]:
                    live[segment, first] = False
                    first += 1
        if (live == before).all():
            return live
