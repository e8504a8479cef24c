"""Choose an island's load for a step: by worth, as far as power and energy reach, and saving for what is worth more.

The items (see `items.py`) fall into classes by what an MWh of them is worth. The classes are served in turn, the best
first. Each takes as many items as fit beside the better ones, now and at a few checkpoints ahead. The network is left
out here: `TreeSupply` later drops what it cannot carry.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_blackstart.physics.flow import POLYGON_SIDES, polygon_facets
from pp_blackstart.search.switching.routes import SupplyTree
from pp_blackstart.search.walk.items import Items, drop_unsupported
from pp_blackstart.search.walk.load_state import LoadState
from pp_blackstart.search.walk.running_sources import RunningSources

# The checkpoints are the next few steps, and then the ends of at most about so many periods of an hour or more.
# Both numbers are tuning choices.
_NEAR_STEPS = 4
_MAX_PERIODS = 72
# A margin for rounding, in MW and in MWh.
_TOLERANCE = 1e-12

# The rating of a phase is a polygon, of whose facets load can only reach those with positive P and Q. Each row of this
# matrix gives, from six powers, the three-phase rating that one phase needs by one such facet.
_RATING_MEASURES = 3 * np.kron(polygon_facets()[: POLYGON_SIDES // 4], np.eye(3))
# All measures of power that the sources limit: those, and then the total active power.
_POWER_MEASURES = np.vstack([_RATING_MEASURES, [1, 1, 1, 0, 0, 0]])


class WorthClass(NamedTuple):
    """The items whose MWh is worth about `weight`. Segments come first, from the root outward, and then large loads."""

    weight: float
    items: np.ndarray


class ItemRanking:
    """The items of one tree, in the order in which they are served.

    Attributes:
        in_tree: (items,). Whether the item lies in the tree.
        prerequisite: (items,). As `Items.prerequisite`, but a segment of the tree needs its parent.
        weight: (items,). What an MWh of the item is worth, rounded to its class. A segment has the weight of the best
            load that needs it.
        classes: The tree's items by their weight, the best class first.
        level: (items,). The number of classes that are worse than the item's.
    """

    def __init__(self, items: Items, tree: SupplyTree) -> None:
        self.in_tree = np.isin(items.segment_of_item, tree.segments)
        self.prerequisite = items.prerequisite.copy()
        for segment, way in tree.ways.items():
            self.prerequisite[segment] = way.parent
        self.weight = self._weights(items, tree)

        # Pick-ups get a depth beyond that of any segment.
        depth = np.full(items.n_items, items.n_items)
        depth[tree.segments] = [len(tree.path_to_root(segment)) for segment in tree.segments]
        order = np.lexsort((-items.load_mw.round(12), depth))
        class_weights = np.unique(self.weight[self.in_tree])
        self.level = np.searchsorted(class_weights, self.weight)
        self.classes = []
        for weight in class_weights[::-1]:
            in_class = self.in_tree & (self.weight == weight)
            self.classes.append(WorthClass(weight, order[in_class[order]]))

    def _weights(self, items: Items, tree: SupplyTree) -> np.ndarray:
        worth_per_mwh = np.divide(items.worth, items.load_mw, out=np.zeros(items.n_items), where=items.load_mw > 0)
        # Rounding to a power of the square root of two puts loads of about the same worth into one class.
        exponent = (2 * np.log2(worth_per_mwh.clip(min=1e-30))).round() / 2
        weight = np.where((worth_per_mwh > 0) & self.in_tree, 2**exponent, 0)

        # The root, the segment at which the grid will enter, and segments with only PV are wanted in any case.
        is_essential = items.has_pv & ~items.has_load & self.in_tree
        is_essential[tree.root] = True
        if tree.grid_entry is not None:
            is_essential[tree.grid_entry] = True
        weight[is_essential] = weight.max()

        # Each segment takes on the weight of its best pick-up, and then that of the best segment behind it.
        np.maximum.at(weight, items.segment_of_item, weight.copy())
        for segment, way in reversed(tree.ways.items()):
            weight[way.parent] = max(weight[way.parent], weight[segment])
        return weight


class PossibleEnd(NamedTuple):
    """With this probability, the grid takes the island over in so many steps from now."""

    steps: int
    probability: float


@dataclass(frozen=True)
class LookAhead:
    """How far an island looks ahead when it chooses its load. All times are in steps from now.

    Attributes:
        ends: When the grid may take the island over, the latest last.
        critical_hold, other_hold: Critical load, and other load, is picked up only if it can stay on for so long.
        start_hold: A dark island starts only if it can last for so long.
        restart_mwh: The energy that is kept back for starting again.
        caution: Where nothing can go off again, this multiple of the load's peak has to fit. Elsewhere it is None.
    """

    ends: Sequence[PossibleEnd]
    critical_hold: int
    other_hold: int
    start_hold: int
    restart_mwh: float
    caution: float | None

    @property
    def last_end(self) -> int:
        """The longest that the island may have to run."""
        return self.ends[-1].steps


class _EnergyBudget(NamedTuple):
    """What the better classes leave to one class. Both arrays are by checkpoint.

    Attributes:
        committed_mwh: The energy that the better classes, the losses and idling take until then.
        keep_mwh: The energy that has to be left then. It is minus infinity where nothing is saved for them any more.
    """

    committed_mwh: np.ndarray
    keep_mwh: np.ndarray


class LoadSelector:
    """Chooses the items of one island for the present step.

    `waits` says in how many steps each item can be on, and is negative for one that cannot. `loss_mw` is a guess of the
    network's losses.
    """

    def __init__(
        self,
        load_state: LoadState,
        ranking: ItemRanking,
        running: RunningSources,
        look_ahead: LookAhead,
        waits: np.ndarray,
        loss_mw: float,
    ) -> None:
        self._load_state = load_state
        self._items = items = load_state.items
        self._ranking = ranking
        self._look_ahead = look_ahead
        self._waits = waits
        self._checkpoints = _checkpoints(look_ahead, items.study.settings.step_min)

        # Energy, with a column for each checkpoint: what each item takes, and what goes whatever is on.
        self._item_mwh = load_state.energies_mwh(self._checkpoints, waits.clip(min=0))
        overhead_mw = loss_mw + sum(source.idle_mw for source in running.sources)
        self._overhead_mwh = overhead_mw * items.study.time.step_h * self._checkpoints
        self._deliverable_mwh = sum(source.deliverable_mwh for source in running.sources)
        self._headroom_mwh = sum(source.headroom_mwh for source in running.sources)

        # Power, with a column for each measure: what each item takes, and the most that the sources give.
        part_measures = items.part_power @ _POWER_MEASURES.T
        self._item_power = items.sum_by_item @ (load_state.multipliers[:, None] * part_measures)
        rating_limits = np.full(len(_RATING_MEASURES), running.ratings_mva.sum())
        self._power_limits = np.append(rating_limits, running.most_mw)

        if look_ahead.caution is not None:
            # Nothing can go off again. So the load has to fit at its peak too, and some energy is kept in reserve.
            peaks = load_state.peak_levels(until=load_state.t + look_ahead.last_end)
            item_peaks = look_ahead.caution * items.sum_by_item @ (peaks[:, None] * part_measures)
            steady_shares = [min(1, source.limits_beside_battery.steady[1]) for source in running.sources]
            steady_mw = running.ratings_mva @ steady_shares
            self._item_power = np.hstack([self._item_power, item_peaks])
            self._power_limits = np.concatenate([self._power_limits, rating_limits, [steady_mw]])
            self._overhead_mwh = self._overhead_mwh + (look_ahead.caution - 1) * self._deliverable_mwh

    def choose(self, forced: np.ndarray, root: int) -> np.ndarray:
        """Return whether each item is to be on. Those in the mask `forced` are on in any case."""
        was_on, waits = self._load_state.on, self._waits
        chosen = forced.copy()
        # These items of the better classes are not within reach yet, but energy is saved for them.
        coming = np.zeros(len(forced), bool)
        for weight, members in self._ranking.classes:
            budget = self._energy_budget(weight, better=chosen | coming, is_dark=not was_on[root])
            ready = members[(waits[members] == 0) & ~chosen[members]]
            staying, new = ready[was_on[ready]], ready[~was_on[ready]]
            if root in new:
                new_hold = self._look_ahead.start_hold
            elif self._items.is_critical[members].any():
                new_hold = self._look_ahead.critical_hold
            else:
                new_hold = self._look_ahead.other_hold
            chosen_in_class = np.zeros(len(forced), bool)
            self._take_what_fits(staying, budget, chosen, chosen_in_class, hold=1)
            self._take_what_fits(new, budget, chosen, chosen_in_class, hold=new_hold)
            coming[members[waits[members] > 0]] = True
        return chosen

    def _energy_budget(self, weight: float, *, better: np.ndarray, is_dark: bool) -> _EnergyBudget:
        """Return what the `better` items leave to the class of this weight."""
        committed_mwh = self._overhead_mwh + self._item_mwh[better].sum(axis=0)
        # Where the better items run short even alone, this class may not make that worse.
        keep_mwh = np.minimum(self._remaining_mwh(committed_mwh), self._look_ahead.restart_mwh)
        keep_mwh[self._checkpoints > self._steps_to_save_for(weight)] = -np.inf
        if is_dark:
            # The sun on the segments beyond may be what makes the start worth it.
            beyond = (self._waits > 0) & (self._ranking.weight == weight)
            committed_mwh = committed_mwh + self._item_mwh[beyond].clip(max=0).sum(axis=0)
        return _EnergyBudget(committed_mwh, keep_mwh)

    def _remaining_mwh(self, taken_mwh: np.ndarray) -> np.ndarray:
        """Return the sources' energy at each checkpoint, if so much is taken until then. Full batteries spill PV."""
        spilled_mwh = np.maximum.accumulate((-taken_mwh - self._headroom_mwh).clip(min=0), axis=-1)
        return self._deliverable_mwh - taken_mwh - spilled_mwh

    def _steps_to_save_for(self, weight: float) -> int:
        """Return for how many steps ahead the class of this weight has to leave energy to the better ones.

        Under the field rules, energy is always saved for critical load. Otherwise it is saved for as long as the best
        class, times the chance that the island still runs, is worth at least as much as this one.
        """
        best, ends = self._ranking.classes[0], self._look_ahead.ends
        if self._items.study.settings.field_rules and self._items.is_critical[best.items].any():
            return self._look_ahead.last_end
        chances_of_lasting = np.cumsum([end.probability for end in ends[::-1]])[::-1]
        total_chance = chances_of_lasting[0]
        worth_saving_for = [
            end.steps
            for end, chance in zip(ends, chances_of_lasting, strict=True)
            if best.weight * chance >= weight * total_chance
        ]
        return max(worth_saving_for, default=0)

    def _take_what_fits(
        self, offered: np.ndarray, budget: _EnergyBudget, chosen: np.ndarray, chosen_in_class: np.ndarray, *, hold: int
    ) -> None:
        """Add as many of the offered items as fit, in their order, to the masks `chosen` and `chosen_in_class`.

        An item fits if it can stay on for `hold` steps, and the better classes keep their energy after that.
        """
        if not len(offered):
            return
        within_hold = self._checkpoints <= hold
        # The class may go off after the hold, so its energy stops growing there.
        last_within_hold = within_hold.sum() - 1
        held_mwh = self._item_mwh[:, np.minimum(np.arange(len(self._checkpoints)), last_within_hold)]
        keep_mwh = np.where(within_hold, min(self._look_ahead.restart_mwh, self._deliverable_mwh), budget.keep_mwh)

        def fits(added_power: np.ndarray, added_mwh: np.ndarray) -> np.ndarray:
            """Return whether each row of these fits beside what is chosen so far."""
            power = added_power + self._item_power[chosen].sum(axis=0)
            taken_mwh = added_mwh + budget.committed_mwh + held_mwh[chosen_in_class].sum(axis=0)
            has_power = (power <= self._power_limits + _TOLERANCE).all(axis=1)
            has_energy = (self._remaining_mwh(taken_mwh) >= keep_mwh - _TOLERANCE).all(axis=1)
            return has_power & has_energy

        offered = self._with_prerequisites(offered, chosen)
        while len(offered):
            # Take the longest run from the start that fits as a whole. A later item's PV may make up for earlier load.
            run_fits = fits(self._item_power[offered].cumsum(axis=0), held_mwh[offered].cumsum(axis=0))
            n_taken = np.flatnonzero(run_fits)[-1] + 1 if run_fits.any() else 0
            chosen[offered[:n_taken]] = True
            chosen_in_class[offered[:n_taken]] = True
            # Pass over the item that ended the run, and over all that do not fit even alone.
            offered = offered[n_taken + 1 :]
            if len(offered):
                offered = offered[fits(self._item_power[offered], held_mwh[offered])]
                offered = self._with_prerequisites(offered, chosen)

    def _with_prerequisites(self, offered: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Return those of the offered items whose prerequisites are all chosen or offered."""
        available = chosen.copy()
        available[offered] = True
        return offered[drop_unsupported(available, self._ranking.prerequisite)[offered]]


def _checkpoints(look_ahead: LookAhead, step_min: float) -> np.ndarray:
    """Return, in ascending order, the numbers of steps from now after which the energy is checked."""
    end = look_ahead.last_end
    steps_per_hour = round(60 / step_min)
    period = max(1, steps_per_hour, end // _MAX_PERIODS)
    checkpoints = {*range(1, _NEAR_STEPS + 1), *range(period, end, period), end}
    checkpoints |= {look_ahead.other_hold, look_ahead.critical_hold, look_ahead.start_hold}
    return np.array(sorted(steps for steps in checkpoints if steps <= end))
