"""The unbalanced, lossless linear power flow.

A power is a vector of six: P on phases a, b, c in MW, then Q in Mvar. Voltages are squared magnitudes in per unit.
"""

import numpy as np

POLYGON_SIDES = 16

PHASORS = np.exp(-2j * np.pi / 3 * np.arange(3))


def drop_matrix(z_pu: np.ndarray) -> np.ndarray:
    """The 3 x 6 matrix from the power through a branch to the fall of squared voltage along it."""
    coupled = np.outer(PHASORS, PHASORS.conj()) * z_pu.conj()
    matrix = 2 * np.hstack([coupled.real, -coupled.imag])
    return np.where(np.abs(matrix) < 1e-12, 0.0, matrix)


def phase_coupling(shift_degree: float) -> np.ndarray:
    """How a transformer that blocks the zero sequence passes on each phase's change of voltage, relative to its phasor.

    The positive sequence passes. Against it, the negative sequence turns by twice the shift.
    """
    negative = np.outer(PHASORS, PHASORS.conj()) / 3
    return 1 / 3 + np.exp(2j * np.radians(shift_degree)) * negative


def transfer_matrix(shift_degree: float | None) -> np.ndarray:
    """The 6 x 6 matrix from the power that leaves a branch to the power that enters it."""
    if shift_degree is None:
        return np.eye(6)
    back = phase_coupling(shift_degree).T
    return np.block([[back.real, -back.imag], [back.imag, back.real]]).round(14)


def gain_matrix(ratio: np.ndarray, shift_degree: float | None, negative_share: float) -> np.ndarray:
    """The 3 x 3 matrix from the squared voltages at a branch's first end to those at its second, at no load."""
    mixing = np.eye(3)
    if shift_degree is not None:
        mixing = (1 / 3 + 2 * negative_share * (phase_coupling(shift_degree).real - 1 / 3)).round(14)
    return ratio[:, None] ** 2 * mixing


def polygon_facets() -> np.ndarray:
    """Rows (a, b) such that a P + b Q <= S for all of them keeps (P, Q) inside the circle of radius S.

    The polygon has corners on both axes, so pure active or reactive power reaches the full rating.
    """
    normals = (np.arange(POLYGON_SIDES) + 0.5) * 2 * np.pi / POLYGON_SIDES
    return np.column_stack([np.cos(normals), np.sin(normals)]) / np.cos(np.pi / POLYGON_SIDES)


def required_phase_mva(power: np.ndarray) -> np.ndarray:
    """The rating of a phase that these powers (elements, 6, steps) need, by that polygon."""
    p, q = np.abs(power[:, :3]), np.abs(power[:, 3:])
    needed = np.zeros(p.shape)
    for a, b in _QUADRANT:
        np.maximum(needed, a * p + b * q, out=needed)
    return needed.max(axis=1)


_QUADRANT = polygon_facets()[: POLYGON_SIDES // 4].tolist()
