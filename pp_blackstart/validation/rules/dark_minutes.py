"""Count for how long each load is dark. Under the field rules this goes by the minutes of the plan's actions."""

from itertools import pairwise
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from pp_blackstart.study.feeder import Injection
from pp_blackstart.study.time.grid_timetable import Timetable
from pp_blackstart.tables.source_tables import OFF_ACTIONS
from pp_blackstart.validation.rules.context import TIME_TOLERANCE_MIN, Audit
from pp_blackstart.validation.rules.switching_rules import ReplayedSwitching


class RecountedLosses(NamedTuple):
    """What each load misses. Each array has one value for each load.

    Attributes:
        dark_min: For how long it is dark, also beyond the horizon. A block counts by its share of the load.
        unserved_mwh: The energy that it would have drawn meanwhile.
        unserved_in_horizon_mwh: The energy that it misses within the horizon.
    """

    dark_min: np.ndarray
    unserved_mwh: np.ndarray
    unserved_in_horizon_mwh: np.ndarray


def recount_losses(audit: Audit, switching: ReplayedSwitching, scenario: dict[str, Any]) -> RecountedLosses:
    """Return each load's dark minutes and unserved energy, for a plan that has a timetable.

    A load that the grid picks up only after the horizon's end counts as dark from that end until its pickup.
    """
    loads, timetable, horizon_min = audit.feeder.loads, audit.timetable, audit.step_edges_min[-1]
    assert timetable is not None
    if audit.settings.field_rules:
        edges_min, dark_shares = _dark_shares_by_action(audit, switching, timetable)
    else:
        edges_min, dark_shares = audit.step_edges_min, _dark_shares_by_step(audit, switching)

    dark_min, unserved_mwh, unserved_in_horizon_mwh = np.zeros((3, len(loads)))
    for position, (load, pickup_min) in enumerate(zip(loads, timetable.load_min, strict=True)):
        back_min = pickup_min if np.isfinite(pickup_min) else timetable.end_min
        # Under the field rules the actions show a pickup within the horizon, so they count until its end.
        actions_show_pickup = audit.settings.field_rules and audit.step_showing(pickup_min) < audit.n_steps
        counted_until_min = horizon_min if actions_show_pickup else back_min
        # One more period follows the horizon, in which all of the load is dark.
        end_min = max(horizon_min, back_min)
        counted_edges_min = np.append(edges_min, end_min).clip(max=counted_until_min)
        shares = np.append(dark_shares[position], 1)

        minutes, demand_mwh = _cumulative_demand(audit, scenario, load, end_min)
        dark_min[position] = shares @ np.diff(counted_edges_min)
        unserved_mwh[position] = shares @ np.diff(np.interp(counted_edges_min, minutes, demand_mwh))
        unserved_in_horizon_mwh[position] = dark_shares[position] @ np.diff(np.interp(edges_min, minutes, demand_mwh))
    return RecountedLosses(dark_min, unserved_mwh, unserved_in_horizon_mwh)


