"""What all figures share."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import matplotlib
import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pp_blackstart.support.errors import BlackstartError

P = ParamSpec("P")
T = TypeVar("T")


def plain_text(function: Callable[P, T]) -> Callable[P, T]:
    """Keep Matplotlib from reading a name with dollar signs as a formula."""

    @functools.wraps(function)
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> T:
        # rc_context would put back every setting. A notebook's backend changes some at the first figure, and shows
        # no further figure if that is undone.
        before = matplotlib.rcParams.find_all(r"^text\.(parse_math|usetex)$")
        matplotlib.rcParams.update(dict.fromkeys(before, False))
        try:
            return function(*arguments, **keywords)
        finally:
            matplotlib.rcParams.update(before)

    return wrapped


def new_axes(ax: Axes | None, inches: tuple[float, float] = (8, 4)) -> Axes:
    """The caller's axes, or those of a new figure."""
    if ax is not None and not isinstance(ax, Axes):
        raise BlackstartError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    return plt.subplots(figsize=inches, layout="constrained")[1] if ax is None else ax


def figure_of(ax: Axes) -> Figure:
    return ax.figure.figure


def finish(ax: Axes, title: str, x_label: str, y_label: str) -> Figure:
    """Label the axes, and put the legend where it covers nothing."""
    ax.set_title(title, loc="left", fontsize=11)
    ax.set(xlabel=x_label, ylabel=y_label, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="#E8E8E8")
    if count := len(ax.get_legend_handles_labels()[0]):
        ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize=8.5, ncols=1 + (count - 1) // 16)
    return figure_of(ax)
