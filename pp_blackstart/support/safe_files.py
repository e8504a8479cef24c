"""Reading files within a limit on their size, and writing them: whole or not at all, and with users' text as text."""

import codecs
import csv
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import openpyxl
import pandas as pd
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Alignment

from pp_blackstart.support.errors import BlackstartError

PathLike = str | os.PathLike[str]

# A spreadsheet would run such a cell of a CSV file as a formula. A leading apostrophe keeps it text.
FORMULA_START = re.compile(r"'*\s*[=+\-@]")
_MOST_SHEET_ROWS, _MOST_SHEET_COLUMNS = 1_048_575, 16_384
_WIDEST = 68
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def as_path(path: object, *suffixes: str) -> Path:
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in suffixes:
        raise BlackstartError(f"The path must end in {' or '.join(suffixes)}, not be {path!r}.")
    return Path(path)


def read_limited(path: Path, most_bytes: int, subject: object) -> bytes:
    """An error calls the file `subject`."""
    try:
        with path.open("rb") as file:
            # A pipe or a device does not tell its size.
            size = os.fstat(file.fileno()).st_size
            data = b"" if size > most_bytes else file.read(size or most_bytes + 1)
    except OSError as error:
        raise BlackstartError(f"{subject} cannot be read: {error.strerror}.") from None
    if max(size, len(data)) > most_bytes:
        raise BlackstartError(f"{subject} is larger than the limit of {most_bytes // 10**6} MB.")
    return data


def bom_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark announces."""
    return next((name for mark, name in _MARKS if data.startswith(mark)), None)


def read_text(path: Path, most_bytes: int) -> str:
    data = read_limited(path, most_bytes, path)
    try:
        return data.decode(bom_encoding(data) or "utf-8")
    except UnicodeDecodeError as error:
        raise BlackstartError(f"{path}: byte {error.start} is not UTF-8. Save the file as UTF-8.") from None


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """A scratch file beside `path`, which takes its place once it is complete."""
    try:
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".pp_blackstart") as folder:
            yield Path(folder, path.name)
            os.replace(Path(folder, path.name), path)
    except OSError as error:
        raise BlackstartError(f"{path} cannot be written: {error.strerror}.") from None


def write_table(path: PathLike, table: pd.DataFrame, sheets: Mapping[str, pd.DataFrame]) -> None:
    """Write `table` if the path ends in .csv, or `sheets` if it ends in .xlsx."""
    target = as_path(path, ".csv", ".xlsx")
    with atomic_write(target) as scratch:
        if target.suffix.lower() == ".xlsx":
            _workbook(sheets).save(scratch)
            return
        # The byte-order mark makes Excel read UTF-8.
        with scratch.open("w", encoding="utf-8-sig", newline="") as file:
            rows = (
                [f"'{c}" if isinstance(c, str) and FORMULA_START.match(c) else c for c in row] for row in _rows(table)
            )
            csv.writer(file).writerows(rows)


def _rows(table: pd.DataFrame) -> list[list[object]]:
    return [list(table.columns), *table.astype(object).where(table.notna(), None).to_numpy().tolist()]


def _workbook(sheets: Mapping[str, pd.DataFrame]) -> openpyxl.Workbook:
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, table in sheets.items():
        if len(table) > _MOST_SHEET_ROWS or len(table.columns) > _MOST_SHEET_COLUMNS:
            raise BlackstartError("The table is too large for a worksheet. Write it as CSV.")
        sheet = book.create_sheet(re.sub(r"[^\w .-]", "_", title)[:27])
        for row in _rows(table):
            sheet.append([ILLEGAL_CHARACTERS_RE.sub("\ufffd", c) if isinstance(c, str) else c for c in row])
        for cells in sheet.columns:
            for cell in (cell for cell in cells if isinstance(cell.value, str)):
                cell.data_type = "s"
                if len(cell.value) > _WIDEST:
                    cell.alignment = Alignment(wrap_text=True, vertical="top")
            width = max(len(cell.value) if isinstance(cell.value, str) else 12 for cell in cells)
            sheet.column_dimensions[cells[0].column_letter].width = min(width, _WIDEST) + 2
        sheet.freeze_panes = "A2"
    return book
