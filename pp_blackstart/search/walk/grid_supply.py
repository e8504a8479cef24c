"""A returning grid under the paper's rules: it grows along its tree, and takes all the load that it can."""

from dataclasses import replace

import numpy as np

from pp_blackstart.search.switching.routes import SupplyTree
from pp_blackstart.search.walk.supply import Served, Setting, Stuck, Supply, badness


class Grid(Supply):
    def __init__(self, setting: Setting, reach: SupplyTree) -> None:
        super().__init__(setting, reach, [])

    def wish(self) -> tuple[np.ndarray, list[int]]:
        """The items that one more closing can reach, and the segments at which it meets an island."""
        reach, ledger, routes, grows = self.reach, self._ledger, self._setting.routes, self._setting.policy.grows
        segments, beside = [reach.root], []
        for m, (parent, e, usable) in reach.ways.items():
            if self.held[m]:
                segments.append(m)
            elif self.held[parent] and usable <= ledger.t and grows:
                if ledger.on[m]:
                    beside.append(m)
                elif e not in routes.sync_only:
                    segments.append(m)
        return np.isin(self._parts.segment_of_item, segments) & (grows or self._is_segment), beside

    def serve(self, wanted: np.ndarray, taps: dict[int, float]) -> Served:
        if any(source.idle_mw * self._study.time.step_h > source.left_mwh for source in self.sources):
            raise Stuck
        served = self._fitted(wanted, lambda on: self._operate(on, taps))
        if served is None:
            raise Stuck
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
            peaks = ledger.peaks(self._study.n_steps) * on[self._parts.item_of_part]
            at_peak = self._operating.point(replace(task, multipliers=peaks, surge_mva=0.0), taps)
            point = at_peak if at_peak.breaks else point
        return Served(on, point, self.sources)
