"""The cells of a CSV file or a workbook, however it was saved."""

import codecs
import csv
import io
import logging
import re
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path

import openpyxl

from pp_blackstart.errors import BlackstartError, listing
from pp_blackstart.files import read_limited

logger = logging.getLogger(__name__)

MAX_BYTES = 200_000_000

Row = Sequence[object]

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Western European text has single accented letters. Runs of them, or symbols inside words, mean another code page.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[A-Za-z][¡-¿ˆ˜†‡‰ƒ„‚…][A-Za-z]|[£¥¯³¹¼½¾]")  # noqa: RUF001


def read_cells(path: Path, is_header: Callable[[Row], bool], encoding: str | None) -> list[Row]:
    """All rows of the table that has a header row. If none has one, the rows of the first."""
    data = read_limited(path, MAX_BYTES, "The file")
    if data.startswith(b"PK\x03\x04"):
        return _sheet(data, is_header)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise BlackstartError("This is an old or password-protected workbook. Save it as plain xlsx or CSV.")
    text = _decode(data, encoding)
    try:
        tables = [
            list(csv.reader(io.StringIO(text, newline=None), delimiter=mark, skipinitialspace=True)) for mark in ",;\t|"
        ]
    except csv.Error as error:
        raise BlackstartError(f"The file is not valid CSV: {error}.") from None
    return list(next((rows for rows in tables if any(map(is_header, rows))), tables[0]))


def _sheet(data: bytes, is_header: Callable[[Row], bool]) -> list[Row]:
    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 5 * MAX_BYTES:
            raise ValueError(f"it unpacks to more than {5 * MAX_BYTES // 10**6} MB")
        results, formulas = (openpyxl.load_workbook(io.BytesIO(data), data_only=only) for only in (True, False))
    except Exception as error:  # openpyxl raises many kinds for a damaged file
        raise BlackstartError(f"The file is not a readable xlsx workbook: {error}.") from None
    sheets: dict[str, list[Row]] = {
        # A formula that was never calculated must not pass for an empty cell.
        sheet.title: [
            [formulas[sheet.title].cell(c.row, c.column).value if c.value is None else c.value for c in row]
            for row in sheet.rows
        ]
        for sheet in results.worksheets
    }
    found = [title for title, rows in sheets.items() if any(map(is_header, rows))]
    if len(found) > 1:
        raise BlackstartError(f"Sheets {listing(map(repr, found))} all hold scenarios. Keep one.")
    return sheets[found[0]] if found else next(iter(sheets.values()), [])


def _decode(data: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8").lstrip("\ufeff").rstrip("\x1a")
    except LookupError:
        raise BlackstartError(f"There is no encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        text = data.decode("cp1252", errors="replace")
        partly_utf8 = not data.decode("utf-8", errors="ignore").isascii()
        if encoding or partly_utf8 or "\ufffd" in text or _NOT_WESTERN.search(text):
            raise BlackstartError(
                f"Byte {error.start} is not {encoding or 'UTF-8'}, and the file does not say which code page it uses. "
                "Save it as UTF-8, or name the code page, as in read_scenarios(path, encoding='cp1251')."
            ) from None
    logger.warning("The scenario file is not UTF-8 and is read as Windows-1252. If names look wrong, pass encoding=.")
    return text
