"""A loaded OpenDSS circuit as plain data. Phases are 0 to 2; neutrals are taken to be earthed."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pp_blackstart.errors import BlackstartError
from pp_blackstart.feeder.types import Phases
from pp_blackstart.physics.flow import PHASORS

# By OpenDSS's code for the unit: none, mi, kft, km, m, ft, in, cm, mm.
_KM = (1.0, 1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6)
_WITHOUT_POWER = {"regcontrol", "monitor", "energymeter", "sensor", "fmonitor", "fuse"}
_SWITCHING = {"swtcontrol", "recloser", "relay"}


@dataclass
class Line:
    """Also a series reactor or capacitor. `z_ohm` and `c_nf` are for its whole length."""

    name: str
    ends: tuple[str, str]
    phases: Phases
    z_ohm: np.ndarray
    c_nf: np.ndarray = field(default_factory=lambda: np.zeros((3, 3)))
    km: float = 1.0
    amps: float = 0.0
    is_switch: bool = False
    enabled: bool = True
    is_open: bool = False


@dataclass(frozen=True)
class Winding:
    """`tap` is (present, lowest, highest, step) in per unit."""

    bus: str
    phases: Phases
    delta: bool
    earthed: bool
    kv: float
    kva: float
    r_percent: float
    tap: tuple[float, float, float, float]


@dataclass(frozen=True)
class Transformer:
    """`x_percent` is for the pairs 1-2, 2-3 and 1-3. `regulated` is the winding that a RegControl acts on."""

    name: str
    single_phase: bool
    windings: tuple[Winding, ...]
    x_percent: tuple[float, float, float]
    iron_percent: float
    magnetizing_percent: float
    leads: bool
    regulated: int | None
    enabled: bool
    is_open: bool


@dataclass(frozen=True)
class Unit:
    """A load, generator, storage or shunt. `mva` is on each phase, or in `delta` between it and the next."""

    kind: str
    name: str
    bus: str
    mva: np.ndarray
    delta: bool = False
    enabled: bool = True
    scaling: float = 1.0
    mwh: float = 0.0


@dataclass(frozen=True)
class Source:
    name: str
    bus: str
    kv: float
    vm_pu: float
    degree: float
    positive_ohm: complex
    zero_ohm: complex


class Circuit:
    """`base_kv` is each bus's voltage between phases as OpenDSS has it, or 0. `remarks` lists elements by remark."""

    def __init__(self, dss: Any) -> None:
        self._dss, self.name, self.f_hz = dss, dss.Circuit.Name(), float(dss.Solution.Frequency())
        self.lines: list[Line] = []
        self.transformers: list[Transformer] = []
        self.units: list[Unit] = []
        self.sources: list[Source] = []
        self.remarks: dict[str, list[str]] = defaultdict(list)
        self.base_kv: dict[str, float] = {}
        self.places: dict[str, tuple[float, float]] = {}
        for bus in dss.Circuit.AllBusNames():
            dss.Circuit.SetActiveBus(bus)
            self.base_kv[bus] = dss.Bus.kVBase() * math.sqrt(3)
            if dss.Bus.Coorddefined():
                self.places[bus] = (dss.Bus.X(), dss.Bus.Y())
        self._regulated = {control.Transformer().lower(): control.TapWinding() - 1 for control in dss.RegControls}
        readers = {
            "line": self._line, "transformer": self._transformer, "vsource": self._source, "capacitor": self._passive,
            "reactor": self._passive, "load": self._unit, "generator": self._unit, "pvsystem": self._unit,
            "storage": self._unit,
        }  # fmt: skip
        switched = set()
        for element in dss.Circuit.AllElementNames():
            kind, name = element.lower().split(".", 1)
            dss.Circuit.SetActiveElement(element)
            if kind in readers:
                readers[kind](kind, name)
            elif kind in _SWITCHING:
                switched.add(dss.Properties.Value("SwitchedObj").lower())
            elif kind in ("autotrans", "upfc") and dss.CktElement.Enabled():
                raise BlackstartError(f"{element} is a series element that cannot be imported. Replace or disable it.")
            elif kind not in _WITHOUT_POWER:
                self.remarks["left out"].append(element)
        for line in self.lines:
            line.is_switch |= f"line.{line.name}" in switched

    def _terminals(self) -> list[tuple[str, list[int]]]:
        """The active element's buses, each with the node of every conductor."""
        element, result = self._dss.CktElement, []
        n_phases, n_conductors = element.NumPhases(), element.NumConductors()
        for text in element.BusNames():
            bus, *given = text.lower().split(".")
            usual = [*range(1, n_phases + 1), *[0] * (n_conductors - n_phases)]
            result.append((bus, [*map(int, filter(None, given)), *usual[len(given) :]][:n_conductors]))
        return result

    def _is_open(self) -> bool:
        return any(self._dss.CktElement.IsOpen(k + 1, 0) for k in range(self._dss.CktElement.NumTerminals()))

    def _number(self, name: str) -> float:
        return float(self._dss.Properties.Value(name))

    def _series(self, kind: str, name: str, z_ohm: np.ndarray, c_nf: np.ndarray) -> Line | None:
        (first, nodes), (second, far) = self._terminals()
        live = [k for k, node in enumerate(nodes) if node in (1, 2, 3)]
        if not live:
            self.remarks["neutrals, taken to be earthed"].append(f"{kind}.{name}")
            return None
        if [far[k] for k in live] != [nodes[k] for k in live]:
            raise BlackstartError(f"{kind}.{name} changes phases between its ends, which a pandapower net cannot hold.")
        if len(live) < len(nodes):
            z_ohm[np.ix_(live, live)] = np.linalg.inv(np.linalg.inv(z_ohm)[np.ix_(live, live)])
        phases = [nodes[k] - 1 for k in live]
        z, c = np.zeros((3, 3), complex), np.zeros((3, 3))
        z[np.ix_(phases, phases)], c[np.ix_(phases, phases)] = z_ohm[np.ix_(live, live)], c_nf[np.ix_(live, live)]
        element = self._dss.CktElement
        line = Line(name, (first, second), tuple(sorted(phases)), z, c, amps=element.NormalAmps())
        line.enabled, line.is_open = element.Enabled(), self._is_open()
        self.lines.append(line)
        return line

    def _line(self, kind: str, name: str) -> None:
        lines = self._dss.Lines
        lines.Name(name)
        r, x, c = (np.reshape(m(), (lines.Phases(), -1)) for m in (lines.RMatrix, lines.XMatrix, lines.CMatrix))
        if line := self._series(kind, name, (r + 1j * x) * lines.Length(), c * lines.Length()):
            line.km, line.is_switch = lines.Length() * _KM[lines.Units()], lines.IsSwitch()
            if not lines.Units() and not line.is_switch:
                self.remarks["no unit of length; length_km holds the bare number, and the ohms are right"].append(name)

    def _passive(self, kind: str, name: str) -> None:
        """A capacitor or a reactor, from the admittances that OpenDSS has worked out."""
        element, terminals = self._dss.CktElement, self._terminals()
        bus, nodes = terminals[0][0], [node for _, own in terminals for node in own]
        if not element.Enabled():
            self.remarks["disabled, and left out"].append(f"{kind}.{name}")
            return
        values = np.array(element.YPrim()).view(complex)
        y = values.reshape(math.isqrt(len(values)), -1)
        if terminals[-1][0] != bus and any(terminals[-1][1]):
            n = len(y) // 2
            if line := self._series(kind, name, np.linalg.inv(y[:n, :n]), np.zeros((n, n))):
                line.name = f"{kind}.{name}"
            return
        volts = np.array([PHASORS[node - 1] if node in (1, 2, 3) else 0 for node in nodes[: len(y)]])
        # At 1 kV on each phase. The builder scales it to the bus's voltage.
        mva, on = np.zeros(3, complex), 1.0
        np.add.at(mva, [(node - 1) % 3 for node in nodes[: len(y)]], volts * (y @ volts).conj())
        if kind == "capacitor":
            self._dss.Capacitors.Name(name)
            if not any(self._dss.Capacitors.States()):
                phases, rated_kv = {node - 1 for node in nodes if node in (1, 2, 3)}, self._dss.Capacitors.kV()
                mva[list(phases)] = (
                    -1e-3j * self._dss.Capacitors.kvar() / rated_kv**2 * (1 if len(phases) == 1 else 3 / len(phases))
                )
                on = 0.0
        if mva.any():
            self.units.append(Unit("shunt", name, bus, mva, scaling=on))
        else:
            self.remarks["neutrals, taken to be earthed"].append(f"{kind}.{name}")

    def _transformer(self, _: str, name: str) -> None:
        api, element = self._dss.Transformers, self._dss.CktElement
        api.Name(name)
        single, windings = element.NumPhases() == 1, []
        for k, (bus, nodes) in enumerate(self._terminals()):
            api.Wdg(k + 1)
            phases = tuple(node - 1 for node in nodes if node in (1, 2, 3))
            delta = len(phases) == 2 if single else api.IsDelta()
            tap = (api.Tap(), api.MinTap(), api.MaxTap(), (api.MaxTap() - api.MinTap()) / max(api.NumTaps(), 1))
            windings.append(
                Winding(bus, phases, delta, not delta and nodes[-1] == 0, api.kV(), api.kVA(), api.R(), tap)
            )
        leads = self._dss.Properties.Value("LeadLag").lower() in ("lead", "euro")
        self.transformers.append(
            Transformer(
                name, single, tuple(windings), (api.Xhl(), api.Xlt(), api.Xht()), self._number("%NoLoadLoss"),
                self._number("%IMag"), leads, self._regulated.get(name), element.Enabled(), self._is_open(),
            )
        )  # fmt: skip

    def _source(self, _: str, name: str) -> None:
        if not self._dss.CktElement.Enabled():
            self.remarks["disabled, and left out"].append(f"vsource.{name}")
            return
        if self._dss.CktElement.NumPhases() != 3:
            raise BlackstartError(
                f"vsource.{name} does not have three phases. Only a three-phase grid can be imported."
            )
        positive, zero = (complex(self._number(f"R{k}"), self._number(f"X{k}")) for k in "10")
        values = (self._number("BaseKV"), self._number("pu"), self._number("Angle"))
        self.sources.append(Source(name, self._terminals()[0][0], *values, positive, zero))

    def _unit(self, kind: str, name: str) -> None:
        dss, (bus, nodes), scaling, mwh = self._dss, self._terminals()[0], 1.0, 0.0
        if kind == "storage":
            kva, mwh = complex(self._number("kVA")), self._number("kWhRated") / 1000
        else:
            api = {"load": dss.Loads, "generator": dss.Generators, "pvsystem": dss.PVsystems}[kind]
            api.Name(name)
            kva = complex(*map(self._number, ("kW", "kvar"))) if kind == "generator" else complex(api.kW(), api.kvar())
            if kind == "pvsystem" and not kva:
                kva = complex(min(api.Pmpp(), api.kVARated()))
            if kind != "pvsystem" and dss.Properties.Value("Status").lower() == "variable":
                scaling = dss.Solution.LoadMult() if kind == "load" else dss.Solution.GenMult()
            if kind == "load" and api.Model() != 1:
                self.remarks["loads that depend on voltage, taken at their nominal power"].append(name)
        phases = [node - 1 for node in nodes if node in (1, 2, 3)]
        if not phases:
            self.remarks["on no phase, and left out"].append(f"{kind}.{name}")
            return
        n = dss.CktElement.NumPhases()
        delta = len(phases) > n or (n == 3 and dss.Properties.Value("Conn").lower() in ("delta", "ll"))
        places = [between(phases[k], phases[(k + 1) % len(phases)]) for k in range(n)] if delta else phases
        mva = np.bincount(places, minlength=3) * kva / 1000 / len(places)
        self.units.append(Unit(kind, name, bus, mva, delta, dss.CktElement.Enabled(), scaling, mwh))


def between(first: int, second: int) -> int:
    """The place of what lies between two phases: 0 for a and b, 1 for b and c, 2 for c and a."""
    return first if (first + 1) % 3 == second else second
