"""The moves that look for a design. They work on a few mean scenarios where there are many."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain, repeat

import numpy as np

from pp_blackstart.dispatch.sizes import is_new, sizes_of, within_budgets
from pp_blackstart.feeder.types import Design
from pp_blackstart.planner.drafting import Style
from pp_blackstart.planner.policy import Policy
from pp_blackstart.planner.routes import Tree
from pp_blackstart.solve.drafts import NEAR_MISS, Act, Draft, Drafter
from pp_blackstart.solve.layouts import Layouts
from pp_blackstart.solve.sizing import sized
from pp_blackstart.solve.tuning import Tuner
from pp_blackstart.study.study import Study

_SPREAD_SITES, _RESTYLES = 4, 2
_SHAKES = (1.25, 0.8, 1.1, 0.9)
# Each further island loses something to whole loads that its draft does not show: about so many notable gains.
_PER_BATTERY = 4


class Drafting:
    """Keeps the `best` draft of a study, and the best of each layout that has come near in `near_misses`."""

    def __init__(self, drafter: Drafter) -> None:
        self.drafter, self.study = drafter, drafter.study
        self.best: Draft | None = None
        self._tuned: object = None
        self.near_misses: dict[object, Draft] = {}

    @property
    def estimate(self) -> float:
        return math.inf if self.best is None else self.best.estimate

    @property
    def layout(self) -> object:
        return None if self.best is None else self._layout_of(self.best.design)

    def _layout_of(self, design: Design) -> object:
        return tuple(self.study.feeder.homes[[battery.bus for battery in design.batteries]]), design.smart

    @property
    def ready(self) -> Draft | None:
        """The best draft, unless it passes a limit that small changes may still mend."""
        return self.best if self.best and (self.best.keeps_limits or self._tuned == self.layout) else None

    def offer(
        self, design: Design, acts: Sequence[Act | None], *, margin: float = 0.0, lending: bool = False
    ) -> Draft | None:
        """The draft for these acts, if it is better than the best or within the `margin` of it."""
        # Another design is taken to have half the best one's losses at least.
        more = len(design.batteries) - len((self.best.design if self.best else design).batteries)
        handicap = _PER_BATTERY * self.drafter.notable * more
        in_ac = math.inf if self.best is None else (self.best.estimate + self.best.lossless) / 2 - handicap
        draft = sized(self.drafter, design, acts, in_ac + margin, in_ac, lending=lending)
        if draft is not None and draft.estimate + handicap < self.estimate - self.drafter.notable / 4:
            self.best = draft
        if draft is not None and draft.keeps_limits:
            known = self.near_misses.get(layout := self._layout_of(design), draft)
            self.near_misses[layout] = min(draft, known, key=lambda own: own.lossless)
        return draft

    def attempt(self, design: Design) -> None:
        """First with the origins that suit the best draft, and if that comes near with all.

        Joining, or another tree, may save rating only if all playbooks agree. So each such way is sized by itself.
        """
        drafts, seen, field = list[Draft](), set[object](), self.study.settings.field_rules
        trees = self.drafter.planner.trees(design, 0)
        usuals = [Style(joining=True, tree=trees[-1]), *[Style(tree=trees[-1])] * field]
        for usual in usuals + [Style(joining=True, tree=Tree.KEEPING)] * (field and Tree.KEEPING in trees):
            acts = [next(filter(None, self._first_acts(design, s, usual)), None) for s in self.drafter.each]
            if (key := tuple(act and act.key for act in acts)) not in seen:
                seen.add(key)
                draft = self.offer(design, acts, margin=NEAR_MISS * self.drafter.notable, lending=True)
                drafts += [draft] if draft else []
        if drafts:
            draft = min(drafts, key=lambda own: own.lossless + (0 if own.keeps_limits else math.inf))
            self.restyle(draft.design, draft.acts)
        elif self.best is None:
            self.restyle(design, acts)

    def _first_acts(self, design: Design, s: int, usual: Style) -> Iterator[Act | None]:
        """The likeliest first. A walk's best policy depends on the design."""
        drafter, like = self.drafter, self.best.acts[s] if self.best else None
        if like is None or isinstance(like.origin, Style):
            origin = like.origin if like and isinstance(like.origin, Style) else usual
            styles = [] if origin.idle else [origin._replace(joining=usual.joining, tree=usual.tree)]
            yield from (drafter.fresh(design, s, style, like) for style in dict.fromkeys([*styles, usual]))
        yield drafter.fresh(design, s, drafter.policies(design, s)[0], like)
        yield from (drafter.fresh(design, s, origin, like) for origin in drafter.origins(design, s))

    def restyle(self, design: Design, acts: Sequence[Act | None]) -> None:
        """Offer the best of all origins at these sizes, unless that is what is there. A walk keeps its policy.

        What then fails in AC gives way to the next best with another tree.
        """
        drafter, choices = self.drafter, []
        for s, act in enumerate(acts):
            walked = act is not None and isinstance(act.origin, Policy)
            origins = drafter.origins(design, s, act.origin.tree if act else None)
            kept = [x for x in origins if not walked or isinstance(x, Style) or (act and x == act.origin)]
            choices.append([act, *(drafter.fresh(design, s, x, act) for x in kept)])
        found = [drafter.best(design, s, own) for s, own in enumerate(choices)]
        for _ in range(_RESTYLES):
            if all(new and old and new.script is old.script for new, old in zip(found, acts, strict=True)):
                return
            draft = self.offer(design, found)
            failing = {s: x.course.closed[:, -1] for s, x in enumerate(draft.acts) if x.fails_in_ac} if draft else {}
            for s, final in failing.items():
                choices[s] = [x for x in choices[s] if x is acts[s] or (x and (x.course.closed[:, -1] != final).any())]
                found[s] = drafter.best(design, s, choices[s])
            if not failing:
                return

    def other_trees(self) -> Iterator[bool]:
        """The same ways to the segments in all playbooks. Each that goes its own way can hold a size up by itself."""
        drafter, tried = self.drafter, set[object]()
        while True:
            best = self.best
            trees = [x for x in drafter.planner.trees(best.design, 0) if (self.layout, x) not in tried] if best else []
            if best is not None and trees:
                tried.add((self.layout, trees[-1]))
                acts = [self._along(best.design, s, act, trees[-1]) for s, act in enumerate(best.acts)]
                key = best.design.smart, *(act.key for act in acts)
                if key not in tried and any(new.key != old.key for new, old in zip(acts, best.acts, strict=True)):
                    tried.add(key)
                    self.offer(best.design, acts, lending=True)
            yield bool(trees)

    def _along(self, design: Design, s: int, act: Act, tree: Tree) -> Act:
        """With the ways of this tree, if it has other ones. Its islands then take all that they can reach again."""
        style = act.origin._replace(tree=tree) if isinstance(act.origin, Style) else Style(tree=tree)
        other = None if style.idle else self.drafter.fresh(design, s, style, act)
        return act if other is None or (other.course.closed[:, -1] == act.course.closed[:, -1]).all() else other

    def tuning(self) -> Iterator[bool]:
        """Sizes are fitted to the changed scripts whenever as much work has gone into those as that takes."""
        clock, layout, due = self.drafter.clock, None, 0.0
        while True:
            if self.best is None or layout == self.layout:
                yield False
                continue
            tuner, layout = Tuner(self.drafter, self.best), self.layout
            for at_rest, last in chain(zip(tuner.steps(), repeat(False)), [(True, True)]):
                if tuner.has_gained and at_rest and (last or clock.work > due):
                    started = clock.work
                    self.offer(_sited(self.study, tuner.draft.design, self.best.design), tuner.acts)
                    tuner.take(self.best)
                    due = 2 * clock.work - started
                yield True
                if layout != self.layout:
                    break
                if not tuner.has_gained and tuner.draft is not self.best:
                    tuner.take(self.best)
            self._tuned = layout
            yield True


