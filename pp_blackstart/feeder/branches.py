"""The net's lines and bus-bus switches as branches, each with the switches on it."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandapower as pp

from pp_blackstart.errors import refuse_rows
from pp_blackstart.feeder import columns
from pp_blackstart.feeder.impedance import line_impedances
from pp_blackstart.feeder.types import Branch


@dataclass(frozen=True)
class Switched:
    """A branch whose `ends` are indices of `net.bus`, with its switches and those of them that are normally open."""

    branch: Branch
    switches: tuple[int, ...]
    open_switches: tuple[int, ...]


def read_branches(net: pp.pandapowerNet) -> list[Switched]:
    """Every branch in service."""
    switches = columns.in_service(net, "switch")
    closed = columns.flags(switches, "switch", "closed", True)
    on_element: dict[tuple[str, int], list[int]] = defaultdict(list)
    for row, kind, element in zip(switches.index, switches.et, switches.element, strict=True):
        on_element[("line", element) if kind == "l" else ("switch", row)].append(int(row))
    for kind, table in (("l", "line"), ("b", "bus")):
        dangling = switches.index[(switches.et == kind) & ~switches.element.isin(net[table].index)]
        refuse_rows("switch", dangling, f"element is not in net.{table}", "Correct or drop them")
    result = []
    for branch in _lines(net) + _bus_switches(net):
        own = tuple(on_element[branch.table, branch.index])
        result.append(Switched(branch, own, tuple(row for row in own if not closed[row])))
    return result


def _phase_kv(net: pp.pandapowerNet, table: str, rows: list[int], ends: list[tuple[int, int]]) -> np.ndarray:
    """Line-to-neutral voltage of each branch."""
    buses = columns.in_service(net, "bus")
    vn_kv = columns.numbers(buses, "bus", "vn_kv")
    refuse_rows("bus", buses.index[vn_kv <= 0], "vn_kv is not positive", "Correct it")
    first, second = (vn_kv[[pair[side] for pair in ends]].to_numpy() for side in (0, 1))
    mixed = np.array(rows)[~np.isclose(first, second)]
    refuse_rows(table, mixed, "the buses at the two ends differ in vn_kv", "Correct the buses")
    return first / math.sqrt(3)


def _lines(net: pp.pandapowerNet) -> list[Branch]:
    lines = columns.in_service(net, "line", "from_bus", "to_bus")
    ends = [(int(a), int(b)) for a, b in zip(lines.from_bus, lines.to_bus, strict=True)]
    phases = columns.phases(lines, "line")
    kv = _phase_kv(net, "line", list(lines.index), ends)
    z_ohm = line_impedances(lines, phases)
    max_ka = (
        columns.numbers(lines, "line", "max_i_ka", math.inf)
        * columns.numbers(lines, "line", "df", 1.0)
        * columns.numbers(lines, "line", "parallel", 1.0)
        * columns.numbers(lines, "line", "max_loading_percent", 100.0)
        / 100
    )
    refuse_rows("line", lines.index[~(max_ka > 0)], "the rating is not positive", "Correct it, or leave it empty")
    return [
        Branch("line", int(row), ends[k], phases[row], z_ohm[k] / kv[k] ** 2, float(max_ka[row] * kv[k]))
        for k, row in enumerate(lines.index)
    ]


def _bus_switches(net: pp.pandapowerNet) -> list[Branch]:
    buses = columns.in_service(net, "bus")
    switches = columns.in_service(net, "switch", "bus")
    switches = switches[(switches.et == "b") & switches.element.isin(buses.index)]
    ends = [(int(a), int(b)) for a, b in zip(switches.bus, switches.element, strict=True)]
    bus_phases = columns.phases(buses, "bus")
    kv = _phase_kv(net, "switch", list(switches.index), ends)
    # pandapower's power flow splits a switch's z_ohm with R / X = 2.
    z_ohm = columns.numbers(switches, "switch", "z_ohm", 0.0) * (2 + 1j) / math.sqrt(5)
    max_ka = columns.numbers(switches, "switch", "in_ka", math.inf)
    refuse_rows("switch", switches.index[max_ka <= 0], "in_ka is not positive", "Correct it, or leave it empty")
    result = []
    for k, row in enumerate(switches.index):
        phases = tuple(phase for phase in bus_phases[ends[k][0]] if phase in bus_phases[ends[k][1]])
        z_pu = np.diag([z_ohm[row] / kv[k] ** 2 if phase in phases else 0j for phase in range(3)])
        result.append(Branch("switch", int(row), ends[k], phases, z_pu, float(max_ka[row] * kv[k])))
    return result
