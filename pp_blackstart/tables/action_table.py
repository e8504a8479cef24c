"""Turn a schedule's operations into the rows of `net.res_bs_action`, and those rows back into statuses by step."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_blackstart.inputs.net.links import switches_of
from pp_blackstart.study.design import Battery, Design
from pp_blackstart.study.solution.operations import Operation
from pp_blackstart.study.study import Study
from pp_blackstart.tables.source_tables import START_ACTIONS, STOP_ACTIONS

# The table's name for each verb of an operation. An esw is an energizing switch, and an ssw a synchronizing one.
_LINK_ACTIONS = {"close": "close_esw", "synchronize": "close_ssw", "open": "open_switch"}
_LOAD_ACTIONS = {"pick up": "pick_up_load", "shed": "shed_load"}
_SOURCE_ACTIONS = {"start": START_ACTIONS, "stop": STOP_ACTIONS}
_COLUMNS = ["step", "time_min", "action", "element_type", "element", "share"]


class _ElementAction(NamedTuple):
    """What is done to which element, as the columns of these names say it."""

    action: str
    element_type: str
    element: int | None


def action_columns(study: Study, design: Design, operations: Sequence[Operation]) -> dict[str, Any]:
    """Return one scenario's columns of `net.res_bs_action`."""
    rows = [
        (operation.step, operation.minute, *action, operation.share)
        for operation in operations
        for action in _element_actions(study, design, operation)
    ]
    return dict(pd.DataFrame(rows, columns=_COLUMNS).items())


def _element_actions(study: Study, design: Design, operation: Operation) -> Iterator[_ElementAction]:
    """Yield the table's actions for an operation. One on a link has one for each switch, and one on a grid has none."""
    verb = operation.verb
    if verb in _SOURCE_ACTIONS:
        source = design.batteries[operation.position]
        yield _ElementAction(_SOURCE_ACTIONS[verb][source.table], source.table, source.index)
    elif verb in _LOAD_ACTIONS:
        load = study.feeder.loads[operation.position]
        yield _ElementAction(_LOAD_ACTIONS[verb], load.table, load.index)
    elif verb in _LINK_ACTIONS:
        link = study.feeder.links[operation.position]
        for switch in switches_of(link):
            # Only the link's main switch synchronizes. The others just close.
            action = "close_esw" if verb == "synchronize" and switch != link.switch else _LINK_ACTIONS[verb]
            yield _ElementAction(action, "switch", switch)


class ActionStatuses:
    """The status of each source, link and load in each step, as it follows from one scenario's actions.

    The actions are rows of `net.res_bs_action` whose steps count from the plan's start. In each array, the last axis is
    the step.
    """

    def __init__(self, study: Study, actions: pd.DataFrame) -> None:
        self._study = study
        self._actions = actions[actions.step.between(0, study.n_steps - 1)].sort_values("step", kind="stable")
        # For each action on an element, the share of the element that it moves in each step.
        self._shares: dict[_ElementAction, np.ndarray] = {}
        for row in self._actions.itertuples():
            action = _ElementAction(row.action, row.element_type, row.element)
            shares = self._shares.setdefault(action, np.zeros(study.n_steps))
            shares[row.step] += row.share

    def sources_running(self, sources: Sequence[Battery]) -> np.ndarray:
        """Tell whether each of these sources runs."""
        starts = self._shares_of([_ElementAction(START_ACTIONS[s.table], s.table, s.index) for s in sources])
        stops = self._shares_of([_ElementAction(STOP_ACTIONS[s.table], s.table, s.index) for s in sources])
        runs_initially = np.array([self._study.initial_state.runs(source) for source in sources], bool)
        return runs_initially[:, None] + (starts - stops).cumsum(axis=1) > 0.5

    def links_closed_and_synced(self, live: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Tell whether each link is closed, and whether it was closed by synchronizing. `live` is by segment.

        Under the grid's timetable, a link that is on the grid does not count as synchronized: handing an island over
        takes no step for that.
        """
        study = self._study
        links = study.feeder.links
        link_of = {link.switch: k for k, link in enumerate(links)}
        closed = np.zeros((len(links), study.n_steps), bool)
        synced = np.zeros_like(closed)
        closed[sorted(study.initial_state.closed)] = True
        for row in self._actions[self._actions.element_type == "switch"].itertuples():
            if row.element in link_of:
                link = link_of[row.element]
                closed[link, row.step :] = row.action != "open_switch"
                synced[link, row.step :] = row.action == "close_ssw"
        if study.follows_timetable:
            on_grid = study.topology.on_grid(study.topology.island_labels(closed), live)
            synced &= ~on_grid[[link.segments[0] for link in links]]
        return closed, synced

    def load_shares_on(self, live: np.ndarray) -> np.ndarray:
        """Return the share of each load that is on. `live` is by segment, and a load without a switch follows that."""
        loads = self._study.feeder.loads
        demand = self._study.demand
        picked_up = self._shares_of([_ElementAction("pick_up_load", load.table, load.index) for load in loads])
        shed = self._shares_of([_ElementAction("shed_load", load.table, load.index) for load in loads])
        connected = demand.initially_on[:, None] + (picked_up - shed).cumsum(axis=1)
        # A saved file rounds the shares, so they are brought back to whole blocks.
        n_blocks = demand.block_counts[:, None]
        connected = (connected * n_blocks).round() / n_blocks
        has_switch = np.isin(range(len(loads)), demand.switched_loads)[:, None]
        return np.where(has_switch, connected.clip(0, 1), 1.0) * live[demand.load_segments]

    def _shares_of(self, actions: Sequence[_ElementAction]) -> np.ndarray:
        """Return the share that each of these actions moves in each step, as (actions, steps)."""
        never = np.zeros(self._study.n_steps)
        return np.array([self._shares.get(action, never) for action in actions]).reshape(-1, self._study.n_steps)
