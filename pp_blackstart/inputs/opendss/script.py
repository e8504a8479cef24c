"""Feed a script to OpenDSS line by line, and only what describes the circuit.

Left to itself, OpenDSS would also write reports beside the user's files. It would not find "Lines.DSS" for "lines.dss"
on Linux either, which most models written on Windows need. Each line is put together again from the words that were
checked, with every name spelled out, so that the engine cannot read it in another way.
"""

import math
import os
import re
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from pp_blackstart.inputs.opendss import allowed
from pp_blackstart.inputs.opendss.console import DssConsole, cause
from pp_blackstart.inputs.opendss.edits import ElementEditor
from pp_blackstart.inputs.opendss.folders import ScriptFiles
from pp_blackstart.inputs.opendss.rehearsal import rehearse
from pp_blackstart.inputs.opendss.snapshot import protection_held, solve_snapshot
from pp_blackstart.inputs.opendss.syntax import Word, completed, lines, named, quoted, read, split_words
from pp_blackstart.support.errors import BlackstartError

_STATIC = 0


class ScriptRunner:
    """`dss` comes from `private_engine`. `skipped` collects what the files ask for and was not done."""

    def __init__(self, dss: Any) -> None:
        self.dss, self._console = dss, DssConsole(dss)
        self.skipped, self._folders = self._console.skipped, ScriptFiles(self._console)
        self._edits = ElementEditor(self._console, self._folders)
        executive = dss.Executive
        self._commands = [executive.Command(k + 1).lower() for k in range(executive.NumCommands())]
        self._options = [executive.Option(k + 1).lower() for k in range(executive.NumOptions())]
        self._announce: Callable[[str], None] = lambda place: None
        self._is_study = False

    @property
    def notes(self) -> list[str]:
        return self._console.notes

    def run(self, path: Path, afterwards: Callable[[], object] | None = None) -> None:
        """`afterwards` is what the caller will do with the circuit, by default solve it. It is only rehearsed here."""
        if "\0" in str(path):
            raise BlackstartError(f"{str(path)!r} is no file name.")
        master, data = Path(os.path.abspath(path)), read(path)

        def everything(announce: Callable[[str], None]) -> None:
            self._announce = announce
            self._read(master, data, "compile")
            announce(f"{master.name}, in the solution after its last line")
            (afterwards or self.solve)()
            self.dss.Basic.ClearAll()

        rehearse(everything)
        self._read(master, data, "compile")
        self._console.place = ""

    def solve(self) -> bool:
        """One snapshot, in which regulators and capacitors take their positions. Returns whether it converged."""
        try:
            base = self._console.ask("get basefrequency")
            if not math.isclose(float(base), self.dss.Solution.Frequency(), rel_tol=1e-6):
                self._console.note(
                    f"The snapshot is solved at the base frequency of {base} Hz, not at the one that was set."
                )
                self._console.ask(f"set frequency={base}")
            self._console.ask("set loadmodel=powerflow")
            self._snapshot()
        except (self.dss.DSSException, UnicodeError) as error:
            self._console.note(f"OpenDSS could not finish the snapshot: {cause(error)}")
            return False
        return bool(self.dss.Solution.Converged())

    def _read(self, path: Path, data: bytes, command: str) -> None:
        with self._folders.reading(path, command):
            for number, line, doubt in lines(data):
                self._console.place = f"{path.name}, line {number}"
                self._announce(self._console.place)
                if doubt:
                    self._console.note(doubt)
                try:
                    onward = self._do(line)
                except (self.dss.DSSException, BlackstartError, OSError, UnicodeError) as error:
                    raise BlackstartError(f"{self._console.place}: {cause(error)}") from None
                if onward:
                    self._read(*onward)
        name = quoted(str(path).encode(errors="replace").decode())
        self._console.ask(f"var @lastfile={name} @last{command}file={name}")

    def _do(self, line: str) -> tuple[Path, bytes, str] | None:
        """Returns what to read next, if the line names a script."""
        words, unread = split_words(re.sub("^~", "~ ", line))
        self._folders.next_line()
        if unread:
            self._console.note("OpenDSS ignores what follows an empty value or a stray comma.")
        if not words:
            return None
        if words[0].name:
            self._edits.assign(words)
            return None
        verb, *words = words
        command = completed(self._console.value(verb.text).lower(), self._commands)
        if command is None:
            raise BlackstartError(f"{verb.text[:40]!r} is no OpenDSS command.")
        command = allowed.ALIASES.get(command, command)
        first = self._console.value(words[0].text) if words else ""
        if command in ("redirect", "compile"):
            path = self._folders.script(first)
            return path, read(path), command
        if command in ("new", "edit", "batchedit"):
            self._edits.edit(command, words)
        elif command == "~":
            self._edits.more(words)
        elif command in ("set", "solve"):
            self._set(words[command == "solve" and first.lower() == "all" :])
            if command == "solve":
                self._solve_in_script()
        elif command == "cd":
            self._folders.go_to(first)
        elif command == "clear":
            if self.dss.Basic.NumCircuits():
                self._console.note("Clear discards the circuit that was defined before.")
            self._is_study = False
            self._console.ask("clear")
        elif command in allowed.OPTIONAL_COMMANDS:
            with self._console.noting("The import goes on without this line"):
                self._console.send(command, [self._folders.copy(first)] if command.endswith("coords") else words)
        elif (
            command == "var"
            or command in allowed.CIRCUIT_COMMANDS
            or command in allowed.SOLVING_COMMANDS
            or command in allowed.COMMAND_PARAMETERS
        ):
            self._change(command, words)
        else:
            self.skipped[command] = None
        return None

    def _change(self, command: str, words: list[Word]) -> None:
        if command in allowed.COMMAND_PARAMETERS:
            given = {
                word.name: self._edits.bounded(word).text for word in named(words, allowed.COMMAND_PARAMETERS[command])
            }
            if unknown := given.keys() - allowed.COMMAND_PARAMETERS[command]:
                raise BlackstartError(f"Unknown parameter {min(unknown)[:40]!r} for {command}.")
            if command in allowed.EDITED and "editstring" in given:
                settings = self._edits.checked(
                    allowed.EDITED[command], split_words(self._console.value(given["editstring"]))[0]
                )
                given["editstring"] = quoted(" ".join(map(str, settings)))
            if command in allowed.GENERATING:
                given |= self._folders.into_scratch(command, given)
            words = [Word(*pair) for pair in given.items()]
        elif any(not re.fullmatch(r"[^ \t,=!/\"'(\[{]*", word.name) for word in words):
            raise BlackstartError(f"A parameter of {command} has a name that OpenDSS does not know.")
        with protection_held(self.dss) if command in allowed.SOLVING_COMMANDS else nullcontext():
            self._console.send(command, words)
        if command in ("enable", "disable") and words:
            self._edits.expect_selected(words[0])

    def _set(self, words: list[Word]) -> None:
        for word in named(words, self._options):
            option, value = word.name, self._console.value(word.text)
            if option not in self._options:
                raise BlackstartError(f"{option[:40]!r} is no OpenDSS option.")
            if option == "datapath":
                self._folders.go_to(value)
            elif option == "mode":
                # Setting any mode puts the controls and switches back in their normal state.
                self._console.ask("set mode=snapshot")
                self._is_study = not "snapshot".startswith(value.lower()[:4])
                if self._is_study:
                    self.skipped["set mode"] = None
            elif (
                option in allowed.MOST_ITERATIONS and not self._console.number(word) <= allowed.MOST_ITERATIONS[option]
            ):
                self._console.note(f"{option} was cut to {allowed.MOST_ITERATIONS[option]}.")
                self._console.ask(f"set {option}={allowed.MOST_ITERATIONS[option]}")
            elif option in allowed.OPTIONS:
                self._console.send("set", [self._folders.with_copy(word)])
            else:
                self.skipped[f"set {option}"] = None

    def _solve_in_script(self) -> None:
        if not self.dss.Basic.NumCircuits():
            raise BlackstartError('There is nothing to solve. "New Circuit" must come first.')
        if self._is_study:
            self._console.note("One snapshot was solved in place of the study that the mode asks for.")
        with self._console.noting("The import goes on after this solution failed"):
            self._snapshot()

    def _snapshot(self) -> None:
        # Controls that wait for the time of a study would never act.
        if self._is_study and self.dss.Solution.ControlMode() > _STATIC:
            self.dss.Solution.ControlMode(_STATIC)
        solve_snapshot(self.dss)
