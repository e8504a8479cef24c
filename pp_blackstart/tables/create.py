"""The calls that prepare a net for a study."""

import copy
from collections.abc import Iterable
from typing import Any

import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.equipment import GENERATOR_COLUMNS
from pp_blackstart.inputs.net.names import element_names, find_row
from pp_blackstart.inputs.net.read import refuse_unsupported, require_net
from pp_blackstart.inputs.net.segments import MAX_SEGMENTS
from pp_blackstart.study.feeder import THREE_PHASES
from pp_blackstart.study.settings.ranges import checked_setting, refuse_contradictions
from pp_blackstart.study.transients.apparatus import Nameplate
from pp_blackstart.support.arguments import checked_integer, checked_number
from pp_blackstart.support.errors import BlackstartError, listing
from pp_blackstart.tables.record import read_record, with_notes, write_record
from pp_blackstart.tables.row_tracking import NAMED, follow_marks, mark_row, refuse_lost
from pp_blackstart.tables.schema import append_row
from pp_blackstart.tables.segment_tables import lands_given, write_segments


def configure(net: pp.pandapowerNet, **settings: Any) -> None:
    """Store limits, budgets, costs and the time step in the net. `docs/reference.md` lists them.

    Earlier settings stay. None restores a default. An unknown name is an error.

    Example:
        >>> configure(net, budget_mwh=8, step_min=10)
    """
    stored = read_record(net)
    merged = stored["settings"] | {name: checked_setting(name, value) for name, value in settings.items()}
    stored["settings"] = {name: value for name, value in merged.items() if value is not None}
    refuse_contradictions(stored["settings"])
    write_record(net, stored)


def create_segments(
    net: pp.pandapowerNet,
    switches: Iterable[int | str] | None = None,
    *,
    n_segments: int | None = None,
    candidate_buses: Iterable[int | str] | None = None,
) -> list[int]:
    """Divide the net into segments, fill `net.segment` and `net.bus.segment`, and return the segments' indices.

    By default every switch bounds a segment. More than 12 segments are merged into 8 of similar load. If the switches
    part less than half of the load from the grid, new ones are added to `net.switch` and marked `proposed`. The next
    call replaces those. Here and in every `create_` call, text is an element's name and a number its index.

    Args:
        switches: The rows of `net.switch` that bound segments. An open switch between two segments is a tie that the
            plan may close.
        n_segments: How many segments to make, besides those with a grid. Switches are proposed if there are too few.
        candidate_buses: The only buses that may get a new battery. They are marked in `net.bus.candidate`. One
            behind a transformer gets a segment that begins there.

    Example:
        >>> create_segments(net, switches=[0, 1, 3])
        [0, 1, 2, 3]
    """
    refuse_unsupported(net)
    if switches is not None and n_segments is not None:
        raise BlackstartError("Give switches or n_segments, not both.")
    named, sites = _rows(net, "switch", "switches", switches), _rows(net, "bus", "candidate_buses", candidate_buses)
    count = None if n_segments is None else checked_integer("n_segments", n_segments, most=MAX_SEGMENTS)
    # Nothing is written until the division has succeeded.
    view = copy.copy(net)
    refuse_lost(view, "ssw", follow_marks(view)["ssw"], planned=False)
    if sites is not None:
        view["bus"] = net.bus.assign(candidate=pd.array(net.bus.index.isin(sites), "boolean"))
    write_segments(view, switches=named, count=count)
    if named or NAMED in view.switch:
        view.switch[NAMED] = pd.array(view.switch.index.isin(named or []), "boolean")
    lost = [
        f"create_segments made a new net.segment, without the earlier {listing(own)}."
        for own in [lands_given(net)]
        if own
    ]
    write_record(
        view,
        with_notes(read_record(view), lost) | {"automatic_segments": False, "segment_switches": sorted(named or [])},
    )
    net.update(view)
    return [int(row) for row in net.segment.index]


