"""Progress bars, drawn only where someone watches."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress_bar(items: Iterable[Any] | None = None, label: str | None = None, *, wanted: bool, **layout: Any) -> Any:
    """Return a tqdm bar over `items`, which is drawn only if it is `wanted` and goes to a terminal or a notebook.

    In a file or a pipe, every redrawing would stay. The keywords in `layout` are passed on to tqdm.
    """
    visible = wanted and (_in_notebook() or _in_terminal())
    return tqdm(items, label, leave=False, disable=not visible, **layout)


def _in_notebook() -> bool:
    if type(sys.stderr).__module__.startswith(("ipykernel", "marimo")):
        return True
    if "IPython" not in sys.modules:
        return False
    # IPython's shell has a kernel in a notebook, but not in a terminal.
    return hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _in_terminal() -> bool:
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
