"""Turn a schedule into single operations, one after another and each at its minute.

A schedule has only the statuses in each step. Here an operator goes from one step's statuses to the next's in a safe
order, and lets the grid pick up segments by its timetable. The switching order and the dark minutes rest on the result.
"""

import heapq
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pp_blackstart.study.design import Design
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Schedule
from pp_blackstart.study.study import Study
from pp_blackstart.study.time.grid_timetable import GridPickup, Timetable

# A change in the share of a load that is no larger than this is round-off.
_ROUND_OFF = 1e-9


class Operation(NamedTuple):
    """One action, and what is live after it.

    Attributes:
        step: The step that it belongs to. Those that lead to the normal state have the number of steps.
        minute: When it happens, counted from the outage's start.
        verb: "confirm" or "isolate" for a grid's segment, "start" or "stop" for a source, "close", "synchronize" or
            "open" for a link, and "pick up" or "shed" for a load. To confirm a grid is to see that it is back.
        position: The segment, source, link or load that it acts on.
        live: The segments that have a voltage afterwards.
        changed: The segments that it energizes or leaves dead.
        share: The share of a load that it picks up or sheds.
    """

    step: int
    minute: float
    verb: str
    position: int
    live: frozenset[int]
    changed: frozenset[int]
    share: float = 1.0


def operations(
    study: Study, design: Design, scenario: Scenario, schedule: Schedule, *, to_normal: bool = False
) -> list[Operation]:
    """Return the operations that carry out a schedule of the whole outage, in their order.

    In each step the grid picks up its segments. Then the islands switch off, energize, pick up load and synchronize.
    With `to_normal`, one more step takes the net to its normal state, once the grid is back and all is repaired.
    """
    operator = _Operator(study, design, scenario, schedule)
    for t in range(study.n_steps):
        operator.do_step(t)
    if to_normal:
        operator.go_to_normal()
    return operator.done


