"""The grid-forming batteries, generators and smart switches that a net holds."""

from collections import Counter
from dataclasses import fields

import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.physics.frequency_response import Controller
from pp_blackstart.study.feeder import THREE_PHASES, Battery, Design, Feeder
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.study.transients.apparatus import Nameplate
from pp_blackstart.support.errors import listing, refuse_rows

CONTROLLER_COLUMNS = [field.name for field in fields(Controller)]
# The table of pandapower's own that holds each source's bus and rating. Its row there has the source's table as its
# type, so that a reused index is never taken for a source.
BACKING_TABLES = {"bess_gfm": "storage", "gen_gfm": "sgen"}
# docs/reference.md gives the sources of these defaults. The paper's rules do not use the columns.
GENERATOR_COLUMNS = {"idle_fuel_percent": 10.0, "max_step_percent": 100.0, "max_dip_percent": 7.0}
_DIVIDE = "Add a switch, or let create_segments(net) propose one"


def _is_anchored(net: pp.pandapowerNet, table: str, rows: pd.DataFrame) -> pd.Series:
    """Whether each of these rows still points at a row of pandapower's own table that is marked as its kind."""
    anchor = BACKING_TABLES[table]
    return rows[anchor].isin(net[anchor].index[net[anchor]["type"] == table])


def read_equipment(net: pp.pandapowerNet, feeder: Feeder, settings: Settings) -> Design:
    batteries = [battery for table in BACKING_TABLES for battery in _sources(net, table, feeder, settings)]
    homes = Counter(feeder.buses[battery.bus].segment for battery in batteries)
    for table in () if settings.field_rules else BACKING_TABLES:
        sharing = [b.index for b in batteries if b.table == table and homes[feeder.buses[b.bus].segment] > 1]
        problem = "they share a segment with another source, which the paper's rules do not allow"
        refuse_rows(table, sharing, problem, f'Merge them, or set rules="field". Or {_DIVIDE.lower()}')
    return Design(tuple(batteries), _smart_links(net, feeder))


def equipment_rows(net: pp.pandapowerNet, table: str, planned: bool) -> pd.DataFrame:
    """The user's own rows, and also those that `allocate` added if `planned`."""
    rows = columns.in_service(net, table)
    return rows if planned else rows[~columns.flags(rows, table, "planned", False)]


def equipment_buses(net: pp.pandapowerNet, *, planned: bool) -> list[int]:
    """Where the batteries and generators in service are."""
    buses = []
    for table, anchor in BACKING_TABLES.items():
        if len(rows := equipment_rows(net, table, planned)):
            own = columns.in_service(net, anchor, "bus")
            buses += own.bus[own.index.isin(rows[anchor][_is_anchored(net, table, rows)])].tolist()
    return buses


