"""What the net's elements draw and give, phase by phase."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.study.feeder import Bus, Injection, Store
from pp_blackstart.support.errors import refuse_rows

PHASE_COLUMNS = ["p_a_mw", "p_b_mw", "p_c_mw", "q_a_mvar", "q_b_mvar", "q_c_mvar"]
LOAD_TABLES = ("load", "asymmetric_load", "motor", "ward", "xward")
GENERATOR_TABLES = ("sgen", "asymmetric_sgen", "gen")
MAX_BLOCKS = 100


def read_injections(net: pp.pandapowerNet, buses: Mapping[int, Bus]) -> tuple[list[Injection], list[Injection]]:
    """The loads and the generators, at bus indices. An element with negative active power counts as the other kind."""
    kinds: tuple[list[Injection], list[Injection]] = ([], [])
    for kind, tables in enumerate((LOAD_TABLES, GENERATOR_TABLES)):
        for element in (element for table in tables for element in _read(net, table, buses)):
            if element.mw >= 0:
                kinds[kind].append(element)
            else:
                delta = None if element.delta is None else -element.delta
                kinds[1 - kind].append(replace(element, power=-element.power, delta=delta))
    return kinds[0], [generator for generator in kinds[1] if generator.mw > 0]


def read_shunts(net: pp.pandapowerNet, buses: Mapping[int, Bus]) -> list[Injection]:
    """Shunts and the constant impedances of wards, with their power at nominal voltage."""
    result = []
    for table in ("shunt", "ward", "xward"):
        rows = columns.in_service(net, table, "bus")
        if rows.empty:
            continue
        power = _shunt_mva(net, rows, buses) if table == "shunt" else _complex(rows, table, "pz_mw", "qz_mvar")
        result += _injections(rows, table, buses, _spread(rows, table, buses, power))
    return [shunt for shunt in result if shunt.power.any()]


def read_stores(net: pp.pandapowerNet, buses: Mapping[int, Bus]) -> list[Store]:
    """The rows of `net.storage` that have `grid_following` set."""
    rows = columns.in_service(net, "storage", "bus")
    rows = rows[columns.flags(rows, "storage", "grid_following", False)]
    if rows.empty:
        return []
    forming = rows.index[columns.texts(rows, "type") == "bess_gfm"]
    refuse_rows("storage", forming, "a grid-forming battery is marked grid_following", "Clear the mark")
    mw, soc, most = (columns.numbers(rows, "storage", name) for name in ("sn_mva", "soc_percent", "max_e_mwh"))
    least = columns.numbers(rows, "storage", "min_e_mwh", 0.0)
    bad = rows.index[(mw <= 0) | (most <= 0) | (soc > 100) | (soc / 100 * most < least) | (least < 0)]
    refuse_rows(
        "storage", bad, "sn_mva or max_e_mwh is not positive, or soc_percent is beyond its limits", "Correct it"
    )
    units = _injections(rows, "storage", buses, _spread(rows, "storage", buses, np.ones(len(rows), complex)))
    return [
        Store(unit, *map(float, values)) for unit, *values in zip(units, mw, soc / 100 * most, least, most, strict=True)
    ]


def _shunt_mva(net: pp.pandapowerNet, rows: pd.DataFrame, buses: Mapping[int, Bus]) -> np.ndarray:
    step = columns.numbers(rows, "shunt", "step", 1.0)
    power = _complex(rows, "shunt", "p_mw", "q_mvar") * step.to_numpy()
    known = net.get("shunt_characteristic_table", pd.DataFrame(columns=["id_characteristic", "step"]))
    for k in np.flatnonzero(columns.flags(rows, "shunt", "step_dependency_table", False)):
        own = known.id_characteristic.isin([rows.iloc[k].get("id_characteristic_table")])
        found = known[own & (known.step == step.iloc[k])]
        missing = rows.index[k : k + 1] if found.empty else []
        refuse_rows("shunt", missing, "net.shunt_characteristic_table has no entry for its step", "Add one")
        power[k] = complex(found.p_mw.iloc[0], found.q_mvar.iloc[0])
    bus_kv = pd.Series([buses[bus].vn_kv for bus in rows.bus], rows.index, dtype=float)
    rated_kv = columns.numbers(rows, "shunt", "vn_kv", np.nan).fillna(bus_kv)
    refuse_rows("shunt", rows.index[rated_kv <= 0], "vn_kv is not positive", "Correct it")
    return power * (bus_kv / rated_kv).to_numpy() ** 2


def _complex(rows: pd.DataFrame, table: str, active: str, reactive: str) -> np.ndarray:
    return (columns.numbers(rows, table, active) + 1j * columns.numbers(rows, table, reactive)).to_numpy()


def _read(net: pp.pandapowerNet, table: str, buses: Mapping[int, Bus]) -> list[Injection]:
    rows = columns.in_service(net, table, "bus")
    if rows.empty:
        return []
    if table == "gen":
        rows = rows[~columns.flags(rows, table, "slack", False)]
    scaling = columns.numbers(rows, table, "scaling", 1.0).to_numpy()
    refuse_rows(table, rows.index[~np.isfinite(scaling)], "scaling is not finite", "Correct it")
    if not table.startswith("asymmetric"):
        power = _spread(rows, table, buses, _total(rows, table) * scaling)
        # Between two phases alone there is one connection. With three, each takes a third.
        pairs = (power != 0) & (np.roll(power, -1, axis=1) != 0)
        in_delta = is_delta(rows) & pairs.any(axis=1)
        between = power.sum(axis=1, keepdims=True) * pairs / pairs.sum(axis=1, keepdims=True).clip(min=1)
        return _injections(rows, table, buses, np.where(in_delta[:, None], between, power), in_delta)
    values = np.column_stack([columns.numbers(rows, table, column) for column in PHASE_COLUMNS]) * scaling[:, None]
    return _injections(rows, table, buses, values[:, :3] + 1j * values[:, 3:], is_delta(rows))


def is_delta(rows: pd.DataFrame) -> np.ndarray:
    """Any other `type` is taken for wye, since the column often holds a category such as "PV"."""
    return columns.texts(rows, "type").str.lower().eq("delta").to_numpy()


def _total(rows: pd.DataFrame, table: str) -> np.ndarray:
    if table == "gen":
        return columns.numbers(rows, table, "p_mw").to_numpy() + 0j
    if table == "motor":
        efficiency, loading = (
            columns.numbers(rows, table, f"{name}_percent", 100) for name in ("efficiency", "loading")
        )
        cos_phi = columns.numbers(rows, table, "cos_phi")
        bad = rows.index[(efficiency <= 0) | (cos_phi <= 0) | (cos_phi > 1)]
        refuse_rows(table, bad, "cos_phi or efficiency_percent is out of range", "Correct it")
        p_mw = columns.numbers(rows, table, "pn_mech_mw") * loading / efficiency
        return (p_mw * (1 + 1j * np.tan(np.arccos(cos_phi)))).to_numpy()
    return _complex(rows, table, *(("ps_mw", "qs_mvar") if table.endswith("ward") else ("p_mw", "q_mvar")))


def _present(rows: pd.DataFrame, buses: Mapping[int, Bus]) -> np.ndarray:
    return np.array([[phase in buses[bus].phases for phase in range(3)] for bus in rows.bus], bool).reshape(-1, 3)


def _spread(rows: pd.DataFrame, table: str, buses: Mapping[int, Bus], total: np.ndarray) -> np.ndarray:
    """Equal shares on the element's own `phases`, or else on those of its bus."""
    present, given = _present(rows, buses), (columns.texts(rows, "phases") != "").to_numpy()
    own = [[phase in phases for phase in range(3)] for phases in columns.phases(rows, table).values()]
    present[given] = np.array(own, bool).reshape(-1, 3)[given]
    return total[:, None] * present / present.sum(axis=1, keepdims=True)