def create_bess_gfm(
    net: pp.pandapowerNet,
    bus: int | str,
    sn_mva: float,
    max_e_mwh: float,
    *,
    name: str | None = None,
    inertia_s: float | None = None,
    damping_pu: float | None = None,
    droop_gain_pu: float | None = None,
    pll_s: float | None = None,
    current_limit_pu: float | None = None,
    reactance_pu: float | None = None,
    earthed: bool | None = None,
    soft_start: bool | None = None,
) -> int:
    """Add a grid-forming battery of your own, and return its index in `net.bess_gfm`.

    Its bus and size go into a new, idle row of `net.storage`. What is left out follows the setting of its name.

    Args:
        current_limit_pu: The most current that it gives, for some seconds, as a multiple of the rated one. This and
            the next three are for `screen_transients`.
        reactance_pu: From its inner voltage to the bus, with any step-up transformer that the net lacks.
        earthed: Whether it gives its island a reference to earth, by a fourth wire or an earthing transformer.
        soft_start: Whether it raises its segment's voltage by a ramp.

    Example:
        >>> create_bess_gfm(net, bus=5, sn_mva=1.2, max_e_mwh=2.5)
        0
    """
    stored = read_record(net)
    bus = _three_phase_bus(net, bus)
    sizes = {
        "sn_mva": checked_number("sn_mva", sn_mva, above=True),
        "max_e_mwh": checked_number("max_e_mwh", max_e_mwh, above=True),
    }
    control = {"inertia_s": inertia_s, "damping_pu": damping_pu, "droop_gain_pu": droop_gain_pu, "pll_s": pll_s}
    control = {key: checked_setting(key, value) for key, value in control.items()}
    plate = _stated(Nameplate(current_limit_pu, reactance_pu, earthed, soft_start))
    # A row of net.bess_gfm whose storage was dropped must not come to point at this one.
    taken = [*net.storage.index, *(net.bess_gfm.storage if "bess_gfm" in net else [])]
    storage = pp.create_storage(net, bus, 0.0, name=name, type="bess_gfm", index=max(taken, default=-1) + 1, **sizes)
    write_record(net, stored)
    return _add_source(net, "bess_gfm", {"storage": storage, **control, "planned": False}, plate)


def create_gen_gfm(
    net: pp.pandapowerNet,
    bus: int | str,
    sn_mva: float,
    fuel_mwh: float,
    *,
    name: str | None = None,
    start_min: float = 5.0,
    min_load_percent: float = 10.0,
    inertia_s: float = 3.0,
    droop_percent: float = 1.0,
    governor_s: float = 0.2,
    idle_fuel_percent: float = GENERATOR_COLUMNS["idle_fuel_percent"],
    max_step_percent: float = GENERATOR_COLUMNS["max_step_percent"],
    max_frequency_dip_percent: float | None = None,
    current_limit_pu: float | None = None,
    reactance_pu: float | None = None,
    earthed: bool | None = None,
    soft_start: bool | None = None,
    max_dip_percent: float | None = None,
) -> int:
    """Add a diesel or gas generator of your own that can black-start, and return its index in `net.gen_gfm`.

    Its bus and rating go into a new, idle row of `net.sgen`. The defaults are placeholders: take the data sheet's.

    Args:
        fuel_mwh: The electrical energy that its fuel yields at full load.
        start_min: From the start of step 0 until it can take load.
        min_load_percent: Of its rating. It holds until the generator's island is tied to the grid.
        droop_percent: The fall of frequency from no load to full load.
        governor_s: The lag of its governor and engine.
        idle_fuel_percent: What it burns at no load, of what it burns at full load. This and the next two belong to
            the field rules.
        max_step_percent: The largest load step that it accepts, of its rating.
        max_frequency_dip_percent: How far a load step may move the frequency, in percent of the nominal one. Left
            out, it is 7. It is stored in the column `max_dip_percent`.
        current_limit_pu: With `reactance_pu`, `earthed` and `soft_start`, as for `create_bess_gfm`. The settings do not
            apply: left out, they are 3, 0.25, unknown and False.
        max_dip_percent: Another name for `max_frequency_dip_percent`.

    Example:
        >>> create_gen_gfm(net, bus=5, sn_mva=0.8, fuel_mwh=6, start_min=10)
        0
    """
    stored, bus = read_record(net), _three_phase_bus(net, bus)
    row = {
        "fuel_mwh": checked_number("fuel_mwh", fuel_mwh, above=True),
        "start_min": checked_number("start_min", start_min),
        "min_load_percent": checked_number("min_load_percent", min_load_percent, most=100),
        "inertia_s": checked_number("inertia_s", inertia_s, above=True),
        "damping_pu": 0.0,
        "droop_gain_pu": 100 / checked_number("droop_percent", droop_percent, above=True),
        "pll_s": checked_number("governor_s", governor_s, above=True),
        "idle_fuel_percent": checked_number("idle_fuel_percent", idle_fuel_percent, most=99),
        "max_step_percent": checked_number("max_step_percent", max_step_percent, most=100, above=True),
        "max_dip_percent": _frequency_dip_percent(max_frequency_dip_percent, max_dip_percent),
    }
    plate = _stated(Nameplate(current_limit_pu, reactance_pu, earthed, soft_start))
    taken = [*net.sgen.index, *(net.gen_gfm.sgen if "gen_gfm" in net else [])]
    rating = checked_number("sn_mva", sn_mva, above=True)
    # At rest it feeds no fault. As a current source, calc_sc would ask for its k.
    sgen = pp.create_sgen(
        net, bus, 0.0, sn_mva=rating, name=name, type="gen_gfm", current_source=False, index=max(taken, default=-1) + 1
    )
    write_record(net, stored)
    return _add_source(net, "gen_gfm", {"sgen": sgen, **row}, plate)


