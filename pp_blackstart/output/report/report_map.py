"""Encode what `report_map.js` needs to draw the map, compactly enough for large nets and many scenarios."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pp_blackstart.output.figures.geometry import Geometry
from pp_blackstart.output.figures.live_branches import BranchLiveness
from pp_blackstart.output.figures.map_symbols import map_symbols, symbol_statuses
from pp_blackstart.output.scenario_view import GRID_COLOUR, ScenarioView, island_colours, island_names
from pp_blackstart.tables.stored import StoredPlan

# Coordinates are whole numbers up to this, which is finer than a pixel at the largest zoom.
_MAP_UNITS = 20_000


def map_data(plan: StoredPlan, geometry: Geometry, views: Sequence[ScenarioView]) -> dict[str, Any]:
    """Return the map as data for JSON.

    Paths and symbols whose status is the same in every step of every scenario form a group, which is sent once.

    Returns:
        `size` has the map's width and height, and `colours` and `islands` the colour and name of each island.
        Each of the `paths` is [points, group]. Each of the `marks` is a symbol's [kind, point, segment, name, group].
        Each of the `scenarios` has what `_scenario_data` returns.
    """
    canvas = _Canvas(geometry)
    liveness = BranchLiveness(plan, geometry.paths)
    paths = [
        [canvas.place(path.points * geometry.stretch), group]
        for path, group in zip(geometry.paths, liveness.path_groups, strict=True)
    ]

    symbols = map_symbols(plan, geometry)
    statuses = [symbol_statuses(symbols, view) for view in views]
    histories = np.hstack([np.packbits(is_on, axis=1) for is_on in statuses])
    _, first_of_group, symbol_groups = np.unique(histories, return_index=True, return_inverse=True, axis=0)
    grouped_symbols = list(zip(symbols, symbol_groups.ravel().tolist(), strict=True))
    # The script gives names to the symbols of a kind in this order, so the largest loads get theirs first.
    grouped_symbols.sort(key=lambda symbol_and_group: -symbol_and_group[0].mw)
    return {
        "size": canvas.size,
        "colours": island_colours(plan),
        "gridColour": GRID_COLOUR,
        "islands": island_names(plan),
        "paths": paths,
        "marks": [
            [symbol.kind, canvas.place(symbol.point), symbol.segment, symbol.name, group]
            for symbol, group in grouped_symbols
        ],
        "scenarios": [
            _scenario_data(view, liveness, is_on[first_of_group]) for view, is_on in zip(views, statuses, strict=True)
        ],
    }


class _Canvas:
    """This turns stretched coordinates into the map's whole units, in which y runs downward as on a screen."""

    def __init__(self, geometry: Geometry) -> None:
        bus_points = list(geometry.buses.values())
        points = np.vstack([bus_points, *(path.points for path in geometry.paths)]) * geometry.stretch
        self._corner = points.min(axis=0)
        self._extent = np.ptp(points, axis=0)
        self._scale = _MAP_UNITS / (self._extent.max() or 1)
        self.size = (self._extent * self._scale).round().tolist()

    def place(self, points: np.ndarray) -> Any:
        """Return a point, or an array of them, as lists of whole numbers."""
        _, height = self._extent
        from_top_left = (points - self._corner) * [1, -1] + [0, height]
        return (from_top_left * self._scale).round().astype(int).tolist()


def _scenario_data(view: ScenarioView, liveness: BranchLiveness, group_is_on: np.ndarray) -> dict[str, Any]:
    """Return how one scenario unfolds. `group_is_on` has the status of each group of symbols in each step.

    `minutes`, `events` and the restored `load` in MW are by step. `segments` and `paths` have the island of each
    segment and each group of paths, and `on` the status of each group of symbols, all as `_as_changes` encodes them.
    """
    segment_results = view.plan.rows("res_bs_segment", view.scenario)
    restored_mw = segment_results.groupby("step")[["critical_mw", "other_mw"]].sum().sum(axis=1)
    return {
        "minutes": view.minutes.round(6).tolist(),
        "segments": _as_changes(view.islands),
        "paths": _as_changes(liveness.group_islands(view)),
        "on": _as_changes(group_is_on.astype(int)),
        "events": {t: "; ".join(texts) for t, texts in view.events.items()},
        "load": restored_mw.round(4).tolist(),
    }


def _as_changes(rows: np.ndarray) -> list[list[int]]:
    """Encode each row as its first value, and then each step in which it changes with the new value.

    So [5, 5, 7, 7] becomes [5, 2, 7].
    """
    encoded = [[first_value] for first_value in rows[:, 0].tolist()]
    for row, step_before in np.argwhere(np.diff(rows)).tolist():
        t = step_before + 1
        encoded[row] += [t, int(rows[row, t])]
    return encoded