def _sources(net: pp.pandapowerNet, table: str, feeder: Feeder, settings: Settings) -> list[Battery]:
    rows, anchor = columns.in_service(net, table), BACKING_TABLES[table]
    if rows.empty:
        return []
    refuse_rows(
        table,
        rows.index[~_is_anchored(net, table, rows)],
        f"{anchor} is not a row of net.{anchor} with type {table!r}",
        f"Point it at the right row, or drop it and call create_{table}()",
    )
    own = columns.in_service(net, anchor, "bus")
    rows = rows[rows[anchor].isin(own.index)]
    own = own.loc[rows[anchor]].set_axis(rows.index)
    position = {bus.index: k for k, bus in enumerate(feeder.buses)}
    outside = rows.index[~own.bus.isin(position)]
    refuse_rows(table, outside, "the bus is in a segment that is out of service", "Call create_segments(net)")
    at = own.bus.map(position)
    segments = [feeder.segments[feeder.buses[bus].segment] for bus in at]
    mva = columns.numbers(own, table, "sn_mva")
    mwh = columns.numbers(own, table, "max_e_mwh") if anchor == "storage" else columns.numbers(rows, table, "fuel_mwh")
    start_min, least = (columns.numbers(rows, table, name, 0.0) for name in ("start_min", "min_load_percent"))
    control = pd.DataFrame(
        {name: columns.numbers(rows, table, name, getattr(settings, name)) for name in CONTROLLER_COLUMNS}
    )
    unusable = (control < 0).any(axis=1) | control.isin([float("inf")]).any(axis=1)
    unusable |= control.inertia_s * control.pll_s * (control.damping_pu + control.droop_gain_pu) == 0
    for bad, problem, remedy in (
        ((mva <= 0) | (mwh <= 0), f"sn_mva in net.{anchor}, or the energy, is not positive", "Correct it"),
        (
            ~start_min.between(0, 1e9) | ~least.between(0, 100),
            "start_min or min_load_percent is out of range",
            "Correct it",
        ),
        (unusable, "the controller needs positive inertia_s, pll_s and damping_pu + droop_gain_pu", "Correct it"),
        ([feeder.buses[bus].phases != THREE_PHASES for bus in at], "the bus lacks a phase", "Use a three-phase bus"),
        ([segment.is_grid for segment in segments], "no switch parts it from the grid", _DIVIDE),
        (
            [bus not in segment.entry_buses for bus, segment in zip(at, segments, strict=True)],
            "it would back-feed a transformer of its segment into a side with no ground reference",
            _DIVIDE,
        ),
    ):
        refuse_rows(table, rows.index[list(bad)], problem, remedy)
    engine = _engines(rows, settings) if table == "gen_gfm" else pd.DataFrame(index=rows.index)
    plates = _nameplates(rows, table)
    return [
        Battery(
            int(at[row]), float(mva[row]), float(mwh[row]), Controller(*map(float, control.loc[row])), int(row), table,
            float(start_min[row]), float(least[row]) / 100, nameplate=plates[row],
            **dict(zip(("idle_fuel_share", "max_step_share", "max_dip_share"), map(float, engine.loc[row]), strict=False)),
        )
        for row in rows.index
    ]  # fmt: skip


def _nameplates(rows: pd.DataFrame, table: str) -> dict[int, Nameplate]:
    limit, reactance = (columns.positive_numbers(rows, table, name) for name in ("current_limit_pu", "reactance_pu"))
    refuse_rows(table, rows.index[limit < 1], "current_limit_pu is below the rated current", "Enter 1 or more")
    stated = [[None if pd.isna(value) else float(value) for value in own] for own in (limit, reactance)]
    for name in ("earthed", "soft_start"):
        on, off = (columns.flags(rows, table, name, default) for default in (True, False))
        stated.append([bool(one) if one == other else None for one, other in zip(on, off, strict=True)])
    return {row: Nameplate(*own) for row, *own in zip(rows.index, *stated, strict=True)}


def _engines(rows: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """The generators' own columns as shares, or no columns under the paper's rules."""
    shares = pd.DataFrame(index=rows.index)
    for name, default in GENERATOR_COLUMNS.items():
        shares[name] = columns.numbers(rows, "gen_gfm", name, default) / 100
        valid = shares[name].between(0, 1, "left" if name == "idle_fuel_percent" else "right")
        refuse_rows("gen_gfm", rows.index[~valid], f"{name} is not between 0 and 100", "Correct it")
    return shares if settings.field_rules else shares[[]]


def _smart_links(net: pp.pandapowerNet, feeder: Feeder) -> tuple[int, ...]:
    rows = columns.in_service(net, "ssw")
    if rows.empty:
        return ()
    links = {link.switch: k for k, link in enumerate(feeder.links) if link.branch.phases == THREE_PHASES}
    refuse_rows(
        "ssw",
        rows.index[~rows.switch.isin(links)],
        "switch is not the one that parts two segments on a three-phase branch",
        f"Choose among rows {listing(links)} of net.switch",
    )
    refuse_rows("ssw", rows.index[rows.switch.duplicated()], "the switch is listed twice", "Drop one")
    return tuple(sorted(links[switch] for switch in rows.switch))
