"""Series impedance matrices of lines."""

import numpy as np
import pandas as pd

from pp_blackstart.inputs.net.columns import numbers
from pp_blackstart.physics.sequences import sequence_impedances
from pp_blackstart.study.feeder import Phases, phase_letters
from pp_blackstart.support.errors import refuse_rows

# A common estimate for overhead lines, used where a line has no zero-sequence data.
ZERO_SEQUENCE_RATIO = 3.0
# pandapower needs a rating for each line. This is its own nets' way to say that there is none.
UNRATED_KA = 99999.0
# The columns of net.ext_grid for an ideal source, whose power runpp_3ph also splits rightly among the phases.
STIFF_GRID = {"s_sc_max_mva": 1e6, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}

# Where the phases of a line differ in their rating.
RATING_COLUMNS = ["max_i_a_ka", "max_i_b_ka", "max_i_c_ka"]

_ENTRIES = {(i, j): "abc"[i] + "abc"[j] for i in range(3) for j in range(i, 3)}
MATRIX_COLUMNS = [f"{part}_{pair}_ohm_per_km" for pair in _ENTRIES.values() for part in "rx"]


def line_columns(z_ohm_per_km: np.ndarray, phases: Phases) -> dict[str, float | str]:
    """The columns of `net.line` for a full matrix, with the nearest sequence values for pandapower's power flows."""
    positive, zero = sequence_impedances(z_ohm_per_km, phases)
    parts = [part for entry in _ENTRIES for part in (z_ohm_per_km[entry].real, z_ohm_per_km[entry].imag)]
    return {
        "r_ohm_per_km": positive.real,
        "x_ohm_per_km": positive.imag,
        "r0_ohm_per_km": zero.real,
        "x0_ohm_per_km": zero.imag,
        "phases": phase_letters(phases),
        **dict(zip(MATRIX_COLUMNS, map(float, parts), strict=True)),
    }


def line_impedances(lines: pd.DataFrame, phases: dict[int, Phases]) -> np.ndarray:
    """Each line's 3 x 3 matrix in ohm: from its matrix columns if they are filled, else from its sequence data."""
    entries = np.column_stack([numbers(lines, "line", column, np.nan) for column in MATRIX_COLUMNS])
    z = np.zeros((len(lines), 3, 3), complex)
    for k, (i, j) in enumerate(_ENTRIES):
        z[:, i, j] = z[:, j, i] = entries[:, 2 * k] + 1j * entries[:, 2 * k + 1]
    plain = np.isnan(entries).all(axis=1)
    z[plain] = _from_sequences(lines[plain])
    present = np.array([[phase in phases[row] for phase in range(3)] for row in lines.index], bool).reshape(-1, 3)
    z = np.where(present[:, :, None] & present[:, None, :], z, 0)
    incomplete = lines.index[~np.isfinite(z).all(axis=(1, 2))]
    refuse_rows("line", incomplete, "the impedance matrix is incomplete", "Fill it for all of the line's phases")
    length, parallel = numbers(lines, "line", "length_km"), numbers(lines, "line", "parallel", 1.0)
    refuse_rows("line", lines.index[length < 0], "length_km is negative", "Correct it")
    refuse_rows("line", lines.index[parallel < 1], "parallel is below 1", "Correct it")
    return z * (length / parallel).to_numpy()[:, None, None]


def _from_sequences(lines: pd.DataFrame) -> np.ndarray:
    r, x = (numbers(lines, "line", f"{part}_ohm_per_km") for part in "rx")
    r0, x0 = (numbers(lines, "line", f"{part}0_ohm_per_km", np.nan) for part in "rx")
    positive = (r + 1j * x).to_numpy()[:, None, None]
    zero = (r0.fillna(ZERO_SEQUENCE_RATIO * r) + 1j * x0.fillna(ZERO_SEQUENCE_RATIO * x)).to_numpy()[:, None, None]
    return positive * np.eye(3) + (zero - positive) / 3
