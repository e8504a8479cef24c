"""Drafts: a design with a script for each playbook, valued as if loads could be on in part."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from pp_blackstart.ac.reserves import Examiner
from pp_blackstart.dispatch.islands import Islands
from pp_blackstart.dispatch.sizes import sizes_of, with_sizes
from pp_blackstart.feeder.types import Design
from pp_blackstart.model.scope import Shortcuts
from pp_blackstart.planner.drafting import Style, in_style, script_of
from pp_blackstart.planner.planner import Planner
from pp_blackstart.planner.policy import Policy
from pp_blackstart.planner.script import Script, act_out
from pp_blackstart.planner.walk import Fidelity
from pp_blackstart.solve.clock import Clock
from pp_blackstart.solve.dispatcher import Dispatcher, Ground, Part, Sizes
from pp_blackstart.study.schedule import Course
from pp_blackstart.study.study import Study

# A change has to gain this share of what a step of the load is worth.
_NOTABLE = 2e-3
# A rough walk knows no losses, so it gets this share of each size.
_LOSSLESS = 0.97
_AC_ROUNDS = 3

# How a script comes about: in a style, or by a rough walk with a policy.
Origin = Style | Policy


@dataclass(frozen=True, eq=False)
class Act:
    """One playbook's switching. `parts` has the course of each of its scenarios, the longest outage first."""

    origin: Origin
    script: Script
    parts: dict[int, Part]

    @property
    def course(self) -> Course:
        return next(iter(self.parts.values())).course

    @property
    def key(self) -> tuple[bytes, ...]:
        return tuple(part.course.key for part in self.parts.values())

    @property
    def weight(self) -> float:
        return sum(part.weight for part in self.parts.values())


@dataclass(frozen=True, eq=False)
class Draft:
    """The `estimate` allows for AC."""

    design: Design
    acts: tuple[Act, ...]
    estimate: float = math.inf
    lossless: float = math.inf

    @property
    def parts(self) -> dict[int, Part]:
        return {k: part for act in self.acts for k, part in act.parts.items()}


