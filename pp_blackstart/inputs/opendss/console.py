"""Talk to the engine, and keep the remarks on the line of a script that is being read."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pp_blackstart.inputs.opendss.syntax import Word, split_words, unquoted
from pp_blackstart.support.errors import BlackstartError, listing

_TERM = re.compile(
    r"[+-]?([0-9]{1,40}(\.[0-9]{0,40})?|\.[0-9]{1,40})(e[+-]?[0-9]{1,2})?|[-+*/^]"
    r"|sqrt?|a?(sin|cos|tan)|atan2|swap|rollup|rolldn|ln|log10|exp|inv|pi"
)


class DssConsole:
    """`place` names the line. `skipped` collects what the files ask for and was not done."""

    def __init__(self, dss: Any) -> None:
        self.dss, self.place, self.skipped = dss, "", dict[str, None]()
        self._remarks: dict[str, dict[str, None]] = {}

    @property
    def notes(self) -> list[str]:
        """Sentences on what was assumed, each with the lines that it is about."""
        return [f"{listing(places, 3, '; ')}: {remark}".removeprefix(": ") for remark, places in self._remarks.items()]

    def ask(self, line: str) -> str:
        self.dss.Text.Command(line)
        return str(self.dss.Text.Result())

    def send(self, command: str, words: Iterable[object]) -> None:
        self.dss.Text.Command(" ".join([command, *map(str, words)]))

    def value(self, text: str) -> str:
        """Without its quotes, and with the engine's value for a variable."""
        value = unquoted(text)
        return self.ask(f"var {text}") if value.startswith("@") else value

    def number(self, word: Word) -> float:
        """The engine's parser works out an expression such as (@n 2 *), but crashes on a term that it does not know."""
        terms = [self.value(term.text).lower() for term in split_words(self.value(word.text))[0]]
        if not terms or not all(_TERM.fullmatch(term) for term in terms):
            raise BlackstartError(f"{word.name} must be a number, not {word.text[:40]!r}.")
        self.dss.Parser.CmdString(f"({' '.join(terms)})")
        self.dss.Parser.NextParam()
        return float(self.dss.Parser.DblValue())

    def note(self, remark: str) -> None:
        self._remarks.setdefault(remark, {})[self.place] = None

    @contextmanager
    def noting(self, outcome: str) -> Iterator[None]:
        try:
            yield
        except (self.dss.DSSException, BlackstartError) as error:
            self.note(f"{outcome}: {cause(error)}")


def cause(error: Exception) -> str:
    return " ".join(str(error).split())
