"""One island in one step: its operating point for given loads, and the limits that this breaks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pp_blackstart.physics.flow import polygon_facets
from pp_blackstart.search.walk.circuit import IslandCircuit
from pp_blackstart.search.walk.items import Items
from pp_blackstart.search.walk.regulation import regulate
from pp_blackstart.study.feeder import Feeder
from pp_blackstart.study.power_flow.ac_case import AcCase
from pp_blackstart.study.power_flow.nodal_solver import NodalSolver
from pp_blackstart.validation.ac.replay import AC_TOLERANCE_PU, AC_TOLERANCE_RATING_SHARE

# The share of `verify`'s tolerances that a step may use.
_LENIENCE = 0.4
_AC_ROUNDS = 3
_MOST_BREAKS = 16
_TINY = 1e-9
# A power flow without a solution gives no error to measure.
_AFTER_COLLAPSE_PU = 0.03
_FACETS = polygon_facets()


class Window(NamedTuple):
    """A bus must be within `pu` of these voltages on each phase: the first in the linear model, the second in AC."""

    bus: int
    vm_pu: np.ndarray
    pu: float


@dataclass(frozen=True, eq=False)
class Task:
    """What an island is asked for. `p_mw` and `shares` are for the sources that follow, and `mva` for all."""

    circuit: IslandCircuit
    sources: Sequence[int]
    multipliers: np.ndarray
    surge_mva: float
    p_mw: np.ndarray
    shares: np.ndarray
    mva: np.ndarray
    grid_pu: float | None
    window: Window | None = None

    @property
    def key(self) -> tuple[object, ...]:
        return self.circuit, self.multipliers.tobytes(), self.p_mw.tobytes(), self.mva.tobytes(), id(self.window)


class Break(NamedTuple):
    """The state at `cells`, times `weights`, is too high by `excess`. That happens in `segment`."""

    excess: float
    cells: np.ndarray
    weights: np.ndarray
    segment: int


@dataclass(frozen=True, eq=False)
class Errors:
    """How much worse AC is than the linear model: in low and high voltage, in loading and at the leader."""

    vm_pu: np.ndarray
    loading: np.ndarray
    mva: float = 0.0
    loss_mw: float = 0.0


@dataclass(frozen=True, eq=False)
class Point:
    """`taps` holds the share of its inlet's squared voltage that each regulator adds."""

    task: Task
    state: np.ndarray
    taps: dict[int, float]
    breaks: list[Break] = field(default_factory=list)
    errors: Errors | None = None

    @property
    def vm_pu(self) -> np.ndarray:
        return np.sqrt(self.task.circuit.squared(self.state).clip(min=_TINY))

    @property
    def outputs(self) -> np.ndarray:
        return self.task.circuit.outputs(self.state)


def _needed(powers: np.ndarray) -> np.ndarray:
    """For rows of six powers, the rating that each phase needs behind each facet: (rows, 3, facets)."""
    return powers.reshape(-1, 2, 3).transpose(0, 2, 1) @ _FACETS.T


def tap_positions(feeder: Feeder, taps: Mapping[int, float]) -> np.ndarray:
    regulators = enumerate(feeder.regulators)
    return np.array([tap.position_for(np.sqrt(1 + taps.get(u, 0.0))) for u, (_, tap) in regulators]).round(10)


