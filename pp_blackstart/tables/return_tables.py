"""Write and read the two tables of the grid's return.

`net.res_bs_return` is its timetable: when the grid picks up each segment. `net.res_bs_limit` has its *breaches*: the
limits on voltage and loading that it breaks, and how far.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_blackstart.study.feeder import Branch, Bus, Feeder, Segment
from pp_blackstart.study.time.grid_timetable import Breaches, GridPickup, Timetable
from pp_blackstart.support.errors import BlackstartError, refuse_rows
from pp_blackstart.tables.schema import TABLES, Columns, new_table


class _TimetableRow(NamedTuple):
    """A row of `net.res_bs_return`, without its scenario."""

    time_min: float
    element_type: str
    element: int
    switch: int | None = None
    opens_switch: int | None = None


class _BreachKey(NamedTuple):
    """The columns of `net.res_bs_limit` that say where a limit is broken."""

    element_type: str
    element: int
    bus: int


def timetable_columns(feeder: Feeder, timetable: Timetable) -> Columns:
    """Return one scenario's columns of `net.res_bs_return`, in the order of time.

    There is a row for each pickup of a segment by the grid, and one for each load that comes later than its segment.
    """

    def switch_of(link: int | None) -> int | None:
        return None if link is None else feeder.links[link].switch

    rows = []
    for pickup in timetable.pickups:
        segment = feeder.segments[pickup.segment].index
        rows.append(_TimetableRow(pickup.minute, "segment", segment, switch_of(pickup.link), switch_of(pickup.opens)))
    for load, minute in zip(feeder.loads, timetable.load_min.tolist(), strict=True):
        if minute > timetable.segment_min[feeder.bus_segments[load.bus]]:
            rows.append(_TimetableRow(minute, load.table, load.index))
    rows.sort(key=lambda row: row.time_min)
    dtypes = {column: TABLES["res_bs_return"][column] for column in _TimetableRow._fields}
    return dict(pd.DataFrame(rows, columns=list(dtypes)).astype(dtypes).items())


def read_timetables(table: pd.DataFrame, feeder: Feeder, record: Mapping[str, Any]) -> dict[str, Timetable]:
    """Return the timetables in `net.res_bs_return`, by scenario name. A plan of an earlier format has none."""
    end_minutes = record["solved"]["counted_until_min"] or ()
    timetables = {}
    for scenario, end_min in zip(record["scenarios"], end_minutes, strict=False):
        rows = table[table.scenario == scenario["name"]].astype({"switch": "Int64", "opens_switch": "Int64"})
        timetables[scenario["name"]] = _read_timetable(rows, feeder, end_min)
    return timetables


def _read_timetable(rows: pd.DataFrame, feeder: Feeder, end_min: float) -> Timetable:
    """Return the timetable in one scenario's rows."""
    link_of = {link.switch: k for k, link in enumerate(feeder.links)} | {pd.NA: None}
    segment_of = {segment.index: k for k, segment in enumerate(feeder.segments)}
    load_of = {(load.table, load.index): k for k, load in enumerate(feeder.loads)}
    is_segment = rows.element_type == "segment"
    try:
        pickups = tuple(
            GridPickup(row.time_min, segment_of[row.element], link_of[row.switch], link_of[row.opens_switch])
            for row in rows[is_segment].itertuples()
        )
        late_loads = {load_of[row.element_type, row.element]: row.time_min for row in rows[~is_segment].itertuples()}
    except KeyError:
        raise BlackstartError("net.res_bs_return names an element that the feeder lacks. Solve again.") from None

    # A segment is on the grid from its first pickup, and so are its loads unless they have a row.
    segment_min = np.full(len(feeder.segments), np.inf)
    np.minimum.at(segment_min, [pickup.segment for pickup in pickups], [pickup.minute for pickup in pickups])
    load_min = segment_min[feeder.bus_segments[[load.bus for load in feeder.loads]]]
    load_min[list(late_loads)] = list(late_loads.values())
    return Timetable(pickups, segment_min, load_min, end_min)


def breach_table(feeder: Feeder, breaches: Breaches, grid_mva: float | None) -> pd.DataFrame:
    """Return `net.res_bs_limit`. The loading of a grid's segment is in percent of the setting `grid_mva`."""
    no_voltages = (np.nan, np.nan, np.nan)
    rows = []
    for bus, voltages_pu in breaches.vm_pu.items():
        rows.append((*_bus_key(feeder.buses[bus]), *voltages_pu, np.nan))
    for branch, loading in breaches.loading.items():
        rows.append((*_branch_key(feeder, feeder.branches[branch]), *no_voltages, 100 * loading))
    for segment, mva in breaches.grid_mva.items():
        rows.append((*_segment_key(feeder, feeder.segments[segment]), *no_voltages, 100 * mva / (grid_mva or np.inf)))
    return new_table("res_bs_limit", rows)


def read_breaches(table: pd.DataFrame, feeder: Feeder, grid_mva: float | None) -> Breaches:
    """Return the breaches in `net.res_bs_limit`. It is the inverse of `breach_table`."""
    position_of = {_bus_key(bus): k for k, bus in enumerate(feeder.buses)}
    position_of |= {_branch_key(feeder, branch): k for k, branch in enumerate(feeder.branches)}
    position_of |= {_segment_key(feeder, segment): k for k, segment in enumerate(feeder.segments)}
    keys = [_BreachKey(*cells) for cells in zip(table.element_type, table.element, table.bus, strict=True)]
    unknown = [row for row, key in zip(table.index, keys, strict=True) if key not in position_of]
    refuse_rows("res_bs_limit", unknown, "the feeder has no such element", "Call allocate() or restore() again")

    cells = table[["min_vm_pu", "max_vm_pu", "surge_min_vm_pu", "loading_percent"]]
    values = cells.apply(pd.to_numeric, errors="coerce").to_numpy(float).tolist()
    breaches = Breaches()
    for key, (min_vm_pu, max_vm_pu, surge_min_vm_pu, loading_percent) in zip(keys, values, strict=True):
        position = position_of[key]
        if key.element_type == "bus":
            breaches.vm_pu[position] = min_vm_pu, max_vm_pu, surge_min_vm_pu
        elif key.element_type == "segment":
            breaches.grid_mva[position] = loading_percent / 100 * (grid_mva or np.inf)
        else:
            breaches.loading[position] = float(np.fmax(1, loading_percent / 100))
    return breaches


def _bus_key(bus: Bus) -> _BreachKey:
    return _BreachKey("bus", bus.index, bus.index)


def _branch_key(feeder: Feeder, branch: Branch) -> _BreachKey:
    """Return a branch's key. The bus at its far end tells the windings of a three-winding transformer apart."""
    return _BreachKey(branch.table, branch.index, feeder.buses[branch.ends[1]].index)


def _segment_key(feeder: Feeder, segment: Segment) -> _BreachKey:
    return _BreachKey("segment", segment.index, feeder.buses[segment.buses[0]].index)
