"""The linear power flow of the whole feeder, once the flows on its links are known.

A power is a vector of six: P on phases a, b, c in MW, then Q in Mvar.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pp_blackstart.physics.flow import required_phase_mva, transfer_matrix
from pp_blackstart.study.design import Design
from pp_blackstart.study.feeder import Feeder, Injection
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Schedule
from pp_blackstart.study.study import Study


def power_matrix(feeder: Feeder, elements: Sequence[Injection]) -> sparse.csr_array:
    """Return the matrix from the elements' multipliers to the six powers at each bus: (6 * buses, elements)."""
    powers = np.ravel([element.power for element in elements])
    buses = np.array([element.bus for element in elements], int)
    rows = (6 * buses[:, None] + np.arange(6)).ravel()
    columns = np.arange(len(elements)).repeat(6)
    return sparse.csr_array((powers, (rows, columns)), shape=(6 * len(feeder.buses), len(elements)))


def drawn_power(study: Study, design: Design, scenario: Scenario, schedule: Schedule) -> np.ndarray:
    """Return the power that leaves each bus other than through its own segment's branches: (buses, 6, steps).

    Loads, shunts and the flows into links count as positive, and generators and sources as negative.
    """
    feeder = study.feeder
    load_multipliers, follower_multipliers = schedule.power_multipliers(study, scenario)
    shunt_is_live = schedule.live[feeder.bus_segments[[shunt.bus for shunt in feeder.shunts]]]
    drawn = np.zeros((len(feeder.buses), 6, study.n_steps))
    for elements, multipliers in (
        (feeder.loads, load_multipliers),
        (feeder.grid_followers, -follower_multipliers),
        (feeder.shunts, shunt_is_live),
    ):
        drawn += (power_matrix(feeder, elements) @ multipliers).reshape(drawn.shape)
    for battery, output in zip(design.batteries, schedule.output, strict=True):
        drawn[battery.bus] -= output
    for link, flow in zip(feeder.links, schedule.flow, strict=True):
        first, second = link.branch.ends
        drawn[first] += transfer_matrix(link.branch.shift_degree) @ flow
        drawn[second] -= flow
    return drawn


def branch_flows(study: Study, drawn: np.ndarray, link_flows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the flow in each of `Feeder.branches`, and the power that each segment takes at its root.

    `drawn` is as from `drawn_power`. The results have the shapes (branches, 6, steps) and (segments, 6, steps).
    """
    at_roots, in_branches = [], [link_flows]
    for segment, tree in zip(study.feeder.segments, study.topology.trees, strict=True):
        flows = tree.flows(drawn[list(segment.buses)])
        at_roots.append(flows[0])
        in_branches.append(flows[1:])
    return np.concatenate(in_branches), np.array(at_roots)


def branch_loading(study: Study, flows: np.ndarray) -> np.ndarray:
    """Return each branch's flow as a share of its rating, on its fullest phase: (branches, steps)."""
    ratings_for_p_and_q = np.tile(study.topology.phase_ratings_mva, 2)
    return required_phase_mva(flows / ratings_for_p_and_q[:, :, None])
