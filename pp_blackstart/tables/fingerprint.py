"""Checksums of what a solve read, by which later changes to the net are noticed."""

import hashlib
import math
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net.cores import SERVICE_COLUMNS
from pp_blackstart.inputs.net.equipment import CONTROLLER_COLUMNS, GENERATOR_COLUMNS
from pp_blackstart.inputs.net.impedance import MATRIX_COLUMNS, RATING_COLUMNS
from pp_blackstart.inputs.net.injections import PHASE_COLUMNS
from pp_blackstart.inputs.net.protection import read_devices
from pp_blackstart.inputs.net.segments import SITE_COLUMNS
from pp_blackstart.inputs.net.taps import PHASE_TAP_COLUMNS, regulating
from pp_blackstart.inputs.net.transformers import UNIT_COLUMNS
from pp_blackstart.study.transients.apparatus import NAMEPLATE_COLUMNS
from pp_blackstart.support.errors import BlackstartError

_LOAD = ["critical", "voll_per_kwh", "switchable", "blocks", "customers", "service_mva"]
_LOADING = ["max_loading_percent", "emergency_loading_percent"]
_BALANCED = ["bus", "p_mw", "q_mvar", "scaling", "type", "phases", *_LOAD]
_ASYMMETRIC = ["bus", *PHASE_COLUMNS, "scaling", "type", *_LOAD]
_WARD = ["bus", "ps_mw", "qs_mvar", "pz_mw", "qz_mvar", "phases", *_LOAD]
_TAP = ["side", "neutral", "min", "max", "step_percent", "step_degree", "pos", "changer_type", "dependency_table"]
_TRANSFORMER = [
    "hv_bus", "lv_bus", "vn_hv_kv", "vn_lv_kv", "pfe_kw", "i0_percent", "vector_group", *_LOADING,
    "regulating", "id_characteristic_table", "air_core_percent", *(f"tap_{name}" for name in _TAP),
]  # fmt: skip
# Names, coordinates and power-flow results do not bear on a plan.
_READ: dict[str, list[str]] = {
    "bus": [
        "vn_kv", "phases", "segment", "min_vm_pu", "max_vm_pu", "candidate", "earthing_transformer",
        *(name for own in SERVICE_COLUMNS.values() for name in own),
    ],
    "line": [
        "from_bus", "to_bus", "length_km", "r_ohm_per_km", "x_ohm_per_km", "r0_ohm_per_km", "x0_ohm_per_km",
        "c_nf_per_km", "g_us_per_km", "max_i_ka", "df", "parallel", *_LOADING, "phases", "tie",
        *MATRIX_COLUMNS, *RATING_COLUMNS,
    ],
    "trafo": [
        *_TRANSFORMER, "sn_mva", "vk_percent", "vkr_percent", "vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx",
        "si0_hv_partial", "shift_degree", "parallel", "df", "phases", *PHASE_TAP_COLUMNS,
        *(f"tap2_{name}" for name in _TAP), "oltc_phases", *(name for own in UNIT_COLUMNS.values() for name in own),
    ],
    "trafo3w": [
        *_TRANSFORMER, "mv_bus", "vn_mv_kv", "shift_mv_degree", "shift_lv_degree", "tap_at_star_point", "loss_side",
        *(name.format(w) for name in ("sn_{}_mva", "vk_{}_percent", "vkr_{}_percent") for w in ("hv", "mv", "lv")),
    ],
    "trafo_characteristic_table": [
        "id_characteristic", "step", "voltage_ratio",
        *(f"{name}{w}_percent" for name in ("vk", "vkr") for w in ("", "_hv", "_mv", "_lv")),
    ],
    "impedance": [
        "from_bus", "to_bus", "sn_mva", "rft_pu", "xft_pu", "rft0_pu", "xft0_pu", "gf_pu", "bf_pu", "gt_pu", "bt_pu",
    ],
    "switch": [
        "bus", "element", "et", "closed", "z_ohm", "in_ka", "phases", "emergency_loading_percent", "proposed",
        "point_on_wave", "pickup_ka",
    ],
    "ext_grid": ["bus", "vm_pu"],
    "load": _BALANCED,
    "sgen": [*_BALANCED, "sn_mva"],
    "gen": [*_BALANCED, "slack", "vm_pu"],
    "asymmetric_load": _ASYMMETRIC,
    "asymmetric_sgen": _ASYMMETRIC,
    "motor": [
        *_BALANCED, "pn_mech_mw", "cos_phi", "efficiency_percent", "loading_percent", "lrc_pu", "cos_phi_n",
        "efficiency_n_percent",
    ],
    "ward": _WARD,
    "xward": _WARD,
    "shunt": ["bus", "p_mw", "q_mvar", "vn_kv", "step", "phases", "step_dependency_table", "id_characteristic_table"],
    "shunt_characteristic_table": ["id_characteristic", "step", "p_mw", "q_mvar"],
    "storage": ["bus", "sn_mva", "max_e_mwh", "type", "grid_following", "soc_percent", "min_e_mwh", "phases"],
    "segment": ["candidate", *SITE_COLUMNS],
    "bess_gfm": ["storage", *CONTROLLER_COLUMNS, *NAMEPLATE_COLUMNS],
    "gen_gfm": [
        "sgen", "fuel_mwh", "start_min", "min_load_percent", *CONTROLLER_COLUMNS, *GENERATOR_COLUMNS,
        *NAMEPLATE_COLUMNS,
    ],
    "ssw": ["switch"],
    "tcsc": [],
}  # fmt: skip
# Devices are known by what they do. As rows of a table, a new one would void the plan that it is to be tried on.
_DEVICE_TABLES = ("protection", "opendss_protection")


