"""The best draft of a study, and the moves that change its scripts."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, repeat

from pp_blackstart.dispatch.sizes import entries_of
from pp_blackstart.feeder.types import Design
from pp_blackstart.planner.drafting import Style
from pp_blackstart.planner.policy import Policy
from pp_blackstart.solve.drafts import NEAR_MISS, Act, Draft, Drafter
from pp_blackstart.solve.sizing import sized
from pp_blackstart.solve.tuning import Tuner
from pp_blackstart.study.study import Study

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
        return tuple(map(self.study.market.home, design.batteries)), design.smart, entries_of(self.study, design)

    @property
    def ready(self) -> Draft | None:
        """The best draft, unless it passes a limit that small changes may still mend."""
        return self.best if self.best and (self.best.keeps_limits or self._tuned == self.layout) else None

    def rivals(self, objective: float) -> list[Draft]:
        """The near misses of other layouts that are below it even with half the best one's losses, the best first."""
        best, handicap = self.best, _PER_BATTERY * self.drafter.notable
        most = -math.inf if best is None else objective - (best.estimate - best.lossless) / 2
        found = (own for layout, own in self.near_misses.items() if layout != self.layout and own.lossless < most)
        return sorted(found, key=lambda own: own.lossless + handicap * len(own.design.batteries))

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
        """First with the origins that suit the best draft, and with all origins if it then is the best.

        Joining may save rating only if all playbooks agree, so the design is sized with it and without.
        """
        drafts, seen, before = list[Draft](), set[object](), self.best
        for usual in self.usual_styles(design):
            acts = self.likely_acts(design, usual)
            if (key := tuple(act and act.key for act in acts)) not in seen:
                seen.add(key)
                draft = self.offer(design, acts, margin=NEAR_MISS * self.drafter.notable, lending=True)
                drafts += [draft] if draft else []
        draft = min(drafts, key=_promise, default=None)
        if self.best is None or self.best is not before:
            self.restyle(*((draft.design, draft.acts) if draft else (design, acts)))

    def usual_styles(self, design: Design) -> list[Style]:
        joining = Style(joining=True, tree=self.drafter.planner.trees(design, 0)[-1])
        return [joining, joining._replace(joining=False)] if self.study.settings.field_rules else [joining]

    def likely_acts(self, design: Design, usual: Style) -> list[Act | None]:
        return [next(filter(None, self._first_acts(design, s, usual)), None) for s in self.drafter.each]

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
        """Offer the best of all origins at these sizes, unless that is what is there. A walk keeps its policy."""
        drafter, found = self.drafter, []
        for s, act in enumerate(acts):
            walked = act is not None and isinstance(act.origin, Policy)
            origins = drafter.origins(design, s, act.origin.tree if act else None)
            kept = [x for x in origins if not walked or isinstance(x, Style) or (act and x == act.origin)]
            found.append(drafter.best(design, s, [act, *(drafter.fresh(design, s, x, act) for x in kept)]))
        if not all(new and old and new.script is old.script for new, old in zip(found, acts, strict=True)):
            self.offer(design, found)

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
                    self.offer(sited(self.study, tuner.draft.design, self.best.design), tuner.acts)
                    tuner.take(self.best)
                    due = 2 * clock.work - started
                yield True
                if layout != self.layout:
                    break
                if not tuner.has_gained and tuner.draft is not self.best:
                    tuner.take(self.best)
            self._tuned = layout
            yield True


def _promise(draft: Draft) -> tuple[bool, float]:
    return not draft.keeps_limits, draft.lossless


def sited(study: Study, design: Design, like: Design) -> Design:
    """With each new battery at the bus that the other design has for its segment, if it has one."""
    buses = {study.feeder.buses[b.bus].segment: b.bus for b in like.batteries if b.index is None}
    moved = (
        replace(b, bus=buses.get(study.feeder.buses[b.bus].segment, b.bus)) if b.index is None else b
        for b in design.batteries
    )
    return replace(design, batteries=tuple(moved))
