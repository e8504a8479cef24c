"""The moves that look for a design. They work on a few mean scenarios where there are many."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property
from itertools import islice

import numpy as np

from pp_blackstart.dispatch.sizes import is_new
from pp_blackstart.feeder.types import Design
from pp_blackstart.solve.drafts import NEAR_MISS, Draft, Drafter
from pp_blackstart.solve.entries import Entries
from pp_blackstart.solve.layouts import Layout, Layouts
from pp_blackstart.solve.scripting import Drafting, sited

_SPREAD_SITES, _LEADERS_TRIED = 4, 10


class Designing(Drafting):
    """It also changes the design."""

    def __init__(self, drafter: Drafter) -> None:
        super().__init__(drafter)
        self.layouts = Layouts(drafter.planner.circuits.parts, drafter.clock)
        self._tried: set[object] = set()
        self._entries = Entries(drafter) if self.study.settings.bess_catalogue else None

    @cached_property
    def downhill(self) -> list[Design]:
        return self.layouts.downhill()

    def best_to_walk(self) -> Design:
        """The first or the last on the way downhill. A walk cannot join islands, as the estimates may count on."""
        first, last = self.downhill[0], self.downhill[-1]
        return last if first is last else min(last, first, key=self.drafter.roughly_walked)

    def attempt_once(self, design: Design, *, estimated: bool = False) -> bool:
        """Unless its layout has been tried. Entries of a catalogue that are only `estimated` may give way to others."""
        if (key := (self._layout_of(design), estimated and bool(self._entries))) in self._tried:
            return False
        self._tried.add(key)
        design = design if self.best is None else sited(self.study, design, self.best.design)
        if self._entries and estimated:
            other = self._entries.suiting(design, self.likely_acts(design, self.usual_styles(design)[0]))
            self.attempt_once(other if self.layouts.allowed(other) else design)
        else:
            self.attempt(design)
        return True

    @cached_property
    def favourites(self) -> list[Design]:
        """The best by the estimates, and then the best with fewer batteries, and with fewer still."""
        greedy, found = self.downhill[-1], list[Design]()
        self.layouts.look_further()
        while design := next(self.layouts.leading(is_new(found[-1]).sum() - 1 if found else math.inf), None):
            found.append(design)
        return found or [greedy]

    @property
    def _leaders(self) -> list[Draft]:
        return [self.best, *self.rivals(self.estimate + NEAR_MISS * self.drafter.notable)] if self.best else []

    def other_entries(self) -> Iterator[bool]:
        """Of the catalogue, around the best drafts."""
        around = cache(self.layouts.with_other_entries)
        while True:
            yield any(self.attempt_once(design) for draft in self._leaders for design in around(draft.design))

    def other_layouts(self) -> Iterator[bool]:
        """After the favourites, in turn: the next by the estimates, and a neighbour of the best drafts."""
        layouts, waiting = self.layouts, dict[Layout, Iterator[Design]]()
        for design in self.favourites:
            yield self.attempt_once(design, estimated=True)

        def around(draft: Draft) -> Iterator[Design]:
            if (layout := layouts.of(draft.design)) not in waiting:
                waiting[layout] = filter(None, map(layouts.design, layouts.ranked(layouts.neighbours(layout))))
            return waiting[layout]

        leaders = islice(layouts.leading(), _LEADERS_TRIED)
        while True:
            yield any(self.attempt_once(own, estimated=True) for draft in self._leaders for own in around(draft))
            if any(self.attempt_once(own, estimated=True) for own in leaders):
                yield True

    def other_sites(self) -> Iterator[bool]:
        """For each new battery: buses from all over its segment's ranking, and those beside its own."""
        tried = set[object]()
        while True:
            best = self.best
            moves = (
                [(k, bus) for k in np.flatnonzero(is_new(best.design)).tolist() for bus in self._buses(best.design, k)]
                if best
                else []
            )
            move = next(((k, bus) for k, bus in moves if (self.layout, bus) not in tried), None)
            if best is not None and move is not None:
                tried.update((self.layout, bus) for bus in (move[1], best.design.batteries[move[0]].bus))
                batteries = list(best.design.batteries)
                batteries[move[0]] = replace(batteries[move[0]], bus=move[1])
                acts = [
                    self.drafter.act(
                        best.design, s, act.origin, act.script, [x.course for x in act.parts.values()], act
                    )
                    for s, act in enumerate(best.acts)
                ]
                self.offer(replace(best.design, batteries=tuple(batteries)), acts)
            yield move is not None

    def _buses(self, design: Design, k: int) -> list[int]:
        bus = design.batteries[k].bus
        sites = self.layouts.sites[self.study.feeder.buses[bus].segment]
        ports = [end for link in self.study.feeder.links for end in link.branch.ends if end in sites]
        beside = [
            end
            for branch in self.study.feeder.segments[self.study.feeder.buses[bus].segment].branches
            if bus in branch.ends
            for end in branch.ends
        ]
        spread = sites[:: max(1, len(sites) // _SPREAD_SITES)]
        return [own for own in dict.fromkeys([*sites[:2], *ports, *spread, *beside]) if own in sites and own != bus]
