"""The network's limits for a given course. Only those that a point has broken become rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pp_blackstart.dispatch.islands import Island
from pp_blackstart.dispatch.linear import worst_of_each
from pp_blackstart.dispatch.sources import Frame
from pp_blackstart.physics.flow import polygon_facets
from pp_blackstart.study.schedule import Reserves
from pp_blackstart.study.segment_flow import branch_gain

_FACETS = polygon_facets()
_FACET_ANGLE = 2 * np.pi / len(_FACETS)
# A branch may pass its rating by this multiple of the surge that it carries itself. The rules allow more, for a surge
# anywhere, and a program would then keep some load surging to overload a line.
_OWN_SURGE = 2.0
# A reserve this small on a rating is within what AC tolerates. A limit that gives way leaves hardly more.
_NEGLIGIBLE_SHARE = 0.002
# A row's unit of squared voltage is like the whole feeder's load.
_FULL_DROP = 0.1
_UNCHANGED = 1e-11


class Kind(IntEnum):
    """A `LOW` voltage and a `LASTING` rating give way to a surge, as far as `DIP` and `EMERGENCY`."""

    HIGH = 0
    LOW = 1
    DIP = 2
    EMERGENCY = 3
    LASTING = 4


@dataclass(frozen=True, eq=False)
class State:
    """By phase and step: squared voltages, and P and Q of the branches and then of each segment's grid."""

    squared: np.ndarray
    flows: np.ndarray


