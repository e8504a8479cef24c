"""What the report's script needs to draw the map."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pp_blackstart.output.figures.geometry import Geometry
from pp_blackstart.output.figures.live_branches import Liveness
from pp_blackstart.output.figures.map_symbols import Marks
from pp_blackstart.output.scenario_view import GRID_COLOUR, ScenarioView, island_colours, island_names
from pp_blackstart.tables.stored import StoredPlan

# Coordinates are whole numbers up to this, which is finer than a pixel at the largest zoom.
_UNITS = 20_000


def map_data(plan: StoredPlan, geometry: Geometry, stories: Sequence[ScenarioView]) -> dict[str, Any]:
    """A status is sent as the steps in which it changes, and once for all that share it in every scenario."""
    stretch, liveness, marks = geometry.stretch, Liveness(plan, geometry.paths), Marks(plan, geometry)
    everything = np.vstack([list(geometry.buses.values()), *(path.points for path in geometry.paths)]) * stretch
    least, extent = everything.min(axis=0), np.ptp(everything, axis=0)
    scale = _UNITS / (extent.max() or 1)

    def placed(points: np.ndarray) -> Any:
        return (((points - least) * [1, -1] + [0, extent[1]]) * scale).round().astype(int).tolist()

    on = [marks.on(story) for story in stories]
    _, firsts, status = np.unique(np.hstack([np.packbits(own, axis=1) for own in on]), True, True, axis=0)
    scenarios = []
    for story, own in zip(stories, on, strict=True):
        served = plan.rows("res_bs_segment", story.scenario).groupby("step")[["critical_mw", "other_mw"]].sum()
        scenarios.append(
            {
                "minutes": story.minutes.round(6).tolist(),
                "segments": _changes(story.island),
                "paths": _changes(liveness.islands(story)),
                "on": _changes(own[firsts].astype(int)),
                "events": {t: "; ".join(texts) for t, texts in story.events.items()},
                "load": served.sum(axis=1).round(4).tolist(),
            }
        )
    return {
        "size": (extent * scale).round().tolist(),
        "colours": island_colours(plan),
        "gridColour": GRID_COLOUR,
        "islands": island_names(plan),
        "paths": [[placed(path.points * stretch), k] for path, k in zip(geometry.paths, liveness.rows, strict=True)],
        "marks": [
            [mark.kind, placed(mark.point), mark.segment, mark.name, k]
            for mark, k in sorted(zip(marks.all, status.ravel().tolist(), strict=True), key=lambda own: -own[0].mw)
        ],
        "scenarios": scenarios,
    }


def _changes(rows: np.ndarray) -> list[list[int]]:
    """Each row as its first value, and then each step in which it changes with the new value."""
    found = [[first] for first in rows[:, 0].tolist()]
    for k, t in np.argwhere(np.diff(rows)).tolist():
        found[k] += t + 1, int(rows[k, t + 1])
    return found
