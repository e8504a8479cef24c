"""The flows and voltages of a whole course, as linear functions of what is drawn and set in each step."""

from collections.abc import Sequence
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_blackstart.search.dispatch.limit_values import Monitored
from pp_blackstart.search.walk.circuit import Circuits
from pp_blackstart.search.walk.items import rows_of
from pp_blackstart.study.feeder import Design
from pp_blackstart.study.solution.schedule import Switching

_STRAIGHT = np.eye(6)
_MOST_SQUARED = 1.4

# An island's segments, its links, its reference and its sources.
Outline = tuple[tuple[int, ...], tuple[int, ...], int, tuple[int, ...]]


class NetworkState(NamedTuple):
    """Of a view's elements, by phase and step: squared voltages, and P and then Q."""

    squared: np.ndarray
    flows: np.ndarray


class IslandFlows:
    """The islands of one feeder. Those that were used lately are kept.

    A step's inputs are one vector, with these slices: the multiplier of each of the `parts`, the power of the `stores`,
    the squared voltage `held` at a reference in each segment with what phases b and c have on top, the regulators'
    `boosts`, and from `outputs` on six powers for each source.

    Few limits ever bind. `watched` has the elements at which one has been broken, and `whole` has all.
    """

    def __init__(self, circuits: Circuits, *, one_phase: bool) -> None:
        self.circuits, feeder = circuits, circuits.feeder
        self.branch_homes = np.append(circuits.items.study.topology.branch_segments, np.arange(len(feeder.segments)))
        self.whole = Monitored(np.arange(len(feeder.buses)), np.arange(len(self.branch_homes)), 3)
        self.watched = Monitored(np.zeros(0, int), np.zeros(0, int), 1 if one_phase else 3)
        sizes = (len(circuits.items.item_of_part), len(feeder.stores), 3 * len(feeder.segments), len(feeder.regulators))
        ends = np.cumsum(sizes).tolist()
        self.parts, self.stores, self.held, self.boosts = map(slice, [0, *ends], ends)
        self.outputs = ends[-1]
        # Whatever voltage a regulator is given, its taps add less than this.
        gains = [tap.gain(np.array([tap.lowest, tap.highest])) ** 2 - 1 for _, tap in feeder.regulators]
        self.most_boost = _MOST_SQUARED * np.abs(gains).reshape(-1, 2).max(axis=1)
        self.get = lru_cache(circuits.cache_size)(partial(IslandFlow, self))

    def of_course(self, design: Design, course: Switching, labels: np.ndarray) -> dict["IslandFlow", list[int]]:
        """Each island with its steps. `labels` are those of the links that carry."""
        return {self.get(*key): steps for key, steps in self._outlines(design, course, labels).items()}

    def can_flow(self, design: Design, course: Switching) -> bool:
        """Whether each island has a reference."""
        study = self.circuits.items.study
        if not any(link.can_feed[0] and link.branch.shift_degree is not None for link in study.feeder.links):
            return True
        return all(key[2] >= 0 for key in self._outlines(design, course, study.topology.island_labels(course.carrying)))

    def _outlines(self, design: Design, course: Switching, labels: np.ndarray) -> dict[Outline, list[int]]:
        feeder, carrying, found = self.circuits.feeder, course.carrying, dict[Outline, list[int]]()
        homes = feeder.bus_segments[[battery.bus for battery in design.batteries]]
        firsts, states = np.array([link.segments[0] for link in feeder.links], int), dict[bytes, list[Outline]]()
        for t, state in enumerate(np.vstack([course.live, carrying, course.running]).T):
            if state.tobytes() not in states:
                states[state.tobytes()] = own = []
                for label in np.unique(labels[course.live[:, t], t]):
                    inside = labels[:, t] == label
                    segments, running = tuple(np.flatnonzero(inside).tolist()), course.running[:, t] & inside[homes]
                    sources = tuple(b.bus if on else -1 for b, on in zip(design.batteries, running, strict=True))
                    links = tuple(np.flatnonzero(carrying[:, t] & inside[firsts]).tolist())
                    own.append((segments, links, self._reference(segments, links, max(sources, default=-1)), sources))
            for outline in states[state.tobytes()]:
                found.setdefault(outline, []).append(t)
        return found

    def _reference(self, segments: Sequence[int], links: Sequence[int], source: int) -> int:
        """The grid's bus, or a source's, or else one before all transformers that block the zero sequence. -1 is none.

        What enters such a transformer follows from what leaves it, but not the other way round.
        """
        feeder, topology = self.circuits.feeder, self.circuits.items.study.topology
        roots = [feeder.segments[m].buses[0] for m in segments]
        for bus in [root for root, m in zip(roots, segments, strict=True) if m in topology.grid_segments] or [
            source,
            *roots,
        ]:
            entered, backward = [(bus, -1)], False
            for at, through in entered:
                backward |= not np.array_equal(topology.to_root(at), _STRAIGHT)
                for e, side in (
                    own for own in topology.ports[feeder.bus_segments[at]] if own[0] in links and own[0] != through
                ):
                    backward |= bool(side) and feeder.links[e].branch.shift_degree is not None
                    entered.append((feeder.links[e].branch.ends[1 - side], e))
            if not backward:
                return bus
        return -1


