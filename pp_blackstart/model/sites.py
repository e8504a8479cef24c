"""Which bus of a segment suits a battery."""

from collections.abc import Mapping

import numpy as np

from pp_blackstart.study.study import Study


def ranked_sites(study: Study, m: int, beyond_mw: Mapping[int, float] | None = None) -> dict[int, float]:
    """A segment's candidate buses, each with the load in MW that the segment's ratings let it supply.

    Those that can supply most come first, and of those the nearest to the load. `beyond_mw` is the load that is to be
    supplied through each link. By default that is the load of the neighbouring segment.
    """
    feeder, tree, segment = study.feeder, study.topology.trees[m], study.feeder.segments[m]
    load_mw = np.array([load.mw for load in feeder.loads])
    behind = np.bincount([load.bus for load in feeder.loads], load_mw, len(feeder.buses))[list(segment.buses)]
    for e, side in study.topology.ports[m]:
        link = feeder.links[e]
        mw = (
            load_mw[study.demand.load_segments == link.segments[1 - side]].sum()
            if beyond_mw is None
            else beyond_mw.get(e, 0)
        )
        behind[tree.position[link.branch.ends[side]]] += min(mw, 3 * link.branch.phase_rating_mva.min())
    ratings, supplied = [0.0, *(3 * branch.phase_rating_mva.min() for branch in segment.branches)], behind.copy()
    for k in range(len(behind) - 1, 0, -1):
        behind[tree.parent[k]] += behind[k]
        supplied[tree.parent[k]] += min(supplied[k], ratings[k])
    # Moving out along a branch brings the load beyond it nearer, and the rest further away.
    distance = np.zeros(len(behind))
    for k in range(1, len(behind)):
        supplied[k] += min(supplied[tree.parent[k]] - min(supplied[k], ratings[k]), ratings[k])
        distance[k] = distance[tree.parent[k]] + np.abs(tree.drop_matrices[k]).max() * (behind[0] - 2 * behind[k])
    ranks = {bus: (-round(supplied[tree.position[bus]], 9), distance[tree.position[bus]]) for bus in segment.sites}
    return {bus: -ranks[bus][0] for bus in sorted(ranks, key=ranks.__getitem__)}
