"""The linear power flow inside one segment.

A power is a vector of six: P on phases a, b, c in MW, then Q in Mvar. Voltages are squared magnitudes in per unit.
"""

import numpy as np

from pp_blackstart.physics.flow import drop_matrix, gain_matrix, transfer_matrix
from pp_blackstart.study.feeder import Branch, Segment

# The position of a segment's root among its buses.
_ROOT = 0


def branch_gain(branch: Branch, ratio: np.ndarray | None = None) -> np.ndarray:
    """Return the 3 x 3 matrix from the squared voltages at a branch's first end to those at its second, at no load.

    A `ratio` takes the place of the branch's, as for other tap positions.
    """
    return gain_matrix(branch.ratio if ratio is None else ratio, branch.shift_degree, branch.negative_sequence_share)


class SegmentTree:
    """The flows and voltages of a segment, as linear functions of the power that is drawn at its buses.

    Arrays follow the order of `Segment.buses`, in which the root is first and each bus comes after its parent. The
    branch at position k is the one that feeds the bus at position k, and its flow is the one that arrives there.

    Attributes:
        position: For each of the segment's buses, its position in that order.
        parent: For each position, that of the next bus toward the root. The root is its own parent.
        drop_matrices: From each branch's flow to the fall of squared voltage along it: (buses, 3, 6).
        transfer: For the branches that move power between phases, the 6 x 6 matrix from what leaves to what enters.
        to_root: From the power drawn at each bus to the power which that takes at the root: (buses, 6, 6).
    """

    def __init__(self, segment: Segment) -> None:
        self.position = {bus: k for k, bus in enumerate(segment.buses)}
        self.parent = [_ROOT] + [self.position[branch.ends[0]] for branch in segment.branches]
        self.drop_matrices = np.array([np.zeros((3, 6))] + [drop_matrix(branch.z_pu) for branch in segment.branches])
        self._transformer_gains: dict[int, np.ndarray] = {}
        self.transfer: dict[int, np.ndarray] = {}
        for k, branch in enumerate(segment.branches, start=1):
            if branch.is_transformer:
                self._transformer_gains[k] = branch_gain(branch)
            if branch.shift_degree is not None:
                self.transfer[k] = transfer_matrix(branch.shift_degree)
        self.to_root = self._as_bus_weights({_ROOT: np.eye(6)})

    def _as_bus_weights(self, flow_weights: dict[int, np.ndarray]) -> np.ndarray:
        """Turn a weighted sum of the flows at some positions into the same sum over the power drawn at each bus.

        What a bus draws flows through every branch on its path from the root, so it collects all their weights.
        """
        weight_shape = next(iter(flow_weights.values())).shape
        weights = np.zeros((len(self.parent), *weight_shape))
        weights[_ROOT] = flow_weights.get(_ROOT, 0)
        for k in range(1, len(self.parent)):
            of_parent = weights[self.parent[k]]
            weights[k] = of_parent @ self.transfer[k] if k in self.transfer else of_parent
            if k in flow_weights:
                weights[k] += flow_weights[k]
        return weights

    def voltage_gains(self, bus: int) -> dict[int, np.ndarray]:
        """Return for each position from `bus` up to the root the 3 x 3 matrix from its squared voltage to the bus's."""
        k = self.position[bus]
        gains = {k: np.eye(3)}
        while k != _ROOT:
            gains[self.parent[k]] = gains[k] @ self._transformer_gains[k] if k in self._transformer_gains else gains[k]
            k = self.parent[k]
        return gains

    def voltage_sensitivity(self, bus: int) -> np.ndarray:
        """Return the fall of squared voltage at `bus` for each unit of power drawn at each bus: (buses, 3, 6)."""
        return self._as_bus_weights({k: gain @ self.drop_matrices[k] for k, gain in self.voltage_gains(bus).items()})

    def flow_sensitivity(self, bus: int) -> np.ndarray:
        """Return the flow in the branch that feeds `bus` for each unit of power drawn at each bus: (buses, 6, 6)."""
        return self._as_bus_weights({self.position[bus]: np.eye(6)})

    def flows(self, drawn: np.ndarray) -> np.ndarray:
        """Return the flow into each bus from the power drawn at each, both as (buses, 6, steps).

        The first flow is what has to be supplied at the root.
        """
        flows = drawn.copy()
        for k in reversed(range(1, len(self.parent))):
            flows[self.parent[k]] += self.transfer[k] @ flows[k] if k in self.transfer else flows[k]
        return flows
