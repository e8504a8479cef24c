"""The state in which a plan begins. After a blackout all is dark, but `replan` can begin at any moment of an outage."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from pp_blackstart.study.design import Battery, Design
from pp_blackstart.study.feeder import Feeder, Store

# A source's table and row in the net.
SourceKey = tuple[str, int | None]


class LoadHistory(NamedTuple):
    """What one block of a load has been through before the plan begins.

    Attributes:
        on: Whether it is on.
        on_min: For how long it has been on.
        dark_min: For how long it has been dark, or was dark before it came on.
    """

    on: bool
    on_min: float
    dark_min: float


@dataclass(frozen=True, eq=False)
class InitialState:
    """What is live, closed, running and on before the plan's first step. The defaults are a blackout's first moment.

    Attributes:
        minute: The minute of the outage at which the plan begins.
        step: The step of the outage that is the plan's first.
        live: The segments that are live.
        closed: The links that are closed between them.
        links_to_open: The closed links that have to open at once, since they close a loop.
        p_mw: The output of each source that runs.
        frequency_drop_hz: By segment, how far the frequency is below nominal.
        soc_percent: The charge or fuel of the sources, and by ("storage", row) that of grid-following storage.
        load_histories: By load, the history of each block. Loads that come on with the same segment have the same.
    """

    minute: float = 0.0
    step: int = 0
    live: frozenset[int] = frozenset()
    closed: frozenset[int] = frozenset()
    links_to_open: frozenset[int] = frozenset()
    p_mw: Mapping[SourceKey, float] = field(default_factory=dict)
    frequency_drop_hz: Mapping[int, float] = field(default_factory=dict)
    soc_percent: Mapping[SourceKey, float] = field(default_factory=dict)
    load_histories: Mapping[int, tuple[LoadHistory, ...]] = field(default_factory=dict)

    def runs(self, battery: Battery) -> bool:
        """Return whether the source is running."""
        return (battery.table, battery.index) in self.p_mw

    def output_mw(self, battery: Battery) -> float:
        """Return the source's active power, which is 0 if it is not running."""
        return self.p_mw.get((battery.table, battery.index), 0.0)

    def charge_percent(self, battery: Battery | None) -> float | None:
        """Return the source's charge or fuel, or None if the state does not say."""
        return None if battery is None else self.soc_percent.get((battery.table, battery.index))

    def histories_of(self, load: int, n_blocks: int) -> tuple[LoadHistory, ...]:
        """Return the history of each block of a load. By default it has been dark since the outage began."""
        if histories := self.load_histories.get(load):
            return histories
        return (LoadHistory(on=False, on_min=0.0, dark_min=self.minute),) * n_blocks

    def apply_to(self, feeder: Feeder, design: Design) -> tuple[Feeder, Design]:
        """Return the feeder with its stores' present charge, and the design with no start time for running sources."""
        stores = tuple(self._with_present_charge(store) for store in feeder.stores)
        batteries = tuple(
            replace(battery, start_min=0.0) if self.runs(battery) else battery for battery in design.batteries
        )
        return replace(feeder, stores=stores), replace(design, batteries=batteries)

    def _with_present_charge(self, store: Store) -> Store:
        """Return the store with the state's charge. Its lower limit gives way if the charge is already below it."""
        percent = self.soc_percent.get(("storage", store.injection.index))
        if percent is None:
            return store
        stored_mwh = percent / 100 * store.max_e_mwh
        return replace(store, start_mwh=stored_mwh, min_e_mwh=min(store.min_e_mwh, stored_mwh))

    def as_record(self, feeder: Feeder) -> dict[str, Any]:
        """Return the state as plain lists for a plan's stored record, with the net's indices in place of positions."""
        segments, links, loads = feeder.segments, feeder.links, feeder.loads
        return {
            "time_min": self.minute,
            "step": self.step,
            "live": [
                [segments[segment].index, self.frequency_drop_hz.get(segment, 0.0)] for segment in sorted(self.live)
            ],
            "closed": [[links[link].switch, link in self.links_to_open] for link in sorted(self.closed)],
            "p_mw": [[table, row, p_mw] for (table, row), p_mw in self.p_mw.items()],
            "percent": [[table, row, percent] for (table, row), percent in self.soc_percent.items()],
            "loads": [
                [loads[load].table, loads[load].index, [list(history) for history in histories]]
                for load, histories in self.load_histories.items()
            ],
        }


def read_initial_state(record: Mapping[str, Any] | None, feeder: Feeder) -> InitialState:
    """Return the state that `InitialState.as_record` stored, or that of a blackout for None.

    What the feeder no longer has is left out without an error, since the plan is stale then.
    """
    if record is None:
        return InitialState()
    segment_at = {segment.index: k for k, segment in enumerate(feeder.segments)}
    link_at = {link.switch: k for k, link in enumerate(feeder.links)}
    load_at = {(load.table, load.index): k for k, load in enumerate(feeder.loads)}
    drop_of_live = {segment_at[row]: drop_hz for row, drop_hz in record["live"] if row in segment_at}
    closed_must_open = {link_at[row]: must_open for row, must_open in record["closed"] if row in link_at}
    return InitialState(
        minute=record["time_min"],
        step=record["step"],
        live=frozenset(drop_of_live),
        closed=frozenset(closed_must_open),
        links_to_open=frozenset(link for link, must_open in closed_must_open.items() if must_open),
        p_mw={(table, row): p_mw for table, row, p_mw in record["p_mw"]},
        frequency_drop_hz=drop_of_live,
        soc_percent={(table, row): percent for table, row, percent in record["percent"]},
        load_histories={
            load_at[table, row]: tuple(LoadHistory(*history) for history in histories)
            for table, row, histories in record["loads"]
            if (table, row) in load_at
        },
    )
