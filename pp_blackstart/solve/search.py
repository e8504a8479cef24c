"""The search's loop. One step that improves the plan runs beside one that raises the bound, until neither can."""

import copy
import logging
from concurrent import futures

from pp_blackstart.model.deadline_penalty import worst_on_time
from pp_blackstart.solve.baseline import idle_design
from pp_blackstart.solve.bounding import Bounding
from pp_blackstart.solve.clock import Clock, Stopped
from pp_blackstart.solve.drafts import Job
from pp_blackstart.solve.planning import Planning
from pp_blackstart.solve.standing import Proposal, Standing
from pp_blackstart.solve.workers import Workers

logger = logging.getLogger(__name__)


class Search:
    """`standing` can be read at any time.

    The two halves learn from each other only between steps. So the result does not depend on which is quicker, or on
    the number of workers.
    """

    def __init__(self, job: Job, standing: Standing, workers: Workers, clock: Clock) -> None:
        self.job, self.standing, self._workers, self.clock = job, standing, workers, clock
        self.planning = Planning(job, standing, workers, clock)

    def run(self, proposals: list[Proposal], patience_s: float) -> bool:
        """Until the targets are met, the clock stops it, or it has stalled. Returns whether it has stalled.

        HiGHS branches on a model until it has not narrowed the gap for `patience_s`.
        """
        standing, study, has_planned = self.standing, self.job.study, True
        bounding = Bounding(self.job, standing, self._workers, self.clock, patience_s)
        with futures.ThreadPoolExecutor(min(2, self._workers.count), "pp_blackstart_step") as threads:
            while True:
                known = copy.copy(standing)
                planning = threads.submit(self.planning.step, proposals)
                raising = threads.submit(bounding.step, known, plan_has_stalled=not has_planned)
                try:
                    had_planned, has_planned = has_planned, planning.result()
                    has_raised, proposals = raising.result()
                    self.clock.check()
                except Stopped:
                    return False
                finally:
                    if standing.solution is not None and standing.solution.design == idle_design(study):
                        standing.offer_baseline(standing.solution)
                if standing.meets_targets(standing.objective) or standing.bound > worst_on_time(study):
                    return False
                if not (had_planned or has_planned or has_raised):
                    return True
