"""From a state to the onset of a study: what is live, since when, and what the state leaves open or gets wrong."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandapower as pp
from networkx.utils import UnionFind

from pp_blackstart.inputs.net.names import element_names
from pp_blackstart.inputs.net.switchgear import Switchgear, grid_segments_by_key
from pp_blackstart.prepare.replanning.state import State
from pp_blackstart.study.element_keys import element_key, split_key
from pp_blackstart.study.feeder import Battery, Injection
from pp_blackstart.study.initial_state import LoadHistory, SourceKey
from pp_blackstart.study.limits.frequency_limits import step_limits
from pp_blackstart.study.scenario import per_step
from pp_blackstart.study.study import Study
from pp_blackstart.study.switchable import is_switchable
from pp_blackstart.support.errors import BlackstartError, listing

# Outputs are believed if they miss their island's load by no more than this share of its ratings.
_AGREE = 0.02


def _key(element: Battery | Injection) -> str:
    return element_key(element.table, element.index)


def settle_onset(net: pp.pandapowerNet, study: Study, state: State) -> tuple[Study, list[str]]:
    """The study from an indexed state on, and notes. Its onset has its minute and step already."""
    reader = _Reader(net, study, state)
    onset = replace(
        study.initial_state, soc_percent=reader.charges(), load_histories=reader.spells(), **reader.topology
    )
    onset = replace(onset, **reader.outputs(replace(study, initial_state=onset)))
    feeder, existing = onset.apply_to(study.feeder, study.existing)
    return replace(study, feeder=feeder, existing=existing, initial_state=onset), reader.notes


class _Reader:
    def __init__(self, net: pp.pandapowerNet, study: Study, state: State) -> None:
        self.study, self.state, self.feeder, self.notes = study, state, study.feeder, list[str]()
        self._net, self._names, self._gear = net, cache(partial(element_names, net)), Switchgear(net, study.feeder)
        known = {
            *map(_key, study.existing.batteries),
            *map(_key, self.feeder.loads),
            *grid_segments_by_key(net, self.feeder),
        }
        active = (key for own in (state.running, state.on) for key, value in own.items() if value)
        self._refuse((key for key in active if key not in known), "has {} on, which the net has out of service")
        self.running = [own for own in study.existing.batteries if state.running.get(_key(own))]
        self.grids, closed = self._live_grids(), self._closed_links()
        self.live = set(study.topology.reachable([*self.grids, *map(study.market.segment_of, self.running)], closed))
        self.closed = {e for e in closed if self.feeder.links[e].segments[0] in self.live}
        self._refuse_unmodelled()
        if unnamed := len(self._gear.normal_positions) - len(state.closed):
            self.notes.append(f"The state leaves out {unnamed} switches, which are taken to stand as in the net.")

    def _named(self, keys: Iterable[str]) -> str:
        named = ((table, row, self._names(table).get(row)) for table, row in map(split_key, keys))
        return listing((f"{table} {row}" + f" ({name})" * bool(name) for table, row, name in named), 8)

    def _refuse(self, keys: Iterable[str], problem: str) -> None:
        if keys := list(keys):
            raise BlackstartError(f"The state {problem.replace('{}', self._named(keys), 1)}. Correct it.")

    def _note(self, keys: Iterable[str], text: str) -> None:
        self.notes += [text.replace("{}", self._named(own), 1) for own in [list(keys)] if own]

    def _switches(self, links: Iterable[int]) -> Iterator[str]:
        return (element_key("switch", self.feeder.links[e].switch) for e in links)

    def _live_grids(self) -> list[int]:
        study, now, given, found = self.study, self.state.time_min, self.state.running, []
        latest = max(study.scenarios, key=lambda own: own.outage_min)
        for key, m in grid_segments_by_key(self._net, self.feeder).items():
            if given.get(key) and latest.outage_min > now:
                self._refuse([key], f"has {{}} back at {now:g} min, but in {latest.name!r} the outage lasts longer")
            faulted = any(study.damage_of(own).segment_repair_min.get(m, 0) > now for own in study.scenarios)
            if key not in given and latest.outage_min < now and not faulted:
                self._note(
                    [key], "The state does not say whether {} is back. It is taken to be, as the outage is over."
                )
            if not given.get(key, True) and latest.outage_min <= now - study.settings.step_min and not faulted:
                self._note([key], "The state has {} out, but outage_min has passed. It is planned as back now.")
            found += [m] * given.get(key, latest.outage_min < now and not faulted)
        return found

    def _closed_links(self) -> list[int]:
        self._conducting = self._gear.conducting_branches(self.state.closed)
        return [e for e, members in enumerate(self._conducting) if any(members)]

    def _refuse_unmodelled(self) -> None:
        """A plan can begin in any state in which each segment is live or dead as a whole, and can be supplied so."""
        gear, links, study = self._gear, self.feeder.links, self.study
        dead_grids = set(study.topology.grid_segments).difference(self.grids)
        into = [e for e in sorted(self.closed) if not dead_grids.isdisjoint(links[e].segments)]
        sources = self._named(
            [*map(_key, self.running), *(k for k, on in self.state.running.items() if on and "gfm" not in k)]
        )
        self._refuse(
            self._switches(into),
            f"has {{}} closed, so that a grid which is out would be fed from {sources or 'another'}",
        )
        fed = list(dict.fromkeys([*self.grids, *map(study.market.segment_of, self.running)]))
        for m in fed:
            onward = (
                links[e].segments[1 - side]
                for e, side in study.topology.ports[m]
                if e in self.closed and links[e].can_feed[1 - side]
            )
            fed += [own for own in dict.fromkeys(onward) if own not in fed]
        backward = [e for e in sorted(self.closed) if sum(m in fed for m in links[e].segments) == 1]
        self._refuse(
            self._switches(backward), "has a segment supplied through {}, which lacks its phases or its earthing"
        )
        uneven = [
            row
            for e in sorted(self.closed)
            if not all(self._conducting[e])
            for own in gear.link_switches[e]
            for row in own
        ]
        self._refuse(
            (element_key("switch", row) for row in uneven), "has {} on parallel branches, which can only stand alike"
        )
        on_links = {row for members in gear.link_switches for own in members for row in own}
        given, resting = self.state.closed, gear.positions(())
        inner = [
            row
            for row in sorted(gear.inner_switches)
            if not given.get(row, True) and gear.adjacent_segments[row] & self.live
        ]
        # One that is closed between live buses only makes a loop, which the order opens.
        ties = (row for row, closed in resting.items() if not closed and given.get(row) and row not in on_links)
        inner += [
            row for row in ties if gear.adjacent_segments[row] & self.live and gear.adjacent_segments[row] - self.live
        ]
        self._refuse(
            (element_key("switch", row) for row in inner),
            "has {} off its normal position beside live load, and a plan moves only switches between segments. If a "
            "fault opened it, enter it as closed and as damaged. To plan with it, name it in create_segments()",
        )

    @property
    def topology(self) -> dict[str, Any]:
        """A loop opens at a link that is damaged, or else normally open."""
        links, joined, surplus = self.feeder.links, UnionFind(), []
        broken = {e for own in self.study.damage.values() for e in own.link_repair_min}
        joined.union(*self.study.topology.grid_segments)
        for e in sorted(
            self.closed, key=lambda e: (e in broken, links[e].normally_open, not all(links[e].can_feed), e)
        ):
            surplus += [e] * (joined[links[e].segments[0]] == joined[links[e].segments[1]])
            joined.union(*links[e].segments)
        self._note(self._switches(surplus), "The state has a loop, or two grids joined. The order first opens {}.")
        return {"live": frozenset(self.live), "closed": frozenset(self.closed), "links_to_open": frozenset(surplus)}

    def charges(self) -> dict[SourceKey, float]:
        state, s = self.state, self.study.settings
        given = {"bess_gfm": state.soc_percent, "gen_gfm": state.fuel_percent, "storage": state.storage_percent}
        found: dict[SourceKey, float] = {
            (table, row): own for table, rows in given.items() for row, own in rows.items()
        }
        units: list[Battery | Injection] = [*self.study.existing.batteries, *(x.injection for x in self.feeder.stores)]
        missing = [_key(own) for own in units if (own.table, own.index) not in found]
        self._note(missing, "The state has no charge or fuel for {}. It is taken to be as when the outage began.")
        small = [
            element_key("bess_gfm", row) for row, own in state.soc_percent.items() if 0 < own <= 1 < s.soc_min_percent
        ]
        self._note(small, "The state of charge of {} is 1 or less, and is used so. It is in percent.")
        low = [element_key("bess_gfm", row) for row, own in state.soc_percent.items() if own < s.soc_min_percent - 1e-6]
        self._note(low, "The charge of {} is below soc_min_percent, so no more is taken from it.")
        dry = [
            _key(own)
            for own in self.running
            if own.fuelled and state.fuel_percent.get(own.index) == 0 and state.scenario is None
        ]
        self._refuse(dry, "has {} running without fuel")
        return found

    def spells(self) -> dict[int, tuple[LoadHistory, ...]]:
        """What was edited in a plan's state takes the loads along. Otherwise they have to agree with the switches."""
        state, study, found = self.state, self.study, dict[int, tuple[LoadHistory, ...]]()
        cut, lit, unnamed, rounded = list[str](), list[str](), list[str](), list[str]()
        for k, (load, blocks) in enumerate(zip(self.feeder.loads, study.demand.block_counts.tolist(), strict=True)):
            key, live = _key(load), self.feeder.buses[load.bus].segment in self.live
            switched = is_switchable(load, study.settings)
            share = state.on.get(key, live and not (switched and key in state.dark_min and key not in state.on_min))
            count = int(np.ceil(share * blocks - 1e-6))
            unnamed += [key] * (key not in state.on and live and switched and count > 0)
            rounded += [key] * (abs(count - share * blocks) > 1e-6)
            found[k] = self._blocks(key, count, blocks)
            if count and not live:
                cut.append(key)
                found[k] = tuple(
                    own._replace(on=False, on_min=0.0, dark_min=0.0) if own.on else own for own in found[k]
                )
            elif live and not switched and not count:
                lit.append(key)
                found[k] = (found[k][0]._replace(on=True),)
        edited = state.scenario is not None
        self._refuse(
            (key for key in cut if not (edited and key in state.on_min)),
            "has {} on, but no source that runs reaches there through closed switches",
        )
        self._refuse(() if edited else lit, "has {} off in a live segment, with no switch of its own (see switchable)")
        self._note(cut, "No source reaches {} now, so that load is taken to have just gone dark.")
        self._note(lit, "A source reaches {} now, so that load is taken to have just come on.")
        self._note(unnamed, "The state does not say whether {} is on. It is taken to be, as its segment is live.")
        self._note(rounded, "The share of {} that is on is rounded up to whole blocks.")
        return self._by_segment(found)

    def _blocks(self, key: str, count: int, blocks: int) -> tuple[LoadHistory, ...]:
        now, given = self.state.time_min, []
        for name in ("on_min", "dark_min"):
            values = getattr(self.state, name).get(key)
            own = values if isinstance(values, list) else [values] * blocks
            self._refuse(
                [key] * (len(own) != blocks), f"has {len(own)} values of {name} for {{}}, which has {blocks} block(s)"
            )
            self._refuse(
                [key] * any((x or 0) > now + 1e-6 for x in own), f"has a {name} for {{}} that is above time_min"
            )
            given.append(own)
        spells = []
        for rank, (on_min, dark_min) in enumerate(zip(*given, strict=True)):
            # A load that is on came on when its darkness ended, and without either figure at once.
            on_min = 0.0 if rank >= count else now - (dark_min or 0) if on_min is None else on_min
            spells.append(LoadHistory(rank < count, on_min, now - on_min if dark_min is None else dark_min))
        return tuple(spells)

    def _by_segment(self, spells: dict[int, tuple[LoadHistory, ...]]) -> dict[int, tuple[LoadHistory, ...]]:
        """The loads that come on together get the latest pick-up and the longest darkness among them."""
        together: dict[int, list[int]] = {}
        for k, load in enumerate(self.feeder.loads):
            if not is_switchable(load, self.study.settings):
                together.setdefault(self.feeder.buses[load.bus].segment, []).append(k)
        for members in together.values():
            on, on_min, dark_min = zip(*(spells[k][0] for k in members), strict=True)
            spells |= dict.fromkeys(members, (LoadHistory(on[0], min(on_min), max(dark_min)),))
        return spells

    def outputs(self, study: Study) -> dict[str, Any]:
        """What the state gives is corrected where it cannot meet the island's load, as after an edit."""
        s, f_hz, p_mw, sag_hz = study.settings, self.feeder.f_hz, dict[object, float](), dict[object, float]()
        tied = study.topology.reachable(self.grids, self.closed)
        for source in (own for own in self.running if (own.table, own.index) not in p_mw):
            island = study.topology.reachable([study.market.segment_of(source)], self.closed)
            crew = [own for own in self.running if study.market.segment_of(own) in island]
            mva = np.array([own.sn_mva for own in crew])
            given = np.array([self.state.p_mw.get(_key(own), 0.0) for own in crew])
            if island[0] not in tied:
                mw_per_hz = mva * [
                    step_limits(study, own.controller, own, beside_battery=False).pu_per_hz for own in crew
                ]
                sag = mw_per_hz @ [f_hz - self.state.f_hz.get(_key(own), f_hz) for own in crew] / mw_per_hz.sum()
                missing = float(np.clip(given.sum(), *_load_range(study, island)) - given.sum())
                if abs(missing) > _AGREE * mva.sum():
                    given, sag = given + missing * mw_per_hz / mw_per_hz.sum(), sag + missing / mw_per_hz.sum()
                    self._note(
                        map(_key, crew), f"By its island's load, the output of {{}} is taken as {given.sum():.3g} MW."
                    )
                sag_hz |= dict.fromkeys(island, float(np.clip(sag, f_hz - s.f_max_hz, f_hz - s.f_min_hz)))
            p_mw |= {(own.table, own.index): float(x) for own, x in zip(crew, given.clip(-mva, mva), strict=True)}
        return {"p_mw": p_mw, "frequency_drop_hz": sag_hz}


