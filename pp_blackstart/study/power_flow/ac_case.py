"""One step as a power-flow problem, and its solution."""

from collections.abc import Sequence
from dataclasses import dataclass

import networkx as nx
import numpy as np

from pp_blackstart.physics.flow import PHASORS, phase_coupling
from pp_blackstart.study.feeder import Branch, Design, Feeder, Injection
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Schedule
from pp_blackstart.study.study import Study

# A "solution" with a voltage outside this range is a failure of the solver, whatever it reports.
PLAUSIBLE_PU = (0.3, 2.0)


@dataclass(frozen=True, eq=False)
class AcCase:
    """The state of the feeder. A smart switch is still open in the step of its closing.

    Each island has one bus in `slacks`, with its voltage. `outputs` holds the bus and the complex power of each other
    source that runs, by its position in the design.
    """

    live: np.ndarray  # segments
    closed: np.ndarray  # links
    load_multipliers: np.ndarray  # multipliers
    follower_multipliers: np.ndarray  # followers
    tap_pos: np.ndarray  # regulators
    slacks: dict[int, float]
    outputs: dict[int, tuple[int, np.ndarray]]

    def live_phases(self, feeder: Feeder) -> np.ndarray:
        """Whether each phase of each bus is live."""
        return feeder.has_phase & self.live[feeder.bus_segments, None]

    def conducting(self, feeder: Feeder) -> np.ndarray:
        """Whether each of the feeder's branches is live and closed."""
        return np.append(self.closed, self.live.repeat([len(segment.branches) for segment in feeder.segments]))

    def ratios(self, feeder: Feeder) -> dict[Branch, np.ndarray]:
        """For each regulating branch and each of its members, the ratio at this step's taps."""
        ratios: dict[Branch, np.ndarray] = {}
        for (branch, tap), position in zip(feeder.regulators, self.tap_pos, strict=True):
            for member in (branch, *branch.merged):
                for own in (own for own in member.taps if own.phases == tap.phases):
                    ratios.setdefault(member, member.ratio.copy())[list(own.phases)] *= own.gain(position)
        return ratios

    def no_load_voltages(self, feeder: Feeder) -> np.ndarray:
        """What the ratios between its slack and each bus make of 1 pu, with each bank's mean tap."""
        ratios, graph = self.ratios(feeder), nx.empty_graph(self.slacks, nx.DiGraph)
        for branch in (b for b, on in zip(feeder.branches, self.conducting(feeder), strict=True) if on):
            gain = ratios.get(branch, branch.ratio)[branch.has_phase].mean() if branch.is_transformer else 1.0
            graph.add_edges_from([(*branch.ends, {"gain": gain}), (*branch.ends[::-1], {"gain": 1 / gain})])
        gains = np.ones(len(feeder.buses))
        for near, far in (edge for bus in self.slacks for edge in nx.bfs_edges(graph, bus)):
            gains[far] = gains[near] * graph[near][far]["gain"]
        return gains

    def open_link_shunts(self, feeder: Feeder) -> list[Injection]:
        """What the links that are open draw to earth."""
        return [
            shunt
            for link, on in zip(feeder.links, self.closed, strict=True)
            if not on
            for shunt in link.shunts_while_open
        ]


@dataclass(frozen=True, eq=False)
class AcFlow:
    """A solved case: each bus's phasors (NaN where dead), each branch's share of its rating, and each slack's power.

    `engine` names who solved it, where several could have.
    """

    voltage: np.ndarray
    loading: np.ndarray
    slack_power: dict[int, np.ndarray]
    engine: str = ""


def is_plausible(feeder: Feeder, case: AcCase, flow: AcFlow) -> bool:
    """Whether every live phase has a finite voltage of a believable size, and every slack a finite power."""
    vm = np.abs(flow.voltage[case.live_phases(feeder)])
    finite = np.isfinite(flow.loading).all() and all(np.isfinite(s).all() for s in flow.slack_power.values())
    return bool(finite and ((vm > PLAUSIBLE_PU[0]) & (vm < PLAUSIBLE_PU[1])).all())


def turns_matrix(branch: Branch, ratio: np.ndarray) -> np.ndarray:
    """From the phasors before a branch's ideal transformer to those behind it, but for the shift of all three."""
    if branch.shift_degree is None:
        return np.diag(ratio).astype(complex)
    return (ratio * PHASORS)[:, None] * phase_coupling(branch.shift_degree) / PHASORS


class BusPowers:
    """The constant powers at each bus, for any multipliers."""

    def __init__(self, feeder: Feeder) -> None:
        elements: Sequence[Injection] = (*feeder.loads, *feeder.grid_followers)
        self._shape = (2, len(feeder.buses), 3)
        self._where = (np.array([x.delta is not None for x in elements], int), np.array([x.bus for x in elements], int))
        powers = [x.power[:3] + 1j * x.power[3:] if x.delta is None else x.delta for x in elements]
        self._powers = np.array(powers).reshape(-1, 3)

    def at(self, case: AcCase) -> np.ndarray:
        """Complex power drawn in wye, and in delta: (2, buses, 3). The batteries that are no slack are included."""
        drawn = np.zeros(self._shape, complex)
        np.add.at(
            drawn,
            self._where,
            self._powers * np.concatenate([case.load_multipliers, -case.follower_multipliers])[:, None],
        )
        for bus, output in case.outputs.values():
            drawn[0, bus] -= output
        return drawn


def slack_order(feeder: Feeder, design: Design) -> list[int]:
    """An island's slack is its grid, or else its largest source on its highest voltage level."""
    sources = design.batteries
    return sorted(range(len(sources)), key=lambda k: (-feeder.buses[sources[k].bus].vn_kv, -sources[k].sn_mva))


def ac_cases(study: Study, design: Design, scenario: Scenario, schedule: Schedule) -> list[AcCase]:
    """Each step's case."""
    feeder, (loads, generators), carrying = study.feeder, schedule.power_multipliers(study, scenario), schedule.carrying
    ranked = [(k, design.batteries[k]) for k in slack_order(feeder, design)]
    result = []
    for t, islands in enumerate(study.topology.island_labels(carrying).T):
        grids = [m for m in study.topology.grid_segments if schedule.live[m, t]]
        slacks = {feeder.segments[m].buses[0]: feeder.segments[m].grid_vm_pu or 1.0 for m in grids}
        led, outputs = {islands[m] for m in grids}, {}
        for k, battery in (item for item in ranked if schedule.running[item[0], t]):
            if (island := islands[feeder.buses[battery.bus].segment]) in led:
                outputs[k] = battery.bus, schedule.output[k, :3, t] + 1j * schedule.output[k, 3:, t]
            else:
                led.add(island)
                slacks[battery.bus] = float(schedule.vm_pu[battery.bus, 0, t])
        states = (schedule.live, carrying, loads, generators, schedule.tap_pos)
        live, closed, drawing, giving, tap_pos = (state[:, t] for state in states)
        result.append(AcCase(live, closed, drawing, giving, tap_pos, slacks, outputs))
    return result
