"""The transformers' cores, each with the segment or link that energizes it, and the windings that give an earth."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.buses import star_index
from pp_blackstart.inputs.net.taps import regulating
from pp_blackstart.inputs.net.transformers import UNIT_COLUMNS, winding_kinds
from pp_blackstart.study.feeder import Branch, Feeder
from pp_blackstart.study.transients.apparatus import ByPhase, EarthReference, TransformerCore

SERVICE_COLUMNS = {phase: (f"service_{phase}_mva", f"service_x_{phase}_percent") for phase in "abc"}
SERVED_TABLES = ("load", "asymmetric_load", "ward", "xward")
# A transformer with less is a modeller's stand-in for an ideal one.
_LEAST_VK_PERCENT = 1.0
_USUAL_RANGE = 0.1
_LOW_VOLTAGE_KV = 1.0

# For each transformer's table and index, the bus indices that it stays connected to while all links are open.
ConnectedBuses = Mapping[tuple[str, int], Collection[int]]


def _three(values: np.ndarray) -> ByPhase:
    return float(values[0]), float(values[1]), float(values[2])


class Cores:
    def __init__(self, net: pp.pandapowerNet, feeder: Feeder, reach: ConnectedBuses) -> None:
        self._net, self._feeder, self._reach = net, feeder, reach
        self._position = {bus.index: k for k, bus in enumerate(feeder.buses)}
        self._links = {(m.table, m.index): e for e, link in enumerate(feeder.links) for m in link.branch.members}

    def all(self) -> tuple[TransformerCore, ...]:
        services = list(self._services())
        return (*self._two_winding(), *self._three_winding(), *services, *self._for_loads({c.index for c in services}))

    def _segment(self, bus: int) -> int | None:
        return self._feeder.buses[self._position[bus]].segment if bus in self._position else None

    def _two_winding(self) -> Iterator[TransformerCore]:
        rows = columns.in_service(self._net, "trafo", "hv_bus", "lv_bus")
        if rows.empty:
            return
        phases, parallel = columns.phases(rows, "trafo"), columns.numbers(rows, "trafo", "parallel", 1.0)
        air, ranges = columns.positive_numbers(rows, "trafo", "air_core_percent"), self._regulator_ranges(rows)
        sn, vk = (
            pd.concat([columns.numbers(rows, "trafo", own, np.nan) for own in UNIT_COLUMNS[name]], axis=1).to_numpy()
            for name in ("sn_mva", "vk_percent")
        )
        for k, row in enumerate(rows.index.tolist()):
            mva = np.nan_to_num(sn[k], nan=float(rows.sn_mva[row]) / len(phases[row])) * parallel[row]
            mva, percent = mva * np.isin(range(3), phases[row]), np.nan_to_num(vk[k], nan=float(rows.vk_percent[row]))
            assumed = ""
            if row in ranges and math.isnan(air[row]):
                # Only its exciting winding lies across the line. Models often give it a rating that no line could use.
                mva, percent = ranges[row] * mva.clip(max=self._line_mva(rows.hv_bus[row])), percent / ranges[row]
                assumed = "a regulator's core is its tap range times its rating, or times the strongest line's if less"
            segment = next((self._segment(bus) for bus in self._reach.get(("trafo", row), ())), None)
            link = self._links.get(("trafo", row)) if segment is None else None
            if segment is not None or link is not None:
                yield _plausible(
                    TransformerCore("trafo", row, _three(mva), segment, link, _three(percent), air[row], False, assumed)
                )

    def _regulator_ranges(self, rows: pd.DataFrame) -> dict[int, float]:
        """For each autotransformer within one voltage level, the share by which it can move the voltage."""
        high, low, vk = (columns.numbers(rows, "trafo", name) for name in ("vn_hv_kv", "vn_lv_kv", "vk_percent"))
        shift, step, least, most, neutral = (
            columns.numbers(rows, "trafo", name, 0.0)
            for name in ("shift_degree", "tap_step_percent", "tap_min", "tap_max", "tap_neutral")
        )
        is_auto = winding_kinds(rows, "trafo").map(lambda kinds: "d" not in kinds) & ((shift / 30).round() % 2 == 0)
        regulates = regulating(self._net, "trafo", rows) | (vk.abs() < _LEAST_VK_PERCENT)
        share = (step.abs() * np.maximum(most - neutral, neutral - least) / 100).clip(upper=1)
        chosen = is_auto & regulates & np.isclose(high, low, rtol=0.05)
        return dict(share.where(share > 0, _USUAL_RANGE)[chosen])

    def _line_mva(self, bus: int) -> float:
        """The most that a phase of any rated line carries at this bus's voltage."""
        buses, kv = self._feeder.buses, self._net.bus.vn_kv[bus]
        lines = (b for b in self._feeder.branches if b.table == "line" and buses[b.ends[0]].vn_kv == kv)
        ratings = np.array([line.rating_mva[0, line.phases[0]] for line in lines])
        # pandapower's nets mark an unrated line by an absurd current.
        rated = ratings[ratings < 100 * kv]
        return float(rated.max()) if len(rated) else math.inf

    def _three_winding(self) -> Iterator[TransformerCore]:
        rows = columns.in_service(self._net, "trafo3w")
        for row, air in columns.positive_numbers(rows, "trafo3w", "air_core_percent").items():
            if (segment := self._segment(star_index(row))) is not None:
                high, middle, vk = (float(rows.at[row, name]) for name in ("sn_hv_mva", "sn_mv_mva", "vk_hv_percent"))
                # vk refers to the smaller of the pair.
                percent = vk * high / min(high, middle)
                yield _plausible(
                    TransformerCore("trafo3w", int(row), (high / 3,) * 3, segment, None, (percent,) * 3, air)
                )

    def _services(self) -> Iterator[TransformerCore]:
        rows = self._net.bus[self._net.bus.index.isin(self._position)]
        mva = np.column_stack(
            [columns.positive_numbers(rows, "bus", name, zero=True) for name, _ in SERVICE_COLUMNS.values()]
        )
        x = np.column_stack([columns.positive_numbers(rows, "bus", name) for _, name in SERVICE_COLUMNS.values()])
        for k in np.flatnonzero(~np.isnan(mva).all(axis=1)):
            row, own = int(rows.index[k]), np.nan_to_num(mva[k])
            unknown = "service transformers without a reactance have service_vk_percent" * int(
                np.isnan(x[k, own > 0]).any()
            )
            yield _plausible(
                TransformerCore("bus", row, _three(own), self._segment(row), None, _three(x[k]), assumed=unknown)
            )

    def _for_loads(self, served: Collection[int]) -> Iterator[TransformerCore]:
        """A load above low voltage stands for customers behind a transformer, unless its bus has theirs."""
        stated = {
            table: columns.positive_numbers(
                columns.in_service(self._net, table), table, "service_mva", zero=True
            ).to_dict()
            for table in SERVED_TABLES
        }
        for load in (load for load in self._feeder.loads if load.table in stated):
            bus, mva = self._feeder.buses[load.bus], np.hypot(load.power[:3], load.power[3:])
            if (own := stated[load.table][load.index]) > 0:
                shares = mva if mva.any() else np.isin(range(3), bus.phases)
                assumed = "service transformers without a reactance have service_vk_percent"
                yield TransformerCore(
                    load.table, load.index, _three(own * shares / shares.sum()), bus.segment, assumed=assumed
                )
            elif math.isnan(own) and bus.vn_kv > _LOW_VOLTAGE_KV and bus.index not in served and mva.any():
                yield TransformerCore(load.table, load.index, _three(mva), bus.segment, for_load=True)

    def earths(self) -> Iterator[EarthReference]:
        """An earthed zigzag is one, and so is an earthed star whose transformer has a delta."""
        buses = columns.in_service(self._net, "bus")
        for row in buses.index[columns.flags(buses, "bus", "earthing_transformer", False)].intersection(self._position):
            yield EarthReference("bus", int(row), self._position[row])
        linked = {
            (m.table, m.index, end): e for e, link in enumerate(self._feeder.links) for m, end in _ends(link.branch)
        }
        used = {(m.table, m.index): m for branch in self._feeder.branches for m in branch.members}
        for table, sides in (("trafo", ("hv", "lv")), ("trafo3w", ("hv", "mv", "lv"))):
            rows = columns.in_service(self._net, table)
            for row, given in winding_kinds(rows, table).items() if len(rows) else ():
                passes = table == "trafo" and (table, row) in used and used[table, row].shift_degree is None
                kinds = given or ["d", "yn", "yn"]
                assumed = "" if given else "a transformer without vector_group is Dyn"
                for side, kind in zip(() if passes else sides, kinds, strict=False):
                    bus = int(rows.at[row, f"{side}_bus"])
                    if bus in self._position and (kind == "zn" or (kind == "yn" and "d" in kinds)):
                        at = self._position[bus]
                        if bus in self._reach.get((table, row), ()):
                            yield EarthReference(table, int(row), at, None, assumed)
                        elif (table, row, at) in linked:
                            yield EarthReference(table, int(row), at, linked[table, row, at], assumed)


def _ends(branch: Branch) -> list[tuple[Branch, int]]:
    return [(member, end) for member in branch.members for end in member.ends]


def _plausible(core: TransformerCore) -> TransformerCore:
    vk = np.abs(core.vk_percent)
    ideal = vk < _LEAST_VK_PERCENT * (1 - 1e-6)
    if not ideal.any() or not math.isnan(core.air_core_percent):
        return replace(core, vk_percent=_three(vk))
    assumed = core.assumed or f"a transformer with a vk below {_LEAST_VK_PERCENT:g} % has service_vk_percent"
    return replace(core, vk_percent=_three(np.where(ideal, np.nan, vk)), assumed=assumed)
