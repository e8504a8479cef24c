"""The state in which a plan begins. After a blackout all is dark; `replan` begins anywhere."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from pp_blackstart.study.feeder import Battery, Design, Feeder

SourceKey = tuple[str, int | None]


class LoadHistory(NamedTuple):
    """A block of a load has been dark for `dark_min`. One that is on was so until `on_min` ago."""

    on: bool
    on_min: float
    dark_min: float


@dataclass(frozen=True, eq=False)
class InitialState:
    """The plan's first step is the outage's `step`, and begins at `minute`.

    Attributes:
        live, closed: Segments, and the links between them.
        surplus: The closed links that have to open at once, since they close a loop.
        p_mw: Of each source that runs.
        sag_hz: By segment, how far the frequency is below nominal.
        percent: The charge or fuel of sources, and by ("storage", row) that of grid-following storage.
        spells: By load, one for each block. Loads that come on with the same segment have the same.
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
        return (battery.table, battery.index) in self.p_mw

    def output_mw(self, battery: Battery) -> float:
        return self.p_mw.get((battery.table, battery.index), 0.0)

    def charge_percent(self, battery: Battery | None) -> float | None:
        return None if battery is None else self.soc_percent.get((battery.table, battery.index))

    def histories_of(self, k: int, blocks: int) -> tuple[LoadHistory, ...]:
        return self.load_histories.get(k) or (LoadHistory(False, 0.0, self.minute),) * blocks

    def apply_to(self, feeder: Feeder, design: Design) -> tuple[Feeder, Design]:
        """With the stores' charge as it is now, and no start time for a generator that runs."""
        stores = []
        for store in feeder.stores:
            mwh = self.soc_percent.get(("storage", store.injection.index), -1.0) / 100 * store.max_e_mwh
            stores.append(store if mwh < 0 else replace(store, start_mwh=mwh, min_e_mwh=min(store.min_e_mwh, mwh)))
        batteries = tuple(replace(own, start_min=0.0) if self.runs(own) else own for own in design.batteries)
        return replace(feeder, stores=tuple(stores)), replace(design, batteries=batteries)

    def as_record(self, feeder: Feeder) -> dict[str, Any]:
        """By the net's indices."""
        segments, links, loads = feeder.segments, feeder.links, feeder.loads
        return {
            "time_min": self.minute,
            "step": self.step,
            "live": [[segments[m].index, self.frequency_drop_hz.get(m, 0.0)] for m in sorted(self.live)],
            "closed": [[links[e].switch, e in self.links_to_open] for e in sorted(self.closed)],
            "p_mw": [[*key, value] for key, value in self.p_mw.items()],
            "percent": [[*key, value] for key, value in self.soc_percent.items()],
            "loads": [[loads[k].table, loads[k].index, list(map(list, own))] for k, own in self.load_histories.items()],
        }


def read_initial_state(stored: Mapping[str, Any] | None, feeder: Feeder) -> InitialState:
    """From `InitialState.as_record`. What the feeder no longer has is left out, since the plan is stale then."""
    if stored is None:
        return InitialState()
    segments = {segment.index: m for m, segment in enumerate(feeder.segments)}
    links = {link.switch: e for e, link in enumerate(feeder.links)}
    loads = {(load.table, load.index): k for k, load in enumerate(feeder.loads)}
    sag_hz = {segments[row]: sag for row, sag in stored["live"] if row in segments}
    surplus = {links[row]: opens for row, opens in stored["closed"] if row in links}
    return InitialState(
        stored["time_min"],
        stored["step"],
        frozenset(sag_hz),
        frozenset(surplus),
        frozenset(e for e, opens in surplus.items() if opens),
        {(table, row): value for table, row, value in stored["p_mw"]},
        sag_hz,
        {(table, row): value for table, row, value in stored["percent"]},
        {loads[t, row]: tuple(LoadHistory(*x) for x in own) for t, row, own in stored["loads"] if (t, row) in loads},
    )
