"""Bounds that see whole loads and whole switching: HiGHS branches on a model, with more effort each time.

With given equipment each playbook is a program of its own. Otherwise all are one, and McCormick's envelope stands for
load sharing. That is exact at the ends of a rating's range, so splitting ranges drives bound and plan together.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pp_blackstart.dispatch.rooms import Kind
from pp_blackstart.model.matrix import whole_program
from pp_blackstart.model.milp import Program
from pp_blackstart.model.scope import Monitored, Scope, Shortcuts, all_limits
from pp_blackstart.solve.clock import Clock
from pp_blackstart.solve.decisions import courses_at
from pp_blackstart.solve.highs import Result, SolverTrouble, solve_lp, solve_mip
from pp_blackstart.solve.loop import Lane
from pp_blackstart.solve.placement import design_at
from pp_blackstart.solve.programs import compiling_s, playbook_programs, rows_of
from pp_blackstart.solve.standing import Finding, Proposal
from pp_blackstart.study.risk import Risk
from pp_blackstart.study.schedule import Course
from pp_blackstart.study.study import Study

_EXACT = 1e-7
# Pyomo and HiGHS together take about 1 GB for so many rows in one program. Apart, they may be so many times more.
_MOST_ROWS, _APART = 250_000, 20
# The first node takes about this multiple of the work of its linear relaxation.
_ROOT_WORK = 5.0
_MORE_NODES, _AMONG_LEAST, _ANSWER = 8, 4.0, 3.0


@dataclass(eq=False)
class _Node:
    """`nodes` is how far HiGHS branches next, or 0 until the linear relaxation is solved. That should take `work`."""

    program: Program
    bound: float = -math.inf
    nodes: int = 0
    work: float = 0.5
    x: np.ndarray | None = None
    finished: bool = False


def _attempt(node: _Node, cutoff: float, gap: float, clock: Clock) -> Result:
    program = node.program.enveloped()
    if not node.nodes:
        found = solve_lp(program, None, node.work, clock)
        # There is a plan, so a relaxation without an optimum must not pass for a proof.
        if found.bound == math.inf:
            raise SolverTrouble("HiGHS found no optimum of a relaxation")
        return replace(found, x=None, basis=None, reduced_costs=None)
    # A little time is kept, so that the bound still arrives.
    return solve_mip(program, clock.shortened(0.02), gap=gap, nodes=node.nodes, start=node.x, cutoff=cutoff)


class Branching:
    """On the coarse model, or the `exact` one. For given equipment, `bounds` has each playbook's and is shared."""

    def __init__(self, study: Study, shortcuts: Shortcuts, lane: Lane, bounds: np.ndarray, *, exact: bool) -> None:
        self._study, self._shortcuts, self._lane, self._workers = study, shortcuts, lane, lane.workers
        self._risk, self._bounds, self._exact = Risk(study), bounds, exact

    def scope(self) -> Scope:
        """The exact one has all limits if they are no more than its other elements, and else those that have bound."""
        study, feeder, monitored = self._study, self._study.feeder, None
        if self._exact:
            monitored = all_limits(study, one_phase=self._shortcuts.one_phase)
            if len(monitored.voltages) > 3 * (len(feeder.segments) + len(feeder.links)) + len(
                self._shortcuts.pick_ups(study)
            ):
                watched, inner = self._lane.known.watched, range(len(feeder.links), len(feeder.branches))
                monitored = Monitored(
                    frozenset((bus, phase) for kind, bus, phase in watched if kind < Kind.EMERGENCY),
                    frozenset(
                        feeder.branches[k].ends[1] for kind, k, _ in watched if kind >= Kind.EMERGENCY and k in inner
                    ),
                )
        return Scope(study, None if study.buying else study.existing, monitored, shortcuts=self._shortcuts)

    def rounds(self) -> Iterator[bool]:
        """Once a model is solved, it rests until more limits are watched."""
        study, lane = self._study, self._lane
        while True:
            scope = self.scope()
            seconds, rows = compiling_s(scope, whole=study.buying), rows_of(scope) * len(study.scenarios)
            if seconds > lane.clock.left / 3 or rows > _MOST_ROWS * (1 if study.buying else _APART):
                return
            lane.clock.spend(seconds)
            programs = [whole_program(scope)] if study.buying else playbook_programs(scope, self._risk, lane.clock)
            yield True
            optimum = yield from self._branch(scope, [[_Node(own)] for own in programs])
            if not self._exact:
                return
            # Its plan may break a limit that the model lacks, which the other lane takes a while to tell.
            complete = scope.monitored == all_limits(study, one_phase=scope.one_phase)
            due = 0 if complete else _ANSWER * lane.clock.work
            while self.scope().monitored == scope.monitored:
                if lane.clock.work >= due:
                    lane.report(Finding(optimum=optimum))
                    due = math.inf
                yield False

    def _values(self) -> np.ndarray:
        """Of the plan in hand, for each program."""
        solution = self._lane.known.solution
        assert solution is not None
        if self._study.buying:
            return np.array([solution.objective])
        return self._risk.by_playbook([schedule.value for schedule in solution.schedules])

    def _objective(self, values: np.ndarray) -> float:
        study = self._study
        return (
            float(values[0]) if study.buying else study.market.cost_of(study.existing) + self._risk.of_playbooks(values)
        )

    def _branch(self, scope: Scope, trees: list[list[_Node]]) -> Generator[bool, None, float]:
        """There is a tree for each program. Returns the objective of the best points, once no tree is open."""
        lane, found, single = self._lane, np.full(len(trees), math.inf), self._study.buying
        while True:
            values, slack = self._values(), lane.known.slack
            enough, bounds = values - slack, np.array([min(node.bound for node in own) for own in trees])
            bounds = np.maximum(bounds, lane.known.bound if single else self._bounds)
            if not (chosen := _due(trees, bounds, enough, (values - bounds) * (1 if single else self._risk.weights))):
                return self._objective(np.minimum(found, values))
            expected = sum(node.work for node in chosen.values() if node.nodes)
            lane.clock.spend(expected)
            tasks = ((node, enough[s], slack / 4 / max(abs(values[s]), 1e-9)) for s, node in chosen.items())
            results = {s: own for s, own in zip(chosen, self._workers.attempt(_attempt, tasks), strict=True) if own}
            lane.clock.spend(max(0.0, sum(own.work for own in results.values()) - expected))
            points = {}
            for s, result in results.items():
                if result.x is not None and result.value < min(values[s], found[s]) - slack / 10:
                    points[s] = result.x
                if parts := _advance(chosen[s], result):
                    trees[s] = [*(own for own in trees[s] if own is not chosen[s]), *parts]
                elif chosen[s].finished:
                    found[s] = min(found[s], result.value)
            bounds = np.minimum([min(node.bound for node in own) for own in trees], values)
            if not single:
                bounds = np.maximum(self._bounds, bounds, out=self._bounds)
            proposal = self._proposal(scope, chosen, points) if points else None
            lane.report(Finding(bound=self._objective(bounds), proposal=proposal))
            yield True

    def _proposal(self, scope: Scope, nodes: dict[int, _Node], points: dict[int, np.ndarray]) -> Proposal:
        study, design, courses, on = self._study, self._study.existing, dict[int, Course](), dict[int, np.ndarray]()
        for s, x in points.items():
            values = {name: x[own] for name, own in nodes[s].program.columns.items()}
            members = list(range(len(study.scenarios))) if study.buying else study.playbooks[s]
            design = design_at(scope, values) if study.buying else design
            if self._exact or not study.settings.field_rules:
                courses.update(zip(members, courses_at(scope, design, values, len(members)), strict=True))
            if self._exact:
                on.update(zip(members, np.array_split(values["pick_up"] > 0.5, len(members)), strict=True))
        return Proposal(design, courses, on)


