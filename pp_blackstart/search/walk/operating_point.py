"""One island in one step: what it is asked to carry, its operating point, and the limits that this breaks.

The slack is the island's first source, which supplies whatever the others do not. `items.py` explains parts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pp_blackstart.search.walk.circuit import IslandCircuit

# The linear model can give a negative squared voltage under far too much load. It is raised to this for its root.
_MIN_SQUARED_PU = 1e-9


class SyncWindow(NamedTuple):
    """The voltages that a bus must have for its island to synchronize with the grid.

    Attributes:
        bus: The island's end of the link with the smart switch.
        linear_pu, ac_pu: (3,). The voltages to match on each phase, in the linear model and in AC.
        width_pu: By how much the bus may differ from those.
    """

    bus: int
    linear_pu: np.ndarray
    ac_pu: np.ndarray
    width_pu: float


@dataclass(frozen=True, eq=False)
class FlowRequest:
    """What an island, or a grid's tree, is asked to carry in one step.

    Attributes:
        circuit: Its linear power flow.
        source_buses: The bus of each source, the slack first.
        source_mva: (sources,). Their ratings.
        multipliers: (parts,). The multiplier of each part, which is 0 for one that is off.
        surge_mva: The cold-load surge in that, during which branches may pass their ratings.
        other_p_mw: (sources - 1,). The active power of each source beside the slack.
        other_shares: (sources - 1,). The share that each of those takes of the reactive power, and of the differences
            in power between the phases.
        grid_pu: The slack's voltage if it is a grid, and otherwise None.
        window: The voltages to keep if the island is to synchronize.
    """

    circuit: IslandCircuit
    source_buses: Sequence[int]
    source_mva: np.ndarray
    multipliers: np.ndarray
    surge_mva: float
    other_p_mw: np.ndarray
    other_shares: np.ndarray
    grid_pu: float | None
    window: SyncWindow | None = None

    @property
    def key(self) -> tuple[object, ...]:
        """What two requests have in common if the point of one can serve for the other."""
        arrays = self.multipliers, self.other_p_mw, self.source_mva
        return self.circuit, id(self.window), *(array.tobytes() for array in arrays)


class BrokenLimit(NamedTuple):
    """A limit that an operating point breaks, as a weighted sum of its state that is too high.

    Attributes:
        excess: By how much the sum is too high, in its own unit, such as squared per unit or MVA.
        cells, weights: The cells of the state in the sum, and their weights. They are empty if no load is to blame.
        segment: Where the limit is broken.
    """

    excess: float
    cells: np.ndarray
    weights: np.ndarray
    segment: int


@dataclass(frozen=True, eq=False)
class AcErrors:
    """By how much the AC power flows are worse than the linear model at one operating point.

    Attributes:
        lower_pu, higher_pu: (buses, 3). By how much a voltage is lower, and higher, in the worst of them.
        loading: (branches,). By how much a branch's share of its rating is higher.
        slack_mva: By how much more the slack gives on its heaviest phase.
        loss_mw: The network's losses, which the slack supplies.
    """

    lower_pu: np.ndarray
    higher_pu: np.ndarray
    loading: np.ndarray
    slack_mva: float
    loss_mw: float


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """The answer to a `FlowRequest`.

    Attributes:
        request: What was asked.
        state: The circuit's state, with its controls set.
        boosts: By regulator, the share of its inlet's squared voltage that it adds.
        broken_limits: The worst of the limits that it breaks. The point is valid if there are none.
        ac_errors: The errors of the linear model, if the point has been checked in AC.
    """

    request: FlowRequest
    state: np.ndarray
    boosts: dict[int, float]
    broken_limits: list[BrokenLimit] = field(default_factory=list)
    ac_errors: AcErrors | None = None

    @property
    def circuit(self) -> IslandCircuit:
        """The circuit whose buses, branches and sources the arrays refer to."""
        return self.request.circuit

    @property
    def vm_pu(self) -> np.ndarray:
        """The voltage magnitudes, as (buses, 3)."""
        return np.sqrt(self.circuit.squared_voltages(self.state).clip(min=_MIN_SQUARED_PU))

    @property
    def slack_vm_pu(self) -> float:
        """The slack's voltage magnitude, which is the same on all phases."""
        return self.vm_pu[self.circuit.position_of_bus(self.request.source_buses[0]), 0]

    @property
    def outputs(self) -> np.ndarray:
        """The power of the slack and of each other source, as (sources, 6)."""
        return self.circuit.outputs(self.state)

    def source_outputs(self, n_sources: int) -> np.ndarray:
        """Return the power of its `n_sources` batteries and generators. That leaves out a slack that is a grid."""
        return self.outputs[len(self.outputs) - n_sources :]

    @property
    def worst_excess(self) -> float:
        """The largest excess over a limit, or 0 if the point is valid.

        It mixes units, so it ranks points only roughly. It serves to choose among points that are all invalid.
        """
        return max((limit.excess for limit in self.broken_limits), default=0.0)
