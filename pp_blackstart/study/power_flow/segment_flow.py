"""The linear power flow inside one segment."""

import numpy as np

from pp_blackstart.physics.flow import drop_matrix, gain_matrix, transfer_matrix
from pp_blackstart.study.feeder import Branch, Segment


def branch_gain(branch: Branch, ratio: np.ndarray | None = None) -> np.ndarray:
    """From the squared voltages at its first end to those at its second, at no load. `ratio` replaces its own."""
    return gain_matrix(branch.ratio if ratio is None else ratio, branch.shift_degree, branch.negative_sequence_share)


class SegmentTree:
    """Flows and voltages of a segment as linear functions of the power drawn at its buses.

    Arrays follow the order of `segment.buses`. The branch at position k is the one that feeds bus k, and its flow is
    the one at that bus. `transfer` holds the branches that move power between phases.
    """

    def __init__(self, segment: Segment) -> None:
        branches = dict(enumerate(segment.branches, 1))
        self.position = {bus: k for k, bus in enumerate(segment.buses)}
        self.parent = [0] + [self.position[branch.ends[0]] for branch in segment.branches]
        self.drop_matrices = np.array([np.zeros((3, 6))] + [drop_matrix(branch.z_pu) for branch in segment.branches])
        self._gain = {k: branch_gain(b) for k, b in branches.items() if b.is_transformer}
        self.transfer = {k: transfer_matrix(b.shift_degree) for k, b in branches.items() if b.shift_degree is not None}
        self.to_root = self._inherited({0: np.eye(6)})

    def _inherited(self, own: dict[int, np.ndarray]) -> np.ndarray:
        """For each bus, the sum of `own` along its path from the root, as weights on the power drawn at that bus."""
        weights = np.zeros((len(self.parent), *next(iter(own.values())).shape))
        weights[0] = own.get(0, 0)
        for k in range(1, len(self.parent)):
            above = weights[self.parent[k]]
            weights[k] = above @ self.transfer[k] if k in self.transfer else above
            if k in own:
                weights[k] += own[k]
        return weights

    def voltage_gains(self, bus: int) -> dict[int, np.ndarray]:
        """From the squared voltage at each position on the way up to the root, to that at `bus`."""
        k = self.position[bus]
        gains = {k: np.eye(3)}
        while k:
            gains[self.parent[k]] = gains[k] @ self._gain[k] if k in self._gain else gains[k]
            k = self.parent[k]
        return gains

    def voltage_sensitivity(self, bus: int) -> np.ndarray:
        """Fall of squared voltage at `bus` for each unit drawn at each bus: (buses, 3, 6)."""
        return self._inherited({k: gain @ self.drop_matrices[k] for k, gain in self.voltage_gains(bus).items()})

    def flow_sensitivity(self, bus: int) -> np.ndarray:
        """Flow in the branch that feeds `bus` for each unit drawn at each bus: (buses, 6, 6)."""
        return self._inherited({self.position[bus]: np.eye(6)})

    def flows(self, drawn: np.ndarray) -> np.ndarray:
        """Flows (buses, 6, steps) for the power drawn at each bus. The first is what the root has to supply."""
        flows = drawn.copy()
        for k in range(len(self.parent) - 1, 0, -1):
            flows[self.parent[k]] += self.transfer[k] @ flows[k] if k in self.transfer else flows[k]
        return flows

    def squared_voltages(self, flows: np.ndarray, at_root: np.ndarray, boost: np.ndarray | float = 0.0) -> np.ndarray:
        """Squared voltages (buses, 3, steps). `boost` is what the taps of the branch that feeds each bus add."""
        voltages = boost - self.drop_matrices @ flows
        voltages[0] = at_root
        for k in range(1, len(self.parent)):
            above = voltages[self.parent[k]]
            voltages[k] += self._gain[k] @ above if k in self._gain else above
        return voltages
