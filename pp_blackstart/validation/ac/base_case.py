"""Whether the net keeps its limits in its normal state: before any outage, and at the end of a switching order."""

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

_TOLERANCE = 1e-4
# Regulators hold their far end this share of the way up between the limits: at the most load, and at the least.
_HIGH, _LOW = 0.9, 0.6


class NormalStateFlow:
    """The power flow on the grid with every switch as in the net, which may be meshed."""

    def __init__(self, net: pp.pandapowerNet, study: Study) -> None:
        self.study, grids = replace(study, feeder=normal_feeder(net)), read_grids(net, read_buses(net))
        self._slacks = {k: grids[bus.index] for k, bus in enumerate(self.study.feeder.buses) if bus.index in grids}
        self._solver = NodalSolver(self.study.feeder)

    def problems(self, scenario: Scenario, t: int, height: float = _HIGH) -> str:
        """The limits that it breaks with the load and the sun of this step. The text is empty if there are none."""
        loads, sun = (self.study.demand.multipliers(scenario, kind)[:, t] for kind in ("load", "pv"))
        taps = np.array([tap.position for _, tap in self.study.feeder.regulators])
        case = AcCase(np.ones(1, bool), np.zeros(0, bool), loads, sun, taps, self._slacks, {})
        flow = _regulated(self.study, self._solver, case, height)
        return _no_solution(self.study) if flow is None else "; ".join(_problems(self.study, flow))


def base_case_notes(net: pp.pandapowerNet, study: Study) -> Iterator[str]:
    """What is wrong in the normal state, at the scenarios' most and least net load."""
    normal, levels = NormalStateFlow(net, study), study.demand.multipliers
    load_mw, pv_mw = (np.array([x.mw for x in elements]) for elements in (study.feeder.loads, study.feeder.generators))
    net_mw = np.array([load_mw @ levels(s, "load") - pv_mw @ levels(s, "pv") for s in study.scenarios])
    for position, extreme in {int(net_mw.argmin()): "least", int(net_mw.argmax()): "most"}.items():
        s, t = divmod(position, study.n_steps)
        if problems := normal.problems(study.scenarios[s], t, _HIGH if extreme == "most" else _LOW):
            yield (
                f"The net is outside its limits even on the grid, at the {extreme} net load "
                f"(step {study.time.first_step + t} of {study.scenarios[s].name!r}): {problems}."
            )


def _no_solution(study: Study) -> str:
    """A load that was entered in kW is the usual cause, so the largest is named."""
    load = max(study.feeder.loads, key=lambda load: load.mw)
    largest = f"row {load.index} of net.{load.table}, with {load.mw:.3g} MW"
    return f"its power flow has no solution. The largest load is {largest}"


def _regulated(study: Study, solver: NodalSolver, case: AcCase, height: float) -> AcFlow | None:
    """Solve with each regulator holding its far end this share of the way up between the limits."""
    flow = solver.solve(case)
    for _ in range(2 * len({branch for branch, _ in study.feeder.regulators})):
        for u, (branch, tap) in enumerate(study.feeder.regulators if flow else ()):
            assert flow is not None
            vm_pu = np.abs(flow.voltage[branch.ends[1], list(tap.phases)]).mean()
            gain = (
                tap.gain(case.tap_pos[u])
                * np.nan_to_num(study.voltage_limits[branch.ends[1]] @ [1 - height, height] / vm_pu, nan=1) ** 0.6
            )
            case.tap_pos[u] = np.clip(tap.position_for(gain), tap.lowest, tap.highest)
        flow = solver.solve(case)
    return flow


def _problems(study: Study, flow: AcFlow) -> Iterator[str]:
    feeder, vm = study.feeder, np.abs(flow.voltage)
    for side, (word, values) in enumerate((("below", np.fmin.reduce(vm, 1)), ("above", np.fmax.reduce(vm, 1)))):
        excess = np.nan_to_num((values - study.voltage_limits[:, side]) * (2 * side - 1))
        if count := (excess > _TOLERANCE).sum():
            worst = int(excess.argmax())
            yield (
                f"the voltage at bus {feeder.buses[worst].name} is {values[worst]:.3f} pu, {word} its limit of "
                f"{study.voltage_limits[worst, side]:g}"
                + (f", and {count - 1} more buses are {word} theirs" if count > 1 else "")
            )
    overloaded = [k for k in np.argsort(-flow.loading) if flow.loading[k] > 1 + _TOLERANCE]
    if overloaded:
        yield listing(
            (f"{feeder.branches[k].label} carries {100 * flow.loading[k]:.0f} % of its limit" for k in overloaded), 3
        )
