"""Input that is valid, but more likely meant in another unit. It is used as given, with a note."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.equipment import BACKING_TABLES
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.support.errors import listing

_COLUMNS = {
    "bus": ["min_vm_pu", "max_vm_pu"],
    **{table: ["max_loading_percent"] for table in ("line", "trafo", "trafo3w")},
    "motor": ["efficiency_percent", "loading_percent"],
    **{table: ["scaling"] for table in ("load", "asymmetric_load", "asymmetric_sgen")},
    "storage": ["sn_mva", "max_e_mwh", "soc_percent"],
    "sgen": ["scaling", "sn_mva"],
    "segment": ["bess_max_mva", "bess_max_mwh"],
    "bess_gfm": ["droop_gain_pu"],
    "gen_gfm": ["fuel_mwh", "min_load_percent", "droop_gain_pu"],
}
# Up to here a percentage looks like a fraction. For the others that is below 1, as 1 % is a fair value.
_FRACTION_UP_TO = {
    **dict.fromkeys(("efficiency_percent", "soc_percent", "soc_start_percent", "soc_max_percent"), 1.0),
    **dict.fromkeys(("loading_percent", "max_loading_percent"), 2.0),
}
# From here a share or a per-unit value looks like a percentage.
_PERCENT_FROM = {
    **dict.fromkeys(("vm_min_pu", "vm_max_pu", "min_vm_pu", "max_vm_pu"), 50.0),
    **dict.fromkeys(("load", "pv", "profile", "cold_load_surge"), 5.0),
    "scaling": 20.0,
    "sync_window_pu": 0.5,
}
# For each MW of load, the least and the most that a size is likely to be. The first ending that fits counts.
_SIZES = {
    "grid_mva": (1e-3, 500.0),
    "fuel_mwh": (1e-3, 500.0),
    "min_mva": (0.0, 10.0),
    "min_mwh": (0.0, 30.0),
    "_mva": (1e-3, 30.0),
    "_mwh": (1e-3, 100.0),
}
# A droop of 0.2 % at the least, and of 100 % at the most.
_GAINS = (1.0, 500.0)


def doubts(
    net: pp.pandapowerNet, chosen: Mapping[str, Any], scenarios: Sequence[Scenario], load_mw: float
) -> list[str]:
    """One note for each setting, field of the scenarios or column that looks wrong."""
    notes = []
    for subject, name, values in (*_settings(chosen), *_scenarios(scenarios), *_columns(net)):
        if odd := {key: why for key, value in values.items() if value > 0 and (why := _doubt(name, value, load_mw))}:
            first = next(iter(odd))
            notes.append(f"{subject.format(listing(odd, 4))} is {values[first]:g}, and is used so. {odd[first]}")
    return notes


def _doubt(name: str, value: float, load_mw: float) -> str | None:
    if name.endswith("_percent") and (value < 1 or value <= _FRACTION_UP_TO.get(name, 0)):
        return f"It is in percent: for {100 * value:g} %, write {100 * value:g}."
    if _PERCENT_FROM.get(name, np.inf) <= value < np.inf:
        return f"It is not in percent: for {value:g} %, write {value / 100:g}."
    if name == "droop_gain_pu" and not _GAINS[0] <= value < _GAINS[1]:
        return f"That is a droop of {100 / value:g} %. The gain is 100 / droop_percent, so 25 for a droop of 4 %."
    least, most = next((span for ending, span in _SIZES.items() if name.endswith(ending)), (0.0, np.inf))
    if least * load_mw <= value <= most * load_mw:
        return None
    unit = "VA" if name.endswith("_mva") else "Wh"
    remedy = f": for {value:g} k{unit}, write {value / 1000:g}" * (value > most * load_mw)
    return f"That is out of scale with the net's {load_mw:.3g} MW of load. It is in M{unit}{remedy}."


# The subject of a note with a place for the keys, the quantity's name, and its values by key.
_Given = Iterator[tuple[str, str, dict[Any, float]]]


def _settings(chosen: Mapping[str, Any]) -> _Given:
    for name, value in chosen.items():
        if name == "cold_load_surge":
            yield "The share of cold_load_surge until minute {}", name, {f"{at:g}": share for at, share in value or ()}
        elif name == "bess_catalogue":
            for k, size in enumerate(("sn_mva", "max_e_mwh")):
                yield f"bess_catalogue, entry {{}}: {size}", size, {j: own[k] for j, own in enumerate(value or (), 1)}
        elif isinstance(value, int | float) and not name.startswith(("cost_per", "price_per")):
            yield "{}", name, {name: value}


def _scenarios(scenarios: Sequence[Scenario]) -> _Given:
    for name in ("load", "pv", "soc_start_percent"):
        yield f"In scenario {{}}, {name}", name, {repr(s.name): np.max(getattr(s, name) or 0) for s in scenarios}
    peaks = {f"{key} of {s.name!r}": np.max(values) for s in scenarios for key, values in s.profiles.items()}
    yield "The profile {}", "profile", peaks


def _columns(net: pp.pandapowerNet) -> _Given:
    for table, names in _COLUMNS.items():
        rows = columns.in_service(net, table)
        # The plan reads the sizes of sources alone, and the charge of those that follow the grid.
        follows = columns.flags(rows, table, "grid_following", False)
        read = dict.fromkeys(("sn_mva", "max_e_mwh"), follows | columns.texts(rows, "type").isin(BACKING_TABLES))
        read["soc_percent"] = follows
        for name in (name for name in names if name in rows):
            values = pd.to_numeric(rows[name], errors="coerce").astype(float)
            yield f"net.{table}, row {{}}: {name}", name, (values[read[name]] if name in read else values).to_dict()
