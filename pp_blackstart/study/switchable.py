"""Which loads have a switch of their own, and in how many blocks they come on."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from pp_blackstart.study.feeder import Feeder, Injection
from pp_blackstart.study.settings.settings import Settings


def is_switchable(load: Injection, settings: Settings) -> bool:
    if not settings.field_rules:
        return not load.critical
    return settings.loads_switchable and not load.critical if load.switchable is None else load.switchable


def count_blocks(load: Injection, settings: Settings) -> int:
    return (load.blocks or 1) if settings.field_rules and is_switchable(load, settings) else 1


def with_blocks(feeder: Feeder, assumed: Iterable[Sequence[Any]]) -> Feeder:
    """The feeder with these counts, each given as the load's table, its index and its blocks."""
    counts = {(table, index): count for table, index, count in assumed}
    loads = (replace(x, blocks=counts[x.table, x.index]) if (x.table, x.index) in counts else x for x in feeder.loads)
    return replace(feeder, loads=tuple(loads))
