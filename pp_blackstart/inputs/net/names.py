"""Find elements of the net by their name or their index.

Wherever the user refers to an element, text is a name and a number is an index.
"""

import unicodedata
from numbers import Integral

import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.equipment import BACKING_TABLES
from pp_blackstart.support.errors import BlackstartError, listing, suggestion


def element_names(net: pp.pandapowerNet, table: str) -> pd.Series:
    """Return the name of each row of a table, or "". A source has the name of its row in `storage` or `sgen`."""
    frame = net.get(table)
    if not isinstance(frame, pd.DataFrame):
        return pd.Series(dtype=object)
    if table in BACKING_TABLES:
        backing_table = BACKING_TABLES[table]
        return frame[backing_table].map(element_names(net, backing_table)).fillna("")
    return columns.texts(frame, "name")


def matching_rows(names: pd.Series, element: object) -> list[int]:
    """Return the rows that a name or an index refers to. `names` are a table's, from `element_names`.

    If no name matches exactly, capitals and extra blanks are ignored.
    """
    if isinstance(element, str):
        is_named = names != ""
        matches = names.index[(names == element.strip()) & is_named]
        if not len(matches):
            matches = names.index[(names.map(_normalized) == _normalized(element)) & is_named]
        return list(matches.tolist())
    if isinstance(element, Integral) and not isinstance(element, bool) and element in names.index:
        return [int(element)]
    return []


def suggest_names(names: pd.Series, element: object) -> str:
    """Return a sentence with the names that are most like the one asked for, or "". It begins with a space."""
    spellings = {_normalized(name): name for name in names if name}
    return suggestion(_normalized(str(element)), spellings, spellings.__getitem__)


def find_row(net: pp.pandapowerNet, table: str, element: object, names: pd.Series | None = None) -> int:
    """Return the one row with this name or index, or raise an error that helps to find it.

    Pass the table's `names` if they are at hand, to save reading them again.
    """
    if names is None:
        names = element_names(net, table)
    rows = matching_rows(names, element)
    if len(rows) == 1:
        return rows[0]
    if rows:
        choices = listing(f"{row} ({names[row]!r})" for row in rows)
        raise BlackstartError(f"net.{table} has {len(rows)} rows for {element!r}: {choices}. Give the index of one.")
    raise BlackstartError(f"net.{table} has no row {element!r}.{_hint_for_unknown(names, element)}")


def _hint_for_unknown(names: pd.Series, element: object) -> str:
    """Return advice on a name or an index that matches no row. It begins with a space."""
    if not isinstance(element, str):
        hint = " Give an index of that table, or a name as text."
        if matching_rows(names, str(element)):
            hint += f' For the one named so, write "{element}".'
        return hint
    if not any(names):
        return " Its rows have no names."
    some_names = listing(map(repr, names[names != ""]), most=6)
    return suggest_names(names, element) or f" Its names are {some_names}."


def _normalized(name: str) -> str:
    """Return a name in lower case, with single plain blanks, and with each accent joined to its letter.

    Pasted text may have non-breaking blanks, and in text from macOS an accent is a character of its own.
    """
    return " ".join(unicodedata.normalize("NFC", name.casefold()).split())
