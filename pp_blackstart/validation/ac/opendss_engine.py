"""Solve a step in OpenDSS, which holds untransposed lines and a tap on each phase.

The circuit is in per unit: every bus has 1 kV to earth, so an impedance in per unit of 1 MVA a phase is one in ohm.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from pp_blackstart.study.feeder import Branch, Feeder
from pp_blackstart.study.power_flow.ac_case import AcCase, AcFlow, BusPowers, is_plausible
from pp_blackstart.study.power_flow.branch_arrays import BranchArrays

# The ideal parts of the circuit drop this much voltage under all the feeder's flows.
_LEAST_DROP_PU = 1e-6
_ANY_VOLTAGE = "vminpu=0.2 vlowpu=0.1 vmaxpu=3"
# For a lag of 30, 90 and 150 degrees, or of half a turn more: the phases that the winding of phase a lies between.
_DELTA = {1: (0, 2), 3: (1, 2), 5: (1, 0)}


class OpenDssEngine:
    def __init__(self, dss: Any, feeder: Feeder) -> None:
        self._dss, self.feeder, self._powers = dss, feeder, BusPowers(feeder)
        self._least = _LEAST_DROP_PU / feeder.size_mva
        self._members = BranchArrays(feeder)
        self._lines = [self._line(j, member) for j, member in enumerate(self._members.members)]

    def solve(self, case: AcCase) -> AcFlow | None:
        dss, feeder = self._dss, self.feeder
        try:
            dss.Text.Commands("\n".join(self._script(case)))
        except dss.DSSException:
            return None
        if not dss.Solution.Converged():
            return None
        voltage = np.full((len(feeder.buses), 3), np.nan, complex)
        for node, volts in zip(
            dss.Circuit.AllNodeNames(), np.array(dss.Circuit.AllBusVolts()).view(complex), strict=True
        ):
            if node[0] == "b":
                voltage[int(node[1:-2]), int(node[-1]) - 1] = volts / 1000
        loading = self._members.loading(case, voltage, self._series_currents())
        power = {}
        for k, bus in enumerate(case.slacks):
            dss.Circuit.SetActiveElement(f"vsource.s{k}" if k else "vsource.source")
            power[bus] = -np.array(dss.CktElement.Powers()).view(complex)[:3] / 1000
        flow = AcFlow(voltage, loading, power)
        return flow if is_plausible(feeder, case, flow) else None

    def _series_currents(self) -> np.ndarray:
        elements, series = self._dss.PDElements, np.zeros(self._members.has_phase.shape, complex)
        if elements.Count():
            sizes = np.multiply(elements.AllNumConductors(), elements.AllNumTerminals())
            amps = np.split(np.array(elements.AllCurrents()).view(complex), sizes.cumsum()[:-1])
            for name, own in zip(elements.AllNames(), amps, strict=True):
                if name.startswith("Line."):
                    series[int(name[6:]), self._members.has_phase[int(name[6:])]] = own[: len(own) // 2] / 1000
        return series

    def _script(self, case: AcCase) -> Iterator[str]:
        ratios, conducting = case.ratios(self.feeder), self._members.conducting(case)
        yield "clear"
        for k, (bus, vm_pu) in enumerate(case.slacks.items()):
            stiff = f"r1=0 x1={self._least} r0=0 x0={self._least}"
            yield f"new {'vsource' if k else 'circuit'}.s{k} bus1=b{bus} basekv={math.sqrt(3)} pu={vm_pu} {stiff}"
        for j, member in enumerate(self._members.members):
            if conducting[j]:
                yield from self._windings(j, member, ratios.get(member, member.ratio)) if member.is_transformer else ()
                yield self._lines[j]
        for kind, powers in enumerate((*self._powers.at(case), self._members.shunt_mva(case))):
            for bus, phase in np.argwhere(powers).tolist():
                nodes = (
                    f"{phase + 1}.{(phase + 1) % 3 + 1} conn=delta kv={math.sqrt(3)}"
                    if kind == 1
                    else f"{phase + 1} kv=1"
                )
                kva = 1000 * powers[bus, phase]
                power = f"kw={kva.real} kvar={kva.imag} model={2 if kind == 2 else 1}"
                yield f"new load.x{kind}_{bus}_{phase} phases=1 bus1=b{bus}.{nodes} {power} {_ANY_VOLTAGE}"
        yield "set maxiterations=200 tolerance=1e-7"
        yield "solve"

    def _line(self, j: int, member: Branch) -> str:
        """The series impedance. A transformer's begins behind its ideal windings."""
        nodes = "".join(f".{phase + 1}" for phase in member.phases)
        z = member.z_pu[np.ix_(member.phases, member.phases)] + self._least * np.eye(len(member.phases))
        r, x, c = (
            "|".join(" ".join(map(repr, row[: i + 1])) for i, row in enumerate(m.tolist()))
            for m in (z.real, z.imag, 0 * z.real)
        )
        start = f"m{j}" if member.is_transformer else f"b{member.ends[0]}"
        ends = f"bus1={start}{nodes} bus2=b{member.ends[1]}{nodes}"
        return f"new line.l{j} phases={len(member.phases)} {ends} rmatrix=[{r}] xmatrix=[{x}] cmatrix=[{c}]"

    def _windings(self, j: int, member: Branch, ratio: np.ndarray) -> Iterator[str]:
        """Single-phase units. A shift that one delta-wye stage cannot give takes two; it is rounded to 30 degrees."""
        clock = None if member.shift_degree is None else round(member.shift_degree / 30) % 6
        stages = [clock] if clock is None or clock % 2 else [1, (clock - 1) % 6]
        buses = [f"b{member.ends[0]}", *[f"n{j}"] * (len(stages) - 1), f"m{j}"]
        for k, stage in enumerate(stages):
            for phase in member.phases:
                nodes = (phase + 1, 0) if stage is None else tuple((phase + step) % 3 + 1 for step in _DELTA[stage])
                kv = (1 if stage is None else math.sqrt(3), 1 if k else ratio[phase])
                yield (
                    f"new transformer.t{j}_{k}_{phase} phases=1 buses=[{buses[k]}.{nodes[0]}.{nodes[1]} "
                    f"{buses[k + 1]}.{phase + 1}.0] kvs=[{kv[0]} {kv[1]}] kvas=[1000 1000] xhl={100 * self._least} "
                    "%rs=[0 0] ppm=0"
                )