def _load_range(study: Study, island: Sequence[int]) -> tuple[float, float]:
    """The least and the most that an island's sources gave in the step before the first."""
    feeder, demand, scenario, last = study.feeder, study.demand, study.scenarios[0], max(study.time.first_step - 1, 0)

    def mw(kind: str, element: Injection) -> float:
        level = per_step(scenario.profiles.get(_key(element), getattr(scenario, kind)), study.time.end_step)[last]
        return float(element.mw * level * (feeder.buses[element.bus].segment in island))

    surge, drawn = [*demand.surge, 0.0], sum(x.mw for x in feeder.shunts if feeder.buses[x.bus].segment in island)
    for k, load in enumerate(feeder.loads):
        spells = [own for own in study.initial_state.load_histories[k] if own.on]
        ages = (min(max(int(own.on_min / study.settings.step_min + 1e-9) - 1, 0), len(surge) - 1) for own in spells)
        shares = (1 + demand.coldness(own) * surge[age] for own, age in zip(spells, ages, strict=True))
        drawn += mw("load", load) * sum(shares) / demand.block_counts[k] if spells else 0
    stored = sum(x.max_mw for x in feeder.stores if feeder.buses[x.injection.bus].segment in island)
    return drawn - sum(mw("pv", own) for own in feeder.generators) - stored, drawn + stored
