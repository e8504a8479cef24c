"""Reading columns of the net's tables, with an error that names the rows that cannot be read."""

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.study.feeder import Phases
from pp_blackstart.support.errors import BlackstartError, refuse_rows

_EMPTY = {"nan", "None", "<NA>", "NaT"}


def numbers(frame: pd.DataFrame, table: str, column: str, default: float | None = None) -> pd.Series:
    """A column as floats. Empty cells take `default`; without one, each cell must be a finite number."""
    if column not in frame:
        if default is None and len(frame):
            raise BlackstartError(f"net.{table} has no column {column!r}. Add it.")
        return pd.Series(default, frame.index, float)
    raw = frame[column]
    values = (raw if raw.dtype == float else pd.to_numeric(raw, errors="coerce").astype(float)).to_numpy()
    bad = ~np.isfinite(values) if default is None else np.isnan(values) & pd.notna(raw.to_numpy())
    refuse_rows(table, frame.index[bad] if bad.any() else (), f"{column} is not a finite number", "Enter one")
    return pd.Series(np.where(np.isnan(values), default or 0.0, values), frame.index)


def positive_numbers(frame: pd.DataFrame, table: str, column: str, *, zero: bool = False) -> pd.Series:
    """An optional column of finite numbers above 0, or with `zero` from 0 on. Empty cells are NaN."""
    values = numbers(frame, table, column, np.nan)
    bad = frame.index[(values < 0 if zero else values <= 0) | np.isinf(values)]
    wanted = "0 or a positive number" if zero else "a positive number"
    refuse_rows(table, bad, f"{column} is not {wanted}", "Correct it, or leave it empty")
    return values


def flags(frame: pd.DataFrame, table: str, column: str, default: bool) -> pd.Series:
    """A column as bools. Empty cells take `default`."""
    if column not in frame:
        return pd.Series(default, frame.index, bool)
    if frame[column].dtype == bool:
        return frame[column].copy()
    raw = frame[column].astype(object)
    known = raw.notna()
    refuse_rows(table, frame.index[known & ~raw.isin([0, 1])], f"{column} is not True or False", "Enter one of them")
    return pd.Series([bool(v) if k else default for v, k in zip(raw, known, strict=True)], frame.index, dtype=bool)


def texts(frame: pd.DataFrame, column: str) -> pd.Series:
    """A column as stripped text. Empty cells are "", also where pandapower has turned them into text."""
    raw = frame[column].tolist() if column in frame else [None] * len(frame)
    return pd.Series(["" if str(cell) in _EMPTY else str(cell).strip() for cell in raw], frame.index, dtype=object)


def phases(frame: pd.DataFrame, table: str, column: str = "phases") -> dict[int, Phases]:
    """Each row's phases, from an optional column that has "abc", "ac", "b" and so on."""
    result, bad = {}, []
    for row, text in texts(frame, column).items():
        letters = text.lower() or "abc"
        result[row] = tuple(phase for phase, letter in enumerate("abc") if letter in letters)
        if len(letters) != len(result[row]):
            bad.append(row)
    refuse_rows(table, bad, f"{column} is not made of a, b and c", 'Write it like "abc" or "b"')
    return result


def in_service(net: pp.pandapowerNet, table: str, *bus_columns: str) -> pd.DataFrame:
    """The rows of a table that are in service, on buses that are in service."""
    frame = net[table] if table in net else pd.DataFrame(columns=bus_columns)
    if not len(frame):
        return frame
    refuse_rows(table, frame.index[frame.index.duplicated()], "the index is repeated", "Give each row its own")
    frame = frame[flags(frame, table, "in_service", True)]
    for column in bus_columns:
        missing = frame.index[~frame[column].isin(net.bus.index)]
        refuse_rows(table, missing, f"{column} is not in net.bus", "Correct or drop them")
        frame = frame[frame[column].isin(net.bus.index[flags(net.bus, "bus", "in_service", True)])]
    return frame


def label(frame: pd.DataFrame, row: int) -> str:
    """A row's name, or its index if it has none."""
    name = frame.at[row, "name"] if "name" in frame else None
    return str(row) if pd.isna(name) or name == "" else str(name)
