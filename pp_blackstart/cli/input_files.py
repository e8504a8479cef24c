"""The files that the commands read: a net, and settings in TOML."""

import inspect
import math
import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

import pp_blackstart as bs
from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.injections import LOAD_TABLES
from pp_blackstart.inputs.net.names import element_names, find_row, matching_rows, suggest_names
from pp_blackstart.inputs.net.segments import SITE_COLUMNS
from pp_blackstart.output.figures.geometry import validated_crs
from pp_blackstart.support.arguments import checked_flag, checked_number
from pp_blackstart.support.errors import BlackstartError, listing, suggestion
from pp_blackstart.support.safe_files import read_text

_DESCRIPTIONS = ("critical_loads", "grid_following", "battery", "generator", "smart_switches", "segments", "site")
_MAX_NET_BYTES, _MAX_SETTINGS_BYTES = 2_000_000_000, 10_000_000


def read_net(path: Path) -> pp.pandapowerNet:
    if path.suffix.lower() == ".dss":
        return bs.from_opendss(path)
    if path.suffix.lower() != ".json":
        raise BlackstartError(f"{path} must be a pandapower net in .json or an OpenDSS model in .dss.")
    text = read_text(path, _MAX_NET_BYTES)
    try:
        net = pp.from_json_string(text, convert=True)
    except Exception as error:  # pandapower raises many kinds for a file that is not one of its own
        raise BlackstartError(f"{path} is no pandapower net that can be read: {str(error)[:200]}") from None
    if not isinstance(net, pp.pandapowerNet) or not isinstance(net.get("bus"), pd.DataFrame) or net.bus.empty:
        raise BlackstartError(f"{path} holds no pandapower net.")
    return net


def read_value(text: str) -> Any:
    """A setting's value as the settings file would have it. Text needs no quotes, and "none" is the default."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return None if text.lower() == "none" else text


def apply_settings(net: pp.pandapowerNet, path: Path, *, only_settings: bool = False) -> None:
    """Besides the settings, the file may describe loads, equipment, segments, sites and the coordinate system."""
    text = read_text(path, _MAX_SETTINGS_BYTES)
    try:
        given = tomllib.loads(text)
        if only_settings and (others := [key for key in given if key in _DESCRIPTIONS]):
            raise BlackstartError(
                f"{listing(others)} would change the net, and needs a new solve. Give only prices here."
            )
        _apply(net, given)
    except (ValueError, OverflowError, RecursionError) as error:
        raise BlackstartError(f"{path}: {error}") from None


def _apply(net: pp.pandapowerNet, given: dict[str, Any]) -> None:
    if "crs" in given:
        validated_crs(net, given["crs"])
        net["crs"] = given.pop("crs")
    for key, tables, column in (
        ("critical_loads", LOAD_TABLES, "critical"),
        ("grid_following", ["storage"], "grid_following"),
    ):
        for name in _listed(given, key):
            for table, rows in _called(net, key, tables, name).items():
                marks = columns.flags(net[table], table, column, False) | net[table].index.isin(rows)
                net[table][column] = marks.astype("boolean")
    for values in _listed(given, "load"):
        _describe_load(net, values)
    for key, create in (("battery", bs.create_bess_gfm), ("generator", bs.create_gen_gfm)):
        for source in _listed(given, key):
            _call(net, key, create, source)
    smart = _listed(given, "smart_switches")
    known = [name for name in smart if matching_rows(element_names(net, "switch"), name)]
    for name in known:
        bs.create_ssw(net, name)
    if "segments" in given:
        _call(net, "segments", bs.create_segments, given.pop("segments"))
    # These may be among the switches that have just been proposed.
    for name in (name for name in smart if name not in known):
        bs.create_ssw(net, name)
    _describe_sites(net, _listed(given, "site"))
    if "net" in given:
        raise BlackstartError("There is no setting 'net'.")
    bs.configure(net, **given)


def _called(net: pp.pandapowerNet, key: str, tables: Sequence[str], name: object) -> dict[str, list[int]]:
    """An index means the first table that has it. A name means every element that bears it."""
    known = {table: element_names(net, table) for table in tables}
    found = [(table, rows) for table, own in known.items() if (rows := matching_rows(own, name))]
    if not found:
        hint = suggest_names(pd.concat(known.values()), name)
        raise BlackstartError(f"{key} has {name!r}, and net.{tables[0]} has no such name or index.{hint}")
    return dict(found[: None if isinstance(name, str) else 1])


def _keyed(
    key: str, values: object, subjects: Sequence[str], allowed: Sequence[str]
) -> tuple[str, Any, dict[str, Any]]:
    """Which of the `subjects` a table of the file has, its value, and the table's other values."""
    named = [name for name in subjects if isinstance(values, dict) and name in values]
    if not isinstance(values, dict) or len(named) != 1:
        raise BlackstartError(f"Each [[{key}]] needs one {' or one '.join(subjects)}, and takes {listing(allowed)}.")
    others = {name: value for name, value in values.items() if name not in subjects}
    for name in (name for name in others if name not in allowed):
        hint = suggestion(name, allowed) or " A key of the whole file must stand above the first [table]."
        raise BlackstartError(f"[[{key}]] takes {listing([*subjects, *allowed])}, and not {name!r}.{hint}")
    checked = {
        name: (checked_flag if name == "required" else checked_number)(f"[[{key}]] {name}", own)
        for name, own in others.items()
    }
    return named[0], values[named[0]], checked


