"""Read and write users' files safely.

Reading stops at a limit on the size. A file is written completely or not at all. Text in a table stays text, so
that a spreadsheet never runs the name of an element as a formula.
"""

import codecs
import csv
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import openpyxl
import pandas as pd
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Alignment

from pp_blackstart.support.errors import BlackstartError

PathLike = str | os.PathLike[str]

# A spreadsheet would run a cell of a CSV file that begins with =, +, - or @ as a formula. A leading apostrophe keeps
# it text. Text that has apostrophes there already gets one more, so that a reader can always take one off.
FORMULA_START = re.compile(r"'*\s*[=+\-@]")

# Excel's limits, less one row for the header.
_MOST_SHEET_ROWS = 1_048_575
_MOST_SHEET_COLUMNS = 16_384
# Excel allows 31 characters in a sheet's title. This leaves space for a number after a repeated title.
_MOST_TITLE_LENGTH = 27
# The widths of a sheet's columns in characters, which are a matter of taste. Longer text is wrapped.
_MOST_TEXT_WIDTH = 68
_NUMBER_WIDTH = 12
_COLUMN_PADDING = 2

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def as_path(path: object, *suffixes: str) -> Path:
    """Return the user's argument as a Path, or raise an error unless it ends in one of the `suffixes`."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in suffixes:
        raise BlackstartError(f"The path must end in {' or '.join(suffixes)}, not be {path!r}.")
    return Path(path)


def read_limited(path: Path, most_bytes: int, subject: object) -> bytes:
    """Return the content of a file, unless it is larger than `most_bytes`. Errors call the file `subject`."""
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe or a device reports a size of 0. One byte more than the limit shows whether it holds too much.
            n_bytes = size or most_bytes + 1
            data = file.read(n_bytes) if size <= most_bytes else b""
    except OSError as error:
        raise BlackstartError(f"{subject} cannot be read: {error.strerror}.") from None
    if max(size, len(data)) > most_bytes:
        raise BlackstartError(f"{subject} is larger than the limit of {most_bytes // 10**6} MB.")
    return data


def bom_encoding(data: bytes) -> str | None:
    """Return the encoding that the byte-order mark at the start of `data` announces, or None if it has none."""
    return next((encoding for mark, encoding in _BYTE_ORDER_MARKS if data.startswith(mark)), None)


def read_text(path: Path, most_bytes: int) -> str:
    """Return the text of a file, which must be UTF-8 unless a byte-order mark says otherwise."""
    data = read_limited(path, most_bytes, subject=path)
    try:
        return data.decode(bom_encoding(data) or "utf-8")
    except UnicodeDecodeError as error:
        raise BlackstartError(f"{path}: byte {error.start} is not UTF-8. Save the file as UTF-8.") from None


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield the path of a scratch file to write, which replaces `path` if the block ends without an error."""
    try:
        # The scratch folder lies beside the file, because a rename is atomic only within one file system.
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".pp_blackstart") as folder:
            scratch = Path(folder, path.name)
            yield scratch
            os.replace(scratch, path)
    except OSError as error:
        raise BlackstartError(f"{path} cannot be written: {error.strerror}.") from None


def write_table(path: PathLike, table: pd.DataFrame, sheets: Mapping[str, pd.DataFrame]) -> None:
    """Write `table` if the path ends in .csv, or the `sheets` by their titles if it ends in .xlsx."""
    target = as_path(path, ".csv", ".xlsx")
    with atomic_write(target) as scratch:
        if target.suffix.lower() == ".xlsx":
            _workbook(sheets).save(scratch)
        else:
            _write_csv(scratch, table)


def _header_and_rows(table: pd.DataFrame) -> list[list[object]]:
    """Return the table as lists of plain Python values, with None for a missing one."""
    values = table.astype(object).where(table.notna(), None)
    return [list(table.columns), *values.to_numpy().tolist()]


def _write_csv(path: Path, table: pd.DataFrame) -> None:
    # The byte-order mark makes Excel read the file as UTF-8.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        for row in _header_and_rows(table):
            writer.writerow([_escape_formula(value) for value in row])


def _escape_formula(value: object) -> object:
    if isinstance(value, str) and FORMULA_START.match(value):
        return f"'{value}"
    return value


def _workbook(sheets: Mapping[str, pd.DataFrame]) -> openpyxl.Workbook:
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, table in sheets.items():
        if len(table) > _MOST_SHEET_ROWS or len(table.columns) > _MOST_SHEET_COLUMNS:
            raise BlackstartError("The table is too large for a worksheet. Write it as CSV.")
        legal_title = re.sub(r"[^\w .-]", "_", title)[:_MOST_TITLE_LENGTH]
        sheet = book.create_sheet(legal_title)
        for row in _header_and_rows(table):
            sheet.append([_replace_illegal_characters(value) for value in row])
        _format_sheet(sheet)
    return book


def _replace_illegal_characters(value: object) -> object:
    """Put the replacement character in the place of control characters, which a workbook cannot hold."""
    return ILLEGAL_CHARACTERS_RE.sub("\ufffd", value) if isinstance(value, str) else value


def _format_sheet(sheet: Any) -> None:
    """Mark text as text, fit the columns to their content, and keep the header in view."""
    for cells in sheet.columns:
        for cell in cells:
            if isinstance(cell.value, str):
                # openpyxl would store text that begins with "=" as a formula.
                cell.data_type = "s"
                if len(cell.value) > _MOST_TEXT_WIDTH:
                    cell.alignment = Alignment(wrap_text=True, vertical="top")
        width = max(len(cell.value) if isinstance(cell.value, str) else _NUMBER_WIDTH for cell in cells)
        sheet.column_dimensions[cells[0].column_letter].width = min(width, _MOST_TEXT_WIDTH) + _COLUMN_PADDING
    sheet.freeze_panes = "A2"
