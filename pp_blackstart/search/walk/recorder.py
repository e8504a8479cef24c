"""The schedule that a walk fills in."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pp_blackstart.model.valuation import schedule_value
from pp_blackstart.search.walk.items import Items
from pp_blackstart.search.walk.operating_point import Point, tap_positions
from pp_blackstart.search.walk.running_sources import Source
from pp_blackstart.study.feeder import Design
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import InitialSwitching, Schedule


class Record:
    def __init__(self, parts: Items, design: Design) -> None:
        self._parts, self._design, feeder = parts, design, parts.study.feeder
        n_steps, k, links, n = parts.study.n_steps, len(design.batteries), len(feeder.links), parts.n_segments

        def zeros(*shape: int, kind: type = float) -> np.ndarray:
            return np.zeros((*shape, n_steps), kind)

        self._schedule = Schedule(
            zeros(k, kind=bool), zeros(links, kind=bool), zeros(links, kind=bool), zeros(n, kind=bool),
            InitialSwitching.of(parts.study, design), 0.0, zeros(0),
            zeros(n), zeros(k, 6), zeros(len(feeder.stores)), zeros(links, 6), zeros(len(feeder.regulators)), zeros(n),
            np.full((len(feeder.buses), 3, n_steps), np.nan),
        )  # fmt: skip

    def synchronize(self, t: int, e: int) -> None:
        self._schedule.synced[e, t] = True

    def point(self, t: int, point: Point, sources: Sequence[Source], sag_hz: float) -> None:
        schedule, parts, circuit = self._schedule, self._parts, point.task.circuit
        # A link that stays closed keeps the kind of its closing.
        synced = schedule.synced[circuit.links, t - 1] & (t > 0)
        schedule.synced[circuit.links, t], schedule.fed[circuit.links, t] = synced, ~synced
        positions = [source.position for source in sources]
        schedule.running[positions, t] = True
        schedule.output[positions, :, t] = point.outputs[len(point.outputs) - len(sources) :]
        schedule.frequency_drop_hz[circuit.segments, t] = sag_hz
        schedule.flow[circuit.links, :, t] = circuit.flows(point.state)[: len(circuit.links)]
        schedule.vm_pu[circuit.buses, :, t] = np.where(circuit.present, point.vm_pu, np.nan)
        schedule.pv_mw[:, t] -= parts.sum_by_item[: parts.n_segments] @ (
            parts.is_pv * parts.part_mw * point.task.multipliers
        )

    def taps(self, t: int, taps: dict[int, float]) -> None:
        self._schedule.tap_pos[:, t] = tap_positions(self._parts.study.feeder, taps)

    def finish(self, scenario: Scenario, history: np.ndarray) -> Schedule:
        """`history` holds the items' statuses."""
        parts = self._parts
        schedule = replace(self._schedule, live=history[: parts.n_segments], on=parts.loads_on(history))
        return replace(schedule, value=schedule_value(parts.study, self._design, scenario, schedule))
