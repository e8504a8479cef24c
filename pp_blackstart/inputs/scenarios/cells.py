"""Read the cells of a CSV file or a workbook, whatever the encoding and the separator that it was saved with."""

import csv
import io
import logging
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from pp_blackstart.inputs.scenarios.workbook import NumberedRows, Row, read_sheet
from pp_blackstart.support.errors import BlackstartError
from pp_blackstart.support.safe_files import bom_encoding, read_limited

logger = logging.getLogger(__name__)

# Generous limits, which keep a wrong or damaged file from filling the memory.
MAX_BYTES = 200_000_000
_MOST_UNPACKED_BYTES = 5 * MAX_BYTES

# The first bytes of a zip archive, which an xlsx file is, and of an OLE container, which holds xls and encrypted files.
_ZIP_SIGNATURE = b"PK\x03\x04"
_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"
_SEPARATORS = ",;\t|"
# How much of a file's start is searched for the zero bytes of UTF-16.
_SAMPLE_BYTES = 200
# Western European text has single accented letters. Runs of them, or symbols inside words, mean another code page.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[A-Za-z][¡-¿ˆ˜†‡‰ƒ„‚…][A-Za-z]|[£¥¯³¹¼½¾]")  # noqa: RUF001


def read_cells(path: Path, is_header: Callable[[Row], bool], encoding: str | None) -> NumberedRows:
    """Return the rows of the table in a file, without the empty ones. If no row is a header, return no rows.

    The file's content tells its format, whatever its name. `is_header` serves to find the right sheet of a workbook,
    and the separator of a CSV file.
    """
    data = read_limited(path, MAX_BYTES, subject="The file")
    if data.startswith(_ZIP_SIGNATURE):
        return read_sheet(data, is_header, _MOST_UNPACKED_BYTES)
    if data.startswith(_OLE_SIGNATURE):
        raise BlackstartError("This is an old or password-protected workbook. Save it as plain xlsx or CSV.")
    return _read_csv(_decode(data, encoding), is_header)


def _read_csv(text: str, is_header: Callable[[Row], bool]) -> NumberedRows:
    """Split the text by the first separator with which one of its rows is a header."""
    errors = []
    for separator in _SEPARATORS:
        try:
            if any(is_header(row) for _, row in _csv_rows(text, separator)):
                return list(_csv_rows(text, separator))
        except csv.Error as error:
            errors.append(error)
    if errors:
        raise BlackstartError(f"The file is not valid CSV: {errors[0]}. Look for a quote that is not closed.")
    return []


def _csv_rows(text: str, separator: str) -> Iterator[tuple[int, Row]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    return ((number, row) for number, row in enumerate(reader, 1) if any(row))


def _decode(data: bytes, encoding: str | None) -> str:
    """Decode in the user's encoding, or else in the one that the data shows, or else in UTF-8 or Windows-1252."""
    encoding = encoding or bom_encoding(data) or _unmarked_utf16(data)
    try:
        # This strips a byte-order mark, and the character with which DOS ends a file.
        return data.decode(encoding or "utf-8").lstrip("\ufeff").rstrip("\x1a")
    except (LookupError, TypeError):
        raise BlackstartError(f"There is no encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        if encoding or not _looks_like_windows_1252(data):
            raise BlackstartError(
                f"Byte {error.start} is not {encoding or 'UTF-8'}, and the file does not say which code page it uses. "
                "Save it as UTF-8, or name the code page, as in read_scenarios(path, encoding='cp1251')."
            ) from None
    except ValueError as error:
        raise BlackstartError(f"The file is not in the encoding {encoding!r}: {error}.") from None
    logger.warning("The scenario file is not UTF-8 and is read as Windows-1252. If names look wrong, pass encoding=.")
    return data.decode("cp1252")


def _unmarked_utf16(data: bytes) -> str | None:
    """Return the kind of UTF-16 that the data is in, or None. In it, every other byte of Latin text is zero."""
    sample = data[:_SAMPLE_BYTES]
    if sample.count(0) <= len(sample) // 4:
        return None
    return "utf-16-be" if sample[::2].count(0) > sample[1::2].count(0) else "utf-16-le"


def _looks_like_windows_1252(data: bytes) -> bool:
    text = data.decode("cp1252", errors="replace")
    has_undefined_bytes = "\ufffd" in text
    is_partly_utf8 = not data.decode("utf-8", errors="ignore").isascii()
    return not (has_undefined_bytes or is_partly_utf8 or _NOT_WESTERN.search(text))
