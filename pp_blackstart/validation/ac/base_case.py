"""Tell whether the net keeps its limits in its normal state: before any outage, and at the end of a switching order."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandapower as pp

from pp_blackstart.inputs.net.buses import read_buses, read_grids
from pp_blackstart.inputs.net.normal_feeder import normal_feeder
from pp_blackstart.study.power_flow.ac_case import AcCase, AcFlow
from pp_blackstart.study.power_flow.nodal_solver import NodalSolver
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.study import Study
from pp_blackstart.support.errors import listing

# A margin for rounding, in per unit of a voltage or of a rating.
_TOLERANCE_PU = 1e-4
# A regulator holds its far end this share of the way up from the lowest allowed voltage to the highest. Both are our
# choice: high at the most load, which pulls the voltage down along the line, and lower at the least.
_SET_POINT_AT_MOST_LOAD = 0.9
_SET_POINT_AT_LEAST_LOAD = 0.6
# All regulators move at once, so those in a row would overshoot. In each round, each takes only this power of the
# ratio that would correct its voltage. Both numbers are our choice.
_TAP_DAMPING = 0.6
_ROUNDS_PER_REGULATOR = 2


class NormalStateFlow:
    """The AC power flow on the grid with every switch as in the net, which may be meshed."""

    def __init__(self, net: pp.pandapowerNet, study: Study) -> None:
        feeder = normal_feeder(net)
        self._study = replace(study, feeder=feeder)
        grid_vm_pu = read_grids(net, read_buses(net))
        self._slacks = {k: grid_vm_pu[bus.index] for k, bus in enumerate(feeder.buses) if bus.index in grid_vm_pu}
        self._solver = NodalSolver(feeder)

    def problems(self, scenario: Scenario, t: int, set_point: float = _SET_POINT_AT_MOST_LOAD) -> str:
        """Return the limits that the net breaks with the load and the sun of this step, or "" if there are none.

        `set_point` is where regulators hold their far end, from 0 at the lowest allowed voltage to 1 at the highest.
        """
        study = self._study
        # The normal feeder is one live segment, without links and without sources of its own.
        case = AcCase(
            live=np.ones(1, bool),
            closed=np.zeros(0, bool),
            load_multipliers=study.demand.multipliers(scenario, "load")[:, t],
            follower_multipliers=study.demand.multipliers(scenario, "pv")[:, t],
            tap_pos=np.array([tap.position for _, tap in study.feeder.regulators]),
            slacks=self._slacks,
            outputs={},
        )
        flow = self._solve_with_regulators(case, set_point)
        if flow is None:
            return _describe_no_solution(study)
        return "; ".join([*_voltage_problems(study, flow), *_overload_problems(study, flow)])

    def _solve_with_regulators(self, case: AcCase, set_point: float) -> AcFlow | None:
        """Solve the case again and again, while its taps move toward the set-point."""
        n_regulators = len({branch for branch, _ in self._study.feeder.regulators})
        flow = self._solver.solve(case)
        for _ in range(_ROUNDS_PER_REGULATOR * n_regulators):
            if flow is not None:
                self._move_taps(case, flow, set_point)
            flow = self._solver.solve(case)
        return flow

    def _move_taps(self, case: AcCase, flow: AcFlow, set_point: float) -> None:
        """Move each of the case's taps a part of the way that would bring its far end to the set-point."""
        for k, (branch, tap) in enumerate(self._study.feeder.regulators):
            far_bus = branch.ends[1]
            vm_pu = np.abs(flow.voltage[far_bus, list(tap.phases)]).mean()
            target_pu = self._study.voltage_limits[far_bus] @ [1 - set_point, set_point]
            correction = np.nan_to_num(target_pu / vm_pu, nan=1) ** _TAP_DAMPING
            gain = tap.gain(case.tap_pos[k]) * correction
            case.tap_pos[k] = np.clip(tap.position_for(gain), tap.lowest, tap.highest)


def base_case_notes(net: pp.pandapowerNet, study: Study) -> Iterator[str]:
    """Yield a note on what is wrong in the normal state, at the least and at the most net load of all scenarios."""
    normal_state = NormalStateFlow(net, study)
    load_mw = np.array([load.mw for load in study.feeder.loads])
    pv_mw = np.array([generator.mw for generator in study.feeder.generators])
    multipliers = study.demand.multipliers
    net_load_mw = np.array(
        [load_mw @ multipliers(scenario, "load") - pv_mw @ multipliers(scenario, "pv") for scenario in study.scenarios]
    )
    # If the net load never changes, the two have one key, and only the most is looked at.
    extremes = {
        int(net_load_mw.argmin()): ("least", _SET_POINT_AT_LEAST_LOAD),
        int(net_load_mw.argmax()): ("most", _SET_POINT_AT_MOST_LOAD),
    }
    for flat_index, (extreme, set_point) in extremes.items():
        position, t = divmod(flat_index, study.n_steps)
        scenario = study.scenarios[position]
        problems = normal_state.problems(scenario, t, set_point)
        if problems:
            yield (
                f"The net is outside its limits even on the grid, at the {extreme} net load "
                f"(step {study.time.first_step + t} of {scenario.name!r}): {problems}."
            )


def _describe_no_solution(study: Study) -> str:
    """Return the text for no solution. A load entered in kW is the usual cause, so it names the largest."""
    load = max(study.feeder.loads, key=lambda load: load.mw)
    largest = f"row {load.index} of net.{load.table}, with {load.mw:.3g} MW"
    return f"its power flow has no solution. The largest load is {largest}"


def _voltage_problems(study: Study, flow: AcFlow) -> Iterator[str]:
    """Yield a text on the bus that is furthest below its limit, if any is, and the same for above."""
    vm_pu = np.abs(flow.voltage)
    lowest_pu, highest_pu = np.fmin.reduce(vm_pu, axis=1), np.fmax.reduce(vm_pu, axis=1)
    least_pu, most_pu = study.voltage_limits.T
    for side, voltages_pu, limits_pu, excess_pu in (
        ("below", lowest_pu, least_pu, np.nan_to_num(least_pu - lowest_pu)),
        ("above", highest_pu, most_pu, np.nan_to_num(highest_pu - most_pu)),
    ):
        n_buses = (excess_pu > _TOLERANCE_PU).sum()
        if not n_buses:
            continue
        worst = int(excess_pu.argmax())
        name = study.feeder.buses[worst].name
        text = f"the voltage at bus {name} is {voltages_pu[worst]:.3f} pu, {side} its limit of {limits_pu[worst]:g}"
        if n_buses > 1:
            text += f", and {n_buses - 1} more buses are {side} theirs"
        yield text


def _overload_problems(study: Study, flow: AcFlow) -> Iterator[str]:
    """Yield one text on the overloaded branches, the worst first, if there are any."""
    overloads = [
        f"{study.feeder.branches[branch].label} carries {100 * flow.loading[branch]:.0f} % of its limit"
        for branch in np.argsort(-flow.loading)
        if flow.loading[branch] > 1 + _TOLERANCE_PU
    ]
    if overloads:
        yield listing(overloads, most=3)
