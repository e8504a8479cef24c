"""Drafts: a design with a script for each playbook, valued as if loads could be on in part."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from pp_blackstart.model.scope import Shortcuts
from pp_blackstart.search.dispatch.dispatcher import DispatchContext, Dispatcher, ScenarioInput, SizeFreedom
from pp_blackstart.search.dispatch.island_flows import IslandFlows
from pp_blackstart.search.dispatch.size_vector import sizes_of, with_sizes, within_budgets
from pp_blackstart.search.shortcuts import find_shortcuts
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.switching.intent import LOCAL_SOURCES, Intent, simulate
from pp_blackstart.search.switching.routes import GridTree
from pp_blackstart.search.switching.strategies import (
    Strategy,
    darker_intents,
    intent_from_strategy,
    intent_from_switching,
    with_island_always_allowed,
)
from pp_blackstart.search.walk.policy import Policy
from pp_blackstart.search.walk.walker import Walker, WalkResult
from pp_blackstart.study.feeder import Design
from pp_blackstart.study.grouping import sample_weights
from pp_blackstart.study.risk import Risk
from pp_blackstart.study.solution.schedule import Switching
from pp_blackstart.study.study import Study

# A change has to gain this share of what a step of the load is worth.
_NOTABLE = 2e-3
# Each island loses something to whole loads that its draft does not show: about so many notable gains.
_PER_BATTERY = 8
# A walk that only gives a script knows no losses, so it gets this share of each size.
_LOSSLESS = 0.97
_KEPT_WALKS = 64
# A style is given up if the load that comes on with its segments takes this multiple of the sources' energy.
_FAR_BEYOND = 3.0
# A script may count on this multiple of each rating against a dip.
_ROOMY = 1.25
# Segments are darkened at most so often, each time by up to this multiple of the penalty for the limits passed.
_MOST_RELIEFS, _OVERSHOOT = 12, 1.2

# How a script comes about: in a style, or by a walk with a policy.
Origin = Strategy | Policy


@dataclass(frozen=True, eq=False)
class PlaybookSwitching:
    """One playbook's switching. `parts` has the course of each of its scenarios, the longest outage first.

    `excess` is the penalty for the limits that it passed when it was last weighed.
    """

    origin: Origin
    intent: Intent
    inputs: dict[int, ScenarioInput]
    excess: float = 0.0

    @property
    def longest(self) -> Switching:
        return next(iter(self.inputs.values())).switching

    @property
    def key(self) -> tuple[bytes, ...]:
        return tuple(part.switching.key for part in self.inputs.values())

    @property
    def weight(self) -> float:
        return sum(part.weight for part in self.inputs.values())

    def without_reserves(self) -> "PlaybookSwitching":
        return replace(self, inputs={k: replace(part, reserves=None) for k, part in self.inputs.items()})


@dataclass(frozen=True, eq=False)
class Candidate:
    """`acts` are by playbook. The `estimate` allows for AC, and the `lossless` value does not."""

    design: Design
    playbooks: Mapping[int, PlaybookSwitching]
    estimate: float = math.inf
    lossless: float = math.inf


@dataclass(frozen=True, eq=False)
class Job:
    """What each task of a search is given. It drafts only the playbooks whose scenarios have `weights`."""

    study: Study
    shortcuts: Shortcuts
    ac_safe: bool
    weights: np.ndarray

    @staticmethod
    def of(study: Study, *, ac_safe: bool) -> "Job":
        weights = Risk(study).likely_weights
        return Job(study, find_shortcuts(study), ac_safe, weights.clip(min=1e-4 * weights.max()))

    def sampled(self, most: int) -> "Job":
        """With so many playbooks at most, which stand for all."""
        return replace(self, weights=sample_weights(self.study, self.weights, most))

    @property
    def playbooks(self) -> list[int]:
        return [s for s, members in enumerate(self.study.playbooks) if self.weights[members].any()]

    @property
    def notable(self) -> float:
        """The least gain that is worth a change."""
        return _NOTABLE * float(np.abs(self.study.worth.per_hour).sum()) * self.study.time.step_h

    def handicap(self, design: Design) -> float:
        """What a design's estimate is taken to be too low by, when designs are ranked."""
        return _PER_BATTERY * self.notable * len(design.batteries)


