"""An island: what it may take in a step, how far it looks ahead, and with which of its sources it runs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pp_blackstart.physics.timing import steps_until
from pp_blackstart.search.switching.routes import SupplyTree
from pp_blackstart.search.walk.items import supported
from pp_blackstart.search.walk.load_selection import Horizon, Outlook
from pp_blackstart.search.walk.operating_point import Break, Point, Window
from pp_blackstart.search.walk.running_sources import RunningSources, Source
from pp_blackstart.search.walk.supply import Served, Setting, Supply, badness
from pp_blackstart.study.power_flow.segment_flow import branch_gain
from pp_blackstart.study.solution.schedule import rising_edges
from pp_blackstart.study.transients.events import Closing, Fault, MotorStart, SourceStart
from pp_blackstart.study.transients.stress import total_complex_power

# An island starts again only if it will last this long.
_RESTART_MIN = 60.0
# What the network refuses is offered again after twice as long each time, and after so many steps at most.
_LONGEST_PAUSE = 8
# The model's window is a hair narrower than the setting.
_WINDOW_SHARE = 0.97


class Island(Supply):
    """`returns` holds each step in which the grid may return, its probability, and when it would get here."""

    def __init__(
        self, setting: Setting, reach: SupplyTree, sources: list[Source], returns: Sequence[tuple[int, float, int]]
    ) -> None:
        super().__init__(setting, reach, sources)
        self._returns, self._lasting = returns, not self._study.settings.may_switch_off
        self._sag_hz = self._study.initial_state.frequency_drop_hz.get(reach.root, 0.0)
        self._offered_from, self._refusals = np.zeros((2, len(self.held)), int)

    def serve(
        self, taken: np.ndarray, met: Sequence[int], window: Window | None, taps: dict[int, float], others: int
    ) -> tuple[Served | None, bool]:
        """This step's state or None for dark, and whether it synchronizes.

        Others have `taken` some items in this step, and the grid has `met` it at some segments. So many `others` are
        islands too.
        """
        reach, usable = self.reach, self._ledger.usable
        # What the grid takes over is the island's no more, and neither is what lies behind that.
        self.held = supported(self.held & usable, self.ranking.needs)
        if not usable[reach.root]:
            return None, False
        horizon = self._horizon(others)
        if not (self.held[reach.root] or self._could_start(horizon)):
            return None, False
        waits = self._waits(taken | ~usable, giving_way=bool(met))
        for own in [] if waits[reach.root] else [window] if window is None else [window, None]:
            for served in self._attempts(waits, horizon, own, taps):
                synchronizes = own is not None and reach.grid_entry is not None and bool(served.on[reach.grid_entry])
                return replace(served, sag_hz=0.0) if synchronizes else served, synchronizes
        return None, False

    def _could_start(self, horizon: Horizon) -> bool:
        """A quick test, since a dark island is asked in every step."""
        own = self._parts.sum_by_item[self.reach.root]
        needed_mwh = self._study.time.step_h * own @ (self._parts.part_mw * self._ledger.multipliers)
        return needed_mwh <= max(0.0, sum(x.left_mwh for x in self.sources) - horizon.floor_mwh)

    def _crews(self) -> list[list[Source]]:
        """All its sources, and in case they cannot run together, fewer. One away from its root cannot start again."""
        root, step_h = self.reach.root, self._study.time.step_h
        ready = [x for x in self.sources if x.ready <= self._ledger.t and (x.home == root or x.running)]
        fit = [x for x in ready if self._lasting or x.left_mwh >= step_h * max(x.p_mw, 0)]
        singly = [[x] for x in sorted(ready, key=lambda x: -x.left_mwh)]
        tried = [fit if len(fit) > 1 else [], *([[x for x in ready if x.running]] if self._lasting else singly), ready]
        return list({tuple(x.position for x in own): own for own in tried if any(x.home == root for x in own)}.values())

    def _attempts(
        self, waits: np.ndarray, horizon: Horizon, window: Window | None, taps: dict[int, float]
    ) -> Iterator[Served]:
        study, sag_hz = self._study, self._latest.sag_hz if self._latest else self._sag_hz * self.held.any()
        for sources in self._crews():
            # The losses are a guess at first, which matters when the energy runs out.
            for _ in range(2):
                loss_mw = self._operating.loss_mw
                crew = RunningSources(sources, sag_hz, loss_mw, field_rules=study.settings.field_rules)
                if not crew.able:
                    break
                bearable = self._bearable(sources, waits)
                if bearable[self.reach.root] < 0:
                    break
                outlook = Outlook(self._ledger, self.ranking, crew, horizon, bearable, loss_mw)
                wanted = supported(outlook.choose(self.bound, self.reach.root), self.ranking.needs)
                operate = partial(self._operate, taps=taps, crew=crew, window=window)
                if (served := self._fitted(wanted, operate, [source.home for source in sources])) is None:
                    break
                needed_mwh = sources[0].longest_h * (served.point.outputs[0, :3].sum() + self._operating.loss_mw)
                if needed_mwh <= sources[0].left_mwh + 1e-3 * sources[0].battery.max_e_mwh:
                    refused = wanted & ~served.on
                    pause = np.minimum(2 ** self._refusals[refused].clip(max=9), _LONGEST_PAUSE)
                    self._offered_from[refused] = self._ledger.t + pause
                    self._refusals[refused] += 1
                    yield served
                    break

    def _bearable(self, crew: Sequence[Source], waits: np.ndarray) -> np.ndarray:
        """`waits` without the items that these sources could not energize within the limits on dips and protection."""
        withstand, reach, held = self._study.transient_rules, self.reach, self.held
        if not withstand.limited_kinds:
            return waits
        sources, waits = [source.battery for source in crew], waits.copy()
        closed = [e for m, (_, e, _) in reach.ways.items() if held[m]]
        at_root = [Fault(reach.root)] if held[reach.root] else withstand.events_on_energizing(SourceStart(reach.root))
        if not withstand.withstands(sources, closed, at_root):
            return np.full(len(waits), -1)
        for m, (parent, e, _) in (way for way in reach.ways.items() if not held[way[0]] and waits[way[0]] >= 0):
            if waits[parent] >= 0 and withstand.withstands(
                sources, [*closed, e], withstand.events_on_energizing(Closing(e, m))
            ):
                closed.append(e)
            else:
                waits[m] = -1
        waits[waits[self._parts.segment_of_item] < 0] = -1
        for item, start in self._parts.motor_starts.items():
            if waits[item] >= 0 and not held[item] and not withstand.withstands(sources, closed, [start]):
                waits[item] = -1
        return waits

    def _operate(self, on: np.ndarray, taps: dict[int, float], crew: RunningSources, window: Window | None) -> Served:
        """It takes as much PV as its sources can make room for."""
        parts, tried = self._parts, []
        task = self._task(on, [source.battery.bus for source in crew.sources], crew.mva, window)
        drawn = parts.part_mw * task.multipliers
        load_mw, pv_mw = drawn[~parts.is_pv].sum(), -drawn[parts.is_pv].sum()
        most, least = ((load_mw - np.array([crew.least_mw, crew.most_mw])) / (pv_mw or 1)).clip(0, 1).tolist()
        for share in self._curtailments(task, most, least):
            p_mw = load_mw - share * pv_mw
            own = replace(self._sunny(task, share), p_mw=crew.shares(p_mw)[1:], shares=crew.mva[1:] / crew.mva.sum())
            point = self._operating.point(own, taps)
            leader = 6 * len(task.circuit.branches) + np.arange(3)
            for sign, excess in ((1, p_mw - crew.most_mw), (-1, crew.least_mw - p_mw)):
                if excess > 1e-9:
                    point = replace(point, breaks=[Break(excess, leader, np.full(3, sign), self.reach.root)])
            if overloads := list(self._starting_currents(on, point, crew)):
                point = replace(point, breaks=[*point.breaks, *overloads])
            tried.append(Served(on, point, crew.sources, crew.sag_hz(p_mw)))
            if not point.breaks:
                break
        return min(tried, key=lambda served: badness(served.point))

    def _starting_currents(self, on: np.ndarray, point: Point, crew: RunningSources) -> Iterator[Break]:
        """Where its sources cannot give a motor's current on top of the other load. A motor's surge earns no credit."""
        study, parts, stress = self._study, self._parts, self._study.transient_rules.calculator
        for item in (
            np.flatnonzero(on & ~self.held).tolist() if MotorStart in study.transient_rules.limited_kinds else ()
        ):
            start = MotorStart(item) if item < parts.n_segments else parts.motor_starts.get(item)
            if start is not None and stress.motors_of(start):
                drawn = (
                    study.demand.multipliers(self._ledger.scenario, "load")[:, self._ledger.t]
                    / study.demand.block_counts
                )
                asked = stress.power_during_start(start, total_complex_power(point.outputs), drawn)
                if (excess := abs(asked) - stress.current_limit_mva([source.battery for source in crew.sources])) > 0:
                    weights = np.repeat([asked.real, asked.imag], 3) / abs(asked)
                    yield Break(excess, 6 * len(point.task.circuit.branches) + np.arange(6), weights, start.segment)

    def _waits(self, taken: np.ndarray, *, giving_way: bool) -> np.ndarray:
        """In how many steps each item can be on in this island, or -1."""
        ledger, reach, held, t = self._ledger, self.reach, self.held, self._ledger.t
        barred = ~held & (ledger.on | taken | (self._offered_from > t) | (ledger.spent & (not self._lasting)))
        waits = np.full(len(held), -1)
        waits[reach.root] = -int(barred[reach.root])
        for m, (parent, _, usable) in reach.ways.items():
            if waits[parent] >= 0 and not barred[m] and not (giving_way and m not in reach.core):
                waits[m] = max(usable - t, waits[parent] + (not held[parent]))
        return np.where(barred, -1, waits[self._parts.segment_of_item])

    def _horizon(self, others: int) -> Horizon:
        """Until the grid is back, it does not know which return it will be."""
        reach, time, t, policy = self.reach, self._study.time, self._ledger.t, self._setting.policy
        back, left = self._setting.back, self._study.n_steps - t
        returns = [own for own in self._returns if (own[0] == back if t >= back else own[0] > t)]
        # Under the paper's rules it runs on while it and the others synchronize, or for good if it cannot.
        tail = 0 if self._study.settings.field_rules else others + (left if reach.grid_entry is None else 1)
        ends = [(min(max(arrival - t + tail, 1), left), p) for _, p, arrival in returns]
        end = ends[-1][0]
        if self._lasting:
            return Horizon(ends, end, end, end, 0.0, policy.caution)
        least = min(time.min_on_steps, end)
        hold = min(max(least, steps_until(min(policy.hold_min, time.step_edges_min[-1]), time.settings.step_min)), end)
        root_hold = 1 if self.held[reach.root] else least
        if not self.held[reach.root] and self._ledger.history[reach.root, :t].any():
            root_hold = min(max(least, steps_until(_RESTART_MIN, time.settings.step_min)), end)
        floor_mwh = float(self._starts_mwh[t + end - 1] - self._starts_mwh[t]) if policy.restart else 0.0
        return Horizon(ends, hold, least, root_hold, floor_mwh, None)

    @cached_property
    def _starts_mwh(self) -> np.ndarray:
        """For each time that the sun has risen by each step, what its own segment takes until the PV has taken over."""
        parts, time, levels = self._parts, self._study.time, self._ledger.levels
        sun = -(parts.part_mw * parts.is_pv * self.ranking.inside[parts.item_of_part]) @ levels
        peak_mw = parts.sum_by_item[self.reach.root] @ (parts.part_mw * levels.max(axis=1) * ~parts.is_pv)
        hours = (time.pv_delay_steps + sum(self._study.demand.surge)) * time.step_h + _RESTART_MIN / 60 / 2
        return peak_mw * hours * rising_edges(sun > sun.max() / 2).cumsum()

    def window(self, e: int, point: Point) -> Window:
        """The voltages with which it can synchronize at this link, where the grid is at `point`."""
        feeder, branch = self._study.feeder, self._study.feeder.links[e].branch
        side = int(feeder.bus_segments[branch.ends[1]] == self.reach.grid_entry)
        at = np.searchsorted(point.task.circuit.buses, branch.ends[1 - side])
        vm_pu = point.vm_pu[at] - np.array([np.zeros(3), point.errors.vm_pu[0, at] if point.errors else np.zeros(3)])
        gain = branch_gain(branch) if side else np.linalg.inv(branch_gain(branch))
        pu = _WINDOW_SHARE * self._study.settings.sync_window_pu / (1 if side else max(1, branch.ratio.max()))
        return Window(branch.ends[side], np.sqrt(vm_pu**2 @ gain.T), pu)
