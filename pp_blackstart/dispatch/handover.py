"""Where the dispatch ends and a walk goes on.

That is for a feeder whose voltage limits give way. Its normal state is right at those limits, and the errors of the
linear model are so large there that reserves do not settle. A walk has AC in each of its tries.
"""

from typing import NamedTuple

import numpy as np

from pp_blackstart.scenarios.scenario import Scenario
from pp_blackstart.study.schedule import Course
from pp_blackstart.study.study import Study


class Handover(NamedTuple):
    """The walk begins in `step`. The network's limits count until before `end`, so that cold load has its price."""

    step: int
    end: int


def handover(study: Study, scenario: Scenario, course: Course, *, late: bool) -> Handover:
    """As soon as the grid is back and no island is left, or if it is `late` after the first surge on the grid."""
    last, back, topology = study.n_steps, study.time.grid_step(scenario), study.topology
    if not study.concessions.vm_pu:
        return Handover(last, last)
    apart = (course.live & ~topology.with_grid(topology.islands(course.closed), course.live)).any(axis=0)
    ends = (np.flatnonzero(own).max(initial=-1) for own in (course.started.any(axis=0), apart))
    step = int(max(back, 1, *np.add(list(ends), [1, 2])))
    end = min(max(step, back + max(1, len(study.demand.surge))), last)
    return Handover(end if late else min(step, last), end)
