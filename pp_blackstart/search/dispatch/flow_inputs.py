"""The inputs of one scenario's power flows in terms of the program's columns, and the rows that are written in them.

`island_flows.py` says what the inputs of a step are. Each is the sum of a constant that the switching settles and of a
linear expression. The exception is the multiplier of a load with a switch, which is a mix of that load's patterns.
"""

from typing import NamedTuple

import numpy as np

from pp_blackstart.search.dispatch.island_flows import IslandFlow, IslandFlows
from pp_blackstart.search.dispatch.linear_program import Entries, Linear
from pp_blackstart.search.dispatch.load_columns import LoadColumns
from pp_blackstart.search.dispatch.scenario_context import ScenarioContext
from pp_blackstart.search.dispatch.source_limits import SourceLimits
from pp_blackstart.study.solution.schedule import previous_step

# The weights of the preferences, beside 1 for a MW of a source's power. They are tuning choices, which the search on
# the exact model shares.
# This one is for a MW of curtailed PV.
CURTAILING_WEIGHT = 2
# These are for a regulator's boost and for a reference's squared voltage away from 1 pu, in units of the feeder's load.
TAP_WEIGHT, VOLTAGE_WEIGHT = 1.0, 0.3
# A reference's squared voltage may be this far from 1 pu. The bound only keeps the program bounded until the limits on
# voltages are rows.
_MOST_VOLTAGE_OFFSET = 2.0


class SettledParts(NamedTuple):
    """The multipliers of the parts that come on with their segment, as (parts, steps). Other parts have zeros.

    Attributes:
        normal: The multiplier without the surge, and for PV before it is curtailed.
        surge: The cold-load surge on top of it.
    """

    normal: np.ndarray
    surge: np.ndarray


class _RowBatch(NamedTuple):
    """Rows that were added together, with the step of each and its factors on the parts' multipliers."""

    rows: np.ndarray
    steps: np.ndarray
    by_multiplier: np.ndarray


