"""The linear power flow inside one segment."""

import numpy as np

from pp_blackstart.feeder.types import Segment
from pp_blackstart.physics.flow import drop_matrix


class SegmentTree:
    """Flows and voltages of a segment as linear functions of the power drawn at its buses.

    Arrays follow the order of `segment.buses`. The branch at position k is the one that feeds bus k.
    """

    def __init__(self, segment: Segment) -> None:
        self.position = {bus: k for k, bus in enumerate(segment.buses)}
        self.parent = [0] + [self.position[branch.ends[0]] for branch in segment.branches]
        self.drop = np.array([np.zeros((3, 6))] + [drop_matrix(branch.z_pu) for branch in segment.branches])
        self.drop_from_root = self.drop.copy()
        for k in range(1, len(self.parent)):
            self.drop_from_root[k] += self.drop_from_root[self.parent[k]]

    def path(self, bus: int) -> list[int]:
        """Positions from this bus up to the root, which is left out."""
        k, path = self.position[bus], []
        while k:
            path.append(k)
            k = self.parent[k]
        return path

    def sensitivity(self, bus: int) -> np.ndarray:
        """Fall of squared voltage from the root to `bus` for each unit drawn at each bus: (buses, 3, 6)."""
        on_path = set(self.path(bus))
        fork = [0] * len(self.parent)
        for k in range(1, len(fork)):
            fork[k] = k if k in on_path else fork[self.parent[k]]
        return self.drop_from_root[fork]

    def beyond(self, bus: int) -> np.ndarray:
        """Whether each bus is fed through the branch that feeds `bus`."""
        inside = np.arange(len(self.parent)) == self.position[bus]
        for k in range(1, len(inside)):
            inside[k] |= inside[self.parent[k]]
        return inside

    def solve(self, drawn: np.ndarray, root_voltage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Flows (buses, 6, steps) and squared voltages (buses, 3, steps) for the power drawn at each bus."""
        flows = drawn.copy()
        for k in range(len(self.parent) - 1, 0, -1):
            flows[self.parent[k]] += flows[k]
        voltages = -(self.drop @ flows)
        voltages[0] = root_voltage
        for k in range(1, len(self.parent)):
            voltages[k] += voltages[self.parent[k]]
        return flows, voltages
