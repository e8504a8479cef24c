"""The layout of the plugin's tables, and the dict `net.blackstart`."""

from typing import Any

import pandapower as pp
import pandas as pd

from pp_blackstart.errors import BlackstartError
from pp_blackstart.feeder.equipment import CONTROLLER_COLUMNS
from pp_blackstart.feeder.injections import PHASE_COLUMNS
from pp_blackstart.feeder.read import require_net
from pp_blackstart.feeder.transformers import PHASE_TAP_COLUMNS

FORMAT_VERSION = 1

VOLTAGE_COLUMNS = ["vm_a_pu", "vm_b_pu", "vm_c_pu"]
_STEP = {"scenario": "object", "step": "int64"}


def _floats(*names: str) -> dict[str, str]:
    return dict.fromkeys(names, "float64")


TABLES: dict[str, dict[str, str]] = {
    "bess_gfm": {"storage": "int64", **_floats(*CONTROLLER_COLUMNS), "planned": "boolean"},
    "ssw": {"switch": "int64", "planned": "boolean"},
    "res_bess_gfm": {"bus": "int64", "segment": "int64", **_floats("sn_mva", "max_e_mwh")},
    "res_bs_action": {**_STEP, "time_min": "float64", "action": "object", "element_type": "object", "element": "int64"},
    "res_bs_bess": {
        **_STEP,
        "bess_gfm": "int64",
        **_floats(*PHASE_COLUMNS, "soc_percent", "f_hz", "f_nadir_hz", "rocof_hz_per_s"),
    },
    "res_bs_segment": {
        **_STEP,
        "segment": "int64",
        "energized": "bool",
        "island": "int64",
        **_floats("critical_mw", "other_mw", "pv_mw"),
    },
    "res_bs_bus": {**_STEP, "bus": "int64", **_floats(*VOLTAGE_COLUMNS)},
    "res_bs_switch": {**_STEP, "switch": "int64", **_floats(*PHASE_COLUMNS)},
    "res_bs_tap": {**_STEP, "element_type": "object", "element": "int64", **_floats(*PHASE_TAP_COLUMNS)},
    "res_bs_dark": {**_STEP, "segment": "int64", "reason": "object", **_floats("critical_mw", "other_mw")},
    "res_bs_scenario": {
        "scenario": "object",
        **_floats("probability", "critical_mwh", "other_mwh", "unserved_critical_mwh", "unserved_other_mwh"),
        **_floats("all_critical_on_min", "grid_tie_min"),
    },
}
RESULT_TABLES = [name for name in TABLES if name.startswith("res_")]


def new_table(name: str, data: Any = None, index: Any = None) -> pd.DataFrame:
    """A table with the columns and types of `net[name]`."""
    return pd.DataFrame(data, index=index, columns=list(TABLES[name])).astype(TABLES[name])


def append_row(net: pp.pandapowerNet, name: str, row: dict[str, Any]) -> int:
    """Add a row to one of the plugin's tables, and return its index."""
    old = net.get(name)
    if old is None or old.empty:
        net[name] = new_table(name, [row])
    else:
        net[name] = pd.concat([old, new_table(name, [row], [old.index.max() + 1])])
    return int(net[name].index[-1])


def record(net: pp.pandapowerNet) -> dict[str, Any]:
    """A shallow copy of `net.blackstart`, or a fresh one."""
    require_net(net)
    stored = net.get("blackstart", {"format_version": FORMAT_VERSION})
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if version != FORMAT_VERSION:
        raise BlackstartError(
            f"net.blackstart has format version {version!r}, and this pp_blackstart reads version {FORMAT_VERSION}. "
            "Upgrade pp_blackstart, or delete net['blackstart'] to start afresh."
        )
    return {"settings": {}, **stored}
