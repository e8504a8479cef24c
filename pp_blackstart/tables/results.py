"""The result tables for a solution."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_blackstart.inputs.net.injections import PHASE_COLUMNS
from pp_blackstart.inputs.net.taps import PHASE_TAP_COLUMNS
from pp_blackstart.physics.charge import used_mwh
from pp_blackstart.study.feeder import Battery, Design
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.operations import operations
from pp_blackstart.study.solution.schedule import Schedule, Solution, soc_percent
from pp_blackstart.study.solution.unserved import UnservedLoad, unserved_load
from pp_blackstart.study.study import Study
from pp_blackstart.tables.action_table import action_columns
from pp_blackstart.tables.return_tables import breach_table, timetable_columns
from pp_blackstart.tables.schema import LOSS_COLUMNS, VOLTAGE_COLUMNS, columns_by_step, new_table, stack_scenarios
from pp_blackstart.tables.source_tables import source_table_columns

NO_ISLAND = -1

Columns = dict[str, Any]


def result_tables(
    study: Study,
    solution: Solution,
    without: Sequence[UnservedLoad] | None,
    batteries: Sequence[Battery],
    dark: Sequence[Columns],
) -> dict[str, pd.DataFrame]:
    """`without` has the baseline's losses. `batteries` are the solution's, each with its row in the net."""
    feeder, parts = study.feeder, []
    for k, (scenario, schedule) in enumerate(zip(study.scenarios, solution.schedules, strict=True)):
        design = replace(solution.design, batteries=tuple(batteries))
        tables = _ScenarioTables(study, design, scenario, schedule)
        own = {
            "res_bs_action": action_columns(study, design, operations(study, design, scenario, schedule)),
            "res_bs_return": timetable_columns(feeder, study.timetables[scenario.name]),
            **tables.batteries(),
            "res_bs_storage": tables.stores(),
            "res_bs_segment": tables.segments(),
            "res_bs_bus": tables.buses(),
            "res_bs_switch": tables.switches(),
            "res_bs_tap": tables.taps(),
            "res_bs_dark": {"step": [], **dark[k]},
            "res_bs_load": tables.loads(without[k] if without else tables.losses),
            "res_bs_scenario": tables.totals(),
        }
        parts.append({name: columns | {"scenario": scenario.name} for name, columns in own.items()})
    rows = {
        b.index: (feeder.buses[b.bus].index, feeder.segments[feeder.bus_segments[b.bus]].index, b.sn_mva, b.max_e_mwh)
        for b in batteries
        if not b.fuelled
    }
    sizes = new_table("res_bess_gfm", list(rows.values()), pd.Index(list(rows), dtype="int64")).sort_index()
    return stack_scenarios(parts, study.time.first_step) | {
        "res_bess_gfm": sizes,
        "res_bs_limit": breach_table(feeder, study.breaches, study.settings.grid_mva),
    }


class _ScenarioTables:
    def __init__(self, study: Study, design: Design, scenario: Scenario, schedule: Schedule) -> None:
        self.study, self.design = study, design
        self.scenario, self.schedule, feeder = scenario, schedule, study.feeder
        self.homes = [feeder.buses[battery.bus].segment for battery in design.batteries]
        self.critical = np.array([load.critical for load in feeder.loads])
        self.normal_mw = np.array([load.mw for load in feeder.loads])[:, None] * study.demand.multipliers(
            scenario, "load"
        )
        self.drawn_mw = self.normal_mw * study.demand.with_surge(scenario, schedule.on)
        self.island, self.losses = self._islands(), unserved_load(study, design, scenario, schedule)
        self.tied = np.isin(self.island, [feeder.segments[m].index for m in study.topology.grid_segments])

    def _islands(self) -> np.ndarray:
        """Each island is named after a segment: its grid's, or else that of its running source that started first."""
        study, schedule = self.study, self.schedule
        by_start = sorted(range(len(self.homes)), key=lambda k: (schedule.running[k].argmax(), self.homes[k]))
        sources = [(m, schedule.live[m]) for m in study.topology.grid_segments]
        sources += [(self.homes[k], schedule.running[k]) for k in by_start]
        labels, island = study.topology.island_labels(schedule.closed), np.full(schedule.live.shape, NO_ISLAND)
        for m, running in reversed(sources):
            island[(labels == labels[m]) & running] = study.feeder.segments[m].index
        return island

    def batteries(self) -> dict[str, Columns]:
        study, schedule, f_hz = self.study, self.schedule, self.study.feeder.f_hz
        p_mw = schedule.output[:, :3].sum(axis=1)
        soc, frequency, nadir, rocof = np.zeros((4, *p_mw.shape))
        tied, before = schedule.tied_to_grid(study), f_hz - schedule.previous_frequency_drop_hz(study, self.design)
        for k, (battery, m) in enumerate(zip(self.design.batteries, self.homes, strict=True)):
            soc[k] = soc_percent(study, battery, self.scenario, p_mw[k], schedule.running[k])
            frequency[k] = f_hz - schedule.frequency_drop_hz[m] * schedule.running[k]
            # From the step after its tie, the grid holds the frequency and the battery sees no step.
            step_pu = schedule.step_mw[k] / battery.sn_mva * ~tied[m]
            control = battery.controller
            nadir[k] = before[k] - (1 + control.nadir()[1]) * control.steady_drop_hz(1, f_hz) * step_pu
            rocof[k] = control.rocof_hz_per_s(1, f_hz) * step_pu + 0.0
        running = np.where(schedule.running, 1, np.nan)
        powers = {name: schedule.output[:, c] + 0.0 for c, name in enumerate(PHASE_COLUMNS)}
        return source_table_columns(
            "res_bs_", self.design.batteries, **powers, soc_percent=soc,
            f_hz=frequency * running, f_nadir_hz=nadir * running, rocof_hz_per_s=rocof * running,
        )  # fmt: skip

    def stores(self) -> Columns:
        study, p_mw = self.study, self.schedule.storage_mw
        start, most = np.array([(store.start_mwh, store.max_e_mwh) for store in study.feeder.stores]).reshape(-1, 2).T
        hours = study.window(self.scenario).running_h[
            study.feeder.bus_segments[[x.injection.bus for x in study.feeder.stores]]
        ]
        left = start[:, None] - used_mwh(p_mw, study.settings.efficiency_percent / 100, hours)
        rows = [store.injection.index for store in study.feeder.stores]
        return columns_by_step("storage", rows, p_mw=p_mw + 0.0, soc_percent=100 * left / most[:, None])

    def segments(self) -> Columns:
        feeder = self.study.feeder
        restored = np.zeros((2, *self.island.shape))
        homes = np.array([feeder.buses[load.bus].segment for load in feeder.loads])
        np.add.at(restored, (self.critical.astype(int), homes), self.drawn_mw)
        return columns_by_step(
            "segment", [segment.index for segment in feeder.segments], energized=self.schedule.live, island=self.island,
            critical_mw=restored[1], other_mw=restored[0], pv_mw=self.schedule.pv_mw + 0.0,
        )  # fmt: skip

    def buses(self) -> Columns:
        feeder = self.study.feeder
        voltages = {name: self.schedule.vm_pu[feeder.real_buses, phase] for phase, name in enumerate(VOLTAGE_COLUMNS)}
        return columns_by_step("bus", [feeder.buses[k].index for k in feeder.real_buses], **voltages)

    def switches(self) -> Columns:
        powers = {name: self.schedule.flow[:, c] + 0.0 for c, name in enumerate(PHASE_COLUMNS)}
        return columns_by_step("switch", [link.switch for link in self.study.feeder.links], **powers)

    def taps(self) -> Columns:
        positions: dict[tuple[str, int], np.ndarray] = {}
        for (branch, tap), position in zip(self.study.feeder.regulators, self.schedule.tap_pos, strict=True):
            for member in (member for member in branch.members if set(tap.phases) <= set(member.phases)):
                own = positions.setdefault((member.table, member.index), np.full((3, self.study.n_steps), np.nan))
                own[list(tap.phases)] = position
        values = np.array(list(positions.values())).reshape(-1, 3, self.study.n_steps)
        by_phase = {name: values[:, phase] for phase, name in enumerate(PHASE_TAP_COLUMNS)}
        tables = {"element_type": [table for table, _ in positions] * self.study.n_steps}
        return columns_by_step("element", [row for _, row in positions], **by_phase) | tables

    def loads(self, without: UnservedLoad) -> Columns:
        loads = self.study.feeder.loads
        found = {
            "element_type": [x.table for x in loads],
            "element": [x.index for x in loads],
            "critical": self.critical,
        }
        for prefix, (minutes, mwh, _) in (("", self.losses), ("baseline_", without)):
            values = minutes, mwh, minutes * [load.customers for load in loads]
            found |= {prefix + name: own for name, own in zip(LOSS_COLUMNS, values, strict=True)}
        return found

    def totals(self) -> Columns:
        schedule, hours = self.schedule, self.study.time.counted_hours(self.scenario)
        restored, unserved = self.drawn_mw @ hours, (self.normal_mw * (1 - schedule.on)) @ hours
        if self.study.follows_timetable:
            # The steps do not show the minutes that switching takes, nor the outage beyond the horizon.
            restored, unserved = restored + unserved - self.losses.within_horizon_mwh, self.losses.unserved_mwh
        one_with_grid = (self.tied == schedule.live).all(axis=0) & self.tied.any(axis=0)
        return {
            "probability": [self.scenario.probability],
            "critical_mwh": restored[self.critical].sum(),
            "other_mwh": restored[~self.critical].sum(),
            "unserved_critical_mwh": unserved[self.critical].sum(),
            "unserved_other_mwh": unserved[~self.critical].sum(),
            "all_critical_on_min": self._holds_from((schedule.on[self.critical] == 1).all(axis=0)),
            "grid_tie_min": self._holds_from(one_with_grid),
        }

    def _holds_from(self, holds: np.ndarray) -> float:
        """The minute from which something holds until the end, or NaN."""
        steps = np.logical_and.accumulate(holds[::-1]).sum()
        return float(self.study.time.step_edges_min[len(holds) - steps]) if steps else np.nan
