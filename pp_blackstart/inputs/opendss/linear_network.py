"""Solve the linear network of a few OpenDSS elements, such as one bank of transformers, by nodal analysis."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_blackstart.inputs.opendss.elements import EARTH, DssElement, DssNode

# This ties each free node to earth, so that even a floating one has a voltage. It is too small to matter otherwise.
_LEAK_SIEMENS = 1e-10
_EARTH_ROW = 0


class DssNetwork:
    """The admittance matrix of some elements, factorized to solve for the voltages of their nodes.

    Its first row is the earth. The fixed nodes follow, and then the free ones, whose voltages are unknown.

    Args:
        fixed_nodes: The nodes whose voltages `solve` is given.
        is_earth: Whether a node that is not fixed lies at 0 V.
        earthings: Further admittances from nodes to earth, in siemens.
        keep_open: If set, a conductor that is open leads nowhere. Otherwise all count as closed.
    """

    def __init__(
        self,
        elements: Iterable[DssElement],
        fixed_nodes: Sequence[DssNode],
        is_earth: Callable[[DssNode], bool],
        earthings: Mapping[Any, complex] = MappingProxyType({}),
        *,
        keep_open: bool = False,
    ) -> None:
        first_free = len(fixed_nodes) + 1
        self._size = first_free
        # The row of each node. An open conductor has a row to itself, under the key (element, conductor).
        self._rows: dict[object, int] = {EARTH: _EARTH_ROW} | {node: row for row, node in enumerate(fixed_nodes, 1)}
        self._element_rows = {element: self._assign_rows(element, is_earth, keep_open) for element in elements}
        self._fixed = slice(1, first_free)
        self._free = slice(first_free, self._size)
        self._matrix = self._admittance_matrix(earthings)
        self._factors = splu(self._matrix[self._free, self._free]) if self._size > first_free else None

    def _assign_rows(self, element: DssElement, is_earth: Callable[[DssNode], bool], keep_open: bool) -> np.ndarray:
        """Return the row of each of an element's conductors, and add the rows that are new."""
        rows = []
        for conductor, (node, is_closed) in enumerate(zip(element.nodes, element.closed.flat, strict=True)):
            is_connected = is_closed or not keep_open
            key = node if is_connected else (element, conductor)
            if key not in self._rows:
                if is_connected and is_earth(node):
                    self._rows[key] = _EARTH_ROW
                else:
                    self._rows[key] = self._size
                    self._size += 1
            rows.append(self._rows[key])
        return np.array(rows)

    def _admittance_matrix(self, earthings: Mapping[Any, complex]) -> sparse.csc_array:
        """Add up the admittances to earth and the matrices of the elements."""
        to_earth = np.zeros(self._size, complex)
        to_earth[self._free] = _LEAK_SIEMENS
        for node in self._rows.keys() & earthings.keys():
            to_earth[self._rows[node]] += earthings[node]
        rows, columns, values = [np.arange(self._size)], [np.arange(self._size)], [to_earth]
        for element, element_rows in self._element_rows.items():
            rows.append(np.repeat(element_rows, len(element_rows)))
            columns.append(np.tile(element_rows, len(element_rows)))
            values.append(element.y.ravel())
        return sparse.csc_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))))

    def solve(
        self, fixed_volts: np.ndarray | float = 0.0, drawn_amps: Iterable[tuple[DssNode, complex]] = ()
    ) -> np.ndarray:
        """Return the voltage of every row, for these voltages at the fixed nodes and these currents drawn at others.

        The other methods read their results from this solution.
        """
        solution = np.zeros(self._size, complex)
        solution[self._fixed] = fixed_volts
        drawn = np.zeros(self._size, complex)
        for node, amps in drawn_amps:
            drawn[self._rows.get(node, _EARTH_ROW)] += amps
        if self._factors is not None:
            solution[self._free] = -self._factors.solve((self._matrix @ solution + drawn)[self._free])
        return solution

    def volts(self, solution: np.ndarray, nodes: Iterable[DssNode]) -> np.ndarray:
        """Return the voltage of each of these nodes. One that is not in the network has 0."""
        return solution[[self._rows.get(node, _EARTH_ROW) for node in nodes]]

    def supplied_amps(self, solution: np.ndarray) -> np.ndarray:
        """Return the current that enters the network at each fixed node."""
        return (self._matrix @ solution)[self._fixed]

    def element_amps(self, solution: np.ndarray, element: DssElement) -> np.ndarray:
        """Return the currents that enter an element: (terminals, conductors)."""
        return (element.y @ solution[self._element_rows[element]]).reshape(element.closed.shape)