def _sited(study: Study, design: Design, like: Design) -> Design:
    """With each new battery at the bus that the other design has for its segment, if it has one."""
    buses = {study.feeder.buses[b.bus].segment: b.bus for b in like.batteries if b.index is None}
    moved = (
        replace(b, bus=buses.get(study.feeder.buses[b.bus].segment, b.bus)) if b.index is None else b
        for b in design.batteries
    )
    return replace(design, batteries=tuple(moved))


class Designing(Drafting):
    """It also changes the design."""

    def __init__(self, drafter: Drafter) -> None:
        super().__init__(drafter)
        self.layouts = Layouts(drafter.planner.circuits.parts, drafter.clock)
        self._tried: set[object] = set()

    @cached_property
    def downhill(self) -> list[Design]:
        return self.layouts.downhill()

    def best_to_walk(self) -> Design:
        """The first or the last on the way downhill. A walk cannot join islands, as the estimates may count on."""
        first, last = self.downhill[0], self.downhill[-1]
        return last if first is last else min(last, first, key=self.drafter.roughly_walked)

    def attempt_once(self, design: Design) -> bool:
        """Unless its segments and switches have been tried."""
        key = self._layout_of(design)
        if key in self._tried:
            return False
        self._tried.add(key)
        self.attempt(design if self.best is None else _sited(self.study, design, self.best.design))
        return True

    def other_layouts(self) -> Iterator[bool]:
        """Those on the way downhill by the estimates, and then the best draft's neighbours in that order."""
        layouts, waiting, around = self.layouts, iter(list[Design]()), None
        for design in reversed(self.downhill):
            yield self.attempt_once(design)
        while True:
            if self.best is not None and (layout := layouts.of(self.best.design)) != around:
                around, waiting = layout, filter(None, map(layouts.design, layouts.ranked(layouts.neighbours(layout))))
            yield any(map(self.attempt_once, waiting))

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

    def other_sizes(self) -> Iterator[bool]:
        """Other sizes can call for other switching, which the sizes then follow."""
        tried = set[object]()
        while True:
            best = self.best
            new: list[int] = np.flatnonzero(is_new(best.design)).tolist() if best else []
            shakes = [
                (factor, rows, k)
                for factor in _SHAKES
                for k in [None, *new][: len(new) + (len(new) > 1)]
                for rows in ((0, 1), (0,), (1,))
            ]
            shake = next((own for own in shakes if (self.layout, own) not in tried), None)
            if best is not None and shake is not None:
                tried.add((self.layout, shake))
                sizes = sizes_of(best.design)
                sizes[np.array(shake[1])[:, None], new if shake[2] is None else [shake[2]]] *= shake[0]
                self.restyle(within_budgets(self.study, best.design, sizes), best.acts)
            yield shake is not None
