"""What every rule reads, and where it reports."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.study.feeder import Damage, Design, Feeder, Injection
from pp_blackstart.study.initial_state import InitialState, LoadHistory
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.study.switchable import count_blocks
from pp_blackstart.study.time.grid_timetable import Breaches, Timetable

VOLTAGE_TOLERANCE_PU = 1e-5
FREQUENCY_TOLERANCE_HZ = 1e-4


class Unreadable(Exception):
    """A result table is missing rows or columns, so the rules cannot be applied."""


def before(values: np.ndarray, first: np.ndarray | list[bool] | float = 0) -> np.ndarray:
    """Each step's values a step earlier."""
    return np.insert(values, 0, first, axis=-1)[..., :-1]


def _unset() -> np.ndarray:
    return np.zeros(0)


@dataclass
class Audit:
    """From `scenario` on, the fields are those of one scenario. A plan of an earlier format has no `timetable`.

    Attributes:
        edges_min: The minute from which each step's load counts.
        shown_from_min: That from which each step shows the grid's turns.
        served_h, running_h, hands_over: By segment and step: the hours for which its load counts and for which its
            sources run, and whether it is handed over to the grid.
    """

    net: pp.pandapowerNet
    feeder: Feeder
    settings: Settings
    design: Design
    n_steps: int
    found: list[tuple[Any, ...]]
    breaches: Breaches = field(default_factory=Breaches)
    onset: InitialState = field(default_factory=InitialState)
    scenario: str | None = None
    damage: Damage = field(default_factory=Damage)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    timetable: Timetable | None = None
    edges_min: np.ndarray = field(default_factory=_unset)
    shown_from_min: np.ndarray = field(default_factory=_unset)
    served_h: np.ndarray = field(default_factory=_unset)
    running_h: np.ndarray = field(default_factory=_unset)
    hands_over: np.ndarray = field(default_factory=_unset)

    @property
    def follows_timetable(self) -> bool:
        return self.settings.field_rules and self.timetable is not None

    @property
    def tolerance_mw(self) -> float:
        """One watt, or for a large feeder a millionth of its load."""
        return 1e-6 * max(1.0, self.feeder.load_mw)

    @property
    def grids(self) -> list[int]:
        return [m for m, segment in enumerate(self.feeder.segments) if segment.is_grid]

    @property
    def minutes(self) -> np.ndarray:
        """When each step begins, and when the last ends. Steps count from the onset here, but not in a report."""
        return np.array(
            [self.onset.minute, *(self.onset.step + np.arange(1, self.n_steps + 1)) * self.settings.step_min]
        )

    @property
    def at_onset(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which segments are live then, which sources run, and which links are closed."""
        return (
            np.array([m in self.onset.live for m in range(len(self.feeder.segments))], bool),
            np.array([self.onset.runs(battery) for battery in self.design.batteries], bool),
            np.array([e in self.onset.closed for e in range(len(self.feeder.links))], bool),
        )

    def step_at(self, minute: float) -> int:
        """The first step that starts no sooner, or the number of steps."""
        return int((self.minutes[:-1] < minute - 1e-9).sum())

    def step_of(self, minute: float) -> int:
        """The step that shows a turn of the grid at this minute, or the number of steps."""
        return int((self.shown_from_min[1:] <= minute + 1e-9).sum())

    def level(self, scenario: dict[str, Any], element: Injection, kind: str, steps: np.ndarray) -> np.ndarray:
        """Its multiplier in these steps of the outage. Whole days repeat, and another profile keeps its last value."""
        values = np.atleast_1d(scenario["profiles"].get(f"{element.table}[{element.index}]", scenario[kind]))
        repeats = round(len(values) * self.settings.step_min / 1440, 9).is_integer()
        return values.take(steps, mode="wrap" if repeats else "clip").astype(float)

    def spells(self, k: int) -> tuple[LoadHistory, ...]:
        """Of a load's blocks at the onset."""
        return self.onset.histories_of(k, count_blocks(self.feeder.loads[k], self.settings))

    def other_side(self, e: int, m: int) -> int:
        return sum(self.feeder.links[e].segments) - m

    def report(self, rule: str, message: str, step: int | None = None, element: tuple[str, int] | None = None) -> None:
        step = None if step is None else self.onset.step + step
        self.found.append((rule, self.scenario, step, *(element or (None, None)), message))

    def require(
        self, rule: str, holds: np.ndarray, element: tuple[str, int], message: str, *values: np.ndarray
    ) -> None:
        """Report each step in which `holds` is false. `message` is formatted with that step's `values`."""
        for step in np.flatnonzero(~holds):
            self.report(rule, message.format(*(value[step] for value in values)), int(step), element)

    def compare_total(self, column: str, value: float) -> None:
        shown = pd.to_numeric(self.tables["res_bs_scenario"][column], errors="coerce")
        if len(shown) != 1 or not np.isclose(shown.iloc[0], value, 1e-9, self.tolerance_mw, equal_nan=True):
            self.report("totals", f"net.res_bs_scenario should show {column} = {value:.6g}")

    def compare_since(self, column: str, holds: np.ndarray) -> None:
        """The column shows the minute from which something holds until the end."""
        step = max(np.flatnonzero(~holds), default=-1) + 1
        self.compare_total(column, self.minutes[step] if step < self.n_steps else np.nan)

    def stored(self, table: str, key: str, rows: list[Any], columns: list[str], where: str = "") -> np.ndarray:
        """This scenario's results as an array of (rows, columns, steps)."""
        frame = (self.tables[table].query(where) if where else self.tables[table]).set_index([key, "step"])
        expected = pd.MultiIndex.from_product([rows, range(self.n_steps)])
        if len(frame) != len(expected) or (len(frame) and not expected.isin(frame.index).all()):
            raise Unreadable(f"net.{table} does not have one row for each step and {key}")
        values = frame.reindex(expected)[columns].apply(pd.to_numeric, errors="coerce").to_numpy(float)
        return values.reshape(len(rows), self.n_steps, len(columns)).transpose(0, 2, 1)

    def segment(self, m: int) -> tuple[str, int]:
        return "segment", self.feeder.segments[m].index

    def battery(self, k: int) -> tuple[str, int]:
        return self.design.batteries[k].table, int(self.design.batteries[k].index or 0)

    def home(self, k: int) -> int:
        """The segment of battery `k`."""
        return self.feeder.buses[self.design.batteries[k].bus].segment