def _checksum(values: pd.Series) -> float:
    """A weighted sum. Unlike a hash, it survives the rounding of a saved file within a tolerance."""
    cells = values.to_numpy(object)
    numbers = np.array(pd.to_numeric(cells, errors="coerce"), float)
    text = pd.notna(cells) & np.isnan(numbers)
    numbers[text] = [int(hashlib.sha256(str(word).encode()).hexdigest()[:6], 16) for word in cells[text]]
    # JSON saves infinity as an empty cell, and both mean "no limit".
    filled = np.isfinite(numbers)
    weights = 1 + (np.arange(len(values)) * 0.6180339887498949) % 1
    return float(weights[filled] @ (0.37 + np.arcsinh(numbers[filled])))


def _devices(net: pp.pandapowerNet, table: str) -> float:
    if not len(net.get(table, ())):
        return 0.0
    try:
        devices = [own for own in read_devices(net)[0] if (own.table == "switch") == (table == "protection")]
    except BlackstartError:
        # It differs from any that was stored. Reading the feeder names the mistake.
        return math.nan
    return _checksum(pd.Series([value for own in devices for value in (own.branch[1], own.bus, own.pickup_ka)]))


def _fingerprint(net: pp.pandapowerNet, key: str) -> float:
    """A table or column that is missing counts like an empty one."""
    table, _, column = key.partition(".")
    if key == "f_hz":
        return float(net.f_hz)
    if key in _DEVICE_TABLES:
        return _devices(net, key)
    if table not in net or not len(net[table]) or column not in (*net[table], "index", "regulating"):
        return 0.0
    frame = net[table] if net[table].index.is_monotonic_increasing else net[table].sort_index()
    if column == "regulating":
        return _checksum(regulating(net, table, frame))
    return _checksum(frame.index.to_series() if column == "index" else frame[column])


def fingerprint(net: pp.pandapowerNet) -> dict[str, float]:
    keys = [f"{table}.{column}" for table, columns in _READ.items() for column in ("index", "in_service", *columns)]
    return {key: _fingerprint(net, key) for key in ("f_hz", *keys, *_DEVICE_TABLES)}


def changed_fingerprint_keys(net: pp.pandapowerNet, record: dict[str, Any]) -> list[str]:
    """The keys of the stored fingerprint, such as "bus.vn_kv", that no longer match the net."""
    stored = record["solved"]["fingerprint"]
    return [
        key
        for key, value in stored.items()
        if not math.isclose(_fingerprint(net, key), value, rel_tol=1e-13, abs_tol=1e-10)
    ]


def describe_changes(net: pp.pandapowerNet, record: dict[str, Any]) -> list[str]:
    """What differs from the net that the stored plan was made for."""
    solved, changed = record["solved"], changed_fingerprint_keys(net, record)
    tables = {key.partition(".")[0] for key in changed if key.endswith(".index")}
    found = [f"the rows of net.{table}" for table in sorted(tables)]
    found += [f"net.{key}" for key in changed if key.partition(".")[0] not in tables]
    before, after = solved["configured"], record["settings"]
    return found + [f"the setting {name}" for name in sorted(before | after) if before.get(name) != after.get(name)]