class Evaluator:
    """Makes and weighs acts for one task. Each scenario of a playbook gets its own loads here, as if it were known."""

    def __init__(self, job: Job, clock: Clock) -> None:
        self.job, self.study, self.notable = job, job.study, job.notable
        self.walker = Walker(job.study, job.shortcuts, clock.check)
        self._walk = lru_cache(_KEPT_WALKS)(self._lossless_walk)
        one_phase, examiner = job.shortcuts.one_phase, self.walker.ac_check if job.ac_safe else None
        self.context = DispatchContext(
            job.study, IslandFlows(self.walker.circuits, one_phase=one_phase), one_phase, examiner, clock
        )

    def _lossless_walk(self, design: Design, s: int, policy: Policy) -> WalkResult | None:
        return self.walker.walk(with_sizes(design, _LOSSLESS * sizes_of(design)), s, policy)

    def from_switchings(
        self,
        design: Design,
        s: int,
        origin: Origin,
        script: Intent,
        courses: Sequence[Switching],
        like: PlaybookSwitching | None = None,
    ) -> PlaybookSwitching | None:
        """`like` is another act of the playbook. It lends its reserves, and what is known of its loads and limits."""
        if not all(self.context.islands.can_flow(design, course) for course in courses):
            return None
        parts = {}
        for k, course in zip(self.study.playbooks[s], courses, strict=True):
            known = like.inputs[k] if like else ScenarioInput(course, 0.0)
            parts[k] = ScenarioInput(course, self.job.weights[k], known.warm_start, known.reserves)
        return PlaybookSwitching(origin, script, parts)

    def from_intent(
        self, design: Design, s: int, origin: Origin, script: Intent, like: PlaybookSwitching | None = None
    ) -> PlaybookSwitching | None:
        courses = simulate(self.study, self._roomy(design), s, script)
        return None if courses is None else self.from_switchings(design, s, origin, script, courses, like)

    def _roomy(self, design: Design) -> Design:
        """A script may count on somewhat larger ratings against a dip, which the program then buys or refuses."""
        if not (self.study.transient_rules.limited_kinds and self.study.buying):
            return design
        sizes = sizes_of(design)
        larger = within_budgets(self.study, design, sizes * [[_ROOMY], [1]])
        return with_sizes(design, np.maximum(sizes, sizes_of(larger)))

    def from_origin(
        self, design: Design, s: int, origin: Origin, like: PlaybookSwitching | None = None
    ) -> PlaybookSwitching | None:
        """In the style of an act that it is `like`, it also keeps segments out of islands when that does."""
        if isinstance(origin, Strategy):
            script = intent_from_strategy(self.study, design, s, origin)
            if like is not None and like.origin == origin:
                script = replace(
                    script, island_allowed=like.intent.island_allowed | (script.island_link == LOCAL_SOURCES)[:, None]
                )
            act = self.from_intent(design, s, origin, script, like)
            return None if act is None or self._is_far_beyond(design, s, act) else act
        walked = self._walk(design, s, origin)
        if walked is None:
            return None
        script = intent_from_switching(self.study, design, s, walked.schedules[0])
        return self.from_switchings(design, s, origin, script, walked.schedules, like)

    def _is_far_beyond(self, design: Design, s: int, act: PlaybookSwitching) -> bool:
        """Whether the load that comes on with its islands takes many times their energy. A walk does better then."""
        study, parts = self.study, self.walker.circuits.items
        in_island = (act.longest.live & ~act.longest.tied_to_grid(study))[parts.segment_of_item[parts.item_of_part]]
        in_island[parts.item_of_part >= parts.n_segments] = False
        mw = parts.part_mw @ (in_island * parts.levels(study.scenarios[study.playbooks[s][0]]))
        return bool(study.time.step_h * mw.sum() > _FAR_BEYOND * sizes_of(design)[1].sum() + 1e-9)

    def policies(self, design: Design, s: int) -> list[Policy]:
        """The best first, by their walks. They differ much only where a segment's own load decides."""
        policies = list(self.walker.policies(design, s))
        if len(policies) == 1 or not self.study.demand.segments_with_unswitched_load:
            return policies[:1]
        walks = filter(None, (self._walk(design, s, own) for own in policies))
        return [own.policy for own in sorted(walks, key=lambda own: own.value)] or policies[:1]

    def origins(self, design: Design, s: int, tree: GridTree | None = None) -> Iterator[Origin]:
        """Those that can differ, with all styles for one `tree`.

        A walk is needed where a segment's own load decides whether it can be live.
        """
        study, trees = self.study, self.walker.grid_trees(design, s)
        usual = tree if tree is not None and tree in trees else trees[-1]
        yield Strategy(tree=usual)
        if len(design.batteries) > 1:
            yield Strategy(joining=True, tree=usual)
        yield from (Strategy(joining=True, tree=other) for other in trees if other is not usual)
        yield Strategy(idle=True)
        if (
            study.demand.segments_with_unswitched_load
            or study.initial_state.live
            or any(battery.fuelled for battery in design.batteries)
        ):
            yield from self.walker.policies(design, s)

    def evaluate(
        self, design: Design, act: PlaybookSwitching, cutoff: float = math.inf
    ) -> tuple[float, PlaybookSwitching]:
        """Its value with the design's cost, where it may have larger sizes at that cost."""
        program = Dispatcher(self.context, design, act.inputs, SizeFreedom.LARGER)
        if program.optimise(cutoff) == math.inf:
            return math.inf, act
        return program.value, replace(act, inputs={k: program.part(k) for k in act.inputs}, excess=program.penalty)

    def _burden(self, s: int, act: PlaybookSwitching) -> np.ndarray:
        """By how much a segment's own load costs more than it is worth in each step, at the act's latest prices."""
        parts, hints = self.walker.circuits.items, next(iter(act.inputs.values())).warm_start
        levels = parts.levels(self.study.scenarios[self.study.playbooks[s][0]])
        return parts.sum_by_item[: parts.n_segments] @ (levels * (0 if hints is None else hints.prices))

    def is_burdened(self, s: int, act: PlaybookSwitching) -> bool:
        return bool(self._burden(s, act)[act.longest.live].clip(min=0).sum() > self.notable * act.weight)

    def relieved(self, design: Design, s: int, act: PlaybookSwitching) -> tuple[float, PlaybookSwitching]:
        """Weighed, after segments whose own load is a burden have been left dark for longer, the least loss first."""
        (value, act), parts, seen = self.evaluate(design, act), self.walker.circuits.items, {act.key}
        notable = self.notable * act.weight
        for _ in range(_MOST_RELIEFS):
            burden, found = self._burden(s, act), []
            for script in darker_intents(self.study, act.intent, act.longest, burden > 0):
                if (
                    other := self.from_intent(design, s, act.origin, script, act)
                ) is not None and other.key not in seen:
                    dark = act.longest.live & ~other.longest.live
                    if (relief := burden[dark].sum()) > notable:
                        # Where a limit is passed, the largest step that does not go too far comes first.
                        short = relief if relief < _OVERSHOOT * act.excess else 0
                        found.append((-short, parts.worth @ dark[parts.segment_of_item].sum(axis=1), other))
            for *_, other in sorted(found, key=lambda own: own[:2])[:_MOST_RELIEFS]:
                seen.add(other.key)
                if (tried := self.evaluate(design, other, value - notable))[0] < value - notable:
                    value, act = tried
                    break
            else:
                break
        return value, act

    def relit(self, design: Design, s: int, act: PlaybookSwitching) -> PlaybookSwitching:
        """With dark segments live again where that gains. They may be dark for another size or scenario."""
        if isinstance(act.origin, Policy) or act.intent.island_allowed.all():
            return act
        value, act = self.evaluate(design, act)
        for m in np.flatnonzero(~act.intent.island_allowed.all(axis=1)).tolist():
            other = self.from_intent(design, s, act.origin, with_island_always_allowed(act.intent, m), act)
            if other is None or other.key == act.key:
                continue
            if (tried := self.relieved(design, s, other))[0] < value - self.notable * act.weight:
                value, act = tried
        return act

    def best_of(self, design: Design, s: int, acts: Iterable[PlaybookSwitching | None]) -> PlaybookSwitching | None:
        """The first counts unless another is notably better."""
        unlike = list({act.key: act for act in reversed(list(acts)) if act}.values())[::-1]
        if len(unlike) == 1:
            return unlike[0]
        least, best = math.inf, None
        for act in unlike:
            enough = least - self.notable * act.weight
            if (weighed := self.evaluate(design, act, enough))[0] < enough:
                least, best = weighed
        return best
