"""One step of a schedule as an AC power-flow problem, and the form in which every engine returns its solution."""

from dataclasses import dataclass

import networkx as nx
import numpy as np

from pp_blackstart.physics.flow import PHASORS, phase_coupling
from pp_blackstart.study.design import Design
from pp_blackstart.study.feeder import Branch, Feeder, Injection
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Schedule
from pp_blackstart.study.study import Study

# A "solution" with a voltage outside this range is a failure of the solver, whatever it reports.
PLAUSIBLE_PU = (0.3, 2.0)

# The positions of the two kinds of connection on the first axis of `BusPowers.at`.
_WYE, _DELTA = 0, 1


@dataclass(frozen=True, eq=False)
class AcCase:
    """The state of the feeder in one step. Each island has one slack, and its other sources give fixed powers.

    Attributes:
        live: Whether each segment is live.
        closed: Whether each link conducts. A smart switch does not yet in the step in which it synchronizes.
        load_multipliers: What each load draws, as a multiple of its power in the net.
        follower_multipliers: The same for what each of `Feeder.grid_followers` gives.
        tap_pos: The position of each of `Feeder.regulators`.
        slacks: For the slack bus of each island, its voltage in per unit.
        outputs: For each running source that is no slack, by its position in the design: its bus, and the complex
            power that it gives on each phase.
    """

    live: np.ndarray
    closed: np.ndarray
    load_multipliers: np.ndarray
    follower_multipliers: np.ndarray
    tap_pos: np.ndarray
    slacks: dict[int, float]
    outputs: dict[int, tuple[int, np.ndarray]]

    def live_phases(self, feeder: Feeder) -> np.ndarray:
        """Return whether each phase of each bus exists and is live: (buses, 3)."""
        return feeder.has_phase & self.live[feeder.bus_segments, None]

    def conducting(self, feeder: Feeder) -> np.ndarray:
        """Return whether each of `Feeder.branches` conducts: a link if it is closed, and any other if it is live."""
        inner_branches = self.live.repeat([len(segment.branches) for segment in feeder.segments])
        return np.append(self.closed, inner_branches)

    def ratios(self, feeder: Feeder) -> dict[Branch, np.ndarray]:
        """Return the ratio on each phase at this step's taps, for each regulating branch and each of its members."""
        ratios: dict[Branch, np.ndarray] = {}
        for (branch, regulator), position in zip(feeder.regulators, self.tap_pos, strict=True):
            for member in (branch, *branch.merged):
                for tap in member.taps:
                    if tap.phases == regulator.phases:
                        ratio = ratios.setdefault(member, member.ratio.copy())
                        ratio[list(tap.phases)] *= tap.gain(position)
        return ratios

    def no_load_voltages(self, feeder: Feeder) -> np.ndarray:
        """Return each bus's voltage without load and with 1 pu at its slack. A bank counts with its mean ratio."""
        ratios = self.ratios(feeder)
        graph = nx.empty_graph(self.slacks, nx.DiGraph)
        for branch, conducts in zip(feeder.branches, self.conducting(feeder), strict=True):
            if conducts:
                gain = ratios.get(branch, branch.ratio)[branch.has_phase].mean() if branch.is_transformer else 1.0
                first, second = branch.ends
                graph.add_edge(first, second, gain=gain)
                graph.add_edge(second, first, gain=1 / gain)
        vm_pu = np.ones(len(feeder.buses))
        for slack in self.slacks:
            for near, far in nx.bfs_edges(graph, slack):
                vm_pu[far] = vm_pu[near] * graph[near][far]["gain"]
        return vm_pu

    def open_link_shunts(self, feeder: Feeder) -> list[Injection]:
        """Return what the open links draw to earth, from their ends that stay connected."""
        open_links = [link for link, is_closed in zip(feeder.links, self.closed, strict=True) if not is_closed]
        return [shunt for link in open_links for shunt in link.shunts_while_open]


@dataclass(frozen=True, eq=False)
class AcFlow:
    """The solution of an `AcCase`.

    Attributes:
        voltage: The phasors in per unit, with NaN where a phase is dead or absent: (buses, 3).
        loading: The current in each of `Feeder.branches`, as a share of its rating.
        slack_power: For each slack bus, the complex power that it gives on each phase.
        engine: The name of the engine that solved it, where several could have.
    """

    voltage: np.ndarray
    loading: np.ndarray
    slack_power: dict[int, np.ndarray]
    engine: str = ""


