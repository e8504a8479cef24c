"""The plan as geodata."""

import logging
import warnings
from typing import Any

import geopandas as gpd
import numpy as np
import pandapower as pp
import pandas as pd
from shapely import LineString, Point

from pp_blackstart.inputs.net import columns
from pp_blackstart.output.figures.geometry import Geometry
from pp_blackstart.output.figures.live_branches import Liveness, switch_links
from pp_blackstart.output.scenario_view import ScenarioView
from pp_blackstart.support.errors import BlackstartError
from pp_blackstart.support.safe_files import PathLike, as_path, atomic_write
from pp_blackstart.tables.results import NO_ISLAND
from pp_blackstart.tables.stored import StoredPlan

logger = logging.getLogger(__name__)


def cranking_paths(net: pp.pandapowerNet, scenario: str, *, crs: Any = None) -> gpd.GeoDataFrame:
    """Each line with its geometry, `energized_min` and the `island` that energizes it, indexed like `net.line`.

    A line is energized once either end is live, even if the other is open; both columns are empty if it never is.
    pandapower stores no coordinate reference system, so the result has none unless you state one in `crs` or `net.crs`.

    Example:
        >>> cranking_paths(net, "winter_240", crs="EPSG:4326").explore("energized_min")
    """
    plan = StoredPlan(net)
    return _lines(ScenarioView(plan, scenario), Geometry(net, plan.study.feeder, crs))


def write_gis(net: pp.pandapowerNet, scenario: str, path: PathLike, *, crs: Any = None) -> None:
    """Write buses, lines, switches and batteries to a GeoPackage (.gpkg) or to GeoJSON (.geojson).

    A GeoPackage has a layer for each, in the net's own coordinates. GeoJSON has them in one collection with a column
    `layer`. That format is always in longitude and latitude, so it needs `crs` or `net.crs`.

    Example:
        >>> write_gis(net, "winter_240", "plan.gpkg", crs="EPSG:4326")
    """
    target, plan = as_path(path, ".gpkg", ".geojson"), StoredPlan(net)
    story, geometry = ScenarioView(plan, scenario), Geometry(net, plan.study.feeder, crs)
    is_package = target.suffix.lower() == ".gpkg"
    if geometry.crs is None and not is_package:
        raise BlackstartError(
            "Every reader takes GeoJSON for degrees, and the net does not say what its coordinates are. "
            'State it, as in crs="EPSG:4326", or write a GeoPackage.'
        )
    if geometry.crs is None:
        logger.warning("%s gets no coordinate reference system. State one with crs= to put it on a map.", target.name)
    makers = {"buses": _buses, "lines": _lines, "switches": _switches, "batteries": _batteries}
    layers = {name: make(story, geometry).reset_index() for name, make in makers.items()}
    with atomic_write(target) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        for name, layer in layers.items() if is_package else ():
            layer.to_file(scratch, layer=name, driver="GPKG")
        if not is_package:
            whole = pd.concat([layer.assign(layer=name) for name, layer in layers.items() if len(layer)])
            scratch.write_text(whole.to_crs(4326).to_json(drop_id=True, na="drop"), encoding="utf-8")


def _frame(geometry: Geometry, key: str, rows: dict[Any, dict[str, Any]], names: list[str]) -> gpd.GeoDataFrame:
    frame = pd.DataFrame(list(rows.values()), pd.Index(list(rows), "int64", name=key), [*names, "geometry"])
    whole = {name: "Int64" for name in ("island", "segment") if name in names}
    return gpd.GeoDataFrame(frame.astype(whole), geometry="geometry", crs=geometry.crs)


def _first(story: ScenarioView, status: np.ndarray) -> float:
    return float(story.minutes[status.argmax()]) if status.any() else np.nan


def _energizing(story: ScenarioView, islands: np.ndarray) -> dict[str, Any]:
    live = islands != NO_ISLAND
    return {"energized_min": _first(story, live), "island": islands[live][0] if live.any() else None}


def _lines(story: ScenarioView, geometry: Geometry) -> gpd.GeoDataFrame:
    liveness = Liveness(story.plan, geometry.paths)
    firsts = [_energizing(story, islands) for islands in liveness.islands(story)]
    rows = {
        path.index: {"name": columns.label(story.plan.net.line, path.index), "geometry": LineString(path.points)}
        | firsts[k]
        for path, k in zip(geometry.paths, liveness.rows, strict=True)
        if path.table == "line"
    }
    return _frame(geometry, "line", rows, ["name", "energized_min", "island"])


def _buses(story: ScenarioView, geometry: Geometry) -> gpd.GeoDataFrame:
    feeder, critical = story.feeder, {load.bus for load in story.feeder.loads if load.critical}
    rows = {
        bus.index: {"name": bus.name, "segment": feeder.segments[bus.segment].index, "critical": k in critical}
        | {"geometry": Point(geometry.buses[bus.index]), **_energizing(story, story.island[bus.segment])}
        for k, bus in enumerate(feeder.buses)
        if not bus.is_star
    }
    return _frame(geometry, "bus", rows, ["name", "segment", "critical", "energized_min", "island"])


def _switches(story: ScenarioView, geometry: Geometry) -> gpd.GeoDataFrame:
    table, smart = story.plan.net.switch, {story.feeder.links[e].switch for e in story.plan.design.smart}
    proposed = columns.flags(table, "switch", "proposed", False)
    rows = {
        row: {"name": columns.label(table, row), "smart": row in smart, "proposed": proposed[row]}
        | {"closed_min": np.nan if e is None else _first(story, story.closed[e])}
        | {"geometry": Point(geometry.switch(row))}
        for row, e in switch_links(story.plan).items()
    }
    return _frame(geometry, "switch", rows, ["name", "smart", "proposed", "closed_min"])


def _batteries(story: ScenarioView, geometry: Geometry) -> gpd.GeoDataFrame:
    buses, rows = story.feeder.buses, {}
    for k, (battery, on) in enumerate(zip(story.plan.design.batteries, story.schedule.running, strict=True)):
        rows[k] = {
            "name": buses[battery.bus].name, "element_type": battery.table, "element": battery.index,
            "sn_mva": battery.sn_mva, "max_e_mwh": battery.max_e_mwh, "started_min": _first(story, on),
            "geometry": Point(geometry.buses[buses[battery.bus].index]),
        }  # fmt: skip
    return _frame(geometry, "source", rows, ["name", "element_type", "element", "sn_mva", "max_e_mwh", "started_min"])
