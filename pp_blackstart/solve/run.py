"""Run a search beside the calling thread, which shows progress, watches the time and takes Ctrl-C."""

import logging
import math
import time
from concurrent import futures
from dataclasses import dataclass
from typing import Any

from tqdm import tqdm

from pp_blackstart.errors import BlackstartError
from pp_blackstart.schedule import Solution
from pp_blackstart.solve.allocation import DesignSearch
from pp_blackstart.solve.clock import Clock, Stopped
from pp_blackstart.solve.highs import SolverTrouble
from pp_blackstart.solve.incumbent import GapReached, Incumbent, relative_gap
from pp_blackstart.solve.master import most_restored
from pp_blackstart.solve.operation import Operator
from pp_blackstart.solve.restoration import search_schedules
from pp_blackstart.solve.workers import Workers
from pp_blackstart.study import Study

logger = logging.getLogger(__name__)

_TICK_S = 0.2
_QUIET_S = 2.0
# The search ends early enough to check and write the plan, which takes about this long for each scenario.
_WRITING_S = 0.1
_WIND_DOWN_S = 3.0


@dataclass(frozen=True)
class Options:
    started: float
    time_limit_s: float
    gap: float
    workers: int
    executor: Any
    progress: bool


def _search(study: Study, options: Options, incumbent: Incumbent, clock: Clock) -> str:
    workers = Workers(options.workers, options.executor, clock)
    try:
        operator = Operator(study, workers)
        incumbent.offer(bound=operator.objective(study.existing, (-most_restored(study)).tolist()))
        if study.buying:
            DesignSearch(operator, incumbent).run()
        else:
            search_schedules(operator, study.existing, incumbent)
        # Steps near the deadline are cut short, so that their results can still be used.
        if clock.left < 0.1 * options.time_limit_s:
            return "time_limit"
    except GapReached:
        return "gap_reached"
    except Stopped:
        return "time_limit"
    except SolverTrouble as trouble:
        if incumbent.solution is None:
            raise
        logger.warning("%s. The search ends with the best plan so far.", trouble)
    finally:
        workers.close()
    return "search_ended"


def solve(study: Study, options: Options) -> tuple[Solution, float, str]:
    """The best solution, a bound on its objective, and why the search ended."""
    incumbent, limit = Incumbent(options.gap), options.time_limit_s
    clock = Clock(options.started + limit - min(0.2 * limit, _WRITING_S * (len(study.scenarios) + 5)))
    # A thread of our own also keeps HiGHS's per-thread scheduler apart from any that the user's code has set up.
    thread = futures.ThreadPoolExecutor(1, "pp_blackstart_search")
    status, search = "time_limit", None
    try:
        search = thread.submit(_search, study, options, incumbent, clock)
        _watch(search, incumbent, options)
    except KeyboardInterrupt:
        status = "interrupted"
    finally:
        clock.cancel()
        # HiGHS can overrun a limit. The plan does not wait long for it.
        over = search is not None and bool(futures.wait([search], min(_WIND_DOWN_S, 0.04 * limit)).done)
        thread.shutdown(wait=over)
    if search is not None and over:
        ended = search.result()
        status = status if status == "interrupted" else ended
    solution = incumbent.solution
    if solution is None:
        cause = (
            "The search was interrupted" if status == "interrupted" else f"The time limit of {limit:g} s was reached"
        )
        raise BlackstartError(
            f"{cause} before there was a plan, and the net is unchanged. Allow more time (time_limit_s)."
        )
    if incumbent.bound > solution.objective + 1e-5 * (1 + abs(solution.objective)):
        raise RuntimeError(f"The bound {incumbent.bound} lies above a plan's objective {solution.objective}: a bug.")
    return solution, min(incumbent.bound, solution.objective), status


def _watch(search: futures.Future[str], incumbent: Incumbent, options: Options) -> None:
    layout = "Black start |{bar:20}| {n:.0f} of at most {total:.0f} s{postfix}"
    limit = options.time_limit_s
    with tqdm(
        total=limit, bar_format=layout, disable=not options.progress, delay=_QUIET_S, leave=False, mininterval=1
    ) as bar:
        while not futures.wait([search], _TICK_S).done and (elapsed := time.time() - options.started) < limit:
            bar.set_postfix_str(_state(incumbent), refresh=False)
            bar.update(elapsed - bar.n)


def _state(incumbent: Incumbent) -> str:
    objective, bound = incumbent.objective, incumbent.bound
    if objective == math.inf:
        return f"no plan yet, bound {bound:.3f}"
    return f"objective {objective:.3f}, bound {bound:.3f}, gap {100 * relative_gap(objective, bound):.2f} %"
