"""From a schedule's operations to the rows of `net.res_bs_action`, and back."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_blackstart.study.feeder import Battery, Design
from pp_blackstart.study.solution.operations import Operation
from pp_blackstart.study.study import Study
from pp_blackstart.tables.source_tables import START_ACTIONS, STOP_ACTIONS

_ON_LINKS = {"close": "close_esw", "synchronize": "close_ssw", "open": "open_switch"}
_ON_LOADS = {"pick up": "pick_up_load", "shed": "shed_load"}
_ON_SOURCES = {"start": START_ACTIONS, "stop": STOP_ACTIONS}
_COLUMNS = ["step", "time_min", "action", "element_type", "element", "share"]


def action_columns(study: Study, design: Design, operations: Sequence[Operation]) -> dict[str, Any]:
    rows: list[tuple[Any, ...]] = []
    for step, minute, verb, position, _, _, share in operations:
        if verb in _ON_SOURCES:
            source = design.batteries[position]
            rows.append((step, minute, _ON_SOURCES[verb][source.table], source.table, source.index, share))
        elif verb in _ON_LOADS:
            load = study.feeder.loads[position]
            rows.append((step, minute, _ON_LOADS[verb], load.table, load.index, share))
        elif verb in _ON_LINKS:
            link = study.feeder.links[position]
            for switch in (*link.switches_before, link.switch, *link.switches_after):
                action = "close_esw" if verb == "synchronize" and switch != link.switch else _ON_LINKS[verb]
                rows.append((step, minute, action, "switch", switch, share))
    return dict(pd.DataFrame(rows, columns=_COLUMNS).items())


class ActionStatuses:
    """What one scenario's actions add up to in each step."""

    def __init__(self, study: Study, actions: pd.DataFrame) -> None:
        self._study, self._none = study, np.zeros(study.n_steps)
        self._actions = actions[actions.step.between(0, study.n_steps - 1)].sort_values("step", kind="stable")
        self._moved: dict[tuple[str, str, int | None], np.ndarray] = {}
        for row in self._actions.itertuples():
            moved = self._moved.setdefault((row.action, row.element_type, row.element), self._none.copy())
            moved[row.step] += row.share

    def _of(self, keys: Sequence[tuple[str, str, int | None]]) -> np.ndarray:
        return np.array([self._moved.get(key, self._none) for key in keys]).reshape(-1, self._study.n_steps)

    def running(self, batteries: Sequence[Battery]) -> np.ndarray:
        starts, stops = (
            self._of([(names[b.table], b.table, b.index) for b in batteries]) for names in (START_ACTIONS, STOP_ACTIONS)
        )
        ran = np.array([self._study.initial_state.runs(battery) for battery in batteries], bool)
        return ran[:, None] + (starts - stops).cumsum(axis=1) > 0.5

    def links(self, live: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each link is closed, and whether it has synchronized. A handover takes no step for that."""
        study, links = self._study, {link.switch: e for e, link in enumerate(self._study.feeder.links)}
        closed, synced = np.zeros((2, len(links), study.n_steps), bool)
        closed[sorted(study.initial_state.closed)] = True
        for row in self._actions[self._actions.element_type == "switch"].itertuples():
            if row.element in links:
                closed[links[row.element], row.step :] = row.action != "open_switch"
                synced[links[row.element], row.step :] = row.action == "close_ssw"
        if study.follows_timetable:
            on_grid = study.topology.on_grid(study.topology.island_labels(closed), live)
            synced &= ~on_grid[[link.segments[0] for link in study.feeder.links]]
        return closed, synced

    def on(self, live: np.ndarray) -> np.ndarray:
        feeder, demand = self._study.feeder, self._study.demand
        ups, downs = (
            self._of([(name, load.table, load.index) for load in feeder.loads])
            for name in ("pick_up_load", "shed_load")
        )
        # A saved file rounds the shares.
        picked = (
            (demand.initially_on[:, None] + (ups - downs).cumsum(axis=1)) * demand.block_counts[:, None]
        ).round() / demand.block_counts[:, None]
        switched = np.isin(range(len(feeder.loads)), demand.switched_loads)[:, None]
        return np.where(switched, picked.clip(0, 1), 1.0) * live[demand.load_segments]