class Operating:
    """It serves one island throughout a walk. With `judges`, a point has to hold in their AC power flows too."""

    def __init__(self, parts: Items, judges: Sequence[NodalSolver]) -> None:
        self._parts, self._study, self._judges = parts, parts.study, judges
        self._latest: Point | None = None
        self.loss_mw = 0.0

    def point(self, task: Task, taps: Mapping[int, float]) -> Point:
        """The regulators stay at `taps` where they can, and the leading source at its latest voltage."""
        latest = self._latest
        if latest is not None and latest.task.key == task.key:
            return latest
        if latest is not None and self._study.settings.field_rules:
            leader = np.searchsorted(latest.task.circuit.buses, latest.task.sources[0])
            taps = {**taps, -1: float(latest.vm_pu[leader, 0] ** 2)}
        limits = self._limits(task)
        loaded = task.circuit.solve(task.multipliers, task.p_mw, task.shares)
        point = self._regulated(task, loaded, limits, taps, None)
        if self._judges and not point.breaks:
            if latest is not None and latest.task.circuit is task.circuit and latest.errors is not None:
                point = self._regulated(task, loaded, limits, taps, latest.errors)
            point = self._in_ac(point, loaded, limits)
        self._latest = point
        return point

    def _in_ac(self, point: Point, loaded: np.ndarray, limits: tuple[np.ndarray, np.ndarray]) -> Point:
        for done in range(_AC_ROUNDS):
            if (errors := self.errors(point)) is None:
                lowest = point.vm_pu.min(where=point.task.circuit.present, initial=np.inf)
                collapsed = limits[0].copy()
                collapsed[:, 0] = (lowest + _AFTER_COLLAPSE_PU) * point.task.circuit.present
                return replace(point, breaks=self._breaks(point, (collapsed, limits[1]), None))
            self.loss_mw = errors.loss_mw
            point = replace(point, errors=errors, breaks=self._breaks(point, limits, errors))
            if not point.breaks or done == _AC_ROUNDS - 1:
                break
            moved = self._regulated(point.task, loaded, limits, point.taps, errors)
            if moved.breaks and (done or np.allclose(moved.state, point.state, atol=1e-4)):
                return moved
            point = moved
        return point

    def _limits(self, task: Task) -> tuple[np.ndarray, np.ndarray]:
        """Voltages as (linear or AC, low or high, buses, phases), and each branch's highest share of its rating."""
        circuit, allowance, surge = task.circuit, self._study.overload_allowance, np.array([task.surge_mva])
        own = allowance.usual_pu[circuit.buses].T[:, :, None]
        voltages = np.array([np.where(circuit.present, own, [[[0.0]], [[np.inf]]])] * 2)
        if (window := task.window) is not None and window.bus in circuit.buses:
            at = voltages[:, :, np.searchsorted(circuit.buses, window.bus)]
            at[:, 0] = np.maximum(at[:, 0], window.vm_pu - window.pu)
            at[:, 1] = np.minimum(at[:, 1], window.vm_pu + window.pu)
        return voltages, allowance.allowed_loading(circuit.branches, surge)[:, 0]

    @staticmethod
    def _band(voltages: np.ndarray, errors: Errors | None, tolerance: float) -> np.ndarray:
        """The limits on the linear voltages with which those in AC hold too."""
        if errors is None:
            return voltages[0]
        low, high = voltages[1, 0] + errors.vm_pu[0] - tolerance, voltages[1, 1] - errors.vm_pu[1] + tolerance
        return np.array([np.maximum(voltages[0, 0], low), np.minimum(voltages[0, 1], high)])

    def _regulated(
        self,
        task: Task,
        loaded: np.ndarray,
        limits: tuple[np.ndarray, np.ndarray],
        taps: Mapping[int, float],
        errors: Errors | None,
    ) -> Point:
        band = self._band(limits[0], errors, _LENIENCE * AC_TOLERANCE_PU / 2)
        point = Point(task, *regulate(task.circuit, loaded, band, task.grid_pu, taps))
        return replace(point, breaks=self._breaks(point, limits, errors))

    def _breaks(self, point: Point, limits: tuple[np.ndarray, np.ndarray], errors: Errors | None) -> list[Break]:
        task, circuit, state, found = point.task, point.task.circuit, point.state, []
        homes, cells = self._study.feeder.bus_segments, np.arange(len(state))
        band = self._band(limits[0], errors, _LENIENCE * AC_TOLERANCE_PU)
        for sign, limit in zip((-1.0, 1.0), band, strict=True):
            excess = sign * (circuit.squared(state) - limit**2).ravel()
            for k in _worst(excess):
                own = circuit.squared(cells).ravel()[[k]]
                found.append(Break(excess[k], own, np.array([sign]), homes[circuit.buses[k // 3]]))
        most = [limits[1], task.mva / 3]
        if errors is not None:
            most[0] = most[0] - (errors.loading - _LENIENCE * AC_TOLERANCE_RATING_SHARE).clip(min=0)
            most[1][0] -= max(0.0, errors.mva - _LENIENCE * AC_TOLERANCE_RATING_SHARE * most[1][0])
        ratings = np.vstack([circuit.ratings * most[0][:, None], most[1][:, None].repeat(3, axis=1)])
        powers = state[: 6 * len(ratings)].reshape(-1, 6)
        near = np.flatnonzero((1.02 * np.hypot(powers[:, :3], powers[:, 3:]) > ratings).any(axis=1))
        if len(near):
            needed = _needed(powers[near])
            excess = (needed.max(axis=2) - ratings[near]).ravel()
            for k in _worst(excess):
                row, phase = near[k // 3], k % 3
                inner = row < len(circuit.branches)
                segment = (
                    self._study.topology.branch_segments[circuit.branches[row]] if inner else homes[task.sources[0]]
                )
                own = 6 * min(row, len(circuit.branches)) + np.array([phase, phase + 3])
                found.append(Break(excess[k], own, _FACETS[needed[k // 3, phase].argmax()], segment))
        beyond = [
            not own.boost_range[0] - 1e-6 <= point.taps[own.regulator] <= own.boost_range[1] + 1e-6
            for own in circuit.controls[1:]
        ]
        if any(beyond) or np.abs(circuit.spread(state)).max(initial=0) > 1e-7:
            found.append(Break(1.0, cells[:0], np.zeros(0), homes[task.sources[-1]]))
        return found

    def errors(self, point: Point) -> Errors | None:
        """The worst among the judges, or None if one finds no solution."""
        task, circuit, feeder, parts = point.task, point.task.circuit, self._study.feeder, self._parts
        live, closed = np.zeros(len(feeder.segments), bool), np.zeros(len(feeder.links), bool)
        live[circuit.segments], closed[circuit.links] = True, True
        outputs, vm_pu, leader = point.outputs[:, :3] + 1j * point.outputs[:, 3:], point.vm_pu, task.sources[0]
        case = AcCase(
            live, closed, parts.to_loads @ task.multipliers, parts.to_followers @ task.multipliers,
            tap_positions(feeder, point.taps), {leader: vm_pu[np.searchsorted(circuit.buses, leader), 0]},
            dict(enumerate(zip(task.sources[1:], outputs[1:], strict=True))),
        )  # fmt: skip
        flows = [flow for judge in self._judges if (flow := judge.solve(case)) is not None]
        if len(flows) < len(self._judges):
            return None
        lower = np.nan_to_num(np.array([vm_pu - np.abs(flow.voltage[circuit.buses]) for flow in flows]))
        supplied = np.array([flow.slack_power[leader] for flow in flows])
        return Errors(
            np.array([lower.max(axis=0), -lower.min(axis=0)]),
            np.max([flow.loading[circuit.branches] for flow in flows], axis=0) - loading(point),
            float(np.abs(supplied).max() - _needed(point.outputs[0]).max()),
            max(0.0, float(supplied.real.sum(axis=1).max() - outputs[0].real.sum())),
        )


def loading(point: Point) -> np.ndarray:
    """Each of the circuit's branches, as a share of its rating."""
    circuit = point.task.circuit
    return (_needed(circuit.flows(point.state)).max(axis=2) / circuit.ratings).max(axis=1)


def _worst(excess: np.ndarray) -> list[int]:
    beyond = np.flatnonzero(excess > _TINY)
    return beyond[np.argsort(-excess[beyond])[:_MOST_BREAKS]].tolist()
