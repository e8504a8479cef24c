"""Batteries and generators are one list to the model, and have result tables of their own."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pp_blackstart.study.feeder import Battery
from pp_blackstart.tables.schema import columns_by_step

START_ACTIONS = {"bess_gfm": "start_bess", "gen_gfm": "start_gen"}
STOP_ACTIONS = {"bess_gfm": "stop_bess", "gen_gfm": "stop_gen"}
OFF_ACTIONS = ("shed_load", "open_switch", *STOP_ACTIONS.values())


def _column(table: str, name: str) -> str:
    return "fuel_percent" if (table, name) == ("gen_gfm", "soc_percent") else name


def source_table_columns(prefix: str, batteries: Sequence[Battery], **values: np.ndarray) -> dict[str, dict[str, Any]]:
    """The columns of the tables `prefix` + "bess" and "gen", from arrays of (batteries, steps)."""
    tables = {}
    for table in START_ACTIONS:
        own = [k for k, battery in enumerate(batteries) if battery.table == table]
        arrays = {_column(table, name): array[own] for name, array in values.items()}
        tables[prefix + table.removesuffix("_gfm")] = columns_by_step(
            table, [batteries[k].index for k in own], **arrays
        )
    return tables


def read_source_results(
    read: Callable[[str, str, list[Any], list[str]], np.ndarray], batteries: Sequence[Battery], columns: Sequence[str]
) -> np.ndarray:
    """(batteries, columns, steps), from a function that takes a table, its key, rows and columns."""
    parts, order = [], []
    for table in START_ACTIONS:
        own = [k for k, battery in enumerate(batteries) if battery.table == table]
        names = [_column(table, name) for name in columns]
        parts.append(read(f"res_bs_{table.removesuffix('_gfm')}", table, [batteries[k].index for k in own], names))
        order += own
    return np.concatenate(parts)[np.argsort(order)]
