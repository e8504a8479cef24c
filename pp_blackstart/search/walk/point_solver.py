"""Find an island's operating point for given loads, and the limits that it breaks.

The point comes from the linear power flow. If it has to hold in AC too, the AC power flows measure the linear model's
errors. The limits are then tightened by those errors, and the voltage controls are set again.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_blackstart.physics.flow import polygon_facets
from pp_blackstart.search.walk.circuit import SLACK_CONTROL
from pp_blackstart.search.walk.items import Items
from pp_blackstart.search.walk.operating_point import AcErrors, BrokenLimit, FlowRequest, OperatingPoint
from pp_blackstart.search.walk.regulation import regulate, tap_positions
from pp_blackstart.study.power_flow.ac_case import AcCase
from pp_blackstart.study.power_flow.nodal_solver import NodalSolver
from pp_blackstart.validation.ac.replay import AC_TOLERANCE_PU, AC_TOLERANCE_RATING_SHARE

# A step may use this share of the tolerances of `verify`. A tuning choice.
_TOLERANCE_SHARE = 0.4
_VOLTAGE_TOLERANCE_PU = _TOLERANCE_SHARE * AC_TOLERANCE_PU
_RATING_TOLERANCE = _TOLERANCE_SHARE * AC_TOLERANCE_RATING_SHARE
# A point is checked in AC at most so often. A tuning choice.
_MAX_AC_ROUNDS = 3
# Two states that differ by less than this are alike, so that AC need not check both. A tuning choice.
_ALIKE_STATES = 1e-4
# An AC power flow without a solution gives no error to measure. The lowest voltage then has to rise by this much.
_RISE_AFTER_COLLAPSE_PU = 0.03
# Of each kind of limit, only so many of the worst broken ones are reported. A tuning choice.
_MAX_BROKEN_LIMITS = 16
# Margins for rounding: in any limit, in a regulator's boost, and in the balance of a source's squared voltages.
_EXCESS_TOLERANCE = 1e-9
_BOOST_TOLERANCE = 1e-6
_PHASE_MISMATCH_TOLERANCE = 1e-7
# A rating is a polygon inside its circle, and gives up at most 1.9 % of it. Power that is further inside is safe.
_POLYGON_MARGIN = 1.02
_FACETS = polygon_facets()


class _PointLimits(NamedTuple):
    """The limits for one request.

    Attributes:
        linear_pu, ac_pu: (2, buses, 3). The lowest and the highest voltage, in the linear model and in AC.
        loading: (branches,). The highest share of its rating that each branch may carry.
    """

    linear_pu: np.ndarray
    ac_pu: np.ndarray
    loading: np.ndarray

    def voltage_band(self, ac_errors: AcErrors | None, tolerance_pu: float) -> np.ndarray:
        """Return, as (2, buses, 3), the limits on the linear voltages with which those in AC hold too."""
        if ac_errors is None:
            return self.linear_pu
        linear_low, linear_high = self.linear_pu
        ac_low, ac_high = self.ac_pu
        low = np.maximum(linear_low, ac_low + ac_errors.lower_pu - tolerance_pu)
        high = np.minimum(linear_high, ac_high - ac_errors.higher_pu + tolerance_pu)
        return np.array([low, high])


class PointSolver:
    """Finds the operating points of one island throughout a walk. They have to hold in all the AC `power_flows`.

    Attributes:
        loss_mw: The losses in the latest AC power flow, or 0 before the first.
    """

    def __init__(self, items: Items, power_flows: Sequence[NodalSolver]) -> None:
        self._items = items
        self._study = items.study
        self._power_flows = power_flows
        self._latest: OperatingPoint | None = None
        self.loss_mw = 0.0

    def solve(self, request: FlowRequest, boosts: Mapping[int, float]) -> OperatingPoint:
        """Return the operating point for a request, with the limits that it breaks.

        The regulators keep these `boosts` where they can. Under the field rules the slack keeps its latest voltage too.
        """
        latest = self._latest
        if latest is not None and latest.request.key == request.key:
            return latest
        if latest is not None and self._study.settings.field_rules:
            boosts = {**boosts, SLACK_CONTROL: float(latest.slack_vm_pu**2)}
        limits = self._limits(request)
        unregulated = request.circuit.solve(request.multipliers, request.other_p_mw, request.other_shares)
        point = self._regulate(request, unregulated, limits, boosts, ac_errors=None)
        if self._power_flows and not point.broken_limits:
            # The latest errors on the same circuit are a good first guess.
            if latest is not None and latest.circuit is request.circuit and latest.ac_errors is not None:
                point = self._regulate(request, unregulated, limits, boosts, latest.ac_errors)
            point = self._check_in_ac(point, unregulated, limits)
        self._latest = point
        return point

    def _check_in_ac(self, point: OperatingPoint, unregulated: np.ndarray, limits: _PointLimits) -> OperatingPoint:
        """Return the point with the limits that it breaks in AC, after the controls have tried to mend those."""
        for ac_round in range(_MAX_AC_ROUNDS):
            ac_errors = self._ac_errors(point)
            if ac_errors is None:
                return self._collapsed(point, limits)
            self.loss_mw = ac_errors.loss_mw
            point = replace(point, ac_errors=ac_errors, broken_limits=self._broken_limits(point, limits, ac_errors))
            if not point.broken_limits or ac_round == _MAX_AC_ROUNDS - 1:
                break
            moved = self._regulate(point.request, unregulated, limits, point.boosts, ac_errors)
            # A first move that falls short gets another round if it has gone far, as its errors may differ then.
            if moved.broken_limits and (ac_round > 0 or np.allclose(moved.state, point.state, atol=_ALIKE_STATES)):
                return moved
            point = moved
        return point

    def _collapsed(self, point: OperatingPoint, limits: _PointLimits) -> OperatingPoint:
        """Return a point that has no AC solution, with its lowest voltages marked as too low."""
        has_phase = point.circuit.has_phase
        lowest_pu = point.vm_pu.min(where=has_phase, initial=np.inf)
        _, high_pu = limits.linear_pu
        low_pu = np.where(has_phase, lowest_pu + _RISE_AFTER_COLLAPSE_PU, 0.0)
        raised = limits._replace(linear_pu=np.array([low_pu, high_pu]))
        return replace(point, broken_limits=self._broken_limits(point, raised, ac_errors=None))

    def _limits(self, request: FlowRequest) -> _PointLimits:
        circuit, window, allowance = request.circuit, request.window, self._study.overload_allowance
        linear_pu = circuit.only_on_present_phases(self._study.voltage_limits[circuit.buses].T[:, :, None])
        ac_pu = linear_pu.copy()
        if window is not None and window.bus in circuit.buses:
            bus = circuit.position_of_bus(window.bus)
            for (low, high), target_pu in ((linear_pu, window.linear_pu), (ac_pu, window.ac_pu)):
                low[bus] = np.maximum(low[bus], target_pu - window.width_pu)
                high[bus] = np.minimum(high[bus], target_pu + window.width_pu)
        loading = allowance.allowed_loading(circuit.branches, np.array([request.surge_mva]))[:, 0]
        return _PointLimits(linear_pu, ac_pu, loading)

    def _regulate(
        self,
        request: FlowRequest,
        unregulated: np.ndarray,
        limits: _PointLimits,
        boosts: Mapping[int, float],
        ac_errors: AcErrors | None,
    ) -> OperatingPoint:
        """Set the controls, and return the point with the limits that it breaks if the errors are these."""
        # The controls use only half the tolerance, since the errors change when they move.
        band = limits.voltage_band(ac_errors, _VOLTAGE_TOLERANCE_PU / 2)
        regulated = regulate(request.circuit, unregulated, band, request.grid_pu, boosts)
        point = OperatingPoint(request, regulated.state, regulated.boosts)
        return replace(point, broken_limits=self._broken_limits(point, limits, ac_errors))

    def _broken_limits(
        self, point: OperatingPoint, limits: _PointLimits, ac_errors: AcErrors | None
    ) -> list[BrokenLimit]:
        return [
            *self._broken_voltages(point, limits.voltage_band(ac_errors, _VOLTAGE_TOLERANCE_PU)),
            *self._broken_ratings(point, _allowed_mva(point.request, limits, ac_errors)),
            *self._broken_controls(point),
        ]

    def _broken_voltages(self, point: OperatingPoint, band_pu: np.ndarray) -> list[BrokenLimit]:
        """Return the voltages that are too low, and then those that are too high. Their excess is in squared pu."""
        circuit, broken = point.circuit, []
        squared = circuit.squared_voltages(point.state)
        low_pu, high_pu = band_pu
        for sign, limit_pu in ((-1.0, low_pu), (1.0, high_pu)):
            excess = sign * (squared - limit_pu**2)
            for bus, phase in _worst_phases(excess):
                cells = np.array([circuit.voltage_cell(bus, phase)])
                segment = self._study.feeder.bus_segments[circuit.buses[bus]]
                broken.append(BrokenLimit(excess[bus, phase], cells, np.array([sign]), segment))
        return broken

    def _broken_ratings(self, point: OperatingPoint, allowed_mva: np.ndarray) -> list[BrokenLimit]:
        """Return the phases that are overloaded. `allowed_mva` has a row for each branch, and then for each source."""
        circuit = point.circuit
        powers = point.state[: 6 * len(allowed_mva)].reshape(-1, 6)
        apparent_mva = np.hypot(powers[:, :3], powers[:, 3:])
        near_limit = np.flatnonzero((_POLYGON_MARGIN * apparent_mva > allowed_mva).any(axis=1))
        if not len(near_limit):
            return []
        by_facet = _mva_by_facet(powers[near_limit])
        excess = by_facet.max(axis=2) - allowed_mva[near_limit]
        broken = []
        for k, phase in _worst_phases(excess):
            row = near_limit[k]
            if row < len(circuit.branches):
                first_cell = 6 * row
                segment = self._study.topology.branch_segments[circuit.branches[row]]
            else:
                # The circuit's sensitivities have the slack supply all load. So it stands in for every source.
                first_cell = circuit.slack_cells[0]
                segment = self._study.feeder.bus_segments[point.request.source_buses[0]]
            p_and_q_cells = first_cell + np.array([phase, phase + 3])
            facet = _FACETS[by_facet[k, phase].argmax()]
            broken.append(BrokenLimit(excess[k, phase], p_and_q_cells, facet, segment))
        return broken

    def _broken_controls(self, point: OperatingPoint) -> list[BrokenLimit]:
        """Return one broken limit if a regulator is beyond its taps, or a source cannot balance its voltages."""
        circuit = point.circuit
        is_broken = np.abs(circuit.source_phase_mismatch(point.state)).max(initial=0) > _PHASE_MISMATCH_TOLERANCE
        for control in circuit.controls[1:]:
            lowest, highest = control.boost_range
            if not lowest - _BOOST_TOLERANCE <= point.boosts[control.regulator] <= highest + _BOOST_TOLERANCE:
                is_broken = True
        if not is_broken:
            return []
        segment = self._study.feeder.bus_segments[point.request.source_buses[-1]]
        return [BrokenLimit(excess=1.0, cells=np.zeros(0, int), weights=np.zeros(0), segment=segment)]

    def _ac_errors(self, point: OperatingPoint) -> AcErrors | None:
        """Return the linear model's worst errors among the AC power flows, or None if one finds no solution."""
        circuit, case = point.circuit, self._ac_case(point)
        solutions = [power_flow.solve(case) for power_flow in self._power_flows]
        flows = [flow for flow in solutions if flow is not None]
        if len(flows) < len(solutions):
            return None
        vm_pu = point.vm_pu
        lower_pu = np.nan_to_num(np.array([vm_pu - np.abs(flow.voltage[circuit.buses]) for flow in flows]))
        ac_loading = np.max([flow.loading[circuit.branches] for flow in flows], axis=0)
        linear_loading = (_mva_by_facet(circuit.flows(point.state)).max(axis=2) / circuit.ratings_mva).max(axis=1)
        ac_slack = np.array([flow.slack_power[point.request.source_buses[0]] for flow in flows])
        linear_slack = point.outputs[0]
        return AcErrors(
            lower_pu=lower_pu.max(axis=0),
            higher_pu=-lower_pu.min(axis=0),
            loading=ac_loading - linear_loading,
            slack_mva=float(np.abs(ac_slack).max() - _mva_by_facet(linear_slack).max()),
            loss_mw=max(0.0, float(ac_slack.real.sum(axis=1).max() - linear_slack[:3].sum())),
        )

    def _ac_case(self, point: OperatingPoint) -> AcCase:
        """Return the input of an AC power flow in which only this island is live."""
        request, feeder = point.request, self._study.feeder
        live = np.zeros(len(feeder.segments), bool)
        live[point.circuit.segments] = True
        closed = np.zeros(len(feeder.links), bool)
        closed[point.circuit.links] = True
        slack_bus, *other_buses = request.source_buses
        other_outputs = point.outputs[1:, :3] + 1j * point.outputs[1:, 3:]
        return AcCase(
            live=live,
            closed=closed,
            load_multipliers=self._items.to_loads @ request.multipliers,
            follower_multipliers=self._items.to_followers @ request.multipliers,
            tap_pos=tap_positions(feeder, point.boosts),
            slacks={slack_bus: point.slack_vm_pu},
            outputs=dict(enumerate(zip(other_buses, other_outputs, strict=True))),
        )


