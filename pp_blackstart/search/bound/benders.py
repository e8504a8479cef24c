"""A bound for all designs, by Benders cuts on the linear relaxation of each playbook's coarse model."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from pp_blackstart.model.compiler import design_program
from pp_blackstart.model.milp import Program, Rows
from pp_blackstart.model.scope import Scope
from pp_blackstart.search.bound.programs import playbook_programs
from pp_blackstart.search.design.placement import design_at, nearest_entry
from pp_blackstart.search.search_state import Proposal, SearchState
from pp_blackstart.search.solver.clock import Clock, Stopped
from pp_blackstart.search.solver.highs import Basis, SolverResult, SolverTrouble, solve_lp, solve_mip
from pp_blackstart.search.solver.workers import Workers
from pp_blackstart.study.grouping import similar_groups
from pp_blackstart.study.risk import Risk
from pp_blackstart.study.study import Study

_LINKING = ("built", "mva", "mwh", "smart", "entry", "proposed")
# Cuts are taken this share of the way from the best point so far to the master's, which damps its zigzag.
_STRIDE = 0.12
# A cut at a whole design is degenerate. One from slightly inside says much more about its neighbours.
_INSIDE = 0.02
# Each stage ends once it is solved to within this share of the gap that is left.
_ENOUGH = 0.1
# Similar scenarios share a cut beyond this number, so that the master's size does not grow with the study's.
_MOST_GROUPS = 16


def _linking(program: Program) -> np.ndarray:
    return np.concatenate([program.columns[name].ravel() for name in _LINKING])


def _evaluate(program: Program, point: np.ndarray, any_switch: bool, basis: Basis | None, clock: Clock) -> SolverResult:
    """One playbook's LP at a first-stage point. With `any_switch`, each switch may act as either kind."""
    columns = _linking(program)
    if any_switch:
        upper = np.where(
            program.rows.come_from("ordinary_unless_smart", "sync_needs_smart"), np.inf, program.rows.upper
        )
        program = replace(program, rows=replace(program.rows, upper=upper))
    found = solve_lp(program.with_fixed(columns, point), basis, clock)
    return replace(
        found, point=None, reduced_costs=None if found.reduced_costs is None else found.reduced_costs[columns]
    )


def _is_solved(known: SearchState, value: float, bound: float, share: float) -> bool:
    """Whether the bound is within this share of the gap from a point's value. The gap counts for 1 % at most."""
    left = min(known.objective - bound, 0.01 * abs(bound))
    return math.isfinite(bound) and value - bound <= share * max(left, known.allowed_gap, 1e-9)


