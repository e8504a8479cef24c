"""Two- and three-winding transformers and regulators as branches."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.errors import refuse_rows
from pp_blackstart.feeder import columns
from pp_blackstart.feeder.buses import star_index
from pp_blackstart.feeder.impedance import sequence_matrix
from pp_blackstart.feeder.types import THREE_PHASES, Branch, Bus, Tap

PHASE_TAP_COLUMNS = ["tap_pos_a", "tap_pos_b", "tap_pos_c"]
_WINDINGS = ("hv", "mv", "lv")
_MOVING = ("Ratio", "Symmetrical")
_GROUP = re.compile(r"(yn|zn|y|z|d|a)\d*")


@dataclass(frozen=True, eq=False)
class Transformer:
    """A branch from the high- to the low-voltage side, with its no-load power and whether each winding is earthed."""

    branch: Branch
    no_load_mva: complex
    earthed: tuple[bool, bool]


def read_transformers(net: pp.pandapowerNet, buses: Mapping[int, Bus]) -> list[Transformer]:
    """One for each row of `net.trafo`, and one for each winding of `net.trafo3w`, which meet at a star point."""
    two = columns.in_service(net, "trafo", "hv_bus", "lv_bus")
    result = _two_winding(net, "trafo", two.assign(regulating=regulating(net, "trafo", two)), buses)
    if len(net.trafo3w):
        for winding, rows in zip(_WINDINGS, star_equivalent(net), strict=True):
            alive = columns.in_service(net, "trafo3w", "hv_bus", f"{winding}_bus").index
            result += _two_winding(net, "trafo3w", rows.loc[alive], buses)
    return result


def regulating(net: pp.pandapowerNet, table: str, rows: pd.DataFrame) -> pd.Series:
    """Whether each transformer regulates: it has `oltc` set, or one of pandapower's tap controllers acts on it."""
    controlled = [
        row
        for control in columns.in_service(net, "controller").get("object", ())
        if isinstance(control, pp.control.TrafoController) and control.element == table
        for row in np.atleast_1d(control.element_index)
    ]
    return columns.flags(rows, table, "oltc", False) | rows.index.isin(controlled)


def winding_kinds(rows: pd.DataFrame, table: str) -> pd.Series:
    """Each row's windings from `vector_group`, such as ["d", "yn"]. It is empty where the group is not given."""
    text = columns.texts(rows, "vector_group").str.lower().str.replace(r"[\s,_-]", "", regex=True)
    kinds = text.map(_GROUP.findall)
    valid = (text.str.replace(_GROUP, "", regex=True) == "") & (kinds.map(len) == (3 if table == "trafo3w" else 2))
    refuse_rows(table, rows.index[~valid & (text != "")], "vector_group cannot be read", 'Write it like "Dyn5"')
    return kinds


def star_equivalent(net: pp.pandapowerNet) -> list[pd.DataFrame]:
    """The three windings as tables of two-winding transformers. A pair's vk refers to its smaller rating."""
    rows = columns.in_service(net, "trafo3w", "hv_bus")

    def by_winding(pattern: str) -> np.ndarray:
        return np.array([columns.numbers(rows, "trafo3w", pattern.format(winding)) for winding in _WINDINGS])

    sn, vk, vkr = by_winding("sn_{}_mva"), by_winding("vk_{}_percent"), by_winding("vkr_{}_percent")
    bad = rows.index[((sn <= 0) | (vkr > vk)).any(axis=0)]
    refuse_rows("trafo3w", bad, "a rating is not positive, or a vkr is above its vk", "Correct it")
    pairs = (vkr + 1j * np.sqrt(vk**2 - vkr**2)) / np.minimum(sn, np.roll(sn, -1, axis=0))
    star = (pairs.sum(axis=0) / 2 - np.roll(pairs, -1, axis=0)) * sn
    stars, kinds = [star_index(row) for row in rows.index], winding_kinds(rows, "trafo3w")
    result = []
    for k, winding in enumerate(_WINDINGS):
        tapped = columns.texts(rows, "tap_side") == winding
        common = rows.drop(columns=["i0_percent", "pfe_kw"] if k else [], errors="ignore").assign(
            hv_bus=stars if k else rows.hv_bus,
            lv_bus=rows[f"{winding}_bus"] if k else stars,
            vn_lv_kv=rows[f"vn_{winding}_kv"],
            sn_mva=sn[k],
            vkr_percent=star[k].real,
            vk_percent=np.where(star[k].imag < 0, -1, 1) * np.abs(star[k]),
            tap_side=np.where(tapped, "lv" if k else "hv", ""),
            regulating=regulating(net, "trafo3w", rows) & tapped,
            shift_degree=rows.get(f"shift_{winding}_degree", 0.0),
            vector_group=[("".join(kind[:1] + kind[k : k + 1])) if k else "ynyn" for kind in kinds],
        )
        result.append(common)
    return result


