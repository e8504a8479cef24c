"""Find the files that a script names, and keep what the engine reads and writes in its scratch folder."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from pp_blackstart.inputs.opendss import allowed
from pp_blackstart.inputs.opendss.console import DssConsole
from pp_blackstart.inputs.opendss.syntax import Word, as_utf8, look_up, quoted, read, split_words
from pp_blackstart.support.errors import BlackstartError, listing

_MOST_DEPTH, _MOST_FILES = 50, 50_000


class ScriptFiles:
    def __init__(self, console: DssConsole) -> None:
        self._console, self._scratch, self._folder = console, Path(console.dss.Basic.DataPath()), Path()
        self._reading: list[Path] = []
        self._generated: dict[str, Path] = {}
        self._files, self._copies = count(1), count()

    @contextmanager
    def reading(self, path: Path, command: str) -> Iterator[None]:
        """Compile stays in the file's folder afterwards, and Redirect goes back."""
        before = self._folder
        if path not in self._generated.values():
            self._folder = path.parent
        self._reading.append(path)
        yield
        self._reading.pop()
        self._folder = path.parent if command == "compile" else before

    def next_line(self) -> None:
        """The engine has read the last line's copies, so their names are free again."""
        self._copies = count()

    def script(self, name: str) -> Path:
        path = self._find(name, ".dss")
        if path in self._reading or len(self._reading) > _MOST_DEPTH or next(self._files) > _MOST_FILES:
            way = listing(other.name for other in self._reading)
            raise BlackstartError(f"{path.name} redirects to itself or without end, by way of {way}.")
        return path

    def go_to(self, name: str) -> None:
        folder = self._search([name], os.path.isdir)
        if folder is None:
            self._console.note(f"The folder {name!r} is not there, so the current one stays.")
        self._folder = folder or self._folder

    def _find(self, name: str, suffix: str = "") -> Path:
        """A path from another computer is tried with fewer and fewer of its folders."""
        names = [name]
        if re.match(r"\s*([a-zA-Z]:|[/\\])", name):
            names += [name[slash.end() :] for slash in re.finditer(r"[/\\]+", name)][-_MOST_DEPTH:]
        names = [tail + end for tail in names for end in dict.fromkeys(("", suffix))]
        made = self._generated.get(_file_name(name)) or self._generated.get(_file_name(name + suffix))
        path = made or self._search(names, os.path.isfile)
        if path is None:
            raise BlackstartError(f"The file {name[:200]!r} is not there.")
        return path

    def _search(self, names: list[str], is_wanted: Callable[[Path], bool]) -> Path | None:
        """In the current folder, as OpenDSS does. Failing that, beside the scripts and in the working directory."""
        folders = dict.fromkeys([self._folder, *(path.parent for path in reversed(self._reading)), Path.cwd()])
        for name in names:
            for folder in folders:
                if path := look_up(folder, name, is_wanted):
                    if folder != self._folder or not name.startswith(names[0]):
                        self._console.note(f"{names[0]!r} is not there, so {path} was taken for it.")
                    return path
        return None

    def into_scratch(self, command: str, given: dict[str, str]) -> dict[str, str]:
        """The parameter that has the command write its script where only a later Redirect finds it."""
        parameter, default = allowed.GENERATING[command]
        # Rephase puts the circuit's name before the file's.
        prefix = f"{self._console.dss.Circuit.Name()}_" * (command == "rephase")
        name = f"made{len(self._generated)}.dss"
        if _file_name(prefix) != prefix.lower():
            raise BlackstartError("Rephase would write a file, as the circuit's name is a path.")
        made = self._scratch / (prefix + name)
        made.unlink(missing_ok=True)
        self._generated[_file_name(prefix + self._console.value(given.get(parameter, default)))] = made
        return {parameter: name if prefix else quoted(made)}

    def copy(self, name: str, is_text: bool = True) -> str:
        """The name of a data file's copy in the scratch folder, which needs no quotes."""
        data, copy = read(self._find(name)), self._scratch / f"data{next(self._copies)}"
        copy.write_bytes(as_utf8(data) if is_text else data)
        return copy.name

    def with_copy(self, word: Word) -> Word:
        """An array may come from a file, as in mult=(file=day.csv col=2)."""
        value = self._console.value(word.text)
        inner = split_words(value)[0] if "=" in value and word.name not in allowed.FREE_TEXT else []
        form = inner[0].name if inner else ""
        if not form or not (form == "file" or "dblfile".startswith(form[:7]) or "sngfile".startswith(form[:7])):
            return word
        source = Word(form, self.copy(self._console.value(inner[0].text), is_text=form == "file"))
        return Word(word.name, quoted(" ".join(map(str, [source, *inner[1:]]))))


def _file_name(name: str) -> str:
    return re.split(r"[/\\]", name)[-1].lower()
