"""A returning grid: it grows along its tree, and takes all the load that it can."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pp_blackstart.planner.parts import supported
from pp_blackstart.planner.routes import Reach
from pp_blackstart.planner.supply import Served, Setting, Stuck, Supply, badness

_MOST_REFILLS = 12


class Grid(Supply):
    def __init__(self, setting: Setting, reach: Reach) -> None:
        super().__init__(setting, reach, [])
        # The items that were in its reach, if it could take nothing more although no surge was left.
        self._stalled_at: bytes | None = None

    def wish(self, fit: int) -> tuple[np.ndarray, list[int]]:
        """The items that so many closings in a row can reach, and the segments at which it meets an island."""
        reach, ledger, routes, grows = self.reach, self._ledger, self._setting.routes, self._setting.policy.grows
        depth, beside = {reach.root: int(not self.held[reach.root])}, []
        for m, (parent, e, usable) in reach.ways.items():
            if self.held[m]:
                depth[m] = 0
            elif depth.get(parent, np.inf) < fit and usable <= ledger.t and grows:
                if ledger.on[m]:
                    beside.append(m)
                elif e not in routes.sync_only:
                    depth[m] = depth[parent] + 1
        return np.isin(self._parts.home, list(depth)) & (grows or self._is_segment), beside

    def serve(self, wanted: np.ndarray, taps: dict[int, float]) -> Served | None:
        """None leaves its breaker open. While nothing changes, it does not try again what it could not take."""
        steady, in_reach = self._ledger.is_steady, wanted.tobytes()
        if any(source.idle_mw * self._study.time.step_h > source.left_mwh for source in self.sources):
            raise Stuck
        latest, settled = self._latest, in_reach == self._stalled_at or (wanted == self.held).all()
        if steady and settled and latest is not None and latest.on is self.held:
            return latest
        served = self._filled(wanted, lambda on: self._operate(on, taps))
        if served is None and not self._study.settings.field_rules:
            raise Stuck
        self._stalled_at = in_reach if steady and served is not None and (served.on == self.held).all() else None
        return served

    def _filled(self, wanted: np.ndarray, operate: Callable[[np.ndarray], Served]) -> Served | None:
        """The effects of large changes are rough estimates, so before it gives up it tries single items."""
        hardest_first = self._setting.policy.hardest_first
        served = self._fitted(wanted & (self.held | self._is_segment) if hardest_first else wanted, operate)
        if served is None or (served.on == wanted).all():
            return served
        left = np.array([k for _, items in self.ranking.classes for k in items[(wanted & ~served.on)[items]]])
        if hardest_first:
            active = self._parts.of_item.T * self._ledger.multipliers[:, None] * self._parts.is_load[:, None]
            circuit = self._task(wanted, self._home.buses[:1], np.ones(1)).circuit
            left = left[
                np.argsort(
                    -(circuit.falls(active[:, left]).max(axis=0) / self._parts.load_mw[left].clip(min=1e-9)).round(9),
                    kind="stable",
                )
            ]
            served = self._longest_run(served, left, operate)
        for k in left[served.on[self.ranking.needs[left]]][:_MOST_REFILLS] if self._ledger.is_steady else ():
            if not (served.on & ~self.held).any():
                served = self._longest_run(served, np.array([k]), operate)
        return served

    def _longest_run(self, served: Served, items: np.ndarray, operate: Callable[[np.ndarray], Served]) -> Served:
        """With as many of these as fit, from the first on."""
        base, fits, fails = served.on, 0, len(items) + 1
        while fails - fits > 1:
            on, count = base.copy(), (fits + fails) // 2
            on[items[:count]] = True
            if (tried := operate(supported(on, self.ranking.needs))).point.breaks:
                fails = count
            else:
                served, fits = tried, count
        return served

    def _operate(self, on: np.ndarray, taps: dict[int, float]) -> Served:
        """Load that could not go off again has to fit at its peak too."""
        ledger, settings, tried = self._ledger, self._study.settings, []
        buses = [self._home.buses[0], *(source.battery.bus for source in self.sources)]
        task = self._task(on, buses, np.array([settings.grid_mva or np.inf, *(x.battery.sn_mva for x in self.sources)]))
        for share in self._curtailments(task):
            tried.append(self._operating.point(self._sunny(task, share), taps))
            if not tried[-1].breaks:
                break
        point = min(tried, key=badness)
        if not point.breaks and (on & ~self.held & ledger.spent & self._parts.has_load).any():
            peaks = ledger.peaks(self._study.n_steps) * on[self._parts.item]
            at_peak = self._operating.point(replace(task, multipliers=peaks, surge_mva=0.0), taps)
            point = at_peak if at_peak.breaks else point
        return Served(on, point, self.sources)
