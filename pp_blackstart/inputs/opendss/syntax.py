"""The text of an OpenDSS script: its encoding, comments, words and abbreviations, and the files that it names.

The engine's Parser interface cannot do the splitting: it crashes on a variable, and does not tell what was quoted.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from pp_blackstart.support.errors import BlackstartError, listing
from pp_blackstart.support.safe_files import bom_encoding, read_limited

MAX_BYTES = 200_000_000

_PAIRS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_QUOTED = "|".join(rf"\{start}[^\{end}]*(?:\{end}|$)" for start, end in _PAIRS.items())
_BARE = r"""(?!["'(\[{])[^ \t,=!/]*(?:/(?!/)[^ \t,=!/]*)*"""
_WORD = re.compile(
    rf"[ \t]*(?:({_QUOTED}|{_BARE})[ \t]*=[ \t]*(?:({_QUOTED})[,=]?|({_BARE})[ \t]*[,=]?)|({_QUOTED}|{_BARE})[ \t]*,?)"
)
_STRAY = re.compile("[\0-\x08\x0e-\x1f\x7f\u200b\ufeff]")
_BLANK = re.compile("[\v\f\xa0\u202f]")
_NOT_UTF8 = re.compile("[\udc80-\udcff]")


class Word(NamedTuple):
    """`name=text`, where the name is lower case or missing, and the text has its quotes, closed if they were not."""

    name: str
    text: str

    def __str__(self) -> str:
        return f"{self.name}={self.text}" if self.name else self.text


def split_words(line: str) -> tuple[list[Word], str]:
    """The words up to the first empty one, where OpenDSS stops, and what it leaves unread other than a comment."""
    words: list[Word] = []
    for found in _WORD.finditer(line):
        text = found[2] or found[3] or found[4] or ""
        if not unquoted(text):
            rest = line[found.end() :].lstrip(" \t,")
            return words, "" if rest.startswith(("!", "//")) else rest
        if text[0] in _PAIRS:
            text = text[0] + unquoted(text) + _PAIRS[text[0]]
        words.append(Word(unquoted(found[1] or "").lower(), text))
    return words, ""


def unquoted(text: str) -> str:
    return text[1:].removesuffix(_PAIRS[text[0]]) if text[:1] in _PAIRS else text


def quoted(value: object) -> str:
    for start, end in _PAIRS.items():
        if end not in str(value):
            return f"{start}{value}{end}"
    raise BlackstartError(f"{str(value)[:80]!r} has every kind of quote and bracket, so OpenDSS cannot take it.")


def completed(word: str, known: Sequence[str]) -> str | None:
    """OpenDSS takes the first name that begins with an abbreviation."""
    return word if word in known else next((name for name in known if name.startswith(word)), None)


def named(words: Iterable[Word], known: Sequence[str], previous: str = "") -> Iterator[Word]:
    """Spell out each name. A value without one belongs to the name after the previous. Unknown names stay."""
    for name, text in words:
        if name:
            previous = completed(name, known) or name
        elif previous == known[-1]:
            raise BlackstartError(f"The value {text[:40]!r} has no name, and nothing comes after {previous}.")
        else:
            previous = known[known.index(previous) + 1 if previous in known else 0]
        yield Word(previous, text)


def read(path: Path) -> bytes:
    if os.path.exists(path) and not os.path.isfile(path):
        raise BlackstartError(f"{path} cannot be read: it is no regular file.")
    return read_limited(path, MAX_BYTES, path)


def _decoded(data: bytes) -> str:
    """Bytes that are not UTF-8 stay escaped. UTF-16 without a byte-order mark shows in its zero bytes."""
    if (encoding := bom_encoding(data)) in ("utf-16", "utf-32"):
        return data.decode(encoding, "replace")
    even, odd = (data[start:400:2].count(0) for start in (0, 1))
    if abs(even - odd) > max(len(data[:400]) / 4, 1):
        return data.decode("utf-16-be" if even > odd else "utf-16-le", "replace")
    return data.decode("utf-8", "surrogateescape")


def _cleaned(text: str) -> str:
    def from_windows(found: re.Match[str]) -> str:
        byte = ord(found[0]) & 0xFF
        return bytes([byte]).decode("cp1252", "ignore") or chr(byte)

    return _BLANK.sub(" ", _STRAY.sub("", _NOT_UTF8.sub(from_windows, text)))


def as_utf8(data: bytes) -> bytes:
    """A data file in the encoding in which the script reaches the engine, so that the names in both agree."""
    return re.sub("\r(?!\n)", "\n", _cleaned(_decoded(data))).encode()


def lines(data: bytes) -> Iterator[tuple[int, str, str]]:
    """Each line's number, its text outside block comments, and what the user should know about how it was read."""
    opened = 0
    for number, raw in enumerate(re.split("\r\n|\r|\n", _decoded(data)), 1):
        line = _cleaned(raw).lstrip(" \t")
        if opened or line.startswith("/*"):
            opened = 0 if "*/" in line else opened or number
            if split_words(line.partition("*/")[2])[0]:
                yield number, "", "OpenDSS ignores the rest of the line on which a block comment ends."
        elif line:
            code = re.split("!|//", raw, maxsplit=1)[0]
            doubt = "Text that is not UTF-8 was read as Windows-1252." if _NOT_UTF8.search(code) else ""
            if any(_STRAY.search(word.strip("\0\x1a\ufeff")) for word in code.split()):
                doubt = "A control character in a word was left out."
            yield number, line, doubt
    if opened:
        yield opened, "", "The block comment is never closed, so the rest of the file is ignored."


def look_up(folder: Path, name: str, is_wanted: Callable[[Path], bool]) -> Path | None:
    """The file or folder that Windows would find: in any letter case, and with either kind of slash."""
    whole = Path(os.path.normpath(folder / name.strip().replace("\\", "/")))
    if is_wanted(whole):
        return whole
    shared = next((parent for parent in (folder, *folder.parents) if whole.is_relative_to(parent)), Path(whole.anchor))
    found = [shared]
    for part in whole.relative_to(shared).parts:
        found = [path for parent in found for path in parent.glob("*") if path.name.lower() == part.lower()]
    found = sorted(filter(is_wanted, found))
    if len(found) > 1:
        raise BlackstartError(f"{name!r} could be {listing(found, separator=' or ')}. Match the letter case of one.")
    return found[0] if found else None
