"""Fuses and relays: from `net.switch.pickup_ka`, from pandapower's `net.protection`, and from an OpenDSS import."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.branches import SWITCHED_TABLES
from pp_blackstart.study.transients.apparatus import ProtectiveDevice
from pp_blackstart.support.errors import listing

# Where the curves of pandapower's high-voltage fuses begin, as a multiple of the rating. Its others begin lower.
_MELTING_MULTIPLE = 3.0
_FIRST_BUS = {"line": "from_bus", "switch": "bus", "trafo": "hv_bus", "trafo3w": "hv_bus"}


def read_devices(net: pp.pandapowerNet) -> tuple[list[ProtectiveDevice], list[str]]:
    """The devices in service, at bus indices, and notes on those that are on nothing that the net has."""
    lost: dict[str, list[int]] = {"protection": [], "opendss_protection": []}
    on_switches: dict[int, ProtectiveDevice] = {}
    for device in _objects(net, lost["protection"]):
        other = on_switches.get(device.index)
        if other is None or device.pickup_ka < other.pickup_ka or math.isnan(other.pickup_ka):
            on_switches[device.index] = device
    for row, ka in columns.positive_numbers(net.switch, "switch", "pickup_ka").dropna().items():
        on_switches[row] = _on_switch(net, row, on_switches[row].kind if row in on_switches else "relay", ka)
    devices = [*on_switches.values(), *_imported(net, lost["opendss_protection"])]
    notes = [
        f"net.{table}, row{'s' * (len(rows) > 1)} {listing(rows)}: on no element of the net, and not checked"
        for table, rows in lost.items()
        if rows
    ]
    return devices, notes


def _on_switch(net: pp.pandapowerNet, row: int, kind: str, pickup_ka: float) -> ProtectiveDevice:
    et, element, bus = (net.switch.at[row, name] for name in ("et", "element", "bus"))
    branch = ("switch", int(row)) if et == "b" else (SWITCHED_TABLES.get(et, ""), int(element))
    return ProtectiveDevice("switch", int(row), kind, branch, int(bus), float(pickup_ka))


def _amount(own: Mapping[str, Any], name: str) -> float:
    value = own.get(name)
    return float(value) if isinstance(value, Real) and 0 < float(value) < math.inf else math.nan


def _objects(net: pp.pandapowerNet, lost: list[int]) -> Iterator[ProtectiveDevice]:
    """They are read by their attributes, so a subclass works, and so does a dict that a file has left of one."""
    for row, device in columns.in_service(net, "protection").get("object", {}).items():
        own = device if isinstance(device, Mapping) else getattr(device, "__dict__", {})
        switch = own.get("switch_index")
        if not isinstance(switch, Real) or switch not in net.switch.index:
            lost.append(row)
        elif "rated_i_a" not in own:
            stages = [ka for name in ("I_s", "I_g", "I_gg") if (ka := _amount(own, name)) > 0]
            yield _on_switch(net, int(float(switch)), "relay", min(stages, default=math.nan))
        elif (amps := _amount(own, "i_start_a")) > 0:
            yield _on_switch(net, int(float(switch)), "fuse", amps / 1000)
        else:
            fuse = _on_switch(net, int(float(switch)), "fuse", _MELTING_MULTIPLE * _amount(own, "rated_i_a") / 1000)
            yield replace(fuse, assumed=f"a fuse without a curve melts from {_MELTING_MULTIPLE:g} times its rating")


def _imported(net: pp.pandapowerNet, lost: list[int]) -> Iterator[ProtectiveDevice]:
    table = "opendss_protection"
    rows = columns.in_service(net, table)
    if rows.empty:
        return
    numbers = [columns.positive_numbers(rows, table, name) for name in ("pickup_ka", "curve_start", "instant_ka")]
    texts = [columns.texts(rows, name) for name in ("kind", "element_type", "element_name", "curve")]
    named = {own: _by_name(net[own]) for own in _FIRST_BUS}
    terminals = columns.numbers(rows, table, "terminal", 1.0)
    for row, setting, start, instant, kind, own, name, curve in zip(rows.index, *numbers, *texts, strict=True):
        if (index := named.get(own, {}).get(name)) is None:
            lost.append(row)
            continue
        column = {"line": "to_bus", "switch": "element"}.get(own, "lv_bus") if terminals[row] == 2 else _FIRST_BUS[own]
        device = ProtectiveDevice(table, int(row), kind, (own, index), int(net[own].at[index, column]), math.nan)
        multiple = start if start > 0 else _MELTING_MULTIPLE if kind == "fuse" else 1.0
        # Without a curve the setting does nothing: a relay for voltage has one too.
        delayed = setting * multiple if curve.lower() not in ("", "none") else math.nan
        if instant > 0 and not delayed <= instant:
            yield replace(device, pickup_ka=instant, column=f"net.{table}.instant_ka")
        else:
            assumed = f"the {kind}'s curve begins at {multiple:g} times its setting" * (delayed > 0 and not start > 0)
            yield replace(
                device, pickup_ka=delayed, column=f"net.{table}.pickup_ka", multiple=multiple, assumed=assumed
            )


def _by_name(frame: pd.DataFrame) -> dict[str, int]:
    """The first row of each name. The import joins the names of elements that it merges with a plus."""
    pairs = [(name, int(row)) for row, name in columns.texts(frame, "name").items() if name][::-1]
    return {part: row for name, row in pairs for part in name.split("+")} | dict(pairs)