class _Operator:
    """It carries out a schedule, and keeps track of the feeder's state after each operation.

    Attributes:
        done: The operations so far.
        t, minute: The present step and minute.
        live_grids: The segments whose grid is confirmed to be back.
        running: The sources that run.
        closed: The links that are closed.
        live: The segments that these give a voltage.
        on: The share of each load that is switched on.
        closed_after_step: The links that have to be closed at the end of the present step.
        pickups_by_step: The timetable's pickups in each step, in the order of time.
    """

    def __init__(self, study: Study, design: Design, scenario: Scenario, schedule: Schedule) -> None:
        self.study, self.design, self.scenario, self.schedule = study, design, scenario, schedule
        self.topology, self.links = study.topology, study.feeder.links
        self.source_segments = [study.feeder.segment_of(source) for source in design.batteries]
        self.closed_while_dead = schedule.closed_while_dead(study)
        self.edges_min = study.window(scenario).edges_min
        # Without a timetable there are only whole steps, so operations take no time.
        self.switching_min = study.settings.switching_min if study.follows_timetable else 0.0
        self.pickups_by_step = self._group_pickups() if study.follows_timetable else {}

        self.done: list[Operation] = []
        self.t, self.minute = 0, study.time.start_min
        self.live = study.initial_state.live
        self.live_grids = set(self.live.intersection(self.topology.grid_segments))
        self.running = _where(schedule.initial.running)
        self.closed = set(study.initial_state.closed)
        self.on = study.demand.initially_on.copy()
        self.closed_after_step: set[int] = set()

    @property
    def timetable(self) -> Timetable:
        """The scenario's timetable. It is only used if the study follows one."""
        return self.study.timetables[self.scenario.name]

    def _group_pickups(self) -> dict[int, list[GridPickup]]:
        """Return the grid's pickups by step. Load that comes after its segment gets a pickup that closes no link."""
        timetable = self.timetable
        loads = zip(timetable.load_min.tolist(), self.study.demand.load_segments.tolist(), strict=True)
        later = {GridPickup(minute, segment) for minute, segment in loads if minute > timetable.segment_min[segment]}
        by_step: dict[int, list[GridPickup]] = {}
        for pickup in sorted([*timetable.pickups, *sorted(later)], key=lambda pickup: pickup.minute):
            t = int(self.study.time.step_showing(self.scenario, pickup.minute))
            by_step.setdefault(t, []).append(pickup)
        return by_step

    def do_step(self, t: int) -> None:
        """Bring the feeder to the statuses that the schedule has in this step."""
        self.t = t
        self.closed_after_step = _where(self.schedule.closed[:, t])
        if self.study.follows_timetable:
            if t == 0:
                self._clear_initial_state()
            self._follow_timetable()
        if t > 0:
            self._wait_until(self.edges_min[t])
        self._switch_off()
        self._energize()
        self._pick_up_loads()
        self._synchronize()

    def go_to_normal(self) -> None:
        """Give each segment its normal supply, from the grids outward. The net's normal loops close last."""
        self.t, self.minute = self.study.n_steps, self.study.time.step_edges_min[-1]
        ties = {k for k, link in enumerate(self.links) if link.normally_open}
        self.closed_after_step = set(range(len(self.links))) - ties
        self._do_all("confirm", set(self.topology.grid_segments) - self.live_grids)
        for segment, (_, link) in self.topology.normal_tree.items():
            tie = self.topology.nearest_tie(segment, self.closed, ties - {link})
            if tie is not None or segment not in self._joined_to(self.live_grids):
                has_closed = self._close_for_grid(segment, link, tie)
                if not has_closed:
                    self._do("close", link)
            self._stop_sources_in(segment)
        self._do_all("stop", self.running)
        self._do_all("open", self.closed & ties)
        self._do_all("close", self.closed_after_step - self.closed)
        for load in self._switched_loads(1 - self.on):
            self._do("pick up", load, 1 - self.on[load])

    # The grid's return

    def _clear_initial_state(self) -> None:
        """Switch off what cannot stay as it is in the state from which the plan begins, before the grid comes."""
        damage, now_min = self.study.damage_of(self.scenario), self.study.time.start_min
        faulted = {segment for segment, repair_min in damage.segment_repair_min.items() if repair_min > now_min}
        damaged_links = {link for link in self.closed if damage.link_repair_min.get(link, 0) > now_min}
        links_to_faults = {link for link in self.closed if not faulted.isdisjoint(self.links[link].segments)}
        self._do_all("open", damaged_links | links_to_faults | self.study.initial_state.links_to_open)
        self._do_all("isolate", self.live_grids & faulted)
        self._do_all("stop", [source for source in self.running if not self._keeps_running(source)])

    def _keeps_running(self, source: int) -> bool:
        """Return whether a source that runs when the plan begins may go on for now.

        It may if the schedule keeps its segment live. Where the grid comes within the first step, the schedule does not
        say. Then it may if it is in order, and its energy lasts until the grid is there.
        """
        battery, segment = self.design.batteries[source], self.source_segments[source]
        if self.study.window(self.scenario).usable[segment, 0]:
            return bool(self.schedule.live[segment, 0])
        hours_to_grid = (self.timetable.segment_min[segment] - self.minute) / 60
        rules = self.study.charge_rules(self.scenario, battery)
        left_mwh = rules.usable_share * battery.max_e_mwh * rules.efficiency
        lasts = self.schedule.initial.p_mw[source] * hours_to_grid <= left_mwh
        return lasts and self.study.ready_step(self.scenario, battery) == 0

    def _follow_timetable(self) -> None:
        """Carry out the grid's pickups of this step. One that has to wait lets the others go first."""
        # The list is sorted, and so a heap already. The rank keeps pickups of the same minute in their order.
        queue = [(pickup.minute, rank, pickup) for rank, pickup in enumerate(self.pickups_by_step.get(self.t, ()))]
        delayed_until: dict[int, float] = {}
        while queue:
            minute, rank, pickup = heapq.heappop(queue)
            self.minute = max(self.minute, minute)
            ready_min = self._connect(pickup, minute, delayed_until)
            if ready_min > minute:
                delayed_until[pickup.segment] = ready_min
                heapq.heappush(queue, (ready_min, rank, pickup))
            else:
                self._finish_pickup(pickup)

    def _connect(self, pickup: GridPickup, minute: float, delayed_until: dict[int, float]) -> float:
        """Try to close a pickup's link at this minute. Return the same minute, or a later one at which to try again.

        It has to wait for a parent segment that is delayed, and for one switching time after an island has left it.
        """
        if pickup.link is None:
            return minute
        parent_ready_min = delayed_until.get(self.topology.other_end(pickup.link, pickup.segment), minute)
        if parent_ready_min > minute:
            return parent_ready_min
        if pickup.link in self.closed:
            return minute
        has_closed = self._close_for_grid(pickup.segment, pickup.link, pickup.opens)
        return minute if has_closed else minute + self.switching_min

    def _close_for_grid(self, segment: int, link: int, tie: int | None) -> bool:
        """Close the link that brings the grid to a segment, and return whether that was possible at once.

        The `tie` and any other path to a grid open first, so that no loop forms. A smart switch then synchronizes with
        an island, and any switch closes onto a segment that was dead. Otherwise the segment is only made dead.
        """
        was_live = segment in self.live
        if tie is not None and tie in self.closed:
            self._do("open", tie)
        for other_link in self._closed_links_at(segment):
            if not self.live_grids.isdisjoint(self._behind(other_link, segment)):
                self._do("open", other_link)
        if link in self.design.smart and self._has_running_source(self._joined_to([segment])):
            self._do("synchronize", link)
            return True
        self._make_dead(segment)
        if was_live:
            return False
        self._do("close", link)
        return True

    def _make_dead(self, segment: int) -> None:
        """Leave a segment dead, and joined only to dead ones that will be on the grid with it."""
        for link in self._closed_links_at(segment):
            behind = self._behind(link, segment)
            links_behind = [other for other in self.closed if behind.issuperset(self.links[other].segments)]
            if self._has_running_source(behind) or not self.closed_after_step.issuperset([link, *links_behind]):
                self._do("open", link)
        self._stop_sources_in(segment)

    def _finish_pickup(self, pickup: GridPickup) -> None:
        """Once a segment is on the grid, stop its sources and pick up its loads that are due."""
        segment = pickup.segment
        if segment in self.topology.grid_segments and segment not in self.live_grids:
            self._do("confirm", segment)
        self._stop_sources_in(segment)
        is_due = (self.timetable.load_min <= pickup.minute) & (self.study.demand.load_segments == segment)
        for load in self._switched_loads((1 - self.on) * is_due):
            self._do("pick up", load, 1 - self.on[load])

    # The four stages in which the schedule's step is carried out

    def _switch_off(self) -> None:
        """Shed loads, open links and stop sources, in that order."""
        schedule, t = self.schedule, self.t
        for load in self._switched_loads(self.on - schedule.on[:, t]):
            self._do("shed", load, self.on[load] - schedule.on[load, t])
        self._do_all("open", self.closed - self.closed_after_step)
        # A source that takes a live segment over has to run before the one beside it stops.
        starting = _where(schedule.starting[:, t])
        self._do_all("start", [source for source in starting if self.source_segments[source] in self.live])
        self._do_all("stop", self.running - _where(schedule.running[:, t]))
        self._do_all("isolate", self.live_grids - _where(schedule.live[:, t]))

    def _energize(self) -> None:
        """Close the links that a ramp needs, start sources, and close the others outward. Loads come on with that."""
        schedule, t, time = self.schedule, self.t, self.study.time
        grids_back = _where(schedule.live[:, t]).intersection(self.topology.grid_segments)
        self._do_all("confirm", grids_back - self.live_grids)
        to_start = _where(schedule.running[:, t]) - self.running
        to_close = _where(schedule.fed[:, t]) - self.closed
        if not to_start and not to_close:
            return

        was_live = self.live
        is_first_start = t == time.first_start_step and time.first_start_min > 0
        self._wait_until(time.first_start_min if is_first_start else self.minute + self.switching_min)
        while_dead = to_close & _where(self.closed_while_dead[:, t])
        self._do_all("close", while_dead)
        to_close -= while_dead
        # A source with a soft start goes before any other in its segment.
        calculator = self.study.transient_rules.calculator
        for source in sorted(
            to_start, key=lambda source: (not calculator.ramps(self.design.batteries[source]), source)
        ):
            self._do("start", source)
        while to_close:
            with_live_side = [link for link in to_close if not self.live.isdisjoint(self.links[link].segments)]
            next_link = min(with_live_side or to_close)
            to_close.remove(next_link)
            self._do("close", next_link)
        for load in self._switched_loads(schedule.on[:, t] - self.on):
            if self.study.demand.load_segments[load] not in was_live:
                self._do("pick up", load, schedule.on[load, t] - self.on[load])

    def _pick_up_loads(self) -> None:
        """Pick up the step's other loads, the most valuable first, so that what a failure leaves out is worth least."""
        study = self.study
        rises = self.schedule.on[:, self.t] - self.on
        rising = self._switched_loads(rises)
        if not rising:
            return
        self._wait_until(self.minute + self.switching_min)
        rising.sort(key=lambda load: (-study.worth.weight(study.feeder.loads[load]), study.demand.load_segments[load]))
        for load in rising:
            self._do("pick up", load, rises[load])

    def _synchronize(self) -> None:
        """Close the links that are left, which lie between live sides."""
        to_synchronize = self.closed_after_step - self.closed
        if to_synchronize:
            self._wait_until(self.minute + self.switching_min)
            self._do_all("synchronize", to_synchronize)

    # Single operations, and the state that they change

    def _do(self, verb: str, position: int, share: float = 1.0) -> None:
        """Carry out one operation, and record it."""
        was_live = self.live
        if verb == "pick up":
            self.on[position] += share
        elif verb == "shed":
            self.on[position] -= share
        else:
            self._toggle(verb, position)
            supplied = [*self.live_grids, *(self.source_segments[source] for source in self.running)]
            self.live = frozenset(self._joined_to(supplied))
        self.done.append(Operation(self.t, float(self.minute), verb, position, self.live, self.live ^ was_live, share))

    def _toggle(self, verb: str, position: int) -> None:
        """Reverse the status of the grid, the source or the link that the verb acts on."""
        if verb in ("confirm", "isolate"):
            self.live_grids ^= {position}
        elif verb in ("start", "stop"):
            self.running ^= {position}
        else:
            self.closed ^= {position}

    def _do_all(self, verb: str, positions: Iterable[int]) -> None:
        for position in sorted(positions):
            self._do(verb, position)

    def _stop_sources_in(self, segment: int) -> None:
        self._do_all("stop", [source for source in self.running if self.source_segments[source] == segment])

    def _wait_until(self, minute: float) -> None:
        """Let time pass until this minute, but not beyond the step's end or the grid's next pickup."""
        later_pickups_min = (pickups[0].minute for t, pickups in self.pickups_by_step.items() if t > self.t)
        self.minute = max(self.minute, min(minute, self.edges_min[self.t + 1], *later_pickups_min))

    def _joined_to(self, segments: Iterable[int]) -> set[int]:
        """Return these segments, and all that the closed links join to them."""
        return set(self.topology.reachable(segments, self.closed))

    def _behind(self, link: int, segment: int) -> set[int]:
        """Return the segments that are joined to the link's other end, as seen from this segment, if the link opens."""
        return set(self.topology.reachable([self.topology.other_end(link, segment)], self.closed - {link}))

    def _closed_links_at(self, segment: int) -> list[int]:
        return [link for link, _ in self.topology.ports[segment] if link in self.closed]

    def _has_running_source(self, segments: set[int]) -> bool:
        return any(self.source_segments[source] in segments for source in self.running)

    def _switched_loads(self, shares: np.ndarray) -> list[int]:
        """Return the loads that have a switch of their own and a positive share."""
        return sorted(_where(shares > _ROUND_OFF).difference(self.study.demand.unswitched_loads))


def _where(mask: np.ndarray) -> set[int]:
    """Return the positions at which the mask is True."""
    return set(np.flatnonzero(mask).tolist())