def _injections(
    rows: pd.DataFrame, table: str, buses: Mapping[int, Bus], power: np.ndarray, in_delta: np.ndarray | None = None
) -> list[Injection]:
    in_delta = np.zeros(len(rows), bool) if in_delta is None else in_delta
    # A delta element's first value sits between a and b. At balanced voltages each of the two phases
    # supplies 1 / sqrt(3) of it, turned by 30 degrees.
    leading = np.exp(-1j * np.pi / 6) / np.sqrt(3)
    wye = np.where(in_delta[:, None], leading * power + leading.conjugate() * np.roll(power, 1, axis=1), power)
    off_phase = rows.index[((wye != 0) & ~_present(rows, buses)).any(axis=1)]
    refuse_rows(table, off_phase, "there is power on a phase that the bus lacks", "Move it, or correct net.bus.phases")
    critical, six = columns.flags(rows, table, "critical", False), np.hstack([wye.real, wye.imag])
    voll, customers = columns.numbers(rows, table, "voll_per_kwh", np.nan).tolist(), customer_counts(rows).tolist()
    bad = rows.index[np.less(voll, 0) | np.isinf(voll)]
    refuse_rows(table, bad, "voll_per_kwh is negative or infinite", "Correct it")
    switching, delta = _switching(rows, table), [own if k else None for own, k in zip(power, in_delta, strict=True)]
    return [
        Injection(table, int(row), int(bus), six[k], vital, delta[k], voll[k], *switching[k], customers[k])
        for k, (row, bus, vital) in enumerate(zip(rows.index, rows.bus, critical, strict=True))
    ]


def customer_counts(rows: pd.DataFrame) -> np.ndarray:
    """NaN where there is none. A net may use that column for something else, such as the customers' names."""
    if "customers" not in rows:
        return np.full(len(rows), np.nan)
    counts = pd.to_numeric(rows.customers, errors="coerce").astype(float).to_numpy()
    return np.where(np.isfinite(counts) & (counts >= 0), counts, np.nan)


def _switching(rows: pd.DataFrame, table: str) -> list[tuple[bool | None, int | None]]:
    """Each row's `switchable` and `blocks`."""
    on, off = (columns.flags(rows, table, "switchable", default) for default in (True, False))
    blocks = columns.numbers(rows, table, "blocks", np.nan)
    bad = rows.index[blocks.notna() & ~blocks.isin(range(1, MAX_BLOCKS + 1))]
    refuse_rows(table, bad, f"blocks is not a whole number from 1 to {MAX_BLOCKS}", "Correct it, or leave it empty")
    return [
        (bool(one) if one == other else None, None if np.isnan(count) else int(count))
        for one, other, count in zip(on, off, blocks, strict=True)
    ]
