"""The linear power flow of the whole feeder, once the flows on its links are known."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pp_blackstart.physics.flow import required_phase_mva, transfer_matrix
from pp_blackstart.study.feeder import Design, Feeder, Injection
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Schedule
from pp_blackstart.study.study import Study


def power_matrix(feeder: Feeder, elements: Sequence[Injection]) -> sparse.csr_array:
    """From the elements' multipliers to the six powers at each bus."""
    powers, buses = np.ravel([x.power for x in elements]), np.array([x.bus for x in elements], int)
    cells = (6 * buses[:, None] + np.arange(6)).ravel(), np.arange(len(powers)) // 6
    return sparse.csr_array((powers, cells), (6 * len(feeder.buses), len(buses)))


def drawn_power(study: Study, design: Design, scenario: Scenario, schedule: Schedule) -> np.ndarray:
    """What leaves each bus other than into its own segment: (buses, 6, steps)."""
    feeder = study.feeder
    drawn = np.zeros((len(feeder.buses), 6, study.n_steps))

    def add(elements: Sequence[Injection], shares: np.ndarray) -> None:
        drawn[:] += (power_matrix(feeder, elements) @ shares).reshape(drawn.shape)

    loads, generators = schedule.power_multipliers(study, scenario)
    add(feeder.loads, loads)
    add(feeder.grid_followers, -generators)
    add(feeder.shunts, schedule.live[feeder.bus_segments[[shunt.bus for shunt in feeder.shunts]]])
    for battery, output in zip(design.batteries, schedule.output, strict=True):
        drawn[battery.bus] -= output
    for link, flow in zip(feeder.links, schedule.flow, strict=True):
        drawn[link.branch.ends[0]] += transfer_matrix(link.branch.shift_degree) @ flow
        drawn[link.branch.ends[1]] -= flow
    return drawn


def branch_flows(study: Study, drawn: np.ndarray, link_flows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flow in each of the feeder's branches, and the power that each segment takes at its root."""
    flows = [
        tree.flows(drawn[list(s.buses)]) for s, tree in zip(study.feeder.segments, study.topology.trees, strict=True)
    ]
    return np.concatenate([link_flows, *(own[1:] for own in flows)]), np.array([own[0] for own in flows])


def branch_loading(study: Study, flows: np.ndarray) -> np.ndarray:
    """Each branch's share of its rating in each step."""
    return required_phase_mva(flows / np.tile(study.topology.phase_ratings_mva, 2)[:, :, None])