class Limits:
    """A limit is a row of five numbers: its kind, its bus or branch, the phase, the step and the facet of the rating.

    With `literal`, ratings give way to a surge anywhere, just as the rules have it.
    """

    def __init__(self, frame: Frame, islands: dict[Island, list[int]], surge_mva: np.ndarray, *, literal: bool) -> None:
        self._frame, self._islands, self._surge_mva, self._literal = frame, islands, surge_mva, literal
        study, feeder = frame.study, frame.study.feeder
        self._homes = [feeder.homes, np.append(study.topology.branch_homes, np.arange(len(feeder.segments)))]
        self._island = np.full(frame.course.live.shape, -1)
        for k, (island, steps) in enumerate(islands.items()):
            self._island[np.ix_(island.circuit.segments, steps)] = k
        self._tied, self._phases = frame.with_grid(frame.islands), slice(1 if frame.one_phase else 3)
        self._per_squared = feeder.load_mw / _FULL_DROP
        self.steps_seen = 0
        self.reserve(Reserves.none(study))

    def reserve(self, reserves: Reserves) -> None:
        study, feeder, allowance, phases = (
            self._frame.study,
            self._frame.study.feeder,
            self._frame.study.allowance,
            self._phases,
        )
        tied, grids = self._tied[feeder.homes][:, None], study.topology.grids
        usual, on_grid = (
            allowance.usual_pu[:, [1, 0, 0]].T[:, :, None, None],
            allowance.on_grid_pu[:, [1, 0, 2]].T[:, :, None, None],
        )
        high, low, dip = np.where(tied, on_grid, usual)
        lifted = reserves.low_pu[:, phases]
        self._dips = ((low + lifted) ** 2 - (dip + lifted) ** 2) / allowance.notable_mva
        counts = feeder.present[:, phases, None] & self._frame.course.live[feeder.homes, None]
        counts[[feeder.segments[m].buses[0] for m in grids]] = False
        voltages = [(high - reserves.high_pu[:, phases]) ** 2, -((low + lifted) ** 2), -((dip + lifted) ** 2)]
        self._room = [np.where(counts, own, np.inf) for own in voltages]

        lasting = np.where(self._tied[study.topology.branch_homes], allowance.on_grid[:, None], 1.0)
        lasting = (lasting * (1 - (reserves.loading - _NEGLIGIBLE_SHARE).clip(min=0)))[:, None]
        self._ratings = study.topology.ratings[:, phases]
        at_grids = np.full((len(feeder.segments), *self._room[0].shape[1:]), np.inf)
        at_grids[grids] = ((study.settings.grid_mva or np.inf) - reserves.mva[grids, None]) / 3
        rated = lasting * self._ratings[:, :, None]
        self._room += [np.vstack([rated * allowance.emergency[:, None, None], at_grids]), rated]
        self._passed: np.ndarray = np.full(1, np.nan)
        self._net_error = reserves.low_pu - reserves.high_pu

    def state(self, inputs: np.ndarray, steps: np.ndarray) -> State:
        """`inputs` has a column for each of these `steps`."""
        squared, flows = np.zeros((len(self._homes[0]), 3, len(steps))), np.zeros((len(self._homes[1]), 6, len(steps)))
        for k, island in enumerate(self._islands):
            if len(own := np.flatnonzero(self._island[island.home, steps] == k)):
                circuit, state = island.circuit, island.state(inputs[:, own])
                rows, first = (
                    np.append(circuit.branches, len(self._ratings) + island.home),
                    6 * len(circuit.branches) + 6,
                )
                flows[rows[:, None], :, own] = state[:first].reshape(-1, 6, len(own)).transpose(0, 2, 1)
                squared[circuit.buses[:, None], :, own] = state[first:].reshape(-1, 3, len(own)).transpose(0, 2, 1)
        return State(squared, flows)

    def broken(self, inputs: np.ndarray, extra: np.ndarray, tolerance: float) -> np.ndarray:
        """The worst of each kind in each segment, phase and step. `extra` is the surge in the parts' multipliers.

        A step is not looked at again while its inputs are those with which it passed.
        """
        steps = np.flatnonzero(~(np.abs(inputs - self._passed) < _UNCHANGED).all(axis=0))
        found = self._broken(inputs[:, steps], extra[:, steps], steps, tolerance)
        found[:, 3] = steps[found[:, 3]]
        self._passed = np.where(np.isin(np.arange(inputs.shape[1]), steps), inputs, self._passed)
        self._passed[:, found[:, 3]] = np.nan
        self.steps_seen += len(steps)
        return found

    def _broken(self, inputs: np.ndarray, extra: np.ndarray, steps: np.ndarray, tolerance: float) -> np.ndarray:
        state, surge_mva, room = (
            self.state(inputs, steps),
            self._surge_mva @ extra,
            [own[..., steps] for own in self._room],
        )
        squared, found = state.squared[:, self._phases], []
        for kind, value in zip(Kind, (squared, -squared - self._dips[..., steps] * surge_mva, -squared), strict=False):
            excess = self._per_squared * (value - room[kind])
            if len((cells := np.nonzero(excess > tolerance))[0]):
                found.append(self._worst(kind, cells, excess[cells], 0 * cells[0]))
        found.append(self._overloads(Kind.EMERGENCY, state.flows, room[Kind.EMERGENCY], tolerance))
        flows, lasting = state.flows[: len(self._ratings)], room[Kind.LASTING]
        over = np.unique(self._overloads(Kind.LASTING, flows, lasting, tolerance)[:, 3])
        if len(over) and self._frame.study.settings.field_rules:
            flows, lasting = flows[..., over], lasting[..., over]
            if self._literal:
                lasting = lasting + self._per_surge[:, :, None] * surge_mva[over]
            else:
                surge = np.vstack([extra[:, over], np.zeros((len(inputs) - len(extra), len(over)))])
                flows = flows - _OWN_SURGE * self.state(surge, steps[over]).flows[: len(flows)]
            found.append(self._overloads(Kind.LASTING, flows, lasting, tolerance))
            found[-1][:, 3] = over[found[-1][:, 3]]
        return np.vstack(found)

    @property
    def _per_surge(self) -> np.ndarray:
        """What one MVA of surge adds to each branch's rating, by the rules."""
        return self._frame.study.allowance.per_surge[:, None] * self._ratings.clip(max=1e12)

    def _overloads(self, kind: Kind, flows: np.ndarray, room: np.ndarray, tolerance: float) -> np.ndarray:
        p, q = flows[:, :3][:, self._phases], flows[:, 3:][:, self._phases]
        near = np.nonzero(1.05 * (p * p + q * q) > room * np.abs(room))
        facets = (np.arctan2(q[near], p[near]) // _FACET_ANGLE).astype(int) % len(_FACETS)
        excess = _FACETS[facets, 0] * p[near] + _FACETS[facets, 1] * q[near] - room[near]
        over = excess > tolerance
        return self._worst(kind, tuple(own[over] for own in near), (excess / np.abs(room[near]))[over], facets[over])

    def _worst(self, kind: Kind, cells: Sequence[np.ndarray], excess: np.ndarray, facets: np.ndarray) -> np.ndarray:
        element, phase, step = cells
        groups = (self._homes[int(kind >= Kind.EMERGENCY)][element] * 3 + phase) * self._frame.study.n_steps + step
        return np.column_stack([0 * step + kind, element, phase, step, facets])[worst_of_each(groups, excess)]

    def applying(self, limits: np.ndarray) -> np.ndarray:
        """Those of another course's limits that this one has too."""
        kind, element, _, step, _ = limits.T
        is_branch, closed = kind >= Kind.EMERGENCY, self._frame.course.carrying
        is_link = is_branch & (element < len(closed))
        kept = (self._island[self._homes_of(limits), step] >= 0) & np.isfinite(self.upper(limits))
        kept[is_link] &= closed[element[is_link], step[is_link]]
        return limits[kept]

    def _homes_of(self, limits: np.ndarray) -> np.ndarray:
        return np.concatenate(self._homes)[limits[:, 1] + len(self._homes[0]) * (limits[:, 0] >= Kind.EMERGENCY)]

    def upper(self, limits: np.ndarray) -> np.ndarray:
        upper = np.zeros(len(limits))
        for kind in Kind:
            own = limits[:, 0] == kind
            upper[own] = self._room[kind][tuple(limits[own, 1:4].T)] * (
                1 if kind >= Kind.EMERGENCY else self._per_squared
            )
        return upper

    def factors(self, limits: np.ndarray, n_inputs: int) -> tuple[np.ndarray, np.ndarray]:
        """Each limit's factors on the inputs of its step, and on the surge in the parts."""
        kind, element, phase, step, facet = limits.T
        is_branch, by_input = kind >= Kind.EMERGENCY, np.zeros((len(limits), n_inputs))
        weights = np.where(
            is_branch[:, None], _FACETS[facet], np.outer(np.where(kind == Kind.HIGH, 1, -1), [self._per_squared, 0])
        )
        which = self._island[self._homes_of(limits), step]
        for k, island in enumerate(self._islands):
            if len(own := np.flatnonzero(which == k)):
                first = np.where(is_branch[own], island.flow_cells(element[own]), island.voltage_cells(element[own]))
                cells = (first + phase[own])[:, None] + np.outer(is_branch[own], [0, 3])
                by_input[own] = (island.gradients(cells) * weights[own, :, None]).sum(axis=1)
        by_surge, low, lasting = np.zeros((len(limits), len(self._surge_mva))), kind == Kind.LOW, kind == Kind.LASTING
        by_surge[low] = -self._per_squared * np.outer(self._dips[element[low], phase[low], step[low]], self._surge_mva)
        if self._literal:
            by_surge[lasting] = -np.outer(self._per_surge[element[lasting], phase[lasting]], self._surge_mva)
        else:
            by_surge[lasting] = -_OWN_SURGE * by_input[lasting, : len(self._surge_mva)]
        return by_input, by_surge

    def _voltages(self, bus: int, t: int) -> np.ndarray:
        """The factors of a bus's three squared voltages."""
        island = list(self._islands)[self._island[self._homes[0][bus], t]]
        return island.gradients(island.voltage_cells(np.array([bus])) + np.arange(3))

    def windows(self) -> list[tuple[int, np.ndarray, float]]:
        """For each side and phase of each smart switch that closes: the step, the factors and the upper limit."""
        study, rows = self._frame.study, []
        for e, t in np.argwhere(self._frame.course.closing).tolist():
            branch, window = study.feeder.links[e].branch, study.settings.sync_window_pu
            band = study.voltage_limits[list(branch.ends)]
            least, most, gain = band.min(), band.max(), branch_gain(branch)
            sides = gain @ self._voltages(branch.ends[0], t), self._voltages(branch.ends[1], t)
            shift = (
                np.sqrt(gain.sum(axis=1)) * self._net_error[branch.ends[0], :, t]
                - self._net_error[branch.ends[1], :, t]
            )
            for phase in range(3)[self._phases]:
                for sign in (1, -1):
                    higher, lower = (own[phase] for own in sides[::sign])
                    upper = 2 * window * least * most / (least + most) + window**2 + 2 * min(0, sign * shift[phase])
                    own = higher - lower * (1 + 2 * window / (least + most))
                    rows.append((t, self._per_squared * own, self._per_squared * upper))
        return rows

    def tap_ranges(self, boosts: slice, n_inputs: int) -> tuple[np.ndarray, np.ndarray]:
        """The steps and the factors of the rows that keep each working regulator within its taps. Their limit is 0."""
        steps, rows = [], []
        for island, own in self._islands.items():
            for control in island.circuit.controls[1:]:
                ends = np.outer([1, -1] * np.array(control.shares), control.weights @ island.gradients(control.inlet))
                ends[:, boosts.start + control.regulator] -= [1, -1]
                steps += own * 2
                rows += [self._per_squared * row for row in ends for _ in own]
        return np.array(steps, int), np.reshape(rows, (-1, n_inputs))
