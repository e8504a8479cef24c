"""Playbooks in groups of similar ones, and a few playbooks that stand for all."""

from collections.abc import Sequence

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from pp_blackstart.study.scenario import per_step
from pp_blackstart.study.study import Study


def similar_groups(study: Study, most: int) -> list[np.ndarray]:
    """The playbooks in groups of similar outage and load."""
    leaders = [study.scenarios[members[0]] for members in study.playbooks]
    order = sorted(
        range(len(leaders)),
        key=lambda s: (-study.time.grid_return_step(leaders[s]), per_step(leaders[s].load, study.n_steps).sum()),
    )
    return np.array_split(np.array(order), min(len(order), most))


def _needs(study: Study) -> np.ndarray:
    """Each playbook's energy and peak while the grid is out, by worth and in units of their spread.

    A third, tiny figure tells those apart that differ only in their damage.
    """
    longest = [study.scenarios[members[0]] for members in study.playbooks]
    demands = [
        study.worth.per_hour @ study.demand.multipliers(x, "load")[:, : study.time.grid_return_step(x)] for x in longest
    ]
    needs = np.array([(demand.sum(), demand.max(initial=0)) for demand in demands])
    scaled = needs / (needs.std(axis=0) + 1e-9 * needs.max() + 1e-300)
    return np.column_stack([scaled, np.linspace(0, 1e-3, len(needs))])


def sample_weights(study: Study, weights: np.ndarray, most: int) -> np.ndarray:
    """The scenarios' weights in a sample of so many playbooks at most. Those outside the sample get none.

    The playbook that needs most energy stands for itself. The others form groups that are alike in their energy and
    their peak, and the one in the middle of each group gets the whole group's weight.
    """
    if len(study.playbooks) <= most:
        return weights
    needs, of_playbook = _needs(study), np.array([weights[members].sum() for members in study.playbooks])
    others = np.arange(len(needs)) != needs[:, 0].argmax()
    labels, sampled = np.zeros(len(needs), int), np.zeros(len(weights))
    labels[others] = fcluster(linkage(needs[others], "ward"), most - 1, "maxclust")
    for group in (np.flatnonzero(labels == label) for label in np.unique(labels)):
        middle = np.average(needs[group], axis=0, weights=of_playbook[group])
        s = group[np.linalg.norm(needs[group] - middle, axis=1).argmin()]
        sampled[study.playbooks[s]] = weights[study.playbooks[s]] * of_playbook[group].sum() / of_playbook[s]
    return sampled


def nearest_in_sample(study: Study, sample: Sequence[int]) -> list[int]:
    """For each playbook, the one in the sample whose energy and peak are nearest to its own."""
    needs = _needs(study)
    return [sample[np.linalg.norm(needs[list(sample)] - own, axis=1).argmin()] for own in needs]
