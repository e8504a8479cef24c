"""The rules on sources and stores for a given course: energy, ratings and frequency.

Limits wait in a pool until a point breaks them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pp_blackstart.physics.charge import loss_factors
from pp_blackstart.physics.flow import polygon_facets
from pp_blackstart.search.dispatch.linear_program import Entries, Linear, LinearProgram, Values, worst_of_each
from pp_blackstart.study.feeder import Design
from pp_blackstart.study.limits.frequency_limits import step_limits
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Reserves, Switching, initial_frequency_drop_hz
from pp_blackstart.study.study import Study

_SIGNS = np.array([1.0, -1.0])[:, None, None]
_FACETS = polygon_facets()
# Borrowed energy costs this multiple of what the best load is worth.
_LOAN = 1.1


@dataclass(frozen=True, eq=False)
class ScenarioContext:
    """What the rules of one scenario share. `sizes` holds the columns of the ratings and of the capacities.

    `islands` labels the segments by the links that carry, and `joined` also by those that synchronize. A `preference`
    is the cost of a MW that changes nothing else.
    """

    tableau: LinearProgram
    study: Study
    design: Design
    sizes: np.ndarray
    scenario: Scenario
    course: Switching
    islands: np.ndarray
    joined: np.ndarray
    one_phase: bool
    weight: float
    preference: float

    def with_grid(self, labels: np.ndarray) -> np.ndarray:
        return self.study.topology.on_grid(labels, self.course.live)


class LazyConstraints:
    """Rows that are not in the program yet. Each keeps one of the sources' reserves free, or none."""

    def __init__(self, tableau: LinearProgram) -> None:
        self._tableau, self._parts = tableau, list[tuple[Entries, np.ndarray, np.ndarray, np.ndarray]]()

    def add(self, rows: Linear, upper: Values, where: np.ndarray, groups: np.ndarray, reserve: Values = 0) -> None:
        """Of the rows in one of the `groups`, only the worst is taken at a time. Reserves count from 1."""
        where = np.broadcast_to(where, rows.shape)
        own = (np.broadcast_to(values, rows.shape)[where] for values in (upper, groups, reserve))
        self._parts.append((Entries.of(rows[where]), *own))  # type: ignore[arg-type]

    def close(self) -> None:
        entries, upper, groups, reserve = zip(*self._parts, strict=True)
        self._entries = own = Entries.joined(list(entries), below=True)
        self._starts = np.searchsorted(own.rows, np.arange(own.count + 1))
        self._matrix = sparse.csr_array((own.values, own.columns, self._starts), (own.count, len(self._tableau.cost)))
        self._full, self._reserve = np.concatenate(upper).astype(float), np.concatenate(reserve)
        self._groups = np.concatenate([own * len(groups) + k for k, own in enumerate(groups)])
        self._upper, self._rows = self._full, np.zeros(len(self._full), int)

    def reserve(self, reserves: np.ndarray) -> None:
        self._upper, taken = self._full - np.append(0, reserves)[self._reserve], self._rows > 0
        self._tableau.solver.set_row_bounds(self._rows[taken], np.full(taken.sum(), -np.inf), self._upper[taken])

    def take(self, x: np.ndarray, tolerance: float) -> int:
        """Add rows that `x` breaks, and say how many."""
        excess = self._matrix @ x[: self._matrix.shape[1]] - self._upper
        broken = np.flatnonzero((excess > tolerance) & (self._rows == 0))
        if len(broken):
            broken = broken[worst_of_each(self._groups[broken], excess[broken])]
            counts = np.diff(self._starts)[broken]
            rows = np.arange(len(broken)).repeat(counts)
            cells = np.arange(len(rows)) + (self._starts[broken] + counts - counts.cumsum())[rows]
            entries = Entries(len(broken), rows, self._entries.columns[cells], self._entries.values[cells])
            self._rows[broken] = self._tableau.limits(entries, self._upper[broken])
        return len(broken)


