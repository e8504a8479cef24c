"""Convert between the model's one list of sources and the net's separate result tables for batteries and generators."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pp_blackstart.study.design import Battery
from pp_blackstart.tables.schema import Columns, columns_by_step

# For each table of sources, the names of its actions in net.res_bs_action.
START_ACTIONS = {"bess_gfm": "start_bess", "gen_gfm": "start_gen"}
STOP_ACTIONS = {"bess_gfm": "stop_bess", "gen_gfm": "stop_gen"}
# All actions that switch something off.
OFF_ACTIONS = ("shed_load", "open_switch", *STOP_ACTIONS.values())
# For each table of sources, how the names of its result tables end.
_RESULT_SUFFIXES = {"bess_gfm": "bess", "gen_gfm": "gen"}


def source_table_columns(prefix: str, batteries: Sequence[Battery], **values: np.ndarray) -> dict[str, Columns]:
    """Return the columns of the tables `prefix` + "bess" and `prefix` + "gen", by table.

    `values` has an array of (batteries, steps) for each column. `batteries` includes the generators.
    """
    tables = {}
    for table, suffix in _RESULT_SUFFIXES.items():
        positions = [k for k, source in enumerate(batteries) if source.table == table]
        arrays = {_column_name(table, column): array[positions] for column, array in values.items()}
        tables[prefix + suffix] = columns_by_step(table, [batteries[k].index for k in positions], **arrays)
    return tables


def read_source_results(
    read: Callable[[str, str, list[Any], list[str]], np.ndarray], batteries: Sequence[Battery], columns: Sequence[str]
) -> np.ndarray:
    """Return columns of `net.res_bs_bess` and `net.res_bs_gen` as one array of (batteries, columns, steps).

    `read(table, key, rows, columns)` has to return such an array for one table, in which the column `key` holds the
    sources' indices, and `rows` are those wanted.
    """
    arrays = []
    read_order = []
    for table, suffix in _RESULT_SUFFIXES.items():
        positions = [k for k, source in enumerate(batteries) if source.table == table]
        names = [_column_name(table, column) for column in columns]
        arrays.append(read(f"res_bs_{suffix}", table, [batteries[k].index for k in positions], names))
        read_order += positions
    return np.concatenate(arrays)[np.argsort(read_order)]


def _column_name(table: str, column: str) -> str:
    """Return what a battery's result column is called for the sources of this table. A generator's charge is fuel."""
    if table == "gen_gfm" and column == "soc_percent":
        return "fuel_percent"
    return column
