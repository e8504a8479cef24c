"""Convert between the columns of `net.line` and a line's 3 x 3 series impedance matrix.

The module also holds the values that stand for "no rating" and "ideal source" in nets that this package builds.
"""

import numpy as np
import pandas as pd

from pp_blackstart.inputs.net.columns import numbers
from pp_blackstart.physics.sequences import sequence_impedances
from pp_blackstart.study.feeder import Phases, phase_letters
from pp_blackstart.support.errors import refuse_rows

# Zero- over positive-sequence impedance, where a line has no zero-sequence data. A common estimate for overhead lines.
ZERO_SEQUENCE_RATIO = 3.0
# pandapower needs a rating for each line. This is how its stock nets say that there is none.
UNRATED_KA = 99999.0
# The columns of net.ext_grid for an ideal source, whose power runpp_3ph also splits rightly among the phases.
STIFF_GRID = {"s_sc_max_mva": 1e6, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}

# The optional columns for a line whose phases differ in their rating.
RATING_COLUMNS = ["max_i_a_ka", "max_i_b_ka", "max_i_c_ka"]

# The matrix is symmetric, so the table has only its upper triangle.
_MATRIX_ENTRIES = {"aa": (0, 0), "ab": (0, 1), "ac": (0, 2), "bb": (1, 1), "bc": (1, 2), "cc": (2, 2)}
MATRIX_COLUMNS = [f"{part}_{pair}_ohm_per_km" for pair in _MATRIX_ENTRIES for part in ("r", "x")]


def line_columns(z_ohm_per_km: np.ndarray, phases: Phases) -> dict[str, float | str]:
    """Return the columns of `net.line` for a full matrix, with the nearest sequence values for pandapower's use."""
    positive, zero = sequence_impedances(z_ohm_per_km, phases)
    values: dict[str, float | str] = {
        "r_ohm_per_km": positive.real,
        "x_ohm_per_km": positive.imag,
        "r0_ohm_per_km": zero.real,
        "x0_ohm_per_km": zero.imag,
        "phases": phase_letters(phases),
    }
    for pair, entry in _MATRIX_ENTRIES.items():
        values[f"r_{pair}_ohm_per_km"] = float(z_ohm_per_km[entry].real)
        values[f"x_{pair}_ohm_per_km"] = float(z_ohm_per_km[entry].imag)
    return values


def line_impedances(lines: pd.DataFrame, phases: dict[int, Phases]) -> np.ndarray:
    """Return the lines' impedance matrices in ohm, as (lines, 3, 3). `phases` has each row's phases.

    A line's matrix comes from its matrix columns if any is filled, and else from its sequence data.
    """
    z_per_km = np.zeros((len(lines), 3, 3), complex)
    has_matrix = np.zeros(len(lines), bool)
    for pair, (i, j) in _MATRIX_ENTRIES.items():
        r = numbers(lines, "line", f"r_{pair}_ohm_per_km", np.nan).to_numpy()
        x = numbers(lines, "line", f"x_{pair}_ohm_per_km", np.nan).to_numpy()
        z_per_km[:, i, j] = z_per_km[:, j, i] = r + 1j * x
        has_matrix |= ~np.isnan(r) | ~np.isnan(x)
    z_per_km[~has_matrix] = _matrices_from_sequences(lines[~has_matrix])

    has_phase = np.array([[phase in phases[row] for phase in range(3)] for row in lines.index], bool).reshape(-1, 3)
    z_per_km = np.where(has_phase[:, :, None] & has_phase[:, None, :], z_per_km, 0)
    incomplete = lines.index[~np.isfinite(z_per_km).all(axis=(1, 2))]
    refuse_rows("line", incomplete, "the impedance matrix is incomplete", "Fill it for all of the line's phases")

    length_km = numbers(lines, "line", "length_km")
    parallel = numbers(lines, "line", "parallel", default=1.0)
    refuse_rows("line", lines.index[length_km < 0], "length_km is negative", "Correct it")
    refuse_rows("line", lines.index[parallel < 1], "parallel is below 1", "Correct it")
    return z_per_km * (length_km / parallel).to_numpy()[:, None, None]


def _matrices_from_sequences(lines: pd.DataFrame) -> np.ndarray:
    """Return the matrices in ohm per km of transposed lines with these rows' sequence data, as (lines, 3, 3)."""
    r = numbers(lines, "line", "r_ohm_per_km")
    x = numbers(lines, "line", "x_ohm_per_km")
    r0 = numbers(lines, "line", "r0_ohm_per_km", np.nan).fillna(ZERO_SEQUENCE_RATIO * r)
    x0 = numbers(lines, "line", "x0_ohm_per_km", np.nan).fillna(ZERO_SEQUENCE_RATIO * x)
    positive = (r + 1j * x).to_numpy()[:, None, None]
    zero = (r0 + 1j * x0).to_numpy()[:, None, None]
    return positive * np.eye(3) + (zero - positive) / 3
