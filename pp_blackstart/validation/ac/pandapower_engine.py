"""Solve a step with `runpp_3ph`, and believe the result only if it is plausible and balances."""

import logging
import math
import warnings

import numpy as np
import pandapower as pp

from pp_blackstart.study.feeder import Design, Feeder
from pp_blackstart.study.power_flow.ac_case import AcCase, AcFlow, BusPowers, is_plausible
from pp_blackstart.study.power_flow.branch_arrays import BranchArrays
from pp_blackstart.validation.ac.step_net import StepNet

logger = logging.getLogger(__name__)

_BALANCE_SHARE = 1e-3


def _by_phase(net: pp.pandapowerNet, table: str, pattern: str, rows: object = slice(None)) -> np.ndarray:
    return net[table].loc[rows, [pattern.format(phase) for phase in "abc"]].to_numpy(float)


class PandapowerEngine:
    def __init__(self, net: pp.pandapowerNet, feeder: Feeder, design: Design) -> None:
        self.feeder, self._step, self._powers = feeder, StepNet(net, feeder, design), BusPowers(feeder)
        self._members = BranchArrays(feeder)

    def solve(self, case: AcCase) -> AcFlow | None:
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
        voltage = np.where(case.live_phases(feeder), vm * np.exp(1j * np.radians(degree)), np.nan)
        stubs = [step.stub[bus] for bus in case.slacks]
        power = -_by_phase(net, "res_line_3ph", "p_{}_to_mw", stubs) - 1j * _by_phase(
            net, "res_line_3ph", "q_{}_to_mvar", stubs
        )
        flow = AcFlow(voltage, self._loading(case), dict(zip(case.slacks, power, strict=True)))
        return flow if is_plausible(feeder, case, flow) and self._balances(case, flow) else None

    def _loading(self, case: AcCase) -> np.ndarray:
        step, net, members = self._step, self._step.net, self._members
        currents = np.zeros((len(members.members), 2, 3))
        for table, sides in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
            own = [k for k, member in enumerate(members.members) if step.row_of.get(member, ("",))[0] == table]
            rows = [step.row_of[members.members[k]][1] for k in own]
            for end, side in enumerate(sides if own else ()):
                kv = net.bus.vn_kv[net[table][f"{side}_bus"][rows]].to_numpy()[:, None]
                currents[own, end] = _by_phase(net, f"res_{table}_3ph", f"i_{{}}_{side}_ka", rows) * kv / math.sqrt(3)
            turned = np.array(own, int)[net[table][f"{sides[0]}_bus"][rows] == step.bus[members.ends[own, 1]]]
            currents[turned] = currents[turned, ::-1]
        return members.loading_from_currents(case, currents)

    def _balances(self, case: AcCase, flow: AcFlow) -> bool:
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
            - self._powers.at(case).real.sum()
            - lost
            - shunts
        )
        tolerance = _BALANCE_SHARE * self.feeder.size_mva + sum(abs(x.mw) for x in self.feeder.shunts)
        return bool(rest > -tolerance and (rest < tolerance or len(net.impedance) > 0))
