"""Find the files that a script names, and keep all that the engine reads and writes in its scratch folder."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from pp_blackstart.inputs.opendss import allowed
from pp_blackstart.inputs.opendss.console import DssConsole
from pp_blackstart.inputs.opendss.syntax import Word, as_utf8, joined, quoted, split_words
from pp_blackstart.support.errors import BlackstartError, listing
from pp_blackstart.support.safe_files import read_limited

# Limits far beyond any real model: on a file's size, on how deeply scripts call each other, on how many are read in
# all, and on how many shortened forms of an absolute path are tried.
_MOST_BYTES = 200_000_000
_MOST_NESTING = 50
_MOST_SCRIPTS = 50_000
_MOST_SHORTER_PATHS = 50

# A path that begins with a drive letter or a slash.
_ABSOLUTE_PATH = re.compile(r"\s*([a-zA-Z]:|[/\\])")


class ScriptFiles:
    """The files of one run of a script, and the current folder from which their names count.

    The engine never opens the user's files. It gets the lines of a script one by one, and a copy of each data file.
    """

    def __init__(self, console: DssConsole) -> None:
        self._console = console
        self._scratch = Path(console.dss.Basic.DataPath())
        self._current_folder = Path()
        # The scripts that are being read, from the master file to the innermost.
        self._open_scripts: list[Path] = []
        # The scripts that the engine has written into the scratch folder, by the names that the user knows them by.
        self._generated_scripts: dict[str, Path] = {}
        self._script_numbers = count(1)
        self._copy_numbers = count()

    @contextmanager
    def reading(self, path: Path, command: str) -> Iterator[None]:
        """Work in a script's folder while it is read. Compile stays there afterwards, and Redirect goes back."""
        folder_before = self._current_folder
        if path not in self._generated_scripts.values():
            self._current_folder = path.parent
        self._open_scripts.append(path)
        yield
        self._open_scripts.pop()
        self._current_folder = path.parent if command == "compile" else folder_before

    def start_line(self) -> None:
        """Free the names of the copies that were made for the last line, which the engine has read by now."""
        self._copy_numbers = count()

    def find_script(self, name: str) -> Path:
        """Return the file that Redirect or Compile names, unless reading it would never end."""
        path = self._find_file(name, suffix=".dss")
        if (
            path in self._open_scripts
            or len(self._open_scripts) > _MOST_NESTING
            or next(self._script_numbers) > _MOST_SCRIPTS
        ):
            chain = listing(script.name for script in self._open_scripts)
            raise BlackstartError(f"{path.name} redirects to itself or without end, by way of {chain}.")
        return path

    def change_folder(self, name: str) -> None:
        """Make a folder the current one, as CD and Set DataPath do."""
        folder = self._search([name], os.path.isdir)
        if folder is None:
            self._console.note(f"The folder {name!r} is not there, so the current one stays.")
        else:
            self._current_folder = folder

    def output_in_scratch(self, command: str, parameters: dict[str, str]) -> dict[str, str]:
        """Return the parameter that has a command write its script into the scratch folder.

        A later Redirect finds that script under the name that the user's `parameters` gave it.
        """
        parameter, default_name = allowed.SCRIPT_WRITING_COMMANDS[command]
        # Rephase puts the circuit's name before the file's, so it cannot be given a whole path.
        prefix = f"{self._console.dss.Circuit.Name()}_" if command == "rephase" else ""
        if _file_name(prefix) != prefix.lower():
            raise BlackstartError("Rephase would write a file, as the circuit's name is a path.")
        scratch_name = f"made{len(self._generated_scripts)}.dss"
        path = self._scratch / (prefix + scratch_name)
        path.unlink(missing_ok=True)
        users_name = prefix + self._console.value(parameters.get(parameter, default_name))
        self._generated_scripts[_file_name(users_name)] = path
        return {parameter: scratch_name if prefix else quoted(path)}

    def copy_to_scratch(self, name: str, *, is_text: bool = True) -> str:
        """Copy a data file into the scratch folder, and return the copy's name, which needs no quotes."""
        data = read_file(self._find_file(name))
        copy = self._scratch / f"data{next(self._copy_numbers)}"
        copy.write_bytes(as_utf8(data) if is_text else data)
        return copy.name

    def with_array_file_copied(self, word: Word) -> Word:
        """Return the word, with a copy in place of the file if it reads an array, as mult=(file=day.csv col=2) does."""
        value = self._console.value(word.text)
        if "=" not in value or word.name in allowed.FREE_TEXT_PROPERTIES:
            return word
        inner_words = split_words(value).words
        if not inner_words or not _is_file_keyword(inner_words[0].name):
            return word
        file, *options = inner_words
        copy = self.copy_to_scratch(self._console.value(file.text), is_text=file.name == "file")
        return Word(word.name, quoted(joined([Word(file.name, copy), *options])))

    def _find_file(self, name: str, suffix: str = "") -> Path:
        """Return the file of this name, which may lack its `suffix`."""
        for spelling in (name, name + suffix):
            if _file_name(spelling) in self._generated_scripts:
                return self._generated_scripts[_file_name(spelling)]
        stems = [name]
        if _ABSOLUTE_PATH.match(name):
            # A path from another computer is tried with fewer and fewer of its folders.
            shorter_paths = [name[slash.end() :] for slash in re.finditer(r"[/\\]+", name)]
            stems += shorter_paths[-_MOST_SHORTER_PATHS:]
        endings = ["", suffix] if suffix else [""]
        path = self._search([stem + ending for stem in stems for ending in endings], os.path.isfile)
        if path is None:
            raise BlackstartError(f"The file {name[:200]!r} is not there.")
        return path

    def _search(self, names: list[str], is_wanted: Callable[[Path], bool]) -> Path | None:
        """Return the first of the `names` that exists. The first is the script's, and the others are fallbacks.

        OpenDSS looks in the current folder alone. This also looks beside the open scripts and in the working
        directory, and leaves a note if it finds what OpenDSS would not.
        """
        script_folders = [script.parent for script in reversed(self._open_scripts)]
        folders = dict.fromkeys([self._current_folder, *script_folders, Path.cwd()])
        for name in names:
            for folder in folders:
                path = _look_up(folder, name, is_wanted)
                if path is not None:
                    if folder != self._current_folder or not name.startswith(names[0]):
                        self._console.note(f"{names[0]!r} is not there, so {path} was taken for it.")
                    return path
        return None


