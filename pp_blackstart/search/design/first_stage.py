"""The rules on the design, as the search takes them from the model's first stage and from a user's `extra`."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_blackstart.model.compiler import design_program
from pp_blackstart.model.extra import DesignRules
from pp_blackstart.model.milp import Program, Rows
from pp_blackstart.model.scope import Scope
from pp_blackstart.search.design.placement import design_at, design_values
from pp_blackstart.search.dispatch.size_vector import is_new, size_ranges, sizes_of, with_sizes
from pp_blackstart.search.explain.unmet_rules import unmet_rules
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.highs import Effort, solve_lp, solve_mip
from pp_blackstart.search.solver.turns import keeping_turn
from pp_blackstart.study.design import Design
from pp_blackstart.study.study import Study

# A size may miss a rule by so many MVA or MWh. It is a margin for the solver's tolerance.
_SIZE_TOLERANCE = 1e-7
# A largest size is raised by this, so that it still admits a size that meets it exactly.
_ROUND_OFF = 1e-9
# The cheapest design and the nearest one are only starting points, so this gap is close enough for them.
_ROUGH_GAP = 0.01
# These constraints give the ranges of each size, which the dispatch has as bounds.
_SIZE_RANGES = ("least_size", "most_size", "from_catalogue")
# A first stage is solved in milliseconds, so it needs no deadline.
_NO_DEADLINE = Clock(math.inf)


class SizeLimits(NamedTuple):
    """The rules on the sizes of one design: `by_size @ sizes + by_extra @ extra <= upper`.

    Attributes:
        by_size: The factors on the sizes, as (rows, 2, sources).
        by_extra: Those on the continuous variables that a user has added, as (rows, variables).
        extra_lower, extra_upper: The bounds on those variables.
        upper: Each row's limit.
        at_design: Each row's left-hand side with the sizes that the design has.
    """

    by_size: np.ndarray
    by_extra: np.ndarray
    extra_lower: np.ndarray
    extra_upper: np.ndarray
    upper: np.ndarray
    at_design: np.ndarray


class FirstStage:
    """Says which designs a study allows.

    Attributes:
        user_rules: What a user has added to the model's rules, or None.
    """

    def __init__(self, study: Study, user_rules: DesignRules | None = None) -> None:
        self._study, self._scope = study, Scope(study)
        self.user_rules = user_rules

    def with_user_rules(self, program: Program) -> Program:
        """Return a program that has the first stage's variables, with the user's rules added to it."""
        return program if self.user_rules is None else program.with_rows_of(self.user_rules.program)

    @cached_property
    def _program(self) -> Program:
        return self.with_user_rules(design_program(self._scope, joinable=self._study.buying))

    def refuse_if_unmet(self) -> None:
        """Raise an error that names the user's rules, if no design keeps them."""
        if self.user_rules is None or self._solve(self._program, gap=1) is not None:
            return
        n_rows = len(self._program.rows.lower)
        rows = np.arange(n_rows - self.user_rules.n_rows, n_rows)
        elastic = self._program.with_cost(0).with_slack(rows, cost=1)
        raise unmet_rules(elastic, rows, self._solve(elastic, gap=0), is_proven=True)

    @staticmethod
    def _solve(program: Program, gap: float) -> np.ndarray | None:
        return keeping_turn(lambda: solve_mip(program, _NO_DEADLINE, gap=gap, effort=Effort.SMALL)).point

    def _values_of(self, design: Design) -> np.ndarray:
        """Return the value that a design gives each column, and NaN where it leaves a choice."""
        return self._program.point_of(design_values(self._scope, design))

    def _point_of(self, design: Design) -> np.ndarray | None:
        """Return a point of the first stage that has this design, or None if the rules do not allow it."""
        return self._solve(self._program.near(self._values_of(design), _SIZE_TOLERANCE), gap=1)

    def allows(self, design: Design) -> bool:
        """Return whether a design keeps all rules."""
        return self._point_of(design) is not None

    def keeps_user_rules(self, design: Design) -> bool:
        """Do the same as `allows` for a design that is known to keep the built-in rules."""
        return self.user_rules is None or self.allows(design)

    def with_implied_limits(self, study: Study) -> Study:
        """Return the study with the largest sizes and budgets that the user's rules leave."""
        if self.user_rules is None or not self._scope.optional_slots:
            return study

        def most(name: str, slots: list[int]) -> float:
            chosen = self._program.columns[name][self._scope.slot_positions(slots)]
            cost = np.zeros(len(self._program.cost))
            cost[chosen] = -1
            return -solve_lp(self._program.with_cost(cost), None, _NO_DEADLINE).value + _ROUND_OFF

        segments, slots = list(study.feeder.segments), self._scope.optional_slots
        for slot in slots:
            site_data = replace(
                segments[slot].site_data, bess_max_mva=most("mva", [slot]), bess_max_mwh=most("mwh", [slot])
            )
            segments[slot] = replace(segments[slot], site_data=site_data)
        settings = replace(study.settings, budget_mva=most("mva", slots), budget_mwh=most("mwh", slots))
        return replace(study, feeder=replace(study.feeder, segments=tuple(segments)), settings=settings)

    def cheapest_design(self) -> Design:
        """Return the cheapest design that the rules allow, wherever its switches are."""
        point = self._solve(self._program, _ROUGH_GAP)
        assert point is not None
        return design_at(self._scope, self._program.values_by_name(point))

    def nearest_allowed(self, design: Design) -> Design | None:
        """Return the allowed design with batteries in the same segments that differs least, or None if there is none.

        Doubling a size counts as much as one other choice of a smart switch or a bus.
        """
        program, values = self._program, self._values_of(design)
        program = program.with_cost(0).with_fixed(program.columns["built"], values[program.columns["built"]])
        names = [name for name in ("mva", "mwh", "smart", "site") if name in program.columns]
        columns = np.concatenate([program.columns[name] for name in names])
        targets = values[columns]
        weights = 1 / np.where(targets > 0, targets, 1)
        point = self._solve(program.with_distance(program.selection(columns), targets, weights), _ROUGH_GAP)
        if point is None:
            return None
        # Unless a rule concerns the sites, the batteries keep their buses.
        chosen = {name: values for name, values in program.values_by_name(point).items() if values.size}
        return design_at(self._scope, design_values(self._scope, design) | chosen)

    @cached_property
    def _continuous_extra(self) -> np.ndarray:
        """The columns of the continuous variables that the user has added."""
        columns = self._program.columns.get("extra", np.zeros(0, int))
        return columns[~self._program.integer[columns]]

    @cached_property
    def _rows_on_sizes(self) -> Rows:
        """The rows that limit sizes beyond their ranges."""
        program, rows = self._program, self._program.rows
        varying = np.concatenate([program.columns["mva"], program.columns["mwh"], self._continuous_extra])
        return rows.select((abs(rows.matrix[:, varying]).sum(axis=1) > 0) & ~rows.come_from(*_SIZE_RANGES))

    @cached_property
    def _size_rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those rows as a dense matrix, the upper limits of its products, and whether each is the budget for money."""
        rows = self._rows_on_sizes
        matrix, upper = rows.matrix.toarray(), np.append(rows.upper, -rows.lower)
        is_limit = np.isfinite(upper)
        is_money = np.tile(rows.come_from("money_budget"), 2)
        return np.vstack([matrix, -matrix])[is_limit], upper[is_limit], is_money[is_limit]

    def size_limits(self, design: Design) -> SizeLimits:
        """Return the rules on the sizes of a design's new batteries, with all else as that design has it."""
        program, (matrix, upper, is_money), extra = self._program, self._size_rows, self._continuous_extra
        values = self._values_of(design)
        if matrix[:, np.isnan(values)].any() and (point := self._point_of(design)) is not None:
            values = np.where(np.isnan(values), point, values)
        values = np.nan_to_num(values)
        positions = self._scope.slot_positions(self._study.slots_of(design))
        size_columns = np.array([program.columns["mva"][positions], program.columns["mwh"][positions]])
        by_size, by_extra = matrix[:, size_columns] * is_new(design), matrix[:, extra]
        at_design = (by_size * sizes_of(design)).sum(axis=(1, 2)) + by_extra @ values[extra]
        settled = matrix @ values - at_design
        # The model leaves out the load switches and the remedies, which take their part of the budget too.
        unmodelled = (design.accessories & self._study.offers) - self._study.market.certain_accessories(design)
        settled[is_money] += self._study.market.accessory_price(unmodelled)
        return SizeLimits(by_size, by_extra, program.lower[extra], program.upper[extra], upper - settled, at_design)

    def within_budgets(self, design: Design, sizes: np.ndarray) -> Design:
        """Return the design with these sizes, after they have been made to fit.

        They are clipped to their ranges, and then shrink towards the smallest sizes until the budgets hold. A budget is
        any rule that smaller sizes can only help.
        """
        least, most = size_ranges(self._study, design)
        above_least = sizes.clip(least, most) - least
        limits = self.size_limits(design)
        for use, by_extra, total in zip(limits.by_size, limits.by_extra, limits.upper, strict=True):
            needed, available = (use * above_least).sum(), max(0.0, total - (use * least).sum())
            if needed > available and (use >= 0).all() and not by_extra.any():
                above_least[use > 0] *= available / needed
        return with_sizes(design, least + above_least)
