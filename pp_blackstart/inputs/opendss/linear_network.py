"""The linear network of a few OpenDSS elements."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_blackstart.inputs.opendss.elements import EARTH, DssElement, Node

# Ties a floating node to earth, so that it has a voltage.
_LEAK_SIEMENS = 1e-10


class DssNetwork:
    """The voltages of the nodes in `held` are given. Those that `is_earth` accepts have none, and the others are free.

    `earthings` adds admittances to earth. With `as_is`, a conductor that is open leads nowhere.
    """

    def __init__(
        self,
        elements: Iterable[DssElement],
        held: Sequence[Node],
        is_earth: Callable[[Node], bool],
        earthings: Mapping[Any, complex] = MappingProxyType({}),
        as_is: bool = False,
    ) -> None:
        self._index: dict[object, int] = {EARTH: 0} | {node: k for k, node in enumerate(held, 1)}
        self._held, self._places, size = slice(1, len(held) + 1), dict[DssElement, np.ndarray](), len(held) + 1
        for element in elements:
            keys = [
                n if on or not as_is else (element, k)
                for k, (n, on) in enumerate(zip(element.nodes, element.closed.flat, strict=True))
            ]
            for key, node in zip(keys, element.nodes, strict=True):
                if key not in self._index:
                    self._index[key], size = (0, size) if key is node and is_earth(node) else (size, size + 1)
            self._places[element] = np.array([self._index[key] for key in keys])
        diagonal = np.zeros(size, complex)
        diagonal[len(held) + 1 :] = _LEAK_SIEMENS
        for earthed in self._index.keys() & earthings.keys():
            diagonal[self._index[earthed]] += earthings[earthed]
        rows = np.concatenate([np.arange(size), *(np.repeat(own, len(own)) for own in self._places.values())])
        columns = np.concatenate([np.arange(size), *(np.tile(own, len(own)) for own in self._places.values())])
        values = np.concatenate([diagonal, *(element.y.ravel() for element in self._places)])
        self._matrix, self._free = sparse.csc_array((values, (rows, columns))), slice(len(held) + 1, size)
        self._factors = splu(self._matrix[self._free, self._free]) if size > len(held) + 1 else None

    def solve(
        self, held_volts: np.ndarray | float = 0.0, drawn_amps: Iterable[tuple[Node, complex]] = ()
    ) -> np.ndarray:
        """The state, for `volts`, `supplied` and `currents`."""
        state, drawn = np.zeros((2, self._matrix.shape[0]), complex)
        state[self._held] = held_volts
        for node, amps in drawn_amps:
            drawn[self._index.get(node, 0)] += amps
        if self._factors is not None:
            state[self._free] = -self._factors.solve((self._matrix @ state + drawn)[self._free])
        return state

    def volts(self, state: np.ndarray, nodes: Iterable[Node]) -> np.ndarray:
        return state[[self._index.get(node, 0) for node in nodes]]

    def supplied(self, state: np.ndarray) -> np.ndarray:
        """The current that enters at each held node."""
        return (self._matrix @ state)[self._held]

    def currents(self, state: np.ndarray, element: DssElement) -> np.ndarray:
        """What enters the element, by terminal and conductor."""
        return (element.y @ state[self._places[element]]).reshape(element.closed.shape)
