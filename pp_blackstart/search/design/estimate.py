"""A quick guess of what a battery is worth in an island, for each of many sizes. It ignores voltages and losses."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from pp_blackstart.model.sites import ranked_sites
from pp_blackstart.physics.flow import required_phase_mva
from pp_blackstart.search.switching.routes import SupplyTree
from pp_blackstart.search.walk.items import Items
from pp_blackstart.study.feeder import Battery
from pp_blackstart.study.limits.frequency_limits import step_limits
from pp_blackstart.study.study import Study
from pp_blackstart.study.transients.events import Closing, SourceStart

_SIZES = 12
_MOST_CLASSES = 6
# For losses, and for the surge of what comes on late.
_HEADROOM = 1.04
# Where critical load has a deadline, the best load counts this many times.
_URGENCY = 1000.0
_NEVER_MVA = 1e9


@dataclass(frozen=True, eq=False)
class SizeOptions:
    """Sizes for a new battery at a `bus`, each with its `gain` after its cost. `without` is that of what is there."""

    bus: int
    mva: np.ndarray
    mwh: np.ndarray
    price: np.ndarray
    gain: np.ndarray
    without: float


class _Outage(NamedTuple):
    """One scenario in one island, until the grid has taken it over."""

    probability: float
    hours: np.ndarray
    power: np.ndarray  # parts, steps
    pv_mw: np.ndarray  # steps
    needs_mw: np.ndarray  # parts: what the island must be able to give for each to come on
    first_mwh: float
    usable: float  # of a new battery's capacity
    stored_mwh: float


class Estimator:
    """It looks at the scenarios that have `weights`."""

    def __init__(self, parts: Items, weights: np.ndarray) -> None:
        self._parts, self._study, self._weights = parts, parts.study, weights
        self._levels = {k: parts.levels(parts.study.scenarios[k]) for k in np.flatnonzero(weights).tolist()}
        items = np.divide(parts.worth, parts.load_mw, out=np.zeros(len(parts.worth)), where=parts.load_mw > 0)
        weight = items[parts.item_of_part] * parts.is_load
        steps = np.unique(weight[weight > 0])
        steps = steps[np.unique(np.linspace(0, len(steps) - 1, min(len(steps), _MOST_CLASSES)).round().astype(int))]
        # Each class holds all the load that is worth at least so much, and adds its rise in worth.
        self._classes, self._rises = weight >= steps[:, None], np.diff(steps, prepend=0)
        if self._study.time.due_step is not None:
            self._rises[-1:] *= _URGENCY

    def offers(self, island: SupplyTree, *, joins: bool) -> SizeOptions:
        """An island that `joins` another may move its set-points then, so its droop limits it less."""
        parts, study, s, market = self._parts, self._study, self._study.settings, self._study.market
        own = [b for b in study.existing.batteries if study.feeder.buses[b.bus].segment == island.root]
        total = (parts.is_load & np.isin(parts.segment_of_item[parts.item_of_part], island.segments)) @ parts.part_power
        per_mw = 3 * required_phase_mva(total[None, :, None]).item() / (total[:3].sum() or 1)
        reach = step_limits(study, s.controller, None, beside_battery=True).max_step(1) * (1 + joins)
        per_mw = _HEADROOM * max(per_mw, 1 / reach)
        bus, carried_mw = self._site(island)
        own_mw, against_dips = sum(b.sn_mva for b in own) / per_mw, self._against_dips(island, own, bus) / per_mw
        outages = [self._outage(k, island) for k in self._levels]
        outages = [x._replace(needs_mw=np.maximum(x.needs_mw, against_dips)) for x in outages]
        peaks = [mw for x in outages for mw in (*(self._classes @ x.power).max(axis=1), *x.needs_mw[x.needs_mw > 0])]
        # A need that no battery can meet must not stretch the steps between the others.
        peaks = [
            mw
            for mw in peaks
            if mw not in against_dips or per_mw * (mw - own_mw) <= (market.size_ranges(island.root) or [(0, 0)])[0][1]
        ]
        energies = [
            (mwh - x.stored_mwh) / (x.usable or 1)
            for x in outages
            for mwh in (self._classes @ x.power - x.pv_mw).clip(min=0) @ x.hours
        ]
        sizes = _sizes(
            study,
            island.root,
            [per_mw * (mw - own_mw) for mw in [*peaks, min(carried_mw, max(peaks, default=0))]],
            energies,
        )
        (mva, rows), (mwh, columns) = (np.unique(own, return_inverse=True) for own in sizes.T)
        most_mw = own_mw + np.append(0, mva) / per_mw
        gain = np.full((len(mva) + 1, len(mwh) + 1), -float(self._delay(island.segments)))
        for x in outages:
            demand = (self._classes * (x.needs_mw <= most_mw[:, None] * (1 + 1e-9))[:, None]) @ x.power
            free, energy = np.minimum(demand, x.pv_mw), x.stored_mwh + x.usable * np.append(0, mwh)
            asked = np.minimum(demand - free, most_mw.clip(max=carried_mw)[:, None, None]) @ x.hours
            served = (free @ x.hours)[:, :, None] + np.minimum(asked[:, :, None], energy)
            gain += x.probability * np.outer(most_mw > 0, energy >= x.first_mwh) * (self._rises @ served)
        # An island that gains nothing need not start.
        gain = np.maximum(gain, 1e-6 * gain)
        price, cost = (
            np.array([of(island.root, *x) for x in sizes.tolist()])
            for of in (market.battery_price, market.battery_cost)
        )
        return SizeOptions(
            bus, sizes[:, 0], sizes[:, 1], price, gain[1 + rows, 1 + columns] - cost, float(gain[0, 0]) * bool(own)
        )

    def _site(self, island: SupplyTree) -> tuple[int, float]:
        """The best bus for a new battery, or -1, and the most that the ratings let the island take from there."""
        links, through = self._study.feeder.links, dict[int, float]()
        behind = np.bincount(self._parts.segment_of_item, self._parts.load_mw)
        total_mw = behind[island.segments].sum()
        for m, (parent, e, _) in reversed(island.ways.items()):
            through[e] = min(behind[m], 3 * links[e].branch.phase_rating_mva.min())
            behind[parent] += through[e]
        bus, mw = next(iter(ranked_sites(self._study, island.root, through).items()), (-1, total_mw))
        return bus, mw if mw < 0.999 * total_mw else np.inf

    def _against_dips(self, island: SupplyTree, own: Sequence[Battery], bus: int) -> np.ndarray:
        """For each part, the rating that it takes to energize it, with a new battery at this bus."""
        parts, study, withstand = self._parts, self._study, self._study.transient_rules
        needs = np.zeros(len(parts.segment_of_item))
        if not withstand.limited_kinds:
            return needs[parts.item_of_part]
        sources = [*own, Battery(bus, study.feeder.load_mw, 1.0, study.settings.controller)] if bus >= 0 else list(own)
        for m in island.segments:
            closed = [island.ways[x][1] for x in island.path_to_root(m)[:-1]]
            events = withstand.events_on_energizing(Closing(closed[0], m) if closed else SourceStart(m))
            found = (withstand.calculator.needed_mva(sources, closed, event) for event in events)
            needs[parts.segment_of_item == m] = max([needs[island.ways[m][0]] if closed else 0.0, *found])
            for item, start in (x for x in parts.motor_starts.items() if x[1].segment == m):
                needs[item] = max(needs[m], withstand.calculator.needed_mva(sources, closed, start))
        return _HEADROOM * needs[parts.item_of_part].clip(max=_NEVER_MVA)

    def _outage(self, k: int, island: SupplyTree) -> _Outage:
        """A segment comes on after those nearer the source, with all its load that has no switch, and their surge."""
        parts, study, scenario = self._parts, self._study, self._study.scenarios[k]
        window, homes = study.window(scenario), parts.segment_of_item[parts.item_of_part]
        last = (
            window.usable[island.root].sum()
            if study.settings.field_rules
            else study.time.grid_return_step(scenario) + 1
        )
        hours = window.served_h[island.root, : max(1, last)]
        hops = np.full(parts.n_segments, len(hours))
        hops[island.segments] = [len(island.path_to_root(m)) - 1 for m in island.segments]
        reached = np.arange(len(hours)) >= (hops[homes] + parts.is_pv * study.time.pv_delay_steps)[:, None]
        power = parts.part_mw[:, None] * self._levels[k][:, : len(hours)] * reached
        fixed = (parts.sum_by_item[: parts.n_segments] * ~parts.is_pv) @ power
        cold = 1 - np.append(1 - study.time.always_full_surge, (1 - study.time.cooling(scenario)).cumprod())
        needs, carried = np.zeros(parts.n_segments), 0.0
        for m in (m for m in sorted(island.segments, key=hops.__getitem__) if hops[m] < len(hours)):
            mw, before = fixed[m, hops[m]], needs[island.ways[m][0]] if m in island.ways else 0
            needs[m] = max(before, (mw > 0) * (carried + mw * (1 + (study.demand.surge_peak - 1) * cold[hops[m]])))
            carried += mw
        charges = [study.settings.charge_rules(fuelled, scenario.soc_start_percent) for fuelled in (False, True)]
        usable = [(own.start - own.least) / 100 * own.efficiency for own in charges]
        stored = sum(
            usable[b.fuelled] * b.max_e_mwh
            for b in study.existing.batteries
            if study.feeder.bus_segments[b.bus] == island.root
        )
        return _Outage(
            self._weights[k], hours, power, -power[parts.is_pv].sum(axis=0), needs[homes],
            fixed[island.root, 0] * study.time.step_h, usable[0] / _HEADROOM, stored,
        )  # fmt: skip

    def handover_loss(self, segments: list[int]) -> float:
        """The worth of their load for the time that it takes to switch it from an island to the grid."""
        worth = self._parts.worth[np.isin(self._parts.segment_of_item, segments)].sum()
        return float(worth * self._study.settings.switching_min / 60)

    def _delay(self, segments: list[int]) -> float:
        """Under the paper's rules, the expected worth of their load in the step in which they would get the grid."""
        parts, time, scenarios = self._parts, self._study.time, self._study.scenarios
        worth = (
            np.isin(parts.segment_of_item[parts.item_of_part], segments) * (self._rises @ self._classes) * parts.part_mw
        )
        return sum(
            self._weights[k] * float(time.counted_hours(scenarios[k])[back] * worth @ levels[:, back])
            for k, levels in self._levels.items()
            if (back := time.grid_return_step(scenarios[k])) < time.n_steps and not self._study.settings.field_rules
        )


