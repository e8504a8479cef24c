"""Two- and three-winding transformers and regulators as branches."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.buses import star_index
from pp_blackstart.inputs.net.taps import movable_taps, resolve_tap_tables, turns
from pp_blackstart.study.feeder import THREE_PHASES, Branch, Bus
from pp_blackstart.support.errors import refuse_rows

# A bank's units may differ in these.
UNIT_COLUMNS = {
    name: [name.replace("_", f"_{phase}_") for phase in "abc"] for name in ("sn_mva", "vk_percent", "vkr_percent")
}
_WINDINGS = ("hv", "mv", "lv")
_GROUP = re.compile(r"(yn|zn|y|z|d|a)\d*")


@dataclass(frozen=True, eq=False)
class TransformerBranch:
    """A branch from the high- to the low-voltage side, and whether each winding is earthed."""

    branch: Branch
    earthed: tuple[bool, bool]


def read_transformers(net: pp.pandapowerNet, buses: Mapping[int, Bus]) -> list[TransformerBranch]:
    """One for each row of `net.trafo`, and one for each winding of `net.trafo3w`, which meet at a star point."""
    two = columns.in_service(net, "trafo", "hv_bus", "lv_bus")
    result = _two_winding("trafo", resolve_tap_tables(net, "trafo", two), buses)
    if len(net.trafo3w):
        for winding, rows in zip(_WINDINGS, star_equivalent(net), strict=True):
            alive = columns.in_service(net, "trafo3w", f"{winding}_bus").index
            result += _two_winding("trafo3w", rows.loc[alive], buses)
    return result


def winding_kinds(rows: pd.DataFrame, table: str) -> pd.Series:
    """Each row's windings from `vector_group`, such as ["d", "yn"]. It is empty where the group is not given."""
    text = columns.texts(rows, "vector_group").str.lower().str.replace(r"[\s,_-]", "", regex=True)
    kinds = text.map(_GROUP.findall)
    valid = (text.str.replace(_GROUP, "", regex=True) == "") & (kinds.map(len) == (3 if table == "trafo3w" else 2))
    refuse_rows(table, rows.index[~valid & (text != "")], "vector_group cannot be read", 'Write it like "Dyn5"')
    return kinds


def star_equivalent(net: pp.pandapowerNet) -> list[pd.DataFrame]:
    """The three windings as tables of two-winding transformers. A pair's vk refers to its smaller rating."""
    rows = resolve_tap_tables(net, "trafo3w", columns.in_service(net, "trafo3w"))

    def by_winding(pattern: str) -> np.ndarray:
        return np.array([columns.numbers(rows, "trafo3w", pattern.format(winding)) for winding in _WINDINGS])

    sn, vk, vkr = by_winding("sn_{}_mva"), by_winding("vk_{}_percent"), by_winding("vkr_{}_percent")
    bad = rows.index[((sn <= 0) | (vkr > vk)).any(axis=0)]
    refuse_rows("trafo3w", bad, "a rating is not positive, or a vkr is above its vk", "Correct it")
    pairs = (vkr + 1j * np.sqrt(vk**2 - vkr**2)) / np.minimum(sn, np.roll(sn, -1, axis=0))
    star = (pairs.sum(axis=0) / 2 - np.roll(pairs, -1, axis=0)) * sn
    stars, kinds = [star_index(row) for row in rows.index], winding_kinds(rows, "trafo3w")
    losing = columns.texts(rows, "loss_side").where(lambda side: side.isin(_WINDINGS), "hv")
    at_star, result = columns.flags(rows, "trafo3w", "tap_at_star_point", False), []
    for k, winding in enumerate(_WINDINGS):
        tapped = columns.texts(rows, "tap_side") == winding
        own = rows.assign(
            hv_bus=stars if k else rows.hv_bus,
            lv_bus=rows[f"{winding}_bus"] if k else stars,
            vn_lv_kv=rows[f"vn_{winding}_kv"],
            sn_mva=sn[k],
            tap_side=np.where(tapped, "lv" if k else "hv", ""),
            regulating=rows.regulating & tapped,
            shift_degree=rows.get(f"shift_{winding}_degree", 0.0),
            vector_group=[("".join(kind[:1] + kind[k : k + 1])) if k else "ynyn" for kind in kinds],
            **{
                name: columns.numbers(rows, "trafo3w", name, 0) * (losing == winding)
                for name in ("i0_percent", "pfe_kw")
            },
        )
        # A tap at the star point leaves the winding's impedance on the terminal's side of it.
        z = star[k] / np.where(at_star, turns("trafo3w", own)["lv" if k else "hv"][:, 0] ** 2, 1)
        result.append(own.assign(vkr_percent=z.real, vk_percent=np.where(z.imag < 0, -1, 1) * np.abs(z)))
    return result


def _percent(table: str, rows: pd.Index, vk: np.ndarray, vkr: np.ndarray) -> np.ndarray:
    """The complex impedance. The first axis is the row."""
    bad = rows[~(np.abs(vkr) <= np.abs(vk)).reshape(len(rows), -1).all(axis=1)]
    refuse_rows(table, bad, "vkr_percent is above vk_percent", "Correct it")
    return vkr + 1j * np.sign(vk) * np.sqrt(vk**2 - vkr**2)


