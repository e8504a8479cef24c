"""Where the feeder differs from the net, in words for the user."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.impedance import MATRIX_COLUMNS, ZERO_SEQUENCE_RATIO
from pp_blackstart.inputs.net.injections import GENERATOR_TABLES, LOAD_TABLES, customer_counts
from pp_blackstart.inputs.net.taps import regulating
from pp_blackstart.inputs.net.transformers import winding_kinds
from pp_blackstart.study.feeder import Feeder
from pp_blackstart.study.limits.element_limits import (
    DEFAULT_LIMITS,
    LOW_VOLTAGE_LIMITS,
    default_voltage_limits,
    standard_voltage_limits,
)
from pp_blackstart.study.settings.defaults import PLACEHOLDERS
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.support.errors import listing

IDLE_TABLES = ("svc", "ssc", "dcline", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc", "load_dc", "source_dc")

Finding = tuple[str, Iterable[object], str]


def assumption_notes(net: pp.pandapowerNet, feeder: Feeder, settings: Settings) -> list[str]:
    found = (*_segments(net, feeder), *_branches(net, feeder), *_transformers(net, feeder), *_injections(net, feeder))
    notes = list(net.get("opendss_notes", []))
    for table, rows, text in (*found, *_storage(net)):
        if named := list(dict.fromkeys(rows)):
            notes.append(f"net.{table}, row{'s' * (len(named) > 1)} {listing(named)}: {text}.")
    if not any(load.critical for load in feeder.loads):
        notes.append("No load is critical. Mark those that matter most in the column 'critical' of their table.")
    for table in (table for table in LOAD_TABLES if "critical" not in net[table]):
        if alike := [repr(name) for name in net[table] if "critical" in str(name).lower()]:
            notes.append(f"net.{table}: the column {listing(alike)} is not read. To mark loads, name it 'critical'.")
    notes += _valuation(net, feeder, settings)
    return [*notes, *_limits(feeder, settings)]


def _valuation(net: pp.pandapowerNet, feeder: Feeder, settings: Settings) -> Iterator[str]:
    chosen = net.blackstart["settings"]
    if not settings.money and not np.isnan([load.voll_per_kwh for load in feeder.loads]).all():
        yield "The loads' voll_per_kwh is not used, because the setting money is off."
    if not settings.money and not np.isnan([own.site_data.price_per_site for own in feeder.segments]).all():
        yield "The segments' price_per_site has no say in the choice, because the setting money is off."
    if settings.money and (unused := [name for name in chosen if name.startswith(("cost_per", "weight_"))]):
        yield f"The settings {listing(unused)} are not used, because the setting money is on."
    unset = [name for name in PLACEHOLDERS if name not in chosen and (feeder.areas or name != "price_per_switch")]
    if settings.money and (usual := [f"{name}={getattr(settings, name):g}" for name in unset]):
        yield f"These defaults are placeholders: {listing(usual)}. Set your own with configure()."


def _limits(feeder: Feeder, settings: Settings) -> Iterator[str]:
    unset = np.isnan([bus.net_limits_pu for bus in feeder.buses]) & [
        settings.vm_min_pu is None,
        settings.vm_max_pu is None,
    ]
    levels = {bus.vn_kv < 1 for bus, own in zip(feeder.buses, unset, strict=True) if own.any()}
    bands = [(DEFAULT_LIMITS, "from 1 kV up"), (LOW_VOLTAGE_LIMITS, "below 1 kV")]
    if words := [f"{a:g} to {b:g} pu {level}" for low, ((a, b), level) in enumerate(bands) if low in levels]:
        yield f"Where neither the net nor the settings limit a voltage, the limits are {' and '.join(words)}."
    if widened := np.flatnonzero(
        (unset & (default_voltage_limits(feeder) != standard_voltage_limits(feeder))).any(axis=1)
    ).tolist():
        rows = listing(feeder.buses[k].index for k in widened)
        yield f"net.bus, rows {rows}: the grid holds them at or beyond those limits, which give way there."


def _segments(net: pp.pandapowerNet, feeder: Feeder) -> Iterator[Finding]:
    switches = columns.in_service(net, "switch")
    used = {switch for link in feeder.links for switch in (link.switch, *link.switches_before, *link.switches_after)}
    linked = {(member.table, member.index) for link in feeder.links for member in link.branch.members}
    tables = switches.et.map({"l": "line", "t": "trafo", "t3": "trafo3w"})
    beside = [key in linked for key in zip(tables, switches.element, strict=True)]
    inside = switches.index[~np.array(beside, bool)].difference([*used, *feeder.held_open, *feeder.unused_ties])
    proposed = switches.index[columns.flags(switches, "switch", "proposed", False)]
    yield (
        "switch",
        proposed,
        "new switches, proposed to bound segments or to open loops, and marked in the column 'proposed'",
    )
    unrated = switches.index[columns.numbers(switches, "switch", "in_ka", 1) <= 0]
    yield "switch", unrated, "in_ka is not positive, and is taken to mean no rating"
    yield "switch", inside, "inside a segment, and kept in their normal position"
    yield "switch", feeder.held_open, "normally closed on a loop, and held open throughout"
    yield "switch", feeder.unused_ties, "ties that stay open, because a stronger one joins the same segments"
    limited = {
        bus.segment for bus in feeder.buses if not (bus.candidate or bus.is_star or feeder.segments[bus.segment].sites)
    }
    yield (
        "bus",
        [bus.index for bus in feeder.buses if bus.candidate and bus.segment in limited],
        "candidates that can get no battery. That takes three phases, a segment that is a candidate and has no grid, "
        "and no transformer of that segment to feed backwards. Try other switches in create_segments()",
    )
    left_out = columns.in_service(net, "bus").index.difference([bus.index for bus in feeder.buses])
    yield "bus", left_out, "in a segment that is out of service, and left out"


def _branches(net: pp.pandapowerNet, feeder: Feeder) -> Iterator[Finding]:
    members = [member for branch in feeder.branches for member in branch.members]
    lines = net.line.loc[[member.index for member in members if member.table == "line"]].sort_index()
    without_matrix = lines.reindex(columns=MATRIX_COLUMNS).isna().all(axis=1)
    without_zero = lines.reindex(columns=["r0_ohm_per_km", "x0_ohm_per_km"]).isna().any(axis=1)
    ratio = f"no zero-sequence impedance; it is taken as {ZERO_SEQUENCE_RATIO:g} times the positive-sequence one"
    yield "line", lines.index[without_matrix & without_zero], ratio
    spare = lines.index[~columns.flags(lines, "line", "in_service", True)]
    yield "line", spare, "out of service, and taken for ties that may close. Set their column 'tie' to False if not"
    for table in ("line", "trafo", "impedance"):
        rows = [member.index for branch in feeder.branches for member in branch.merged if member.table == table]
        yield table, rows, "merged with what is parallel to them"
    series = columns.in_service(net, "impedance", "from_bus", "to_bus")
    unequal = series.index[(series.rft_pu != series.rtf_pu) | (series.xft_pu != series.xtf_pu)]
    yield "impedance", unequal, "rft_pu and xft_pu are used in both directions"
    without_zero = series.reindex(columns=["rft0_pu", "xft0_pu"]).isna().any(axis=1)
    yield (
        "impedance",
        series.index[without_zero],
        "no zero-sequence impedance; it is taken as the positive-sequence one",
    )
    for table in IDLE_TABLES:
        yield table, columns.in_service(net, table).index, "not modelled, and taken to be off"


def _transformers(net: pp.pandapowerNet, feeder: Feeder) -> Iterator[Finding]:
    moving = {(member.table, member.index) for branch, _ in feeder.regulators for member in branch.members}
    for table in ("trafo", "trafo3w"):
        rows = columns.in_service(net, table, "hv_bus")
        kinds = winding_kinds(rows, table)
        default = "no vector group; it is taken as Dyn, or as YNyn within one voltage level"
        yield table, [row for row, own in kinds.items() if not own], default
        unearthed = [row for row, own in kinds.items() if not all(kind[-1] in "na" for kind in own[1:])]
        yield table, unearthed, "a secondary winding is not earthed; an earthing transformer is assumed beside it"
        without_zero = rows.index[columns.numbers(rows, table, "vk0_percent", 0) == 0]
        yield table, without_zero, "the zero-sequence impedance is taken as the positive-sequence one"
        off_neutral = (columns.numbers(rows, table, "tap_pos", np.nan) - rows.tap_neutral.astype(float)).abs() > 0
        ignored = rows.index[off_neutral & (columns.texts(rows, "tap_changer_type") == "")]
        yield table, ignored, "tap_pos has no effect without a tap_changer_type, as in pandapower"
        moves = rows.index.isin([row for name, row in moving if name == table])
        yield table, rows.index[moves], "regulators; the plan moves their taps where it must, in fractions of a step"
        held = rows.index[regulating(net, table, rows) & ~moves]
        yield (
            table,
            held,
            "the tap stays where it is, since its data are incomplete, tabular or unlike a parallel one's",
        )


def _injections(net: pp.pandapowerNet, feeder: Feeder) -> Iterator[Finding]:
    loads = columns.in_service(net, "load", "bus")
    dependence = loads.filter(regex="^const_[zi]_").apply(pd.to_numeric, errors="coerce").fillna(0)
    yield "load", loads.index[(dependence != 0).any(axis=1)], "modelled as constant power, whatever the voltage"
    for table in LOAD_TABLES:
        rows = columns.in_service(net, table, "bus")
        uncounted = rows.index[(columns.texts(rows, "customers") != "") & np.isnan(customer_counts(rows))]
        yield table, uncounted, "customers is not a count, so they have no part in the customer minutes"
        giving = [x.index for x in feeder.generators if x.table == table]
        yield table, giving, "the active power is negative, so they count as generators and follow the scenario's pv"
    for table in GENERATOR_TABLES:
        rows = columns.in_service(net, table, "bus")
        slack = columns.flags(rows, table, "slack", False)
        yield table, rows.index[slack], "slack generators, taken for external grids"
        drawing = [x.index for x in feeder.loads if x.table == table]
        yield table, drawing, "the active power is negative, so they count as loads"
        giving = [x.index for x in feeder.generators if x.table == table]
        idle = rows.index[~slack & (columns.texts(rows, "type") != "gen_gfm")].difference(giving + drawing)
        yield table, idle, "no active power after scaling, so they stay idle"
        if table == "gen":
            yield table, giving, "grid-following at unity power factor, and following the scenario's pv"
        else:
            kinds = columns.texts(rows.loc[giving], "type")
            other = kinds[~kinds.str.lower().str.contains("pv|wye|delta|^$")]
            yield table, other.index, f"of type {listing(other.unique(), 4)}, but like PV they follow the scenario's pv"
    yield (
        "motor",
        columns.in_service(net, "motor", "bus").index,
        "loads with the usual surge; their starts are screened",
    )
    yield "xward", columns.in_service(net, "xward", "bus").index, "taken for wards, without their voltage source"
    yield "shunt", columns.in_service(net, "shunt", "bus").index, "on at their present step whenever their bus is live"


def _storage(net: pp.pandapowerNet) -> Iterator[Finding]:
    storage = columns.in_service(net, "storage", "bus")
    batteries = storage[storage.index.isin(net.bess_gfm.storage)]
    limits = batteries.reindex(columns=["soc_percent", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"])
    limited = limits.notna().any(axis=1) | (columns.numbers(batteries, "storage", "min_e_mwh", 0) != 0)
    idle = storage.index[~columns.flags(storage, "storage", "grid_following", False)].difference(batteries.index)
    yield "storage", idle, "neither in net.bess_gfm nor marked in the column 'grid_following', so they stay idle"
    yield "storage", batteries.index[limited], "their own state of charge and limits are not used; the settings apply"
