"""A branch's impedance matrix, and its positive- and zero-sequence values. Phases are positions: a is 0."""

from collections.abc import Sequence

import numpy as np


def matrix_from_sequences(positive: complex, zero: complex, phases: Sequence[int]) -> np.ndarray:
    """The 3 x 3 matrix of a symmetric branch on these phases."""
    present = np.array([phase in phases for phase in range(3)])
    return (positive * np.eye(3) + (zero - positive) / 3) * np.outer(present, present)


def sequence_impedances(z: np.ndarray, phases: Sequence[int]) -> tuple[complex, complex]:
    """The positive- and zero-sequence values of the nearest symmetric matrix."""
    own = np.trace(z) / len(phases)
    mutual = (z.sum() - np.trace(z)) / max(1, len(phases) * (len(phases) - 1))
    return complex(own - mutual), complex(own + 2 * mutual)


def transposed_impedance(z: np.ndarray, phases: Sequence[int]) -> np.ndarray:
    return matrix_from_sequences(*sequence_impedances(z, phases), phases)
