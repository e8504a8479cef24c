"""Work out what the instruments show as an order is carried out: each island's load, frequency and charge.

A step ends with its synchronizations, and the result tables show the islands after those. All other actions of the step
come earlier, so their readings are those of the islands that are still apart.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pp_blackstart.output.order.action import Action
from pp_blackstart.output.scenario_view import ScenarioView, island_names
from pp_blackstart.study.limits.frequency_limits import step_limits
from pp_blackstart.study.solution.schedule import previous_step, soc_percent
from pp_blackstart.tables.results import NO_ISLAND


class Readings:
    """These are the readings of one scenario. Sources are in the design's order.

    Attributes:
        source_segments: (sources,) The position of each source's segment.
        islands: (segments, steps) Each segment's island before the step's synchronizations, or NO_ISLAND.
        output_mw: (sources, steps) Each source's active power.
        is_tied: (sources, steps) Whether the source's segment is tied to the grid.
        is_dispatched: (sources, steps) Whether it runs at an output that is set, and not by its droop. That is so on
            the grid, and where a generator shares its island with other sources.
        settled_hz: (sources, steps) The frequency at which the step's load leaves it, if its set-point stays.
        planned_hz: (sources, steps) The frequency that the schedule has. It differs where the set-point has to move.
    """

    def __init__(self, view: ScenarioView) -> None:
        study, feeder, schedule = view.study, view.feeder, view.schedule
        self._view = view
        self._island_names = island_names(view.plan)
        self._sources = view.plan.design.batteries
        self.source_segments = feeder.bus_segments[[source.bus for source in self._sources]]

        labels = study.topology.island_labels(schedule.carrying)
        on_grid = study.topology.on_grid(labels, schedule.live)
        self.islands = self._islands_before_synchronizing(labels, on_grid)
        self.is_tied = on_grid[self.source_segments]

        load_multipliers, _ = schedule.power_multipliers(study, view.scenario)
        self._drawn_mw = np.array([load.mw for load in feeder.loads])[:, None] * load_multipliers
        self._load_islands = self.islands[study.demand.load_segments]
        self._known_loads_mw: dict[tuple[int, int], float] = {}

        # The axes are (source, other source, step).
        source_islands = self.islands[self.source_segments]
        runs_in_same_island = (source_islands == source_islands[:, None]) & schedule.running
        # Under the paper's rules a generator shares load by its droop, as a battery does.
        has_governor = [source.fuelled and study.settings.field_rules for source in self._sources]
        is_governed = runs_in_same_island[:, has_governor].any(axis=1)
        shares_island = runs_in_same_island.sum(axis=1) > 1
        self.is_dispatched = schedule.running & (self.is_tied | (is_governed & shares_island))
        self._follows_droop = ~(self.is_tied | is_governed)

        self.output_mw = schedule.output[:, :3].sum(axis=1)
        self._mw_per_hz = self._droop_mw_per_hz()
        previous_drop_hz = schedule.previous_frequency_drop_hz(study, view.plan.design)
        settled_drop_hz = previous_drop_hz + schedule.step_mw / self._mw_per_hz[:, None]
        self.planned_hz = feeder.f_hz - schedule.frequency_drop_hz[self.source_segments]
        self.settled_hz = np.where(self._follows_droop, feeder.f_hz - settled_drop_hz, self.planned_hz)
        self._charge_percent = [self._charge_as_steps_begin(source) for source in range(len(self._sources))]

    def _islands_before_synchronizing(self, labels: np.ndarray, on_grid: np.ndarray) -> np.ndarray:
        """Return the islands, with those that synchronize in a step still apart in that step.

        `labels` are the same for segments that are joined without those closings, and `on_grid` says which of them a
        grid feeds. Each other part keeps the island that its first running source had a step earlier.
        """
        view = self._view
        islands = view.islands.copy()
        for t in np.flatnonzero(view.schedule.synchronizing.any(axis=0)).tolist():
            # In reverse, so that a part's first source has the last word.
            for segment in self.source_segments[view.schedule.running[:, t]][::-1]:
                if on_grid[segment, t]:
                    continue
                island = view.islands[segment, t - 1] if t > 0 else NO_ISLAND
                if island == NO_ISLAND:
                    island = view.feeder.segments[segment].index
                islands[labels[:, t] == labels[segment, t], t] = island
        return islands

    def _droop_mw_per_hz(self) -> np.ndarray:
        """Return for each source how much more it gives for each Hz by which its frequency falls."""
        slopes = []
        for source in self._sources:
            limits = step_limits(self._view.study, source.controller, source, beside_battery=False)
            slopes.append(source.sn_mva * limits.pu_per_hz)
        return np.array(slopes)

    def _charge_as_steps_begin(self, source: int) -> np.ndarray:
        """Return a battery's state of charge, or a generator's fuel, in percent at the beginning of each step."""
        view, battery = self._view, self._sources[source]
        running = view.schedule.running[source]
        at_step_ends = soc_percent(view.study, battery, view.scenario, self.output_mw[source], running)
        return previous_step(at_step_ends, view.study.charge_rules(view.scenario, battery).start)

    def _islands_seen_by(self, action: Action) -> np.ndarray:
        """Return each segment's island right after the action. Only a synchronization sees those that it joins."""
        islands = self._view.islands if action.synchronizes else self.islands
        return islands[:, action.step]

    def island_of(self, action: Action) -> int:
        """Return the action's island. It is NO_ISLAND in a dead segment, and before and after the plan's steps."""
        if not action.segments or not 0 <= action.step < self._view.study.n_steps:
            return NO_ISLAND
        return int(self._islands_seen_by(action)[action.segments[0]])

    def island_load_mw(self, action: Action) -> float:
        """Return the load of the action's island once its step is done, or NaN if it has no island."""
        island, t = self.island_of(action), action.step
        if island == NO_ISLAND:
            return np.nan
        if not action.synchronizes:
            return float(self._load_mw(island, t))
        joined_islands = set(self.islands[self._view.islands[:, t] == island, t])
        return float(sum(self._load_mw(part, t) for part in joined_islands))

    def _load_mw(self, island: int, t: int) -> float:
        """Return an island's load before the step's synchronizations. It is kept, since many actions ask for it."""
        if (island, t) not in self._known_loads_mw:
            self._known_loads_mw[island, t] = self._drawn_mw[self._load_islands[:, t] == island, t].sum()
        return self._known_loads_mw[island, t]

    def expectations(self, actions: Sequence[Action]) -> list[str]:
        """Return what the instruments show right after each action, unless the action says so itself.

        The schedule has the state at the end of each step. So this goes backwards through the actions, and takes off
        the load that later ones will add to the same island in the same step.
        """
        later_mw: dict[tuple[int, int], float] = defaultdict(float)
        texts = []
        for action in reversed(actions):
            island_and_step = self.island_of(action), action.step
            texts.append(action.expect or self._readings_after(action, later_mw[island_and_step]))
            if not np.isnan(action.adds_mw):
                later_mw[island_and_step] += float(action.adds_mw)
        return texts[::-1]

    def _readings_after(self, action: Action, later_mw: float) -> str:
        """Return words on the island's load, frequency and charge, while it still lacks `later_mw` of its step."""
        island, t = self.island_of(action), action.step
        if island == NO_ISLAND:
            return "dark once this step is done"
        is_inside = self._islands_seen_by(action)[self.source_segments] == island
        sources = np.flatnonzero(is_inside & self._view.schedule.running[:, t]).tolist()
        parts = [self._load_text(action, sources, later_mw), f"{self._frequency_hz(action, sources, later_mw):.2f} Hz"]
        batteries = [source for source in sources if not self._sources[source].fuelled]
        generators = [source for source in sources if self._sources[source].fuelled]
        for word, of_kind in (("charge", batteries), ("fuel", generators)):
            if of_kind:
                percentages = " and ".join(f"{self._charge_percent[source][t]:.0f}" for source in of_kind)
                parts.append(f"{word} {percentages} %")
        return ", ".join(parts)

    def _load_text(self, action: Action, sources: list[int], later_mw: float) -> str:
        """Return words such as "0.3 MW on island north". `sources` are those that run in the action's island."""
        name = self._island_names[self.island_of(action)]
        load_mw = self.island_load_mw(action)
        is_on_grid = not sources or self.is_tied[sources[0], action.step]
        if is_on_grid and action.verb in ("pick up", "shed"):
            # The grid takes a step's loads as fast as they come, so their sum is what there is to watch.
            return f"{_megawatts(load_mw)} on {name} after this step"
        return f"{_megawatts(load_mw - later_mw)} on {name}"

    def _frequency_hz(self, action: Action, sources: list[int], later_mw: float) -> float:
        """Return the frequency of the action's island, in which these `sources` run."""
        if not sources:
            return self._view.feeder.f_hz
        first_source, t = sources[0], action.step
        if action.synchronizes:
            return self.planned_hz[first_source, t]
        f_hz = self.settled_hz[first_source, t]
        if self._follows_droop[first_source, t]:
            f_hz += later_mw / self._mw_per_hz[sources].sum()
        return f_hz


def _megawatts(load_mw: float) -> str:
    """Write a load with its unit. Rounding keeps what is left of a subtraction from showing as 1e-17 or as negative."""
    return f"{max(0.0, round(load_mw, 9)):.3g} MW"
