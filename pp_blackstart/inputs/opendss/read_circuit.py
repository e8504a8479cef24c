"""Read a solved circuit from OpenDSS: what the engine has worked out, rather than what the script says."""

import contextlib
import json
import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from pp_blackstart.inputs.opendss.elements import (
    EARTH,
    DssCircuit,
    DssInjection,
    DssSeries,
    DssShunt,
    DssSource,
    DssTransformer,
    DssWinding,
    Node,
)
from pp_blackstart.support.errors import BlackstartError

# By OpenDSS's code for the unit: none, mi, kft, km, m, ft, in, cm, mm.
_KM = (1.0, 1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6)
_PASSIVE = ("line", "reactor", "capacitor", "upfc")
_TRANSFORMERS = ("transformer", "autotrans")
_TABLES = {
    "load": "asymmetric_load", "indmach012": "motor", "generator": "asymmetric_sgen", "pvsystem": "asymmetric_sgen",
    "storage": "storage",
}  # fmt: skip
_READ = (*_PASSIVE, *_TRANSFORMERS, *_TABLES, "vsource")
_PROTECTION = ("fuse", "relay", "recloser")
_WITHOUT_POWER = ("regcontrol", "swtcontrol", "monitor", "energymeter", "sensor", *_PROTECTION)
_CONTROLS_OFF = -1
# OpenDSS's normal and emergency rating where none is given. It means nothing for a line that only connects two buses.
_DEFAULT_AMPS, _CONNECTOR_OHM = (400, 600), 0.01


def read_circuit(dss: Any) -> DssCircuit:
    """The engine is left with every element enabled and closed, since only then has each its nodes and admittances."""
    return _Reader(dss).circuit


def _node(name: str) -> Node:
    bus, _, number = name.lower().rpartition(".")
    return bus, int(number)


def _complex(values: Any) -> np.ndarray:
    return np.array(values, float).view(complex)


