"""The net's loads and static generators, phase by phase."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.errors import refuse_rows
from pp_blackstart.feeder import columns
from pp_blackstart.feeder.types import Bus, Injection

PHASE_COLUMNS = ["p_a_mw", "p_b_mw", "p_c_mw", "q_a_mvar", "q_b_mvar", "q_c_mvar"]


def read_injections(
    net: pp.pandapowerNet, kind: str, buses: Sequence[Bus], position: Mapping[int, int]
) -> tuple[Injection, ...]:
    """The balanced and asymmetric elements of one kind, "load" or "sgen"."""
    result = []
    for table in (kind, f"asymmetric_{kind}"):
        rows = columns.in_service(net, table, "bus")
        at = [position[bus] for bus in rows.bus]
        present = np.array([[phase in buses[bus].phases for phase in range(3)] for bus in at], bool).reshape(-1, 3)
        power = _balanced(rows, table, present) if table == kind else _asymmetric(rows, table)
        power = power * columns.numbers(rows, table, "scaling", 1.0).to_numpy()[:, None]
        refuse_rows(table, rows.index[~np.isfinite(power).all(axis=1)], "scaling is not finite", "Correct it")
        off_phase = rows.index[((power != 0) & ~present).any(axis=1)]
        refuse_rows(
            table, off_phase, "there is power on a phase that the bus lacks", "Move it, or correct net.bus.phases"
        )
        negative = rows.index[power.real.sum(axis=1) < 0]
        refuse_rows(table, negative, "active power is negative", "Enter generation as sgen, and consumption as load")
        critical = columns.flags(rows, table, "critical", False)
        result += [
            Injection(table, int(row), at[k], np.concatenate([power[k].real, power[k].imag]), bool(critical[row]))
            for k, row in enumerate(rows.index)
        ]
    return tuple(result)


def _balanced(rows: pd.DataFrame, table: str, present: np.ndarray) -> np.ndarray:
    total = columns.numbers(rows, table, "p_mw") + 1j * columns.numbers(rows, table, "q_mvar")
    return total.to_numpy()[:, None] * present / present.sum(axis=1, keepdims=True)


def _asymmetric(rows: pd.DataFrame, table: str) -> np.ndarray:
    values = np.column_stack([columns.numbers(rows, table, column) for column in PHASE_COLUMNS])
    power = values[:, :3] + 1j * values[:, 3:]
    # A delta element's first value sits between a and b. At balanced voltages each of the two phases
    # supplies 1 / sqrt(3) of it, turned by 30 degrees.
    leading = np.exp(-1j * np.pi / 6) / np.sqrt(3)
    as_wye = leading * power + leading.conjugate() * np.roll(power, 1, axis=1)
    delta = rows["type"].astype(str).str.strip().str.lower().eq("delta").to_numpy()
    return np.where(delta[:, None], as_wye, power)