def _allowed_mva(request: FlowRequest, limits: _PointLimits, ac_errors: AcErrors | None) -> np.ndarray:
    """Return, as (branches + sources, 3), what each phase may carry in the linear model so that it holds in AC."""
    loading = limits.loading
    source_mva = request.source_mva / 3
    if ac_errors is not None:
        loading = loading - (ac_errors.loading - _RATING_TOLERANCE).clip(min=0)
        source_mva[0] -= max(0.0, ac_errors.slack_mva - _RATING_TOLERANCE * source_mva[0])
    return np.vstack([request.circuit.ratings_mva * loading[:, None], source_mva[:, None].repeat(3, axis=1)])


def _mva_by_facet(powers: np.ndarray) -> np.ndarray:
    """Return, as (rows, 3, facets), the rating that each phase of these powers needs by each facet of the polygon."""
    return powers.reshape(-1, 2, 3).transpose(0, 2, 1) @ _FACETS.T


def _worst_phases(excess: np.ndarray) -> list[tuple[int, int]]:
    """Return the row and the phase of the largest positive entries in an array of (rows, 3), the largest first."""
    flat = excess.ravel()
    positive = np.flatnonzero(flat > _EXCESS_TOLERANCE)
    worst = positive[np.argsort(-flat[positive])[:_MAX_BROKEN_LIMITS]]
    return [divmod(position, 3) for position in worst.tolist()]
