"""The schedule that a walk fills in."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pp_blackstart.model.valuation import schedule_value
from pp_blackstart.search.walk.items import Items
from pp_blackstart.search.walk.operating_point import OperatingPoint
from pp_blackstart.search.walk.regulation import tap_positions
from pp_blackstart.search.walk.running_sources import SourceState
from pp_blackstart.study.design import Design
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import InitialSwitching, Schedule


class ScheduleRecorder:
    """Collects a walk's decisions in a schedule, in which all is dark at first. A walk leaves the stores idle."""

    def __init__(self, items: Items, design: Design) -> None:
        self._items = items
        self._design = design
        study, feeder = items.study, items.study.feeder
        n_steps, n_sources, n_links = study.n_steps, len(design.batteries), len(feeder.links)
        self._schedule = Schedule(
            running=np.zeros((n_sources, n_steps), bool),
            fed=np.zeros((n_links, n_steps), bool),
            synced=np.zeros((n_links, n_steps), bool),
            live=np.zeros((items.n_segments, n_steps), bool),
            initial=InitialSwitching.of(study, design),
            value=0.0,
            on=np.zeros((len(feeder.loads), n_steps)),
            pv_mw=np.zeros((items.n_segments, n_steps)),
            output=np.zeros((n_sources, 6, n_steps)),
            storage_mw=np.zeros((len(feeder.stores), n_steps)),
            flow=np.zeros((n_links, 6, n_steps)),
            tap_pos=np.zeros((len(feeder.regulators), n_steps)),
            frequency_drop_hz=np.zeros((items.n_segments, n_steps)),
            vm_pu=np.full((len(feeder.buses), 3, n_steps), np.nan),
        )

    def record_synchronizing(self, t: int, link: int) -> None:
        """Note that a link's smart switch closes in this step."""
        self._schedule.synced[link, t] = True

    def record_point(
        self, t: int, point: OperatingPoint, sources: Sequence[SourceState], frequency_drop_hz: float
    ) -> None:
        """Note the operating point of one island or grid, in which these sources run."""
        schedule, items, circuit = self._schedule, self._items, point.circuit
        links = circuit.links
        # A link that stays closed keeps the kind of its closing.
        synced = schedule.synced[links, t - 1] if t > 0 else np.zeros(len(links), bool)
        schedule.synced[links, t] = synced
        schedule.fed[links, t] = ~synced
        schedule.flow[links, :, t] = circuit.flows(point.state)[: len(links)]

        positions = [source.position for source in sources]
        schedule.running[positions, t] = True
        schedule.output[positions, :, t] = point.source_outputs(len(sources))
        schedule.frequency_drop_hz[circuit.segments, t] = frequency_drop_hz
        schedule.vm_pu[circuit.buses, :, t] = np.where(circuit.has_phase, point.vm_pu, np.nan)
        drawn_by_pv = items.is_pv * items.part_mw * point.request.multipliers
        schedule.pv_mw[:, t] -= items.sum_by_item[: items.n_segments] @ drawn_by_pv

    def record_taps(self, t: int, boosts: Mapping[int, float]) -> None:
        """Note the tap positions of all regulators, from the boosts of those that are live."""
        self._schedule.tap_pos[:, t] = tap_positions(self._items.study.feeder, boosts)

    def finish(self, scenario: Scenario, history: np.ndarray) -> Schedule:
        """Return the schedule with its value. `history` has the items' statuses, as (items, steps)."""
        items = self._items
        schedule = replace(self._schedule, live=history[: items.n_segments], on=items.loads_on(history))
        return replace(schedule, value=schedule_value(items.study, self._design, scenario, schedule))
