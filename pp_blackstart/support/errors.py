"""The exception that users see, and helpers to word its messages."""

import difflib
from collections.abc import Callable, Iterable

_MOST_SUGGESTIONS = 3


class BlackstartError(ValueError):
    """Something in the net, the settings or the scenarios stops the study. The message names the remedy.

    Example:
        >>> try:
        ...     plan = allocate(net, scenarios)
        ... except BlackstartError as error:
        ...     print(error)
    """


class NoPlan(BlackstartError):
    """No plan keeps the rules of the study, or the search found none."""


def listing(items: Iterable[object], most: int = 10, separator: str = ", ") -> str:
    """Join the first `most` items for a message and count the rest, as in "a, b and 7 more"."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return separator.join(words[:most]) + rest


def suggestion(word: str, known: Iterable[str], shown: Callable[[str], str] = str) -> str:
    """Return " Did you mean ...?" with the known words nearest to a misspelt or shortened one, or "" if none is near.

    The sentence begins with a space, so that it can be appended to a message. `shown` gives the spelling in which
    a known word is printed.
    """
    known_words = list(dict.fromkeys(known))
    matches = difflib.get_close_matches(word, known_words, n=_MOST_SUGGESTIONS)
    if word and not matches:
        matches = [known_word for known_word in known_words if word in known_word][:_MOST_SUGGESTIONS]
    if not matches:
        return ""
    return f" Did you mean {' or '.join(map(shown, matches))}?"


def refuse_rows(table: str, rows: Iterable[object], problem: str, remedy: str) -> None:
    """Raise an error about these rows of one of the net's tables. Do nothing if there are no rows."""
    rows = list(rows)
    if rows:
        noun = "rows" if len(rows) > 1 else "row"
        raise BlackstartError(f"net.{table}, {noun} {listing(rows)}: {problem}. {remedy}.")