def _cumulative_demand(
    audit: Audit, scenario: dict[str, Any], load: Injection, end_min: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges of the outage's steps until past `end_min`, and the MWh that a load asks for until each."""
    step_min = audit.settings.step_min
    steps = np.arange(int(end_min / step_min) + 2)
    multipliers = audit.multipliers(scenario, load, "load", steps[:-1])
    return steps * step_min, load.mw * step_min / 60 * np.append(0, multipliers.cumsum())


def _dark_shares_by_step(audit: Audit, switching: ReplayedSwitching) -> np.ndarray:
    """Return the share of each load that no island supplies in each step. The grid counts by its timetable alone."""
    loads = range(len(audit.feeder.loads))
    share_on = np.array([switching.blocks_on(audit, load).mean(axis=0) for load in loads])
    off_grid = ~switching.tied[[audit.segment_of_load(load) for load in loads]]
    return 1 - share_on * off_grid


def _dark_shares_by_action(
    audit: Audit, switching: ReplayedSwitching, timetable: Timetable
) -> tuple[np.ndarray, np.ndarray]:
    """Return the minutes at which something happens, and each load's dark share between them, as (loads, periods).

    The last of the minutes is the horizon's end. On its way, this checks the order of the actions and each closing.
    """
    rows = list(audit.tables["res_bs_action"].itertuples())
    if any(later.time_min < earlier.time_min for earlier, later in pairwise(rows)):
        audit.report("action", "The actions are not in the order of their minutes")
    horizon_min = audit.step_edges_min[-1]
    minutes = {audit.initial_state.minute, *timetable.segment_min[audit.grid_segments], *(row.time_min for row in rows)}
    starts_min = sorted(minute for minute in minutes if minute < horizon_min)

    state = _SwitchedFeeder(audit, switching, timetable)
    dark_shares, n_done = [], 0
    for minute in starts_min:
        while n_done < len(rows) and rows[n_done].time_min <= minute:
            state.carry_out(rows[n_done])
            n_done += 1
        dark_shares.append(state.dark_shares(minute))
    return np.array([*starts_min, horizon_min]), np.transpose(dark_shares)


class _SwitchedFeeder:
    """The running sources, closed links and connected loads, as the actions change them from minute to minute."""

    def __init__(self, audit: Audit, switching: ReplayedSwitching, timetable: Timetable) -> None:
        self._audit, self._timetable = audit, timetable
        feeder = audit.feeder
        loads = range(len(feeder.loads))
        self._link_by_key = {audit.switch_key(link): link for link in range(len(feeder.links))}
        self._source_by_key = {audit.source_key(source): source for source in range(len(audit.design.batteries))}
        self._load_by_key = {audit.load_key(load): load for load in loads}
        self._load_segments = feeder.bus_segments[[load.bus for load in feeder.loads]]

        self._running = set(np.flatnonzero(audit.initially_running).tolist())
        # The nodes are the segments. The edges are the closed links, each with its position as the key.
        self._graph = nx.empty_graph(len(feeder.segments), nx.MultiGraph)
        for link in audit.initial_state.closed:
            self._graph.add_edge(*feeder.links[link].segments, link)
        initial_shares = [np.mean([history.on for history in audit.block_histories(load)]) for load in loads]
        # A load without a switch is always connected.
        self._connected_shares = np.where(switching.n_blocks > 0, initial_shares, 1.0)

    def dark_shares(self, minute: float) -> np.ndarray:
        """Return the share of each load that is dark at this minute, after the actions that have been carried out."""
        has_voltage = np.isin(self._load_segments, list(self._live_segments(minute)))
        return 1 - self._connected_shares * has_voltage

    def carry_out(self, row: Any) -> None:
        """Apply a row of `net.res_bs_action`. One that is not possible is not reported here, but by `read_actions`."""
        key = (row.element_type, row.element)
        switches_off = row.action in OFF_ACTIONS
        if key in self._load_by_key:
            self._connected_shares[self._load_by_key[key]] += -row.share if switches_off else row.share
        elif key in self._source_by_key:
            if switches_off:
                self._running.discard(self._source_by_key[key])
            else:
                self._running.add(self._source_by_key[key])
        elif key in self._link_by_key:
            self._switch_link(self._link_by_key[key], row, opens=switches_off)

    def _switch_link(self, link: int, row: Any, *, opens: bool) -> None:
        """Open or close a link, and check that it synchronizes if, and only if, both of its sides are live."""
        audit = self._audit
        sides = audit.feeder.links[link].segments
        is_closed = self._graph.has_edge(*sides, link)
        if is_closed != opens:
            # It is in that state already.
            return
        joins_live_sides = not opens and self._live_segments(row.time_min).issuperset(sides)
        synchronizes = row.action == "close_ssw"
        if joins_live_sides != synchronizes or (joins_live_sides and link not in audit.design.smart):
            message = "Just where both sides are live, a smart switch synchronizes"
            audit.report("handover", message, row.step, (row.element_type, row.element))
        if opens:
            self._graph.remove_edge(*sides, link)
        else:
            self._graph.add_edge(*sides, link)

    def _live_segments(self, minute: float) -> set[int]:
        """Return the segments that are connected to a running source, or to a grid that is back by this minute."""
        audit, back_min = self._audit, self._timetable.segment_min
        feeding = [grid for grid in audit.grid_segments if back_min[grid] <= minute + TIME_TOLERANCE_MIN]
        feeding += [audit.segment_of_source(source) for source in self._running]
        live: set[int] = set()
        for segment in feeding:
            live |= nx.node_connected_component(self._graph, segment)
        return live