def read_file(path: Path) -> bytes:
    """Return the content of a script or a data file. A pipe or a device is refused, since reading it might hang."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise BlackstartError(f"{path} cannot be read: it is no regular file.")
    return read_limited(path, _MOST_BYTES, subject=path)


def _is_file_keyword(name: str) -> bool:
    """Return whether the engine takes this name in an array for "file", or for one of its two binary formats."""
    if name == "file":
        return True
    return name != "" and any(keyword.startswith(name[: len(keyword)]) for keyword in ("dblfile", "sngfile"))


def _file_name(path: str) -> str:
    """Return the last part of a path with either kind of slash, in lower case."""
    return re.split(r"[/\\]", path)[-1].lower()


def _look_up(folder: Path, name: str, is_wanted: Callable[[Path], bool]) -> Path | None:
    """Return the file or folder that Windows would find: in any letter case, and with either kind of slash."""
    exact = Path(os.path.normpath(folder / name.strip().replace("\\", "/")))
    if is_wanted(exact):
        return exact
    # The part of the path that it shares with `folder` is spelled rightly. The rest is matched part by part.
    shared = next((parent for parent in (folder, *folder.parents) if exact.is_relative_to(parent)), Path(exact.anchor))
    matches = [shared]
    for part in exact.relative_to(shared).parts:
        matches = [path for parent in matches for path in parent.glob("*") if path.name.lower() == part.lower()]
    matches = sorted(filter(is_wanted, matches))
    if len(matches) > 1:
        raise BlackstartError(f"{name!r} could be {listing(matches, separator=' or ')}. Match the letter case of one.")
    return matches[0] if matches else None
