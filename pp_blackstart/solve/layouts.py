"""Layouts: which segments get a battery, where the grid meets each island, and first sizes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from pp_blackstart.feeder.types import Battery, Damage, Design
from pp_blackstart.model.matrix import design_program
from pp_blackstart.model.scope import Scope
from pp_blackstart.model.sites import ranked_sites
from pp_blackstart.planner.parts import Parts
from pp_blackstart.planner.routes import Routes, Tree
from pp_blackstart.solve.clock import Clock
from pp_blackstart.solve.estimate import Estimator, Offers
from pp_blackstart.solve.highs import solve_mip
from pp_blackstart.solve.placement import design_at

_LEADERS = 5


class Layout(NamedTuple):
    """The segments with a new battery, and each segment that has a source with the link that is smart for it."""

    new: frozenset[int]
    ties: frozenset[tuple[int, int]]


class Layouts:
    """Each layout is sized and estimated when first asked for. A lower estimate is better."""

    def __init__(self, parts: Parts, clock: Clock) -> None:
        self._study, self._clock, self._estimator = parts.study, clock, Estimator(parts)
        self._scope = scope = Scope(parts.study)
        self._first_stage = design_program(scope, joinable=True)
        self._routes = Routes(parts.study, Damage(), parts.study.existing.smart, Tree.SMART, 0, None)
        self.sites = {m: ranked_sites(parts.study, m) for m, place in scope.places.items() if place.optional}
        self._own = sorted({place.segment for place in scope.places.values() if not place.optional})
        self._offers: dict[object, Offers] = {}
        self._seen, self._expanded = dict[Layout, None](), set[Layout]()
        self.sized, self.allowed = cache(self._sized), cache(self._allowed)

    def _ties(self, m: int) -> list[int]:
        """The links on the grid's way to a segment that can be smart, nearest first, up to one that is."""
        found = []
        while (way := self._routes.way(m)) is not None:
            found += [way[1]] * (way[1] in self._scope.sync_links)
            if way[1] in self._study.existing.smart:
                break
            m = way[0]
        return found

    def start(self) -> Layout:
        """Nothing new but a smart switch for each of the user's sources."""
        ties: dict[int, int] = {}
        for m in self._own:
            free = [e for e in self._ties(m) if e not in ties.values()]
            ties |= {m: next((e for e in free if e in self._study.existing.smart), free[0])} if free else {}
        return Layout(frozenset(), frozenset(ties.items()))

    def neighbours(self, layout: Layout) -> Iterator[Layout]:
        """With one battery more, less or elsewhere, or with one smart switch elsewhere."""
        ties = dict(layout.ties)
        fewer = [
            Layout(layout.new - {m}, frozenset(x for x in layout.ties if x[0] != m or m in self._own))
            for m in layout.new
        ]
        yield from fewer
        for base in (layout, *fewer):
            taken = dict(base.ties)
            for m in (m for m in self.sites if m not in layout.new):
                for e in [taken[m]] if m in taken else (e for e in self._ties(m) if e not in taken.values()):
                    yield Layout(base.new | {m}, base.ties | {(m, e)})
                # On the grid's way to another island, it takes over that one's switch.
                for other, e in (tie for tie in taken.items() if tie[1] in self._ties(m) and m not in taken):
                    for nearer in self._ties(other)[: self._ties(other).index(e)]:
                        yield Layout(base.new | {m}, frozenset((taken | {m: e, other: nearer}).items()))
        for m in ties:
            for e in (e for e in self._ties(m) if e not in ties.values()):
                yield Layout(layout.new, frozenset((ties | {m: e}).items()))

    def of(self, design: Design) -> Layout:
        """A smart switch that is not on the grid's way to a source has no place in it."""
        feeder, ties = self._study.feeder, dict[int, int]()
        homes = {feeder.buses[b.bus].segment: b.index is None for b in reversed(design.batteries)}
        for m in sorted(homes, key=lambda m: -len(self._ties(m))):
            ties.update((m, e) for e in [e for e in self._ties(m) if e in design.smart and e not in ties.values()][:1])
        return Layout(frozenset(m for m, new in homes.items() if new), frozenset(ties.items()))

    def downhill(self) -> list[Design]:
        """The way by the estimates from nothing new, one change at a time. It has one design at least."""
        layout, found = self.start(), list[Design]()
        while step := self._better(layout, self._around(layout), anyhow=not found):
            layout, design = step
            found.append(design)
        return found or [self.cheapest()]

    def _around(self, layout: Layout) -> Iterator[Layout]:
        self._expanded.add(layout)
        self._seen.update(found := dict.fromkeys(self.neighbours(layout)))
        return iter(found)

    def leading(self, most_new: float = np.inf) -> Iterator[Design]:
        """Those seen so far with at most so many new batteries, by their estimates."""
        return filter(None, map(self.design, self.ranked([own for own in self._seen if len(own.new) <= most_new])))

    def look_further(self) -> None:
        """Until the neighbours of all leaders are known. The best pair of sites need not hold the best single one."""
        while unknown := [
            own
            for own in islice(filter(self.design, self.ranked(list(self._seen))), _LEADERS)
            if own not in self._expanded
        ]:
            self._around(unknown[0])

    def _better(self, layout: Layout, others: Iterator[Layout], *, anyhow: bool) -> tuple[Layout, Design] | None:
        better = [own for own in self.ranked(others) if anyhow or self.estimate(own) < self.estimate(layout)]
        return next(((own, design) for own in better if (design := self.design(own)) is not None), None)

    def completed(self, design: Design) -> Design | None:
        """With the smart switches that suit its batteries, unless it has valid ones."""
        if self.allowed(design):
            return design
        layout = self.start()
        for m in (self._study.feeder.buses[b.bus].segment for b in design.batteries if b.index is None):
            layout = Layout(
                layout.new | {m}, layout.ties | {(m, e) for e in self._ties(m)[:1] if m not in dict(layout.ties)}
            )
        while step := self._better(layout, (x for x in self.neighbours(layout) if x.new == layout.new), anyhow=False):
            layout = step[0]
        found = self.design(layout)
        return found and replace(design, smart=found.smart)

    def ranked(self, layouts: Iterator[Layout] | Sequence[Layout]) -> list[Layout]:
        sized = [layout for layout in dict.fromkeys(layouts) if self.sized(layout) is not None]
        return sorted(sized, key=self.estimate)

    def estimate(self, layout: Layout) -> float:
        return np.inf if (found := self.sized(layout)) is None else found[1]

    def design(self, layout: Layout) -> Design | None:
        """None unless the rules of the first stage allow it."""
        found = self.sized(layout)
        return found[0] if found is not None and self.allowed(found[0]) else None

    def _allowed(self, design: Design) -> bool:
        program, scope = self._first_stage, self._scope
        built = np.isin(list(scope.places), self._study.places_of(design))
        program = program.fixed(program.columns["built"], built)
        program = program.fixed(program.columns["smart"], np.isin(scope.sync_links, design.smart))
        self._clock.spend((found := solve_mip(program, self._clock, gap=1)).work / 4)
        return found.x is not None

    def cheapest(self) -> Design:
        """A design that the rules allow, wherever its switches are."""
        found = solve_mip(self._first_stage, self._clock, gap=0.01)
        self._clock.check()
        assert found.x is not None
        return design_at(self._scope, {name: found.x[own] for name, own in self._first_stage.columns.items()})

    def _sized(self, layout: Layout) -> tuple[Design, float] | None:
        self._clock.check()
        self._clock.spend(1e-3)
        study, ties = self._study, dict(layout.ties)
        smart = tuple(sorted({*study.existing.smart, *ties.values()}))
        if not layout.new and not study.settings.money and self.sites:
            return None
        trees = [self._routes.with_smart(smart)]
        if study.topology.is_meshed:
            keeping = Routes(study, Damage(), smart, Tree.KEEPING, 0, sorted(ties))
            trees += [keeping] * keeping.is_rated
        found = (self._along(own, layout, smart) for own in trees)
        return min(filter(None, found), key=lambda own: own[1], default=None)

    def _along(self, routes: Routes, layout: Layout, smart: tuple[int, ...]) -> tuple[Design, float] | None:
        """With the islands that this tree gives."""
        study, ties, offers = self._study, dict(layout.ties), {}
        islands = routes.islands(sorted(ties), far=False)
        inside = {m for island in islands for m in island.segments}
        ends = (study.feeder.links[e].segments for e in smart)
        joining = {m for own in ends if inside.issuperset(own) for m in own}
        for island in islands:
            if island.top is None or (way := routes.way(island.top)) is None or way[1] != ties[island.root]:
                return None
            joins = not joining.isdisjoint(island.segments)
            if (key := (island.root, frozenset(island.segments), joins)) not in self._offers:
                self._offers[key] = self._estimator.offers(island, joins=joins)
            offers[island.root] = self._offers[key]
        new = sorted(layout.new)
        if not layout.new.issubset(offers):
            return None
        cells = self._within_budgets([offers[m] for m in new], len(smart) - len(study.existing.smart))
        if cells is None:
            return None
        batteries = [
            Battery(self.sites[m][0], float(offers[m].mva[k]), float(offers[m].mwh[k]), study.settings.controller)
            for m, k in zip(new, cells, strict=True)
        ]
        design = Design(tuple(sorted((*batteries, *study.existing.batteries), key=study.place_of)), smart)
        gain = sum(offers[m].gain[k] for m, k in zip(new, cells, strict=True))
        return design, study.worth.cost(design) - gain - sum(own.without for m, own in offers.items() if m not in new)

    def _within_budgets(self, offers: Sequence[Offers], n_switches: int) -> list[int] | None:
        """From the least sizes, take the step that gains most for its share of the budgets, until none is left."""
        s, cells = self._study.settings, [0] * len(offers)
        money = np.inf if s.budget_money is None else s.budget_money / 1000 - s.prices.ssw * n_switches
        budgets = np.array([s.budget_mva, s.budget_mwh, money - s.prices.site * len(offers)])
        uses = [np.array([own.mva, own.mwh, s.prices.mva * own.mva + s.prices.mwh * own.mwh]).T for own in offers]
        nets = [own.gain - s.costs.mva * own.mva - s.costs.mwh * own.mwh for own in offers]
        while ((left := budgets - sum(use[k] for use, k in zip(uses, cells, strict=True))) >= -1e-12).all():
            steps = [(0.0, 0, 0)]
            for j, (use, net, k) in enumerate(zip(uses, nets, cells, strict=True)):
                share = ((use - use[k]) / budgets.clip(min=1e-12)).clip(min=0).sum(axis=1)
                ratio = np.where((use - use[k] <= left).all(axis=1), (net - net[k] - 1e-12) / (share + 1e-6), 0)
                steps.append((ratio.max(), j, int(ratio.argmax())))
            if (best := max(steps))[0] <= 0:
                return cells
            cells[best[1]] = best[2]
        return None