class Drafter:
    """Each scenario of a playbook gets its own loads here, as if it were known. `notable` is the least gain of note."""

    def __init__(self, study: Study, shortcuts: Shortcuts, clock: Clock, examiner: Examiner | None) -> None:
        self.study, self.clock, self.planner = study, clock, Planner(study, shortcuts, self._tick)
        self.ground = Ground(study, Islands(self.planner.circuits), shortcuts.one_phase, examiner, clock)
        self.each, self.notable = (
            self.planner.each,
            _NOTABLE * float(np.abs(study.worth.per_hour).sum()) * study.time.step_h,
        )

    def _tick(self) -> None:
        self.clock.check()
        self.clock.spend(8e-4 + 3e-6 * len(self.study.feeder.buses))

    @cached_property
    def weights(self) -> np.ndarray:
        """Of the scenarios. The tail of the risk is taken to be where the grid alone leaves most unserved."""
        risk = self.planner.risk
        walks = [self.planner.first_valid(Design(), s, [], Fidelity.ROUGH) for s in self.each] if risk.blend else []
        values = [[own.value for own in walked.schedules] for walked in walks if walked]
        found = risk.weights_at(self.study.by_scenario(values)) if len(values) == len(self.each) else risk.probability
        return found.clip(min=1e-4 * found.max())

    def act(self, s: int, origin: Origin, script: Script, courses: Sequence[Course], like: Act | None = None) -> Act:
        """`like` lends what is known of its loads and limits."""
        parts = {k: Part(own, self.weights[k]) for k, own in zip(self.study.playbooks[s], courses, strict=True)}
        for k, known in like.parts.items() if like else ():
            parts[k] = replace(parts[k], hints=known.hints)
        return Act(origin, script, parts)

    def acted(self, design: Design, s: int, origin: Origin, script: Script, like: Act | None = None) -> Act | None:
        self.clock.spend(4e-5 * self.study.n_steps * len(self.study.playbooks[s]))
        courses = act_out(self.study, design, s, script)
        return None if courses is None else self.act(s, origin, script, courses, like)

    def fresh(self, design: Design, s: int, origin: Origin, like: Act | None = None) -> Act | None:
        if isinstance(origin, Style):
            return self.acted(design, s, origin, in_style(self.study, design, s, origin), like)
        walked = self.planner.walk(with_sizes(design, _LOSSLESS * sizes_of(design)), s, origin, Fidelity.ROUGH)
        if walked is None:
            return None
        return self.act(s, origin, script_of(self.study, design, s, walked.schedules[0]), walked.schedules, like)

    def origins(self, design: Design, s: int) -> Iterator[Origin]:
        """Those that can differ. A walk is needed where a segment's own load decides whether it can be live."""
        study, may_leave = self.study, self.study.settings.may_switch_off and bool(design.batteries)
        trees, several = self.planner.trees(design, s), len(design.batteries) > 1
        for leaving, joining, lingering in product(range(1 + may_leave), range(1 + several), range(1 + may_leave)):
            yield from [Style(bool(leaving), bool(joining), bool(lingering), trees[-1])] * (not (leaving and lingering))
        yield from (Style(tree=tree) for tree in trees[:-1])
        yield Style(idle=True)
        if study.demand.unswitched_homes or any(battery.fuelled for battery in design.batteries):
            yield from self.planner.policies(design, s)

    def weighed(self, design: Design, act: Act, cutoff: float = math.inf) -> tuple[float, Act]:
        """Its lossless value with the design's cost, where it may have larger sizes at that cost."""
        program = Dispatcher(
            self.ground, design, {k: replace(own, reserves=None) for k, own in act.parts.items()}, Sizes.LARGER
        )
        if program.optimise(cutoff) == math.inf:
            return math.inf, act
        return program.value, replace(act, parts={k: program.part(k) for k in act.parts})

    def best(self, design: Design, acts: Iterable[Act | None]) -> Act | None:
        """The first counts unless another is notably better."""
        least, best = math.inf, None
        unlike = {act.key: act for act in reversed(list(acts)) if act}
        if len(unlike) == 1:
            return next(iter(unlike.values()))
        for act in reversed(unlike.values()):
            enough = least - self.notable * act.weight
            value, act = self.weighed(design, act, enough)
            if value < enough:
                least, best = value, act
        return best

    def restyled(self, design: Design, known: Sequence[Sequence[Act | None]]) -> list[Act | None]:
        """For each playbook the best of the `known` acts and of all origins."""
        return [
            self.best(
                design,
                [
                    *own,
                    *(
                        self.fresh(design, s, origin, next(filter(None, own), None))
                        for origin in self.origins(design, s)
                    ),
                ],
            )
            for s, own in enumerate(known)
        ]

    def sized(self, design: Design, acts: Sequence[Act | None], cutoff: float, in_ac: float) -> Draft | None:
        """With the best sizes for these acts, or None if its lossless value is above `cutoff`.

        It gets what AC needs only where its estimate might then be below `in_ac`.
        """
        whole = Draft(design, tuple(filter(None, acts)))
        if len(whole.acts) < len(acts):
            return None
        program = Dispatcher(
            self.ground, design, {k: replace(own, reserves=None) for k, own in whole.parts.items()}, Sizes.FREE
        )
        if (lossless := program.resize(cutoff)) == math.inf:
            return None
        # Reserves that are measured far from the limits are too large, so they may be measured again.
        for _ in range(_AC_ROUNDS if lossless < in_ac else 0):
            before = program.value
            if not abs(program.correct() - before) > 30 * self.notable:
                break
        if program.value == math.inf:
            return None
        sized = tuple(replace(act, parts={k: program.part(k) for k in act.parts}) for act in whole.acts)
        return Draft(program.design, sized, program.value if lossless < in_ac else math.inf, lossless)
