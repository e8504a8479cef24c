"""Turn the settings of fuses, relays and reclosers into the table `net.opendss_protection`."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

# For each column, the OpenDSS properties that may hold its value. Each kind of device has its own names for them.
_CURRENT_PROPERTIES = {
    "pickup_ka": ("ratedcurrent", "phasetrip"),
    "earth_pickup_ka": ("groundtrip",),
    "instant_ka": ("phaseinst",),
    "earth_instant_ka": ("groundinst",),
}
_CURVE_PROPERTIES = {
    "curve": ("fusecurve", "phasecurve", "phasedelayed"),
    "earth_curve": ("groundcurve", "grounddelayed"),
}


def protection_table(
    devices: Sequence[Mapping[str, Any]], curve_starts: Mapping[str, float], net_names: Mapping[str, tuple[str, str]]
) -> pd.DataFrame:
    """Return a table with one row for each of a circuit's protective devices.

    `net_names` has the table and the name in the net for each OpenDSS label. The element that a device opens is given
    by that name, which no renumbering changes. If the net lacks the element, its `element_type` is empty.
    """
    rows = []
    for device in devices:
        label = device["switchedobj"].lower()
        table, name = net_names.get(label, ("", label))
        row = {"name": device["name"], "kind": device["kind"], "element_type": table, "element_name": name}
        for column, properties in _CURRENT_PROPERTIES.items():
            ka = float(_first_property(device, properties) or 0) / 1000
            # A setting of 0 means that the device has no such stage.
            row[column] = ka if ka != 0 else math.nan
        for column, properties in _CURVE_PROPERTIES.items():
            row[column] = _first_property(device, properties)
        row["curve_start"] = curve_starts.get(row["curve"].lower(), math.nan)
        row["terminal"] = int(device["switchedterm"])
        row["in_service"] = device["enabled"]
        row["settings"] = json.dumps(dict(device))
        rows.append(row)
    return pd.DataFrame(rows)


def _first_property(device: Mapping[str, Any], names: Sequence[str]) -> str:
    """Return the text of the first of these properties that the device has, or ""."""
    return next((device[name] for name in names if name in device), "")
