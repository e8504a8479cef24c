"""The cells of a CSV file or a workbook, however it was saved."""

import csv
import io
import logging
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from pp_blackstart.inputs.scenarios.workbook import Row, Rows, read_sheet
from pp_blackstart.support.errors import BlackstartError
from pp_blackstart.support.safe_files import bom_encoding, read_limited

logger = logging.getLogger(__name__)

MAX_BYTES = 200_000_000

# Western European text has single accented letters. Runs of them, or symbols inside words, mean another code page.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[A-Za-z][¡-¿ˆ˜†‡‰ƒ„‚…][A-Za-z]|[£¥¯³¹¼½¾]")  # noqa: RUF001


def read_cells(path: Path, is_header: Callable[[Row], bool], encoding: str | None) -> Rows:
    """The rows of the table that has a header row, or none. Empty ones are left out."""
    data = read_limited(path, MAX_BYTES, "The file")
    if data.startswith(b"PK\x03\x04"):
        return read_sheet(data, is_header, 5 * MAX_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise BlackstartError("This is an old or password-protected workbook. Save it as plain xlsx or CSV.")
    text, problems = _decode(data, encoding), []
    for mark in ",;\t|":
        try:
            if any(is_header(row) for _, row in _rows(text, mark)):
                return list(_rows(text, mark))
        except csv.Error as error:
            problems.append(error)
    if problems:
        raise BlackstartError(f"The file is not valid CSV: {problems[0]}. Look for a quote that is not closed.")
    return []


def _rows(text: str, mark: str) -> Iterator[tuple[int, Row]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=mark, skipinitialspace=True)
    return ((number, row) for number, row in enumerate(reader, 1) if any(row))


def _decode(data: bytes, encoding: str | None) -> str:
    encoding = encoding or bom_encoding(data)
    if encoding is None and data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8").lstrip("\ufeff").rstrip("\x1a")
    except (LookupError, TypeError):
        raise BlackstartError(f"There is no encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        text = data.decode("cp1252", errors="replace")
        partly_utf8 = not data.decode("utf-8", errors="ignore").isascii()
        if encoding or partly_utf8 or "\ufffd" in text or _NOT_WESTERN.search(text):
            raise BlackstartError(
                f"Byte {error.start} is not {encoding or 'UTF-8'}, and the file does not say which code page it uses. "
                "Save it as UTF-8, or name the code page, as in read_scenarios(path, encoding='cp1251')."
            ) from None
    except ValueError as error:
        raise BlackstartError(f"The file is not in the encoding {encoding!r}: {error}.") from None
    logger.warning("The scenario file is not UTF-8 and is read as Windows-1252. If names look wrong, pass encoding=.")
    return text
