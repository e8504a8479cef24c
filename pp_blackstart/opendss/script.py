"""Feed a script to OpenDSS line by line, and only the commands that describe the circuit.

Left to itself, OpenDSS would also write reports beside the user's files. It would not find "Lines.DSS" for "lines.dss"
on Linux either, which most models written on Windows need.
"""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pp_blackstart.errors import BlackstartError, listing
from pp_blackstart.files import read_limited

MAX_BYTES = 200_000_000
_MOST_DEPTH = 50

_DESCRIBING = {
    "new", "edit", "more", "m", "~", "select", "enable", "disable", "open", "close", "clear", "calcvoltagebases",
    "setkvbase", "makebuslist", "setbusxy", "batchedit", "reprocessbuses", "setloadandgenkv", "allocateloads",
    "interpolate", "rotate", "remove", "connect", "disconnect",
}  # fmt: skip
_OPTIONS = {
    "type", "element", "class", "object", "bus", "terminal", "year", "%growth", "tolerance", "maxiterations",
    "miniterations", "loadmodel", "loadmult", "genmult", "allowduplicates", "voltagebases", "algorithm", "controlmode",
    "maxcontroliter", "allocationfactors", "cfactors", "numallociterations", "cktmodel", "frequency", "basefrequency",
    "defaultbasefrequency", "earthmodel", "longlinecorrection",
}  # fmt: skip
_VALUE = r"""("[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|[^\s,=]+)"""
_TOKEN = re.compile(rf"(?:([^\s,=\"'(\[{{]+)\s*=\s*)?{_VALUE}")
_COMMENT = re.compile(r"""("[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\])|(?:!|//).*""")
_FILE = re.compile(r"""(?i)\b((?:pq)?(?:csv|sng|dbl)?file\s*=\s*)("[^"]*"|'[^']*'|[^\s)\]},"']+)""")
# These properties load a library of the file's choice, or write a trace.
_UNSAFE = re.compile(rf"(?i)(?<![^\s,.~])(userm|shaftm|dynadl|debug)\w*\s*=\s*{_VALUE}")
_ESCAPING_NAME = re.compile(r"(?i)^n\w*\s+\S*\.\.[/\\]")


class Script:
    """`skipped` collects what the files ask for and was not done."""

    def __init__(self, dss: Any) -> None:
        self.dss, self.skipped = dss, dict[str, None]()
        executive = dss.Executive
        self._commands = [executive.Command(k + 1).lower() for k in range(executive.NumCommands())]
        self._options = [executive.Option(k + 1).lower() for k in range(executive.NumOptions())]
        self._folders: list[Path] = []
        self._variables: dict[str, str] = {}

    def run(self, path: Path, callers: tuple[Path, ...] = ()) -> None:
        if path.resolve() in callers or len(callers) > _MOST_DEPTH:
            raise BlackstartError(f"{path.name} redirects to itself, by way of {listing(p.name for p in callers)}.")
        for number, line in _lines(path):
            try:
                onward = self._do(line, path.parent)
            except (self.dss.DSSException, BlackstartError) as error:
                raise BlackstartError(f"{path.name}, line {number}: {' '.join(str(error).split())}") from None
            if onward is not None:
                self.run(onward, (*callers, path.resolve()))

    def solve(self) -> bool:
        """One snapshot, in which regulators and capacitors take their positions. Returns whether it converged."""
        solution = self.dss.Solution
        solution.MaxIterations(max(solution.MaxIterations(), 100))
        solution.MaxControlIterations(max(solution.MaxControlIterations(), 100))
        try:
            solution.Solve()
        except self.dss.DSSException:
            return False
        return bool(solution.Converged())

    def _do(self, line: str, folder: Path) -> Path | None:
        """Returns the file to go on with, if the line names one."""
        line = re.sub(r"^~", "~ ", line)
        if not line.lower().startswith("var"):
            line = re.sub(r"@\w+", lambda found: self._variables.get(found[0].lower(), found[0]), line)
        first = _TOKEN.match(line)
        if first is None:
            raise BlackstartError(f"{line[:40]!r} is no OpenDSS command.")
        command = "edit" if first[1] else _completed(first[2], self._commands, "command")
        tokens = [(name.lower(), value) for name, value in _TOKEN.findall(line, first.end())]
        if command in _DESCRIBING:
            if _ESCAPING_NAME.match(line):
                raise BlackstartError("An element's name must not be a path.")
            self.skipped |= dict.fromkeys(
                found[0].partition("=")[0].strip().lower() for found in _UNSAFE.finditer(line)
            )
            line = _FILE.sub(lambda found: f'{found[1]}"{self._find(found[2], folder)}"', _UNSAFE.sub("", line))
            if not (first[1] and _UNSAFE.search(first[0])):
                self.dss.Text.Command(line)
        elif command in ("redirect", "compile", "buscoords", "latlongcoords"):
            path = self._find(tokens[0][1] if tokens else "", folder)
            if command in ("redirect", "compile"):
                self._folders += [path.parent] * (command == "compile")
                return path
            self.dss.Text.Command(f'{command} "{path}"')
        elif command in ("set", "solve"):
            for name, value in tokens:
                self._set(_completed(name, self._options, "option"), value, folder)
            if command == "solve":
                self.solve()
        elif command == "cd" and tokens:
            self._set("datapath", tokens[0][1], folder)
        elif command == "var":
            self._variables |= {name: value for name, value in tokens if name}
        elif command == "clearall":
            self.dss.Text.Command("clear")
        else:
            self.skipped[command] = None
        return None

    def _set(self, option: str, value: str, folder: Path) -> None:
        if option in _OPTIONS:
            self.dss.Text.Command(f"set {option}={value}")
        elif option == "datapath":
            self._folders.append(folder / _unquoted(value))
        else:
            self.skipped[f"set {option}"] = None

    def _find(self, name: str, folder: Path) -> Path:
        """A file by its name in any letter case, beside the script or in a folder that an earlier line went to."""
        for start in (folder, *reversed(self._folders)):
            for suffix in ("", ".dss"):
                path = start
                for part in Path(_unquoted(name) + suffix).parts:
                    listed = sorted(path.iterdir()) if path.is_dir() and not (path / part).exists() else []
                    path = next((other for other in listed if other.name.lower() == part.lower()), path / part)
                if path.is_file():
                    return path.absolute()
        raise BlackstartError(f"The file {_unquoted(name)!r} is not there.")


def _unquoted(value: str) -> str:
    return (value[1:-1] if value.startswith(tuple("\"'([{")) else value).strip().replace("\\", "/")


def _completed(word: str, known: list[str], kind: str) -> str:
    """OpenDSS takes the first name that begins with an abbreviation."""
    word = word.lower()
    found = word if word in known else next((name for name in known if word and name.startswith(word)), None)
    if found is None:
        raise BlackstartError(f"{word[:40]!r} is no OpenDSS {kind}.")
    return found


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """The numbered lines that are no comment."""
    data = read_limited(path, MAX_BYTES, path)
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise BlackstartError(f"{path.name} is no plain text. Save it as UTF-8.")
    in_block = False
    for number, raw in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        line = _COMMENT.sub(lambda found: found[1] or "", raw).replace("\xa0", " ").strip("\ufeff\x1a \t\f")
        if in_block or line.startswith("/*"):
            in_block = "*/" not in raw
        elif line:
            yield number, line
