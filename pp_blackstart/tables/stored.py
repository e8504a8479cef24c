"""The plan in a net, read back from its tables."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net.damage import read_damage
from pp_blackstart.inputs.net.equipment import read_equipment
from pp_blackstart.inputs.net.injections import PHASE_COLUMNS
from pp_blackstart.inputs.net.read import read_feeder
from pp_blackstart.inputs.net.switchgear import Switchgear
from pp_blackstart.inputs.net.taps import PHASE_TAP_COLUMNS
from pp_blackstart.study.initial_state import read_initial_state
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.settings.defaults import settings_in_force
from pp_blackstart.study.solution.schedule import InitialSwitching, Schedule
from pp_blackstart.study.study import Study
from pp_blackstart.study.switchable import with_blocks
from pp_blackstart.support.arguments import checked_integer
from pp_blackstart.support.errors import BlackstartError, listing
from pp_blackstart.tables.action_table import ActionStatuses
from pp_blackstart.tables.fingerprint import changed_fingerprint_keys, describe_changes
from pp_blackstart.tables.migration import upgraded_tables
from pp_blackstart.tables.record import read_solved_record
from pp_blackstart.tables.return_tables import read_breaches, read_timetables
from pp_blackstart.tables.schema import RESULT_TABLES, TABLES, VOLTAGE_COLUMNS, shift_steps
from pp_blackstart.tables.source_tables import read_source_results

logger = logging.getLogger(__name__)

# After a change to one of these columns, the plan's indices may mean something else.
_STRUCTURE = {
    "index", "in_service", "bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus", "element", "et", "closed",
    "phases", "segment", "critical", "storage", "sgen", "grid_following", "switch", "tie", "regulating", "slack",
    "oltc_phases", "switchable", "blocks",
}  # fmt: skip


class StoredPlan:
    """`study.existing` is the plan's design. The net's ratings, powers and limits are those that it has now.

    `replayed` holds the steps of the last AC replay, if there is one for this net.
    """

    def __init__(self, net: pp.pandapowerNet) -> None:
        stored = read_solved_record(net)
        net, changed = upgraded_tables(net, stored), describe_changes(net, stored)
        if any(key.partition(".")[2] in _STRUCTURE for key in changed_fingerprint_keys(net, stored)):
            raise BlackstartError(f"The plan is stale: {listing(changed)} changed. Call allocate() or restore() again.")
        if changed:
            logger.warning(
                "Since the solve, %s changed. The plan is applied to the net as it is now.", listing(changed)
            )
        for table in RESULT_TABLES:
            if table not in net or not set(TABLES[table]) <= set(net[table].columns):
                raise BlackstartError(f"net.{table} is missing or lacks columns. Call allocate() or restore() again.")
        self.net, self.record, self.changes = net, stored, changed
        feeder = with_blocks(read_feeder(net), stored["solved"]["blocks"])
        used, settings = (
            stored["solved"]["settings"],
            settings_in_force(stored, feeder.load_mw, feeder.f_hz, feeder.site_data),
        )
        scenarios = tuple(Scenario(**scenario) for scenario in stored["scenarios"])
        onset = read_initial_state(stored["solved"]["onset"], feeder)
        feeder, self.design = onset.apply_to(feeder, read_equipment(net, feeder, settings))
        self.study = Study(
            feeder,
            replace(settings, step_min=used["step_min"]),
            scenarios,
            used["n_steps"] - onset.step,
            self.design,
            False,
            foresight=stored["solved"]["foresight"],
            damage={s.name: read_damage(net, feeder, self.design, s) for s in scenarios},
            timetables=read_timetables(net.res_bs_return, feeder, stored),
            breaches=read_breaches(net.res_bs_limit, feeder, settings.grid_mva),
            initial_state=onset,
        )
        self.ac_results: pd.DataFrame | None = None if changed else net.get("res_bs_ac")
        self._rows = {t: net[t].groupby("scenario").indices for t in RESULT_TABLES if "scenario" in TABLES[t]}

    @cached_property
    def switchgear(self) -> Switchgear:
        return Switchgear(self.net, self.study.feeder)

    def scenario(self, name: object) -> Scenario:
        for scenario in self.study.scenarios:
            if isinstance(name, str) and scenario.name == name:
                return scenario
        names = listing((repr(scenario.name) for scenario in self.study.scenarios), 20)
        raise BlackstartError(f"The plan has no scenario {name!r}. Choose among {names}.")

    def rows(self, table: str, scenario: Scenario) -> pd.DataFrame:
        """Their steps count from the plan's start."""
        return shift_steps(self.net[table].iloc[self._rows[table].get(scenario.name, [])], -self.study.time.first_step)

    def step_position(self, step: object) -> int:
        """Of one of the outage's steps, among the plan's."""
        time = self.study.time
        return checked_integer("step", step, least=time.first_step, most=time.end_step - 1) - time.first_step

    def _array(self, frame: pd.DataFrame, table: str, key: str, rows: Sequence[Any], columns: list[str]) -> np.ndarray:
        """(rows, columns, steps)"""
        frame, wanted = frame.set_index([key, "step"]), pd.MultiIndex.from_product([rows, range(self.study.n_steps)])
        if len(wanted) and not (frame.index.is_unique and wanted.isin(frame.index).all()):
            raise BlackstartError(f"net.{table} lacks rows or repeats them. Call allocate() or restore() again.")
        values = frame.reindex(wanted)[columns].to_numpy(float) if len(wanted) else np.zeros(0)
        return values.reshape(len(rows), self.study.n_steps, len(columns)).transpose(0, 2, 1)

    def array(self, scenario: Scenario, table: str, key: str, rows: Sequence[Any], columns: list[str]) -> np.ndarray:
        """A scenario's results as (rows, columns, steps)."""
        return self._array(self.rows(table, scenario), table, key, rows, columns)

    def island_schedule(self, scenario: Scenario) -> Schedule:
        """The part of its schedule that the search plans. Under the field rules that leaves out the grid."""
        schedule, feeder = self.schedule(scenario), self.study.feeder
        if not self.study.settings.field_rules:
            return schedule
        apart = ~self.study.topology.on_grid(self.study.topology.island_labels(schedule.closed), schedule.live)
        closed = apart[[link.segments[0] for link in feeder.links]]
        return replace(
            schedule,
            running=schedule.running & apart[feeder.bus_segments[[source.bus for source in self.design.batteries]]],
            fed=schedule.fed & closed,
            synced=schedule.synced & closed,
            live=schedule.live & apart,
            on=schedule.on * apart[self.study.demand.load_segments],
            pv_mw=schedule.pv_mw * apart,
            flow=schedule.flow * closed[:, None],
            vm_pu=np.where(apart[feeder.bus_segments, None], schedule.vm_pu, np.nan),
        )

    def schedule(self, scenario: Scenario) -> Schedule:
        """Its `value` is not stored, and `sag_hz` only where there is a battery."""
        study, feeder = self.study, self.study.feeder
        statuses = ActionStatuses(study, self.rows("res_bs_action", scenario))
        segments = [segment.index for segment in feeder.segments]
        sources = read_source_results(partial(self.array, scenario), self.design.batteries, [*PHASE_COLUMNS, "f_hz"])
        sag_hz = np.full((len(segments), study.n_steps), np.nan)
        np.fmax.at(
            sag_hz, feeder.bus_segments[[battery.bus for battery in self.design.batteries]], feeder.f_hz - sources[:, 6]
        )
        stores = [store.injection.index for store in feeder.stores]
        energized, pv_mw = self.array(
            scenario, "res_bs_segment", "segment", segments, ["energized", "pv_mw"]
        ).transpose(1, 0, 2)
        live, switches = energized > 0.5, [link.switch for link in feeder.links]
        vm_pu = np.full((len(feeder.buses), 3, study.n_steps), np.nan)
        buses = [feeder.buses[k].index for k in feeder.real_buses]
        vm_pu[feeder.real_buses] = self.array(scenario, "res_bs_bus", "bus", buses, VOLTAGE_COLUMNS)
        tap_pos, taps = np.zeros((len(feeder.regulators), study.n_steps)), self.rows("res_bs_tap", scenario)
        for u, (branch, tap) in enumerate(feeder.regulators):
            member = next(member for member in branch.members if tap.phases[0] in member.phases)
            own = taps[taps.element_type == member.table]
            tap_pos[u] = self._array(own, "res_bs_tap", "element", [member.index], PHASE_TAP_COLUMNS)[0, tap.phases[0]]
        closed, synced = statuses.links(live)
        return Schedule(
            value=0.0,
            running=statuses.running(self.design.batteries),
            fed=closed & ~synced,
            synced=synced,
            live=live,
            initial=InitialSwitching.of(study, self.design),
            on=statuses.on(live),
            pv_mw=pv_mw,
            output=sources[:, :6],
            storage_mw=self.array(scenario, "res_bs_storage", "storage", stores, ["p_mw"])[:, 0],
            flow=self.array(scenario, "res_bs_switch", "switch", switches, PHASE_COLUMNS),
            tap_pos=tap_pos,
            frequency_drop_hz=np.nan_to_num(sag_hz),
            vm_pu=vm_pu,
        )
