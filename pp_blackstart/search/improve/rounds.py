"""The half of the search that improves the plan. Each round tries more designs, and then changes the best switching."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from pp_blackstart.search.design.design_queue import DesignQueue
from pp_blackstart.search.design.layouts import Layouts
from pp_blackstart.search.improve.candidates import Candidate, Evaluator, Job
from pp_blackstart.search.improve.realize import AssembledPlan, assemble_plan, tidied, walked
from pp_blackstart.search.improve.tasks import (
    FEW_PLAYBOOKS,
    PlanOutcome,
    evaluate_design,
    layout_of,
    plan_candidate,
    proposed,
    tuned,
)
from pp_blackstart.search.search_state import Proposal, SearchState
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.workers import Workers

logger = logging.getLogger(__name__)

# So many designs are drafted in the first round, and in each later one.
_FIRST_WIDTH, _WIDTH = 1, 8
# So many drafts of a round are made into plans.
_PLANNED = 2
# A round that gains less than this share of the benefit is the last.
_LEAST_GAIN = 0.005


class _Best(NamedTuple):
    """The best plan that has come from a draft, with that draft on all playbooks and on a few."""

    objective: float = math.inf
    draft: Candidate | None = None
    first_draft: Candidate | None = None
    after_tuning: float = math.inf


class Rounds:
    """Each plan that it finds goes to `standing`."""

    def __init__(self, job: Job, standing: SearchState, workers: Workers, clock: Clock) -> None:
        self.job, self.search_state, self.workers, self.clock = job, standing, workers, clock
        self._plan: AssembledPlan | None = None
        self._best, self._best_untuned, self._tuned = _Best(), _Best(), set[object]()
        self._drafts, self._values, self._proposals = list[Candidate](), set[str](), list[Proposal]()
        self._width, self._undrafted = _FIRST_WIDTH, [job.study.existing]

    def walk(self) -> int | None:
        """A first plan, without a solver. Returns the first playbook for which there is none."""
        job, drafter, design = self.job, Evaluator(self.job, self.clock), self.job.study.existing
        if job.study.buying:
            self._layouts = Layouts(job.sampled(FEW_PLAYBOOKS), drafter.walker.circuits.items, self.clock)
            self._candidates, design = DesignQueue(job.study, self._layouts), self._layouts.first_design()
        playbooks = [walked(drafter, design, s) for s in job.playbooks]
        if None in playbooks:
            return playbooks.index(None)
        self._offer(assemble_plan(job, design, playbooks), "a walk")
        self._offer(
            assemble_plan(job, design, [tidied(drafter, design, *pair) for pair in enumerate(playbooks)]), "a walk"
        )
        return None

    def step(self, known: SearchState, proposals: Sequence[Proposal]) -> bool:
        """Try the proposals' switching, tune the best plan, or try more designs. Returns whether there was work to do.

        Tuning is slow, so it waits until designs gain no more, or until the best draft would meet the targets. A design
        that is proposed after the last round starts another. `known` stays as it is during the step.
        """
        self._proposals += proposals
        if with_switching := [proposal for proposal in proposals if proposal.switchings]:
            self._try_switching(with_switching[-1])
            return True
        draft = self._best_untuned.draft
        is_due = not self._width or (draft is not None and known.meets_targets(draft.estimate))
        width = self._width = self._width or (_PLANNED if proposals else 0)
        if is_due and self._tune():
            return True
        if not width:
            return False
        before, has_tried = self._best.objective, self.try_designs(width)
        gain, benefit = before - self._best.objective, known.baseline - self._best.objective
        self._width = _WIDTH if width == _FIRST_WIDTH or gain > _LEAST_GAIN * abs(benefit) else 0
        return has_tried or self.step(known, [])

    def try_designs(self, width: int, cutoff: float = math.inf) -> bool:
        """Draft so many designs, and make plans of the best drafts that there are below the `cutoff`."""
        job, like = self.job, self._best.first_draft
        if like is not None and self._best.draft is not None:
            # Another design may lose less than the best one when its loads are made whole.
            cutoff = like.estimate + max(0.0, self._best.objective - self._best.draft.estimate)
        if job.study.buying:
            ideas = [proposal.design for proposal in reversed(self._proposals)]
            designs = self._candidates.take(width, like.design if like else None, ideas)
        else:
            designs, like, self._undrafted = self._undrafted, None, []
        tasks = [(job, design, like, cutoff) for design in designs]
        # Drafts of one value are mostly the same plan, with equipment in other places that makes no difference.
        for draft in filter(None, self.workers.results(evaluate_design, tasks, self.clock)):
            if (value := f"{draft.estimate:.7g}") not in self._values:
                self._values.add(value)
                self._drafts.append(draft)
        self.clock.check()
        promising = (draft for draft in self._drafts if draft.estimate < cutoff)
        self._drafts = sorted(promising, key=lambda draft: draft.estimate + job.handicap(draft.design))
        chosen, self._drafts = self._drafts[:_PLANNED], self._drafts[_PLANNED:]
        outcomes = self.workers.results(
            plan_candidate, [(job, self._with_best_acts(x), False) for x in chosen], self.clock
        )
        for draft, outcome in zip(chosen, outcomes, strict=True):
            self._learn(outcome, draft, "another design")
        return bool(designs or chosen)

    def _with_best_acts(self, draft: Candidate) -> Candidate:
        """A design that differs from the best one only in its buses or entries takes over its switching."""
        best = self._best.draft
        if best and self.job.study.buying and layout_of(self.job, best.design) == layout_of(self.job, draft.design):
            return Candidate(draft.design, best.playbooks)
        return draft

    def _tune(self) -> bool:
        """Change the switching and dive again, for a layout whose plan promises more than any other did."""
        job, (_, draft, first_draft, _) = self.job, self._best_untuned
        if draft is None or layout_of(job, draft.design) in self._tuned:
            return False
        results = self.workers.results(
            tuned, [(job, draft.design, *pair) for pair in draft.playbooks.items()], self.clock
        )
        acts = {s: result or act for (s, act), result in zip(draft.playbooks.items(), results, strict=True)}
        self._tuned.add(layout_of(job, draft.design))
        if any(acts[s].key != act.key for s, act in draft.playbooks.items()):
            draft = Candidate(draft.design, acts)
        (outcome,) = self.workers.results(plan_candidate, [(job, draft, True)], self.clock)
        self._learn(outcome, first_draft, "other switching")
        return True

    def _try_switching(self, proposal: Proposal) -> None:
        is_buying = self.job.study.buying
        if (design := self._layouts.completed(proposal.design) if is_buying else proposal.design) is not None:
            task = (self.job, replace(proposal, design=design), None if is_buying else self._best.draft)
            (outcome,) = self.workers.results(proposed, [task], self.clock)
            self._learn(outcome, None, "a proposal")

    def _learn(self, outcome: PlanOutcome | None, first_draft: Candidate | None, source: str) -> None:
        plan, draft = outcome or PlanOutcome()
        if plan and draft:
            # Tuning is expected to win back half of what the draft has lost to whole loads.
            after_tuning = (plan.solution.objective + min(plan.solution.objective, draft.estimate)) / 2
            found = _Best(plan.solution.objective, draft, first_draft or draft, after_tuning)
            if after_tuning < self._best_untuned.after_tuning and layout_of(self.job, draft.design) not in self._tuned:
                self._best_untuned = found
            if found.objective < self._best.objective:
                self._best, losses = found, (draft.estimate - draft.lossless, found.objective - draft.estimate)
                self.search_state.losses = (0.0, 0.0) if self.job.study.settings.risk_weight else losses
        self._offer(plan, source)

    def _offer(self, plan: AssembledPlan | None, source: str) -> None:
        """Two plans for one design give a third, with the better of each playbook."""
        if plan is None:
            return
        logger.debug("A plan from %s has the objective %.6g", source, plan.solution.objective)
        if self._plan is not None and plan.solution.design == self._plan.solution.design:
            pairs = zip(self._plan.playbooks, plan.playbooks, strict=True)
            better = [min(pair, key=lambda own: (round(own.value, 9), not own.inputs)) for pair in pairs]
            plan = assemble_plan(self.job, plan.solution.design, better) or plan
        if self._plan is None or plan.solution.objective < self._plan.solution.objective + 1e-9:
            self._plan = plan
            self.search_state.offer_plan(plan.solution, is_walked=not all(own.inputs for own in plan.playbooks))