class IslandFlow:
    """`sources` has the bus of each source that runs here, and else -1. What is left is supplied at the `reference`."""

    def __init__(
        self, whole: IslandFlows, segments: Sequence[int], links: Sequence[int], reference: int, sources: Sequence[int]
    ) -> None:
        feeder = whole.circuits.feeder
        self.circuit = circuit = whole.circuits.get(segments, links, (reference,))
        self.reference, self.home, self.sources = reference, int(feeder.bus_segments[reference]), sources
        self.is_grid = feeder.segments[self.home].is_grid
        self.size, self._n_inputs = 6 * (len(circuit.branches) + 1) + 3 * len(circuit.buses), whole.outputs
        self._n_inputs += 6 * len(sources)
        self._n_parts = whole.parts.stop
        given = [(x.injection.bus, whole.stores.start + k, x.injection.power) for k, x in enumerate(feeder.stores)]
        given += [(bus, whole.outputs + 6 * k + c, np.eye(6)[c]) for k, bus in enumerate(sources) for c in range(6)]
        given = [own for own in given if own[0] >= 0 and feeder.bus_segments[own[0]] in segments]
        self._given = np.array([column for _, column, _ in given], int)
        rows = rows_of(np.searchsorted(circuit.buses, [bus for bus, _, _ in given]))
        cells = (rows, np.arange(len(rows)) // 6)
        self._giving = sparse.csr_array(
            (-np.ravel([power for *_, power in given]), cells), shape=(6 * len(circuit.buses), len(given))
        )
        self.is_balanced = self.is_grid or reference in sources
        held, regulators = whole.held.start + 3 * self.home, [own.regulator for own in circuit.controls[1:]]
        self._controls = np.array(
            [held, *(whole.boosts.start + u for u in regulators), *[held + 1, held + 2] * (not self.is_balanced)]
        )
        self._responses = np.column_stack(
            [
                *(own.response for own in circuit.controls),
                *([] if self.is_balanced else circuit.unbalance_responses().T),
            ]
        )
        self._drawing, self._taking = circuit.bus_power.T.tocsr(), self._giving.T.tocsr()
        self._cells, self._gradients = np.zeros(0, int), np.zeros((0, self._n_inputs))
        self._branches, self._whole = np.append(circuit.branches, len(feeder.branches) + self.home), whole.whole
        self._seen = lru_cache(2)(self._cells_in)

    def _cells_in(self, view: Monitored) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The positions of its buses and its branches in a view, and their cells in the state."""
        buses = np.flatnonzero(np.isin(view.buses, self.circuit.buses))
        branches, phases = np.flatnonzero(np.isin(view.branches, self._branches)), np.arange(view.n_phases)
        voltages = self.voltage_cells(view.buses[buses])[:, None] + phases
        flows = self.flow_cells(view.branches[branches])[:, None] + np.append(phases, 3 + phases)
        return buses, branches, np.append(voltages, flows)

    def observe(self, view: Monitored, inputs: np.ndarray, steps: np.ndarray, state: NetworkState) -> None:
        """Write what a view has of this island into these `steps` of the state, for each column of inputs."""
        buses, branches, cells = self._seen(view)
        if view is self._whole:
            drawn = self.circuit.bus_power @ inputs[: self._n_parts] + self._giving @ inputs[self._given]
            values = (self.circuit.state_for(drawn) + self._responses @ inputs[self._controls])[cells]
        else:
            rows = self._rows(cells)
            values = (self._gradients @ inputs)[rows]
        first, n = len(buses) * view.n_phases, len(steps)
        state.squared[buses[:, None], :, steps] = values[:first].reshape(-1, view.n_phases, n).swapaxes(1, 2)
        state.flows[branches[:, None], :, steps] = values[first:].reshape(-1, 2 * view.n_phases, n).swapaxes(1, 2)

    def _rows(self, cells: np.ndarray) -> np.ndarray:
        """Their positions among the gradients, each of which is worked out once."""
        rows = np.searchsorted(self._cells, cells)
        if not (known := np.append(self._cells, -1)[rows] == cells).all():
            new = np.unique(cells[~known])
            weights, found = np.zeros((self.size, len(new))), np.zeros((self._n_inputs, len(new)))
            weights[new, np.arange(len(new))] = 1
            by_power = self.circuit.power_gradients(weights)
            found[: self._n_parts], found[self._given] = self._drawing @ by_power, self._taking @ by_power
            found[self._controls] = self._responses[new].T
            at = np.searchsorted(self._cells, new)
            self._cells, self._gradients = np.insert(self._cells, at, new), np.insert(self._gradients, at, found.T, 0)
            rows = np.searchsorted(self._cells, cells)
        return rows

    def gradients(self, cells: np.ndarray) -> np.ndarray:
        """How each of these cells of the state grows with each input."""
        rows = self._rows(cells)
        return self._gradients[rows]

    def voltage_cells(self, buses: np.ndarray) -> np.ndarray:
        """Of phase a. The others follow it."""
        return self.size + 3 * (np.searchsorted(self.circuit.buses, buses) - len(self.circuit.buses))

    def flow_cells(self, branches: np.ndarray) -> np.ndarray:
        """Of P on phase a. A number beyond the feeder's branches stands for the reference."""
        return 6 * np.searchsorted(self.circuit.branches, branches)

    @cached_property
    def equations(self) -> np.ndarray:
        """As (rows, phases, inputs), what has to be zero: the balance of P and Q, and each source's unbalance."""
        balance = self.gradients(6 * len(self.circuit.branches) + np.arange(6).reshape(2, 3))[: 2 * (not self.is_grid)]
        following = np.array(sorted(set(self.sources) - {-1, self.reference}), int)
        voltages = self.gradients(self.voltage_cells(following)[:, None] + np.arange(3))
        return np.concatenate([balance, voltages - voltages[:, :1]])
