"""Bounds that see whole loads and whole switching: HiGHS branches on a model, with more effort each time.

With given equipment each playbook is a program of its own. Otherwise all are one, and McCormick's envelope stands for
load sharing. That is exact at the ends of a rating's range, so splitting ranges drives bound and plan together.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pp_blackstart.model.milp import Program
from pp_blackstart.model.scope import Scope
from pp_blackstart.search.bound.programs import courses_at
from pp_blackstart.search.design.placement import design_at
from pp_blackstart.search.search_state import Proposal, SearchState
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.highs import SolverResult, SolverTrouble, solve_lp, solve_mip
from pp_blackstart.search.solver.workers import Workers
from pp_blackstart.study.risk import Risk
from pp_blackstart.study.solution.schedule import Switching

# Load sharing holds once no product is further from its envelope than this.
_EXACT = 1e-7
# Each attempt may have this multiple of the nodes of the one before.
_MORE_NODES = 8
# A step takes on the programs whose gap is at least this share of the widest.
_WIDE = 0.25


@dataclass(eq=False)
class _Node:
    """`nodes` is how far HiGHS branches next, or 0 until the linear relaxation is solved. `x` is its best point."""

    program: Program
    bound: float = -math.inf
    nodes: int = 0
    x: np.ndarray | None = None
    finished: bool = False


def _attempt(node: _Node, cutoff: float, gap: float, clock: Clock) -> SolverResult:
    program = node.program.with_envelope()
    if node.nodes:
        return solve_mip(program, clock, gap=gap, nodes=node.nodes, start=node.x, cutoff=cutoff)
    found = solve_lp(program, None, clock)
    # There is a plan, so a relaxation without an optimum must not pass for a proof.
    if found.bound == math.inf:
        raise SolverTrouble("HiGHS found no optimum of a relaxation")
    return replace(found, point=None, basis=None, reduced_costs=None)


class Branching:
    """Each program has a tree of nodes. For given equipment, `bounds` has each playbook's, and is raised in place."""

    def __init__(self, scope: Scope, programs: list[Program], workers: Workers, bounds: np.ndarray) -> None:
        self._scope, self._study, self._workers, self._risk = scope, scope.study, workers, Risk(scope.study)
        self._trees, self._found = [[_Node(program)] for program in programs], np.full(len(programs), math.inf)
        self._bounds = np.full(1, -math.inf) if self._study.buying else bounds

    def _values(self, known: SearchState) -> np.ndarray:
        """Of the plan in hand, for each program."""
        assert known.solution is not None
        if self._study.buying:
            return np.array([known.objective])
        return self._risk.playbook_values([schedule.value for schedule in known.solution.schedules])

    def _objective(self, values: np.ndarray) -> float:
        if self._study.buying:
            return float(values[0])
        return self._study.market.cost_of(self._study.existing) + self._risk.objective_from_playbooks(values)

    def optimum(self, known: SearchState) -> float:
        """The objective of the best points, or of the plan where that is better."""
        return self._objective(np.minimum(self._found, self._values(known)))

    def _due(self, known: SearchState) -> dict[int, _Node]:
        """The lowest node of each tree whose bound is not high enough yet, and whose gap is among the widest."""
        values, due = self._values(known), {}
        for s, tree in enumerate(self._trees):
            node = min((node for node in tree if not node.finished), key=lambda node: node.bound, default=None)
            if node is not None and max(node.bound, self._bounds[s]) < values[s] - known.allowed_gap:
                due[s] = node
        gaps = (values - self._bounds) * (1 if self._study.buying else self._risk.playbook_weights)
        widest = max((gaps[s] for s in due), default=0.0)
        return {s: node for s, node in due.items() if not node.nodes or gaps[s] >= _WIDE * widest}

    def is_open(self, known: SearchState) -> bool:
        return bool(self._due(known))

    def advance(self, known: SearchState, clock: Clock) -> tuple[float, Proposal | None]:
        """Work on the nodes that are due. Returns the bound, and the points that are better than the plan."""
        due, values, slack, points = self._due(known), self._values(known), known.allowed_gap, {}
        tasks = [(node, values[s] - slack, slack / 4 / max(abs(values[s]), 1e-9)) for s, node in due.items()]
        for (s, node), result in zip(due.items(), self._workers.results(_attempt, tasks, clock), strict=True):
            if result is None:
                continue
            if result.point is not None and result.value < min(values[s], self._found[s]) - slack / 10:
                points[s] = {name: result.point[columns] for name, columns in node.program.columns.items()}
            if parts := _noted(node, result):
                self._trees[s] = [*(other for other in self._trees[s] if other is not node), *parts]
            elif node.finished:
                self._found[s] = min(self._found[s], result.value)
        bounds = np.minimum([min(node.bound for node in tree) for tree in self._trees], values)
        np.maximum(self._bounds, bounds, out=self._bounds)
        return self._objective(self._bounds), self._proposal(points) if points else None

    def _proposal(self, points: dict[int, dict[str, np.ndarray]]) -> Proposal:
        scope, study, courses, on = self._scope, self._study, dict[int, Switching](), dict[int, np.ndarray]()
        design = design_at(scope, points[0]) if study.buying else study.existing
        for s, values in points.items():
            members = list(range(len(study.scenarios))) if study.buying else study.playbooks[s]
            if not (scope.coarse and study.settings.field_rules):
                courses.update(zip(members, courses_at(scope, design, values, len(members)), strict=True))
            if not scope.coarse:
                on.update(zip(members, np.array_split(values["pick_up"] > 0.5, len(members)), strict=True))
        return Proposal(design, courses, on)


def _noted(node: _Node, result: SolverResult) -> list[_Node]:
    """Note a result in its node. If that has to be split, its two parts are returned."""
    node.bound = max(node.bound, result.bound)
    if not node.nodes:
        node.nodes = 1
        return []
    node.x, node.finished = node.x if result.point is None else result.point, result.finished
    node.nodes = _MORE_NODES * max(node.nodes, _MORE_NODES)
    if not node.finished or result.point is None:
        return []
    program, x = node.program, result.point
    w, rating, sag = program.products.T
    errors = np.abs(x[w] - x[rating] * x[sag])
    if errors.max(initial=0) < _EXACT or program.lower[column := rating[errors.argmax()]] == program.upper[column]:
        return []
    lower, upper = program.lower[column], program.upper[column]
    cut = np.clip(x[column], 0.8 * lower + 0.2 * upper, 0.2 * lower + 0.8 * upper)
    return [_Node(program.with_bounds(column, *own), node.bound, node.nodes) for own in ((lower, cut), (cut, upper))]