def _percent_impedances(table: str, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Positive and zero sequence."""
    vk, vkr = (columns.numbers(rows, table, f"{name}_percent").to_numpy() for name in ("vk", "vkr"))
    vk0, vkr0 = (columns.numbers(rows, table, f"{name}0_percent", 0).to_numpy() for name in ("vk", "vkr"))
    zero = np.where(vk0 == 0, vk, vk0), np.where(vk0 == 0, vkr, vkr0)
    return _percent(table, rows.index, vk, vkr), _percent(table, rows.index, *zero)


def _by_unit(table: str, rows: pd.DataFrame, name: str, whole: np.ndarray) -> np.ndarray:
    """A value for each phase: its own where that is given, and else the row's."""
    own = np.column_stack([columns.numbers(rows, table, column, np.nan) for column in UNIT_COLUMNS[name]])
    return np.where(np.isnan(own), whole[:, None], own)


def _behind_delta(table: str, rows: pd.DataFrame, zero: np.ndarray) -> np.ndarray:
    """The zero-sequence impedance that a delta winding shows, with the core beside its share as in pandapower."""
    share, core, rx = (
        columns.numbers(rows, table, name, np.nan) for name in ("si0_hv_partial", "mag0_percent", "mag0_rx")
    )
    magnetizing = (np.abs(zero) * core / 100 * (rx + 1j) / np.hypot(rx, 1)).to_numpy()
    with np.errstate(invalid="ignore", divide="ignore"):
        seen = (1 - share.to_numpy()) * zero + 1 / (1 / (share.to_numpy() * zero) + 1 / magnetizing)
    return np.where(np.isfinite(seen) & (seen != 0), seen, zero)


def _two_winding(table: str, rows: pd.DataFrame, buses: Mapping[int, Bus]) -> list[TransformerBranch]:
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
    phases = columns.phases(rows, table)
    unit_mva = _by_unit(table, rows, "sn_mva", sn / [len(own) for own in phases.values()])
    bad = rows.index[~(np.min([sn, unit_mva.min(axis=1), vn_hv, vn_lv, parallel, derating, most], axis=0) > 0)]
    refuse_rows(table, bad, "a rating, a rated voltage or parallel is not positive", "Correct it")
    high, low = (np.array([buses[bus].vn_kv for bus in rows[column]]) for column in ("hv_bus", "lv_bus"))
    tapped = turns(table, rows)
    ratio = (vn_lv / low * high / vn_hv)[:, None] * tapped["lv"] / tapped["hv"]
    refuse_rows(
        table,
        rows.index[~((ratio > 0.5) & (ratio < 2)).all(axis=1)],
        "the rated voltages and the tap do not fit the vn_kv of the buses",
        "Correct them",
    )
    positive, zero = _percent_impedances(table, rows)
    vk, vkr = (columns.numbers(rows, table, name).to_numpy() for name in ("vk_percent", "vkr_percent"))
    units = _percent(
        table, rows.index, _by_unit(table, rows, "vk_percent", vk), _by_unit(table, rows, "vkr_percent", vkr)
    )
    behind_delta, result = _behind_delta(table, rows, zero), []
    for k, (row, kinds) in enumerate(winding_kinds(rows, "trafo").items()):
        own, turned = phases[row], round(shift[k] / 30) % 2 == 1
        same_level = math.isclose(vn_hv[k], vn_lv[k], rel_tol=0.05) and not turned
        kinds = kinds or (["yn", "yn"] if same_level or own != THREE_PHASES else ["d", "yn"])
        passes = kinds[0] == "yn" and kinds[1] in ("yn", "a") and not turned
        if not passes and own != THREE_PHASES:
            refuse_rows(table, [row], "with fewer than three phases it must be YNyn and shift no phase", "Correct it")
        # The units' impedances, and what the zero sequence has more as a coupling between them.
        mutual = ((behind_delta if kinds[0] == "d" else zero)[k] - positive[k]) * len(own) / sn[k]
        scale = np.isin(range(3), own) * vn_lv[k] * tapped["lv"][k, list(own)].mean() / low[k]
        z_pu = (np.diag(units[k] / unit_mva[k]) + mutual / 3) * np.outer(scale, scale) / parallel[k] / 100
        ends = (int(rows.hv_bus.iloc[k]), int(rows.lv_bus.iloc[k]))
        # A star point is no terminal, and has no rating.
        sides = np.where(np.array(ends) < 0, np.inf, [high[k] / vn_hv[k], low[k] / vn_lv[k]])
        iron, whole = pfe_kw[k] / 1000, i0[k] / 100 * sn[k]
        no_load = parallel[k] * complex(iron, math.sqrt(max(whole**2 - iron**2, 0))) / len(own)
        branch = Branch(
            table, int(row), ends, own, z_pu,
            rating_mva=np.outer(sides, unit_mva[k]) * parallel[k] * derating[k] * most[k] / 100,
            ratio=ratio[k],
            shift_degree=None if passes else float(shift[k]),
            taps=movable_taps(table, rows.iloc[[k]], own) if rows.regulating.iloc[k] else (),
            shunt_mva=(no_load / 2, no_load / 2),
        )  # fmt: skip
        result.append(TransformerBranch(branch, (kinds[0].endswith("n"), kinds[1].endswith("n") or passes)))
    return result