class _Reader:
    def __init__(self, dss: Any) -> None:
        self.dss, self.element = dss, dss.CktElement
        self.circuit = circuit = self._buses()
        self._regulated, self._switched = self._regulators(), set[str]()
        states = []
        for kind, name in self._each():
            if kind in _READ:
                states.append(self._state(kind, name))
            elif kind in ("swtcontrol", *_PROTECTION):
                self._device(kind, name)
            elif kind not in _WITHOUT_POWER and self.element.Enabled():
                controls = kind.endswith(("control", "controller", "dispatcher"))
                what = "controls that act in the snapshot alone" if controls else "left out"
                circuit.remarks[what].append(f"{kind}.{name}")
        for _, state in zip(self._each(_READ), states, strict=True):
            self._close(state)
        # An element that was disabled may be one that OpenDSS finds fault with. The others are still worked out.
        with contextlib.suppress(dss.DSSException):
            dss.Solution.BuildYMatrix(2, True)
        self._nodes = [EARTH, *map(_node, dss.Circuit.YNodeOrder())]
        for (kind, name), state in zip(self._each(_READ), states, strict=True):
            try:
                self._read(state)
            except (dss.DSSException, BlackstartError):
                if state["enabled"]:
                    raise
                circuit.remarks["disabled and incomplete, and left out"].append(f"{kind}.{name}")
        circuit.curve_starts = dict(self._curve_starts())

    def _curve_starts(self) -> Iterator[tuple[str, float]]:
        dss = self.dss
        dss.Basic.SetActiveClass("TCC_Curve")
        for k in range(dss.ActiveClass.Count()):
            (dss.ActiveClass.Next if k else dss.ActiveClass.First)()
            multiples = self._text("C_Array").strip("[ ]").replace(",", " ").split()
            if multiples and (least := min(map(float, multiples))) > 0:
                yield dss.ActiveClass.Name().lower(), least

    def _each(self, kinds: Collection[str] | None = None) -> Iterator[tuple[str, str]]:
        """Make each element the active one in turn. That goes by position, since names may be repeated."""
        dss = self.dss
        apis = {"line": dss.Lines, "load": dss.Loads, "generator": dss.Generators, "pvsystem": dss.PVsystems}
        apis["capacitor"] = dss.Capacitors
        for kind in dict.fromkeys(label.partition(".")[0].lower() for label in dss.Circuit.AllElementNames()):
            if kinds is None or kind in kinds:
                dss.Basic.SetActiveClass(kind)
                for k in range(dss.ActiveClass.Count()):
                    (dss.ActiveClass.Next if k else dss.ActiveClass.First)()
                    if kind in apis:
                        apis[kind].Idx(k + 1)
                    yield kind, self.element.Name().partition(".")[2].lower()

    def _buses(self) -> DssCircuit:
        dss = self.dss
        nodes = [_node(name) for name in dss.Circuit.YNodeOrder()] if dss.Circuit.NumNodes() else []
        volts = dict(zip(nodes, np.nan_to_num(_complex(dss.Circuit.YNodeVArray())) if nodes else (), strict=True))
        circuit = DssCircuit(dss.Circuit.Name(), float(dss.Solution.Frequency()), volts, {}, {})
        dss.Text.Command("get cktmodel")
        if dss.Text.Result().lower().startswith("pos"):
            circuit.remarks["positive-sequence models, of which the net has the one phase alone"].append(circuit.name)
        for k in range(dss.Circuit.NumBuses()):
            dss.Circuit.SetActiveBusi(k)
            circuit.base_kv[dss.Bus.Name()] = dss.Bus.kVBase() * math.sqrt(3)
            if dss.Bus.Coorddefined():
                circuit.places[dss.Bus.Name()] = (dss.Bus.X(), dss.Bus.Y())
        return circuit

    def _regulators(self) -> dict[str, int]:
        """The winding of each transformer whose tap may move."""
        moving, off = {}, self.dss.Solution.ControlMode() == _CONTROLS_OFF
        for control in self.dss.RegControls:
            if control.MaxTapChange() and not off:
                moving[control.Transformer().lower()] = control.TapWinding() - 1
            else:
                self.circuit.remarks["regulators that are locked, and keep their tap"].append(control.Name())
        return moving

    def _text(self, name: str) -> str:
        return str(self.dss.Properties.Value(name))

    def _number(self, name: str) -> float:
        return float(self._text(name) or "nan")

    def _device(self, kind: str, name: str) -> None:
        switched = self._text("SwitchedObj").lower()
        if kind != "fuse":
            self._switched.add(switched)
        if kind in _PROTECTION:
            settings = {key.lower(): self._text(key) for key in self.element.AllPropertyNames()}
            self.circuit.protection.append(settings | {"kind": kind, "name": name, "enabled": self.element.Enabled()})

    def _state(self, kind: str, name: str) -> dict[str, Any]:
        """What enabling and closing the active element would overwrite."""
        element = self.element
        shape = (element.NumTerminals(), element.NumConductors())
        closed = np.ones(shape, bool)
        for terminal in (terminal for terminal in range(shape[0]) if element.IsOpen(terminal + 1, 0)):
            closed[terminal] = [not element.IsOpen(terminal + 1, k + 1) for k in range(shape[1])]
        state = {"kind": kind, "name": name, "closed": closed, "enabled": element.Enabled()}
        if kind in _TABLES:
            state["snapshot_mva"] = (
                complex(*np.nan_to_num(element.TotalPowers()[:2])) / 1000 if state["enabled"] else 0j
            )
        return state

    def _close(self, state: dict[str, Any]) -> None:
        if not state["enabled"]:
            self.element.Enabled(True)
        # This also makes OpenDSS work out a load's admittance again, with its multipliers and its growth.
        self.element.Close(1, 1)
        for terminal, conductor in np.argwhere(~state["closed"]).tolist():
            self.element.Close(terminal + 1, conductor + 1)
        if state["kind"] == "capacitor" and not any(steps := self.dss.Capacitors.States()):
            self.dss.Capacitors.States([1] * len(steps))
            state["switched_on"] = False

    def _read(self, state: dict[str, Any]) -> None:
        element, kind = self.element, state["kind"]
        references = np.reshape(element.NodeRef(), state["closed"].shape)
        common: dict[str, Any] = state | {
            "terminals": [[self._nodes[k] for k in terminal] for terminal in references],
            "n_phases": element.NumPhases(),
            "y": _complex(element.YPrim()).reshape(references.size, -1),
        }
        if not np.isfinite(common["y"]).all():
            raise BlackstartError(f"{kind}.{state['name']} has no finite admittance. Check its kV, kVA and impedance.")
        if kind in _PASSIVE:
            self._passive(common)
        elif kind in _TRANSFORMERS:
            self.circuit.transformers.append(self._transformer(common))
        elif kind in _TABLES:
            self.circuit.units.append(self._unit(common))
        else:
            n = common["n_phases"]
            kv = math.sqrt(3) * self._number("BaseKV") / (2 * math.sin(math.pi / n) if n > 1 else 1)
            if not kv > 0:
                raise BlackstartError(f"vsource.{state['name']}: BasekV is not positive. Correct it.")
            self.circuit.sources.append(
                DssSource(**common, kv=kv, vm_pu=self._number("pu"), degree=self._number("Angle"))
            )

    def _passive(self, common: dict[str, Any]) -> None:
        kind, name, (near, *far) = common["kind"], common["name"], common["terminals"]
        onward = {node for terminal in far for node in terminal} - {EARTH, *near}
        to_star = len(onward) == 1 < len(set(near) - {EARTH}) and kind != "line"
        across = all(node[0] == near[0][0] and node[1] <= 3 for node in onward) and kind != "line"
        if not onward or to_star or across or set(near) == {EARTH}:
            self.circuit.shunts.append(DssShunt(**common))
            return
        if not common.pop("switched_on", True):
            common["closed"][0] = False
        element = self.element
        series = DssSeries(**common, amps=element.NormalAmps(), emergency_amps=element.EmergAmps())
        if kind == "upfc":
            self.circuit.remarks["taken as their series reactance alone"].append(series.label)
        if kind == "line":
            lines = self.dss.Lines
            series.km, series.is_switch = lines.Length() * _KM[lines.Units()], lines.IsSwitch()
            if not lines.Units() and not series.is_switch:
                text = "no unit of length; length_km holds the bare number, and the ohms are right"
                self.circuit.remarks[text].append(name)
        series.is_switch |= series.label in self._switched
        if self._is_unrated(series):
            series.amps = series.emergency_amps = 0.0
            text = "switches, connectors and series devices with only a default rating, which get none"
            self.circuit.remarks[text].append(series.label)
        self.circuit.series.append(series)

    def _is_unrated(self, series: DssSeries) -> bool:
        """Whether the active element's rating is a default that says nothing. That of a reactor is one for a shunt."""
        connects = series.is_switch or np.abs(series.y).max() > 1 / _CONNECTOR_OHM
        if series.kind == "line" and not (connects and (series.amps, series.emergency_amps) == _DEFAULT_AMPS):
            return False
        given = {key.lower() for key in json.loads(self.dss.Element.ToJSON())}
        return given.isdisjoint(("normamps", "linecode", "geometry", "spacing"))

    def _transformer(self, common: dict[str, Any]) -> DssTransformer:
        n, windings = common["n_phases"], []
        for k, nodes in enumerate(common["terminals"]):
            self.dss.Properties.Value("Wdg", str(k + 1))
            in_delta = self._text("Conn").lower() == "delta"
            kv, kva, tap, lowest, highest, taps = map(self._number, ("kV", "kVA", "Tap", "MinTap", "MaxTap", "NumTaps"))
            if not (kv > 0 and kva > 0 and tap > 0):
                label = "{kind}.{name}".format(**common)
                raise BlackstartError(f"{label}, winding {k + 1}: kV, kVA or Tap is not positive. Correct it.")
            if common["kind"] == "autotrans" and not in_delta:
                # Its series winding is rated with the common one, from the terminal to the neutral.
                coils = [(nodes[j], common["terminals"][1][n + j]) for j in range(n)]
            else:
                coils = [(nodes[j], nodes[(j + 1) % (3 if n == 3 else n + 1) if in_delta else n]) for j in range(n)]
            phase_kv = kv / math.sqrt(3) if n > 1 else kv
            step = (highest - lowest) / taps if taps > 0 else 0.0
            windings.append(
                DssWinding(
                    tuple(coils), kv if in_delta else phase_kv, kva, kva / n / phase_kv, tap, (lowest, highest), step
                )
            )
        normal, emergency = (self._number(name) / windings[0].kva for name in ("NormHkVA", "EmergHkVA"))
        return DssTransformer(
            **common, windings=tuple(windings), regulated=self._regulated.get(common["name"]), normal=normal,
            emergency=emergency, x_percent=float(self._text("XSCArray").strip("[ ]").replace(",", " ").split()[0]),
            no_load_percent=complex(self._number("%NoLoadLoss"), self._number("%IMag")),
        )  # fmt: skip

    def _unit(self, common: dict[str, Any]) -> DssInjection:
        kind, n, size = common["kind"], common["n_phases"], len(common["terminals"][0])
        in_delta = size == n or self._text("Conn").lower() == "delta"
        coils = [(j, (j + 1) % size if in_delta else n) for j in range(n)]
        coil_kv = self._number("kV") / (math.sqrt(3) if n > 1 and not in_delta else 1)
        unit = DssInjection(**common, table=_TABLES[kind], coils=coils, mva=0j, coil_kv=coil_kv)
        if kind == "load":
            self._load(unit)
        elif kind == "indmach012":
            self._motor(unit)
        elif kind == "storage":
            unit.mva = 0j if self._text("State").lower() == "idling" else unit.snapshot_mva
            mwh = self._number("kWhRated") / 1000
            unit.columns = {"sn_mva": self._number("kVA") / 1000, "max_e_mwh": mwh}
            unit.columns |= {"soc_percent": self._number("%Stored"), "min_e_mwh": mwh * self._number("%Reserve") / 100}
        else:
            self._generator(unit)
        return unit

    def _load(self, unit: DssInjection) -> None:
        api = self.dss.Loads
        unit.mva, unit.columns = complex(api.kW(), api.kvar()) / 1000, {"customers": api.NumCust()}
        effective = -len(unit.coils) * unit.y[unit.coils[0]].conjugate() * unit.coil_kv**2
        unit.scaling = round((effective / unit.mva).real, 9) if unit.mva else 1.0
        if api.Model() in (6, 7) and unit.scaling:
            # These models keep their reactive power, whatever the multipliers.
            unit.mva = complex(unit.mva.real, unit.mva.imag / unit.scaling)
        if api.Model() == 8:
            unit.mva = complex(unit.mva.real * sum(api.ZipV()[:3]), unit.mva.imag * sum(api.ZipV()[3:6]))
        if api.Model() != 1:
            self.circuit.remarks["loads that depend on voltage, taken at their nominal power"].append(unit.name)

    def _motor(self, unit: DssInjection) -> None:
        """One that does not run in the snapshot gets the reactive power of its magnetizing reactance."""
        stator, rotor = (complex(self._number(f"puR{part}"), self._number(f"puX{part}")) for part in "sr")
        mva, mw = self._number("kVA") / 1000, self._number("kW") / 1000
        running = unit.snapshot_mva.real * mw > 0
        unit.mva = complex(mw, unit.snapshot_mva.imag if running else mva / (self._number("puXm") or math.inf))
        if mw <= 0:
            unit.table, unit.mva, unit.snapshot_mva = "asymmetric_sgen", -unit.mva, -unit.snapshot_mva
        elif locked := stator + rotor:
            unit.columns = {"lrc_pu": mva / abs(locked) / abs(unit.mva), "rx": locked.real / (locked.imag or math.inf)}

    def _generator(self, unit: DssInjection) -> None:
        api = self.dss.Generators if unit.kind == "generator" else self.dss.PVsystems
        unit.snapshot_mva, unit.columns = -unit.snapshot_mva, {"sn_mva": self._number("kVA") / 1000}
        kw, kvar = api.kW(), api.kvar()
        if unit.kind == "generator":
            capacity, idle = self._number("kW"), kw * self._number("kW") < 0
            kvar = 1000 * unit.snapshot_mva.imag if api.Model() == 3 else self._number("kvar") if idle else kvar
        else:
            capacity, idle = min(api.Pmpp() * self._number("%Pmpp") / 100, api.kVARated()), kw <= 0
        if idle:
            kw = capacity
            self.circuit.remarks["generation that is off in the snapshot, and gets its capacity"].append(unit.label)
        elif kw < 0.999 * capacity:
            self.circuit.remarks["generation below its capacity, whose output is what pv=1 means"].append(unit.label)
        unit.mva = complex(kw, kvar) / 1000
