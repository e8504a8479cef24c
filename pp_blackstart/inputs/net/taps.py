"""Tap changers: what they do to a winding, and which of them the plan may move."""

import math

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.study.feeder import Phases, Tap
from pp_blackstart.support.errors import refuse_rows

PHASE_TAP_COLUMNS = ["tap_pos_a", "tap_pos_b", "tap_pos_c"]
_MOVING = ("Ratio", "Symmetrical")


def regulating(net: pp.pandapowerNet, table: str, rows: pd.DataFrame) -> pd.Series:
    """Whether each transformer regulates: it has `oltc` set, or one of pandapower's tap controllers acts on it."""
    controlled = [
        row
        for control in columns.in_service(net, "controller").get("object", ())
        if isinstance(control, pp.control.TrafoController) and control.element == table
        for row in np.atleast_1d(control.element_index)
    ]
    return columns.flags(rows, table, "oltc", False) | rows.index.isin(controlled)


def resolve_tap_tables(net: pp.pandapowerNet, table: str, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with the column `regulating`. One with a tap table gets its entry's impedances, and a fixed tap."""
    tabular = columns.flags(rows, table, "tap_dependency_table", False)
    rows = rows.assign(regulating=regulating(net, table, rows) & ~tabular, tap_dependency_table=False)
    known = net.get("trafo_characteristic_table", pd.DataFrame(columns=["id_characteristic", "step"]))
    impedances = rows.filter(regex="^vkr?_([hml]v_)?percent$").columns
    positions = columns.numbers(rows, table, "tap_pos", np.nan)
    for row in rows.index[tabular]:
        own = known.id_characteristic.isin([rows.loc[row].get("id_characteristic_table")])
        found = known[own & (known.step == positions[row])]
        problem = "net.trafo_characteristic_table has no entry for its tap_pos"
        refuse_rows(table, [row] if found.empty else [], problem, "Add one")
        entry = {
            name: columns.numbers(found, "trafo_characteristic_table", name, 0 if name == "angle_deg" else None).iloc[
                -1
            ]
            for name in ("voltage_ratio", "angle_deg", *impedances)
        }
        step = entry.pop("voltage_ratio") * np.exp(1j * np.radians(entry.pop("angle_deg"))) - 1
        tap = {"changer_type": "Ratio", "neutral": positions[row] - 1}
        tap |= {"step_percent": 100 * abs(step), "step_degree": np.angle(step, deg=True)}
        for name, value in (entry | {f"tap_{name}": value for name, value in tap.items()}).items():
            rows[name] = rows.get(name, pd.Series(index=rows.index)).astype(object if isinstance(value, str) else float)
            rows.at[row, name] = value
    return rows


def turns(table: str, rows: pd.DataFrame) -> dict[str, np.ndarray]:
    """By how much the taps lengthen each side's winding, on each phase."""
    result = {side: np.ones((len(rows), 3)) for side in ("hv", "lv")}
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
        for side, values in result.items():
            values *= np.where((columns.texts(rows, f"{tap}_side") == side).to_numpy()[:, None], factor, 1)
    return result


def movable_taps(table: str, row: pd.DataFrame, phases: Phases) -> tuple[Tap, ...]:
    """Those of one regulating transformer: one for all phases, or one for each of its `oltc_phases`."""
    position, *rest = (
        float(columns.numbers(row, table, f"tap_{name}", np.nan).iloc[0])
        for name in ("pos", "min", "max", "neutral", "step_percent")
    )
    lowest, highest, neutral, percent = rest
    side, kind = (columns.texts(row, f"tap_{name}").iloc[0] for name in ("side", "changer_type"))
    plain = not columns.numbers(row, table, "tap_step_degree", 0).iloc[0]
    if not (plain and kind in _MOVING and side in ("hv", "lv") and percent and np.isfinite([position, *rest]).all()):
        return ()
    own = [float(columns.numbers(row, table, column, np.nan).iloc[0]) for column in PHASE_TAP_COLUMNS]
    moving = tuple(phase for phase in columns.phases(row, table, "oltc_phases")[row.index[0]] if phase in phases)
    units = [((phase,), position if math.isnan(own[phase]) else own[phase]) for phase in moving]
    return tuple(
        Tap(acts_on, at, min(lowest, at), max(highest, at), neutral, percent / 100, 1 if side == "lv" else -1)
        for acts_on, at in ([(moving, position)] if moving and np.isnan(own).all() else units)
    )
