"""The unbalanced, lossless linear power flow.

A power is a vector of six: P on phases a, b, c in MW, then Q in Mvar. Voltages are squared magnitudes in per unit.
"""

import numpy as np

POLYGON_SIDES = 16

_PHASORS = np.exp(-2j * np.pi / 3 * np.arange(3))


def drop_matrix(z_pu: np.ndarray) -> np.ndarray:
    """The 3 x 6 matrix from the power through a branch to the fall of squared voltage along it."""
    coupled = np.outer(_PHASORS, _PHASORS.conj()) * z_pu.conj()
    matrix = 2 * np.hstack([coupled.real, -coupled.imag])
    return np.where(np.abs(matrix) < 1e-12, 0.0, matrix)


def polygon_facets() -> np.ndarray:
    """Rows (a, b) such that a P + b Q <= S for all of them keeps (P, Q) inside the circle of radius S.

    The polygon has corners on both axes, so pure active or reactive power reaches the full rating.
    """
    normals = (np.arange(POLYGON_SIDES) + 0.5) * 2 * np.pi / POLYGON_SIDES
    return np.column_stack([np.cos(normals), np.sin(normals)]) / np.cos(np.pi / POLYGON_SIDES)
