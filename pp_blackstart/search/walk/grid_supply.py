"""A returning grid under the paper's rules: it grows along its tree, and takes all the load that it can."""

from dataclasses import replace

import numpy as np

from pp_blackstart.search.walk.supply import ServedStep, TreeSupply, WalkStuck


class GridSupply(TreeSupply):
    """One grid in a walk. It is the slack, and the sources that are tied to it give no active power."""

    def take_over(self, island: TreeSupply) -> None:
        """Add the items and the running sources of an island that has synchronized with it."""
        self.supplied = self.supplied | island.supplied
        self.sources += [source for source in island.sources if source.running]

    def reachable_items(self) -> tuple[np.ndarray, list[int]]:
        """Return the mask of the items within reach of one more closing, and the islands' segments that are as near."""
        load_state, grid_grows = self._load_state, self._context.policy.grid_grows
        segments, island_segments = [self.tree.root], []
        for segment, way in self.tree.ways.items():
            if self.supplied[segment]:
                segments.append(segment)
            elif grid_grows and self.supplied[way.parent] and way.usable_from <= load_state.t:
                if load_state.on[segment]:
                    island_segments.append(segment)
                elif way.link not in self._context.routes.sync_only:
                    segments.append(segment)
        reachable = np.isin(self._items.segment_of_item, segments)
        if not grid_grows:
            reachable &= self._is_segment
        return reachable, island_segments

    def serve(self, wanted: np.ndarray, boosts: dict[int, float]) -> ServedStep:
        """Return the step that supplies as many of the wanted items as fit. `boosts` are those of the step before.

        Nothing can go off under the paper's rules. So `WalkStuck` is raised if a generator has no fuel left to idle, or
        if what is on no longer fits.
        """
        if any(source.idle_mw * self._study.time.step_h > source.deliverable_mwh for source in self.sources):
            raise WalkStuck
        served = self._fit_to_network(wanted, lambda on: self._operate(on, boosts))
        if served is None:
            raise WalkStuck
        return served

    def _operate(self, on: np.ndarray, boosts: dict[int, float]) -> ServedStep:
        """Return the step in which these items are on, with as much PV as the limits allow.

        New load that cannot go off again has to fit at its peak too. If it does not, the point is that at the peak.
        """
        grid_mva = self._study.settings.grid_mva or np.inf
        source_buses = [self._root_segment.buses[0], *(source.battery.bus for source in self.sources)]
        source_mva = np.array([grid_mva, *(source.battery.sn_mva for source in self.sources)])
        request = self._flow_request(on, source_buses, source_mva)
        points = []
        for pv_share in self._pv_shares_to_try(request):
            points.append(self._point_solver.solve(self._with_pv_share(request, pv_share), boosts))
            if not points[-1].broken_limits:
                break
        point = min(points, key=lambda tried: tried.worst_excess)

        new_for_good = on & ~self.supplied & self._load_state.cannot_go_off & self._items.has_load
        if not point.broken_limits and new_for_good.any():
            peaks = self._load_state.peak_levels(until=self._study.n_steps) * on[self._items.item_of_part]
            at_peak = self._point_solver.solve(replace(request, multipliers=peaks, surge_mva=0.0), boosts)
            if at_peak.broken_limits:
                point = at_peak
        return ServedStep(on, point, self.sources)
