"""Maps of the cranking path."""

import copy
import json
import math
import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from pandapower.plotting import create_line_collection, draw_collections

from pp_blackstart.output.figures.drawing import figure_of, new_axes, plain_text
from pp_blackstart.output.figures.geometry import Geometry
from pp_blackstart.output.figures.live_branches import Liveness
from pp_blackstart.output.figures.map_symbols import Marks
from pp_blackstart.output.scenario_view import DEAD_COLOUR, GRID_COLOUR, ScenarioView, island_colours, island_names
from pp_blackstart.study.solution.schedule import rising_edges
from pp_blackstart.support.arguments import checked_number
from pp_blackstart.support.safe_files import PathLike, as_path, atomic_write
from pp_blackstart.tables.results import NO_ISLAND
from pp_blackstart.tables.stored import StoredPlan

# Each kind's marker and its size in points.
_MARKS = {
    "grid": ("H", 13),
    "battery": ("*", 19),
    "generator": ("P", 12),
    "smart switch": ("D", 8),
    "switch": ("s", 6),
    "critical load": ("^", 5.5),
    "other load": ("o", 3.2),
}
_PANEL_INCHES = 4.2


@plain_text
def plot_cranking_path(
    net: pp.pandapowerNet, scenario: str, step: int | None = None, *, ax: Axes | None = None, crs: Any = None
) -> Figure:
    """Draw which parts of the net are live, with each island in its colour and dead parts in grey.

    Args:
        step: The step to draw. Without one, a panel shows each step in which something switches, or `ax` the last.
        crs: The net's coordinate reference system, by default `net.crs`. With degrees, it keeps the map's proportions.

    Example:
        >>> plot_cranking_path(net, "winter_240").savefig("panel.png")
    """
    drawing = _Drawing(net, scenario, crs)
    steps = list(drawing.story.events) or [0]
    if step is not None or ax is not None:
        ax = new_axes(ax, drawing.inches(8))
        shown = steps[-1] if step is None else drawing.plan.step_position(step)
        drawing.draw(ax, shown, 1.0, 80)
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "alignment": "left"}
        ax.legend(handles=drawing.legend(), title=f"Scenario {scenario}", frameon=False, fontsize=9, **place)
        return figure_of(ax)
    n_columns = min(len(steps), 3 if len(steps) <= 9 else 4)
    n_rows, (width, height) = math.ceil(len(steps) / n_columns), drawing.inches(_PANEL_INCHES)
    size = (max(n_columns * width, 8), n_rows * (height + 0.4) + 1.1)
    figure, axes = plt.subplots(n_rows, n_columns, figsize=size, layout="constrained", squeeze=False)
    for own in axes.flat:
        own.set_axis_off()
    for own, shown in zip(axes.flat, steps, strict=False):
        drawing.draw(own, shown, 0.7, 46)
    figure.suptitle(f"Cranking path, scenario {scenario}\n")
    figure.legend(handles=drawing.legend(), loc="outside lower center", ncols=int(size[0] // 2), frameon=False)
    return figure


@plain_text
def animate_cranking_path(
    net: pp.pandapowerNet, scenario: str, path: PathLike | None = None, *, seconds_a_step: float = 0.8, crs: Any = None
) -> FuncAnimation:
    """The cranking path step by step. With a `path` it is also saved, as a GIF.

    Example:
        >>> IPython.display.HTML(animate_cranking_path(net, "winter_240").to_jshtml())
    """
    target = None if path is None else as_path(path, ".gif")
    seconds = checked_number("seconds_a_step", seconds_a_step, above=True)
    drawing = _Drawing(net, scenario, crs)
    width, height = drawing.inches(7)
    figure = Figure((width + 2.2, height + 0.9))
    ax = figure.add_axes((0.01, 0.01, width / (width + 2.2), height / (height + 0.9)))
    figure.legend(handles=drawing.legend(), loc="center right", frameon=False, fontsize=9)

    @plain_text
    def show(step: int) -> list[Artist]:
        ax.clear()
        drawing.draw(ax, step, 1.0, 70)
        return []

    animation = FuncAnimation(figure, show, len(drawing.story.minutes), interval=1000 * seconds)
    if target:
        with atomic_write(target) as scratch:
            animation.save(scratch, PillowWriter(fps=1 / seconds), dpi=90)  # type: ignore[arg-type]
    return animation


class _Drawing:
    def __init__(self, net: pp.pandapowerNet, scenario: str, crs: Any) -> None:
        self.plan = plan = StoredPlan(net)
        self.story, geometry, feeder = (
            ScenarioView(plan, scenario),
            Geometry(net, plan.study.feeder, crs),
            plan.study.feeder,
        )
        self.colours, stretch = island_colours(plan), geometry.stretch
        liveness = Liveness(plan, geometry.paths)
        islands = liveness.islands(self.story)[liveness.rows]
        self._paths = [(path, path.points * stretch, own) for path, own in zip(geometry.paths, islands, strict=True)]
        lines = {
            p.index: json.dumps({"coordinates": xy.tolist(), "type": "LineString"})
            for p, xy, _ in self._paths
            if p.table == "line"
        }
        self._view = copy.copy(net)
        self._view["line"] = net.line.loc[list(lines)].assign(geo=pd.Series(lines, dtype=object))
        self._extent = np.ptp(np.array(list(geometry.buses.values())) * stretch, axis=0)
        self._crowding = min(1.0, (250 / max(len({load.bus for load in feeder.loads}), 1)) ** 0.5)
        marks = Marks(plan, geometry)
        self.marks, self._on = marks.all, marks.on(self.story)

    def inches(self, width: float) -> tuple[float, float]:
        shape = float(np.clip(self._extent[1] / (self._extent[0] or self._extent[1] or 1), 0.3, 1.3))
        return width, width * shape

    def draw(self, ax: Axes, step: int, scale: float, letters: int) -> None:
        collections = []
        for is_line in (True, False):
            own = [(path, xy, islands[step]) for path, xy, islands in self._paths if (path.table == "line") == is_line]
            style: dict[str, Any] = {
                "colors": [self.colours[island] for *_, island in own],
                "linewidths": [
                    (1.0 if island == NO_ISLAND else 2.2) * scale * self._crowding**0.5 for *_, island in own
                ],
            }
            if own and is_line:
                collections.append(create_line_collection(self._view, [path.index for path, *_ in own], **style))
            elif own:
                collections.append(LineCollection([xy for _, xy, _ in own], **style))
        for collection in collections:
            collection.set(zorder=1, capstyle="round")
        draw_collections(collections, ax=ax, copy_collections=False, draw=False, aspect=("equal", "box"))
        for layer, kind in enumerate(reversed(_MARKS), 2):
            self._draw_marks(ax, kind, step, scale, layer)
        ax.margins(0.05)
        events = "; ".join(self.story.events.get(step, []))
        title = f"{self.story.minutes[step]:g} min" + f": {events}" * bool(events)
        ax.set_title(
            textwrap.fill(title, letters, max_lines=3, placeholder=" …", break_on_hyphens=False),
            fontsize=10,
            loc="left",
        )

    def _draw_marks(self, ax: Axes, kind: str, step: int, scale: float, layer: int) -> None:
        rows, (marker, size) = [k for k, mark in enumerate(self.marks) if mark.kind == kind], _MARKS[kind]
        if not rows:
            return
        own, on, is_load = [self.marks[k] for k in rows], self._on[rows], "load" in kind
        x, y = np.transpose([mark.point for mark in own])
        colours = [self.colours[self.story.island[mark.segment, step]] for mark in own]
        faces = [colour if filled else "white" for filled, colour in zip(on[:, step], colours, strict=True)]
        area, edges = (size * scale * (self._crowding if is_load else 1)) ** 2, colours if is_load else "black"
        drawn = ax.scatter(x, y, area, faces, marker=marker, edgecolors=edges, linewidths=0.8 * scale)
        drawn.set(zorder=layer, clip_on=False)
        if "switch" in kind:
            fresh = rising_edges(on)[:, step]
            rings = ax.scatter(x[fresh], y[fresh], (19 * scale) ** 2, "none", edgecolors="black", linewidths=scale)
            rings.set(zorder=10, clip_on=False)

    def legend(self) -> list[Line2D]:
        names, shown = island_names(self.plan), set(self.story.island.ravel().tolist())
        lines = {"fed by the grid": GRID_COLOUR}
        lines |= {
            names[k]: colour
            for k, colour in self.colours.items()
            if k in shown and colour not in (GRID_COLOUR, DEAD_COLOUR)
        }
        handles = [
            Line2D([], [], color=colour, lw=3, label=name) for name, colour in (lines | {"dead": DEAD_COLOUR}).items()
        ]
        symbols = [(kind, *_MARKS[kind], "dimgrey") for kind in _MARKS if any(mark.kind == kind for mark in self.marks)]
        symbols += [("hollow: open or off", "s", 6, "white"), ("closes in this step", "o", 12, "none")]
        return handles + [
            Line2D([], [], ls="", marker=marker, ms=min(size, 13), mfc=face, mec="black", mew=0.7, label=label)
            for label, marker, size, face in symbols
        ]
