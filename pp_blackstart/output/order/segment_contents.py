"""What each segment holds, since an order speaks of segments."""

from collections.abc import Iterable

import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.output.scenario_view import device_name, source_name
from pp_blackstart.support.errors import listing
from pp_blackstart.tables.stored import StoredPlan


def segment_contents(net: pp.pandapowerNet) -> pd.DataFrame:
    """For each segment of a plan: the switches that bound it, its sources, buses and loads. Indexed like `net.segment`.

    `unswitched_mw` comes on with the segment. Long lists of buses and loads are cut short; `net.bus.segment` has all.

    Example:
        >>> segment_contents(net)[["name", "switches", "critical_loads", "load_mw"]]
    """
    return segments_of(StoredPlan(net))


def segments_of(plan: StoredPlan, most: int = 40) -> pd.DataFrame:
    feeder, switched, rows = plan.study.feeder, set(plan.study.demand.switched_loads), {}

    def named(loads: Iterable[int]) -> str:
        own = ((feeder.loads[k].table, feeder.loads[k].index) for k in loads)
        return listing(
            (x if (x := columns.label(plan.net[t], row)) != str(row) else f"{t} {row}" for t, row in own), most
        )

    for m, segment in enumerate(feeder.segments):
        loads = [k for k, load in enumerate(feeder.loads) if feeder.bus_segments[load.bus] == m and load.power.any()]
        critical = [k for k in loads if feeder.loads[k].critical]
        sources = [source_name(plan, own) for own in plan.design.batteries if feeder.bus_segments[own.bus] == m]
        bounds = (feeder.links[e].switch for e, _ in plan.study.topology.ports[m])
        rows[segment.index] = {
            "name": segment.name,
            "switches": ", ".join(device_name(plan, "switch", row) for row in bounds),
            "sources": ", ".join(["the grid"] * segment.is_grid + sources),
            "buses": listing((feeder.buses[k].name for k in segment.buses if not feeder.buses[k].is_star), most),
            "critical_loads": named(critical),
            "other_loads": named(k for k in loads if k not in critical),
            "load_mw": sum(feeder.loads[k].mw for k in loads),
            "critical_mw": sum(feeder.loads[k].mw for k in critical),
            "unswitched_mw": sum(feeder.loads[k].mw for k in loads if k not in switched),
            "generation_mw": sum(own.mw for own in feeder.generators if feeder.bus_segments[own.bus] == m),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("segment")
    return table.astype(dict.fromkeys(table.filter(like="_mw"), float)).round(6)
