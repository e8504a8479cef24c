"""Add many rows to one of pandapower's own tables at once. Its `create_` calls take milliseconds for each."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandapower as pp
import pandas as pd


def append_rows(
    net: pp.pandapowerNet, table: str, rows: Sequence[Mapping[str, Any]], index: Sequence[int] | None = None
) -> list[int]:
    """Rows are in service unless they say otherwise. Other flags that they lack are False, and const_ shares 0."""
    old = net[table]
    first = int(max(old.index, default=-1)) + 1
    index = list(range(first, first + len(rows)) if index is None else index)
    if rows:
        defaults: dict[str, Any] = {name: name == "in_service" for name in old.select_dtypes(bool)}
        defaults |= dict.fromkeys(old.select_dtypes(object)) | dict.fromkeys(old.filter(regex="^const_"), 0.0)
        new = pd.DataFrame([defaults | dict(row) for row in rows], pd.Index(index, dtype="int64"))
        kinds = {name: kind for name, kind in old.dtypes.items() if name in new}
        new = new.astype(kinds).reindex(columns=old.columns.union(new.columns, sort=False))
        if len(old):
            # pandas is about to change the type that it gives a column which one part has empty.
            whole = old.select_dtypes("integer").columns
            new = new.astype(old.dtypes.drop(whole).to_dict()).drop(columns=whole[new[whole].isna().all()])
            old = old.astype({name: new[name].dtype for name in old if name in new and old[name].isna().all()})
        net[table] = pd.concat([old, new]) if len(old) else new
    return index
