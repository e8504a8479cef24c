"""Layouts: which segments get a battery, where the grid meets each island, and first sizes."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from itertools import chain, count, islice, takewhile
from typing import NamedTuple

import numpy as np

from pp_blackstart.model.compiler import design_program
from pp_blackstart.model.scope import Scope
from pp_blackstart.model.sites import ranked_sites
from pp_blackstart.search.design.estimate import Estimator, SizeOptions, best_within
from pp_blackstart.search.design.placement import design_at
from pp_blackstart.search.dispatch.size_vector import entries_of, sizes_of, with_sizes
from pp_blackstart.search.improve.candidates import Job
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.highs import solve_mip
from pp_blackstart.search.switching.routes import GridTree, Routes
from pp_blackstart.search.walk.items import Items
from pp_blackstart.study.feeder import Battery, Damage, Design

# The search for layouts ends once all neighbours of so many of the best are known.
_LEADERS = 5


class BatteryLayout(NamedTuple):
    """The segments with a new battery, and each segment that has a source with the link that is smart for it."""

    new: frozenset[int]
    ties: frozenset[tuple[int, int]]


class SizedLayout(NamedTuple):
    """A layout's first design, with the `offers` for its islands by their segments with a source."""

    design: Design
    estimate: float
    offers: dict[int, SizeOptions]


