"""The batteries that can be ordered."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_blackstart.support.arguments import checked_number
from pp_blackstart.support.errors import BlackstartError, listing

_COLUMNS = ("sn_mva", "max_e_mwh", "price")
_MOST_ENTRIES = 200
_FORM = "(sn_mva, max_e_mwh) or (sn_mva, max_e_mwh, price)"


def clean_catalogue(value: Any) -> list[list[float]]:
    """From a list of entries, or from a DataFrame with those columns. An entry may be a dict of them too."""
    rows = value.to_dict("records") if isinstance(value, pd.DataFrame) else value
    if not _is_list(rows) or not 0 < len(rows) <= _MOST_ENTRIES:
        raise BlackstartError(
            f"bess_catalogue must list 1 to {_MOST_ENTRIES} entries, each {_FORM}, not be {str(value)[:80]!r}. "
            "None allows any size."
        )
    entries: list[list[float]] = []
    for k, row in enumerate(rows, 1):
        entry = _entry(f"bess_catalogue, entry {k}:", row)
        if any(entry_has_size(other, *entry[:2]) for other in entries):
            raise BlackstartError(f"bess_catalogue has {entry[0]:g} MVA with {entry[1]:g} MWh twice. Keep one.")
        entries.append(entry)
    return entries


def entry_has_size(entry: Sequence[float], mva: float, mwh: float) -> bool:
    """Whether it has these sizes, but for the rounding of a saved file."""
    return math.isclose(entry[0], mva, rel_tol=1e-8) and math.isclose(entry[1], mwh, rel_tol=1e-8)


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _entry(where: str, row: Any) -> list[float]:
    if isinstance(row, Mapping):
        # Other columns, such as the maker's name, do no harm unless one of them was meant for the price.
        others = [repr(key) for key in row if key not in _COLUMNS]
        if missing := [name for name in _COLUMNS[: 2 + bool(others)] if name not in row]:
            remedy = f"Rename or drop {listing(others)}" if others else "Add it"
            raise BlackstartError(f"{where} there is no column {missing[0]!r}. {remedy}.")
        row = [row[name] for name in _COLUMNS if name in row]
    if not _is_list(row) or len(row) not in (2, 3):
        raise BlackstartError(f"{where} it must be {_FORM}, not {row!r}.")
    cells = row[:2] if pd.api.types.is_scalar(row[-1]) and pd.isna(row[-1]) else row
    return [
        checked_number(f"{where} {name}", cell, above=name != "price")
        for name, cell in zip(_COLUMNS, cells, strict=False)
    ]