def _turns(net: pp.pandapowerNet, table: str, rows: pd.DataFrame) -> dict[str, np.ndarray]:
    """By how much the taps lengthen each side's winding, on each phase."""
    turns = {side: np.ones((len(rows), 3)) for side in ("hv", "lv")}
    for tap in ("tap", "tap2"):
        position = columns.numbers(rows, table, f"{tap}_pos", np.nan).to_numpy()
        positions = np.repeat(position[:, None], 3, axis=1)
        if tap == "tap":
            own = np.column_stack([columns.numbers(rows, table, column, np.nan) for column in PHASE_TAP_COLUMNS])
            positions = np.where(np.isnan(own), positions, own)
        neutral, percent, degree = (
            columns.numbers(rows, table, f"{tap}_{name}", default).to_numpy()[:, None]
            for name, default in (("neutral", np.nan), ("step_percent", 0), ("step_degree", 0))
        )
        factor = np.abs(1 + np.nan_to_num(positions - neutral) * percent / 100 * np.exp(1j * np.radians(degree)))
        factor[~columns.texts(rows, f"{tap}_changer_type").isin(_MOVING)] = 1
        for k in np.flatnonzero(columns.flags(rows, table, f"{tap}_dependency_table", False)).tolist():
            factor[k] = _characteristic(net, table, rows, k).voltage_ratio
        for side, values in turns.items():
            values *= np.where((columns.texts(rows, f"{tap}_side") == side).to_numpy()[:, None], factor, 1)
    return turns


def _characteristic(net: pp.pandapowerNet, table: str, rows: pd.DataFrame, k: int) -> pd.Series:
    """The row of `net.trafo_characteristic_table` for the tap position of the k-th transformer."""
    known = net.get("trafo_characteristic_table", pd.DataFrame(columns=["id_characteristic", "step"]))
    row = rows.iloc[k]
    found = known[known.id_characteristic.isin([row.get("id_characteristic_table")]) & (known.step == row.tap_pos)]
    missing = rows.index[k : k + 1] if found.empty else []
    refuse_rows(table, missing, "net.trafo_characteristic_table has no entry for its tap_pos", "Add one")
    return found.iloc[0]


def _taps(table: str, rows: pd.DataFrame, k: int, phases: tuple[int, ...]) -> tuple[Tap, ...]:
    row = rows.iloc[[k]]
    position, *rest = (
        float(columns.numbers(row, table, f"tap_{name}", np.nan).iloc[0])
        for name in ("pos", "min", "max", "neutral", "step_percent")
    )
    lowest, highest, neutral, percent = rest
    side, kind = (columns.texts(row, f"tap_{name}").iloc[0] for name in ("side", "changer_type"))
    plain = not columns.flags(row, table, "tap_dependency_table", False).iloc[0]
    plain &= not columns.numbers(row, table, "tap_step_degree", 0).iloc[0]
    if not (plain and kind in _MOVING and side in ("hv", "lv") and percent and np.isfinite([position, *rest]).all()):
        return ()
    own = [float(columns.numbers(row, table, column, np.nan).iloc[0]) for column in PHASE_TAP_COLUMNS]
    units = [((phase,), position if math.isnan(own[phase]) else own[phase]) for phase in phases]
    return tuple(
        Tap(acts_on, at, min(lowest, at), max(highest, at), neutral, percent / 100, 1 if side == "lv" else -1)
        for acts_on, at in ([(phases, position)] if np.isnan(own).all() else units)
    )