def _describe_load(net: pp.pandapowerNet, values: object) -> None:
    _, name, own = _keyed("load", values, ["name"], ["customers", "voll_per_kwh"])
    (table, rows), *others = _called(net, "[[load]]", LOAD_TABLES, name).items()
    if others or len(rows) > 1:
        raise BlackstartError(f"[[load]] has {name!r}, and several loads have that name. Give the index of one.")
    for column, value in own.items():
        net[table][column] = columns.numbers(net[table], table, column, math.nan).mask(
            net[table].index == rows[0], value
        )


def _describe_sites(net: pp.pandapowerNet, sites: list[Any]) -> None:
    """Each names its segment, or a bus in it."""
    if sites and ("segment" not in net or net.segment.empty):
        bs.create_segments(net)
    described = set[int]()
    for values in sites:
        table, name, own = _keyed("site", values, ["bus", "segment"], SITE_COLUMNS)
        segment = row = find_row(net, table, name)
        if table == "bus" and pd.isna(segment := net.bus.segment[row]):
            raise BlackstartError(f"[[site]] has bus {name!r}, which is in no segment. Put it into service.")
        if segment in described:
            raise BlackstartError(f"Two of [[site]] are in segment {net.segment.name[segment]}. Make more segments.")
        described.add(segment)
        for column, value in own.items():
            if column not in net.segment:
                net.segment[column] = pd.Series(dtype="boolean" if column == "required" else float)
            net.segment.loc[segment, column] = value


def _listed(given: dict[str, Any], key: str) -> list[Any]:
    values = given.pop(key, [])
    return values if isinstance(values, list) else [values]


def _call(net: pp.pandapowerNet, key: str, function: Callable[..., Any], values: object) -> None:
    signature = inspect.signature(function)
    if not isinstance(values, dict):
        raise BlackstartError(
            f"{key} must be a table of {listing(list(signature.parameters)[1:], 20)}, not {values!r}."
        )
    try:
        signature.bind(net, **values)
    except TypeError as error:
        misplaced = values.keys() - signature.parameters
        hint = " A key of the whole file must stand above the first [table]." if misplaced else ""
        raise BlackstartError(f"[{key}] takes {listing(list(signature.parameters)[1:], 20)}: {error}.{hint}") from None
    function(net, **values)
