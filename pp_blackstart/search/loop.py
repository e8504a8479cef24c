"""The search's loop. One step that improves the plan runs beside one that raises the bound, until neither can."""

import copy
from concurrent import futures

from pp_blackstart.model.deadline_penalty import worst_objective_on_time
from pp_blackstart.search.bound.bounding import Bounding
from pp_blackstart.search.improve.rounds import Rounds
from pp_blackstart.search.search_state import Proposal


def search(planning: Rounds, proposals: list[Proposal], patience_s: float) -> bool:
    """Go on from a first plan until the targets are met, or until it has stalled. Returns whether it has stalled.

    The two halves learn from each other only between steps. So the result does not depend on which is quicker, or on
    the number of workers. HiGHS branches on a model until it has not narrowed the gap for `patience_s`.
    """
    job, standing, workers, clock = planning.job, planning.search_state, planning.workers, planning.clock
    bounding, has_planned = Bounding(job, standing, workers, clock, patience_s), True
    with futures.ThreadPoolExecutor(min(2, workers.count), "pp_blackstart_step") as threads:
        while True:
            known, had_stalled = copy.copy(standing), not has_planned
            improving = threads.submit(planning.step, known, proposals)
            raising = threads.submit(bounding.step, known, plan_has_stalled=had_stalled)
            has_planned, (has_raised, proposals) = improving.result(), raising.result()
            clock.check()
            if standing.meets_targets(standing.objective) or standing.bound > worst_objective_on_time(job.study):
                return False
            if had_stalled and not has_planned and not has_raised:
                return True
