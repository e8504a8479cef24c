"""Convert between a branch's 3 x 3 impedance matrix and its positive- and zero-sequence impedances.

`phases` lists the phases that the branch has, with 0 for a. The matrix is zero in the rows and columns of the others.
"""

from collections.abc import Sequence

import numpy as np


def matrix_from_sequences(positive: complex, zero: complex, phases: Sequence[int]) -> np.ndarray:
    """Return the impedance matrix of a symmetric branch on these phases."""
    has_phase = np.array([phase in phases for phase in range(3)])
    mutual = (zero - positive) / 3
    return (positive * np.eye(3) + mutual) * np.outer(has_phase, has_phase)


def sequence_impedances(z: np.ndarray, phases: Sequence[int]) -> tuple[complex, complex]:
    """Return the positive- and the zero-sequence impedance of the symmetric matrix that is nearest to `z`."""
    n_mutuals = len(phases) * (len(phases) - 1)
    mean_self = np.trace(z) / len(phases)
    mean_mutual = (z.sum() - np.trace(z)) / max(1, n_mutuals)
    return complex(mean_self - mean_mutual), complex(mean_self + 2 * mean_mutual)


def transposed_impedance(z: np.ndarray, phases: Sequence[int]) -> np.ndarray:
    """Return the matrix that the line would have if its conductors were transposed, which makes it symmetric."""
    positive, zero = sequence_impedances(z, phases)
    return matrix_from_sequences(positive, zero, phases)
