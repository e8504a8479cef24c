"""Switching orders as the report's script sets them."""

from itertools import groupby
from typing import Any

import pandas as pd

# The notes under an action, each with the words that lead it in.
_NOTES = {"change": "Change", "transients": "Screening", "expect": "Expect", "if_it_fails": "If it fails"}
# So many like actions in a row are set as one list.
_LEAST_LISTED = 4


class Orders:
    """Scenarios repeat one another, so each text and each entry is sent once, and known by its position."""

    def __init__(self) -> None:
        self._texts: dict[str, int] = {"": 0}
        self._entries: dict[tuple[Any, ...], int] = {}
        self._orders: list[list[tuple[int, int]]] = []

    def add(self, order: pd.DataFrame) -> int:
        """The position of these rows of a switching order among the `orders` of `data`."""
        texts = order.reindex(columns=["action", "island", *_NOTES, "device", "detail"]).astype(object)
        texts = texts.where(texts.notna(), "")
        texts.insert(2, "island_load", _megawatts(order.island_load_mw))
        texts["adds"] = _megawatts(order.adds_mw)
        cells = [[self._texts.setdefault(text, len(self._texts)) for text in row] for row in texts.to_numpy().tolist()]
        numbers, minutes, kinds = order.number.tolist(), order.time_min.tolist(), order.element_type.tolist()

        def likeness(k: int) -> tuple[Any, ...]:
            # A switch always has a line of its own.
            return minutes[k], cells[k][:-3], numbers[k] - k, kinds[k] == "switch" and k + 1

        found = []
        for (minute, shared, *_), run in groupby(range(len(cells)), likeness):
            rows = list(run)
            for own in [rows] if len(rows) >= _LEAST_LISTED else [[k] for k in rows]:
                entry = (minute, tuple(shared), tuple(tuple(cells[k][-3:]) for k in own))
                found.append((numbers[own[0]], self._entries.setdefault(entry, len(self._entries))))
        self._orders.append(found)
        return len(self._orders) - 1

    @property
    def data(self) -> dict[str, Any]:
        """An order lists its entries, each after its first number.

        An entry is a minute, what its actions share (verb, island, island's load, notes), and for each action its
        device, detail and added load.
        """
        parts = {"notes": _NOTES.values(), "texts": self._texts, "entries": self._entries, "orders": self._orders}
        return {name: list(own) for name, own in parts.items()}


def _megawatts(values: pd.Series) -> list[str]:
    return ["" if pd.isna(value) else f"{value:z.4f}" for value in values.tolist()]
