"""Add many rows to one of pandapower's tables at once. Its `create_` calls take milliseconds for each row."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandapower as pp
import pandas as pd


def append_rows(
    net: pp.pandapowerNet, table: str, rows: Sequence[Mapping[str, Any]], index: Sequence[int] | None = None
) -> list[int]:
    """Append the rows to the table, and return their indices. Without `index`, those follow the table's highest.

    Rows are in service unless they say otherwise. Other flags that they lack are False, and `const_` shares are 0.
    """
    existing = net[table]
    if index is None:
        first = int(max(existing.index, default=-1)) + 1
        index = range(first, first + len(rows))
    index = list(index)
    if not rows:
        return index

    defaults = _default_row(existing)
    new = pd.DataFrame([defaults | dict(row) for row in rows], pd.Index(index, dtype="int64"))
    dtypes = {column: dtype for column, dtype in existing.dtypes.items() if column in new}
    new = new.astype(dtypes).reindex(columns=existing.columns.union(new.columns, sort=False))
    net[table] = _concatenated(existing, new) if len(existing) else new
    return index


def _default_row(table: pd.DataFrame) -> dict[str, Any]:
    """Return the values for the columns in which NaN will not do."""
    flags = {column: column == "in_service" for column in table.select_dtypes(bool)}
    texts = dict.fromkeys(table.select_dtypes(object))
    voltage_dependent_shares = dict.fromkeys(table.filter(regex="^const_"), 0.0)
    return {**flags, **texts, **voltage_dependent_shares}


def _concatenated(existing: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Join the two parts of a table, after giving a column that is empty in one part the type that it has in the other.

    pandas is about to change the type that it gives such a column, and warns of that.
    """
    integer_columns = existing.select_dtypes("integer").columns
    # An empty column cannot be cast to integers, so it is left out.
    empty_integer_columns = integer_columns[new[integer_columns].isna().all()]
    new = new.astype(existing.dtypes.drop(integer_columns).to_dict()).drop(columns=empty_integer_columns)
    empty_before = [column for column in existing if column in new and existing[column].isna().all()]
    existing = existing.astype({column: new[column].dtype for column in empty_before})
    return pd.concat([existing, new])