def _due(trees: list[list[_Node]], bounds: np.ndarray, enough: np.ndarray, gaps: np.ndarray) -> dict[int, _Node]:
    """The lowest node of each tree whose bound is not `enough`, if its work for its gap is among the least."""
    nodes = {s: [x for x in own if not x.finished and x.bound < enough[s]] for s, own in enumerate(trees)}
    lowest = {s: min(own, key=lambda x: x.bound) for s, own in nodes.items() if own and bounds[s] < enough[s]}
    costs = {s: node.work / max(gaps[s], 1e-12) for s, node in lowest.items()}
    return {s: node for s, node in lowest.items() if costs[s] <= _AMONG_LEAST * min(costs.values())}


def _advance(node: _Node, result: Result) -> list[_Node]:
    """Note a result in its node. If that has to be split, its two parts are returned."""
    node.bound = max(node.bound, result.bound)
    if not node.nodes:
        node.nodes, node.work = int(result.finished), result.work * (_ROOT_WORK if result.finished else 3)
        return []
    node.x, node.finished = node.x if result.x is None else result.x, result.finished
    node.nodes, node.work = _MORE_NODES * max(node.nodes, _MORE_NODES), result.work * (1 if node.finished else 2)
    if not node.finished or result.x is None:
        return []
    program, x = node.program, result.x
    w, rating, sag = program.products.T
    errors = np.abs(x[w] - x[rating] * x[sag])
    if errors.max(initial=0) < _EXACT or program.lower[column := rating[errors.argmax()]] == program.upper[column]:
        return []
    lower, upper = program.lower[column], program.upper[column]
    cut = np.clip(x[column], 0.8 * lower + 0.2 * upper, 0.2 * lower + 0.8 * upper)
    return [
        _Node(program.bounded(column, *own), node.bound, node.nodes, node.work) for own in ((lower, cut), (cut, upper))
    ]
