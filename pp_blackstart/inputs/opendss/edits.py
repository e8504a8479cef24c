"""The lines of a script that define or change an element."""

import re

from pp_blackstart.inputs.opendss import allowed
from pp_blackstart.inputs.opendss.console import DssConsole
from pp_blackstart.inputs.opendss.folders import ScriptFiles
from pp_blackstart.inputs.opendss.syntax import Word, named, quoted
from pp_blackstart.support.dss_engine import property_names
from pp_blackstart.support.errors import BlackstartError

_DUPLICATE = 266


class ElementEditor:
    def __init__(self, console: DssConsole, folders: ScriptFiles) -> None:
        self.dss, self._console, self._folders = console.dss, console, folders
        self._properties = property_names()

    def edit(self, command: str, words: list[Word]) -> None:
        if not words or not "object".startswith(words[0].name[:6]):
            raise BlackstartError(f"{command.title()} must be followed by an element, as in Line.name.")
        target, *words = words
        kind = self._console.value(target.text).partition(".")[0].lower()
        if kind == "circuit" and command == "new":
            if self.dss.Basic.NumCircuits():
                raise BlackstartError("There is a circuit already. Put Clear before a second one.")
            self._console.send(command, [target.text, *self.checked("vsource", words, "bus1")])
        elif kind == "circuit":
            self._console.note("OpenDSS ignores an edit of the circuit. Edit Vsource.source instead.")
        elif kind not in self._properties:
            raise BlackstartError(f"{target.text[:40]!r} does not begin with an OpenDSS class, as Line.name does.")
        else:
            settings = [target.text, *self.checked(kind, words)]
            # After "Set Class", the engine would apply the settings to that class.
            self.dss.Basic.SetActiveClass(kind)
            try:
                self._console.send(command, settings)
            except self.dss.DSSException as error:
                if error.args[0] != _DUPLICATE:
                    raise
                self._console.note("The element is defined a second time, which was taken as an edit of the first.")
                self._console.send("edit", settings)
            if command == "edit":
                self.expect_selected(target)

    def expect_selected(self, target: Word) -> None:
        kind, _, name = self._console.value(target.text).partition(".")
        if name != "*" and self.dss.Element.Name().lower() != f"{kind}.{self._console.value(quoted(name))}".lower():
            self._console.note("OpenDSS ignores this line, as there is no such element.")

    def assign(self, words: list[Word]) -> None:
        """A line such as Load.shop.kW=5, from which the class or the whole element may be missing."""
        element, _, name = words[0].name.rpartition(".")
        selected = self.dss.Element.Name()
        if element or not selected.startswith(f"{self.dss.ActiveClass.ActiveClassName()}."):
            self._console.ask(f"set object={quoted(element or selected)}")
        self.more([Word(name, words[0].text), *words[1:]])

    def more(self, words: list[Word]) -> None:
        if not self.dss.Basic.NumCircuits():
            raise BlackstartError('There is no element to go on with. "New Circuit" must come first.')
        self._console.send("~", self.checked(self.dss.ActiveClass.ActiveClassName().lower(), words))

    def checked(self, kind: str, words: list[Word], previous: str = "") -> list[Word]:
        """The settings of an element, without those that write or run something."""
        known, kept = self._properties[kind], []
        for word in named(words, known, previous):
            name = word.name
            # The variables of a dynamic equation are set like properties.
            if name not in known and not ("dynamiceq" in known and re.fullmatch(r"\w+", name, re.ASCII)):
                raise BlackstartError(f"Unknown parameter {name[:40]!r} for the class {kind}.")
            if name in allowed.UNSAFE:
                self._console.skipped[name] = None
            elif name == "action" and kind == "fuse":
                # The engine's own Action writes beyond the fuse's memory.
                kept.append(Word("state", quoted(" ".join([self._console.value(word.text)] * 3))))
            elif (
                name == "action"
                and kind in allowed.ACTIONS
                and self._console.value(word.text)[:1].lower() not in allowed.ACTIONS[kind]
            ):
                self._console.note("An action that only records or writes a file was skipped.")
            elif name in known and name.endswith("file"):
                kept.append(Word(name, self._folders.copy(self._console.value(word.text), is_text="csv" in name)))
            else:
                kept.append(self.bounded(self._folders.with_copy(word)))
        return kept

    def bounded(self, word: Word) -> Word:
        if word.name in allowed.RANGES:
            least, most = allowed.RANGES[word.name]
            if not least <= self._console.number(word) <= most:
                raise BlackstartError(f"{word.name} must be from {least} to {most}, not {word.text[:40]}.")
        if "bus" in word.name and re.search(
            rf"(\.[^\s.,]*){{{allowed.MOST_NODES + 1}}}", self._console.value(word.text)
        ):
            raise BlackstartError(f"A bus cannot have more than {allowed.MOST_NODES} nodes.")
        return word
