"""Solve a step in OpenDSS, which holds untransposed lines and a tap on each phase.

The circuit is in per unit: every bus has 1 kV to earth, so an impedance in per unit of 1 MVA a phase is one in ohm.

A member is one of the net's rows that a branch of the feeder stands for. Member j becomes the line `l<j>`, and the
feeder's bus k becomes `b<k>`. A transformer also gets ideal windings before its line, which end at the bus `m<j>`.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from pp_blackstart.study.feeder import Branch, Feeder
from pp_blackstart.study.power_flow.ac_case import AcCase, AcFlow, BusPowers, is_plausible
from pp_blackstart.study.power_flow.branch_arrays import BranchArrays

# OpenDSS cannot solve an impedance of zero. So the ideal parts drop this much voltage under all the feeder's flows.
_LEAST_DROP_PU = 1e-6
# OpenDSS makes a load a constant impedance outside these voltages, so they lie beyond any plausible solution.
_ANY_VOLTAGE = "vminpu=0.2 vlowpu=0.1 vmaxpu=3"
# OpenDSS's numbers for the models of a load.
_CONSTANT_POWER = 1
_CONSTANT_IMPEDANCE = 2
# For a lag of 30, 90 and 150 degrees, or of half a turn more, by that lag in steps of 30 degrees: the two phases that
# the delta winding of phase a lies between.
_DELTA_PHASES = {1: (0, 2), 3: (1, 2), 5: (1, 0)}


class OpenDssEngine:
    """The engine "opendss". It writes and solves a new circuit for each step, in the OpenDSS instance `dss`."""

    def __init__(self, dss: Any, feeder: Feeder) -> None:
        self._dss, self._feeder = dss, feeder
        self._bus_powers = BusPowers(feeder)
        self._least_ohm = _LEAST_DROP_PU / feeder.size_mva
        self._branch_arrays = BranchArrays(feeder)
        self._line_commands = [self._line_command(k, member) for k, member in enumerate(self._branch_arrays.members)]

    def solve(self, case: AcCase) -> AcFlow | None:
        """Return the solution of a step, or None unless OpenDSS finds one that is plausible."""
        try:
            self._dss.Text.Commands("\n".join(self._script(case)))
        except self._dss.DSSException:
            return None
        if not self._dss.Solution.Converged():
            return None
        voltage = self._read_voltages()
        loading = self._branch_arrays.loading(case, voltage, self._read_series_currents())
        flow = AcFlow(voltage, loading, self._read_slack_powers(case))
        return flow if is_plausible(self._feeder, case, flow) else None

    # Reading the solution

    def _read_voltages(self) -> np.ndarray:
        """Return the phasors of the feeder's buses in per unit, as (buses, phases), with NaN where there is none."""
        circuit = self._dss.Circuit
        voltage = np.full((len(self._feeder.buses), 3), np.nan, complex)
        for node, volts in zip(circuit.AllNodeNames(), _as_complex(circuit.AllBusVolts()), strict=True):
            if node.startswith("b"):
                bus, phase_number = node.removeprefix("b").split(".")
                voltage[int(bus), int(phase_number) - 1] = volts / 1000
        return voltage

    def _read_series_currents(self) -> np.ndarray:
        """Return the current that enters each member's series impedance in per unit, as (members, phases)."""
        elements, has_phase = self._dss.PDElements, self._branch_arrays.has_phase
        currents = np.zeros(has_phase.shape, complex)
        if not elements.Count():
            return currents
        n_currents = np.multiply(elements.AllNumConductors(), elements.AllNumTerminals())
        amps_by_element = np.split(_as_complex(elements.AllCurrents()), n_currents.cumsum()[:-1])
        for name, amps in zip(elements.AllNames(), amps_by_element, strict=True):
            if name.startswith("Line."):
                member = int(name.removeprefix("Line.l"))
                first_terminal = amps[: len(amps) // 2]
                currents[member, has_phase[member]] = first_terminal / 1000
        return currents

    def _read_slack_powers(self, case: AcCase) -> dict[int, np.ndarray]:
        """Return the complex power that each slack delivers on each phase in MVA, by its bus."""
        powers = {}
        for k, bus in enumerate(case.slacks):
            # The first slack is the source that comes with the circuit, and OpenDSS names that itself.
            self._dss.Circuit.SetActiveElement("vsource.source" if k == 0 else f"vsource.s{k}")
            powers[bus] = -_as_complex(self._dss.CktElement.Powers())[:3] / 1000
        return powers

    # Writing the circuit

    def _script(self, case: AcCase) -> Iterator[str]:
        """Yield the commands that build and solve a step."""
        yield "clear"
        stiff = f"r1=0 x1={self._least_ohm} r0=0 x0={self._least_ohm}"
        for k, (bus, vm_pu) in enumerate(case.slacks.items()):
            kind = "circuit" if k == 0 else "vsource"
            yield f"new {kind}.s{k} bus1=b{bus} basekv={math.sqrt(3)} pu={vm_pu} {stiff}"

        ratios, is_conducting = case.ratios(self._feeder), self._branch_arrays.conducting(case)
        for position, member in enumerate(self._branch_arrays.members):
            if not is_conducting[position]:
                continue
            if member.is_transformer:
                yield from self._winding_commands(position, member, ratios.get(member, member.ratio))
            yield self._line_commands[position]

        wye_mva, delta_mva = self._bus_powers.at(case)
        yield from _load_commands("wye", wye_mva, _CONSTANT_POWER)
        yield from _load_commands("delta", delta_mva, _CONSTANT_POWER, in_delta=True)
        yield from _load_commands("shunt", self._branch_arrays.shunt_mva(case), _CONSTANT_IMPEDANCE)
        yield "set maxiterations=200 tolerance=1e-7"
        yield "solve"

    def _line_command(self, position: int, member: Branch) -> str:
        """Return the line that has a member's series impedance. A transformer's begins behind its ideal windings."""
        n_phases = len(member.phases)
        z_ohm = member.z_pu[np.ix_(member.phases, member.phases)] + self._least_ohm * np.eye(n_phases)
        r, x, c = _lower_triangle(z_ohm.real), _lower_triangle(z_ohm.imag), _lower_triangle(np.zeros(z_ohm.shape))
        nodes = "".join(f".{phase + 1}" for phase in member.phases)
        first_bus = f"m{position}" if member.is_transformer else f"b{member.ends[0]}"
        buses = f"bus1={first_bus}{nodes} bus2=b{member.ends[1]}{nodes}"
        return f"new line.l{position} phases={n_phases} {buses} rmatrix=[{r}] xmatrix=[{x}] cmatrix=[{c}]"

    def _winding_commands(self, position: int, member: Branch, ratio: np.ndarray) -> Iterator[str]:
        """Yield a transformer's ideal windings, as single-phase units in one or two stages. The first has the ratio."""
        lags = _stage_lags(member)
        buses = [f"b{member.ends[0]}", f"m{position}"]
        if len(lags) == 2:
            buses.insert(1, f"n{position}")
        for stage, lag in enumerate(lags):
            for phase in member.phases:
                # OpenDSS numbers the phases from 1, and node 0 is the earth.
                if lag is None:
                    primary_nodes, primary_kv = f"{phase + 1}.0", 1.0
                else:
                    first, second = ((phase + offset) % 3 + 1 for offset in _DELTA_PHASES[lag])
                    primary_nodes, primary_kv = f"{first}.{second}", math.sqrt(3)
                secondary_kv = ratio[phase] if stage == 0 else 1
                yield (
                    f"new transformer.t{position}_{stage}_{phase} phases=1 "
                    f"buses=[{buses[stage]}.{primary_nodes} {buses[stage + 1]}.{phase + 1}.0] "
                    f"kvs=[{primary_kv} {secondary_kv}] kvas=[1000 1000] xhl={100 * self._least_ohm} %rs=[0 0] ppm=0"
                )


def _stage_lags(transformer: Branch) -> list[int | None]:
    """Return the lag of each stage of windings in steps of 30 degrees, or None for a stage in wye on both sides.

    The transformer's shift is rounded to those steps. A delta-wye stage gives an odd number, so an even one takes two.
    """
    if transformer.shift_degree is None:
        return [None]
    lag = round(transformer.shift_degree / 30) % 6
    if lag % 2 == 1:
        return [lag]
    return [1, (lag - 1) % 6]


def _load_commands(name: str, powers_mva: np.ndarray, model: int, *, in_delta: bool = False) -> Iterator[str]:
    """Yield a single-phase load for each complex power of (buses, phases). In delta it reaches to the next phase."""
    for bus, phase in np.argwhere(powers_mva).tolist():
        if in_delta:
            connection = f"{phase + 1}.{(phase + 1) % 3 + 1} conn=delta kv={math.sqrt(3)}"
        else:
            connection = f"{phase + 1} kv=1"
        kva = 1000 * powers_mva[bus, phase]
        power = f"kw={kva.real} kvar={kva.imag} model={model}"
        yield f"new load.{name}_{bus}_{phase} phases=1 bus1=b{bus}.{connection} {power} {_ANY_VOLTAGE}"


def _lower_triangle(matrix: np.ndarray) -> str:
    """Return a symmetric matrix as OpenDSS reads it, such as "1.0|0.5 1.0"."""
    return "|".join(" ".join(map(repr, row[: k + 1])) for k, row in enumerate(matrix.tolist()))


def _as_complex(pairs: list[float]) -> np.ndarray:
    """Return complex numbers from OpenDSS's list of real and imaginary parts in turn."""
    return np.array(pairs).view(complex)
