"""From the last step of a plan to the net's normal state. No closing makes a loop that the net lacks then."""

from collections.abc import Iterator

import numpy as np

from pp_blackstart.feeder.types import letters
from pp_blackstart.scenarios.keys import split_key
from pp_blackstart.show.action import RECONNECT, Action, on_device, on_link, on_load, segment_names
from pp_blackstart.show.story import Story, source_name
from pp_blackstart.support.errors import listing


def to_normal(story: Story) -> Iterator[Action]:
    """Damage to the network that is never repaired leaves the switches as they are."""
    way, end = _Way(story), story.plan.study.n_steps
    yield from way.stops(way.on_grid)
    lasting = [key for key, minute in story.scenario.damage.items() if minute is None]
    if lasting := [key for key in lasting if split_key(key)[0] not in ("bess_gfm", "gen_gfm", "site")]:
        detail = f"the normal state has to wait for the repair of {listing(lasting)}; replan once that has a time"
        yield Action(end, "hold", "the net", detail, expect="as in the last step")
        return
    yield from way.transfers()
    yield from way.rest()
    yield Action(
        end, "report", "the net", "it is in its normal state", expect="every switch as normal, and all load on"
    )


class _Way:
    def __init__(self, story: Story) -> None:
        self.story, self.study, self.links, schedule = story, story.plan.study, story.feeder.links, story.schedule
        self.end, self.closed = self.study.n_steps, set(np.flatnonzero(schedule.closed[:, -1]).tolist())
        self.grids = [m for m in self.study.topology.grids if schedule.live[m, -1]]
        self.running = {
            k: self.study.market.home(x) for k, x in enumerate(story.plan.design.batteries) if schedule.started[k, -1]
        }
        self.normal = {e for e, link in enumerate(self.links) if not link.normally_open}

    def _joined(self, *roots: int) -> list[int]:
        return self.study.topology.reached(roots, self.closed)

    @property
    def on_grid(self) -> list[int]:
        return self._joined(*self.grids)

    def _on_source(self, k: int, verb: str, detail: str, expect: str) -> Action:
        source = self.story.plan.design.batteries[k]
        name, element = source_name(self.story.plan, source), (source.table, source.index)
        return Action(self.end, verb, name, detail, element, (self.running[k],), expect=expect)

    def stops(self, segments: list[int]) -> Iterator[Action]:
        tied, where = bool(segments) and segments[0] in self.on_grid, segment_names(self.story, segments)
        for k in [k for k, m in self.running.items() if m in segments]:
            texts = (
                ("the grid takes its load", "no change in load")
                if tied
                else ("its island cannot synchronize", f"{where} dark")
            )
            yield self._on_source(k, "stop", *texts)
            del self.running[k]

    def _switch(self, e: int, verb: str, detail: str, expect: str, m: int) -> list[Action]:
        self.closed ^= {e}
        return on_link(self.story, e, Action(self.end, verb, "", detail, segments=(m,), expect=expect))

    def transfers(self) -> Iterator[Action]:
        """From each grid outward, each segment gets the supply that it normally has."""
        feeder, topology = self.story.feeder, self.study.topology
        for m in (m for m in topology.grids if m not in self.grids):
            name, element = f"{feeder.segments[m].name} is back", ("segment", feeder.segments[m].index)
            yield Action(
                self.end,
                "confirm",
                name,
                RECONNECT if m in self.story.isolated else "the plan ends before that; wait for it",
                element,
                (m,),
                expect="nominal voltage",
            )
            self.grids.append(m)
        tree, done = dict[int, int](), list(self.grids)
        for parent in done:
            for e, side in sorted(topology.ports[parent], key=lambda port: port[0] not in self.closed):
                if e in self.normal and (m := self.links[e].segments[1 - side]) not in done:
                    tree[e] = m
                    done.append(m)
        for e, m in tree.items():
            if e not in self.closed:
                yield from self._supply(e, m, set(tree))
        yield from self.stops(list(self.running.values()))
        for e in sorted(self.closed - self.normal):
            yield from self._switch(e, "open", "it is normally open", "open", self.links[e].segments[0])
        for e in sorted(self.normal - self.closed):
            yield from self._switch(
                e,
                "close",
                "it is normally closed, and the net is meshed",
                "no change in load",
                self.links[e].segments[0],
            )

    def _supply(self, e: int, m: int, tree: set[int]) -> Iterator[Action]:
        if m in self.on_grid:
            # The tie nearest to it on its present way from a grid.
            ways = ((x, self.study.topology.reached([m], self.closed - {x})) for x in sorted(self.closed - tree))
            tie, behind = min(
                ((x, own) for x, own in ways if set(own).isdisjoint(self.grids)), key=lambda own: len(own[1])
            )
            where, detail = (
                segment_names(self.story, behind),
                f"interrupts {self._load_of(behind)} until the next closing",
            )
            yield from self._switch(tie, "open", detail, f"{where} dark", m)
        island, f_hz = self._joined(m), self.story.feeder.f_hz
        crew = [k for k, home in self.running.items() if home in island]
        if crew and e in self.story.plan.design.smart:
            yield from (
                self._on_source(k, "set output", f"to its present MW at {f_hz:.2f} Hz", f"{f_hz:.2f} Hz") for k in crew
            )
            yield from self._switch(
                e,
                "synchronize and close",
                f"joins {segment_names(self.story, island)} to the grid",
                f"{f_hz:.2f} Hz",
                m,
            )
            yield from self.stops(island)
            return
        yield from self.stops(island)
        where = segment_names(self.story, island)
        yield from self._switch(e, "close", f"gives {where} the normal supply", f"{where} live", m)

    def _load_of(self, segments: list[int]) -> str:
        feeder, on = self.story.feeder, self.story.schedule.on[:, -1]
        loads = [
            (x, share) for x, share in zip(feeder.loads, on, strict=True) if share and feeder.homes[x.bus] in segments
        ]
        critical = sum(x.critical for x, _ in loads)
        return (
            f"{sum(x.mw * share for x, share in loads):.3g} MW"
            + f", with {critical} critical load{'s' * (critical > 1)}," * bool(critical)
        )

    def rest(self) -> Iterator[Action]:
        story, gear = self.story, self.story.gear
        for row, closed in gear.positions(self.closed).items():
            if gear.normal[row] and not closed and gear.beside[row]:
                detail = "it is normally closed" + ", and the net is meshed" * (row in story.feeder.held_open)
                yield on_device(story, self.end, "close", ("switch", row), detail, *sorted(gear.beside[row]))._replace(
                    expect="no change in load"
                )
        for k in (k for k in self.study.demand.switched_loads if story.schedule.on[k, -1] < 1):
            action = on_load(story, self.end, "pick up", k, 1 - story.schedule.on[k, -1])
            yield action._replace(expect="its cold-load surge, which the plan has not checked")
        for (branch, tap), positions in zip(story.feeder.regulators, story.schedule.tap_pos.round(), strict=True):
            if (positions != round(tap.position)).any() or self.study.onset.live:
                detail = f"to its normal control on {letters(tap.phases)}"
                action = on_device(
                    story,
                    self.end,
                    "move tap",
                    (branch.table, branch.index),
                    detail,
                    story.feeder.homes[branch.ends[1]],
                )
                yield action._replace(expect="its normal voltage")
