"""The moves that improve the plan in hand, one playbook at a time, with its design as it is."""

import math
from collections.abc import Callable, Iterator
from itertools import chain, repeat

import numpy as np

from pp_blackstart.planner.drafting import Style
from pp_blackstart.solve.drafts import NEAR_MISS, Act, Draft, Drafter
from pp_blackstart.solve.realize import Played, Realized, assembled, played, tidied, walked
from pp_blackstart.solve.reloading import Reloader
from pp_blackstart.solve.workers import Workers


class Polishing:
    """Each better plan goes to `found`."""

    def __init__(self, drafter: Drafter, found: Callable[[Realized | None], None]) -> None:
        self._drafter, self._found, self._random = drafter, found, np.random.default_rng(0)
        self._plan: Realized | None = None
        self._acts: tuple[Act, ...] = ()
        self._merit, self._reloaders = math.inf, dict[int, Reloader]()

    def offer(self, plan: Realized, draft: Draft) -> None:
        """It works on the plan that is best by its objective and its draft's estimate together."""
        if (merit := plan.solution.objective + draft.estimate) < self._merit:
            self._plan, self._acts, self._merit, self._reloaders = plan, draft.acts, merit, {}

    def merged(self, plan: Realized | None) -> Realized | None:
        """Where the design is that of the plan in hand, each playbook takes the better of the two."""
        if plan is None or self._plan is None or plan.design != self._plan.design:
            return plan
        pairs = zip(self._plan.playbooks, plan.playbooks, strict=True)
        self._plan = assembled(self._drafter, plan.design, [min(own, key=lambda x: round(x.value, 9)) for own in pairs])
        self._reloaders = {}
        return self._plan

    def _improve(self, s: int, better: Played) -> None:
        plan = self._plan
        assert plan is not None
        tidy = tidied(self._drafter, plan.design, s, better)
        if tidy is not better:
            self._reloaders.pop(s, None)
        self._plan = assembled(self._drafter, plan.design, [*plan.playbooks[:s], tidy, *plan.playbooks[s + 1 :]])
        self._found(self._plan)

    def reloading(self, workers: Workers | None) -> Iterator[bool]:
        """In the playbook that loses most to whole loads, unless that has been tried in vain much more often."""
        while True:
            plan, known = self._plan, self._reloaders
            waiting = [s for s in self._drafter.each if plan and plan.playbooks[s].parts and s not in known]
            if plan is not None and waiting:
                known[waiting[0]] = Reloader(self._drafter, plan, waiting[0])
            s = max(known, key=lambda s: known[s].loss / (1 + known[s].tries), default=None)
            if s is None or known[s].loss <= 1e-3 * self._drafter.notable:
                yield bool(waiting)
                continue
            if not waiting and (better := known[s].attempt(self._random, workers)) is not None:
                self._improve(s, better)
            yield True

    def switching_anew(self) -> Iterator[bool]:
        """In the playbook that falls furthest short of its draft, unless that has been tried much more often."""
        while True:
            offer = self._merit
            # What has begun for one design must not end in a plan for another.
            steps = chain(self._switching(), repeat(False))
            while offer == self._merit:
                yield next(steps)

    def _switching(self) -> Iterator[bool]:
        acts, hopes = self._acts, list[float]()
        for act in acts:
            hopes.append(self._value(act)[0])
            yield True
        others, tries = {s: self._others(s, act) for s, act in enumerate(acts)}, np.ones(len(acts))
        while True:
            short = {s: self._playbook(s).value - hopes[s] for s in others}
            due = [s for s in others if short[s] > NEAR_MISS * self._drafter.notable * acts[s].weight]
            if (s := max(due, key=lambda s: short[s] / tries[s], default=None)) is None:
                return
            tries[s] += 1
            if isinstance(other := next(others[s], False), bool):
                del others[s]
            elif other is not None and other.value < self._playbook(s).value:
                self._reloaders.pop(s, None)
                self._improve(s, other)
            yield True

    def _playbook(self, s: int) -> Played:
        assert self._plan is not None
        return self._plan.playbooks[s]

    def _value(self, act: Act) -> tuple[float, Act]:
        """Lossless, and with loads that may be on in part."""
        assert self._plan is not None
        value, act = self._drafter.weighed(self._plan.design, act)
        return value - self._drafter.study.market.cost_of(self._plan.design), act

    def _others(self, s: int, act: Act) -> Iterator[Played | None]:
        """The other styles that could do better, and a walk."""
        assert self._plan is not None
        drafter, design = self._drafter, self._plan.design
        fresh = (drafter.fresh(design, s, x, act) for x in drafter.origins(design, s) if isinstance(x, Style))
        weighed = [self._value(own) for own in {x.key: x for x in fresh if x and x.key != act.key}.values()]
        for value, other in sorted(weighed, key=lambda own: own[0]):
            if value < self._playbook(s).value - NEAR_MISS / 2 * drafter.notable * act.weight:
                yield played(drafter, design, s, other.parts)
        yield walked(drafter, design, s)
