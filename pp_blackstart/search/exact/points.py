"""Translate between a plan and a point of the exact model, which is a value for each of its columns."""

from collections.abc import Mapping, Sequence

import numpy as np

from pp_blackstart.model.milp import Program
from pp_blackstart.model.playbook_program import FIRST_STAGE
from pp_blackstart.model.scope import Scope
from pp_blackstart.model.valuation import solution_of
from pp_blackstart.search.bound.programs import switchings_at
from pp_blackstart.search.design.placement import design_at, design_values
from pp_blackstart.search.walk.items import Items
from pp_blackstart.study.design import Design
from pp_blackstart.study.power_flow.squared_voltages import magnitudes, tap_positions
from pp_blackstart.study.solution.schedule import Schedule, Solution, Switching


class ModelPoints:
    """The translation for one `program`, which has all scenarios of the scope's study and three phases."""

    def __init__(self, scope: Scope, program: Program) -> None:
        self._scope, self._study, self._program = scope, scope.study, program
        self._items = Items(scope)
        self._buses, self._phases = np.array(scope.nodes).T

    def values_of(self, solution: Solution) -> np.ndarray:
        """Return the value that a plan gives each column, and NaN for those that follow from the others."""
        design = solution.design
        return self._stacked(design, [self._schedule_values(design, schedule) for schedule in solution.schedules])

    def values_of_switching(self, design: Design, switchings: Sequence[Switching]) -> np.ndarray:
        """Do the same as `values_of` for a design and each scenario's switching alone."""
        return self._stacked(design, [self._switching_values(design, switching) for switching in switchings])

    def _stacked(self, design: Design, by_scenario: list[dict[str, np.ndarray]]) -> np.ndarray:
        stacked = {name: np.concatenate([values[name] for values in by_scenario]) for name in by_scenario[0]}
        return self._program.point_of(design_values(self._scope, design) | stacked)

    def _positions(self, design: Design) -> list[int]:
        """Return the position of each of a design's sources among the model's slots."""
        return self._scope.slot_positions(self._study.slots_of(design))

    def _by_slot(self, design: Design, by_source: np.ndarray) -> np.ndarray:
        values = np.zeros((len(self._scope.slots), *by_source.shape[1:]))
        values[self._positions(design)] = by_source
        return values

    def _switching_values(self, design: Design, switching: Switching) -> dict[str, np.ndarray]:
        links, sync_links = self._study.feeder.links, list(self._scope.sync_links)
        values = {"start": self._by_slot(design, switching.running), "live": switching.live}
        if self._study.settings.field_rules:
            return values | {"closed": switching.closed, "synchronize": switching.synchronizing[sync_links]}
        # A switch has fed the side that has been live exactly since it closed.
        has_fed = [
            switching.fed[link] & np.array_equal(switching.fed[link], switching.live[links[link].segments[side]])
            for link, side in self._scope.arcs
        ]
        return values | {"feed": np.reshape(has_fed, (-1, self._study.n_steps)), "sync": switching.synced[sync_links]}

    def _schedule_values(self, design: Design, schedule: Schedule) -> dict[str, np.ndarray]:
        return self._switching_values(design, schedule) | {
            "pick_up": self._items.pick_ups_on(schedule.on),
            "output": self._by_slot(design, schedule.output),
            "storage_mw": schedule.storage_mw,
            "voltage": schedule.vm_pu[self._buses, self._phases] ** 2,
        }

    def solution_at(self, point: np.ndarray) -> Solution:
        """Return the plan at a point, valued by the built-in objective."""
        values, n_scenarios = self._program.values_by_name(point), len(self._study.scenarios)
        design = design_at(self._scope, values)
        by_scenario = {
            name: np.array_split(stacked, n_scenarios)
            for name, stacked in values.items()
            if name not in (*FIRST_STAGE, "extra", "slack")
        }
        schedules = [
            self._schedule(design, switching, {name: parts[k] for name, parts in by_scenario.items()})
            for k, switching in enumerate(switchings_at(self._scope, design, values, n_scenarios))
        ]
        return solution_of(self._study, design, schedules)

    def _schedule(self, design: Design, switching: Switching, values: Mapping[str, np.ndarray]) -> Schedule:
        """Return one scenario's schedule, without its value. What is off gets exact zeros for the solver's noise."""
        feeder, live = self._study.feeder, switching.live
        squared = np.zeros((len(feeder.buses), 3, self._study.n_steps))
        squared[self._buses, self._phases] = values["voltage"]
        pv_mw = np.zeros(live.shape)
        for group, multipliers in zip(self._scope.pv_groups.values(), values["pv"], strict=True):
            pv_mw[group.segment] += group.mw * multipliers.clip(min=0)
        regulator_is_live = np.zeros(values["boost"].shape, bool)
        for regulator, (branch, _) in enumerate(feeder.regulators):
            position = feeder.branches.index(branch)
            is_link = position < len(feeder.links)
            segment = feeder.bus_segments[branch.ends[0]]
            regulator_is_live[regulator] = switching.closed[position] if is_link else live[segment]
        return Schedule(
            running=switching.running,
            fed=switching.fed,
            synced=switching.synced,
            live=live,
            initial=switching.initial,
            value=0.0,
            on=self._items.loads_on(np.vstack([live, values["pick_up"] > 0.5])),
            pv_mw=pv_mw * live,
            output=values["output"][self._positions(design)] * switching.running[:, None],
            storage_mw=values["storage_mw"],
            flow=values["flow"] * switching.carrying[:, None],
            tap_pos=tap_positions(feeder, values["boost"], squared, regulator_is_live),
            frequency_drop_hz=values["sag_hz"] * live,
            vm_pu=magnitudes(feeder, squared, live),
        )
