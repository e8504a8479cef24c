"""A schedule as actions one after another, each at its minute."""

import heapq
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pp_blackstart.study.feeder import Design
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Schedule
from pp_blackstart.study.study import Study
from pp_blackstart.study.time.grid_timetable import GridPickup


class Operation(NamedTuple):
    """`verb` is "confirm" or "isolate" for a grid's segment, "start" or "stop" for a source, "close", "synchronize" or
    "open" for a link, and "pick up" or "shed" for a `share` of a load. `position` says which.

    `live` are the segments that have a voltage afterwards, and `changed` those that it energizes or leaves dark.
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
    """In each step the grid takes its turns, and then the islands switch off, energize, pick up and synchronize.

    With `to_normal`, one more step takes the net to its normal state, once the grid is back and all is repaired.
    """
    operator = _Operator(study, design, scenario, schedule)
    for t in range(study.n_steps):
        operator.do_step(t)
    if to_normal:
        operator.go_to_normal()
    return operator.done


class _Operator:
    def __init__(self, study: Study, design: Design, scenario: Scenario, schedule: Schedule) -> None:
        self.study, self.design, self.scenario, self.schedule = study, design, scenario, schedule
        self.links, self.homes = study.feeder.links, [study.market.segment_of(source) for source in design.batteries]
        self.timetable = study.timetables[scenario.name] if study.follows_timetable else None
        self.edges_min = study.window(scenario).edges_min
        # The paper's rules know only whole steps.
        self.switching_min = study.settings.switching_min if self.timetable else 0.0
        self.closed, self.live = set(study.initial_state.closed), study.initial_state.live
        self.grids = set(study.initial_state.live.intersection(study.topology.grid_segments))
        self.running = _true(schedule.initial.running)
        self.on, self.done = study.demand.initially_on.copy(), list[Operation]()
        self.t, self.minute, self.turns = 0, study.time.start_min, dict[int, list[GridPickup]]()
        if self.timetable is not None:
            # The later parts of a section are turns that close nothing.
            parts = {
                GridPickup(*x)
                for x in zip(self.timetable.load_min.tolist(), study.demand.load_segments.tolist(), strict=True)
            }
            later = sorted(turn for turn in parts if self.timetable.segment_min[turn.segment] < turn.minute)
            for turn in sorted([*self.timetable.pickups, *later], key=lambda turn: turn.minute):
                self.turns.setdefault(int(study.time.step_showing(scenario, turn.minute)), []).append(turn)

    def do_step(self, t: int) -> None:
        self.t, self.closed_in_the_end = t, _true(self.schedule.closed[:, t])
        if self.timetable is not None:
            if t == 0:
                self._clear_faults()
            self._follow_timetable()
        if t > 0:
            self._wait_until(self.edges_min[t])
        self._switch_off()
        self._energize()
        self._pick_up()
        joining = self.closed_in_the_end - self.closed
        if joining:
            self._wait_until(self.minute + self.switching_min)
        self._do_all("synchronize", joining)

    def go_to_normal(self) -> None:
        """From each grid outward, each segment gets its normal supply. The net's normal loops close last."""
        topology, self.t, self.minute = self.study.topology, self.study.n_steps, self.study.time.step_edges_min[-1]
        ties = {e for e, link in enumerate(self.links) if link.normally_open}
        self.closed_in_the_end = set(range(len(self.links))) - ties
        self._do_all("confirm", set(topology.grid_segments) - self.grids)
        for m, (_, e) in topology.normal_tree.items():
            turn = GridPickup(self.minute, m, e, topology.nearest_tie(m, self.closed, ties - {e}))
            needs_closing = turn.opens is not None or m not in self._joined(*self.grids)
            if needs_closing and not self._close_for_grid(turn, e):
                self._do("close", e)
            self._do_all("stop", [k for k in self.running if self.homes[k] == m])
        self._do_all("stop", self.running)
        self._do_all("open", self.closed & ties)
        self._do_all("close", self.closed_in_the_end - self.closed)
        for k in self._switched(1 - self.on):
            self._do("pick up", k, 1 - self.on[k])

    def _do(self, verb: str, position: int, share: float = 1.0) -> None:
        live = self.live
        if verb in ("pick up", "shed"):
            self.on[position] += share if verb == "pick up" else -share
        else:
            moved = {"confirm": self.grids, "isolate": self.grids, "start": self.running, "stop": self.running}
            moved.get(verb, self.closed).symmetric_difference_update({position})
            live = frozenset(self._joined(*self.grids, *(self.homes[k] for k in self.running)))
        self.done.append(Operation(self.t, float(self.minute), verb, position, live, live ^ self.live, share))
        self.live = live

    def _do_all(self, verb: str, positions: Iterable[int]) -> None:
        for position in sorted(positions):
            self._do(verb, position)

    def _joined(self, *segments: int, without: int | None = None) -> set[int]:
        return set(self.study.topology.reachable(segments, self.closed - {without}))

    def _has_source(self, segments: set[int]) -> bool:
        return any(self.homes[k] in segments for k in self.running)

    def _wait_until(self, minute: float) -> None:
        """No action of this step comes after its end, or after the grid's next turn."""
        turns_min = (turns[0].minute for step, turns in self.turns.items() if step > self.t)
        self.minute = max(self.minute, min(minute, self.edges_min[self.t + 1], *turns_min))

    def _clear_faults(self) -> None:
        """What cannot stay as it is in the state from which the plan begins goes off before the grid comes."""
        study, damage, now = self.study, self.study.damage_of(self.scenario), self.study.time.start_min
        faulted = {m for m, repair_min in damage.segment_repair_min.items() if repair_min > now}
        broken = {
            e for e in self.closed if damage.link_repair_min.get(e, 0) > now or faulted & set(self.links[e].segments)
        }
        self._do_all("open", broken | study.initial_state.links_to_open)
        self._do_all("isolate", self.grids & faulted)
        self._do_all("stop", [k for k in self.running if not self._goes_on(k)])

    def _goes_on(self, k: int) -> bool:
        """Whether the island of a source that runs at the onset is kept, or else can last until its segment's turn."""
        assert self.timetable is not None
        source, m = self.design.batteries[k], self.homes[k]
        if self.study.window(self.scenario).usable[m, 0]:
            return bool(self.schedule.live[m, 0])
        hours, charge = (
            (self.timetable.segment_min[m] - self.minute) / 60,
            self.study.charge_rules(self.scenario, source),
        )
        left_mwh = (charge.start - charge.least) / 100 * source.max_e_mwh * charge.efficiency
        return self.schedule.initial.p_mw[k] * hours <= left_mwh and not self.study.ready_step(self.scenario, source)

    def _follow_timetable(self) -> None:
        """A turn that has to wait, for a handover or for the segment before it, lets the others go first."""
        waiting = [(turn.minute, rank, turn) for rank, turn in enumerate(self.turns.get(self.t, ()))]
        delayed_min: dict[int, float] = {}
        while waiting:
            minute, rank, turn = heapq.heappop(waiting)
            self.minute = max(self.minute, minute)
            if turn.link is not None:
                ready_min = delayed_min.get(self.study.topology.other_end(turn.link, turn.segment), minute)
                if ready_min <= minute and turn.link not in self.closed and not self._close_for_grid(turn, turn.link):
                    ready_min = minute + self.switching_min
                if ready_min > minute:
                    delayed_min[turn.segment] = ready_min
                    heapq.heappush(waiting, (ready_min, rank, turn))
                    continue
            self._complete(turn)

    def _close_for_grid(self, turn: GridPickup, e: int) -> bool:
        """Close onto a dead segment, or synchronize. Otherwise make the segment dead, and return False."""
        m, was_live = turn.segment, turn.segment in self.live
        self._do_all("open", self.closed & {turn.opens})
        for x in self._links_of(m):
            if self.grids & self._joined(self.study.topology.other_end(x, m), without=x):
                self._do("open", x)
        if e in self.design.smart and self._has_source(self._joined(m)):
            self._do("synchronize", e)
            return True
        self._part_from_sources(m)
        if not was_live:
            self._do("close", e)
        return not was_live

    def _complete(self, turn: GridPickup) -> None:
        """The segment is on the grid. Its load comes on, and its sources stop."""
        assert self.timetable is not None
        m, is_due = turn.segment, self.timetable.load_min <= turn.minute
        if m in self.study.topology.grid_segments:
            self._do_all("confirm", {m} - self.grids)
        self._do_all("stop", [k for k in self.running if self.homes[k] == m])
        for k in self._switched((1 - self.on) * (is_due & (self.study.demand.load_segments == m))):
            self._do("pick up", k, 1 - self.on[k])

    def _links_of(self, m: int) -> list[int]:
        return [e for e, _ in self.study.topology.ports[m] if e in self.closed]

    def _part_from_sources(self, m: int) -> None:
        """Leave a segment dead, and joined only to dead ones that will be on the grid with it."""
        for e in self._links_of(m):
            behind = self._joined(self.study.topology.other_end(e, m), without=e)
            inside = [x for x in self.closed if behind.issuperset(self.links[x].segments)]
            if self._has_source(behind) or not self.closed_in_the_end.issuperset([e, *inside]):
                self._do("open", e)
        self._do_all("stop", [k for k in self.running if self.homes[k] == m])

    def _switch_off(self) -> None:
        """Loads go first. A source that hands its island to one beside it stops only once that one runs."""
        schedule, t = self.schedule, self.t
        for k in self._switched(self.on - schedule.on[:, t]):
            self._do("shed", k, self.on[k] - schedule.on[k, t])
        self._do_all("open", self.closed - self.closed_in_the_end)
        self._do_all("start", [k for k in _true(schedule.starting[:, t]) if self.homes[k] in self.live])
        self._do_all("stop", self.running - _true(schedule.running[:, t]))
        self._do_all("isolate", self.grids - _true(schedule.live[:, t]))

    def _energize(self) -> None:
        """Switches close outward from what is live. A dead segment's loads come on with it."""
        schedule, t = self.schedule, self.t
        self._do_all("confirm", _true(schedule.live[:, t]).intersection(self.study.topology.grid_segments) - self.grids)
        starting, closing = _true(schedule.running[:, t]) - self.running, _true(schedule.fed[:, t]) - self.closed
        if not starting and not closing:
            return
        was_live, time = self.live, self.study.time
        is_first_start = t == time.first_start_step and time.first_start_min > 0
        self._wait_until(time.first_start_min if is_first_start else self.minute + self.switching_min)
        self._do_all("start", starting)
        while closing:
            e = min(closing, key=lambda e: (self.live.isdisjoint(self.links[e].segments), e))
            closing.remove(e)
            self._do("close", e)
        for k in self._switched(schedule.on[:, t] - self.on):
            if self.study.demand.load_segments[k] not in was_live:
                self._do("pick up", k, schedule.on[k, t] - self.on[k])

    def _pick_up(self) -> None:
        """The most valuable first, so that what a failure leaves out is worth least."""
        loads, rises = self.study.feeder.loads, self.schedule.on[:, self.t] - self.on
        if rising := self._switched(rises):
            self._wait_until(self.minute + self.switching_min)
        for k in sorted(rising, key=lambda k: (-self.study.worth.weight(loads[k]), self.study.demand.load_segments[k])):
            self._do("pick up", k, rises[k])

    def _switched(self, shares: np.ndarray) -> list[int]:
        """The loads with a switch of their own whose share is positive."""
        return sorted(_true(shares > 1e-9).difference(self.study.demand.unswitched_loads))


def _true(statuses: np.ndarray) -> set[int]:
    return set(np.flatnonzero(statuses).tolist())
