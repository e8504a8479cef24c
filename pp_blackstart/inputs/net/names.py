"""Elements by their name or their index."""

import unicodedata
from numbers import Integral

import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.equipment import BACKING_TABLES
from pp_blackstart.support.errors import BlackstartError, listing, suggestion


def element_names(net: pp.pandapowerNet, table: str) -> pd.Series:
    """Of a table's rows, or "". A source bears the name of its row in pandapower's own table."""
    frame = net.get(table)
    if not isinstance(frame, pd.DataFrame):
        return pd.Series(dtype=object)
    if table in BACKING_TABLES:
        return frame[BACKING_TABLES[table]].map(element_names(net, BACKING_TABLES[table])).fillna("")
    return columns.texts(frame, "name")


def _plain(name: str) -> str:
    """An accent may be a character of its own, as it is in text from macOS, and a blank may not break."""
    return " ".join(unicodedata.normalize("NFC", name.casefold()).split())


def matching_rows(known: pd.Series, given: object) -> list[int]:
    """Text is a name, and a number an index. Capitals and blanks count only if some name has just these."""
    if isinstance(given, str):
        exact = known.index[(known == given.strip()) & (known != "")]
        return list(
            (exact if len(exact) else known.index[(known.map(_plain) == _plain(given)) & (known != "")]).tolist()
        )
    is_index = isinstance(given, Integral) and not isinstance(given, bool)
    return [int(given)] if is_index and given in known.index else []  # type: ignore[call-overload]


def suggest_names(known: pd.Series, given: object) -> str:
    """A sentence with the names that are most like a given one, or "". It begins with a space."""
    spelt = {_plain(name): name for name in known if name}
    return suggestion(_plain(str(given)), spelt, spelt.__getitem__)


def find_row(net: pp.pandapowerNet, table: str, given: object, known: pd.Series | None = None) -> int:
    """The one row with this name or index. `known` are the table's names, if they are at hand."""
    known = element_names(net, table) if known is None else known
    rows = matching_rows(known, given)
    if len(rows) > 1:
        found = listing(f"{row} ({known[row]!r})" for row in rows)
        raise BlackstartError(f"net.{table} has {len(rows)} rows for {given!r}: {found}. Give the index of one.")
    if not rows and not isinstance(given, str):
        hint = f' For the one named so, write "{given}".' if matching_rows(known, str(given)) else ""
        raise BlackstartError(
            f"net.{table} has no row {given!r}. Give an index of that table, or a name as text.{hint}"
        )
    if not rows:
        some = (
            f" Its names are {listing(map(repr, known[known != '']), 6)}." if any(known) else " Its rows have no names."
        )
        raise BlackstartError(f"net.{table} has no row {given!r}.{suggest_names(known, given) or some}")
    return rows[0]
