"""The grid-forming batteries and smart switches that a net holds."""

from dataclasses import fields

import pandapower as pp
import pandas as pd

from pp_blackstart.errors import listing, refuse_rows
from pp_blackstart.feeder import columns
from pp_blackstart.feeder.types import THREE_PHASES, Battery, Design, Feeder
from pp_blackstart.physics.frequency import Controller
from pp_blackstart.settings import Settings

CONTROLLER_COLUMNS = [field.name for field in fields(Controller)]
# Marks the rows of net.storage that net.bess_gfm points at, so that a reused index is never taken for a battery.
STORAGE_TYPE = "bess_gfm"
_DIVIDE = "Add a switch, or let create_segments(net) propose one"


def default_controller(settings: Settings) -> Controller:
    return Controller(*(getattr(settings, name) for name in CONTROLLER_COLUMNS))


def is_battery_storage(net: pp.pandapowerNet, rows: pd.DataFrame) -> pd.Series:
    """Whether each of these rows of `net.bess_gfm` still points at a grid-forming row of `net.storage`."""
    return rows.storage.isin(net.storage.index[net.storage["type"] == STORAGE_TYPE])


def read_equipment(net: pp.pandapowerNet, feeder: Feeder, settings: Settings, *, planned: bool) -> Design:
    """The user's own equipment, and also what `allocate` added if `planned`."""
    return Design(_batteries(net, feeder, settings, planned), _smart_links(net, feeder, planned))


def equipment_rows(net: pp.pandapowerNet, table: str, planned: bool) -> pd.DataFrame:
    rows = columns.in_service(net, table)
    return rows if planned else rows[~columns.flags(rows, table, "planned", False)]


def _batteries(net: pp.pandapowerNet, feeder: Feeder, settings: Settings, planned: bool) -> tuple[Battery, ...]:
    rows = equipment_rows(net, "bess_gfm", planned)
    if rows.empty:
        return ()
    refuse_rows(
        "bess_gfm",
        rows.index[~is_battery_storage(net, rows)],
        f"storage is not a row of net.storage with type {STORAGE_TYPE!r}",
        "Point it at the battery's row, or drop it and call create_bess_gfm()",
    )
    storage = columns.in_service(net, "storage", "bus")
    rows = rows[rows.storage.isin(storage.index)]
    storage = storage.loc[rows.storage].set_axis(rows.index)
    position = {bus.index: k for k, bus in enumerate(feeder.buses)}
    outside = rows.index[~storage.bus.isin(position)]
    refuse_rows("bess_gfm", outside, "the bus is in a segment that is out of service", "Call create_segments(net)")
    at = storage.bus.map(position)
    segment = at.map(lambda bus: feeder.buses[bus].segment)
    mva, mwh = (columns.numbers(storage, "bess_gfm", column) for column in ("sn_mva", "max_e_mwh"))
    control = pd.DataFrame(
        {name: columns.numbers(rows, "bess_gfm", name, getattr(settings, name)) for name in CONTROLLER_COLUMNS}
    )
    unusable = (control < 0).any(axis=1) | control.isin([float("inf")]).any(axis=1)
    unusable |= control.inertia_s * control.pll_s * (control.damping_pu + control.droop_gain_pu) == 0
    for bad, problem, remedy in (
        ((mva <= 0) | (mwh <= 0), "sn_mva or max_e_mwh in net.storage is not positive", "Correct it"),
        (unusable, "the controller needs positive inertia_s, pll_s and damping_pu + droop_gain_pu", "Correct it"),
        ([feeder.buses[bus].phases != THREE_PHASES for bus in at], "the bus lacks a phase", "Use a three-phase bus"),
        ([feeder.segments[k].is_grid for k in segment], "no switch parts the battery from the grid", _DIVIDE),
        (segment.duplicated(keep=False), "they share a segment", f"Merge them. Or {_DIVIDE.lower()}"),
        (
            [bus not in feeder.segments[k].entries for bus, k in zip(at, segment, strict=True)],
            "the battery would back-feed a transformer of its segment into a side with no ground reference",
            _DIVIDE,
        ),
    ):
        refuse_rows("bess_gfm", rows.index[list(bad)], problem, remedy)
    return tuple(
        Battery(int(at[row]), float(mva[row]), float(mwh[row]), Controller(*map(float, control.loc[row])), int(row))
        for row in rows.index
    )


def refuse_moved_switches(net: pp.pandapowerNet, rows: pd.DataFrame) -> None:
    """Raise an error if renumbering or dropping switches has left these rows of `net.ssw` pointing elsewhere."""
    marks = net.switch.get("ssw", pd.Series(dtype=float)).dropna()
    marked = columns.flags(rows, "ssw", "marked", False) | rows.index.isin(marks)
    refuse_rows(
        "ssw",
        [row for row, switch in rows.switch[marked].items() if marks.get(switch) != row],
        "switch no longer is the row of net.switch that its column 'ssw' marks, so it is stale",
        "Correct one of the two columns, or drop the row",
    )


def _smart_links(net: pp.pandapowerNet, feeder: Feeder, planned: bool) -> tuple[int, ...]:
    rows = equipment_rows(net, "ssw", planned)
    if rows.empty:
        return ()
    refuse_moved_switches(net, rows)
    links = {link.switch: k for k, link in enumerate(feeder.links) if link.branch.phases == THREE_PHASES}
    refuse_rows(
        "ssw",
        rows.index[~rows.switch.isin(links)],
        "switch is not the one that parts two segments on a three-phase branch",
        f"Choose among rows {listing(links)} of net.switch",
    )
    refuse_rows("ssw", rows.index[rows.switch.duplicated()], "the switch is listed twice", "Drop one")
    return tuple(sorted(links[switch] for switch in rows.switch))
