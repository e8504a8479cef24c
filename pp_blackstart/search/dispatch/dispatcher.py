"""Build and solve the linear program that chooses loads, outputs, taps and sizes for given switching.

The program starts small. Each round solves it, adds rows for the limits that the solution breaks, and adds columns for
the load patterns that would improve it. It is solved once there is nothing left to add.

Checking the whole network is slow. So most rounds check only the watched elements, at which a limit has been broken
before. `Dispatcher.check_all_limits` makes sure of the rest.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from pp_blackstart.search.design.first_stage import FirstStage
from pp_blackstart.search.dispatch.island_flows import IslandFlows
from pp_blackstart.search.dispatch.linear_program import Entries, LinearProgram
from pp_blackstart.search.dispatch.load_columns import LoadColumns, PricedPatterns
from pp_blackstart.search.dispatch.load_sharing import LoadSharing
from pp_blackstart.search.dispatch.scenario_block import ScenarioBlock, WarmStart
from pp_blackstart.search.dispatch.scenario_context import ScenarioContext
from pp_blackstart.search.dispatch.size_vector import is_new, size_ranges, sizes_of, with_sizes
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.highs import GrowingLp, SolverTrouble
from pp_blackstart.study.design import Design
from pp_blackstart.study.solution.schedule import Reserves, Schedule, Switching
from pp_blackstart.study.study import Study
from pp_blackstart.validation.ac.reserves import AcCheck, AcOutcome, largest_reserves

# A limit is broken if it is exceeded by this share of the feeder's load. It is a margin for the solver's tolerance.
_TOLERANCE = 2e-8
# A solution keeps its limits if none is exceeded by more than this multiple of that margin.
_KEPT_TOLERANCE = 10

# The remaining constants are tuning choices.
# A preference, and the penalty for exceeding a limit, are these multiples of what a MW of load is worth for a step.
_PREFERENCE, _PENALTY = 2e-4, 2000.0
# The penalty also has this multiple of the cost of a MVA and a MWh, so that buying is cheaper than exceeding a limit.
_PENALTY_PER_SIZE_COST = 100
# More patterns are added only if they could gain this share of what a step of all load is worth.
_NOTABLE_GAIN = 2e-3
# They are not added either if the value has moved by less than that in so many rounds.
_STALL_ROUNDS = 4
# Each column makes every later solve slower. So a pattern is added only if it gains this share of the mean gain.
_LEAST_SHARE_OF_MEAN_GAIN = 0.9
# A program that is not solved after so many rounds counts as having no solution.
_MOST_ROUNDS = 300
# After a check of the whole network has found nothing, the next is due after so many calls of `optimise`.
_CALLS_BETWEEN_FULL_CHECKS = 12
# The ratio of two ratings that share load may change by these shares, one after another. The last makes sharing exact.
_RATIO_CHANGES = (0.0, 0.15, 0.05, 0.0)
# So many of those solves ignore the cutoff, since the later ones may still gain much.
_SOLVES_WITHOUT_CUTOFF = 2
# A solve that only guides the next is rougher: this much without load sharing, and this much more per change of ratio.
_ROUGHNESS_WITHOUT_SHARING, _ROUGHNESS_PER_RATIO_CHANGE = 10, 30
# Branching on patterns ends within this share of what a step of all load is worth, or after so many nodes.
_BRANCHING_GAP, _MOST_NODES = 0.02, 1000


class SizeFreedom(Enum):
    """What the program may do with the sizes of new batteries: keep them, enlarge them, or choose them freely."""

    FIXED = auto()
    LARGER = auto()
    FREE = auto()


@dataclass(frozen=True, eq=False)
class ScenarioInput:
    """What a program is given about one of its scenarios.

    Attributes:
        switching: The switching sequence, which the program cannot change.
        weight: The scenario's weight in the objective.
        warm_start: What a similar program has learnt.
        reserves: The margins to keep to the limits, for what the lossless power flow omits.
        hours: For how long each item's load counts in the objective, as (items, steps). By default that is the time
            for which it is served in the step, times the weight.
        on: The statuses at which the loads with a switch are held, as (loads, steps). By default they are free.
    """

    switching: Switching
    weight: float
    warm_start: WarmStart | None = None
    reserves: Reserves | None = None
    hours: np.ndarray | None = None
    on: np.ndarray | None = None


@dataclass(eq=False)
class DispatchContext:
    """What all programs of one task share.

    Attributes:
        first_stage: The rules on the design.
        flows: The islands' power flows, with the elements that are watched.
        one_phase: Whether the feeder is balanced, so that phase a stands for all three.
        ac_check: The AC power flows that give the reserves. With None, plans stay lossless.
        dives_thoroughly: Whether the dive tries all its ways to make loads whole, of which the best is kept.
    """

    study: Study
    first_stage: FirstStage
    flows: IslandFlows
    one_phase: bool
    ac_check: AcCheck | None
    clock: Clock
    dives_thoroughly: bool = False


class Dispatcher:
    """The linear program of one design and some scenarios. Scenarios go by their position in the study.

    Attributes:
        scenario_blocks: The columns and rows of each scenario.
        reserves: The reserves in force, for the scenarios that have any.
        point: The latest solution. It is empty before the first solve.
        value: The design's cost plus the scenarios' weighted values at that point, with any penalties. It is infinite
            if there is no solution, or none below the cutoff.
        step_worth: What one step of all load is worth in these scenarios. It is the yardstick for gains and losses.
    """

    def __init__(
        self,
        context: DispatchContext,
        design: Design,
        inputs: Mapping[int, ScenarioInput],
        freedom: SizeFreedom,
        *,
        any_surge_excuses: bool = False,
    ) -> None:
        """Build the program, without solving it.

        With `any_surge_excuses`, a surge anywhere on the feeder excuses a branch's overload, just as the rules have it.
        Otherwise only the surge that the branch carries does.
        """
        self.context = context
        self._design = design
        self._inputs = inputs
        study, costs = context.study, context.study.settings.costs
        weights = [scenario_input.weight for scenario_input in inputs.values()]
        self._mw_step_worth = _mw_step_worth(study)
        self.step_worth = self._mw_step_worth * study.feeder.load_mw * sum(weights)
        self._tolerance = _TOLERANCE * study.feeder.load_mw

        self._solver = GrowingLp(context.clock)
        size_penalty = _PENALTY_PER_SIZE_COST * (abs(costs.mva) + abs(costs.mwh))
        penalty = _PENALTY * self._mw_step_worth * max(weights) + size_penalty
        self._program = LinearProgram(self._solver, scale=1 / (self._mw_step_worth * max(weights)), penalty=penalty)
        cost_without_sizes = self._add_sizes(freedom)
        self.scenario_blocks = {k: self._add_block(k, freedom, any_surge_excuses=any_surge_excuses) for k in inputs}
        self._sharing = LoadSharing(
            self._program,
            self._solver,
            design,
            self._size_columns,
            [block.sources.droop.synchronous_pairs() for block in self.scenario_blocks.values()],
            sizes_vary=freedom is not SizeFreedom.FIXED,
            preference=_PREFERENCE * self.step_worth,
        )
        self._constant = sum(block.constant for block in self.scenario_blocks.values()) + cost_without_sizes

        self.reserves = {k: entry.reserves for k, entry in inputs.items() if entry.reserves is not None}
        self.point = np.zeros(0)
        self.value = math.inf
        self._duals = np.zeros(0)
        self._slack_columns = np.zeros(0, int)
        self._calls_until_full_check = 0

    def _add_sizes(self, freedom: SizeFreedom) -> float:
        """Add the sources' sizes and their limits. Return the part of the design's cost that the sizes leave out."""
        study, design, costs = self.context.study, self._design, self.context.study.settings.costs
        sizes = sizes_of(design)
        least, most = size_ranges(study, design)
        self._least_sizes = least if freedom is SizeFreedom.FREE else sizes
        self._most_sizes = sizes if freedom is SizeFreedom.FIXED else np.maximum(most, sizes)
        is_battery = [not battery.fuelled for battery in design.batteries]
        unit_costs = np.outer([costs.mva, costs.mwh], is_battery)
        self._size_columns = self._program.add_columns(
            np.ones(sizes.shape, bool),
            lower=self._least_sizes,
            upper=self._most_sizes,
            cost=unit_costs,
            # Where a size costs nothing, the smallest that is as good is wanted.
            preference=np.where(unit_costs == 0, _PREFERENCE, 0.0),
        )
        if freedom is not SizeFreedom.FIXED and is_new(design).any():
            self._add_size_limits()
        return study.market.cost_of(design) - float((unit_costs * sizes).sum())

    def _add_size_limits(self) -> None:
        """Add the first stage's rules on the sizes, such as the budgets."""
        limits = self.context.first_stage.size_limits(self._design)
        is_extra = np.ones(len(limits.extra_lower), bool)
        extra_columns = self._program.add_columns(is_extra, lower=limits.extra_lower, upper=limits.extra_upper)
        matrix = np.hstack([limits.by_size.reshape(len(limits.upper), self._size_columns.size), limits.by_extra])
        entries = Entries.dense(matrix, np.append(self._size_columns, extra_columns))
        # The design's own sizes count as within the limits, so that the program always has a solution.
        self._program.add_limits(entries, np.maximum(limits.upper, limits.at_design), hard=True)

    def _add_block(self, scenario_index: int, freedom: SizeFreedom, *, any_surge_excuses: bool) -> ScenarioBlock:
        """Add a scenario's columns and first rows to the program, and return them."""
        study, flows = self.context.study, self.context.flows
        scenario, scenario_input = study.scenarios[scenario_index], self._inputs[scenario_index]
        scenario_context = ScenarioContext(
            program=self._program,
            study=study,
            design=self._design,
            size_columns=self._size_columns,
            scenario=scenario,
            switching=scenario_input.switching,
            one_phase=self.context.one_phase,
            weight=scenario_input.weight,
            preference=_PREFERENCE * self._mw_step_worth * scenario_input.weight,
        )
        hours = scenario_input.hours
        if hours is None:
            hours = scenario_input.weight * study.window(scenario).served_h[flows.circuits.items.segment_of_item]
        block = ScenarioBlock(scenario_context, flows, hours, any_surge_excuses=any_surge_excuses)
        if freedom is SizeFreedom.FIXED and study.settings.field_rules:
            block.inputs.prefer_steady_set_points()
        if scenario_input.reserves is not None:
            block.set_reserves(scenario_input.reserves)
        block.seed(scenario_input.warm_start)
        if scenario_input.on is not None:
            block.loads.fix_statuses(scenario_input.on)
        return block

    def optimise(self, cutoff: float = math.inf, *, roughly: float = 1.0) -> float:
        """Solve the program, and return its value, or infinity as soon as that is sure to be above `cutoff`.

        Patterns are added while they promise a notable gain, and `roughly` is a factor on what counts as notable.
        Limits that are not watched are checked only now and then, so the solution may break one.
        """
        notable_gain = roughly * _NOTABLE_GAIN * self.step_worth
        self._calls_until_full_check -= 1
        values = []
        # While checks of the network keep finding broken limits, each round has one.
        network_is_suspect = True
        for _ in range(_MOST_ROUNDS):
            if not self._solve():
                break
            best_patterns = self._best_patterns()
            possible_gain = sum(patterns.gains.clip(min=0).sum() for patterns in best_patterns.values())
            if self.value - possible_gain > cutoff:
                break
            # The possible gain is only a bound, and the last rounds often creep towards it.
            values.append(self.value)
            has_stalled = len(values) > _STALL_ROUNDS and np.ptp(values[-_STALL_ROUNDS - 1 :]) < notable_gain
            patterns_pay = possible_gain > notable_gain and not has_stalled

            has_grown = self._add_broken_source_limits()
            if network_is_suspect or not (has_grown or patterns_pay):
                network_is_suspect = self._add_broken_network_limits(all_elements=False)
                has_grown |= network_is_suspect
            if patterns_pay:
                has_grown |= self._add_patterns(best_patterns, possible_gain)
            if not has_grown:
                network_is_suspect = self._check_network_last(watched_too=patterns_pay)
                if not network_is_suspect:
                    return self.value
        self.value = math.inf
        return self.value

    def _solve(self) -> bool:
        """Solve the program as it stands, and return whether the solver has found its optimum."""
        try:
            self.point, scaled_duals = self._solver.solve()
        except SolverTrouble:
            return False
        self._duals = scaled_duals / self._program.scale
        self.value = float(self._program.cost @ self.point) + self._constant
        return True

    def _best_patterns(self) -> dict[LoadColumns, PricedPatterns]:
        """Return, for each scenario's loads, the best pattern of each load that still has a choice."""
        best_patterns = {}
        for block in self.scenario_blocks.values():
            free = block.loads.free
            if len(free):
                best_patterns[block.loads] = block.loads.best_patterns(self._duals, free)
        return best_patterns

    def _add_patterns(self, best_patterns: dict[LoadColumns, PricedPatterns], possible_gain: float) -> bool:
        """Add the patterns that gain most, and return whether any of them was new."""
        n_loads = sum(len(patterns.loads) for patterns in best_patterns.values())
        least_gain = _LEAST_SHARE_OF_MEAN_GAIN * possible_gain / n_loads
        n_added = 0
        for loads, patterns in best_patterns.items():
            pays = patterns.gains > least_gain
            n_added += loads.add_patterns(patterns.loads[pays], patterns.on[pays])
        return n_added > 0

    def _add_broken_source_limits(self) -> bool:
        """Add rows for the limits of sources and stores that the point breaks, and return whether there were any."""
        n_added = sum(
            block.add_broken_source_limits(self.point, self._tolerance) for block in self.scenario_blocks.values()
        )
        return n_added > 0

    def _add_broken_network_limits(self, *, all_elements: bool) -> bool:
        """Add rows for the limits of the network that the point breaks, and return whether there were any."""
        n_added = sum(
            block.add_broken_network_limits(self.point, self._tolerance, all_elements=all_elements)
            for block in self.scenario_blocks.values()
        )
        if all_elements:
            self._calls_until_full_check = 0 if n_added else _CALLS_BETWEEN_FULL_CHECKS
        return n_added > 0

    def _check_network_last(self, *, watched_too: bool) -> bool:
        """Check the network before a solution is accepted, and return whether that has added rows.

        All elements are checked if that is due. `watched_too` is for a round that may not have checked those yet.
        """
        if watched_too and self._add_broken_network_limits(all_elements=False):
            return True
        if self._calls_until_full_check > 0:
            return False
        return self._add_broken_network_limits(all_elements=True)

    def check_all_limits(self, cutoff: float = math.inf) -> float:
        """Check the limits of all elements, solve again if one is broken, and return the value."""
        if self.value < math.inf and self._add_broken_network_limits(all_elements=True):
            self.optimise(cutoff)
        return self.value

    def optimise_sizes(self, cutoff: float = math.inf) -> float:
        """Do the same as `optimise`, but let the ratings of sources that share load change their ratio.

        It starts from the ratings that are best without load sharing. Their value is a bound, which tells at once if
        the cutoff is out of reach.
        """
        if not self._sharing.ties_ratings:
            return self.optimise(cutoff)
        self._sharing.suspend()
        self.optimise(cutoff, roughly=_ROUGHNESS_WITHOUT_SHARING)
        self._sharing.resume()
        for k, ratio_change in enumerate(_RATIO_CHANGES):
            if self.value == math.inf:
                break
            self._sharing.linearize(self.point, ratio_change)
            loose_cutoff = math.inf if k < _SOLVES_WITHOUT_CUTOFF else cutoff + self.step_worth * ratio_change
            self.optimise(loose_cutoff, roughly=1 + _ROUGHNESS_PER_RATIO_CHANGE * ratio_change)
        return self.value

    def branch_on_patterns(self, loads: LoadColumns) -> np.ndarray | None:
        """Return the best point that HiGHS finds with one known pattern for each of these loads, or None.

        That point keeps only the limits that have a row so far. The program and its own point stay as they are.
        """
        return self._solver.branch(
            whole=loads.pattern_columns,
            zero=self._program.excess_columns,
            abs_gap=_BRANCHING_GAP * self.step_worth * self._program.scale,
            nodes=_MOST_NODES,
        )

    def allow_energy_slack(self) -> None:
        """Let the sources use more energy than they have, at a price.

        That stands for leaving load dark which comes on with its segment, and which the program cannot switch off.
        """
        columns = np.concatenate([block.sources.energy_slack for block in self.scenario_blocks.values()])
        self._slack_columns = np.unique(columns[columns > 0])
        count = len(self._slack_columns)
        self._solver.set_column_bounds(self._slack_columns, np.zeros(count), np.full(count, np.inf))

    @property
    def uses_energy_slack(self) -> bool:
        """Whether a source uses more energy than it has at the present point."""
        return bool(self.point[self._slack_columns].sum() > self._tolerance)

    @property
    def keeps_limits(self) -> bool:
        """Whether there is a solution, and it exceeds none of the limits that have a row."""
        if self.value == math.inf:
            return False
        return bool(self.point[self._excess_columns].max(initial=0) <= _KEPT_TOLERANCE * self._tolerance)

    @property
    def penalty(self) -> float:
        """The part of the value that is the penalty for exceeding limits."""
        if self.keeps_limits:
            return 0.0
        columns = self._excess_columns
        return float(self._program.cost[columns] @ self.point[columns])

    @property
    def _excess_columns(self) -> np.ndarray:
        """The columns that measure the excess over a limit, without those that are newer than the point."""
        columns = self._program.excess_columns
        return columns[columns < len(self.point)]

    @property
    def design(self) -> Design:
        """The design with the sizes of the present point."""
        return with_sizes(self._design, self.point[self._size_columns].clip(self._least_sizes, self._most_sizes))

    def give_up(self) -> None:
        """Count the program as having no solution, until it is solved again."""
        self.value = math.inf

    def schedule(self, scenario_index: int, *, whole: bool = True) -> Schedule:
        """Return a scenario's schedule at the present point. Unless its loads are `whole`, it is a relaxed one."""
        return self.scenario_blocks[scenario_index].schedule(self.point, whole=whole)

    def check_in_ac(self, scenario_index: int, schedule: Schedule) -> AcOutcome:
        """Run a scenario's schedule through the AC power flows, with the sizes of the present point."""
        assert self.context.ac_check is not None
        self.context.clock.check()
        return self.context.ac_check.check(self.design, scenario_index, schedule)

    def set_reserves(self, scenario_index: int, reserves: Reserves, *, never_lower: bool = False) -> None:
        """Give a scenario these reserves. With `never_lower`, each stays at least as large as it is."""
        if never_lower and scenario_index in self.reserves:
            reserves = largest_reserves([reserves, self.reserves[scenario_index]])
        self.reserves[scenario_index] = reserves
        self.scenario_blocks[scenario_index].set_reserves(reserves)

    def correct_for_ac(self) -> float:
        """Set the reserves to the errors that AC shows at the present point, solve again, and return the value."""
        if self.context.ac_check is None or self.value == math.inf:
            return self.value
        for scenario_index in self.scenario_blocks:
            outcome = self.check_in_ac(scenario_index, self.schedule(scenario_index, whole=False))
            self.set_reserves(scenario_index, outcome.errors)
        return self.optimise()

    def updated_input(self, scenario_index: int, *, hold_loads: bool = False) -> ScenarioInput:
        """Return a scenario's input for a later program, with this one's warm start and reserves.

        With `hold_loads`, its loads are held at their present statuses. Otherwise they are free.
        """
        block = self.scenario_blocks[scenario_index]
        return replace(
            self._inputs[scenario_index],
            warm_start=block.warm_start(self.point, self._duals),
            reserves=self.reserves.get(scenario_index),
            on=block.loads.statuses(self.point) if hold_loads else None,
        )


def _mw_step_worth(study: Study) -> float:
    """Return what an average MW of the load is worth for one step, or 1 if no load is worth anything."""
    worth = np.abs(study.worth.per_hour).sum() / study.feeder.load_mw * study.time.step_h
    return worth if worth else 1.0
