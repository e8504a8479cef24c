"""An ordinary pandapower net in the state of one step.

It holds only what `runpp_3ph` gets right. That power flow drops elements by their type, misreports the power of a
slack that shares its bus or follows one that is out of service, and lacks three windings and most vector groups.
"""

import copy
import math

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.impedance import STIFF_GRID, UNRATED_KA
from pp_blackstart.inputs.net.taps import resolve_tap_tables
from pp_blackstart.physics.sequences import sequence_impedances
from pp_blackstart.study.feeder import Branch, Design, Feeder
from pp_blackstart.study.power_flow.ac_case import AcCase
from pp_blackstart.validation.ac.step_branches import (
    STUB_DROP_PU,
    complete_lines,
    complete_transformers,
    free_open_ends,
)
from pp_blackstart.validation.ac.step_injections import StepInjections


class StepNet:
    """`net` takes a step's state on `apply`.

    `bus` is the row of each of the feeder's buses, `row_of` that of each branch member, and `stub` the line that joins
    each source's bus to the bus of its slack.
    """

    def __init__(self, source: pp.pandapowerNet, feeder: Feeder, design: Design) -> None:
        self.feeder = feeder
        self.net = net = pp.create_empty_network(source.name, source.f_hz, float(f"{feeder.size_mva:.1g}"))
        for table in ("bus", "line", "trafo", "impedance", "switch"):
            net[table] = copy.deepcopy(source[table])
        # pandapower gives transformers that share a tap table the entry of one of them.
        used = columns.in_service(source, "trafo", "hv_bus", "lv_bus")
        if columns.flags(used, "trafo", "tap_dependency_table", False).any():
            net["trafo"] = resolve_tap_tables(source, "trafo", used).drop(columns="regulating").combine_first(net.trafo)
        net.trafo["tap_dependency_table"] = False
        net["bus"] = net.bus.drop(columns=["segment", "candidate"], errors="ignore")
        self.bus = np.array(
            [self._new_bus(k, bus.name) if bus.is_star else bus.index for k, bus in enumerate(feeder.buses)]
        )
        members = [member for branch in feeder.branches for member in branch.members]
        self.row_of = {member: (member.table, member.index) for member in members if member.table != "switch"}
        self._spare = set(net.line.index[~columns.flags(net.line, "line", "in_service", True)])
        free_open_ends(net)
        complete_lines(net, feeder, self.row_of)
        complete_transformers(net, source, feeder, self.bus, self.row_of)
        for member in members:
            if member.table == "switch" and (member.z_pu.any() or np.isfinite(member.rating_mva).any()):
                self._give_line(member)
        net.switch["z_ohm"] = 0.0
        self._injections = StepInjections(net, source, feeder, design, self.bus)
        self._add_slacks(design)
        self._normally_closed = net.switch.closed.astype(bool) & ~net.switch.index.isin(feeder.held_open)

    def _new_bus(self, beside: int, name: str) -> int:
        row = pp.create_bus(self.net, self.feeder.buses[beside].vn_kv, name=name)
        if self.feeder.buses[beside].index in self.net.bus.index and "geo" in self.net.bus:
            self.net.bus.loc[row, "geo"] = self.net.bus.geo[self.feeder.buses[beside].index]
        return int(row)

    def _new_line(self, first: int, second: int, name: str, z_pu: complex = 0j, phase_mva: float = math.inf) -> int:
        phase_kv = self.net.bus.vn_kv[first] / math.sqrt(3)
        z = (z_pu + (1 + 1j) * STUB_DROP_PU / self.feeder.size_mva) * phase_kv**2
        zero = {"r0_ohm_per_km": z.real, "x0_ohm_per_km": z.imag, "c0_nf_per_km": 0.0}
        max_i_ka = min(phase_mva / phase_kv, UNRATED_KA)
        return int(
            pp.create_line_from_parameters(self.net, first, second, 1, z.real, z.imag, 0, max_i_ka, name, **zero)
        )

    def _give_line(self, member: Branch) -> None:
        """`runpp_3ph` takes a third of a bus-bus switch's impedance and shows no current, so a line stands in."""
        name = f"switch {columns.label(self.net.switch, member.index)}"
        middle, far = self._new_bus(member.ends[0], name), self.net.switch.element[member.index]
        self.net.switch.loc[member.index, "element"] = middle
        z_pu = sequence_impedances(member.z_pu, member.phases)[0]
        self.row_of[member] = ("line", self._new_line(middle, far, name, z_pu, member.phase_rating_mva.min()))

    def _add_slacks(self, design: Design) -> None:
        net, feeder = self.net, self.feeder
        names = {segment.buses[0]: segment.name for segment in feeder.segments if segment.is_grid}
        names |= {battery.bus: f"{battery.table} {battery.index}" for battery in design.batteries}
        self.stub = {}
        for bus, name in names.items():
            own = self._new_bus(bus, name)
            self.stub[bus] = self._new_line(own, self.bus[bus], name)
            pp.create_ext_grid(net, own, name=name, **STIFF_GRID)
        self._slacks = net.ext_grid.set_axis(list(names))

    def apply(self, case: AcCase) -> None:
        net, feeder = self.net, self.feeder
        closed = self._normally_closed.copy()
        for link, conducts in zip(feeder.links, case.closed.tolist(), strict=True):
            closed[[link.switch, *link.switches_before, *link.switches_after]] = conducts
            # An open transformer's delta side would float, and a spare line is out of service until it closes.
            for member in link.branch.members:
                if member.is_transformer or (member.table == "line" and member.index in self._spare):
                    table, row = self.row_of[member]
                    net[table].at[row, "in_service"] = conducts
        net.switch["closed"] = closed
        positions: dict[int, list[float]] = {}
        for (branch, tap), position in zip(feeder.regulators, case.tap_pos, strict=True):
            for member in (member for member in branch.members if tap.phases[0] in member.phases):
                positions.setdefault(self.row_of[member][1], []).append(position)
        for row, own in positions.items():
            net.trafo.at[row, "tap_pos"] = np.mean(own)
        self._injections.apply(case)
        active = self._slacks.index.isin(case.slacks)
        net.line.loc[list(self.stub.values()), "in_service"] = active
        net.bus.loc[self._slacks.bus, "in_service"] = active
        net["ext_grid"] = (
            self._slacks.loc[list(case.slacks)].assign(vm_pu=list(case.slacks.values())).reset_index(drop=True)
        )
        if feeder.regulators:
            # From a flat start, Newton's method diverges on a stiff regulator that is far from its neutral tap.
            start = pd.Series(case.no_load_voltages(feeder), self.bus).reindex(net.bus.index)
            net["user_pf_options"] = {
                "init_vm_pu": (start.fillna(1.0) * np.mean([*case.slacks.values()] or 1)).tolist()
            }

    def detached(self) -> pp.pandapowerNet:
        """The net without the stubs that are idle. With no source at all, a bare one lets pandapower find all dead."""
        net, idle = self.net, [row for row in self.stub.values() if not self.net.line.in_service[row]]
        start = dict(zip(net.bus.index, net.user_pf_options.get("init_vm_pu", ()), strict=False))
        net["bus"], net["line"] = net.bus.drop(net.line.from_bus[idle]), net.line.drop(idle)
        if net.ext_grid.empty:
            first, second = (self._new_bus(0, "no source") for _ in range(2))
            self._new_line(first, second, "no source")
            pp.create_ext_grid(net, first, name="no source", **STIFF_GRID)
        if start:
            net.user_pf_options["init_vm_pu"] = [start.get(bus, 1.0) for bus in net.bus.index]
        return net
