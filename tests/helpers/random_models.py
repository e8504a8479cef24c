"""Seeded OpenDSS models of a few buses, which draw on the ways in which real ones are written."""

import itertools
import re
from typing import NamedTuple

import numpy as np

ROOT3 = 3**0.5
CONSTANT_POWER = "vminpu=0.3 vlowpu=0.2 vmaxpu=2"


class Place(NamedTuple):
    """`nodes` are in the order of their phases. `neutral` is None where there is no earth."""

    bus: str
    nodes: tuple[int, ...]
    kv: float
    neutral: int | None = 0

    def at(self, *nodes):
        return self.bus + "".join(f".{node}" for node in nodes or self.nodes)


class Model:
    def __init__(self, seed):
        self.rng, self._names = np.random.default_rng(seed), itertools.count()
        self.f_hz, kv = self.pick(50, 60), self.pick(11, 12.47, 24.9)
        self.lines = ["clear", f"set defaultbasefrequency={self.f_hz}"]
        power = self.pick(80, 1e5)
        self.lines.append(
            f"new circuit.random bus1=src basekv={kv} pu={self.real(1, 1.04)} mvasc3={power} mvasc1={power}"
        )
        self.places, self.afterwards, self.used = [Place("src", (1, 2, 3), kv)], [], []
        self.places = [self.span(self.places[0])]
        self.load(self.places[0], sure=True)
        for _ in range(self.rng.integers(2, 7)):
            feature = self.pick(*FEATURES)
            fitting = [place for place in self.places if FEATURES[feature](place)]
            if fitting and (place := getattr(self, feature)(self.pick(*fitting))):
                self.places.append(place)
                for _ in range(self.rng.integers(1, 3)):
                    self.load(place)
            if fitting:
                self.used.append(feature)
        levels = " ".join(f"{kv:.6g}" for kv in {place.kv for place in self.places})
        options = self.pick("", "", "set loadmult=0.7", "set year=4", "set %growth=6 year=3 genmult=0.5")
        self.text = "\n".join([*self.lines, f"set voltagebases=[{levels}]", "calcv", *self.afterwards, options, ""])

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def real(self, least, most):
        return round(self.rng.uniform(least, most), 4)

    def new(self, kind, text, may_fail=0.0):
        name = f"{kind}.{kind[0]}{next(self._names)}"
        self.lines.append(f"new {name} {text}")
        if self.rng.random() < may_fail:
            self.afterwards.append(self.pick(f"disable {name}", f"{name}.enabled=no", f"open {name} 1"))
        return name

    def bus(self, like, **changes):
        return like._replace(bus=f"b{next(self._names)}", **changes)

    def kva(self, place):
        """A power for one phase that suits the voltage."""
        return self.real(2, 6) if place.kv < 1 else self.real(2, 6) * place.kv

    def wire(self, first, second, near=None, far=None, may_fail=0.0, km=None):
        wired = (4,) if first.neutral == second.neutral == 4 else ()
        near, far = (near or first.nodes) + wired, (far or second.nodes) + wired
        n, km = len(near), km or self.real(0.02, 0.1) * (1 if first.kv < 1 else first.kv)
        matrices = {
            name: "|".join(
                " ".join(str(self.real(*diagonal) if i == j else self.real(*mutual)) for j in range(i + 1))
                for i in range(n)
            )
            for name, diagonal, mutual in (
                ("r", (0.3, 0.5), (0.05, 0.06)),
                ("x", (0.7, 0.8), (0.3, 0.45)),
                ("c", (8, 9), (-2, -1)),
            )
        }
        data = " ".join(f"{name}matrix=[{text}]" for name, text in matrices.items())
        data = f"{data} basefreq={self.pick(50, 60)} length={km} units=km normamps={self.pick(100, 250)}"
        return self.new("line", f"phases={n} bus1={first.at(*near)} bus2={second.at(*far)} {data}", may_fail)

    def load(self, place, sure=False):
        n, kva, may_fail = len(place.nodes), self.kva(place), 0 if sure else 0.12
        kind = "load" if sure else self.pick("load", "load", "load", "load", "generator", "pvsystem")
        ways = []
        if n == 3:
            ways += [(3, place.nodes, "delta", place.kv)]
        if n > 1:
            ways += [(1, place.nodes[-2:], "delta", place.kv)]
        if place.neutral is not None:
            ways += [(n, (*place.nodes, place.neutral), "wye", place.kv / (ROOT3 if n == 1 else 1))]
            ways += [(1, (self.pick(*place.nodes), place.neutral), self.pick("wye", "delta"), place.kv / ROOT3)]
        phases, nodes, conn, kv = self.pick(*ways)
        power = {
            "load": self.pick(
                f"kw={kva} pf=0.92", f"kva={kva} pf=-0.95", f"xfkva={kva} allocationfactor=0.8 status=fixed"
            ),
            "generator": f"kw={kva / 2} pf=0.97",
            "pvsystem": f"kva={kva} pmpp={kva / 2} irradiance=0.9",
        }[kind]
        band = CONSTANT_POWER if kind == "load" else "vminpu=0.3 vmaxpu=2"
        self.new(kind, f"phases={phases} bus1={place.at(*nodes)} conn={conn} kv={kv} {power} {band}", may_fail)

    def unit(self, ends, kvs, kva, more="", phases=1, may_fail=0.0):
        sizes = f"kvs=[{' '.join(map(str, kvs))}] kvas=[{f'{kva} ' * len(kvs)}]"
        text = f"phases={phases} windings={len(kvs)} buses=[{' '.join(ends)}] {sizes} xhl=3 %loadloss=1 {more}"
        return self.new("transformer", text, may_fail)

    # Each feature adds elements at a place, and may return a new one.

    def span(self, place):
        self.wire(place, far := self.bus(place))
        return far

    def lateral(self, place):
        near = tuple(node for node in place.nodes if self.rng.random() < 0.6)
        if len(near) < (2 if place.neutral is None else 1):
            near = place.nodes[:2]
        numbers = self.rng.permutation([1, 2, 3, 5, 6])[: len(near)].tolist()
        far = self.bus(place, nodes=self.pick(near, tuple(numbers)))
        self.wire(place, far, near, may_fail=0 if place.neutral == 4 else 0.15)
        return far

    def open_conductor(self, place):
        far, k = self.bus(place), int(self.rng.integers(3))
        self.afterwards.append(f"open {self.wire(place, far)} {self.pick(1, 2)} {k + 1}")
        self.new("load", f"phases=1 bus1={far.at(far.nodes[k])} kv={far.kv / ROOT3} kw=5 {CONSTANT_POWER}")
        return far._replace(nodes=far.nodes[:k] + far.nodes[k + 1 :])

    def switch(self, place):
        far = self.bus(place)
        data = self.pick("switch=yes", "switch=yes normamps=90", "r1=1e-6 x1=0 r0=1e-6 x0=0 c1=0 c0=0")
        for nodes in self.pick([place.nodes], [(node,) for node in place.nodes]):
            name = self.new("line", f"phases={len(nodes)} bus1={place.at(*nodes)} bus2={far.at(*nodes)} {data}")
        if self.rng.random() < 0.4:
            self.new(self.pick("fuse", "relay", "recloser"), f"monitoredobj={name} monitoredterm=1")
        return far

    def loop(self, place):
        first, second = self.span(place), self.span(place)
        k = self.pick(1, len(place.nodes))
        self.wire(first, second, first.nodes[:k], second.nodes[:k], may_fail=0.4)
        self.load(first)
        return second

    def spare_tie(self, place):
        far = self.span(place)
        self.new("line", f"bus1={place.at()} bus2={far.at(11, 12, 13)} switch=yes")
        return far

    def capacitor(self, place):
        conn = (
            "conn=delta" if place.neutral is None else self.pick("conn=wye", "conn=delta", f"bus2={place.at(9, 9, 9)}")
        )
        kind, kvar = self.pick("capacitor", "capacitor", "reactor"), self.kva(place)
        # OpenDSS's matrix is singular with a floating star point that is switched off.
        may_be_off = not conn.startswith("bus2")
        steps = self.pick("", "numsteps=2 states=[1 0]", "states=[0]")
        if kind != "capacitor" or not may_be_off:
            steps = ""
        self.new(kind, f"bus1={place.at()} kv={place.kv} kvar={kvar} {conn} {steps}", 0.2 if may_be_off else 0)

    def series_reactor(self, place):
        far = self.bus(place)
        self.new("reactor", f"phases={len(place.nodes)} bus1={place.at()} bus2={far.at()} r=0.05 x={place.kv / 20}")
        return far

    def transformer(self, place):
        high = "delta" if place.neutral is None else self.pick("delta", "wye")
        low, kv = self.pick("wye", "wye", "delta"), self.pick(4.16, 0.4) if place.kv > 5 else 0.4
        far = self.bus(place, nodes=(1, 2, 3), kv=kv, neutral=None if low == "delta" else self.pick(0, 0, 4))
        # An earthed star opposite a delta is an earthing transformer, which the net does not hold.
        star = 8 if (high, low) == ("wye", "delta") else 0
        ends = [place.at(*place.nodes, star), far.at(1, 2, 3, far.neutral or 0)]
        more = (
            f"conns=[{high} {low}] leadlag={self.pick('lead', 'lag')} taps=[{self.pick(1, 0.975)} {self.pick(1, 1.02)}]"
        )
        more += self.pick("", " %imag=1 %noloadloss=0.2", " normhkva=400")
        if far.neutral == 4:
            self.new("reactor", f"phases=1 bus1={far.at(4)} r={self.pick(0.01, 2)} x=0")
        self.unit(ends, (place.kv, kv), 500, more, 3, 0.1)
        return self.span(far) if far.neutral == 4 else far

    def bank(self, place):
        high = "delta" if place.neutral is None else self.pick("delta", "wye")
        low, turn = self.pick("wye", "delta", "open") if high == "delta" else "wye", self.pick(1, 2)
        far = self.bus(place, nodes=(1, 2, 3), kv=4.16, neutral=0 if low == "wye" else None)
        for k in range(2 if low == "open" else 3):
            near = place.at(place.nodes[k], place.nodes[(k + turn) % 3] if high == "delta" else 0)
            kvs = (place.kv / (1 if high == "delta" else ROOT3), 4.16 / (ROOT3 if low == "wye" else 1))
            kva = self.pick(250, 500) if high == "wye" else 1500 if low == "open" else 500
            self.unit([near, far.at(k + 1, 0 if low == "wye" else (k + turn) % 3 + 1)], kvs, kva)
        return far

    def step_down(self, place):
        node = self.pick(*place.nodes)
        far = self.bus(place, nodes=(self.pick(node, 1),), kv=4.16)
        for _ in range(self.pick(1, 2)):
            ends, kvs = [place.at(node), far.at()], [place.kv / ROOT3, 4.16 / ROOT3]
            self.unit(*self.pick((ends, kvs), (ends[::-1], kvs[::-1])), self.pick(100, 167))
        return far

    def pair(self, place):
        far = self.bus(place, nodes=place.nodes[:2], kv=4.16, neutral=None)
        self.unit([place.at(*far.nodes), far.at()], (place.kv, 4.16), 250)
        return far

    def three_windings(self, place):
        medium = self.bus(place, nodes=(1, 2, 3), kv=4.16, neutral=0)
        low = self.bus(medium, kv=2.4, neutral=self.pick(0, None))
        x = self.pick("xhl=4 xht=6 xlt=3", "x12=4 x13=6 x23=3", "xscarray=[4 6 3]")
        data = f"phases=3 windings=3 conns=[delta wye {'wye' if low.neutral == 0 else 'delta'}] {x} %rs=[0.3 0.2 0.4]"
        data += f" kvs=[{place.kv} 4.16 2.4] kvas=[3000 2000 {self.pick(1000, 3000)}]"
        if self.rng.random() < 0.3:
            data = f"xfmrcode={self.new('xfmrcode', data).partition('.')[2]}"
        self.new("transformer", f"{data} buses=[{place.at()} {medium.bus} {low.bus}] taps=[1 {self.pick(1, 1.025)} 1]")
        self.load(low)
        return medium

    def autotransformer(self, place):
        far = self.bus(place, nodes=(1, 2, 3), kv=4.16)
        self.new(
            "autotrans", f"buses=[{place.at()} {far.bus}] conns=[series wye] kvs=[{place.kv} 4.16] kvas=[900 900] xhx=4"
        )
        return far

    def regulator(self, place):
        far, kv, detour = self.bus(place), place.kv / ROOT3, self.rng.random() < 0.3
        for k, node in enumerate(place.nodes):
            if k and self.rng.random() < 0.4:
                self.new("line", f"phases=1 bus1={place.at(node)} bus2={far.at(node)} switch=yes")
                continue
            before, behind = (self.bus(place) if detour and self.rng.random() < 0.7 else end for end in (place, far))
            for ends in [(place, before), (behind, far)]:
                if ends[0] != ends[1]:
                    self.wire(*ends, (node,), (node,), km=0.01)
            name = self.unit([before.at(node), behind.at(node)], (kv, kv), 2000, "xhl=0.3 %loadloss=0.05")
            control = f"vreg={self.real(119, 125)} band=1 ptratio={kv / 0.12} {self.pick('', '', 'maxtapchange=0')}"
            self.new("regcontrol", f"transformer={name.partition('.')[2]} winding=2 {control}")
        return far

    def open_delta_regulator(self, place):
        far, (a, b, c) = self.bus(place, neutral=None), place.nodes
        for node in (a, c):
            self.unit([place.at(node, b), far.at(node, b)], (place.kv, place.kv), 2000, "xhl=0.3 taps=[1 1.025]")
        self.new("line", f"phases=1 bus1={place.at(b)} bus2={far.at(b)} r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0")
        return far

    def service(self, place):
        low, house = (self.bus(place, nodes=(1, 2), kv=0.208, neutral=0) for _ in range(2))
        ways = [(place.nodes[:2], place.kv)] if len(place.nodes) > 1 else []
        near, kv = self.pick(*ways, *[((node, 0), place.kv / ROOT3) for node in place.nodes if place.neutral == 0])
        more = f"xht=2 xlt=1.4 {self.pick('', '%imag=0.5 %noloadloss=0.2')}"
        open_wye = kv < place.kv and len(place.nodes) > 1 and self.rng.random() < 0.4
        ends = [place.at(*near), low.at(1, 0), low.at(0, 2)]
        self.unit(ends, (kv, 0.12, 0.12), 50, more, may_fail=0 if open_wye else 0.1)
        if open_wye:
            other = place.nodes[place.nodes.index(near[0]) - 1]
            self.unit([place.at(other, 0), low.at(2, 3)], (kv, 0.24), 25)
            self.new("load", f"bus1={low.bus} conn=delta kv=0.24 kw=9 {CONSTANT_POWER}")
        self.wire(low, house, km=0.02, may_fail=0.2)
        for nodes, kv in (((1, 0), 0.12), ((1, 2), 0.24)):
            self.new("load", f"phases=1 bus1={house.at(*nodes)} kv={kv} kw={self.real(1, 5)} {CONSTANT_POWER}", 0.1)


