"""The network's limits for a given course. Only those that a point has broken become rows."""

from collections.abc import Sequence

import numpy as np

from pp_blackstart.physics.flow import polygon_facets
from pp_blackstart.search.dispatch.island_flows import IslandFlow, IslandFlows, NetworkState
from pp_blackstart.search.dispatch.limit_values import LimitKind, LimitValues, Monitored
from pp_blackstart.search.dispatch.linear_program import worst_of_each
from pp_blackstart.search.dispatch.source_limits import ScenarioContext
from pp_blackstart.study.power_flow.segment_flow import branch_gain
from pp_blackstart.study.solution.schedule import Reserves

_FACETS = polygon_facets()
_FACET_ANGLE = 2 * np.pi / len(_FACETS)
# A branch may pass its rating by this multiple of the surge that it carries itself. The rules allow more, for a surge
# anywhere, and a program would then keep some load surging to overload a line.
_OWN_SURGE = 2.0
# A row's unit of squared voltage is like the whole feeder's load.
_FULL_DROP = 0.1
_UNCHANGED = 1e-11


class NetworkLimits:
    """A limit is a row of five numbers: its kind, its bus or branch, the phase, the step and the facet of the rating.

    With `literal`, ratings give way to a surge anywhere, just as the rules have it.
    """

    def __init__(
        self, frame: ScenarioContext, whole: IslandFlows, islands: dict[IslandFlow, list[int]], *, literal: bool
    ) -> None:
        self._frame, self._whole, self._islands, self._literal = frame, whole, islands, literal
        self._surge_mva, self._homes = (
            whole.circuits.items.surge_mva,
            (frame.study.feeder.bus_segments, whole.branch_homes),
        )
        self._island = np.full(frame.course.live.shape, -1)
        for k, (island, steps) in enumerate(islands.items()):
            self._island[np.ix_(island.circuit.segments, steps)] = k
        self._phases = slice(1 if frame.one_phase else 3)
        self._per_squared = frame.study.feeder.load_mw / _FULL_DROP
        self.reserve(Reserves.zero(frame.study))

    def reserve(self, reserves: Reserves) -> None:
        self._reserves, self._passed, self._known = reserves, np.full(1, np.nan), dict[bool, LimitValues]()

    def _rooms(self, *, thorough: bool = False) -> LimitValues:
        """Of all elements, or of those that are watched."""
        view, frame = self._whole.whole if thorough else self._whole.watched, self._frame
        if thorough not in self._known or self._known[thorough].view is not view:
            self._known[thorough] = LimitValues(frame.study, view, frame.course.live, self._reserves)
        return self._known[thorough]

    def state(self, view: Monitored, inputs: np.ndarray, steps: np.ndarray) -> NetworkState:
        """`inputs` has a column for each of these `steps`."""
        n = view.n_phases
        state = NetworkState(
            np.zeros((len(view.buses), n, len(steps))), np.zeros((len(view.branches), 2 * n, len(steps)))
        )
        for k, island in enumerate(self._islands):
            if len(own := np.flatnonzero(self._island[island.home, steps] == k)):
                island.observe(view, inputs[:, own], own, state)
        return state

    def broken(self, inputs: np.ndarray, extra: np.ndarray, tolerance: float, *, thorough: bool) -> np.ndarray:
        """The worst of each kind in each segment, phase and step. `extra` is the surge in the parts' multipliers.

        Unless it is `thorough`, it looks only at what is watched. Otherwise it leaves out a step whose inputs have
        passed before, or that is like the one before it.
        """
        if not thorough:
            return self._broken(self._rooms(), inputs, extra, np.arange(inputs.shape[1]), tolerance)
        states = np.vstack([inputs, extra, self._island])
        differs = (np.abs(np.diff(states, prepend=np.inf)) > _UNCHANGED).any(axis=0)
        steps = np.flatnonzero(differs & ~(np.abs(inputs - self._passed) < _UNCHANGED).all(axis=0))
        found = self._broken(self._rooms(thorough=True), inputs[:, steps], extra[:, steps], steps, tolerance)
        self._passed = np.where(np.isin(np.arange(inputs.shape[1]), steps), inputs, self._passed)
        self._passed[:, found[:, 3]] = np.nan
        return found

    def _broken(
        self, rooms: LimitValues, inputs: np.ndarray, extra: np.ndarray, steps: np.ndarray, tolerance: float
    ) -> np.ndarray:
        view, found = rooms.view, [np.zeros((0, 5), int)]
        if not (len(view.buses) + len(view.branches) and len(steps)):
            return found[0]
        state, surge_mva = self.state(view, inputs, steps), self._surge_mva @ extra
        room, squared = [own[:, self._phases, steps] for own in rooms.of], state.squared[:, self._phases]
        for kind, value in ((LimitKind.HIGH, squared), (LimitKind.LOW, -squared)):
            excess = self._per_squared * (value - room[kind])
            if len((cells := np.nonzero(excess > tolerance))[0]):
                found.append(self._worst(view, kind, cells, excess[cells], 0 * cells[0]))
        found += self._overloads(view, LimitKind.EMERGENCY, state.flows, room[LimitKind.EMERGENCY], tolerance)
        flows, lasting = state.flows[: len(room[LimitKind.LASTING])], room[LimitKind.LASTING]
        if self._frame.study.settings.field_rules:
            for limits in self._overloads(view, LimitKind.LASTING, flows, lasting, tolerance):
                over = np.unique(limits[:, 3])
                flows, lasting = flows[..., over], lasting[..., over]
                if self._literal:
                    lasting = lasting + rooms.per_surge[:, self._phases, None] * surge_mva[over]
                else:
                    surge = np.vstack([extra[:, over], np.zeros((len(inputs) - len(extra), len(over)))])
                    flows = flows - _OWN_SURGE * self.state(view, surge, steps[over]).flows[: len(flows)]
                for own in self._overloads(view, LimitKind.LASTING, flows, lasting, tolerance):
                    own[:, 3] = over[own[:, 3]]
                    found.append(own)
        limits = np.vstack(found)
        limits[:, 3] = steps[limits[:, 3]]
        return limits

    def _overloads(
        self, view: Monitored, kind: LimitKind, flows: np.ndarray, room: np.ndarray, tolerance: float
    ) -> list[np.ndarray]:
        """One array, or none."""
        p, q = flows[:, : view.n_phases][:, self._phases], flows[:, view.n_phases :][:, self._phases]
        if not len((near := np.nonzero(1.05 * (p * p + q * q) > room * np.abs(room)))[0]):
            return []
        facets = (np.arctan2(q[near], p[near]) // _FACET_ANGLE).astype(int) % len(_FACETS)
        excess = _FACETS[facets, 0] * p[near] + _FACETS[facets, 1] * q[near] - room[near]
        if not (over := excess > tolerance).any():
            return []
        cells = tuple(own[over] for own in near)
        return [self._worst(view, kind, cells, (excess / np.abs(room[near]))[over], facets[over])]

    def _worst(
        self, view: Monitored, kind: LimitKind, cells: Sequence[np.ndarray], excess: np.ndarray, facets: np.ndarray
    ) -> np.ndarray:
        element, phase, step = view.elements(kind)[cells[0]], cells[1], cells[2]
        groups = (self._homes[kind >= LimitKind.EMERGENCY][element] * 3 + phase) * self._frame.study.n_steps + step
        return np.column_stack([0 * step + kind, element, phase, step, facets])[worst_of_each(groups, excess)]

    def watch(self, limits: np.ndarray) -> None:
        """A limit has to be watched before it can become a row."""
        self._whole.watched = self._whole.watched.with_limits(limits)

    def applying(self, limits: np.ndarray) -> np.ndarray:
        """Those of another course's limits that this one has too."""
        kind, element, _, step, _ = limits.T
        is_branch, closed = kind >= LimitKind.EMERGENCY, self._frame.course.carrying
        is_link = is_branch & (element < len(closed))
        self.watch(limits)
        kept = (self._island[self._homes_of(limits), step] >= 0) & np.isfinite(self.upper(limits))
        kept[is_link] &= closed[element[is_link], step[is_link]]
        return limits[kept]

    def _homes_of(self, limits: np.ndarray) -> np.ndarray:
        at_bus, at_branch = (own.take(limits[:, 1], mode="clip") for own in self._homes)
        return np.where(limits[:, 0] >= LimitKind.EMERGENCY, at_branch, at_bus)

    def upper(self, limits: np.ndarray) -> np.ndarray:
        upper, rooms = np.zeros(len(limits)), self._rooms()
        for kind in np.unique(limits[:, 0]):
            own = limits[:, 0] == kind
            upper[own] = rooms.of[kind][rooms.cells(kind, limits[own])]
        return upper * np.where(limits[:, 0] >= LimitKind.EMERGENCY, 1, self._per_squared)

    def factors(self, limits: np.ndarray, n_inputs: int) -> tuple[np.ndarray, np.ndarray]:
        """Each limit's factors on the inputs of its step, and on the surge in the parts."""
        (kind, element, phase, step, facet), rooms = limits.T, self._rooms()
        is_branch, by_input = kind >= LimitKind.EMERGENCY, np.zeros((len(limits), n_inputs))
        weights = np.where(
            is_branch[:, None],
            _FACETS[facet],
            np.outer(np.where(kind == LimitKind.HIGH, 1, -1), [self._per_squared, 0]),
        )
        which = self._island[self._homes_of(limits), step]
        for k, island in enumerate(self._islands):
            if len(own := np.flatnonzero(which == k)):
                first = np.where(is_branch[own], island.flow_cells(element[own]), island.voltage_cells(element[own]))
                cells = (first + phase[own])[:, None] + np.outer(is_branch[own], [0, 3])
                by_input[own] = (island.gradients(cells) * weights[own, :, None]).sum(axis=1)
        by_surge, lasting = np.zeros((len(limits), len(self._surge_mva))), kind == LimitKind.LASTING
        if self._literal:
            per_surge = rooms.per_surge[rooms.cells(LimitKind.LASTING, limits[lasting])[:2]]
            by_surge[lasting] = -np.outer(per_surge, self._surge_mva)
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
        for e, t in np.argwhere(self._frame.course.synchronizing).tolist():
            branch, window = study.feeder.links[e].branch, study.settings.sync_window_pu
            band = study.voltage_limits[list(branch.ends)]
            least, most, gain = band.min(), band.max(), branch_gain(branch)
            sides = gain @ self._voltages(branch.ends[0], t), self._voltages(branch.ends[1], t)
            for phase in range(3)[self._phases]:
                for side in (0, 1):
                    higher, lower = sides[side][phase], sides[1 - side][phase]
                    upper = 2 * window * least * most / (least + most) + window**2
                    upper -= 2 * self._reserves.window_pu[e, side, phase, t]
                    own = higher - lower * (1 + 2 * window / (least + most))
                    rows.append((t, self._per_squared * own, self._per_squared * upper))
        return rows

    def tap_ranges(self, boosts: slice, n_inputs: int) -> tuple[np.ndarray, np.ndarray]:
        """The steps and the factors of the rows that keep each working regulator within its taps. Their limit is 0."""
        steps, rows = [], []
        for island, own in self._islands.items():
            for control in island.circuit.controls[1:]:
                ends = np.outer(
                    [1, -1] * np.array(control.boost_range), control.inlet_weights @ island.gradients(control.inlet)
                )
                ends[:, boosts.start + control.regulator] -= [1, -1]
                steps += own * 2
                rows += [self._per_squared * row for row in ends for _ in own]
        return np.array(steps, int), np.reshape(rows, (-1, n_inputs))
