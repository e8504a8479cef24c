"""The cells of a workbook, read as a stream, so that a sheet costs what it holds and not what it spans."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import openpyxl

from pp_blackstart.support.errors import BlackstartError, listing

Row = Sequence[object]
# Each with its number, counted from 1.
Rows = list[tuple[int, Row]]

_MOST_EMPTY_CELLS = 20_000_000
_MOST_ROWS = 1_048_576
# A very repetitive sheet of scenarios packs to about a fourteenth.
_MOST_PACKING, _SMALL_BYTES = 100, 10_000_000
# In a number format: colours and conditions, padding, and text that is shown as it is.
_HIDDEN, _LITERAL = re.compile(r"\[[^\[\]]*\]|[_*]."), re.compile(r'"[^"]*"|\\.')


@dataclass(frozen=True)
class PercentCell:
    """A number that a sheet shows with a percent sign. Its text is what a CSV file would hold, unrounded."""

    shown: Decimal

    def __str__(self) -> str:
        return f"{self.shown:f}%"


def read_sheet(data: bytes, is_header: Callable[[Row], bool], most_bytes: int) -> Rows:
    """The rows of the one sheet that has a header row, or none. Empty ones are left out."""
    try:
        most_bytes = min(most_bytes, max(_SMALL_BYTES, _MOST_PACKING * len(data)))
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > most_bytes:
            raise ValueError(f"it unpacks to more than {most_bytes // 10**6} MB")
        # openpyxl warns of what it would lose on saving.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            sheets = dict(_sheets(data))
    except Exception as error:  # openpyxl raises many kinds for a damaged file
        raise BlackstartError(f"The file is not a readable xlsx workbook: {error}. Save it anew, or as CSV.") from None
    found = [title for title, rows in sheets.items() if any(is_header(row) for _, row in rows)]
    if len(found) > 1:
        raise BlackstartError(f"Sheets {listing(map(repr, found))} all hold scenarios. Keep one.")
    return sheets[found[0]] if found else []


def _sheets(data: bytes) -> Iterator[tuple[str, Rows]]:
    books = [openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False)]
    n_empty = 0
    for results, formulas in zip(*(book.worksheets for book in books), strict=True):
        results.reset_dimensions()
        formulas.reset_dimensions()
        rows: Rows = []
        for number, (cells, written) in enumerate(zip(results.rows, formulas.values, strict=True), 1):
            if not written and number <= _MOST_ROWS:
                continue
            n_empty += (own := written.count(None))
            if number > _MOST_ROWS or n_empty > _MOST_EMPTY_CELLS:
                raise ValueError(f"sheet {results.title!r} has cells far from its table")
            if own < len(written):
                # A formula that was never calculated must not pass for an empty cell.
                row = [raw if cell.value is None else _value(cell) for cell, raw in zip(cells, written, strict=True)]
                rows.append((number, row))
        yield results.title, rows


def _value(cell: Any) -> object:
    if type(cell.value) not in (int, float):
        return cell.value
    try:
        style = _HIDDEN.sub("", cell.number_format).partition(";")[0]
    except IndexError:  # Some programs write no styles
        return cell.value
    if "%" not in style:
        return cell.value
    # A sign in quotes is only shown, whereas a bare one also multiplies by 100.
    return PercentCell(Decimal(str(cell.value)).scaleb(2 * ("%" in _LITERAL.sub("", style))))
