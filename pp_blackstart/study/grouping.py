"""Scenarios in groups, each of which can be replaced by its mean."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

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
    """Similar scenarios, and alone the one with most demand while the grid is out. A mean would hide what it needs."""
    study = replace(study, foresight=True)
    demand = [
        study.worth.per_hour @ study.demand.levels(x, "load")[:, : study.time.grid_step(x)].sum(axis=1)
        for x in study.scenarios
    ]
    hardest = int(np.argmax(demand))
    return [
        *(own[own != hardest] for own in similar_groups(study, most) if (own != hardest).any()),
        np.array([hardest]),
    ]


def averaged(study: Study, groups: Sequence[Sequence[int] | np.ndarray]) -> Study:
    """The study with each of these groups of scenarios replaced by its mean. It bounds nothing."""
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
        load, pv, middle = profiles.pop("load"), profiles.pop("pv"), members[len(members) // 2]
        means.append(replace(middle, probability=min(weights.sum(), 1), load=load, pv=pv, profiles=profiles))
    return replace(study, scenarios=tuple(means))