class FlowInputs:
    """The inputs of all steps of one scenario. It adds the columns for curtailing PV, for voltages and for taps.

    Attributes:
        variable: The linear expression in each input, as (inputs, steps).
        regulator_is_live: Whether each regulator lies in an island, as (regulators, steps).
    """

    def __init__(
        self,
        context: ScenarioContext,
        flows: IslandFlows,
        islands: dict[IslandFlow, list[int]],
        settled: SettledParts,
        sources: SourceLimits,
        loads: LoadColumns,
    ) -> None:
        """`islands` has the steps in which each island exists."""
        self._context = context
        self._flows = flows
        self._sources = sources
        self._loads = loads
        self._settled_surge = settled.surge
        self._batches: list[_RowBatch] = []
        feeder, program = context.study.feeder, context.program

        curtailment = self._add_curtailment(settled.normal)
        voltage_is_set, self.regulator_is_live = self._controls_in_use(islands)
        preference = context.preference * feeder.load_mw
        voltages = program.add_signed(voltage_is_set, most=_MOST_VOLTAGE_OFFSET, preference=VOLTAGE_WEIGHT * preference)
        boosts = program.add_signed(
            self.regulator_is_live, most=flows.most_boost[:, None], preference=TAP_WEIGHT * preference
        )
        output = sources.output
        one_row_a_power = (-1, *output.columns.shape[2:])
        outputs = Linear(output.columns.reshape(one_row_a_power), output.factors.reshape(one_row_a_power))
        self.variable = Linear.stack([curtailment, sources.storage_mw, voltages, boosts, outputs])
        self._varying = np.flatnonzero(self.variable.columns.any(axis=(1, 2)))

        self._constant = np.zeros(self.variable.shape)
        self._constant[flows.parts] = settled.normal + settled.surge
        nominal_pu = [segment.grid_vm_pu or 1.0 for segment in feeder.segments]
        self._constant[flows.voltages][::3] = np.array([[vm_pu**2] for vm_pu in nominal_pu])

    def _add_curtailment(self, multipliers: np.ndarray) -> Linear:
        """Add the share of each segment's PV that is curtailed, and return how that changes each part's multiplier."""
        context, items = self._context, self._flows.circuits.items
        if context.study.settings.pv_curtailable:
            curtailable = multipliers * items.is_pv[:, None]
        else:
            curtailable = np.zeros(multipliers.shape)
        # A part's power counts as drawn, so that of PV is negative.
        available_mw = -items.sum_by_item[: items.n_segments] @ (items.part_mw[:, None] * curtailable)
        preference = CURTAILING_WEIGHT * context.preference * available_mw
        by_segment = context.program.add_columns(available_mw > 0, lower=0, upper=1, preference=preference)
        by_part = np.where(items.is_pv[:, None], by_segment[items.segment_of_item[items.item_of_part]], 0)
        return Linear.of(by_part) * -curtailable

    def _controls_in_use(self, islands: dict[IslandFlow, list[int]]) -> tuple[np.ndarray, np.ndarray]:
        """Return in which steps the program chooses each of the voltage inputs, and each regulator's boost."""
        study = self._context.study
        voltage_is_set = np.zeros((3 * len(study.feeder.segments), study.n_steps), bool)
        regulator_is_live = np.zeros((len(study.feeder.regulators), study.n_steps), bool)
        for island, steps in islands.items():
            phase_a = 3 * island.reference_segment
            if not island.is_grid:
                voltage_is_set[phase_a, steps] = True
            if not island.has_equal_phases and not self._context.one_phase:
                voltage_is_set[phase_a + 1 : phase_a + 3, steps] = True
            for regulator in island.regulators:
                regulator_is_live[regulator, steps] = True
        return voltage_is_set, regulator_is_live

    def prefer_steady_set_points(self) -> None:
        """Of equally good points, prefer the one whose voltages, taps and reactive powers move least between steps."""
        context, output = self._context, self._sources.output
        program, load_mw = context.program, context.study.feeder.load_mw
        voltages = self.variable[self._flows.voltages][::3]
        boosts = self.variable[self._flows.boosts]
        reactive = (output[:, 3] + output[:, 4] + output[:, 5]) * (VOLTAGE_WEIGHT / load_mw)
        set_points = Linear.stack([voltages, boosts, reactive])
        exists = np.asarray(set_points.columns.any(axis=-1))
        continues = exists & previous_step(exists)
        # A single move weighs as much as being that far off throughout.
        preference = context.preference * context.study.n_steps * load_mw
        moves = program.add_signed(continues, most=np.inf, preference=preference)
        program.add_equations(Entries.of((set_points - set_points.previous_step() - moves)[continues]))

    def at(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the inputs at a point as (inputs, steps), and the surge within the multipliers as (parts, steps)."""
        inputs = self._constant + self.variable.at(point)
        surge = self._settled_surge.copy()
        inputs[self._loads.parts], surge[self._loads.parts] = self._loads.multipliers(point)
        return inputs, surge

    def enter_next_rows(
        self, steps: np.ndarray, by_input: np.ndarray, by_surge: np.ndarray | None = None
    ) -> tuple[Entries, np.ndarray]:
        """Return the entries of the rows that the program gets next, and the constant in each.

        The caller has to add exactly those rows next. Each concerns one of the `steps`. It has factors on that step's
        inputs as (rows, inputs), and may have more on the surge within the parts' multipliers as (rows, parts).
        """
        n_rows = len(steps)
        if by_surge is None:
            by_surge = np.zeros((n_rows, len(self._settled_surge)))
        terms = self.variable[self._varying[None], steps[:, None]] * by_input[:, self._varying]
        row_of_term = np.arange(n_rows).repeat(terms.columns[0].size)
        variable_entries = Entries(n_rows, row_of_term, terms.columns.ravel(), terms.factors.ravel())

        by_multiplier = by_input[:, self._flows.parts]
        self._batches.append(_RowBatch(self._context.program.n_rows + np.arange(n_rows), steps, by_multiplier))
        pattern_entries, constants = self._loads.enter_next_rows(steps, by_multiplier, by_surge)
        from_inputs = (by_input * self._constant.T[steps]).sum(axis=1)
        from_surge = (by_surge * self._settled_surge.T[steps]).sum(axis=1)
        constants += from_inputs + from_surge
        return Entries.summed([variable_entries, pattern_entries]), constants

    def marginal_costs(self, direct_costs: np.ndarray, duals: np.ndarray) -> np.ndarray:
        """Return by how much the program's value rises with each part's multiplier in each step.

        That is the multiplier's direct cost in the objective, and what it costs through the rows at their duals. Rows
        that are newer than the duals do not count.
        """
        costs = direct_costs.copy()
        for batch in self._batches:
            if batch.rows[-1] < len(duals):
                np.subtract.at(costs.T, batch.steps, duals[batch.rows, None] * batch.by_multiplier)
        return costs
