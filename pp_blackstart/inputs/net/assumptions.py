"""Tell the user what was assumed in reading the net, and where the feeder differs from it.

Nothing is decided here. The other readers make the assumptions, and this module finds the rows that they apply to.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.impedance import MATRIX_COLUMNS, ZERO_SEQUENCE_RATIO
from pp_blackstart.inputs.net.injections import GENERATOR_TABLES, LOAD_TABLES, customer_counts
from pp_blackstart.inputs.net.links import switches_of
from pp_blackstart.inputs.net.taps import is_regulator
from pp_blackstart.inputs.net.transformers import winding_kinds
from pp_blackstart.study.feeder import Feeder
from pp_blackstart.study.limits.element_limits import (
    LOW_VOLTAGE_LIMITS_PU,
    STANDARD_LIMITS_PU,
    default_voltage_limits,
    standard_voltage_limits,
)
from pp_blackstart.study.settings.defaults import PLACEHOLDERS
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.support.errors import listing

_UNMODELLED_TABLES = ("svc", "ssc", "dcline", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc", "load_dc", "source_dc")


class _RowNote(NamedTuple):
    """An assumption about some rows of a table. It is left out of the notes if there are no such rows."""

    table: str
    rows: Iterable[object]
    text: str


def assumption_notes(net: pp.pandapowerNet, feeder: Feeder, settings: Settings) -> list[str]:
    """Return a note for each assumption that applies to this net, beginning with those of its OpenDSS import."""
    row_notes = (
        *_switch_notes(net, feeder),
        *_bus_notes(net, feeder),
        *_branch_notes(net, feeder),
        *_transformer_notes(net, feeder),
        *_load_notes(net, feeder),
        *_generator_notes(net, feeder),
        *_notes_on_whole_tables(net),
        *_storage_notes(net),
    )
    notes = list(net.get("opendss_notes", []))
    for note in row_notes:
        rows = list(dict.fromkeys(note.rows))
        if rows:
            notes.append(f"{columns.describe_rows(note.table, rows)}: {note.text}.")
    notes += _critical_load_notes(net, feeder)
    notes += _money_notes(net, feeder, settings)
    notes += _voltage_limit_notes(feeder, settings)
    return notes


def _switch_notes(net: pp.pandapowerNet, feeder: Feeder) -> Iterator[_RowNote]:
    switches = columns.in_service(net, "switch")
    proposed = switches.index[columns.flags(switches, "switch", "proposed", default=False)]
    text = "new switches, proposed to bound segments or to open loops, and marked in the column 'proposed'"
    yield _RowNote("switch", proposed, text)

    unrated = switches.index[columns.numbers(switches, "switch", "in_ka", default=1) <= 0]
    yield _RowNote("switch", unrated, "in_ka is not positive, and is taken to mean no rating")

    operated = {switch for link in feeder.links for switch in switches_of(link)}
    link_branches = {(member.table, member.index) for link in feeder.links for member in link.branch.members}
    branch_tables = switches.et.map({"l": "line", "t": "trafo", "t3": "trafo3w"})
    is_on_link = np.array([key in link_branches for key in zip(branch_tables, switches.element, strict=True)], bool)
    inside = switches.index[~is_on_link].difference([*operated, *feeder.held_open, *feeder.unused_ties])
    yield _RowNote("switch", inside, "inside a segment, and kept in their normal position")
    yield _RowNote("switch", feeder.held_open, "normally closed on a loop, and held open throughout")
    yield _RowNote("switch", feeder.unused_ties, "ties that stay open, because a stronger one joins the same segments")


def _bus_notes(net: pp.pandapowerNet, feeder: Feeder) -> Iterator[_RowNote]:
    # Every bus is a candidate by default, so a segment is only worth a note if the user has chosen among its buses.
    with_choice = {bus.segment for bus in feeder.buses if not bus.candidate and not bus.is_star}
    without_site = {segment for segment in with_choice if not feeder.segments[segment].sites}
    useless_candidates = [bus.index for bus in feeder.buses if bus.candidate and bus.segment in without_site]
    text = (
        "candidates that can get no battery. That takes three phases, a segment that is a candidate and has no grid, "
        "and no transformer of that segment to feed backwards. Try other switches in create_segments()"
    )
    yield _RowNote("bus", useless_candidates, text)

    left_out = columns.in_service(net, "bus").index.difference([bus.index for bus in feeder.buses])
    yield _RowNote("bus", left_out, "in a segment that is out of service, and left out")


def _branch_notes(net: pp.pandapowerNet, feeder: Feeder) -> Iterator[_RowNote]:
    members = [member for branch in feeder.branches for member in branch.members]
    lines = net.line.loc[[member.index for member in members if member.table == "line"]].sort_index()
    lacks_matrix = lines.reindex(columns=MATRIX_COLUMNS).isna().all(axis=1)
    lacks_zero_sequence = lines.reindex(columns=["r0_ohm_per_km", "x0_ohm_per_km"]).isna().any(axis=1)
    text = f"no zero-sequence impedance; it is taken as {ZERO_SEQUENCE_RATIO:g} times the positive-sequence one"
    yield _RowNote("line", lines.index[lacks_matrix & lacks_zero_sequence], text)

    spare = lines.index[~columns.flags(lines, "line", "in_service", default=True)]
    text = "out of service, and taken for ties that may close. Set their column 'tie' to False if not"
    yield _RowNote("line", spare, text)

    merged = [member for branch in feeder.branches for member in branch.merged]
    for table in ("line", "trafo", "impedance"):
        rows = [member.index for member in merged if member.table == table]
        yield _RowNote(table, rows, "merged with what is parallel to them")

    impedances = columns.in_service(net, "impedance", "from_bus", "to_bus")
    is_asymmetric = (impedances.rft_pu != impedances.rtf_pu) | (impedances.xft_pu != impedances.xtf_pu)
    yield _RowNote("impedance", impedances.index[is_asymmetric], "rft_pu and xft_pu are used in both directions")

    lacks_zero_sequence = impedances.reindex(columns=["rft0_pu", "xft0_pu"]).isna().any(axis=1)
    text = "no zero-sequence impedance; it is taken as the positive-sequence one"
    yield _RowNote("impedance", impedances.index[lacks_zero_sequence], text)

    for table in _UNMODELLED_TABLES:
        yield _RowNote(table, columns.in_service(net, table).index, "not modelled, and taken to be off")


def _transformer_notes(net: pp.pandapowerNet, feeder: Feeder) -> Iterator[_RowNote]:
    regulators = {(member.table, member.index) for branch, _ in feeder.regulators for member in branch.members}
    for table in ("trafo", "trafo3w"):
        rows = columns.in_service(net, table, "hv_bus")
        kinds_by_row = winding_kinds(rows, table)
        without_group = [row for row, kinds in kinds_by_row.items() if not kinds]
        text = "no vector group; it is taken as Dyn, or as YNyn within one voltage level"
        yield _RowNote(table, without_group, text)

        unearthed = [row for row, kinds in kinds_by_row.items() if _has_unearthed_secondary(kinds)]
        text = "a secondary winding is not earthed; an earthing transformer is assumed beside it"
        yield _RowNote(table, unearthed, text)

        without_vk0 = rows.index[columns.numbers(rows, table, "vk0_percent", default=0) == 0]
        yield _RowNote(table, without_vk0, "the zero-sequence impedance is taken as the positive-sequence one")

        is_off_neutral = (columns.numbers(rows, table, "tap_pos", np.nan) - rows.tap_neutral.astype(float)).abs() > 0
        ignored = rows.index[is_off_neutral & (columns.texts(rows, "tap_changer_type") == "")]
        yield _RowNote(table, ignored, "tap_pos has no effect without a tap_changer_type, as in pandapower")

        is_movable = rows.index.isin([row for regulator_table, row in regulators if regulator_table == table])
        text = "regulators; the plan moves their taps where it must, in fractions of a step"
        yield _RowNote(table, rows.index[is_movable], text)

        fixed = rows.index[is_regulator(net, table, rows) & ~is_movable]
        text = "the tap stays where it is, since its data are incomplete, tabular or unlike a parallel one's"
        yield _RowNote(table, fixed, text)


def _has_unearthed_secondary(kinds: list[str]) -> bool:
    """Tell whether a winding after the first has no earthed neutral ("yn", "zn") and is no auto-winding ("a")."""
    return any(not kind.endswith(("n", "a")) for kind in kinds[1:])


def _load_notes(net: pp.pandapowerNet, feeder: Feeder) -> Iterator[_RowNote]:
    loads = columns.in_service(net, "load", "bus")
    voltage_dependence = loads.filter(regex="^const_[zi]_").apply(pd.to_numeric, errors="coerce").fillna(0)
    voltage_dependent = loads.index[(voltage_dependence != 0).any(axis=1)]
    yield _RowNote("load", voltage_dependent, "modelled as constant power, whatever the voltage")

    for table in LOAD_TABLES:
        rows = columns.in_service(net, table, "bus")
        uncounted = rows.index[(columns.texts(rows, "customers") != "") & np.isnan(customer_counts(rows))]
        yield _RowNote(table, uncounted, "customers is not a count, so they have no part in the customer minutes")

        generating = [generator.index for generator in feeder.generators if generator.table == table]
        text = "the active power is negative, so they count as generators and follow the scenario's pv"
        yield _RowNote(table, generating, text)


def _generator_notes(net: pp.pandapowerNet, feeder: Feeder) -> Iterator[_RowNote]:
    for table in GENERATOR_TABLES:
        rows = columns.in_service(net, table, "bus")
        is_slack = columns.flags(rows, table, "slack", default=False)
        yield _RowNote(table, rows.index[is_slack], "slack generators, taken for external grids")

        drawing = [load.index for load in feeder.loads if load.table == table]
        yield _RowNote(table, drawing, "the active power is negative, so they count as loads")

        generating = [generator.index for generator in feeder.generators if generator.table == table]
        grid_following = rows.index[~is_slack & (columns.texts(rows, "type") != "gen_gfm")]
        idle = grid_following.difference(generating + drawing)
        yield _RowNote(table, idle, "no active power after scaling, so they stay idle")

        if table == "gen":
            yield _RowNote(table, generating, "grid-following at unity power factor, and following the scenario's pv")
        else:
            types = columns.texts(rows.loc[generating], "type")
            other_types = types[~types.str.lower().str.contains("pv|wye|delta|^$")]
            text = f"of type {listing(other_types.unique(), most=4)}, but like PV they follow the scenario's pv"
            yield _RowNote(table, other_types.index, text)


def _notes_on_whole_tables(net: pp.pandapowerNet) -> Iterator[_RowNote]:
    """Yield the assumptions that hold for every element of a kind."""
    texts = {
        "motor": "loads with the usual surge; their starts are screened",
        "xward": "taken for wards, without their voltage source",
        "shunt": "on at their present step whenever their bus is live",
    }
    for table, text in texts.items():
        yield _RowNote(table, columns.in_service(net, table, "bus").index, text)


def _storage_notes(net: pp.pandapowerNet) -> Iterator[_RowNote]:
    storage = columns.in_service(net, "storage", "bus")
    batteries = storage[storage.index.isin(net.bess_gfm.storage)]
    limits = batteries.reindex(columns=["soc_percent", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"])
    has_limits = limits.notna().any(axis=1) | (columns.numbers(batteries, "storage", "min_e_mwh", default=0) != 0)

    is_grid_following = columns.flags(storage, "storage", "grid_following", default=False)
    idle = storage.index[~is_grid_following].difference(batteries.index)
    text = "neither in net.bess_gfm nor marked in the column 'grid_following', so they stay idle"
    yield _RowNote("storage", idle, text)

    text = "their own state of charge and limits are not used; the settings apply"
    yield _RowNote("storage", batteries.index[has_limits], text)


def _critical_load_notes(net: pp.pandapowerNet, feeder: Feeder) -> Iterator[str]:
    """Point out a net without critical load, and columns that seem to be meant as the column `critical`."""
    if not any(load.critical for load in feeder.loads):
        yield "No load is critical. Mark those that matter most in the column 'critical' of their table."
    for table in LOAD_TABLES:
        if "critical" in net[table]:
            continue
        misnamed = [repr(column) for column in net[table] if "critical" in str(column).lower()]
        if misnamed:
            yield f"net.{table}: the column {listing(misnamed)} is not read. To mark loads, name it 'critical'."


def _money_notes(net: pp.pandapowerNet, feeder: Feeder, settings: Settings) -> Iterator[str]:
    """Point out the inputs that the setting `money` makes void, and the placeholders that it brings into use."""
    configured = net.blackstart["settings"]
    if not settings.money:
        if not np.isnan([load.voll_per_kwh for load in feeder.loads]).all():
            yield "The loads' voll_per_kwh is not used, because the setting money is off."
        if not np.isnan([segment.site_data.price_per_site for segment in feeder.segments]).all():
            yield "The segments' price_per_site has no say in the choice, because the setting money is off."
        return

    unused = [name for name in configured if name.startswith(("cost_per", "weight_"))]
    if unused:
        yield f"The settings {listing(unused)} are not used, because the setting money is on."

    placeholders = [name for name in PLACEHOLDERS if name not in configured]
    if not feeder.proposed_switches:
        # No switch is proposed, so the price of one does not matter.
        placeholders = [name for name in placeholders if name != "price_per_switch"]
    if placeholders:
        values = [f"{name}={getattr(settings, name):g}" for name in placeholders]
        yield f"These defaults are placeholders: {listing(values)}. Set your own with configure()."


def _voltage_limit_notes(feeder: Feeder, settings: Settings) -> Iterator[str]:
    """Name the default voltage limits that are in use, and the buses at which they are widened for the grid."""
    is_unconfigured = [settings.vm_min_pu is None, settings.vm_max_pu is None]
    # For each bus, whether its lower and its upper limit are defaults.
    is_default = np.isnan([bus.net_limits_pu for bus in feeder.buses]) & is_unconfigured
    levels_kv = {bus.vn_kv for bus, defaults in zip(feeder.buses, is_default, strict=True) if defaults.any()}
    bands = []
    if any(kv >= 1 for kv in levels_kv):
        bands.append(f"{_describe_band(*STANDARD_LIMITS_PU)} from 1 kV up")
    if any(kv < 1 for kv in levels_kv):
        bands.append(f"{_describe_band(*LOW_VOLTAGE_LIMITS_PU)} below 1 kV")
    if bands:
        yield f"Where neither the net nor the settings limit a voltage, the limits are {' and '.join(bands)}."

    is_widened = is_default & (default_voltage_limits(feeder) != standard_voltage_limits(feeder))
    widened = [feeder.buses[bus].index for bus in np.flatnonzero(is_widened.any(axis=1))]
    if widened:
        yield f"net.bus, rows {listing(widened)}: the grid holds them at or beyond those limits, which give way there."


def _describe_band(lowest_pu: float, highest_pu: float) -> str:
    return f"{lowest_pu:g} to {highest_pu:g} pu"
