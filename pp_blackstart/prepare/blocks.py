"""The blocks of the switchable loads for which the net gives none."""

from dataclasses import replace

from pp_blackstart.study.study import Study
from pp_blackstart.study.switchable import with_blocks
from pp_blackstart.support.errors import listing


def settle_blocks(study: Study) -> tuple[Study, list[str]]:
    """The study with them, and a note that says what was assumed. A motor is never divided."""
    s, feeder, large = study.settings, study.feeder, []
    for load in (feeder.loads[k] for k in study.demand.switched_loads if s.field_rules):
        size = round(100 * load.mw / feeder.load_mw / s.block_percent, 9)
        if load.blocks is None and load.table != "motor" and size > 1:
            large.append((load.table, load.index, int(size) + 1))
    if not large:
        return study, []
    note = (
        f"A load above {s.block_percent:g} % of the net's is taken for a district that comes on in equal blocks: "
        f"{listing(('{} {} in {}'.format(*row) for row in large), 4)}. The column blocks overrides that."
    )
    return replace(study, feeder=with_blocks(feeder, large)), [note]
