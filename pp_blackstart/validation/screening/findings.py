"""A finding, the island in which it arises, and the words that all kinds of finding share."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import pandapower as pp

from pp_blackstart.inputs.net.impedance import STIFF_GRID
from pp_blackstart.inputs.net.names import element_names
from pp_blackstart.study.feeder import Battery
from pp_blackstart.study.transients.apparatus import Nameplate
from pp_blackstart.study.transients.paths import ClosedLinks
from pp_blackstart.study.transients.stress import TransientCalculator
from pp_blackstart.support.errors import listing

_NOUNS = {"bess_gfm": "battery", "gen_gfm": "generator", "trafo": "transformer", "trafo3w": "transformer"}


class Finding(NamedTuple):
    """`ok` is None for what could not be checked, and where no limit applies."""

    kind: str
    element_type: str
    element: int
    dip_percent: float = math.nan
    current_ka: float = math.nan
    ok: bool | None = None
    remedy: str = ""
    detail: str = ""
    assumed: str = ""


@dataclass(frozen=True)
class ScreenedIsland:
    """`closed` has its own links alone. `grid` is the bus of the grid that feeds it, if one does."""

    segments: tuple[int, ...]
    closed: ClosedLinks
    sources: tuple[Battery, ...]
    grid: int | None

    @property
    def mva(self) -> float:
        return sum(source.sn_mva for source in self.sources)


def figure(value: float, rounding: str = "") -> str:
    """With three digits. A remedy's figure is rounded "up" or "down", so that it works as it is written."""
    if not value:
        return "0"
    unit = 10.0 ** (math.floor(math.log10(abs(value))) - 2)
    count = {"up": math.ceil, "down": math.floor}.get(rounding, round)(value / unit)
    return f"{count * unit:.10f}".rstrip("0").rstrip(".")


def sentences(parts: Iterable[str]) -> str:
    return " ".join(f"{part[0].upper()}{part[1:]}." for part in dict.fromkeys(parts) if part)


def remedies(mending: Sequence[str], failing: Sequence[str]) -> str:
    """Any one of those that mend it is enough. The others follow, and say that they do not."""
    return sentences([*mending[:1], *(f"or {own}" for own in mending[1:]), *failing])


class Wording:
    def __init__(self, net: pp.pandapowerNet, stress: TransientCalculator) -> None:
        self._net, self.stress = net, stress
        self._names: dict[str, dict[int, str]] = {}

    def element(self, table: str, index: int | None, noun: str = "") -> str:
        if table not in self._names:
            self._names[table] = element_names(self._net, table).to_dict()
        name = self._names[table].get(-1 if index is None else index)
        return f"{noun or _NOUNS.get(table, table)} {repr(name) if name else index}"

    def bus(self, bus: int) -> str:
        own = self.stress.feeder.buses[bus]
        return f"the {own.name}" if own.is_star else self.element("bus", own.index)

    def segment(self, m: int) -> str:
        return f"segment {self.stress.feeder.segments[m].name!r}"

    def sources(self, sources: Iterable[Battery]) -> str:
        return listing((self.element(source.table, source.index) for source in sources), 4)

    def rating(self, needed_mva: float, sources: Sequence[Battery]) -> str:
        now = figure(sum(source.sn_mva for source in sources))
        together = " together" * (len(sources) > 1)
        return f"raise the rating of {self.sources(sources)} from {now} to {figure(needed_mva, 'up')} MVA{together}"

    def defaults(self, sources: Iterable[Battery]) -> Iterator[str]:
        """What is taken for sources that do not state it."""
        for source in sources:
            kind, plate = self.stress.nameplate_of(source), source.nameplate
            taken = [f"a current limit of {kind.current_limit_pu:g} pu"] * (plate.current_limit_pu is None)
            taken += [f"a reactance of {kind.reactance_pu:g} pu"] * (plate.reactance_pu is None)
            if taken:
                origin = "as placeholders" if source.fuelled else "from the settings"
                yield f"a {_NOUNS[source.table]} has {' and '.join(taken)}, {origin}"

    def grid(self, island: ScreenedIsland) -> tuple[list[Battery], list[str]]:
        """The grid as a source without a limit, if its short-circuit power is known, and what is assumed of it."""
        if island.grid is None or (mva := self.stress.feeder.apparatus.short_circuit_mva.get(island.grid)) is None:
            return [], []
        source = Battery(island.grid, mva, 0.0, self.stress.settings.controller)
        ideal = ["the grid is an ideal source at its bus, as net.ext_grid has it"] * (mva >= STIFF_GRID["s_sc_max_mva"])
        return [replace(source, nameplate=Nameplate(1e9, 1.0, True, False))], ideal


NORMAL_SERVICE = "the grid feeds it, which is normal service, so no limit applies"
NO_ESTIMATE = "for an estimate, give net.ext_grid a short-circuit power"
