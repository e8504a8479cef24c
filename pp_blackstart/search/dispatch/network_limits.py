"""The network's limits for one scenario's switching: which ones a point breaks, and the row of each.

A row is given by its factors on the inputs of its step, which `island_flows.py` explains. Voltages and ratings become
rows only once a point has broken them, so the program does not grow with the feeder.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pp_blackstart.physics.flow import polygon_facets
from pp_blackstart.search.dispatch.island_flows import IslandFlow, IslandFlows, NetworkState
from pp_blackstart.search.dispatch.limit_values import NO_LIMITS, LimitKind, LimitList, LimitValues, Monitored
from pp_blackstart.search.dispatch.linear_program import worst_of_each
from pp_blackstart.search.dispatch.scenario_context import ScenarioContext
from pp_blackstart.study.limits.synchronizing import squared_window
from pp_blackstart.study.power_flow.segment_flow import branch_gain
from pp_blackstart.study.solution.schedule import Reserves

# The normals of the polygon that stands for a rating's circle, as (facets, 2), and the angle that each side covers.
_FACETS = polygon_facets()
_FACET_ANGLE = 2 * np.pi / len(_FACETS)
# The polygon comes at most 1.9 % inside the circle. So a flow is within it if its square times this is within the
# square of the rating.
_POLYGON_MARGIN = 1.05
# A branch may exceed its lasting rating by this multiple of the surge that it carries itself (a tuning choice). The
# rules allow more, for a surge anywhere, but a program would then keep some load surging just to overload a line.
_CARRIED_SURGE_FACTOR = 2.0
# Rows on voltages are scaled to be like MW: this much of squared voltage (about 5 % of voltage) is the feeder's load.
_FULL_LOAD_DROP = 0.1
# Inputs that differ by less than this are the same but for rounding.
_ROUNDING = 1e-11
_NO_ISLAND = -1


class InputRows(NamedTuple):
    """Limits of the form `factors @ inputs <= upper`.

    Attributes:
        steps: The step whose inputs each row concerns.
        factors: The coefficients, as (rows, inputs).
        upper: The upper limit of each row.
    """

    steps: np.ndarray
    factors: np.ndarray
    upper: np.ndarray

    def select(self, mask: np.ndarray) -> "InputRows":
        """Return the rows where the mask is true."""
        return InputRows(self.steps[mask], self.factors[mask], self.upper[mask])


class NetworkLimits:
    """The limits on voltages, ratings, taps and synchronizing in one scenario. It adds no rows itself."""

    def __init__(
        self,
        context: ScenarioContext,
        flows: IslandFlows,
        islands: dict[IslandFlow, list[int]],
        *,
        any_surge_excuses: bool,
    ) -> None:
        """`islands` has the steps in which each island exists.

        With `any_surge_excuses`, a surge anywhere on the feeder raises a lasting rating, just as the rules have it.
        Otherwise only the surge that the branch carries does.
        """
        self._context = context
        self._flows = flows
        self._islands = islands
        self._any_surge_excuses = any_surge_excuses
        self._n_inputs = flows.first_output + 6 * len(context.design.batteries)
        self._surge_mva = flows.circuits.items.surge_mva
        self._bus_segments = context.study.feeder.bus_segments
        self._phases = slice(1 if context.one_phase else 3)
        self._voltage_scale = context.study.feeder.load_mw / _FULL_LOAD_DROP
        # For (segments, steps), the position of the segment's island among `islands`.
        self._island_of = np.full(context.switching.live.shape, _NO_ISLAND)
        for k, (island, steps) in enumerate(islands.items()):
            self._island_of[np.ix_(island.circuit.segments, steps)] = k
        self.set_reserves(Reserves.zero(context.study))

    def set_reserves(self, reserves: Reserves) -> None:
        """Tighten the limits by these reserves, in place of any earlier ones."""
        self._reserves = reserves
        self._cached_values: dict[bool, LimitValues] = {}
        # The inputs with which each step has last kept the limits of all elements, and NaN where there are none.
        self._passed_inputs = np.full(1, np.nan)

    def _values(self, *, all_elements: bool = False) -> LimitValues:
        """Return the values of the limits of the watched elements, or of all."""
        monitored = self._flows.all_elements if all_elements else self._flows.watched
        values = self._cached_values.get(all_elements)
        if values is None or values.monitored is not monitored:
            values = LimitValues(self._context.study, monitored, self._context.switching.live, self._reserves)
            self._cached_values[all_elements] = values
        return values

    def state(self, monitored: Monitored, inputs: np.ndarray, steps: np.ndarray) -> NetworkState:
        """Return the monitored voltages and flows in these steps, for each of which `inputs` has a column."""
        state = NetworkState(
            squared=np.zeros((len(monitored.buses), monitored.n_phases, len(steps))),
            flows=np.zeros((len(monitored.branches), 2 * monitored.n_phases, len(steps))),
        )
        for k, island in enumerate(self._islands):
            positions = np.flatnonzero(self._island_of[island.reference_segment, steps] == k)
            if len(positions):
                island.write_state(monitored, inputs[:, positions], positions, state)
        return state

    def broken(self, inputs: np.ndarray, surge: np.ndarray, tolerance: float, *, all_elements: bool) -> LimitList:
        """Return the worst broken limit of each kind in each segment, phase and step.

        `inputs` is (inputs, steps), and `surge` is the surge within the parts' multipliers, as (parts, steps).

        Only the watched elements are checked, unless `all_elements` is set. That is slow, so it skips a step that is
        just like the one before it, or that has passed with the same inputs before.
        """
        all_steps = np.arange(inputs.shape[1])
        if not all_elements:
            return self._broken_in(all_steps, self._values(), inputs, surge, tolerance)
        conditions = np.vstack([inputs, surge, self._island_of])
        differs_from_previous = (np.abs(np.diff(conditions, prepend=np.inf)) > _ROUNDING).any(axis=0)
        has_passed = (np.abs(inputs - self._passed_inputs) < _ROUNDING).all(axis=0)
        is_checked = differs_from_previous & ~has_passed
        steps = all_steps[is_checked]
        broken = self._broken_in(steps, self._values(all_elements=True), inputs[:, steps], surge[:, steps], tolerance)
        self._passed_inputs = np.where(is_checked, inputs, self._passed_inputs)
        self._passed_inputs[:, broken.step] = np.nan
        return broken

    def _broken_in(
        self, steps: np.ndarray, values: LimitValues, inputs: np.ndarray, surge: np.ndarray, tolerance: float
    ) -> LimitList:
        """Return the worst broken limits in these steps, for each of which `inputs` and `surge` have a column."""
        monitored = values.monitored
        if not monitored.n_elements or not len(steps):
            return NO_LIMITS
        state = self.state(monitored, inputs, steps)
        squared = state.squared[:, self._phases]
        broken = []
        for kind, signed in ((LimitKind.HIGH, squared), (LimitKind.LOW, -squared)):
            excess = self._voltage_scale * (signed - values.upper[kind][:, self._phases, steps])
            cells = np.nonzero(excess > tolerance)
            if len(cells[0]):
                broken.append(self._worst(monitored, kind, steps, cells, excess[cells], np.zeros_like(cells[0])))
        emergency = values.upper[LimitKind.EMERGENCY][:, self._phases, steps]
        broken.append(self._overloads(monitored, LimitKind.EMERGENCY, steps, state.flows, emergency, tolerance))
        if self._context.study.settings.field_rules:
            broken.append(self._lasting_overloads(values, steps, state.flows, surge, tolerance))
        return LimitList.joined(broken)

    def _lasting_overloads(
        self, values: LimitValues, steps: np.ndarray, flows: np.ndarray, surge: np.ndarray, tolerance: float
    ) -> LimitList:
        """Return the worst flows that exceed their lasting rating by more than a surge excuses."""
        monitored = values.monitored
        ratings = values.upper[LimitKind.LASTING][:, self._phases, steps]
        n_branches = len(ratings)
        flows = flows[:n_branches]
        overloads = self._overloads(monitored, LimitKind.LASTING, steps, flows, ratings, tolerance)
        if not len(overloads):
            return NO_LIMITS

        # The surge is worked out only for the steps with an overload.
        overloaded_steps = np.unique(overloads.step)
        positions = np.searchsorted(steps, overloaded_steps)
        flows, ratings = flows[..., positions], ratings[..., positions]
        if self._any_surge_excuses:
            feeder_surge_mva = (self._surge_mva @ surge)[positions]
            ratings = ratings + values.lasting_per_surge[:, self._phases, None] * feeder_surge_mva
        else:
            other_inputs = np.zeros((self._n_inputs - len(surge), len(positions)))
            surge_alone = self.state(monitored, np.vstack([surge[:, positions], other_inputs]), overloaded_steps)
            flows = flows - _CARRIED_SURGE_FACTOR * surge_alone.flows[:n_branches]
        return self._overloads(monitored, LimitKind.LASTING, overloaded_steps, flows, ratings, tolerance)

    def _overloads(
        self,
        monitored: Monitored,
        kind: LimitKind,
        steps: np.ndarray,
        flows: np.ndarray,
        ratings: np.ndarray,
        tolerance: float,
    ) -> LimitList:
        """Return the worst flows that exceed these ratings, each with the facet of the polygon that it crosses."""
        p = flows[:, : monitored.n_phases][:, self._phases]
        q = flows[:, monitored.n_phases :][:, self._phases]
        # A reserve can make a rating negative, so its square keeps the sign.
        near = np.nonzero(_POLYGON_MARGIN * (p * p + q * q) > ratings * np.abs(ratings))
        if not len(near[0]):
            return NO_LIMITS
        p, q, ratings = p[near], q[near], ratings[near]
        facets = (np.arctan2(q, p) // _FACET_ANGLE).astype(int) % len(_FACETS)
        excess = _FACETS[facets, 0] * p + _FACETS[facets, 1] * q - ratings
        is_over = excess > tolerance
        if not is_over.any():
            return NO_LIMITS
        cells = [axis[is_over] for axis in near]
        relative_excess = excess / np.abs(ratings)
        return self._worst(monitored, kind, steps, cells, relative_excess[is_over], facets[is_over])

    def _worst(
        self,
        monitored: Monitored,
        kind: LimitKind,
        steps: np.ndarray,
        cells: Sequence[np.ndarray],
        excess: np.ndarray,
        facets: np.ndarray,
    ) -> LimitList:
        """Return, of these broken limits, the one with the largest excess in each segment, phase and step.

        `cells` has their positions among the monitored elements, among the phases, and among `steps`.
        """
        element_positions, phase, step_positions = cells
        element, step = monitored.elements(kind)[element_positions], steps[step_positions]
        segment = self._flows.branch_segments[element] if kind.is_rating else self._bus_segments[element]
        groups = (segment * 3 + phase) * self._context.study.n_steps + step
        return LimitList.of(kind, element, phase, step, facets)[worst_of_each(groups, excess)]

    def watch(self, limits: LimitList) -> None:
        """Watch the elements of these limits from here on. `upper` and `factors` work only for watched elements."""
        self._flows.watched = self._flows.watched.including(limits)

    def applicable(self, limits: LimitList) -> LimitList:
        """Return those limits of another switching sequence that exist in this one too, and watch them all."""
        self.watch(limits)
        applies = (self._islands_of(limits) != _NO_ISLAND) & np.isfinite(self.upper(limits))
        carrying = self._context.switching.carrying
        # The links are the first of the feeder's branches.
        is_link = limits.is_rating & (limits.element < len(carrying))
        applies[is_link] &= carrying[limits.element[is_link], limits.step[is_link]]
        return limits[applies]

    def _islands_of(self, limits: LimitList) -> np.ndarray:
        """Return the position of the island in which each limit lies."""
        # Each element is looked up both as a bus and as a branch. Clipping keeps the wrong look-up within its array.
        as_bus = self._bus_segments.take(limits.element, mode="clip")
        as_branch = self._flows.branch_segments.take(limits.element, mode="clip")
        return self._island_of[np.where(limits.is_rating, as_branch, as_bus), limits.step]

    def upper(self, limits: LimitList) -> np.ndarray:
        """Return the upper limit of each limit's row, less its reserve."""
        values = self._values()
        upper = np.zeros(len(limits))
        for kind in map(LimitKind, np.unique(limits.kind).tolist()):
            is_of_kind = limits.kind == kind
            of_kind = limits[is_of_kind]
            upper[is_of_kind] = values.upper[kind][values.positions(kind, of_kind), of_kind.phase, of_kind.step]
        return upper * np.where(limits.is_rating, 1, self._voltage_scale)

    def factors(self, limits: LimitList) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors of each limit's row on the inputs of its step, and on the surge in each part."""
        by_input = self._input_factors(limits)
        n_parts = len(self._surge_mva)
        by_surge = np.zeros((len(limits), n_parts))
        is_lasting = limits.kind == LimitKind.LASTING
        if self._any_surge_excuses:
            values, lasting = self._values(), limits[is_lasting]
            per_surge = values.lasting_per_surge[values.positions(LimitKind.LASTING, lasting), lasting.phase]
            by_surge[is_lasting] = -np.outer(per_surge, self._surge_mva)
        else:
            by_surge[is_lasting] = -_CARRIED_SURGE_FACTOR * by_input[is_lasting, :n_parts]
        return by_input, by_surge

    def _input_factors(self, limits: LimitList) -> np.ndarray:
        """Return the factors of each limit's row on the inputs of its step.

        A row is a weighted sum of cells of its island's state. All rows have two cells, so that one call gives the
        gradients of all of them. A rating has P and Q, weighted by its facet. A voltage has its square twice, and the
        second has no weight.
        """
        voltage_signs = np.where(limits.kind == LimitKind.LOW, -1, 1)
        voltage_weights = np.outer(voltage_signs, [self._voltage_scale, 0])
        weights = np.where(limits.is_rating[:, None], _FACETS[limits.facet], voltage_weights)
        by_input = np.zeros((len(limits), self._n_inputs))
        island_of_limit = self._islands_of(limits)
        for k, island in enumerate(self._islands):
            rows = np.flatnonzero(island_of_limit == k)
            if not len(rows):
                continue
            inside = limits[rows]
            voltage_cells = island.voltage_cells(inside.element) + inside.phase
            p_cells = island.flow_cells(inside.element) + inside.phase
            # A branch's cells are P on the three phases, and then Q.
            q_cells = p_cells + 3
            cells = np.where(inside.is_rating, [p_cells, q_cells], voltage_cells).T
            by_input[rows] = (island.gradients(cells) * weights[rows, :, None]).sum(axis=1)
        return by_input

    def _voltage_factors(self, bus: int, t: int) -> np.ndarray:
        """Return the factors of a bus's squared voltages in a step, as (3, inputs)."""
        island = list(self._islands)[self._island_of[self._bus_segments[bus], t]]
        return island.gradients(island.voltage_cells(np.array([bus])) + np.arange(3))

    def synchronizing_rows(self) -> InputRows:
        """Return the rows that keep the voltages across a smart switch within the window when it synchronizes.

        There is one for each phase and for each side being the higher.
        """
        study = self._context.study
        steps, factors, uppers = [], [], []
        for link, t in np.argwhere(self._context.switching.synchronizing).tolist():
            branch = study.feeder.links[link].branch
            slope, offset = squared_window(study, link)
            sides = (
                branch_gain(branch) @ self._voltage_factors(branch.ends[0], t),
                self._voltage_factors(branch.ends[1], t),
            )
            for phase in range(3)[self._phases]:
                for side in (0, 1):
                    higher, lower = sides[side][phase], sides[1 - side][phase]
                    steps.append(t)
                    factors.append(self._voltage_scale * (higher - lower * slope))
                    uppers.append(self._voltage_scale * (offset - 2 * self._reserves.window_pu[link, side, phase, t]))
        return InputRows(np.array(steps, int), np.reshape(factors, (-1, self._n_inputs)), np.array(uppers))

    def tap_rows(self) -> InputRows:
        """Return the rows that keep the boost of each regulator in an island within what its taps can give."""
        steps: list[int] = []
        factors = []
        for island, island_steps in self._islands.items():
            for control in island.circuit.controls[1:]:
                inlet = control.inlet_weights @ island.gradients(control.inlet)
                least_share, most_share = control.boost_range
                boost = self._flows.boosts.start + control.regulator
                below_lowest_tap = least_share * inlet
                below_lowest_tap[boost] -= 1
                above_highest_tap = -most_share * inlet
                above_highest_tap[boost] += 1
                for row in (below_lowest_tap, above_highest_tap):
                    steps += island_steps
                    factors += [self._voltage_scale * row] * len(island_steps)
        return InputRows(np.array(steps, int), np.reshape(factors, (-1, self._n_inputs)), np.zeros(len(steps)))
