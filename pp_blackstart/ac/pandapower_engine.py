"""Solve a step with `runpp_3ph`, and believe the result only if it is plausible and balances."""

import logging
import math
import warnings

import numpy as np
import pandapower as pp

from pp_blackstart.ac.case import Case, Demand, Flow, is_plausible
from pp_blackstart.ac.step_net import StepNet
from pp_blackstart.feeder.types import Design, Feeder

logger = logging.getLogger(__name__)

_BALANCE_SHARE = 1e-3


def _by_phase(net: pp.pandapowerNet, table: str, pattern: str, rows: object = slice(None)) -> np.ndarray:
    return net[table].loc[rows, [pattern.format(phase) for phase in "abc"]].to_numpy(float)


class PandapowerEngine:
    def __init__(self, net: pp.pandapowerNet, feeder: Feeder, design: Design) -> None:
        self.feeder, self._step, self._demand = feeder, StepNet(net, feeder, design), Demand(feeder)
        self._uneven = any(np.ptp(b.ratio) or len(b.taps) > 1 for b in feeder.branches if b.is_transformer)
        self._rated = [
            (k, member, *self._step.row_of[member])
            for k, branch in enumerate(feeder.branches)
            for member in branch.members
            if member.phase_mva < math.inf
        ]

    def solve(self, case: Case) -> Flow | None:
        step, net, feeder = self._step, self._step.net, self.feeder
        step.apply(case)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                pp.runpp_3ph(net, numba=False)
        except (pp.LoadflowNotConverged, ArithmeticError, np.linalg.LinAlgError, RuntimeError) as error:
            logger.debug("runpp_3ph failed: %s", error)
            return None
        vm, degree = (_by_phase(net, "res_bus_3ph", pattern, step.bus) for pattern in ("vm_{}_pu", "va_{}_degree"))
        voltage = np.where(case.present(feeder), vm * np.exp(1j * np.radians(degree)) * self._by_own_taps(case), np.nan)
        stubs = [step.stub[bus] for bus in case.slacks]
        power = -_by_phase(net, "res_line_3ph", "p_{}_to_mw", stubs) - 1j * _by_phase(
            net, "res_line_3ph", "q_{}_to_mvar", stubs
        )
        flow = Flow(voltage, self._loading(case), dict(zip(case.slacks, power, strict=True)))
        return flow if is_plausible(feeder, case, flow) and self._balances(case, flow) else None

    def _loading(self, case: Case) -> np.ndarray:
        net, feeder = self._step.net, self.feeder
        ka = {"line": dict(zip(net.line.index, _by_phase(net, "res_line_3ph", "i_{}_ka", net.line.index), strict=True))}
        loading, conducting = np.zeros(len(feeder.branches)), case.conducting(feeder)
        for k, member, table, row in (item for item in self._rated if conducting[item[0]]):
            if table == "line":
                current = ka["line"][row]
            else:
                side = "lv" if net.trafo.lv_bus[row] == self._step.bus[member.ends[1]] else "hv"
                current = _by_phase(net, "res_trafo_3ph", f"i_{{}}_{side}_ka", row)
            own = (
                current[list(member.phases)].max()
                * feeder.buses[member.ends[1]].vn_kv
                / math.sqrt(3)
                / member.phase_mva
            )
            loading[k] = np.maximum(loading[k], own)
        return loading

    def _balances(self, case: Case, flow: Flow) -> bool:
        """Whether the slacks supply what is drawn and lost. An impedance shows no losses, so one may take the rest."""
        net = self._step.net
        lost = sum(
            np.nansum(_by_phase(net, f"res_{table}_3ph", "pl_{}_mw")) for table in ("line", "trafo") if len(net[table])
        )
        shunts = np.nansum(
            net.shunt.p_mw.to_numpy() * _by_phase(net, "res_bus_3ph", "vm_{}_pu", net.shunt.bus).mean(axis=1) ** 2
        )
        rest = (
            sum(power.real.sum() for power in flow.slack_power.values())
            - self._demand.at(case).real.sum()
            - lost
            - shunts
        )
        tolerance = _BALANCE_SHARE * self.feeder.load_mw + sum(abs(x.mw) for x in self.feeder.shunts)
        return bool(rest > -tolerance and (rest < tolerance or len(net.impedance) > 0))

    def _by_own_taps(self, case: Case) -> np.ndarray:
        """`runpp_3ph` gives a bank its mean tap. These factors put each phase's own into the voltages behind it."""
        if not self._uneven:
            return np.ones(1)
        own, mean = case.gains(self.feeder)
        return own / mean[:, None]
