"""Provide what all figures share: their axes, their labels and their treatment of text."""

import functools
import math
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import matplotlib
import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pp_blackstart.support.errors import BlackstartError

P = ParamSpec("P")
T = TypeVar("T")

# About so many entries fit beside a chart of the usual height.
_LEGEND_ROWS = 16


def plain_text(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function that draws, so that Matplotlib does not read a name with dollar signs as a formula."""

    @functools.wraps(function)
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> T:
        # rc_context would put back every setting. A notebook's backend changes some at the first figure, and shows
        # no further figure if that is undone.
        user_settings = matplotlib.rcParams.find_all(r"^text\.(parse_math|usetex)$")
        matplotlib.rcParams.update(dict.fromkeys(user_settings, False))
        try:
            return function(*arguments, **keywords)
        finally:
            matplotlib.rcParams.update(user_settings)

    return wrapped


def axes_or_new(ax: Axes | None, inches: tuple[float, float] = (8, 4)) -> Axes:
    """Return the caller's axes, or those of a new figure of this width and height."""
    if ax is None:
        _, new_ax = plt.subplots(figsize=inches, layout="constrained")
        return new_ax
    if not isinstance(ax, Axes):
        raise BlackstartError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    return ax


def figure_of(ax: Axes) -> Figure:
    """Return the whole figure that the axes are in, also if they belong to a subfigure."""
    return ax.figure.figure


def finish_chart(ax: Axes, *, title: str, x_label: str, y_label: str) -> Figure:
    """Label the axes, put the legend where it covers nothing, and return the figure."""
    ax.set_title(title, loc="left", fontsize=11)
    ax.set(xlabel=x_label, ylabel=y_label, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="#E8E8E8")
    handles, _ = ax.get_legend_handles_labels()
    if handles:
        n_columns = math.ceil(len(handles) / _LEGEND_ROWS)
        ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize=8.5, ncols=n_columns)
    return figure_of(ax)
