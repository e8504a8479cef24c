"""The half of the search that improves the plan. Each round tries more designs, and then changes the best switching."""

import logging
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pp_blackstart.solve.candidates import Candidates
from pp_blackstart.solve.clock import Clock
from pp_blackstart.solve.drafts import Draft, Drafter, Job
from pp_blackstart.solve.layouts import Layouts
from pp_blackstart.solve.realize import Realized, assembled, tidied, walked
from pp_blackstart.solve.standing import Proposal, Standing
from pp_blackstart.solve.tasks import FEW_PLAYBOOKS, Outcome, drafted, planned, proposed
from pp_blackstart.solve.tuning import tuned
from pp_blackstart.solve.workers import Workers

logger = logging.getLogger(__name__)

# So many designs are drafted in the first round, in the second, and in each later one.
_WIDTHS = (1, 6, 8)
# So many drafts of a round are made into plans.
_PLANNED = 2
# A round that gains less than this share of the benefit is the last.
_LEAST_GAIN = 0.002


class _Best(NamedTuple):
    """The best plan that has come from a draft, with that draft on all playbooks and on a few."""

    objective: float = math.inf
    draft: Draft | None = None
    first_draft: Draft | None = None


class Planning:
    """Each plan that it finds goes to `standing`."""

    def __init__(self, job: Job, standing: Standing, workers: Workers, clock: Clock) -> None:
        self._job, self._standing, self._workers, self._clock = job, standing, workers, clock
        self._plan: Realized | None = None
        self._best, self._tuned = _Best(), set[Draft]()
        self._drafts, self._proposals = list[Draft](), list[Proposal]()
        self._rounds = self._each_round()

    def walk(self) -> int | None:
        """A first plan, without a solver. Returns the first playbook for which there is none."""
        job, drafter, design = self._job, Drafter(self._job, self._clock), self._job.study.existing
        if job.study.buying:
            few = Drafter(job.sampled(FEW_PLAYBOOKS), self._clock)
            self._layouts = Layouts(few.job, few.planner.circuits.parts, self._clock)
            self._candidates, way = Candidates(job.study, self._layouts), self._layouts.downhill()
            # A walk cannot join islands, as the estimate may count on. So the first design on the way may be better.
            design = way[0] if len(way) == 1 else min(way[-1], way[0], key=few.roughly_walked)
        playbooks = [walked(drafter, design, s) for s in job.playbooks]
        if None in playbooks:
            return playbooks.index(None)
        self._offer(assembled(job, design, playbooks), "a walk")
        self._offer(assembled(job, design, [tidied(drafter, design, *pair) for pair in enumerate(playbooks)]), "a walk")
        return None

    def step(self, proposals: Sequence[Proposal]) -> bool:
        """Try the proposals' switching, or else go on with the rounds. Returns whether there was anything to do."""
        self._proposals += proposals
        if with_switching := [proposal for proposal in proposals if proposal.courses]:
            self._try_switching(with_switching[-1])
            return True
        return next(self._rounds, False) or (bool(proposals) and self.try_designs(_PLANNED))

    def _each_round(self) -> Iterator[bool]:
        for count in range(10**6):
            before = self._best.objective
            if self.try_designs(_WIDTHS[min(count, len(_WIDTHS) - 1)]):
                yield True
            if self._tune():
                yield True
            if not before - self._best.objective > _LEAST_GAIN * abs(self._standing.baseline - self._best.objective):
                return

    def try_designs(self, width: int, cutoff: float = math.inf) -> bool:
        """Draft so many designs, and make plans of the best drafts that there are below the `cutoff`."""
        job, best = self._job, self._best
        if job.study.buying:
            ideas = [proposal.design for proposal in reversed(self._proposals)]
            designs = self._candidates.take(width, best.first_draft.design if best.first_draft else None, ideas)
        else:
            designs = [] if best.first_draft else [job.study.existing]
        if best.draft and best.first_draft:
            # Another design may lose less than the best one when its loads are made whole.
            cutoff = best.first_draft.estimate + max(0.0, best.objective - best.draft.estimate)
        tasks = [(job, design, best.first_draft, cutoff) for design in designs]
        self._drafts += filter(None, self._workers.results(drafted, tasks, self._clock))
        self._clock.check()
        self._drafts = sorted(
            (x for x in self._drafts if x.estimate < cutoff), key=lambda x: x.estimate + job.handicap(x.design)
        )
        logger.debug(
            "Drafts below %.5g: %s", cutoff, [(round(x.estimate, 3), len(x.design.batteries)) for x in self._drafts]
        )
        chosen, self._drafts = self._drafts[:_PLANNED], self._drafts[_PLANNED:]
        outcomes = self._workers.results(planned, [(job, draft) for draft in chosen], self._clock)
        for draft, outcome in zip(chosen, outcomes, strict=True):
            self._learn(outcome, draft, "another design")
        return bool(designs or chosen)

    def _tune(self) -> bool:
        """Change the switching of each playbook of the best plan, unless that has been done."""
        job, draft = self._job, self._best.draft
        if draft is None or draft in self._tuned:
            return False
        tasks = [(job, draft.design, s, act) for s, act in draft.acts.items()]
        results = zip(draft.acts.items(), self._workers.results(tuned, tasks, self._clock), strict=True)
        acts = {s: result or act for (s, act), result in results}
        self._tuned.add(draft)
        if any(acts[s].key != act.key for s, act in draft.acts.items()):
            (outcome,) = self._workers.results(planned, [(job, Draft(draft.design, acts))], self._clock)
            self._learn(outcome, self._best.first_draft, "other switching")
        return True

    def _try_switching(self, proposal: Proposal) -> None:
        study = self._job.study
        if study.buying:
            if (design := self._layouts.completed(proposal.design)) is None:
                return
            proposal = Proposal(design, proposal.courses, proposal.on)
        task = (self._job, proposal, None if study.buying else self._best.draft)
        (outcome,) = self._workers.results(proposed, [task], self._clock)
        self._learn(outcome, self._best.first_draft, "a proposal")

    def _learn(self, outcome: Outcome | None, first_draft: Draft | None, source: str) -> None:
        if outcome is None:
            return
        self._standing.binding |= outcome.binding
        if outcome.plan and outcome.draft and outcome.plan.solution.objective < self._best.objective:
            self._best = _Best(outcome.plan.solution.objective, outcome.draft, first_draft)
        self._offer(outcome.plan, source)

    def _offer(self, plan: Realized | None, source: str) -> None:
        """Two plans for one design give a third, with the better of each playbook. A later plan wins a tie."""
        if plan is None:
            return
        logger.debug("A plan from %s has the objective %.6g", source, plan.solution.objective)
        if self._plan is not None and plan.solution.design == self._plan.solution.design:
            pairs = zip(plan.playbooks, self._plan.playbooks, strict=True)
            better = [min(pair, key=lambda playbook: round(playbook.value, 9)) for pair in pairs]
            plan = assembled(self._job, plan.solution.design, better) or plan
        if self._plan is None or plan.solution.objective < self._plan.solution.objective + 1e-9:
            is_ours = self._plan is not None and self._standing.solution is self._plan.solution
            self._plan = plan
            self._standing.offer_plan(plan.solution, wins_ties=is_ours)

    @property
    def losses(self) -> tuple[float, float]:
        """What the best plan loses to AC, and to its loads being whole."""
        best = self._best
        if best.draft is None or self._job.study.settings.risk_weight:
            return 0.0, 0.0
        return best.draft.estimate - best.draft.lossless, best.objective - best.draft.estimate
