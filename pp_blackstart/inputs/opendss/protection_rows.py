"""The settings of fuses, relays and reclosers, as the table `net.opendss_protection`."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

_AMPS = {
    "pickup_ka": ("ratedcurrent", "phasetrip"), "earth_pickup_ka": ("groundtrip",), "instant_ka": ("phaseinst",),
    "earth_instant_ka": ("groundinst",),
}  # fmt: skip
_CURVES = {"curve": ("fusecurve", "phasecurve", "phasedelayed"), "earth_curve": ("groundcurve", "grounddelayed")}


def protection_table(
    devices: Sequence[Mapping[str, Any]], starts: Mapping[str, float], places: Mapping[str, tuple[str, str]]
) -> pd.DataFrame:
    """An element is given by its name, which no renumbering changes. One that the net lacks has no `element_type`."""
    rows = []
    for device in devices:
        table, name = places.get(device["switchedobj"].lower(), ("", device["switchedobj"].lower()))
        row = {"name": device["name"], "kind": device["kind"], "element_type": table, "element_name": name}
        for column, keys in (_AMPS | _CURVES).items():
            text = next((device[key] for key in keys if key in device), "")
            row[column] = text if column in _CURVES else float(text or 0) / 1000 or float("nan")
        row |= {"curve_start": starts.get(row["curve"].lower(), float("nan")), "terminal": int(device["switchedterm"])}
        rows.append(row | {"in_service": device["enabled"], "settings": json.dumps(dict(device))})
    return pd.DataFrame(rows)