class Cuts:
    """Planes below the playbooks' values, as functions of some first-stage variables."""

    def __init__(self, study: Study, risk: Risk) -> None:
        self._risk, self._weights = risk, np.eye(len(risk.playbook_weights))
        if risk.is_linear:
            self._weights = np.array(
                [
                    self._weights[group].sum(axis=0) * risk.playbook_weights
                    for group in similar_groups(study, _MOST_GROUPS)
                ]
            )
        self._planes: list[tuple[np.ndarray, np.ndarray]] = []

    def add(self, point: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> float:
        """Add the planes through each playbook's value at `point`, and return the second stage's objective there."""
        self._planes.append((self._weights @ (values - slopes @ point), self._weights @ slopes))
        return self._risk.objective_from_playbooks(values)

    def _with_estimates(self, first_stage: Program) -> Program:
        risk, floors = self._risk, self._weights @ self._risk.value_floors
        if risk.is_linear:
            program = first_stage.with_columns("estimate", np.ones(len(floors)), floors, np.inf)
            return program.with_columns("offset", np.ones(1), risk.offset, risk.offset) if risk.offset else program
        offset = -risk.cvar_weight * risk.probability @ risk.demand_worth
        program = (
            first_stage.with_columns("estimate", (1 - risk.cvar_weight) * risk.probability, floors, np.inf)
            .with_columns("offset", np.ones(1), offset, offset)
            .with_columns("value_at_risk", np.full(1, risk.cvar_weight), (floors + risk.demand_worth).min(), np.inf)
            .with_columns("beyond_risk", risk.cvar_weight / risk.tail_share * risk.probability, 0, np.inf)
        )
        columns = program.columns
        terms = [
            (columns["beyond_risk"], 1),
            (columns["value_at_risk"].repeat(len(floors)), 1),
            (columns["estimate"], -1),
        ]
        return program.with_rows(Rows.of_terms("tail_excess", len(program.cost), terms, risk.demand_worth, np.inf))

    def master(self, first_stage: Program, columns: np.ndarray) -> Program:
        """The first stage with the cuts' estimate added to its cost. `columns` are the cuts' variables."""
        program, n = self._with_estimates(first_stage), len(self._weights)
        if not self._planes:
            return program
        matrix = np.zeros((len(self._planes) * n, len(program.cost)))
        matrix[:, columns] = -np.vstack([slopes for _, slopes in self._planes])
        matrix[:, program.columns["estimate"]] = np.tile(np.eye(n), (len(self._planes), 1))
        lower = np.concatenate([heights for heights, _ in self._planes])
        cuts = Rows(sparse.csr_array(matrix), lower, np.full(len(lower), np.inf), np.full(len(lower), "cut", object))
        return program.with_rows(cuts)


class Benders:
    """The master has batteries in fractions at first, then whole ones, and then whole smart switches too."""

    def __init__(self, scope: Scope, standing: SearchState, workers: Workers, clock: Clock) -> None:
        self._scope, self._study, self._standing, self._workers = scope, scope.study, standing, workers
        self._clock, self._risk, self._bases = clock, Risk(scope.study), dict[int, Basis | None]()
        self._cuts, self._programs = Cuts(scope.study, self._risk), playbook_programs(scope, self._risk, clock)
        self._batteries = design_program(scope, joinable=False)

    def cuts(self, known: Callable[[], SearchState]) -> Iterator[Proposal | None]:
        """After each round of cuts, the master's design if it is nearly as good as the master takes it to be."""
        centre = point = self._spread_evenly()
        best, bound = math.inf, -math.inf
        while not _is_solved(known(), best, bound, 2 * _ENOUGH):
            if (value := self._cut(point, any_switch=True)) == math.inf:
                return
            centre, best = (point, value) if value < best else (centre, best)
            towards, bound = self._solve(self._batteries.relaxed())
            point = centre + _STRIDE * (towards - centre)
            yield None
        masters = [self._batteries]
        if not self._study.settings.field_rules:
            masters.append(design_program(self._scope, joinable=True))
        for master in masters:
            seen, ends = list[np.ndarray](), np.cumsum([master.columns[name].size for name in _LINKING])
            while True:
                point, bound = self._solve(master)
                value = self._cut(point + _INSIDE * (centre - point), any_switch=master is self._batteries)
                design = design_at(self._scope, dict(zip(_LINKING, np.split(point, ends[:-1]), strict=True)))
                yield Proposal(design) if _is_solved(known(), value, bound, 5 * _ENOUGH) else None
                # Cuts beside a point need not reach its value. They have had their say if it recurs.
                recurs = any(np.allclose(point, earlier, rtol=0.005) for earlier in seen)
                if recurs or (master is not masters[-1] and _is_solved(known(), value, bound, 2 * _ENOUGH)):
                    break
                seen.append(point)

    def _spread_evenly(self) -> np.ndarray:
        """A first point: a few batteries' worth, shared among all segments."""
        program, scope, study, s = self._batteries, self._scope, self._study, self._study.settings
        point, columns = program.lower.copy(), program.columns
        hours = min(study.n_steps, max(map(study.time.grid_return_step, study.scenarios))) * study.time.step_h
        totals = np.minimum([s.budget_mva, s.budget_mwh], np.array([1.3, hours]) * study.feeder.load_mw)
        for j, m in enumerate(scope.optional_slots):
            place, k, n = scope.slots[m], list(scope.slots).index(m), len(scope.optional_slots)
            share = min(n, 3, s.budget_mva / place.mva_range[0], s.budget_mwh / place.mwh_range[0]) / n
            sizes = np.clip(totals / n / share, *np.array([place.mva_range, place.mwh_range]).T)
            if entries := study.market.catalogue_sizes(m):
                sizes = np.array(entry := nearest_entry(entries, *sizes))
                point[columns["entry"][j]] = [share * (own[:2] == entry) for own in s.bess_catalogue or ()]
            point[[columns[name][k] for name in _LINKING[:3]]] = share * np.append(1, sizes)
            point[columns["proposed"]] = point[columns["proposed"]].clip(min=share)
        spent = (program.rows.matrix @ point)[program.rows.come_from("money_budget")].sum()
        if spent > study.market.budget:
            point = program.lower + (point - program.lower) * study.market.budget / spent
        return point[_linking(program)]

    def _cut(self, point: np.ndarray, *, any_switch: bool) -> float:
        """Add cuts at `point`, and return the relaxation's objective there."""
        study, order = self._study, np.concatenate(similar_groups(self._study, 1)).tolist()
        answers: dict[int, SolverResult] = {}
        # A cold LP is slow, so at first one scenario of each outage length goes ahead and lends its basis.
        kinds = [tuple(study.time.grid_return_step(study.scenarios[k]) for k in own) for own in study.playbooks]
        shapes = [(kind, self._programs[s].rows.matrix.shape) for s, kind in enumerate(kinds)]
        leaders = {shapes[s]: s for s in reversed(order)}
        for wave in [order] if self._bases else [list(leaders.values()), order]:
            wave = [s for s in wave if s not in answers]
            starts = [self._bases.get(s) or self._bases.get(leaders[shapes[s]]) for s in wave]
            tasks = ((self._programs[s], point, any_switch, start) for s, start in zip(wave, starts, strict=True))
            for s, answer in zip(wave, self._workers.results(_evaluate, tasks, self._clock), strict=True):
                if answer is None:
                    raise Stopped
                answers[s], self._bases[s] = answer, answer.basis
        values = np.array([answers[s].value for s in sorted(answers)])
        if values.max() == math.inf:
            return math.inf
        expected = self._cuts.add(point, values, np.array([answers[s].reduced_costs for s in sorted(answers)]))
        return expected + float(self._batteries.cost[_linking(self._batteries)] @ point)

    def _solve(self, first_stage: Program) -> tuple[np.ndarray, float]:
        """The master's point in the linking columns, and its bound."""
        columns, clock = _linking(first_stage), self._clock
        found = solve_mip(self._cuts.master(first_stage, columns), clock, gap=1e-5, is_small=True)
        if found.bound < math.inf:
            self._standing.offer_bound(found.bound)
        clock.check()
        if found.point is None:
            raise SolverTrouble("HiGHS did not solve the master problem")
        return found.point[columns].clip(first_stage.lower[columns], first_stage.upper[columns]), found.bound
