"""The tables of the grid's return: its timetable, `net.res_bs_return`, and what it overloads, `net.res_bs_limit`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_blackstart.study.feeder import Branch, Feeder
from pp_blackstart.study.time.grid_timetable import Breaches, GridPickup, Timetable
from pp_blackstart.support.errors import BlackstartError, refuse_rows
from pp_blackstart.tables.schema import TABLES, new_table

_VOLTAGES = ["min_vm_pu", "max_vm_pu", "surge_min_vm_pu"]


def timetable_columns(feeder: Feeder, timetable: Timetable) -> dict[str, Any]:
    """A row for each turn, and one for each load that comes later than its segment."""
    switches = {e: link.switch for e, link in enumerate(feeder.links)}
    rows: list[tuple[Any, ...]] = [
        (minute, "segment", feeder.segments[m].index, switches.get(link), switches.get(opens))  # type: ignore[arg-type]
        for minute, m, link, opens in timetable.pickups
    ]
    for load, minute in zip(feeder.loads, timetable.load_min.tolist(), strict=True):
        if minute > timetable.segment_min[feeder.bus_segments[load.bus]]:
            rows.append((minute, load.table, load.index, None, None))
    kinds = {name: kind for name, kind in TABLES["res_bs_return"].items() if name != "scenario"}
    return dict(pd.DataFrame(sorted(rows, key=lambda row: row[0]), columns=list(kinds)).astype(kinds).items())


def read_timetables(table: pd.DataFrame, feeder: Feeder, stored: Mapping[str, Any]) -> dict[str, Timetable]:
    """By scenario name, from the table and the plan's record. A plan of an earlier format has none."""
    links = {link.switch: e for e, link in enumerate(feeder.links)} | {pd.NA: None}
    segments = {segment.index: m for m, segment in enumerate(feeder.segments)}
    loads, found = {(load.table, load.index): k for k, load in enumerate(feeder.loads)}, {}
    for scenario, end_min in zip(stored["scenarios"], stored["solved"]["counted_until_min"] or (), strict=False):
        rows = table[table.scenario == scenario["name"]].astype({"switch": "Int64", "opens_switch": "Int64"})
        of_segments, segment_min = rows.element_type == "segment", np.full(len(segments), np.inf)
        try:
            turns = tuple(
                GridPickup(row.time_min, segments[row.element], links[row.switch], links[row.opens_switch])
                for row in rows[of_segments].itertuples()
            )
            later = {loads[row.element_type, row.element]: row.time_min for row in rows[~of_segments].itertuples()}
        except KeyError:
            raise BlackstartError("net.res_bs_return names an element that the feeder lacks. Solve again.") from None
        np.minimum.at(segment_min, [turn.segment for turn in turns], [turn.minute for turn in turns])
        load_min = segment_min[feeder.bus_segments[[load.bus for load in feeder.loads]]]
        load_min[list(later)] = list(later.values())
        found[scenario["name"]] = Timetable(turns, segment_min, load_min, end_min)
    return found


def _key(feeder: Feeder, branch: Branch) -> tuple[str, int, int]:
    """The bus tells the windings of a three-winding transformer apart."""
    return branch.table, branch.index, feeder.buses[branch.ends[1]].index


def breach_table(feeder: Feeder, given: Breaches, grid_mva: float | None) -> pd.DataFrame:
    rows = [("bus", feeder.buses[k].index, feeder.buses[k].index, *own, np.nan) for k, own in given.vm_pu.items()]
    rows += [(*_key(feeder, feeder.branches[k]), np.nan, np.nan, np.nan, 100 * own) for k, own in given.loading.items()]
    for m, mva in given.grid_mva.items():
        row, bus = feeder.segments[m].index, feeder.buses[feeder.segments[m].buses[0]].index
        rows.append(("segment", row, bus, np.nan, np.nan, np.nan, 100 * mva / (grid_mva or np.inf)))
    return new_table("res_bs_limit", rows)


def read_breaches(table: pd.DataFrame, feeder: Feeder, grid_mva: float | None) -> Breaches:
    known = {("bus", bus.index, bus.index): k for k, bus in enumerate(feeder.buses)}
    known |= {_key(feeder, branch): k for k, branch in enumerate(feeder.branches)}
    known |= {("segment", x.index, feeder.buses[x.buses[0]].index): m for m, x in enumerate(feeder.segments)}
    keys = list(zip(table.element_type, table.element, table.bus, strict=True))
    unknown = [row for row, key in zip(table.index, keys, strict=True) if key not in known]
    refuse_rows("res_bs_limit", unknown, "the feeder has no such element", "Call allocate() or restore() again")
    values = table[[*_VOLTAGES, "loading_percent"]].apply(pd.to_numeric, errors="coerce").to_numpy(float).tolist()
    given = Breaches()
    for key, (low, high, dip, percent) in zip(keys, values, strict=True):
        if key[0] == "bus":
            given.vm_pu[known[key]] = low, high, dip
        elif key[0] == "segment":
            given.grid_mva[known[key]] = percent / 100 * (grid_mva or np.inf)
        else:
            given.loading[known[key]] = float(np.fmax(1, percent / 100))
    return given
