"""Solve a step with `runpp_3ph`, and believe the result only if it is plausible and its power balances."""

import logging
import math
import warnings

import numpy as np
import pandapower as pp

from pp_blackstart.study.design import Design
from pp_blackstart.study.feeder import Feeder
from pp_blackstart.study.power_flow.ac_case import AcCase, AcFlow, BusPowers, is_plausible
from pp_blackstart.study.power_flow.branch_arrays import BranchArrays
from pp_blackstart.validation.ac.step_net import StepNet

logger = logging.getLogger(__name__)

# A margin for the power flow's inaccuracy: the balance may be off by this share of all the feeder's flows.
_BALANCE_TOLERANCE_SHARE = 1e-3
# What pandapower's columns call the two ends of a branch, by its table.
_SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv")}


class PandapowerEngine:
    """The engine "pandapower". It keeps one net, and gives that the state of each step in turn."""

    def __init__(self, net: pp.pandapowerNet, feeder: Feeder, design: Design) -> None:
        self._feeder = feeder
        self._step_net = StepNet(net, feeder, design)
        self._bus_powers = BusPowers(feeder)
        self._branch_arrays = BranchArrays(feeder)

    def solve(self, case: AcCase) -> AcFlow | None:
        """Return the solution of a step, or None unless `runpp_3ph` finds one that can be believed."""
        self._step_net.apply(case)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                pp.runpp_3ph(self._step_net.net, numba=False)
        except (pp.LoadflowNotConverged, ArithmeticError, np.linalg.LinAlgError, RuntimeError) as error:
            logger.debug("runpp_3ph failed: %s", error)
            return None
        flow = AcFlow(voltage=self._voltages(case), loading=self._loading(case), slack_power=self._slack_powers(case))
        if is_plausible(self._feeder, case, flow) and self._power_balances(case, flow):
            return flow
        return None

    def _results(self, table: str, pattern: str, rows: object = slice(None)) -> np.ndarray:
        """Return a result as (rows, phases), from the three columns that `pattern` gives with each phase's letter."""
        return self._step_net.net[table].loc[rows, [pattern.format(phase) for phase in "abc"]].to_numpy(float)

    def _voltages(self, case: AcCase) -> np.ndarray:
        vm_pu = self._results("res_bus_3ph", "vm_{}_pu", self._step_net.bus_rows)
        va_degree = self._results("res_bus_3ph", "va_{}_degree", self._step_net.bus_rows)
        return np.where(case.live_phases(self._feeder), vm_pu * np.exp(1j * np.radians(va_degree)), np.nan)

    def _slack_powers(self, case: AcCase) -> dict[int, np.ndarray]:
        """Return the complex power of each slack by its bus, as it arrives through the slack's stub."""
        stubs = [self._step_net.stub_rows[bus] for bus in case.slacks]
        p_mw = self._results("res_line_3ph", "p_{}_to_mw", stubs)
        q_mvar = self._results("res_line_3ph", "q_{}_to_mvar", stubs)
        return dict(zip(case.slacks, -p_mw - 1j * q_mvar, strict=True))

    def _loading(self, case: AcCase) -> np.ndarray:
        """Return each branch's share of its rating, from the currents in the rows that it is merged from."""
        step_net, net, members = self._step_net, self._step_net.net, self._branch_arrays.members
        # By member, end and phase, as MVA at the bus's nominal voltage.
        currents = np.zeros((len(members), 2, 3))
        for table, sides in _SIDES.items():
            row_by_member = {member: row for member, (name, row) in step_net.member_rows.items() if name == table}
            positions = np.array([k for k, member in enumerate(members) if member in row_by_member], int)
            if not len(positions):
                continue
            rows = [row_by_member[members[k]] for k in positions]
            for end, side in enumerate(sides):
                vn_kv = net.bus.vn_kv[net[table][f"{side}_bus"][rows]].to_numpy()[:, None]
                current_ka = self._results(f"res_{table}_3ph", f"i_{{}}_{side}_ka", rows)
                currents[positions, end] = current_ka * vn_kv / math.sqrt(3)
            # A row that begins at its member's second end has its ends the other way round.
            second_ends = step_net.bus_rows[self._branch_arrays.ends[positions, 1]]
            reversed_positions = positions[net[table][f"{sides[0]}_bus"][rows] == second_ends]
            currents[reversed_positions] = currents[reversed_positions, ::-1]
        return self._branch_arrays.loading_from_currents(case, currents)

    def _power_balances(self, case: AcCase, flow: AcFlow) -> bool:
        """Return whether the slacks supply the active power that is drawn and lost."""
        net = self._step_net.net
        supplied_mw = sum(power.real.sum() for power in flow.slack_power.values())
        drawn_mw = self._bus_powers.at(case).real.sum()
        lost_mw = sum(np.nansum(self._results(f"res_{table}_3ph", "pl_{}_mw")) for table in _SIDES if len(net[table]))
        shunt_vm_pu = self._results("res_bus_3ph", "vm_{}_pu", net.shunt.bus).mean(axis=1)
        shunt_mw = np.nansum(net.shunt.p_mw.to_numpy() * shunt_vm_pu**2)
        surplus_mw = supplied_mw - drawn_mw - lost_mw - shunt_mw

        all_shunts_mw = sum(abs(shunt.mw) for shunt in self._feeder.shunts)
        tolerance_mw = _BALANCE_TOLERANCE_SHARE * self._feeder.size_mva + all_shunts_mw
        # A row of `net.impedance` shows no losses, so it may have taken any surplus.
        may_hide_losses = len(net.impedance) > 0
        return bool(surplus_mw > -tolerance_mw and (surplus_mw < tolerance_mw or may_hide_losses))
