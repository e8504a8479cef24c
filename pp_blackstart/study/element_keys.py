"""The keys by which a scenario refers to elements: a table with an index or a name, as in load[3] or load[Hospital]."""

import json
import re

_KEY = re.compile(r"([a-z_][a-z_3]*)\s*\[(.*)\]", re.IGNORECASE | re.DOTALL)
_INDEX = re.compile(r"\d{1,19}")
# A name that is a number, or that could end its key too soon, stands in quotes.
_PLAIN_NAME = re.compile(r"(?![-+.\d\s]*$)[^\[\]\"'\x00-\x1f]+")


def element_key(table: str, element: object) -> str:
    """`element` is a name if it is text."""
    quoted = isinstance(element, str) and not _PLAIN_NAME.fullmatch(element)
    return f"{table}[{json.dumps(element, ensure_ascii=False) if quoted else element}]"


def parse_key(text: str) -> tuple[str, int | str] | None:
    """The table, and the index or the name. None if the text is no key."""
    if (found := _KEY.fullmatch(text.strip())) is None:
        return None
    table, inside = found[1].lower(), found[2].strip()
    if _INDEX.fullmatch(inside):
        return table, int(inside)
    if len(inside) > 2 and inside[0] == inside[-1] and inside[0] in "\"'":
        try:
            return table, str(json.loads(inside)).strip()
        except ValueError:
            return table, inside[1:-1].strip()
    return (table, inside) if inside.strip("\"'") else None


def normalized_key(text: str) -> str | None:
    """The usual spelling of a key such as "Load [3]", or None if the text is no key."""
    found = parse_key(text)
    return found and element_key(*found)


def key_from_argument(given: object) -> str | None:
    """The same for what a user passes, which may also be a pair such as ("load", 3)."""
    return normalized_key("{}[{}]".format(*given) if isinstance(given, tuple) and len(given) == 2 else str(given))


def key_from_heading(text: str) -> str | None:
    """The same for a column's heading, in which brackets may also hold a unit, as in "outage [min]"."""
    found = parse_key(text)
    if found is None or isinstance(found[1], int):
        return normalized_key(text)
    is_marked = re.search(r"^\s*\w+\[|\[\s*[\"']", text) is not None
    return element_key(*found) if is_marked and found[0].endswith(("load", "gen", "motor", "ward")) else None


def split_key(key: str) -> tuple[str, int]:
    """For a key with an index."""
    table, index = key.removesuffix("]").split("[")
    return table, int(index)
