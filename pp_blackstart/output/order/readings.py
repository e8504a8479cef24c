"""What the instruments show as an order is carried out: each island's load, frequency and charge."""

from collections.abc import Sequence

import numpy as np

from pp_blackstart.output.order.action import Action
from pp_blackstart.output.scenario_view import ScenarioView, island_names
from pp_blackstart.study.limits.frequency_limits import step_limits
from pp_blackstart.study.solution.schedule import previous_step, soc_percent
from pp_blackstart.tables.results import NO_ISLAND


class Readings:
    """`island` names each segment's before a step's synchronizing, and `drawn` is each load's MW.

    By source and step: whether it is `tied` to the grid or otherwise `dispatched`, the frequency at which the step's
    load has it `settled`, that at which it is then `held`, and its `charge` when the step begins.
    """

    def __init__(self, story: ScenarioView) -> None:
        self._story, study, schedule, sources = story, story.plan.study, story.schedule, story.plan.design.batteries
        feeder, self.homes = story.feeder, story.feeder.bus_segments[[own.bus for own in sources]]
        self.drawn = (
            np.array([load.mw for load in feeder.loads])[:, None] * schedule.power_multipliers(study, story.scenario)[0]
        )
        self.island, labels = story.island.copy(), study.topology.island_labels(schedule.carrying)
        on_grid = study.topology.on_grid(labels, schedule.live)
        for t in np.flatnonzero(schedule.synchronizing.any(axis=0)).tolist():
            for m in (m for m in self.homes[schedule.running[:, t]][::-1] if not on_grid[m, t]):
                before = story.island[m, t - 1] if t else NO_ISLAND
                self.island[labels[:, t] == labels[m, t], t] = (
                    feeder.segments[m].index if before == NO_ISLAND else before
                )
        self._loads, self.tied = (
            self.island[feeder.bus_segments[[load.bus for load in feeder.loads]]],
            on_grid[self.homes],
        )
        beside = (self.island[self.homes] == self.island[self.homes, None]) & schedule.running
        governed = beside[:, [own.fuelled and study.settings.field_rules for own in sources]].any(axis=1)
        self.dispatched = schedule.running & (self.tied | (governed & (beside.sum(axis=1) > 1)))
        per_hz = [
            own.sn_mva * step_limits(study, own.controller, own, beside_battery=False).pu_per_hz for own in sources
        ]
        self._mw_per_hz, self._droops = np.array(per_hz), ~(self.tied | governed)
        self.held_hz = feeder.f_hz - schedule.frequency_drop_hz[self.homes]
        sag_hz = (
            schedule.previous_frequency_drop_hz(study, story.plan.design) + schedule.step_mw / self._mw_per_hz[:, None]
        )
        self.settled_hz = np.where(self._droops, feeder.f_hz - sag_hz, self.held_hz)
        self.charge = [
            previous_step(
                soc_percent(study, own, story.scenario, output[:3].sum(axis=0), on),
                study.charge_rules(story.scenario, own).start,
            )
            for own, output, on in zip(sources, schedule.output, schedule.running, strict=True)
        ]
        self._names, self._totals = island_names(story.plan), dict[tuple[int, int], float]()

    def island_of(self, action: Action) -> int:
        if not action.segments or action.step not in range(self.island.shape[1]):
            return NO_ISLAND
        return int(
            (self._story.island if action.verb.startswith("synchronize") else self.island)[
                action.segments[0], action.step
            ]
        )

    def load_mw(self, action: Action) -> float:
        """Of its island, once the step is done."""
        if (island := self.island_of(action)) == NO_ISLAND:
            return np.nan
        t = action.step
        members = (
            self.island[self._story.island[:, t] == island, t] if action.verb.startswith("synchronize") else [island]
        )
        for own in (own for own in members if (own, t) not in self._totals):
            self._totals[own, t] = self.drawn[self._loads[:, t] == own, t].sum()
        return float(sum(self._totals[own, t] for own in set(members)))

    def expectations(self, actions: Sequence[Action]) -> list[str]:
        """Right after each action."""
        to_come, texts = dict[tuple[int, int], float](), []
        for action in reversed(actions):
            key = self.island_of(action), action.step
            texts.append(action.expect or self._after(action, to_come.get(key, 0.0)))
            to_come[key] = to_come.get(key, 0.0) + float(np.nan_to_num(action.adds_mw))
        return texts[::-1]

    def _after(self, action: Action, to_come_mw: float) -> str:
        story, island, t = self._story, self.island_of(action), action.step
        if island == NO_ISLAND:
            return "dark once this step is done"
        joins = action.verb.startswith("synchronize")
        inside = (story.island if joins else self.island)[self.homes, t] == island
        crew = np.flatnonzero(inside & story.schedule.running[:, t]).tolist()
        f_hz = (self.held_hz if joins else self.settled_hz)[crew[0], t] if crew else story.feeder.f_hz
        if crew and self._droops[crew[0], t] and not joins:
            f_hz += to_come_mw / self._mw_per_hz[crew].sum()
        # The grid takes a step's loads as fast as they come, so their sum is what there is to watch.
        in_all = action.verb in ("pick up", "shed") and bool(not crew or self.tied[crew[0], t])
        to_come_mw *= not in_all
        parts = [
            f"{max(0.0, round(self.load_mw(action) - to_come_mw, 9)):.3g} MW on {self._names[island]}"
            + " after this step" * in_all,
            f"{f_hz:.2f} Hz",
        ]
        for fuelled, word in enumerate(("charge", "fuel")):
            if own := [f"{self.charge[k][t]:.0f}" for k in crew if story.plan.design.batteries[k].fuelled == fuelled]:
                parts.append(f"{word} {' and '.join(own)} %")
        return ", ".join(parts)