def _percent_impedances(net: pp.pandapowerNet, table: str, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Positive and zero sequence, in percent."""
    vk, vkr = (columns.numbers(rows, table, f"{name}_percent").to_numpy(copy=True) for name in ("vk", "vkr"))
    if table == "trafo":
        for k in np.flatnonzero(columns.flags(rows, table, "tap_dependency_table", False)).tolist():
            vk[k], vkr[k] = _characteristic(net, table, rows, k)[["vk_percent", "vkr_percent"]]
    vk0, vkr0 = (columns.numbers(rows, table, f"{name}0_percent", 0).to_numpy() for name in ("vk", "vkr"))
    vk0, vkr0 = np.where(vk0 == 0, vk, vk0), np.where(vk0 == 0, vkr, vkr0)
    bad = rows.index[~((np.abs(vkr) <= np.abs(vk)) & (np.abs(vkr0) <= np.abs(vk0)))]
    refuse_rows(table, bad, "vkr_percent is above vk_percent", "Correct it")
    positive, zero = (r + 1j * np.sign(z) * np.sqrt(z**2 - r**2) for z, r in ((vk, vkr), (vk0, vkr0)))
    return positive, zero


def _behind_delta(table: str, rows: pd.DataFrame, zero: np.ndarray) -> np.ndarray:
    """The zero-sequence impedance that a delta winding shows, with the core beside its share as in pandapower."""
    share, core, rx = (
        columns.numbers(rows, table, name, np.nan) for name in ("si0_hv_partial", "mag0_percent", "mag0_rx")
    )
    magnetizing = (np.abs(zero) * core / 100 * (rx + 1j) / np.hypot(rx, 1)).to_numpy()
    with np.errstate(invalid="ignore", divide="ignore"):
        seen = (1 - share.to_numpy()) * zero + 1 / (1 / (share.to_numpy() * zero) + 1 / magnetizing)
    return np.where(np.isfinite(seen) & (seen != 0), seen, zero)


def _two_winding(net: pp.pandapowerNet, table: str, rows: pd.DataFrame, buses: Mapping[int, Bus]) -> list[Transformer]:
    if rows.empty:
        return []
    sn, vn_hv, vn_lv = (columns.numbers(rows, table, name).to_numpy() for name in ("sn_mva", "vn_hv_kv", "vn_lv_kv"))
    parallel, derating, most, i0, pfe_kw, shift = (
        columns.numbers(rows, table, name, default).to_numpy()
        for name, default in (
            ("parallel", 1), ("df", 1), ("max_loading_percent", 100), ("i0_percent", 0), ("pfe_kw", 0),
            ("shift_degree", 0),
        )
    )  # fmt: skip
    bad = rows.index[~(np.min([sn, vn_hv, vn_lv, parallel, derating, most], axis=0) > 0)]
    refuse_rows(table, bad, "a rating, a rated voltage or parallel is not positive", "Correct it")
    high, low = (np.array([buses[bus].vn_kv for bus in rows[column]]) for column in ("hv_bus", "lv_bus"))
    turns = _turns(net, table, rows)
    ratio = (vn_lv / low * high / vn_hv)[:, None] * turns["lv"] / turns["hv"]
    refuse_rows(
        table,
        rows.index[~((ratio > 0.5) & (ratio < 2)).all(axis=1)],
        "the rated voltages and the tap do not fit the vn_kv of the buses",
        "Correct them",
    )
    positive, zero = _percent_impedances(net, table, rows)
    behind_delta, phases, result = _behind_delta(table, rows, zero), columns.phases(rows, table), []
    for k, (row, kinds) in enumerate(winding_kinds(rows, "trafo").items()):
        own, turned = phases[row], round(shift[k] / 30) % 2 == 1
        same_level = math.isclose(vn_hv[k], vn_lv[k], rel_tol=0.05) and not turned
        kinds = kinds or (["yn", "yn"] if same_level or own != THREE_PHASES else ["d", "yn"])
        passes = kinds[0] == "yn" and kinds[1] in ("yn", "a") and not turned
        if not passes and own != THREE_PHASES:
            refuse_rows(table, [row], "with fewer than three phases it must be YNyn and shift no phase", "Correct it")
        base = len(own) / sn[k] / parallel[k] / 100 * (vn_lv[k] * turns["lv"][k, list(own)].mean() / low[k]) ** 2
        z_pu = sequence_matrix(positive[k], (behind_delta if kinds[0] == "d" else zero)[k], own) * base
        earthed = (kinds[0].endswith("n"), kinds[1].endswith("n") or passes)
        branch = Branch(
            table, int(row), (int(rows.hv_bus.iloc[k]), int(rows.lv_bus.iloc[k])), own, z_pu,
            phase_mva=sn[k] * parallel[k] * derating[k] * most[k] / 100 / len(own) * low[k] / vn_lv[k],
            ratio=ratio[k],
            shift_degree=None if passes else float(shift[k]),
            taps=_taps(table, rows, k, own) if rows.regulating.iloc[k] else (),
        )  # fmt: skip
        iron, whole = pfe_kw[k] / 1000, i0[k] / 100 * sn[k]
        result.append(Transformer(branch, parallel[k] * complex(iron, math.sqrt(max(whole**2 - iron**2, 0))), earthed))
    return result
