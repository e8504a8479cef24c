"""Scenarios in groups, each of which can be replaced by its mean."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from pp_blackstart.scenarios.scenario import element_key, per_step
from pp_blackstart.study.study import Study


def similar_groups(study: Study, most: int) -> list[np.ndarray]:
    """The playbooks in groups of similar outage and load."""
    leaders = [study.scenarios[members[0]] for members in study.playbooks]
    order = sorted(
        range(len(leaders)),
        key=lambda s: (-study.time.grid_step(leaders[s]), per_step(leaders[s].load, study.n_steps).sum()),
    )
    return np.array_split(np.array(order), min(len(order), most))


def hardest_apart(study: Study, most: int) -> list[np.ndarray]:
    """Alone the scenario with most demand while the grid is out, and the others in so many groups at most.

    A mean hides what its members need, so they are alike in their peak and their energy.
    """
    back = np.array([study.time.grid_step(own) for own in study.scenarios])
    demands = [
        study.worth.per_hour @ study.demand.levels(own, "load")[:, :steps]
        for own, steps in zip(study.scenarios, back, strict=True)
    ]
    needs = np.array([(own.sum(), own.max(initial=0)) for own in demands])
    others = np.argsort(-back, kind="stable")
    others = others[others != (hardest := int(needs[:, 0].argmax()))]
    if len(others) <= most:
        return [*others[:, None], np.array([hardest])]
    # Scenarios that differ only in their damage are told apart by their order.
    points = np.column_stack(
        [needs / (needs.std(axis=0) + 1e-9 * needs.max() + 1e-300), np.linspace(0, 1e-3, len(back))]
    )
    labels = fcluster(linkage(points[others], "ward"), most, "maxclust")
    return [*(others[labels == own] for own in dict.fromkeys(labels)), np.array([hardest])]


def averaged(study: Study, groups: Sequence[Sequence[int] | np.ndarray]) -> Study:
    """The study with each of these groups of scenarios replaced by its mean, which has one member's outage."""
    study, means, followed = replace(study, foresight=True), [], {"load": ("load", ""), "pv": ("pv", "")}
    for kind, elements in (("load", study.feeder.loads), ("pv", study.feeder.generators)):
        followed |= {element_key(x.table, x.index): p for x in elements if (p := study.demand.profile(kind, x))[1]}
    for group in groups:
        members = [study.scenarios[s] for s in group]
        weights = np.array([member.probability for member in members])
        profiles = {
            key: np.average([study.demand.level(member, profile) for member in members], 0, weights + 1e-12).tolist()
            for key, profile in followed.items()
        }
        lengths = np.array([min(study.time.grid_step(member), study.n_steps) for member in members])
        apart = np.abs(lengths - np.average(lengths, weights=weights + 1e-12))
        nearest = np.flatnonzero(apart < apart.min() + 1e-9)
        load, pv, middle = profiles.pop("load"), profiles.pop("pv"), members[nearest[len(nearest) // 2]]
        means.append(replace(middle, probability=min(weights.sum(), 1), load=load, pv=pv, profiles=profiles))
    return replace(study, scenarios=tuple(means))
