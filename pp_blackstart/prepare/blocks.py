"""Divide large switchable loads into equal blocks, where the net does not say how many they have."""

from dataclasses import replace

from pp_blackstart.study.study import Study
from pp_blackstart.study.switchable import with_blocks
from pp_blackstart.support.errors import listing


def settle_blocks(study: Study) -> tuple[Study, list[str]]:
    """Return the study with the assumed blocks, and a note that names them. A motor is never divided."""
    settings, feeder = study.settings, study.feeder
    if not settings.field_rules:
        return study, []
    assumed = []
    for position in study.demand.switched_loads:
        load = feeder.loads[position]
        # The rounding keeps a load of exactly one block's size whole.
        size_in_blocks = round(100 * load.mw / feeder.load_mw / settings.block_percent, 9)
        if load.blocks is None and load.table != "motor" and size_in_blocks > 1:
            assumed.append((load.table, load.index, int(size_in_blocks) + 1))
    if not assumed:
        return study, []
    divided = listing((f"{table} {row} in {count}" for table, row, count in assumed), 4)
    note = (
        f"A load above {settings.block_percent:g} % of the net's is taken for a district that comes on in equal "
        f"blocks: {divided}. The column blocks overrides that."
    )
    return replace(study, feeder=with_blocks(feeder, assumed)), [note]
