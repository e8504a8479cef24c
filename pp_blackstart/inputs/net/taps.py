"""Read the transformers' tap changers: what they do to a winding, and which of them the plan may move."""

import math
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.study.feeder import Phases, Tap
from pp_blackstart.support.errors import refuse_rows

# The optional columns for a bank whose single-phase units stand on different taps. They go before tap_pos.
PHASE_TAP_COLUMNS = ["tap_pos_a", "tap_pos_b", "tap_pos_c"]
# pandapower's kinds of tap changer that change the voltage's magnitude. An "Ideal" one only shifts its angle.
_MAGNITUDE_CHANGERS = ("Ratio", "Symmetrical")
_CHARACTERISTIC_TABLE = "trafo_characteristic_table"


def is_regulator(net: pp.pandapowerNet, table: str, rows: pd.DataFrame) -> pd.Series:
    """Tell whether each transformer regulates: it has `oltc` set, or one of pandapower's tap controllers acts on it."""
    controlled: list[int] = []
    for controller in columns.in_service(net, "controller").get("object", ()):
        if isinstance(controller, pp.control.TrafoController) and controller.element == table:
            controlled.extend(np.atleast_1d(controller.element_index))
    return columns.flags(rows, table, "oltc", default=False) | rows.index.isin(controlled)


def resolve_tap_tables(net: pp.pandapowerNet, table: str, rows: pd.DataFrame) -> pd.DataFrame:
    """Return a copy of these transformers in which none depends on `net.trafo_characteristic_table`.

    One that did gets the impedances and the ratio of its present entry there, and its tap stays fixed. The added column
    `regulating` says which of the others are regulators.
    """
    has_tap_table = columns.flags(rows, table, "tap_dependency_table", default=False)
    rows = rows.assign(regulating=is_regulator(net, table, rows) & ~has_tap_table, tap_dependency_table=False)
    characteristics = net.get(_CHARACTERISTIC_TABLE, pd.DataFrame(columns=["id_characteristic", "step"]))
    impedance_columns = rows.filter(regex="^vkr?_([hml]v_)?percent$").columns
    positions = columns.numbers(rows, table, "tap_pos", np.nan)
    for row in rows.index[has_tap_table]:
        is_its_characteristic = characteristics.id_characteristic.isin([rows.loc[row].get("id_characteristic_table")])
        entries = characteristics[is_its_characteristic & (characteristics.step == positions[row])]
        if entries.empty:
            refuse_rows(table, [row], "net.trafo_characteristic_table has no entry for its tap_pos", "Add one")
        for column, value in _columns_for_entry(entries, impedance_columns, positions[row]).items():
            dtype = object if isinstance(value, str) else float
            rows[column] = rows.get(column, pd.Series(index=rows.index)).astype(dtype)
            rows.at[row, column] = value
    return rows


def _columns_for_entry(entries: pd.DataFrame, impedance_columns: pd.Index, position: float) -> dict[str, Any]:
    """Return the columns that give a transformer the impedances and ratio of the last of these tap-table entries.

    The ratio becomes a plain tap changer that stands one step above neutral, with a step of just the right size.
    """

    def entry(column: str, default: float | None = None) -> float:
        return columns.numbers(entries, _CHARACTERISTIC_TABLE, column, default).iloc[-1]

    step = entry("voltage_ratio") * np.exp(1j * np.radians(entry("angle_deg", default=0))) - 1
    return {
        **{column: entry(column) for column in impedance_columns},
        "tap_changer_type": "Ratio",
        "tap_neutral": position - 1,
        "tap_step_percent": 100 * abs(step),
        "tap_step_degree": np.angle(step, deg=True),
    }


def turns_factors(table: str, rows: pd.DataFrame) -> dict[str, np.ndarray]:
    """Return the factor by which the taps change the turns of the "hv" and of the "lv" winding, each as (rows, 3).

    A transformer may have two tap changers, whose columns begin with "tap" and "tap2".
    """
    factors = {side: np.ones((len(rows), 3)) for side in ("hv", "lv")}
    for changer in ("tap", "tap2"):
        position = columns.numbers(rows, table, f"{changer}_pos", np.nan).to_numpy()
        positions = np.repeat(position[:, None], 3, axis=1)
        if changer == "tap":
            by_phase = np.column_stack([columns.numbers(rows, table, column, np.nan) for column in PHASE_TAP_COLUMNS])
            positions = np.where(np.isnan(by_phase), positions, by_phase)
        neutral = columns.numbers(rows, table, f"{changer}_neutral", np.nan).to_numpy()[:, None]
        step_percent = columns.numbers(rows, table, f"{changer}_step_percent", default=0).to_numpy()[:, None]
        step_degree = columns.numbers(rows, table, f"{changer}_step_degree", default=0).to_numpy()[:, None]

        n_steps = np.nan_to_num(positions - neutral)
        factor = np.abs(1 + n_steps * step_percent / 100 * np.exp(1j * np.radians(step_degree)))
        factor[~columns.texts(rows, f"{changer}_changer_type").isin(_MAGNITUDE_CHANGERS)] = 1
        for side in factors:
            is_on_side = (columns.texts(rows, f"{changer}_side") == side).to_numpy()
            factors[side] *= np.where(is_on_side[:, None], factor, 1)
    return factors


def movable_taps(table: str, regulator: pd.DataFrame, phases: Phases) -> tuple[Tap, ...]:
    """Return the tap changers that the plan may move on a regulator, which is given as a table of one row.

    Its `oltc_phases` move together, unless it states a position for any single phase. Then each moves by itself.
    There are none if its data are incomplete, or if its steps also shift the angle.
    """

    def number(column: str, default: float = math.nan) -> float:
        return float(columns.numbers(regulator, table, column, default).iloc[0])

    position = number("tap_pos")
    lowest = number("tap_min")
    highest = number("tap_max")
    neutral = number("tap_neutral")
    step_percent = number("tap_step_percent")
    side = columns.texts(regulator, "tap_side").iloc[0]
    changer_type = columns.texts(regulator, "tap_changer_type").iloc[0]
    changes_only_magnitude = number("tap_step_degree", default=0) == 0 and changer_type in _MAGNITUDE_CHANGERS
    is_complete = side in ("hv", "lv") and np.isfinite([position, lowest, highest, neutral, step_percent]).all()
    if not changes_only_magnitude or not is_complete or step_percent == 0:
        return ()

    def tap(acts_on: Phases, stands_at: float) -> Tap:
        return Tap(
            phases=acts_on,
            position=stands_at,
            lowest=min(lowest, stands_at),
            highest=max(highest, stands_at),
            neutral=neutral,
            step=step_percent / 100,
            sign=1 if side == "lv" else -1,
        )

    by_phase = [number(column) for column in PHASE_TAP_COLUMNS]
    oltc_phases = columns.phases(regulator, table, "oltc_phases")[regulator.index[0]]
    moving = tuple(phase for phase in oltc_phases if phase in phases)
    if moving and np.isnan(by_phase).all():
        return (tap(moving, position),)
    return tuple(tap((phase,), position if math.isnan(by_phase[phase]) else by_phase[phase]) for phase in moving)
