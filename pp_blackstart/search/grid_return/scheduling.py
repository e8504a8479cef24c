"""Work out the timetable of the grid's return on today's feeder. `docs/model.md` states its rules."""

import heapq
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_blackstart.physics.timing import cooling_by_step
from pp_blackstart.search.grid_return.grid_flow import GridFlow, GridState
from pp_blackstart.study.limits.emergency_ratings import OverloadAllowance
from pp_blackstart.study.scenario import MAX_STEPS, Scenario
from pp_blackstart.study.time.grid_timetable import GridPickup, Timetable

# A change of loading or voltage below this is round-off.
_NOTABLE = 1e-6
# The grid's own segment is energized by no link.
_NO_LINK = -1


class _Closing(NamedTuple):
    """A link that could bring the grid to a segment from `minute` on. Those of the normal tree sort first."""

    minute: float
    is_tie: bool
    segment: int
    link: int


def build_timetable(flow: GridFlow, scenario: Scenario, end_min: float) -> Timetable:
    """Darkness that has no end is counted until `end_min`."""
    return _Builder(flow, scenario, end_min).run()


class _Builder:
    """A section is what today's switches part: segments that only proposed switches divide come back together."""

    def __init__(self, flow: GridFlow, scenario: Scenario, end_min: float) -> None:
        self.flow, self.scenario, self.end_min, self.study = flow, scenario, end_min, flow.study
        study, feeder = flow.study, flow.study.feeder
        self.time, self.damage = replace(study.time, n_steps=2 * MAX_STEPS), study.damage_of(scenario)
        self.emergency = OverloadAllowance(feeder, replace(study.settings, rules="field")).emergency_factors
        self.normal = study.topology.normal_tree
        self.sections = [
            study.topology.reachable([m], study.topology.proposed_links) for m in range(len(feeder.segments))
        ]
        self.segment_min, self.load_min = np.full(len(feeder.segments), math.inf), np.full(len(feeder.loads), math.inf)
        self.turns, self.closed, self.waiting = list[GridPickup](), set[int](), list[_Closing]()
        self.normal_min: dict[int, float] = {}

    def run(self) -> Timetable:
        topology, onset, now = self.study.topology, self.study.initial_state, self.time.start_min
        for m in topology.grid_segments:
            self.normal_min[m] = max(self.scenario.outage_min, now, self._repaired_min(m))
            heapq.heappush(self.waiting, _Closing(self.normal_min[m], False, m, _NO_LINK))
        for m, (parent, e) in self.normal.items():
            self.normal_min[m] = self._earliest(self.normal_min[parent], m, e)
        for m in (m for m in topology.grid_segments if m in onset.live and self.normal_min[m] == now):
            self._keep(m, None)
        while self.waiting and self.waiting[0].minute <= MAX_STEPS * self.study.settings.step_min:
            self._consider(heapq.heappop(self.waiting))
        end_min = float(self.load_min.max(where=np.isfinite(self.load_min), initial=self.end_min))
        return Timetable(tuple(self.turns), self.segment_min, self.load_min, end_min)

    def _keep(self, m: int, e: int | None) -> None:
        """What the grid supplies when the plan begins stays on it."""
        onset, now = self.study.initial_state, self.time.start_min
        self._supply(GridPickup(now, m, e))
        self.load_min[self.study.demand.load_segments == m] = now
        for link, onward in self.study.topology.arcs[m]:
            usable = (
                self.damage.link_repair_min.get(link, 0) <= now and self.damage.segment_repair_min.get(onward, 0) <= now
            )
            if link in onset.closed - onset.links_to_open - self.closed and usable:
                self._keep(onward, link)

    def _repaired_min(self, m: int) -> float:
        inner = (
            e for e in self.study.topology.proposed_links if self.study.feeder.links[e].segments[0] in self.sections[m]
        )
        minutes = [self.damage.segment_repair_min.get(x, 0.0) for x in self.sections[m]]
        return max(minutes + [self.damage.link_repair_min.get(e, 0.0) for e in inner])

    def _isolated_min(self, m: int) -> float:
        """When the faults on a segment's own feeder have been found and isolated, or else repaired."""
        feeders, repairs = self.study.topology.feeder_heads, [0.0]
        for x, (_, e) in self.normal.items():
            if x in feeders and feeders[x] == feeders.get(m):
                repairs += [self.damage.segment_repair_min.get(x, 0.0), self.damage.link_repair_min.get(e, 0.0)]
        return min(max(repairs), self.study.settings.fault_isolation_min)

    def _earliest(self, parent_min: float, m: int, e: int) -> float:
        """When a link can close onto a segment, if the segment before it is on the grid from `parent_min` on.

        A feeder's first switch closes as the grid comes. Nothing has to close again after an outage of no length.
        """
        parent = self.study.topology.other_end(e, m)
        at_once = (
            e in self.study.topology.proposed_links or parent not in self.study.topology.feeder_heads or not parent_min
        )
        closing_min = parent_min if at_once else parent_min + self.study.settings.switching_min
        return max(closing_min, self.damage.link_repair_min.get(e, 0.0), self._repaired_min(m), self._isolated_min(m))

    def _supply(self, turn: GridPickup) -> None:
        self.turns.append(turn)
        self.segment_min[turn.segment] = min(self.segment_min[turn.segment], turn.minute)
        self.closed = {e for e in (*self.closed, turn.link) if e is not None and e != turn.opens}
        self._offer(turn.segment, turn.minute)

    def _offer(self, m: int, minute: float) -> None:
        """Queue the links that lead on from a segment which is on the grid."""
        is_normal = self._is_normal(m)
        for e, onward in self.study.topology.arcs[m]:
            is_tie = not (is_normal and self.normal.get(onward) == (m, e))
            if onward not in self.study.topology.grid_segments:
                heapq.heappush(self.waiting, _Closing(self._earliest(minute, onward, e), is_tie, onward, e))

    def _is_normal(self, m: int) -> bool:
        """Whether the grid supplies a segment by its normal way."""
        while m in self.normal and self.normal[m][1] in self.closed:
            m = self.normal[m][0]
        return m in self.study.topology.grid_segments

    def _consider(self, closing: _Closing) -> None:
        minute, is_tie, m, _ = closing
        section = self.sections[m]
        if self.segment_min[m] <= minute:
            if not is_tie:
                self._go_back_to_normal(closing)
        elif is_tie:
            # From dead, the normal way goes first, unless that leaves the section dark for notably longer.
            sooner = self.normal_min.get(m, math.inf) > minute + self.study.settings.min_on_min
            if sooner and self._tie_holds(closing):
                self._energize(closing, self._loads_in(section))
        elif self._fits(closing, self._loads_in(section)):
            self._energize(closing, self._loads_in(section))
        elif self._is_surging(minute) and self._fits(closing, self._loads_in(section), earlier_surges=False):
            heapq.heappush(self.waiting, closing._replace(minute=self._next_step_min(minute)))
        else:
            self._come_in_parts(closing)

    def _go_back_to_normal(self, closing: _Closing) -> None:
        minute, _, m, e = closing
        if e == _NO_LINK or e in self.closed:
            self._offer(m, minute)
        else:
            ties = self.closed - {link for _, link in self.normal.values()}
            self._supply(GridPickup(minute, m, e, opens=self.study.topology.nearest_tie(m, self.closed, ties)))

    def _energize(self, closing: _Closing, loads: np.ndarray) -> None:
        for turn in self._turns_of(closing):
            self._supply(turn)
        self.load_min[loads] = closing.minute

    def _turns_of(self, closing: _Closing) -> list[GridPickup]:
        """Of the segments of its section that are not on the grid yet."""
        topology = self.study.topology
        turns = [GridPickup(closing.minute, closing.segment, None if closing.link == _NO_LINK else closing.link)]
        for turn in turns:
            for e, onward in topology.arcs[turn.segment]:
                known = self.segment_min[onward] < math.inf or any(other.segment == onward for other in turns)
                if e in topology.proposed_links and not known:
                    turns.append(GridPickup(closing.minute, onward, e))
        return turns

    def _loads_in(self, segments: list[int]) -> np.ndarray:
        return np.flatnonzero(np.isin(self.study.demand.load_segments, segments) & np.isinf(self.load_min))

    def _come_in_parts(self, closing: _Closing) -> None:
        """For a section whose own surge is too much. What cannot be held back, and critical load, come first."""
        demand, feeder = self.study.demand, self.study.feeder
        loads = self._loads_in(self.sections[closing.segment])
        later = np.array([k for k in np.intersect1d(loads, demand.switched_loads) if not feeder.loads[k].critical], int)
        if not self._is_possible(self._state(closing, loads, earlier_surges=False, own_surge=False)):
            later = later[:0]
        self._energize(closing, np.setdiff1d(loads, later))
        while len(later):
            fits, fails = 0, len(later) + 1
            while fails - fits > 1:
                count = (fits + fails) // 2 if fails <= len(later) else len(later)
                if self._is_possible(self._state(closing, later[:count])):
                    fits = count
                else:
                    fails = count
            if not fits and not self._is_surging(closing.minute):
                fits = len(later)
            self.load_min[later[:fits]], later = closing.minute, later[fits:]
            closing = closing._replace(minute=self._next_step_min(closing.minute))

    def _step(self, minutes: np.ndarray | float) -> np.ndarray:
        return self.time.step_showing(self.scenario, minutes)

    def _next_step_min(self, minute: float) -> float:
        return float(self.time.step_edges_min[self._step(minute) + 1])

    def _is_surging(self, minute: float) -> bool:
        return bool(self._surges(self.load_min, minute).any())

    def _surges(self, load_min: np.ndarray, minute: float) -> np.ndarray:
        """Each load's extra share at this minute, if it comes on at its `load_min`."""
        demand, now, on = self.study.demand, self.time.start_min, load_min <= minute
        ages = (self._step(minute) - self._step(load_min[on])).clip(max=len(demand.surge))
        starts, which = np.unique(load_min[on], return_inverse=True)
        cooled = [cooling_by_step(np.array([now, x]), self.study.settings.cold_load_time_min)[0] for x in starts]
        cold = np.array([blocks[-1].coldness for blocks in demand.cold_load_states])[on] if now else 0.0
        found = np.zeros(len(load_min))
        found[on] = np.append(demand.surge, 0.0)[ages] * (cold + (1 - cold) * np.array(cooled)[which])
        return found

    def _state(
        self,
        closing: _Closing,
        loads: np.ndarray | None,
        *,
        earlier_surges: bool = True,
        own_surge: bool = True,
        step: int | None = None,
    ) -> GridState:
        """The flow at a closing, with these `loads` or with None just before it. `step` lends its load and its sun."""
        study, load_min, live, closed = self.study, self.load_min.copy(), self.segment_min < math.inf, set(self.closed)
        if loads is not None:
            load_min[loads], turns = closing.minute, self._turns_of(closing)
            live[[turn.segment for turn in turns]] = True
            closed.update(turn.link for turn in turns if turn.link is not None)
        surges = self._surges(load_min, closing.minute) * np.where(load_min == self.load_min, earlier_surges, own_surge)
        steps = np.array([self.time.first_step + (self._step(closing.minute) if step is None else step)])
        drawn = study.demand.multipliers(self.scenario, "load", steps)[:, 0] * ((load_min <= closing.minute) + surges)
        homes = study.feeder.bus_segments[[generator.bus for generator in study.feeder.generators]]
        connected = self._step(self.segment_min[homes]) + self.time.pv_delay_steps <= self._step(closing.minute)
        return self.flow.solve(
            live, closed, drawn, study.demand.multipliers(self.scenario, "pv", steps)[:, 0] * connected, {}
        )

    def _is_possible(self, state: GridState) -> bool:
        """Whether there is an AC solution, in which each grid keeps to `grid_mva`."""
        return bool(state.in_ac) and self.flow.grid_mva(state).max() <= (self.study.settings.grid_mva or math.inf)

    def _fits(self, closing: _Closing, loads: np.ndarray, *, earlier_surges: bool = True) -> bool:
        """Whether the section can come now. What it overloads even without the earlier surges does not hold it back."""
        state = self._state(closing, loads, earlier_surges=earlier_surges)
        if not self._is_possible(state):
            # A district that has collapsed elsewhere is no reason to wait.
            return not state.in_ac and bool(self.turns) and not self._state(closing, None).in_ac
        overloaded = self.flow.loading(state) > self.emergency
        if not earlier_surges or not overloaded.any() or not self.turns:
            return True
        before, settled = self._state(closing, None), self._state(closing, loads, earlier_surges=False)
        feeds_it, carries_surge = (np.abs(state.flows - x.flows).max(axis=1) > _NOTABLE for x in (before, settled))
        return not (overloaded & feeds_it & carries_surge & (self.flow.loading(settled) <= self.emergency)).any()

    def _tie_holds(self, closing: _Closing) -> bool:
        """Whether the section keeps all limits through a tie: with its surge, and at the peak until it is back."""
        first = int(self._step(closing.minute))
        last = int(self._step(min(self.normal_min.get(closing.segment, math.inf), self.end_min)))
        levels = self.study.demand.multipliers(self.scenario, "load", self.time.first_step + np.arange(first, last + 1))
        peak = first + int((self.study.overload_allowance.heaviest_phase_mva @ levels).argmax())
        loads, (least, most) = self._loads_in(self.sections[closing.segment]), self.study.voltage_limits.T
        for surge, step, rating in ((True, first, self.emergency), (False, peak, 1.0)):
            excesses = []
            for added in (None, loads):
                state = self._state(closing, added, earlier_surges=False, own_surge=surge, step=step)
                low, high = self.flow.voltages(state)
                excesses.append(np.nan_to_num(np.hstack([self.flow.loading(state) - rating, least - low, high - most])))
            # A limit that is broken without the section may not be broken further.
            if not self._is_possible(state) or (excesses[1] > excesses[0].clip(min=0) + _NOTABLE).any():
                return False
        return True
