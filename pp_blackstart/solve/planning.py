"""The moves that lead to plans: from drafts and proposals to whole loads."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from pp_blackstart.ac.reserves import Examiner
from pp_blackstart.dispatch.sizes import entries_of
from pp_blackstart.model.scope import Shortcuts
from pp_blackstart.solve.adoption import acts_for_all, eager, proposed_acts
from pp_blackstart.solve.designing import Designing
from pp_blackstart.solve.dispatcher import Sizes
from pp_blackstart.solve.drafts import Act, Draft, Drafter
from pp_blackstart.solve.loop import Lane, Move
from pp_blackstart.solve.realize import Realized, assembled, realized, tidied, walked
from pp_blackstart.solve.scripting import Drafting
from pp_blackstart.solve.sizing import sized
from pp_blackstart.solve.standing import Finding, Proposal
from pp_blackstart.study.duties import drops_critical_load
from pp_blackstart.study.grouping import averaged, hardest_apart
from pp_blackstart.study.study import Study

_FEW_PLAYBOOKS = 4
_TIME_TO_REALIZE, _TIME_FOR_A_RIVAL = 2.0, 5.0
_LEAST_TO_SETTLE = 2.0


class Planning:
    """For a study, or for its baseline. Each plan goes to `publish`. `rough` drafts on few scenarios, `full` on all."""

    def __init__(
        self,
        study: Study,
        shortcuts: Shortcuts,
        lane: Lane,
        publish: Callable[[Finding], None],
        *,
        ac_safe: bool,
    ) -> None:
        self.study, self._lane, self._publish = study, lane, publish
        self._groups = hardest_apart(study, _FEW_PLAYBOOKS)
        few = averaged(study, self._groups) if len(study.playbooks) > len(self._groups) else study
        self.drafter = Drafter(study, shortcuts, lane.clock, Examiner(study) if ac_safe else None)
        rough = (
            self.drafter if few is study else Drafter(few, shortcuts, lane.clock, Examiner(few) if ac_safe else None)
        )
        self.rough = Designing(rough) if study.buying else Drafting(rough)
        self.full = self.rough if few is study else Drafting(self.drafter)
        self._tuning = self.full.tuning()
        self._sizes = Sizes.FREE if study.buying else Sizes.FIXED
        self._plan: Realized | None = None
        self._realized: Draft | None = None
        self._adopted: list[Draft] = []
        self._rivals: list[Draft] = []
        self._realizing_s = 0.0

    @property
    def estimates(self) -> float:
        """The mean of those that there are."""
        known = [own.estimate for own in (self.rough, self.full) if own.best is not None]
        return sum(known) / len(known) if known else math.inf

    def walk(self) -> int | None:
        """A first plan, without a solver. Returns the first playbook for which there is none."""
        design = self.rough.best_to_walk() if isinstance(self.rough, Designing) else self.study.existing
        started, found = time.time(), [walked(self.drafter, design, s) for s in self.drafter.each]
        self._realizing_s = min(2 * (time.time() - started), self._lane.clock.left / 8)
        self._found(assembled(self.drafter, design, found))
        if None in found:
            return found.index(None)
        self._found(assembled(self.drafter, design, [tidied(self.drafter, design, *pair) for pair in enumerate(found)]))
        return None

    def _found(self, plan: Realized | None) -> None:
        if plan is not None:
            if self._plan is None or plan.solution.objective < self._plan.solution.objective:
                self._plan = plan
            losses = (0.0, 0.0)
            if (best := self.full.best) is not None and not self.study.settings.risk_weight:
                losses = (best.estimate - best.lossless, plan.solution.objective - best.estimate)
            self._publish(Finding(plan.solution, walked=self.full.best is None, losses=losses))
        self._lane.report(Finding(watched=frozenset(self.drafter.ground.binding)))

    def draft(self) -> None:
        """A first draft. If there is time it has a rival with one battery less, since the search may end with it."""
        if isinstance(self.rough, Designing):
            started, (first, *fewer) = time.time(), self.rough.favourites
            self.rough.attempt_once(first, estimated=True)
            if fewer and self._lane.clock.left > _TIME_FOR_A_RIVAL * (time.time() - started):
                self.rough.attempt_once(fewer[0], estimated=True)
        else:
            self.rough.attempt(self.study.existing)

    def moves(self, name: str = "", share: float = 1.0) -> list[Move]:
        """The moves, with this `share` of their usual work. Those on drafts stop while there is time to make a plan."""
        many = len(self.study.scenarios) / len(self.rough.study.scenarios)
        tuning = self._tuning if self.rough is self.full else self.rough.tuning()
        drafting = [Move("scripts", tuning, share=0.7, debt=0.01)]
        if isinstance(self.rough, Designing):
            drafting.append(Move("layouts", self.rough.other_layouts(), share=2.0))
            drafting.append(Move("sites", self.rough.other_sites(), share=0.7, debt=2.0))
            if self.study.settings.bess_catalogue:
                drafting.append(Move("entries", self.rough.other_entries(), share=2.0))
        if self.full is not self.rough:
            drafting.append(Move("all scenarios", _repeated(self.adopt), debt=math.sqrt(many)))
            drafting.append(Move("near misses", _repeated(self._adopt_another), share=0.8, debt=many))
            drafting.append(Move("their scripts", self._tuning, share=1.5))
        moves = [replace(move, steps=self._in_time(move.steps)) for move in drafting]
        moves.append(Move("whole loads", _repeated(self.realize), share=0.7, debt=1.2 * math.sqrt(many) * (many > 1)))
        rivals = self._in_time(_repeated(self._realize_another))
        moves.append(Move("whole loads of other layouts", rivals, share=0.4, debt=4 * many))
        return [Move(name + move.name, move.steps, share * move.share, move.debt / share) for move in moves]

    def settle(self) -> None:
        """A plan of the best scripts, which get half of the work done so far at most."""
        clock = self._lane.clock
        until = clock.work + max(_LEAST_TO_SETTLE, clock.work / 2)
        while clock.work < until and next(self._in_time(self._tuning)):
            pass
        self.realize(anyhow=True)

    def _in_time(self, steps: Iterator[bool]) -> Iterator[bool]:
        longest_s = 0.0
        while True:
            started = time.time()
            worked = self._lane.clock.left > _TIME_TO_REALIZE * self._realizing_s + longest_s and next(steps)
            longest_s = max(longest_s, time.time() - started)
            yield worked

    def adopt(self, *, anyhow: bool = False) -> bool:
        """Carry the best rough draft over to all scenarios, if it is new."""
        draft = self.rough.best if anyhow else self.rough.ready
        if self.full is self.rough or draft is None or draft in self._adopted:
            return False
        self._adopt(draft, self.full.best.acts if self.full.best and self.full.layout == self.rough.layout else None)
        return True

    def _adopt(self, draft: Draft, known: Sequence[Act] | None) -> None:
        self._adopted.append(draft)
        self.full.offer(draft.design, acts_for_all(self.drafter, draft, self._groups, known), lending=True)
        self._publish(Finding(opened=self.full.best is None))

    def _adopt_another(self) -> bool:
        """Means flatter a design with many small batteries, so near misses are tried too, those with few first."""

        def kind(draft: Draft) -> object:
            return len(draft.design.batteries), draft.design.smart, entries_of(self.study, draft.design)

        tried = set(map(kind, self._adopted))
        others = [own for own in self.rough.near_misses.values() if kind(own) not in tried]
        if self.full.best is None:
            return False
        near = [x for x in others if x.lossless < self.full.best.lossless]
        if near:
            self._adopt(min(near, key=lambda own: (len(own.design.batteries), own.lossless)), None)
        return bool(near)

    def realize(self, *, anyhow: bool = False) -> bool:
        """Make a plan of the best draft, if that is new."""
        anyhow |= self._lane.clock.left < _TIME_TO_REALIZE * self._realizing_s
        if (draft := self.full.best) is None or draft is self._realized or not (anyhow or self.full.ready):
            return False
        self._realized, started = draft, time.time()
        self._found(realized(self.drafter, draft, self._sizes))
        self._realizing_s = time.time() - started
        self._publish(Finding(opened=True))
        return True

    def _realize_another(self) -> bool:
        """Whole loads cost some layouts much more than others, which their drafts do not show."""
        if self._realized is None:
            return False
        rival = next((x for x in self.full.rivals(self._lane.known.objective) if x not in self._rivals), None)
        if rival is not None:
            self._rivals.append(rival)
            draft = sized(self.drafter, rival.design, rival.acts, math.inf, math.inf, lending=False)
            if draft is not None and draft.estimate < self._lane.known.objective:
                self._found(realized(self.drafter, draft, self._sizes))
        return rival is not None

    def consider(self, proposal: Proposal) -> None:
        drafter, design = self.drafter, proposal.design
        if isinstance(self.rough, Designing):
            if (completed := self.rough.layouts.completed(design)) is None:
                return
            self.rough.attempt_once(design := completed)
        if not proposal.courses:
            return
        known = self.full.best.acts if self.full.best and not self.study.buying else None
        self.full.offer(design, acts := proposed_acts(drafter, design, proposal, known))
        if not (proposal.on and all(acts)):
            return
        given = list(filter(None, acts))
        sooner = [eager(drafter, design, s, act) for s, act in enumerate(given)]
        for own in {tuple(act.key for act in own): own for own in (sooner, given)}.values():
            held = (replace(x, parts={k: replace(y, on=proposal.on.get(k)) for k, y in x.parts.items()}) for x in own)
            plan = realized(drafter, Draft(design, tuple(held)), self._sizes, literal=True)
            if plan is None or self._gambles_with_critical_load(plan):
                continue
            if self._plan is not None and plan.design == self._plan.design:
                pairs = zip(self._plan.playbooks, plan.playbooks, strict=True)
                plan = assembled(drafter, plan.design, [min(pair, key=lambda x: round(x.value, 9)) for pair in pairs])
            self._found(plan)

    def _gambles_with_critical_load(self, plan: Realized) -> bool:
        """Without foresight, the model would spend the energy that critical load needs in an unlikely outage."""
        longest = [members[0] for members in self.study.playbooks if len(members) > 1]
        return any(
            drops_critical_load(self.study, self.study.scenarios[k], plan.solution.schedules[k].on) for k in longest
        )


def _repeated(step: Callable[[], bool]) -> Iterator[bool]:
    while True:
        yield step()
