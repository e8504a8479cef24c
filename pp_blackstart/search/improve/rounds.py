"""The rounds that improve the plan.

A walk gives the first plan. Each round then evaluates more designs and makes plans of the best. Once that gains no
more, the best plans' switching is tuned. Designs and switching that the bound proposes are tried in between.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from pp_blackstart.search.design.design_queue import DesignQueue
from pp_blackstart.search.design.layouts import Layouts
from pp_blackstart.search.improve.candidates import Candidate, Evaluator, Job
from pp_blackstart.search.improve.realize import (
    SAME_VALUE,
    SAME_VALUE_DIGITS,
    AssembledPlan,
    PlaybookPlan,
    assemble_plan,
    cheapest_plan,
    prune_plan,
    walk_playbook,
)
from pp_blackstart.search.improve.tasks import (
    FEW_PLAYBOOKS,
    PlanOutcome,
    evaluate_design,
    layout_key,
    plan_candidate,
    plan_proposal,
    tune_switching,
)
from pp_blackstart.search.search_state import Proposal, SearchState
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.workers import Workers
from pp_blackstart.study.design import Design
from pp_blackstart.study.solution.gaps import RelaxationLosses

logger = logging.getLogger(__name__)

# These constants are tuning choices.
# The width of each kind of round, which is the number of designs that it evaluates.
_FIRST_ROUND, _NARROW_ROUND, _WIDE_ROUND = 1, 2, 10
# A narrow round goes before the first wide one if the benefit gap is below this. Ending after it then loses little.
_NEARLY_PROVEN = 0.02
# So many candidates of a round are made into plans, or only one if none has a better estimate than the best plan's.
_PLANS_PER_ROUND = 2
# A wide round follows each round that gains this share of the benefit.
_LEAST_GAIN = 0.005
# The best plans of so many layouts are tuned.
_LAYOUTS_TO_TUNE = 2
# Candidates whose estimates agree to so many significant digits count as the same.
_ESTIMATE_DIGITS = 7


class _PlannedCandidate(NamedTuple):
    """A candidate that has been made into a plan.

    Attributes:
        objective: The plan's objective.
        candidate: The candidate on all playbooks.
        on_few: The candidate on the few playbooks by which designs are ranked.
    """

    objective: float
    candidate: Candidate
    on_few: Candidate

    @property
    def objective_after_tuning(self) -> float:
        """The objective to expect if tuning wins back half of what the candidate has lost to whole loads."""
        return (self.objective + min(self.objective, self.candidate.estimate)) / 2


class Rounds:
    """The half of the search that improves the plan. Call `walk` first, and then `step` while it has work to do.

    Attributes:
        search_state: Where each plan that it finds is offered.
    """

    def __init__(self, job: Job, search_state: SearchState, workers: Workers, clock: Clock) -> None:
        self.job = job
        self.search_state = search_state
        self.workers = workers
        self.clock = clock
        self._incumbent: AssembledPlan | None = None
        self._best: _PlannedCandidate | None = None
        # For each layout that has a plan, the candidate that promises most from tuning.
        self._best_by_layout: dict[object, _PlannedCandidate] = {}
        self._tuned_layouts: set[object] = set()
        # The candidates that have no plan yet, and the rounded estimates of all that there have been.
        self._waiting: list[Candidate] = []
        self._known_estimates: set[str] = set()
        self._proposals: list[Proposal] = []
        # The widths of the rounds that are still to come.
        self._widths = [_FIRST_ROUND, _NARROW_ROUND, _WIDE_ROUND]
        # The candidates of the present round, which its second step makes into plans.
        self._chosen: list[Candidate] = []
        # A study that buys nothing has only its existing design to evaluate.
        self._existing_is_evaluated = False

    def walk(self) -> int | None:
        """Make a first plan by a walk. Return None, or the first playbook that has no valid walk if that fails."""
        job = self.job
        evaluator = Evaluator(job, self.clock)
        design = job.study.existing
        if job.study.buying:
            self._layouts = Layouts(job.sampled(FEW_PLAYBOOKS), evaluator.items, self.clock)
            self._design_queue = DesignQueue(job, self._layouts)
            design = self._layouts.first_design()
            if job.study.today and job.first_stage.allows(job.study.existing):
                # The baseline is of another feeder, and so is not on offer as the plan that buys no battery.
                self._walk_design(evaluator, job.study.existing)
        failing_playbook = self._walk_design(evaluator, design)
        if failing_playbook is None and self.search_state.solution is None:
            # The walk has needed more accessories than the budget allows. With its sources off it needs none.
            return self._walk_design(evaluator, design, is_idle=True)
        return failing_playbook

    def _walk_design(self, evaluator: Evaluator, design: Design, *, is_idle: bool = False) -> int | None:
        """Offer a design's plan by a walk. Return None, or the first playbook that has no valid walk."""
        job = self.job
        plans = [walk_playbook(evaluator, design, playbook, is_idle=is_idle) for playbook in job.playbooks]
        if None in plans:
            return plans.index(None)
        # The plan is offered before it is pruned too, in case the time runs out meanwhile.
        self._offer(assemble_plan(job, design, plans), "a walk")
        pruned = [prune_plan(evaluator, design, playbook, plan) for playbook, plan in enumerate(plans)]
        self._offer(assemble_plan(job, design, pruned), "a walk")
        return None

    def step(self, known: SearchState, proposals: Sequence[Proposal]) -> bool:
        """Do the next piece of work, and return whether there was any.

        That is to try proposed switching, to tune the best plan, or to do half a round. Tuning is slow, so it waits
        until the rounds have ended, or until the best candidate would meet the targets. A design that is proposed
        after the last round starts a narrow one. `known` is a copy of the search's state as the step begins.
        """
        self._proposals += proposals
        with_switching = [proposal for proposal in proposals if proposal.switchings]
        if with_switching:
            self._try_switching(with_switching[-1])
            return True

        have_ended = not self._widths and not self.is_within_round
        if proposals and not self._widths:
            self._widths = [_NARROW_ROUND]
        if self.is_within_round:
            self._finish_round(known.baseline)
            return True
        to_tune = self._next_to_tune()
        if to_tune is not None:
            may_meet_targets = known.meets_targets(to_tune.candidate.estimate)
            if have_ended or may_meet_targets:
                self._tune(to_tune, may_meet_targets=may_meet_targets)
                return True
        if not self._widths:
            return False
        if self._widths == [_NARROW_ROUND, _WIDE_ROUND] and known.benefit_gap > _NEARLY_PROVEN:
            self._widths = [_WIDE_ROUND]
        # If the round has nothing to try, tuning may be due since.
        return self._evaluate_designs(self._widths.pop(0)) or self.step(known, [])

    @property
    def is_within_round(self) -> bool:
        """Whether a round has chosen candidates, and has yet to make plans of them."""
        return bool(self._chosen)

    def promises_proven_plan(self, known: SearchState) -> bool:
        """Return whether the round that has begun is likely to end with a plan that the known bound proves.

        Its candidates are expected to lose as much to whole loads as the best one has.
        """
        if not self.is_within_round:
            return False
        expected = known.objective
        if (best := self._best) is not None:
            least_estimate = min(candidate.estimate for candidate in self._chosen)
            expected = min(expected, best.objective + least_estimate - best.on_few.estimate)
        return known.meets_targets(expected)

    @property
    def _best_objective(self) -> float:
        """The objective of the best plan that has come from a candidate."""
        return math.inf if self._best is None else self._best.objective

    def _finish_round(self, baseline: float) -> None:
        """Make plans of the round's candidates, and let a wide round follow if that gains enough."""
        objective_before = self._best_objective
        self._plan_chosen()
        gain, benefit = objective_before - self._best_objective, baseline - self._best_objective
        if gain > _LEAST_GAIN * abs(benefit) and _WIDE_ROUND not in self._widths:
            self._widths = [_WIDE_ROUND]

    def try_next_design(self, cutoff: float) -> None:
        """Evaluate one more design, and make a plan of it if its estimate is below `cutoff`."""
        self._evaluate_designs(1, cutoff)
        self._plan_chosen()

    def _evaluate_designs(self, width: int, cutoff: float = math.inf) -> bool:
        """Evaluate up to `width` new designs, and choose the best candidates. Return whether there were any of either.

        Candidates count only below a cutoff. That is `cutoff` at first, and later follows from the best plan.
        """
        job, best = self.job, self._best
        if best is not None:
            # Another design may lose less than the best one when its loads are made whole.
            cutoff = best.on_few.estimate + max(0.0, best.objective - best.candidate.estimate)
        like = best.on_few if best is not None and job.study.buying else None
        designs = self._next_designs(width, like)
        tasks = [(job, design, like, cutoff) for design in designs]
        for candidate in self.workers.results(evaluate_design, tasks, self.clock):
            if candidate is not None:
                self._add_waiting(candidate)
        self.clock.check()
        self._chosen = self._take_best_waiting(cutoff)
        return bool(designs or self._chosen)

    def _plan_chosen(self) -> None:
        """Make a plan of each candidate that has been chosen."""
        chosen, self._chosen = self._chosen, []
        dives_thoroughly = False
        plan_tasks = [(self.job, self._with_best_switching(candidate), dives_thoroughly) for candidate in chosen]
        outcomes = self.workers.results(plan_candidate, plan_tasks, self.clock)
        for candidate, outcome in zip(chosen, outcomes, strict=True):
            self._record(outcome, on_few=candidate, source="another design")

    def _next_designs(self, width: int, best: Candidate | None) -> list[Design]:
        """Return up to `width` designs that have not been evaluated."""
        if self.job.study.buying:
            latest_first = [proposal.design for proposal in reversed(self._proposals)]
            return self._design_queue.take(width, None if best is None else best.design, latest_first)
        if self._existing_is_evaluated:
            return []
        self._existing_is_evaluated = True
        return [self.job.study.existing]

    def _add_waiting(self, candidate: Candidate) -> None:
        """Let a candidate wait for its plan, unless an earlier one had the same estimate.

        Those are mostly the same plan, with equipment in other places that make no difference.
        """
        estimate = f"{candidate.estimate:.{_ESTIMATE_DIGITS}g}"
        if estimate not in self._known_estimates:
            self._known_estimates.add(estimate)
            self._waiting.append(candidate)

    def _take_best_waiting(self, cutoff: float) -> list[Candidate]:
        """Remove the candidates that get a plan in this round, and return them. Those above the cutoff are dropped."""
        promising = [candidate for candidate in self._waiting if candidate.estimate < cutoff]
        promising.sort(key=lambda candidate: candidate.estimate + self.job.handicap(candidate.design))
        to_beat = math.inf if self._best is None else self._best.on_few.estimate
        count = _PLANS_PER_ROUND if any(candidate.estimate < to_beat for candidate in promising) else 1
        self._waiting = promising[count:]
        return promising[:count]

    def _with_best_switching(self, candidate: Candidate) -> Candidate:
        """Return the candidate with the best plan's switching if it has the same layout, and else as it is."""
        if self._best is None or not self.job.study.buying:
            return candidate
        best = self._best.candidate
        if layout_key(self.job, best.design) == layout_key(self.job, candidate.design):
            return Candidate(replace(candidate.design, declined=best.design.declined), best.playbooks)
        return candidate

    def _next_to_tune(self) -> _PlannedCandidate | None:
        """Return the candidate that promises most from tuning, unless the best few layouts have all been tuned."""
        ranked = sorted(self._best_by_layout.items(), key=lambda entry: entry[1].objective_after_tuning)
        untuned = (planned for layout, planned in ranked[:_LAYOUTS_TO_TUNE] if layout not in self._tuned_layouts)
        return next(untuned, None)

    def _tune(self, planned: _PlannedCandidate, *, may_meet_targets: bool) -> None:
        """Tune the switching of each of a candidate's playbooks, and make a plan of it with more effort.

        That plan is made only if it may meet the targets, or if the gain from tuning would make it the best.
        """
        job, candidate = self.job, planned.candidate
        tasks = [(job, candidate.design, playbook, switching) for playbook, switching in candidate.playbooks.items()]
        results = self.workers.results(tune_switching, tasks, self.clock)
        tuned, gain = dict(candidate.playbooks), 0.0
        for playbook, result in zip(candidate.playbooks, results, strict=True):
            # A task that the clock has stopped has no result.
            if result is not None:
                tuned[playbook] = result.switching
                gain += result.gain
        self._tuned_layouts.add(layout_key(job, candidate.design))
        if not may_meet_targets and planned.objective - gain >= self._best_objective:
            return
        if any(tuned[playbook].key != switching.key for playbook, switching in candidate.playbooks.items()):
            candidate = Candidate(candidate.design, tuned)
        dives_thoroughly = True
        (outcome,) = self.workers.results(plan_candidate, [(job, candidate, dives_thoroughly)], self.clock)
        self._record(outcome, on_few=planned.on_few, source="other switching")

    def _try_switching(self, proposal: Proposal) -> None:
        """Make a plan of a proposal that has switching."""
        like = None
        if self.job.study.buying:
            design = self._layouts.complete(proposal.design)
            if design is None:
                return
            proposal = replace(proposal, design=design)
        elif self._best is not None:
            like = self._best.candidate
        (outcome,) = self.workers.results(plan_proposal, [(self.job, proposal, like)], self.clock)
        self._record(outcome, on_few=None, source="a proposal")

    def _record(self, outcome: PlanOutcome | None, *, on_few: Candidate | None, source: str) -> None:
        """Offer a task's plan, and keep its candidate if it is the best or promises most from tuning.

        `on_few` is the candidate on a few playbooks from which the task began, and `source` is for the log.
        """
        if outcome is None or outcome.plan is None:
            return
        candidate = outcome.candidate
        if candidate is not None:
            planned = _PlannedCandidate(outcome.plan.solution.objective, candidate, on_few or candidate)
            layout = layout_key(self.job, candidate.design)
            rival = self._best_by_layout.get(layout, planned)
            self._best_by_layout[layout] = min(rival, planned, key=lambda each: each.objective_after_tuning)
            if planned.objective < self._best_objective:
                self._best = planned
                self.search_state.losses = self._losses(planned)
        self._offer(outcome.plan, source)

    def _losses(self, planned: _PlannedCandidate) -> RelaxationLosses:
        """Return what a plan loses to AC, and what it loses to its loads being whole."""
        if self.job.study.settings.risk_weight:
            # A candidate only guesses the tail of the risk, so its values do not compare with the plan's.
            return RelaxationLosses()
        candidate = planned.candidate
        return RelaxationLosses(
            to_ac=candidate.estimate - candidate.lossless, to_whole_loads=planned.objective - candidate.estimate
        )

    def _offer(self, plan: AssembledPlan | None, source: str) -> None:
        """Make a plan the incumbent unless it is worse. With the incumbent's design, it takes each better playbook."""
        if plan is None:
            return
        logger.debug("A plan from %s has the objective %.6g", source, plan.solution.objective)
        incumbent, design = self._incumbent, plan.solution.design
        if incumbent is not None and design == incumbent.solution.design:
            better = [_better_of(*pair) for pair in zip(incumbent.playbooks, plan.playbooks, strict=True)]
            # Together they may need the accessories of both.
            plan = cheapest_plan([assemble_plan(self.job, design, better), plan]) or plan
        if incumbent is None or plan.solution.objective < incumbent.solution.objective + SAME_VALUE:
            self._incumbent = plan
            is_walked = any(playbook.is_walked for playbook in plan.playbooks)
            self.search_state.offer_plan(plan.solution, is_walked=is_walked)


def _better_of(first: PlaybookPlan, second: PlaybookPlan) -> PlaybookPlan:
    """Return the plan with the lower value. Of equal ones it is the one that is not from a walk, or else the first."""
    return min(first, second, key=lambda plan: (round(plan.value, SAME_VALUE_DIGITS), plan.is_walked))
