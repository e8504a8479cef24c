"""For how long each load is dark, from the minutes of the plan's actions."""

from itertools import pairwise
from typing import Any

import networkx as nx
import numpy as np

from pp_blackstart.tables.source_tables import OFF_ACTIONS
from pp_blackstart.validation.rules.context import Audit
from pp_blackstart.validation.rules.switching_rules import ReplayedSwitching


def recount_losses(audit: Audit, replay: ReplayedSwitching, scenario: dict[str, Any]) -> np.ndarray:
    """For each load: its dark minutes, its unserved MWh, and the MWh that it misses within the horizon."""
    loads, timetable, horizon_min = audit.feeder.loads, audit.timetable, audit.minutes[-1]
    assert timetable is not None
    if audit.settings.field_rules:
        edges_min, dark = _by_action(audit, replay)
    else:
        homes = [audit.feeder.buses[load.bus].segment for load in loads]
        on = np.array([replay.on(audit, k).mean(axis=0) for k in range(len(loads))])
        edges_min, dark = audit.minutes, 1 - on * ~replay.tied[homes]
    found, step_min = np.zeros((len(loads), 3)), audit.settings.step_min
    for k, (load, back_min) in enumerate(zip(loads, timetable.load_min, strict=True)):
        until_min = back_min if np.isfinite(back_min) else timetable.end_min
        counted_min = (
            horizon_min if audit.settings.field_rules and audit.step_of(back_min) < audit.n_steps else until_min
        )
        minutes, shares = np.append(edges_min, max(horizon_min, until_min)), np.append(dark[k], 1)
        steps = np.arange(int(minutes[-1] / step_min) + 2)
        asked_mwh = load.mw * step_min / 60 * np.append(0, audit.level(scenario, load, "load", steps[:-1]).cumsum())
        counted, whole = (np.interp(x, steps * step_min, asked_mwh) for x in (minutes.clip(max=counted_min), edges_min))
        found[k] = shares @ np.diff(minutes.clip(max=counted_min)), shares @ np.diff(counted), dark[k] @ np.diff(whole)
    return found


def _by_action(audit: Audit, replay: ReplayedSwitching) -> tuple[np.ndarray, np.ndarray]:
    """The minutes at which something happens, and each load's dark share between them. It checks each closing too."""
    feeder, timetable, horizon_min = audit.feeder, audit.timetable, audit.minutes[-1]
    assert timetable is not None
    links = {("switch", link.switch): e for e, link in enumerate(feeder.links)}
    sources = {audit.battery(k): audit.home(k) for k in range(len(audit.design.batteries))}
    loads = {(load.table, load.index): k for k, load in enumerate(feeder.loads)}
    running = {key for key, runs in zip(sources, audit.at_onset[1], strict=True) if runs}
    graph, homes = (
        nx.empty_graph(len(feeder.segments), nx.MultiGraph),
        feeder.bus_segments[[x.bus for x in feeder.loads]],
    )
    graph.add_edges_from((*feeder.links[e].segments, e) for e in audit.onset.closed)
    connected = np.where(replay.blocks > 0, [np.mean([x.on for x in audit.spells(k)]) for k in loads.values()], 1.0)

    def live(minute: float) -> set[int]:
        fed = [*(m for m in audit.grids if timetable.segment_min[m] <= minute + 1e-6), *map(sources.get, running)]
        return set().union(*(nx.node_connected_component(graph, m) for m in fed))

    def do(row: Any) -> None:
        key, is_off = (row.element_type, row.element), row.action in OFF_ACTIONS
        if key in loads:
            connected[loads[key]] += -row.share if is_off else row.share
        elif key in sources:
            (running.discard if is_off else running.add)(key)
        elif key in links and graph.has_edge(*feeder.links[links[key]].segments, links[key]) == is_off:
            e, ends = links[key], feeder.links[links[key]].segments
            joins = not is_off and live(row.time_min).issuperset(ends)
            if joins != (row.action == "close_ssw") or (joins and e not in audit.design.smart):
                audit.report("handover", "Just where both sides are live, a smart switch synchronizes", row.step, key)
            (graph.remove_edge if is_off else graph.add_edge)(*ends, e)

    rows = list(audit.tables["res_bs_action"].itertuples())
    if any(later.time_min < earlier.time_min for earlier, later in pairwise(rows)):
        audit.report("action", "The actions are not in the order of their minutes")
    minutes = {audit.onset.minute, *timetable.segment_min[audit.grids], *(row.time_min for row in rows)}
    edges_min, dark, waiting = sorted(minute for minute in minutes if minute < horizon_min), [], rows[::-1]
    for minute in edges_min:
        while waiting and waiting[-1].time_min <= minute:
            do(waiting.pop())
        dark.append(1 - connected * np.isin(homes, list(live(minute))))
    return np.array([*edges_min, horizon_min]), np.transpose(dark)