def best_within(offers: Sequence[SizeOptions], limits: Sequence[float]) -> list[int] | None:
    """One of each's sizes, within the budgets for rating, capacity and money.

    Where the best sizes do not fit, it starts from the least, and takes the step that gains most for its share of the
    budgets until none is left.
    """
    budgets, each = np.array(limits).clip(min=1e-12), np.arange(len(offers))
    width = max((len(own.gain) for own in offers), default=1)
    shares, gains = np.zeros((len(offers), width, 3)), np.zeros((len(offers), width))
    for j, own in enumerate(offers):
        gains[j] = np.resize(own.gain, width)
        shares[j] = np.resize(np.column_stack([own.mva, own.mwh, own.price]) / budgets, (width, 3))
    cells = (gains - 1e-12 * shares.sum(axis=2)).argmax(axis=1)
    if (shares[each, cells].sum(axis=0) > 1).any():
        cells = shares.sum(axis=2).argmin(axis=1)
    while ((left := 1 - shares[each, cells].sum(axis=0)) >= -1e-9).all() and min(limits) >= 0:
        more = shares - shares[each, cells, None]
        ratios = (gains - gains[each, cells, None] - 1e-9) / (more.clip(min=0).sum(axis=2) + 1e-6)
        ratios[(more > left + 1e-10).any(axis=2)] = 0
        if ratios.max(initial=0) <= 0:
            return cells.tolist()
        j, cell = divmod(int(ratios.argmax()), width)
        cells[j] = cell
    return None


def _sizes(study: Study, m: int, *needs: list[float]) -> np.ndarray:
    """Pairs of rating and capacity: the catalogue's, or each of the `needs` and even steps up to the most."""
    if study.settings.bess_catalogue or (ranges := study.market.size_ranges(m)) is None:
        return np.array(study.market.catalogue_sizes(m)).reshape(-1, 2)
    steps = []
    for own, (least, most), cost in zip(needs, ranges, study.settings.costs[1:3], strict=True):
        even = np.linspace(least, np.clip(max(own, default=0), least, most), _SIZES)
        steps.append(np.unique(np.clip([*even, *own, *[most] * (cost < 0)], least, most)))
    return np.array(list(product(*steps)))