class SourceLimits:
    """`output` is (sources, 6, steps), and `storage` (stores, steps). `loans` of energy are held at zero."""

    def __init__(self, frame: ScenarioContext, reconnected: np.ndarray) -> None:
        self._frame, study, tableau, batteries = frame, frame.study, frame.tableau, frame.design.batteries
        self._homes, self._running = study.feeder.bus_segments[[b.bus for b in batteries]], frame.course.running
        self._mva, self._mwh = (Linear.of(own[:, None]) for own in frame.sizes)
        self._cells, self.pool = np.arange(self._running.size).reshape(self._running.shape), LazyConstraints(tableau)
        self._tied = frame.with_grid(frame.islands)[self._homes]
        # For each two sources, whether the second runs in the first's island.
        self._beside = (frame.islands[self._homes] == frame.islands[self._homes, None]) & self._running
        self._fuelled = np.array([b.fuelled for b in batteries], bool)
        follows = (self._beside.sum(axis=1) > 1) | self._tied
        where = self._running[:, None].repeat(2 if frame.one_phase else 6, axis=1)
        own = tableau.signed(where, np.inf, frame.preference * follows[:, None])
        self.output = own[:, [0, 0, 0, 1, 1, 1]] * (1 / 3) if frame.one_phase else own
        self._p_mw = own[:, 0] if frame.one_phase else own[:, 0] + own[:, 1] + own[:, 2]
        self._add_ratings()
        self._add_energy()
        self._add_frequency()
        self._add_stores(reconnected)
        self.pool.close()

    def reserve(self, reserves: Reserves) -> None:
        places = self._frame.study.slots_of(self._frame.design)
        self.pool.reserve(np.concatenate([reserves.mva[places], reserves.mwh[places]]).ravel())

    def _add_ratings(self) -> None:
        phases = np.arange(1 if self._frame.one_phase else 3)
        p, q = (self.output[:, first + phases, None] * (3 * _FACETS[:, [first // 3]]) for first in (0, 3))
        cells = self._cells[:, None, None]
        self.pool.add(
            p + q - self._mva[:, None, None],
            0,
            self._running[:, None, None],
            3 * cells + phases[:, None, None],
            1 + cells,
        )

    def _summed(
        self, drain: Linear, idle: Values, on: np.ndarray, efficiency: np.ndarray, homes: np.ndarray
    ) -> tuple[Linear, Linear]:
        """The energy that is used, and lost, by the end of each step in which a store is `on`."""
        tableau, hours = self._frame.tableau, self._frame.study.window(self._frame.scenario).running_h[homes]
        used, lost = tableau.columns(on, -np.inf, np.inf), tableau.columns(on & (efficiency < 1), -np.inf, np.inf)
        used_mwh, lost_mwh = (Linear.of(np.maximum.accumulate(own, axis=1)) for own in (used, lost))
        tableau.equations(Entries.of((used_mwh - used_mwh.earlier() - drain * hours)[on]), (hours * idle)[on])
        for factor in loss_factors(efficiency) if lost.any() else ():  # type: ignore[arg-type]
            tableau.limits(
                Entries.of((lost_mwh.earlier() - lost_mwh + drain * (hours * factor))[lost > 0]), 0, firm=True
            )
        return used_mwh, lost_mwh

    def _overtimes(self, on: np.ndarray, homes: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Extra hours for which a store's energy has to suffice, each with the steps in which it has to.

        The first are none. Without foresight, a step lasts longer where the grid turns out to come at its end.
        """
        study, scenario = self._frame.study, self._frame.scenario
        extra_h = (study.longest_running_h(scenario) - study.window(scenario).running_h)[homes]
        return [(np.zeros(on.shape), on), (extra_h, on & (extra_h > 0))]

    def _add_energy(self) -> None:
        frame, running, batteries = self._frame, self._running, self._frame.design.batteries
        charges = [frame.study.charge_rules(frame.scenario, b) for b in batteries]
        start, least, most, efficiency = np.array(charges).reshape(-1, 4).T[:, :, None]
        idle, min_load, mva = (
            np.array([(b.idle_fuel_share, b.min_load_share, b.sn_mva) for b in batteries]).reshape(-1, 3).T[:, :, None]
        )
        used, lost = self._summed(self._p_mw * (1 - idle), idle * mva, running, efficiency, self._homes)
        each, price = np.arange(len(batteries))[:, None], _LOAN * frame.weight * frame.study.worth.most_per_mwh
        self.loans = frame.tableau.columns(running.sum(axis=1) > 0, 0, 0, price)
        lost = lost - Linear.of(self.loans[:, None])
        for extra_h, steps in self._overtimes(running, self._homes):
            more, idling = self._p_mw * ((1 - idle) * extra_h), idle * mva * extra_h
            beyond_least = used + lost + more * (1 / efficiency) - self._mwh * ((start - least) / 100)
            self.pool.add(beyond_least, -idling, steps, each, 1 + running.size + self._cells)
            self.pool.add((used + more) * -1 - self._mwh * ((most - start) / 100), 0, steps, each)
        if self._fuelled.any():
            burning, price = running & self._fuelled[:, None], frame.weight * frame.study.settings.fuel_cost
            frame.tableau.limits(Entries.of((self._p_mw * -1)[burning]), -(min_load * mva * ~self._tied)[burning])
            fuel = Linear.of(frame.tableau.columns(self._fuelled, 0, np.inf, price))
            frame.tableau.limits(Entries.of((used[:, -1] - fuel)[self._fuelled]), 0, firm=True)

    def _add_frequency(self) -> None:
        """`droop` is a source's power above its set-point. One that is about to start follows its segment."""
        frame, study, s, homes = self._frame, self._frame.study, self._frame.study.settings, self._homes
        alone = self._running & ~self._tied
        closing = np.zeros(frame.islands.shape, bool)
        for e, t in np.argwhere(frame.course.synchronizing).tolist():
            closing[:, t] |= np.isin(frame.islands[:, t], frame.islands[list(study.feeder.links[e].segments), t])
        moves = closing[homes] | (self._beside[:, self._fuelled].any(axis=1) & s.field_rules)
        self._follows = alone | np.pad(alone[:, 1:], ((0, 0), (0, 1))) & frame.course.live[homes]
        self._follows &= ~frame.with_grid(frame.joined)[homes]
        self.droop = droop = frame.tableau.signed(self._follows, np.inf, frame.preference * moves)

        table = [
            [
                (x.rocof, x.rocof, x.steady[1], x.steady[-1], x.nadir[1], x.nadir[-1], x.nadir_factor, x.pu_per_hz)
                for x in own
            ]
            for b in frame.design.batteries
            for own in [[step_limits(study, b.controller, b, beside_battery=beside) for beside in (False, True)]]
        ]
        strict = self._beside[:, ~self._fuelled].any(axis=1).astype(int)
        limits = np.array(table).reshape(-1, 2, 8)[np.arange(len(homes))[:, None], strict].transpose(2, 0, 1)
        self._per_hz, mva = limits[7, :, 0], np.array([b.sn_mva for b in frame.design.batteries])
        step = self._p_mw - self._earlier(self._p_mw, frame.course.initial.p_mw)
        before = self._earlier(droop, self._per_hz * mva * initial_frequency_drop_hz(study, frame.design))
        frame.tableau.equations(Entries.of((droop - before - step)[alone & ~moves]), 0)
        band = np.array([study.feeder.f_hz - s.f_min_hz, s.f_max_hz - study.feeder.f_hz])[:, None, None] * limits[7]
        rows = [step * _SIGNS, (before + step) * _SIGNS, (before + step * limits[6]) * _SIGNS, droop * _SIGNS]
        where = np.array([alone] * 6 + [self._follows] * 2)
        self.pool.add(Linear.stack(rows) - self._mva * np.vstack([limits[:6], band]), 0, where, self._cells)

    def _earlier(self, values: Linear, first: np.ndarray) -> Linear:
        """As they were a step before, and `first` before the first."""
        if not first.any():
            return values.earlier()
        where = np.arange(self._running.shape[1]) < np.ones((len(first), 1))
        return values.earlier() + Linear.of(self._frame.tableau.columns(where, first[:, None], first[:, None]))

    def _add_stores(self, reconnected: np.ndarray) -> None:
        frame, stores = self._frame, self._frame.study.feeder.stores
        homes = frame.study.feeder.bus_segments[[store.injection.bus for store in stores]]
        on, efficiency = reconnected[homes], np.array(frame.study.settings.efficiency_percent / 100)
        values = [(x.max_mw, x.start_mwh - x.min_e_mwh, x.max_e_mwh - x.start_mwh) for x in stores]
        most_mw, left, room = np.array(values).reshape(-1, 3).T[:, :, None]
        self.storage = frame.tableau.signed(on, most_mw, 0.9 * frame.preference)
        if stores:
            used, lost = self._summed(self.storage, 0, on, efficiency, homes)
            each = np.arange(len(stores))[:, None]
            for extra_h, steps in self._overtimes(on, homes):
                self.pool.add(used + lost + self.storage * (extra_h / efficiency), left, steps, each)
                self.pool.add((used + self.storage * extra_h) * -1, room, steps, each)

    def sharing(self) -> tuple[np.ndarray, np.ndarray, Linear, Linear]:
        """The pairs of sources that have one frequency in some step, and for each the sag times its rating."""
        labels = self._frame.joined[self._homes]
        first = ((labels == labels[:, None]) & self._follows).argmax(axis=1) if len(labels) else labels
        second, steps = np.nonzero(self._follows & (first < np.arange(len(labels))[:, None]))
        sags = self.droop * (1 / self._per_hz[:, None])
        return first[second, steps], second, sags[first[second, steps], steps], sags[second, steps]

    def sag_hz(self, x: np.ndarray) -> np.ndarray:
        """Of each segment."""
        joined, found = self._frame.joined, np.zeros(self._frame.joined.shape)
        sags = self.droop.at(x) / (self._per_hz * x[self._frame.sizes[0]])[:, None]
        for m, sag, follows in zip(self._homes, sags, self._follows, strict=True):
            found = np.where((joined == joined[m]) & follows, sag, found)
        return found
