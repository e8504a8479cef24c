"""Group similar playbooks, and choose a sample of playbooks that stands for all.

A playbook is a group of scenarios that are solved together, and with foresight a single scenario. Here each is known by
its position in `Study.playbooks`, and is judged by its longest outage.
"""

from collections.abc import Sequence

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from pp_blackstart.study.scenario import Scenario, per_step
from pp_blackstart.study.study import Study

# The range of the third coordinate of `_demand_points`. It is tiny beside the spread of the other two, which is 1.
_TIE_BREAKER = 1e-3


def similar_groups(study: Study, max_groups: int) -> list[np.ndarray]:
    """Return the playbooks in groups of about equal size, sorted by falling outage length and then by rising load."""
    scenarios = _longest_outages(study)

    def rank(playbook: int) -> tuple[int, float]:
        scenario = scenarios[playbook]
        return -study.time.grid_return_step(scenario), per_step(scenario.load, study.n_steps).sum()

    order = sorted(range(len(scenarios)), key=rank)
    return np.array_split(np.array(order), min(len(order), max_groups))


def sample_weights(study: Study, weights: np.ndarray, max_playbooks: int) -> np.ndarray:
    """Return the scenarios' `weights` moved onto a sample of playbooks. Scenarios outside the sample get 0.

    The playbook that needs most energy stands for itself. The others form clusters that are alike in their energy and
    their peak, and the one nearest to the centre of each cluster gets the whole cluster's weight.
    """
    if len(study.playbooks) <= max_playbooks:
        return weights
    points = _demand_points(study)
    playbook_weights = np.array([weights[members].sum() for members in study.playbooks])

    # The hardest playbook keeps the label 0, and SciPy's labels begin at 1.
    energies = points[:, 0]
    is_clustered = np.arange(len(points)) != energies.argmax()
    labels = np.zeros(len(points), int)
    labels[is_clustered] = fcluster(linkage(points[is_clustered], "ward"), max_playbooks - 1, "maxclust")

    sampled = np.zeros(len(weights))
    for label in np.unique(labels):
        cluster = np.flatnonzero(labels == label)
        centre = np.average(points[cluster], axis=0, weights=playbook_weights[cluster])
        chosen = cluster[_nearest(points[cluster], centre)]
        members = study.playbooks[chosen]
        sampled[members] = weights[members] * playbook_weights[cluster].sum() / playbook_weights[chosen]
    return sampled


def nearest_in_sample(study: Study, sample: Sequence[int]) -> list[int]:
    """Return for each playbook the one in the sample whose energy and peak are nearest to its own."""
    points = _demand_points(study)
    sampled_points = points[list(sample)]
    return [sample[_nearest(sampled_points, point)] for point in points]


def _longest_outages(study: Study) -> list[Scenario]:
    return [study.scenarios[members[0]] for members in study.playbooks]


def _demand_points(study: Study) -> np.ndarray:
    """Return a point for each playbook, such that playbooks of similar demand lie close together: (playbooks, 3).

    The first two coordinates are the energy and the peak while the grid is out, by worth and in units of their spread.
    The third tells those apart that differ only in their damage.
    """
    energy_and_peak = []
    for scenario in _longest_outages(study):
        during_outage = study.demand.multipliers(scenario, "load")[:, : study.time.grid_return_step(scenario)]
        worth = study.worth.per_hour @ during_outage
        energy_and_peak.append((worth.sum(), worth.max(initial=0)))
    points = np.array(energy_and_peak)
    # The two small terms keep a spread that is mere round-off, or 0, from being magnified.
    spread = points.std(axis=0) + 1e-9 * points.max() + 1e-300
    return np.column_stack([points / spread, np.linspace(0, _TIE_BREAKER, len(points))])


def _nearest(points: np.ndarray, target: np.ndarray) -> int:
    """Return the position of the point that is nearest to the target."""
    return int(np.linalg.norm(points - target, axis=1).argmin())