def _frequency_dip_percent(by_full_name: float | None, by_short_name: float | None) -> float:
    """Return a generator's limit on the frequency dip, which the user may give under either of two names."""
    if by_full_name is not None and by_short_name is not None:
        raise BlackstartError("max_dip_percent is another name for max_frequency_dip_percent. Give only one of them.")
    if by_full_name is not None:
        return checked_number("max_frequency_dip_percent", by_full_name, most=100, above=True)
    if by_short_name is not None:
        return checked_number("max_dip_percent", by_short_name, most=100, above=True)
    return GENERATOR_COLUMNS["max_dip_percent"]


def _stated(plate: Nameplate) -> dict[str, float | bool]:
    return {name: checked_setting(name, value) for name, value in plate._asdict().items() if value is not None}


def _add_source(net: pp.pandapowerNet, table: str, row: dict[str, Any], plate: dict[str, float | bool]) -> int:
    """The table gets a column of the nameplate only once a source states it."""
    index = append_row(net, table, row)
    for name, value in plate.items():
        if name not in net[table]:
            net[table][name] = pd.Series(dtype="boolean" if isinstance(value, bool) else float)
        net[table].loc[index, name] = value
    return mark_row(net, table, index)


def _three_phase_bus(net: pp.pandapowerNet, bus: object) -> int:
    row = find_row(net, "bus", bus)
    if columns.phases(net.bus.loc[[row]], "bus")[row] != THREE_PHASES:
        raise BlackstartError(f"net.bus, row {row}: it lacks a phase. Put the source on a three-phase bus.")
    return row


def create_ssw(net: pp.pandapowerNet, switch: int | str) -> int:
    """Declare a switch to be a synchronizing smart switch of your own, and return its index in `net.ssw`.

    Example:
        >>> create_ssw(net, switch=0)
        0
    """
    require_net(net)
    view, switch = copy.copy(net), find_row(net, "switch", switch)
    lost = follow_marks(view)["ssw"]
    if same := [row for row, own in view.get("ssw", {}).get("switch", {}).items() if own == switch and row not in lost]:
        raise BlackstartError(
            f"net.ssw, row {listing(same)}: switch {switch} is smart already. "
            "To keep a planned one as your own, set its column 'planned' to False."
        )
    net.update(view)
    return add_smart_switch(net, switch, planned=False)


def add_smart_switch(net: pp.pandapowerNet, switch: int, *, planned: bool) -> int:
    return mark_row(net, "ssw", append_row(net, "ssw", {"switch": switch, "planned": planned}))


def _rows(net: pp.pandapowerNet, table: str, name: str, rows: Iterable[int | str] | None) -> set[int] | None:
    if rows is not None and (isinstance(rows, str) or not isinstance(rows, Iterable)):
        raise BlackstartError(f"{name} must list rows of net.{table}, not be {rows!r}.")
    known = element_names(net, table)
    return None if rows is None else {find_row(net, table, row, known) for row in rows}
