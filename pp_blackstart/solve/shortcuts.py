"""Where the search may solve a smaller model than the study's. `docs/method.md` says what each does to the bound."""

from collections import Counter

import networkx as nx
import numpy as np

from pp_blackstart.feeder.types import THREE_PHASES, Feeder
from pp_blackstart.model.scope import Shortcuts
from pp_blackstart.study.strain import strains
from pp_blackstart.study.study import Study

_MOST_PICK_UPS = 80


def find_shortcuts(study: Study) -> Shortcuts:
    return Shortcuts(_is_balanced(study.feeder), _bundles(study))


def _is_balanced(feeder: Feeder) -> bool:
    """Whether one phase stands for all. Then the mean of a plan's three rotations is as good, and balanced."""
    if not feeder.present.all() or any(tap.phases != THREE_PHASES for _, tap in feeder.regulators):
        return False
    powers = np.array([x.power for x in (*feeder.loads, *feeder.followers, *feeder.shunts)]).reshape(-1, 2, 3)
    by_phase = np.array([(b.ratio, b.phase_mva) for b in feeder.branches]).reshape(-1, 2, 3)
    arrays = [(powers, (2,)), (by_phase, (2,)), (np.array([b.z_pu for b in feeder.branches]).reshape(-1, 3, 3), (1, 2))]
    balanced = all(np.allclose(array, np.roll(array, 1, axis), 1e-9, 1e-13) for array, axis in arrays)
    return balanced and all(branch.phases == THREE_PHASES for branch in feeder.branches)


def _bundles(study: Study) -> list[list[int]]:
    """On a feeder with many loads, small neighbours of one kind that come on together.

    Their surge together must fit each short-time rating.
    """
    feeder, loads, others = study.feeder, study.feeder.loads, study.demand.switched_loads
    if len(others) <= _MOST_PICK_UPS:
        return []
    trees = nx.DiGraph([branch.ends for segment in feeder.segments for branch in segment.branches])
    trees.add_edges_from((-1, segment.buses[0]) for segment in feeder.segments)
    rank = {bus: k for k, bus in enumerate(nx.dfs_preorder_nodes(trees, -1))}
    size = sum(loads[k].mw for k in others) / _MOST_PICK_UPS
    strain = strains(study) if study.settings.field_rules else [{} for _ in loads]
    filling: dict[object, tuple[list[int], float, Counter[int]]] = {}
    bundles = []
    for k in sorted(others, key=lambda k: rank[loads[k].bus]):
        blocks = int(study.demand.blocks[k])
        kind = (
            feeder.buses[loads[k].bus].segment,
            study.demand.profile("load", loads[k]),
            study.worth.weight(loads[k]),
            loads[k].critical,
            blocks,
            *(loads[k].power[:3] != 0),
        )
        (members, mw, taken), own = filling.get(kind, ([], np.inf, Counter())), loads[k].mw / blocks
        if mw + own / 2 > size or any(taken[branch] + share > blocks for branch, share in strain[k].items()):
            members, mw, taken = [], 0.0, Counter()
            bundles.append(members)
        members.append(k)
        taken.update(strain[k])
        filling[kind] = members, mw + own, taken
    return bundles
