"""The tasks that lead from a design to a point of the exact model with whole loads.

A candidate is a point with whole switching, in which loads may be on in part and sources share load almost freely.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pp_blackstart.search.exact.goals import Goals
from pp_blackstart.search.exact.neighbourhoods import Neighbourhood, Neighbourhoods
from pp_blackstart.search.exact.part_solver import PartSolver
from pp_blackstart.search.exact.points import ModelPoints
from pp_blackstart.search.improve.candidates import Evaluator, Job
from pp_blackstart.search.improve.tasks import usual_strategies
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.study.design import Design
from pp_blackstart.study.solution.schedule import Switching


class ExactTasks(NamedTuple):
    """What the tasks need. They change none of it, so they can run side by side."""

    job: Job
    goals: Goals
    points: ModelPoints
    parts: Neighbourhoods
    solver: PartSolver

    def candidate(self, design: Design, known: list[Switching] | None, clock: Clock) -> np.ndarray | None:
        """Return a design's candidate, from its usual switching or from that which is `known` for it.

        The playbooks in which that breaks a user's rule get other switching.
        """
        found = []
        for switchings in _switchings_to_try(self.job, design, known, clock):
            values = self.points.values_of_switching(design, switchings)
            part = self.parts.partial_loads.around(values, self.goals.elastic)
            found.append(self.solver.roughly(part, self.goals.costs[0], None, clock))
        point = min(found, key=self.goals.value, default=None)
        if point is None:
            return None
        parts = [self.parts.switching_by_playbook[k] for k in self._playbooks_that_break_rules(point)]
        return self._with_better_switching(point, parts, clock)

    def finished(self, candidate: np.ndarray, clock: Clock) -> np.ndarray | None:
        """Improve a candidate's switching in each playbook, and then do the same as `with_whole_loads`."""
        return self.with_whole_loads(
            self._with_better_switching(candidate, self.parts.switching_by_playbook, clock), clock
        )

    def with_whole_loads(self, candidate: np.ndarray, clock: Clock) -> np.ndarray | None:
        """Return a point with whole loads and exact load sharing for a candidate, or None if none is found."""
        solver, parts, elastic, costs = self.solver, self.parts, self.goals.elastic, self.goals.costs
        sized = solver.with_true_frequencies(parts.partial_loads.around(candidate, elastic), costs, candidate, clock)
        point = candidate if sized is None else sized
        for part in parts.whole_loads_in_turn:
            found = solver.with_same_ratios(part.around(point, elastic), costs, point, clock)
            if found is None:
                # This switching works only with loads on in part, or without load sharing.
                return solver.exactly(parts.switching.around(point, elastic), costs, point, clock)
            point = found
        whole = solver.with_true_frequencies(elastic, costs, point, clock)
        for playbook in self._playbooks_that_break_rules(point):
            whole = self.improved(whole, parts.by_playbook[playbook], clock)
        return whole

    def improved(self, point: np.ndarray | None, part: Neighbourhood, clock: Clock) -> np.ndarray | None:
        """Return a better point in this neighbourhood of one with whole loads, or else that one."""
        if point is None:
            return None
        program = self.goals.strict if self.goals.keeps_rules(point) else self.goals.elastic
        found = self.solver.exactly(part.around(point, program), self.goals.costs, point, clock)
        return found if self.goals.is_better(found, than=point) else point

    def _playbooks_that_break_rules(self, point: np.ndarray) -> list[int]:
        return self.parts.playbooks_in(self.goals.columns_in_broken_rules(point))

    def _with_better_switching(self, point: np.ndarray, parts: Sequence[Neighbourhood], clock: Clock) -> np.ndarray:
        """Return a candidate after each of these neighbourhoods has been solved in turn."""
        goals = self.goals
        for part in parts:
            found = self.solver.roughly(part.around(point, goals.elastic), goals.costs[0], point, clock)
            if found is not None and goals.value(found) < goals.value(point):
                point = found
        return point


def _switchings_to_try(job: Job, design: Design, known: list[Switching] | None, clock: Clock) -> list[list[Switching]]:
    """Return each scenario's switching by each usual strategy, and the `known` one or a walk's. None comes twice."""
    evaluator = Evaluator(job, clock)
    strategies = usual_strategies(job, design)
    options = [] if known is None else [known]
    for strategy in (*strategies, None) if known is None else strategies:
        by_playbook = []
        for playbook in job.playbooks:
            origin = strategy or evaluator.ranked_policies(design, playbook)[0]
            switching = evaluator.from_origin(design, playbook, origin)
            if switching is not None:
                by_playbook.append([scenario.switching for scenario in switching.inputs.values()])
        if len(by_playbook) == len(job.playbooks):
            options.append(job.study.in_scenario_order(by_playbook))
    return list({tuple(switching.key for switching in option): option for option in options}.values())