def is_plausible(feeder: Feeder, case: AcCase, flow: AcFlow) -> bool:
    """Return whether every live phase has a voltage of a believable size, and all loadings and powers are finite."""
    lowest_pu, highest_pu = PLAUSIBLE_PU
    vm_pu = np.abs(flow.voltage[case.live_phases(feeder)])
    is_finite = all(np.isfinite(values).all() for values in (flow.loading, *flow.slack_power.values()))
    return is_finite and bool(((vm_pu > lowest_pu) & (vm_pu < highest_pu)).all())


def turns_matrix(branch: Branch, ratio: np.ndarray) -> np.ndarray:
    """Return the 3 x 3 matrix from the phasors before a branch's ideal transformer to those behind it.

    It leaves out the shift that all three phases have in common.
    """
    if branch.shift_degree is None:
        return np.diag(ratio).astype(complex)
    return (ratio * PHASORS)[:, None] * phase_coupling(branch.shift_degree) / PHASORS


class BusPowers:
    """It sums the constant powers of loads, generators and sources by bus, for any case of one feeder."""

    def __init__(self, feeder: Feeder) -> None:
        elements = (*feeder.loads, *feeder.grid_followers)
        self._n_buses = len(feeder.buses)
        self._buses = np.array([element.bus for element in elements], int)
        self._connections = np.array([_WYE if element.delta is None else _DELTA for element in elements], int)
        powers = [complex_by_phase(element.power) if element.delta is None else element.delta for element in elements]
        self._powers = np.array(powers).reshape(-1, 3)

    def at(self, case: AcCase) -> np.ndarray:
        """Return the complex power that is drawn in wye, and then that in delta: (2, buses, 3).

        Generators, and the sources that are no slack, count as negative.
        """
        multipliers = np.concatenate([case.load_multipliers, -case.follower_multipliers])
        drawn = np.zeros((2, self._n_buses, 3), complex)
        np.add.at(drawn, (self._connections, self._buses), self._powers * multipliers[:, None])
        for bus, output in case.outputs.values():
            drawn[_WYE, bus] -= output
        return drawn


def complex_by_phase(power: np.ndarray) -> np.ndarray:
    """Return a vector of six powers as the complex power on each of the three phases."""
    return power[:3] + 1j * power[3:]


def slack_order(feeder: Feeder, design: Design) -> list[int]:
    """Return the positions of the design's sources, by falling voltage level and then by falling rating.

    An island without a grid takes the first of them that runs in it as its slack.
    """
    sources = design.batteries
    return sorted(range(len(sources)), key=lambda k: (-feeder.buses[sources[k].bus].vn_kv, -sources[k].sn_mva))


def ac_cases(study: Study, design: Design, scenario: Scenario, schedule: Schedule) -> list[AcCase]:
    """Return the case of each step. A source that is a slack holds the voltage that the schedule has for it."""
    feeder, carrying = study.feeder, schedule.carrying
    load_multipliers, follower_multipliers = schedule.power_multipliers(study, scenario)
    sources_by_rank = slack_order(feeder, design)
    cases = []
    for t, island_of in enumerate(study.topology.island_labels(carrying).T):
        live_grids = [segment for segment in study.topology.grid_segments if schedule.live[segment, t]]
        slacks = {feeder.segments[grid].buses[0]: feeder.segments[grid].grid_vm_pu or 1.0 for grid in live_grids}
        islands_with_slack = {island_of[grid] for grid in live_grids}
        outputs = {}
        for source in sources_by_rank:
            if not schedule.running[source, t]:
                continue
            bus = design.batteries[source].bus
            island = island_of[feeder.buses[bus].segment]
            if island in islands_with_slack:
                outputs[source] = bus, complex_by_phase(schedule.output[source, :, t])
            else:
                islands_with_slack.add(island)
                slacks[bus] = float(schedule.vm_pu[bus, 0, t])
        cases.append(
            AcCase(
                live=schedule.live[:, t],
                closed=carrying[:, t],
                load_multipliers=load_multipliers[:, t],
                follower_multipliers=follower_multipliers[:, t],
                tap_pos=schedule.tap_pos[:, t],
                slacks=slacks,
                outputs=outputs,
            )
        )
    return cases