class Layouts:
    """Each layout is sized and estimated when first asked for. A lower estimate is better."""

    def __init__(self, job: Job, parts: Items, clock: Clock) -> None:
        self._job, self._study, self._clock, self._estimator = job, job.study, clock, Estimator(parts, job.weights)
        self._scope = scope = Scope(parts.study)
        self._first_stage = design_program(scope, joinable=True)
        self._routes = Routes(parts.study, Damage(), parts.study.existing.smart, GridTree.SMART, 0, None)
        self.sites = {m: list(ranked_sites(parts.study, m)) for m in scope.optional_slots}
        self._own = sorted({place.segment for place in scope.slots.values() if not place.optional})
        self._offers: dict[object, SizeOptions] = {}
        self._seen, self._expanded = dict[BatteryLayout, None](), set[BatteryLayout]()
        self.sized, self.allowed, self._ties = cache(self._sized), cache(self._allowed), cache(self._possible_ties)

    def _possible_ties(self, m: int) -> list[int]:
        """The links on the grid's way to a segment that can be smart, nearest first, up to one that is."""
        found = []
        while (way := self._routes.grid_way(m)) is not None:
            found += [way[1]] * (way[1] in self._scope.sync_links)
            if way[1] in self._study.existing.smart:
                break
            m = way[0]
        return found

    def minimal_layout(self) -> BatteryLayout:
        """Nothing new but the batteries that are required, and a smart switch for each source."""
        ties, required = dict[int, int](), self._study.market.required_segments
        for m in sorted({*self._own, *required}, key=lambda m: len(self._ties(m))):
            free = [e for e in self._ties(m) if e not in ties.values()]
            ties |= {m: next((e for e in free if e in self._study.existing.smart), free[0])} if free else {}
        return BatteryLayout(frozenset(required), frozenset(ties.items()))

    def neighbours(self, layout: BatteryLayout) -> Iterator[BatteryLayout]:
        """With one battery more or less, with one in the next segment, or with one smart switch elsewhere."""
        ties, topology = dict(layout.ties), self._study.topology
        yield from self._with_battery(layout, self.sites)
        for m in sorted(layout.new.difference(self._study.market.required_segments)):
            fewer = BatteryLayout(
                layout.new - {m}, frozenset(tie for tie in layout.ties if tie[0] != m or m in self._own)
            )
            yield fewer
            yield from self._with_battery(fewer, [topology.other_end(e, m) for e, _ in topology.ports[m]])
        for m in ties:
            for e in (e for e in self._ties(m) if e not in ties.values()):
                yield BatteryLayout(layout.new, frozenset((ties | {m: e}).items()))

    def _with_battery(self, layout: BatteryLayout, segments: Iterable[int]) -> Iterator[BatteryLayout]:
        """With one more in each of these segments. Its smart switch is the nearest, or as far up as there is room."""
        ties = dict(layout.ties)
        for m in (m for m in segments if m in self.sites and m not in layout.new):
            free = list(takewhile(lambda e: e not in ties.values(), self._ties(m)))
            for e in [ties[m]] if m in ties else free[:1] + free[-1:]:
                yield BatteryLayout(layout.new | {m}, layout.ties | {(m, e)})
            # On the grid's way to another island, it takes over that one's switch.
            for other, e in (tie for tie in ties.items() if tie[1] in self._ties(m) and m not in ties):
                between = [x for x in self._ties(other)[: self._ties(other).index(e)] if x not in self._ties(m)]
                for nearer in between[-1:]:
                    yield BatteryLayout(layout.new | {m}, frozenset((ties | {m: e, other: nearer}).items()))

    def of(self, design: Design) -> BatteryLayout:
        """A smart switch that is not on the grid's way to a source has no place in it."""
        feeder, ties = self._study.feeder, dict[int, int]()
        homes = {feeder.buses[b.bus].segment: b.index is None for b in reversed(design.batteries)}
        for m in sorted(homes, key=lambda m: -len(self._ties(m))):
            ties.update((m, e) for e in [e for e in self._ties(m) if e in design.smart and e not in ties.values()][:1])
        return BatteryLayout(frozenset(m for m, new in homes.items() if new), frozenset(ties.items()))

    def first_design(self) -> Design:
        """The best design that is one change away from the start. That takes work in proportion to the segments."""
        self._seen.update(dict.fromkeys([self.minimal_layout(), *self.neighbours(self.minimal_layout())]))
        return next(self.designs(own for own in self._seen if own.new), None) or self.cheapest()

    def leading_designs(self) -> Iterator[Design]:
        """By their estimates. The best pair of sites need not hold the best single one, so several are varied."""
        while True:
            leaders = islice(filter(self.allowed_design, self._ranked(self._seen)), _LEADERS)
            if (layout := next((own for own in leaders if own not in self._expanded), None)) is None:
                return chain(self.designs(self._seen), [self.first_design()])
            self._expanded.add(layout)
            self._seen.update(dict.fromkeys(self.neighbours(layout)))

    def completed(self, design: Design) -> Design | None:
        """With the smart switches and the buses that suit its batteries, unless it has valid smart switches."""
        if self.allowed(design):
            return design
        layout = self.minimal_layout()
        for m in (self._study.market.segment_of(battery) for battery in design.batteries if battery.index is None):
            layout = next(iter(self._ranked(self._with_battery(layout, [m]))), layout)
        if (found := self.allowed_design(layout)) is None or len(found.batteries) != len(design.batteries):
            return None
        # The sizes of a catalogue are a choice, and other sizes only a first guess.
        own = with_sizes(found, sizes_of(design)) if self._study.settings.bess_catalogue else found
        return own if self.allowed(own) else None

    def with_other_entries(self, design: Design) -> Iterator[Design]:
        """With another entry of the catalogue for one battery. Those that gain most by the estimate come first."""
        found, gains = self.sized(self.of(design)), dict[Design, float]()
        for k, battery in enumerate(design.batteries):
            if found and self._study.settings.bess_catalogue and battery.index is None:
                offers = found.offers[self._study.market.segment_of(battery)]
                now = offers.gain[(offers.mva == battery.sn_mva) & (offers.mwh == battery.max_e_mwh)].sum()
                for mva, mwh, gain in zip(offers.mva.tolist(), offers.mwh.tolist(), offers.gain, strict=True):
                    gains[design.with_battery(k, replace(battery, sn_mva=mva, max_e_mwh=mwh))] = gain - now
        return filter(self.allowed, sorted(gains, key=gains.__getitem__, reverse=True))

    def _ranked(self, layouts: Iterable[BatteryLayout]) -> list[BatteryLayout]:
        """The best estimate first, but each set of segments once before any comes again with other smart switches."""
        estimates = {layout: found.estimate for layout in layouts if (found := self.sized(layout)) is not None}
        repeats = defaultdict[object, Iterator[int]](count)
        return sorted(sorted(estimates, key=estimates.__getitem__), key=lambda layout: next(repeats[layout.new]))

    def designs(self, layouts: Iterable[BatteryLayout]) -> Iterator[Design]:
        """Those that the rules allow, by their rank."""
        return filter(None, map(self.allowed_design, self._ranked(layouts)))

    def allowed_design(self, layout: BatteryLayout) -> Design | None:
        """None unless the rules of the first stage allow it."""
        found = self.sized(layout)
        return found.design if found is not None and self.allowed(found.design) else None

    def _allowed(self, design: Design) -> bool:
        program, scope = self._first_stage, self._scope
        built = np.isin(list(scope.slots), self._study.slots_of(design))
        program = program.with_fixed(program.columns["built"], built)
        for k, battery in zip(self._study.slots_of(design), design.batteries, strict=True):
            for name, size in zip(("mva", "mwh"), entries_of(self._study, Design((battery,))), strict=False):
                program = program.with_fixed(program.columns[name][list(scope.slots).index(k)], size)
        program = program.with_fixed(program.columns["smart"], np.isin(scope.sync_links, design.smart))
        return solve_mip(program, self._clock, gap=1, is_small=True).point is not None

    def cheapest(self) -> Design:
        """A design that the rules allow, wherever its switches are."""
        found = solve_mip(self._first_stage, self._clock, gap=0.01)
        self._clock.check()
        assert found.point is not None
        return design_at(self._scope, {name: found.point[own] for name, own in self._first_stage.columns.items()})

    def _sized(self, layout: BatteryLayout) -> SizedLayout | None:
        self._clock.check()
        study, ties = self._study, dict(layout.ties)
        smart = tuple(sorted({*study.existing.smart, *ties.values()}))
        if not layout.new and not study.settings.money and self.sites:
            return None
        routes, offers = self._routes.with_smart(smart), {}
        islands = routes.island_trees(sorted(ties), far=study.settings.may_switch_off)
        inside = {m for island in islands for m in island.segments}
        ends = (study.feeder.links[e].segments for e in smart)
        joining = {m for own in ends if inside.issuperset(own) for m in own}
        for island in islands:
            if (
                island.grid_entry is None
                or (way := routes.grid_way(island.grid_entry)) is None
                or way[1] != ties[island.root]
            ):
                return None
            joins = not joining.isdisjoint(island.segments)
            if (key := (island.root, frozenset(island.segments), joins)) not in self._offers:
                self._offers[key] = self._estimator.offers(island, joins=joins)
            offers[island.root] = self._offers[key]
        new = sorted(layout.new)
        if not layout.new.issubset(offers):
            return None
        bare = Design(study.existing.batteries, smart)
        proposed = len(
            study.feeder.proposed_switches({*new, *study.market.equipped_segments(bare)})
        ) - study.market.n_proposed_switches(bare)
        money = study.market.budget - study.market.price_of(bare) - study.settings.prices.switch * proposed
        cells = best_within([offers[m] for m in new], [study.settings.budget_mva, study.settings.budget_mwh, money])
        if cells is None:
            return None
        batteries = [
            Battery(offers[m].bus, float(offers[m].mva[k]), float(offers[m].mwh[k]), study.settings.controller)
            for m, k in zip(new, cells, strict=True)
        ]
        design = Design(tuple(sorted((*batteries, *study.existing.batteries), key=study.slot_of)), smart)
        gain = sum(offers[m].gain[k] for m, k in zip(new, cells, strict=True))
        gain += sum(own.without for m, own in offers.items() if m not in new)
        # Of equal layouts the one is wanted whose islands lie behind their smart switches, as those never go dark.
        outside = [m for island in islands for m in island.segments if m not in island.core]
        gain -= self._estimator.handover_loss(outside) + self._job.handicap(design)
        return SizedLayout(design, study.market.cost_of(bare) + study.settings.costs.switch * proposed - gain, offers)
