"""The notes and errors on a state, which name the elements that they are about."""

from collections.abc import Iterable
from functools import cache, partial

import pandapower as pp

from pp_blackstart.inputs.net.names import element_names
from pp_blackstart.study.design import Battery
from pp_blackstart.study.element_keys import element_key, split_key
from pp_blackstart.study.feeder import Injection
from pp_blackstart.support.errors import BlackstartError, listing


def key_of(element: Battery | Injection) -> str:
    """Return the key that a source or a load has in a state, such as "load[3]"."""
    return element_key(element.table, element.index)


class Remarks:
    """Collects the notes on a state. In each text, "{}" stands for the elements, which are given by their keys."""

    def __init__(self, net: pp.pandapowerNet) -> None:
        self.notes: list[str] = []
        self._names_in = cache(partial(element_names, net))

    def describe(self, keys: Iterable[str]) -> str:
        """Return the elements as a list for a message, such as "load 3 (Hospital), load 4"."""
        texts = []
        for table, row in map(split_key, keys):
            name = self._names_in(table).get(row)
            texts.append(f"{table} {row} ({name})" if name else f"{table} {row}")
        return listing(texts, 8)

    def refuse(self, keys: list[str], problem: str) -> None:
        """Raise an error if there are any elements with this problem."""
        if keys:
            raise BlackstartError(f"The state {problem.replace('{}', self.describe(keys), 1)}. Correct it.")

    def note(self, keys: list[str], text: str) -> None:
        """Add a note if there are any elements that it is about."""
        if keys:
            self.notes.append(text.replace("{}", self.describe(keys), 1))