def _three(place):
    return len(place.nodes) == 3 and place.neutral != 4


def _earthed(place):
    return place.neutral == 0 and place.kv > 1


# Where each feature fits.
FEATURES = {
    "span": lambda place: True,
    "lateral": lambda place: True,
    "open_conductor": lambda place: _three(place) and _earthed(place),
    "switch": lambda place: place.neutral != 4,
    "loop": lambda place: place.neutral == 0,
    "spare_tie": _three,
    "capacitor": _three,
    "series_reactor": _earthed,
    "transformer": lambda place: _three(place) and place.kv > 1,
    "bank": lambda place: _three(place) and place.kv > 5,
    "step_down": lambda place: _earthed(place) and place.kv > 5,
    "pair": lambda place: len(place.nodes) > 1 and place.kv > 5,
    "three_windings": lambda place: _three(place) and place.kv > 5,
    "autotransformer": lambda place: _three(place) and _earthed(place) and place.kv > 5,
    "regulator": _earthed,
    "open_delta_regulator": lambda place: _three(place) and place.kv > 1,
    "service": lambda place: place.kv > 1,
}


def spoiled(seed):
    """A model with a few slips: another node, number or connection, or a line or a setting that is missing."""
    model = Model(seed)
    lines = model.text.splitlines()
    changes = [
        (
            r"(?<=[a-z]\d)(\.\d+)+",
            lambda: "".join(f".{model.pick(0, 1, 2, 3, 4)}" for _ in range(model.pick(1, 2, 3, 4))),
        ),
        (r"(?<=[=\[ ])[\d.]+(?=[ \]]|$)", lambda: model.pick("0", "-1", "1e-9", "1e9", "2", "3")),
        (r"\bb\d+", lambda: model.pick(*model.places).bus),
        (r"wye|delta", lambda: model.pick("wye", "delta")),
        (r" \S+=[^\s\[]+", lambda: ""),
        (r"^new .*", lambda: ""),
    ]
    for _ in range(model.pick(1, 2, 4)):
        k, (pattern, new) = model.rng.integers(2, len(lines)), model.pick(*changes)
        if found := list(re.finditer(pattern, lines[k])):
            start, end = model.pick(*found).span()
            lines[k] = lines[k][:start] + new() + lines[k][end:]
    return "\n".join(lines)
