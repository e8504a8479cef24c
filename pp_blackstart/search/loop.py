"""The search's loop. A step that improves the plan runs beside a step that raises the bound, until neither can."""

import copy
from concurrent import futures

from pp_blackstart.model.deadline_penalty import worst_objective_on_time
from pp_blackstart.search.bound.bounding import Bounding
from pp_blackstart.search.improve.rounds import Rounds
from pp_blackstart.search.search_state import Proposal


def search(rounds: Rounds, proposals: list[Proposal], patience_s: float) -> bool:
    """Go on from a first plan, and return whether the search has stalled.

    It ends once the gaps meet their targets, once the bound proves that no plan meets the deadline for critical load,
    or once both halves have stalled. A round that has begun is finished first, since even an equally good plan has
    better set-points than a walk's. It raises `Stopped` when the clock of `rounds` runs out.

    The two halves learn from each other only between steps. So the result does not depend on which is quicker, or on
    the number of workers.

    Args:
        rounds: The half that improves the plan. Its search state has the first plan, and gets the results.
        proposals: Designs and switching to try in the first step. Later ones come from the bound's solutions.
        patience_s: For how long HiGHS may branch on a model without narrowing the gap.
    """
    search_state, study, workers = rounds.search_state, rounds.job.study, rounds.workers
    bounding = Bounding(rounds.job, search_state, workers, rounds.clock, patience_s)
    plan_has_stalled = False
    with futures.ThreadPoolExecutor(min(2, workers.count), "pp_blackstart_step") as threads:
        while True:
            snapshot = copy.copy(search_state)
            # The bound rests for a step that promises a plan which it has proven already.
            bound_rests = rounds.promises_proven_plan(snapshot)
            plan_step = threads.submit(workers.in_turns, rounds.step, snapshot, proposals)
            bound_had_work, proposals = True, []
            if not bound_rests:
                bound_step = threads.submit(workers.in_turns, bounding.step, snapshot, plan_has_stalled)
                bound_had_work, proposals = bound_step.result()
            plan_had_work = plan_step.result()
            rounds.clock.check()
            if search_state.meets_targets(search_state.objective) and not rounds.is_within_round:
                return False
            if search_state.bound > worst_objective_on_time(study):
                return False
            # The bound keeps some work until it is told that the plan has stalled, so it must have been told.
            if plan_has_stalled and not plan_had_work and not bound_had_work:
                return True
            plan_has_stalled = not plan_had_work
