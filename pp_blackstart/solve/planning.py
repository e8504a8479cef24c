"""The moves that lead to plans: from drafts and proposals to whole loads, and on to better ones."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pp_blackstart.ac.reserves import Examiner
from pp_blackstart.model.scope import Shortcuts
from pp_blackstart.planner.drafting import Style, script_of
from pp_blackstart.solve.designing import Designing, Drafting
from pp_blackstart.solve.dispatcher import Sizes
from pp_blackstart.solve.drafts import Act, Draft, Drafter
from pp_blackstart.solve.loop import Lane, Move
from pp_blackstart.solve.realize import Realized, assembled, realized, walked
from pp_blackstart.solve.reloading import Reloader
from pp_blackstart.solve.standing import Finding, Proposal
from pp_blackstart.solve.workers import Workers
from pp_blackstart.study.grouping import averaged, hardest_apart
from pp_blackstart.study.study import Study

_FEW_PLAYBOOKS = 4
_TIME_TO_REALIZE = 2.0


class Planning:
    """For a study, or for its baseline. Each plan goes to `publish`. `rough` drafts on few scenarios, `full` on all."""

    def __init__(
        self,
        study: Study,
        shortcuts: Shortcuts,
        lane: Lane,
        workers: Workers,
        publish: Callable[[Finding], None],
        *,
        ac_safe: bool,
    ) -> None:
        self.study, self._lane, self._workers, self._publish = study, lane, workers, publish
        self._groups = hardest_apart(study, _FEW_PLAYBOOKS)
        few = averaged(study, self._groups) if len(study.playbooks) > len(self._groups) else study
        self.drafter = Drafter(study, shortcuts, lane.clock, Examiner(study) if ac_safe else None)
        rough = (
            self.drafter if few is study else Drafter(few, shortcuts, lane.clock, Examiner(few) if ac_safe else None)
        )
        self.rough = Designing(rough) if study.buying else Drafting(rough)
        self.full = self.rough if few is study else Drafting(self.drafter)
        self._sizes = Sizes.FREE if study.buying else Sizes.FIXED
        self._plan: Realized | None = None
        self._merit, self._realized, self._random = math.inf, math.inf, np.random.default_rng(0)
        self._reloaders: dict[int, Reloader] = {}
        self._adopted: Draft | None = None
        self._realizing_s = 0.0

    @property
    def estimates(self) -> float:
        """The mean of those that there are."""
        known = [own.estimate for own in (self.rough, self.full) if own.best is not None]
        return sum(known) / len(known) if known else math.inf

    def walk(self) -> int | None:
        """A first plan, without a solver. Returns the first playbook for which there is none."""
        design = self.rough.layouts.downhill()[-1] if isinstance(self.rough, Designing) else self.study.existing
        started, found = time.time(), [walked(self.drafter, design, s) for s in self.drafter.each]
        self._realizing_s = 2 * (time.time() - started)
        self._found(assembled(self.drafter, design, found))
        return found.index(None) if None in found else None

    def _found(self, plan: Realized | None, draft: Draft | None = None) -> None:
        """Loads are chosen anew in the plan that is best by its objective and its estimate together."""
        if plan is not None:
            if draft is not None and (merit := plan.solution.objective + draft.estimate) < self._merit:
                self._plan, self._merit, self._reloaders = plan, merit, {}
            losses = (0.0, 0.0)
            if (best := self.full.best) is not None and not self.study.settings.risk_weight:
                losses = (best.estimate - best.lossless, plan.solution.objective - best.estimate)
            self._publish(Finding(plan.solution, walked=self.full.best is None, losses=losses))
        self._lane.report(Finding(watched=frozenset(self.drafter.ground.watched)))

    def draft(self) -> None:
        """A first draft."""
        if isinstance(self.rough, Designing):
            self.rough.attempt_once(self.rough.layouts.downhill()[-1])
        else:
            self.rough.attempt(self.study.existing)

    def moves(self, name: str = "", share: float = 1.0) -> list[Move]:
        """Each has its share and its wait. Those on drafts stop while there is time to make a plan of the best."""
        many = len(self.study.scenarios) / len(self.rough.study.scenarios)
        drafting = [("scripts", self.rough.tuning(), 0.7, 0.0)]
        if isinstance(self.rough, Designing):
            drafting += [
                ("layouts", self.rough.other_layouts(), 2.0, 0.0),
                ("sites", self.rough.other_sites(), 0.7, 2.0),
            ]
            drafting += [("sizes", self.rough.other_sizes(), 0.2, 5.0)]
        if self.full is not self.rough:
            drafting += [
                ("all scenarios", _repeated(self.adopt), 1.0, many - 1),
                ("their scripts", self.full.tuning(), 1.5, 0.0),
            ]
        moves = [(own, self._in_time(steps), part, wait) for own, steps, part, wait in drafting]
        moves += [("whole loads", _repeated(self.realize), 0.7, 2 * (many - 1))]
        moves += [
            ("loads by a dive", self._reloading(None), 0.25, 4.0),
            ("loads by HiGHS", self._reloading(self._workers), 0.1, 8.0),
        ]
        return [Move(name + own, steps, share * part, wait / share) for own, steps, part, wait in moves]

    def _in_time(self, steps: Iterator[bool]) -> Iterator[bool]:
        while self._lane.clock.left > _TIME_TO_REALIZE * self._realizing_s:
            yield next(steps)

    def adopt(self, *, anyhow: bool = False) -> bool:
        """Carry the best rough draft over to all scenarios, if it is new. Each takes the script of its group."""
        draft, drafter = self.rough.best if anyhow else self.rough.ready, self.drafter
        if self.full is self.rough or draft is None or draft is self._adopted:
            return False
        self._adopted = draft
        tuned = self.full.best.acts if self.full.best and self.full.layout == self.rough.layout else None
        acts: list[Act | None] = []
        for s, members in enumerate(self.study.playbooks):
            own = next(act for group, act in zip(self._groups, draft.acts, strict=True) if members[0] in group)
            known = [
                tuned[s] if tuned else None,
                drafter.acted(
                    draft.design, s, own.origin, own.script, self.full.best.acts[s] if self.full.best else None
                ),
            ]
            acts.append(drafter.best(draft.design, s, known))
            if acts[-1] is None or any(x.damage for x in self.study.scenarios):
                acts[-1] = drafter.best(
                    draft.design,
                    s,
                    [acts[-1], *(drafter.fresh(draft.design, s, x) for x in drafter.origins(draft.design, s))],
                )
        self.full.offer(draft.design, acts, lending=True)
        self._publish(Finding(opened=self.full.best is None))
        return True

    def realize(self, *, anyhow: bool = False) -> bool:
        """Make a plan of the best draft, if that is new."""
        anyhow |= self._lane.clock.left < _TIME_TO_REALIZE * self._realizing_s
        if self.full.best is None or self.full.estimate >= self._realized or not (anyhow or self.full.ready):
            return False
        self._realized, started = self.full.estimate, time.time()
        self._found(realized(self.drafter, self.full.best, self._sizes), self.full.best)
        self._publish(Finding(opened=True))
        self._realizing_s = time.time() - started
        return True

    def consider(self, proposal: Proposal) -> None:
        drafter, design = self.drafter, proposal.design
        if isinstance(self.rough, Designing):
            if (completed := self.rough.layouts.completed(design)) is None:
                return
            self.rough.attempt_once(design := completed)
        if not proposal.courses:
            return
        acts: list[Act | None] = []
        for s, members in enumerate(self.study.playbooks):
            known = self.full.best.acts[s] if self.full.best and not self.study.buying else None
            if members[0] not in proposal.courses:
                acts.append(known or drafter.fresh(design, s, Style()))
                continue
            script = script_of(self.study, design, s, proposal.courses[members[0]])
            if proposal.on:
                acts.append(drafter.act(design, s, Style(), script, [proposal.courses[k] for k in members]))
            else:
                acts.append(drafter.best(design, s, [known, drafter.acted(design, s, Style(), script)]))
        self.full.offer(design, acts)
        if proposal.on and all(acts):
            held = tuple(
                replace(x, parts={k: replace(part, on=proposal.on.get(k)) for k, part in x.parts.items()})
                for x in acts
                if x
            )
            self._keep(realized(drafter, Draft(design, held), self._sizes, literal=True))

    def _keep(self, plan: Realized | None) -> None:
        """Where the design is that of the plan in hand, each playbook takes the better of the two."""
        if plan is not None and self._plan is not None and plan.design == self._plan.design:
            pairs = zip(plan.playbooks, self._plan.playbooks, strict=True)
            self._plan, self._reloaders = (
                assembled(self.drafter, plan.design, [min(own, key=lambda x: x.value) for own in pairs]),
                {},
            )
            plan = self._plan
        self._found(plan)

    def _reloading(self, workers: Workers | None) -> Iterator[bool]:
        """In the playbook that loses most to whole loads, unless that has been tried in vain much more often."""
        while True:
            plan, known = self._plan, self._reloaders
            waiting = [s for s in self.drafter.each if plan and plan.playbooks[s].parts and s not in known]
            if plan is not None and waiting:
                known[waiting[0]] = Reloader(self.drafter, plan, waiting[0])
            s = max(known, key=lambda s: known[s].loss / (1 + known[s].tries), default=None)
            if plan is None or s is None or known[s].loss <= 1e-3 * self.drafter.notable:
                yield bool(waiting)
                continue
            if not waiting and (better := known[s].attempt(self._random, workers)) is not None:
                self._plan = assembled(
                    self.drafter, plan.design, [*plan.playbooks[:s], better, *plan.playbooks[s + 1 :]]
                )
                self._found(self._plan)
            yield True


def _repeated(step: Callable[[], bool]) -> Iterator[bool]:
    while True:
        yield step()
