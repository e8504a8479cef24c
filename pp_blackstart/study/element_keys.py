"""The keys by which a scenario refers to elements: a table with an index or a name, as in load[3] or load[Hospital].

A key's normal form has the table in lower case, and no spaces round the brackets. A name stands in JSON's quotes only
if it could be misread without them.
"""

import json
import re

_KEY = re.compile(r"(?P<table>[a-z_][a-z_3]*)\s*\[(?P<element>.*)\]", re.IGNORECASE | re.DOTALL)
# An index is a 64-bit integer, which has at most 19 digits.
_INDEX = re.compile(r"\d{1,19}")
# A name needs no quotes unless it looks like a number, or has a bracket, a quote or a control character.
_PLAIN_NAME = re.compile(r"(?![-+.\d\s]*$)[^\[\]\"'\x00-\x1f]+")
# In a column's heading, brackets hold a name if no space stands before them, or if they begin with a quote.
_NAME_IN_HEADING = re.compile(r"^\s*\w+\[|\[\s*[\"']")
# The tables whose elements can have a profile end in one of these.
_PROFILE_TABLE_ENDINGS = ("load", "gen", "motor", "ward")
_QUOTES = "\"'"


def element_key(table: str, element: object) -> str:
    """Return the key of an element in its normal form. `element` is a name if it is text, and else an index."""
    if isinstance(element, str) and not _PLAIN_NAME.fullmatch(element):
        element = json.dumps(element, ensure_ascii=False)
    return f"{table}[{element}]"


def parse_key(text: str) -> tuple[str, int | str] | None:
    """Return a key's table, and its index or its name. Return None if the text is no key."""
    match = _KEY.fullmatch(text.strip())
    if match is None:
        return None
    table, element = match["table"].lower(), match["element"].strip()
    if _INDEX.fullmatch(element):
        return table, int(element)
    is_quoted = len(element) > 2 and element[0] == element[-1] and element[0] in _QUOTES
    if is_quoted:
        return table, _unquote(element).strip()
    if not element.strip(_QUOTES):
        return None
    return table, element


def _unquote(quoted: str) -> str:
    """Return the text between the quotes, with its escapes resolved if it is valid JSON."""
    try:
        return str(json.loads(quoted))
    except ValueError:
        return quoted[1:-1]


def normalized_key(text: str) -> str | None:
    """Return the normal form of a key such as "Load [3]", or None if the text is no key."""
    parsed = parse_key(text)
    return None if parsed is None else element_key(*parsed)


def key_from_argument(argument: object) -> str | None:
    """Return the normal form of a key that a user passes as text or as a pair such as ("load", 3), or else None."""
    if isinstance(argument, tuple) and len(argument) == 2:
        table, element = argument
        return normalized_key(f"{table}[{element}]")
    return normalized_key(str(argument))


def key_from_heading(heading: str) -> str | None:
    """Return the normal form of the key in a column's heading, or None if it has none.

    In a heading, brackets may also hold a unit, as in "outage [min]" or "load [pu]". That is no key.
    """
    parsed = parse_key(heading)
    if parsed is None:
        return None
    table, element = parsed
    if isinstance(element, int):
        return element_key(table, element)
    if _NAME_IN_HEADING.search(heading) and table.endswith(_PROFILE_TABLE_ENDINGS):
        return element_key(table, element)
    return None


def split_key(key: str) -> tuple[str, int]:
    """Return the table and the index of a key that is in its normal form and has an index."""
    table, index = key.removesuffix("]").split("[")
    return table, int(index)
