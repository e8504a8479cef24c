"""The batteries that can be ordered."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_blackstart.support.arguments import checked_number
from pp_blackstart.support.errors import BlackstartError, listing

# Each entry adds a binary variable for each site, so their number is limited.
_MOST_ENTRIES = 200
_FORM = "(sn_mva, max_e_mwh) or (sn_mva, max_e_mwh, price), or that with the model's name at the end"


class CatalogueEntry(NamedTuple):
    """A battery that can be ordered. Without a price, it is priced by its kVA and kWh. `model` is its name."""

    sn_mva: float
    max_e_mwh: float
    price: float | None = None
    model: str | None = None

    def has_size(self, mva: float, mwh: float) -> bool:
        """Return whether the entry has these sizes, but for the rounding of a saved file."""
        return math.isclose(self.sn_mva, mva, rel_tol=1e-8) and math.isclose(self.max_e_mwh, mwh, rel_tol=1e-8)


def clean_catalogue(value: Any) -> list[list[Any]]:
    """Validate the user's catalogue, and return it as plain lists that JSON keeps.

    It is a list of entries or a DataFrame. Each entry is a sequence or a dict with the fields of `CatalogueEntry`.
    """
    rows = value.to_dict("records") if isinstance(value, pd.DataFrame) else value
    if not _is_list(rows) or not 0 < len(rows) <= _MOST_ENTRIES:
        raise BlackstartError(
            f"bess_catalogue must list 1 to {_MOST_ENTRIES} entries, each {_FORM}, not be {str(value)[:80]!r}. "
            "None allows any size."
        )
    entries: list[CatalogueEntry] = []
    for number, row in enumerate(rows, 1):
        entry = _read_entry(f"bess_catalogue, entry {number}:", row)
        if any(other.has_size(entry.sn_mva, entry.max_e_mwh) for other in entries):
            raise BlackstartError(
                f"bess_catalogue has {entry.sn_mva:g} MVA with {entry.max_e_mwh:g} MWh twice. Keep one."
            )
        entries.append(entry)
    return [list(entry) if entry.model else [cell for cell in entry if cell is not None] for entry in entries]


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _read_entry(where: str, row: Any) -> CatalogueEntry:
    if isinstance(row, Mapping):
        row = _cells_by_name(where, row)
    if not _is_list(row) or len(row) not in (2, 3, 4):
        raise BlackstartError(f"{where} it must be {_FORM}, not {row!r}.")
    cells = CatalogueEntry(*row)
    return CatalogueEntry(
        sn_mva=checked_number(f"{where} sn_mva", cells.sn_mva, above=True),
        max_e_mwh=checked_number(f"{where} max_e_mwh", cells.max_e_mwh, above=True),
        price=checked_number(f"{where} price", cells.price) if _is_filled(cells.price) else None,
        model=_model_name(where, cells.model),
    )


def _is_filled(cell: object) -> bool:
    return not (pd.api.types.is_scalar(cell) and pd.isna(cell))


def _model_name(where: str, cell: object) -> str | None:
    """Return a model's name as text. A spreadsheet may have made a number of it."""
    if not _is_filled(cell):
        return None
    if not isinstance(cell, str | Real) or not str(cell).strip().isprintable():
        raise BlackstartError(f"{where} model must be a name on one line, not {cell!r}.")
    return str(cell).strip().removesuffix(".0" if isinstance(cell, float) else "") or None


def _cells_by_name(where: str, row: Mapping[Any, Any]) -> list[Any]:
    """Return the cells of a dict or of a DataFrame's row, in the order of `CatalogueEntry`."""
    other_columns = [repr(key) for key in row if key not in CatalogueEntry._fields]
    # Other columns, such as the maker's name, do no harm unless one of them was meant for the price.
    required = ("sn_mva", "max_e_mwh", "price") if other_columns else ("sn_mva", "max_e_mwh")
    for name in required:
        if name not in row:
            remedy = f"Rename or drop {listing(other_columns)}" if other_columns else "Add it"
            raise BlackstartError(f"{where} there is no column {name!r}. {remedy}.")
    return [row.get(name) for name in CatalogueEntry._fields]
