"""Rank the buses of a segment as sites for a battery."""

from collections.abc import Mapping

import numpy as np

from pp_blackstart.study.study import Study

# Sites supply the same load if it agrees to so many decimals of a MW. A margin for rounding.
_DECIMALS = 9


def ranked_sites(study: Study, segment: int, beyond_mw: Mapping[int, float] | None = None) -> dict[int, float]:
    """Return a segment's sites, each with the load in MW that the segment's ratings let a battery there supply.

    Those that can supply most come first, and of those the nearest to the load. `beyond_mw` is the load that is to be
    supplied through each link. By default that is the load of the neighbouring segment.
    """
    position = study.topology.trees[segment].position
    load_mw = _load_at_buses(study, segment, beyond_mw)
    supplied_mw = _suppliable_load(study, segment, load_mw).round(_DECIMALS)
    distance = _distance_to_load(study, segment, load_mw)
    sites = sorted(
        study.feeder.segments[segment].sites, key=lambda bus: (-supplied_mw[position[bus]], distance[position[bus]])
    )
    return {bus: supplied_mw[position[bus]] for bus in sites}


def _load_at_buses(study: Study, segment: int, beyond_mw: Mapping[int, float] | None) -> np.ndarray:
    """Return the MW drawn at each of the segment's buses, with what each link there can pass of the load beyond it.

    This array and those below are in the order of the segment's tree: the root first, and each bus after its parent.
    """
    feeder, position = study.feeder, study.topology.trees[segment].position
    load_mw = np.array([load.mw for load in feeder.loads])
    at_all_buses = np.bincount([load.bus for load in feeder.loads], weights=load_mw, minlength=len(feeder.buses))
    at_buses = at_all_buses[list(feeder.segments[segment].buses)]
    for number, side in study.topology.ports[segment]:
        link = feeder.links[number]
        if beyond_mw is None:
            wanted_mw = load_mw[study.demand.load_segments == link.segments[1 - side]].sum()
        else:
            wanted_mw = beyond_mw.get(number, 0)
        at_buses[position[link.branch.ends[side]]] += min(wanted_mw, 3 * link.branch.phase_rating_mva.min())
    return at_buses


def _suppliable_load(study: Study, segment: int, load_mw: np.ndarray) -> np.ndarray:
    """Return the MW that a source at each bus could supply within the ratings of the segment's branches."""
    parent, branches = study.topology.trees[segment].parent, study.feeder.segments[segment].branches
    # The rating of the branch from each bus's parent. The root has none.
    rating_mva = [0.0, *(3 * branch.phase_rating_mva.min() for branch in branches)]
    supplied = load_mw.copy()
    # From the leaves inward, each bus gets what it can supply away from the root.
    for bus in reversed(range(1, len(supplied))):
        supplied[parent[bus]] += min(supplied[bus], rating_mva[bus])
    # From the root outward, it also gets what its parent can supply in all other directions.
    for bus in range(1, len(supplied)):
        elsewhere = supplied[parent[bus]] - min(supplied[bus], rating_mva[bus])
        supplied[bus] += min(elsewhere, rating_mva[bus])
    return supplied


def _distance_to_load(study: Study, segment: int, load_mw: np.ndarray) -> np.ndarray:
    """Return each bus's electrical distance to the loads, weighted by their MW, less that of the root."""
    tree = study.topology.trees[segment]
    behind_mw = load_mw.copy()
    for bus in reversed(range(1, len(behind_mw))):
        behind_mw[tree.parent[bus]] += behind_mw[bus]
    total_mw, distance = behind_mw[0], np.zeros(len(behind_mw))
    # Moving out along a branch brings the load behind it nearer, and takes the rest further away.
    for bus in range(1, len(behind_mw)):
        length = np.abs(tree.drop_matrices[bus]).max()
        distance[bus] = distance[tree.parent[bus]] + length * (total_mw - 2 * behind_mw[bus])
    return distance
