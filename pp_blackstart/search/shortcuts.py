"""Where the search may solve a smaller model than the study's. `docs/method.md` says what each does to the bound."""

import networkx as nx
import numpy as np

from pp_blackstart.model.scope import Shortcuts
from pp_blackstart.study.study import Study
from pp_blackstart.validation.ac.symmetry import is_balanced

_MOST_PICK_UPS = 80


def find_shortcuts(study: Study) -> Shortcuts:
    return Shortcuts(is_balanced(study.feeder), _bundles(study))


def _bundles(study: Study) -> list[list[int]]:
    """On a feeder with many loads, small neighbours of one kind that come on together."""
    feeder, loads, others = study.feeder, study.feeder.loads, study.demand.switched_loads
    if len(others) <= _MOST_PICK_UPS:
        return []
    trees = nx.DiGraph([branch.ends for segment in feeder.segments for branch in segment.branches])
    trees.add_edges_from((-1, segment.buses[0]) for segment in feeder.segments)
    rank = {bus: k for k, bus in enumerate(nx.dfs_preorder_nodes(trees, -1))}
    size = sum(loads[k].mw for k in others) / _MOST_PICK_UPS
    filling: dict[object, tuple[list[int], float]] = {}
    bundles = []
    for k in sorted(others, key=lambda k: rank[loads[k].bus]):
        blocks = int(study.demand.block_counts[k])
        kind = (
            feeder.buses[loads[k].bus].segment,
            study.demand.profile_key("load", loads[k]),
            study.worth.weight(loads[k]),
            loads[k].critical,
            study.demand.cold_load_states[k],
            study.transient_rules.motor_pickups.get(k),
            *(loads[k].power[:3] != 0),
        )
        (members, mw), block_mw = filling.get(kind, ([], np.inf)), loads[k].mw / blocks
        if mw + block_mw / 2 > size:
            members, mw = [], 0.0
            bundles.append(members)
        members.append(k)
        filling[kind] = members, mw + block_mw
    return bundles
