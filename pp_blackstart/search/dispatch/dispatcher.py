"""Solve the program of given courses: add the rows that it breaks and the patterns that pay, until none is left."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from pp_blackstart.search.dispatch.island_flows import IslandFlows
from pp_blackstart.search.dispatch.linear_program import Entries, Linear, LinearProgram
from pp_blackstart.search.dispatch.scenario_block import ScenarioBlock, WarmStart
from pp_blackstart.search.dispatch.size_vector import budgets, size_ranges, sizes_of, with_sizes
from pp_blackstart.search.dispatch.source_limits import ScenarioContext
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.highs import GrowingLp, SolverTrouble
from pp_blackstart.study.feeder import Design
from pp_blackstart.study.solution.schedule import Reserves, Schedule, Switching
from pp_blackstart.study.study import Study
from pp_blackstart.validation.ac.reserves import AcCheck, AcOutcome, largest_reserves

# As shares of what a step of the load is worth: a preference, a limit that is passed, and a gain that is worth a round.
_PREFERENCE, _PENALTY, _NOTABLE = 2e-4, 2000.0, 2e-3
_TOLERANCE = 2e-8
_MOST_ROUNDS = 300
# As a share of the mean gain.
_TAKEN = 0.9
_LOOK_BACK = 4
# After a look at the whole network that finds nothing, a program is optimised so many times without another.
_BETWEEN_LOOKS = 12
# Load sharing is linear in ratings that keep their ratio. That may change by these shares, one after another.
_RATIO_STEPS = (0.0, 0.15, 0.05, 0.0)


class SizeFreedom(Enum):
    """What the program may do with the sizes of new batteries."""

    FIXED = auto()
    LARGER = auto()
    FREE = auto()


@dataclass(frozen=True, eq=False)
class ScenarioInput:
    """A scenario in a program. Without `hours` of its own, each step counts by its length and the `weight`.

    `on` holds the pick-ups to these statuses.
    """

    switching: Switching
    weight: float
    warm_start: WarmStart | None = None
    reserves: Reserves | None = None
    hours: np.ndarray | None = None
    on: np.ndarray | None = None


@dataclass(eq=False)
class DispatchContext:
    """What all programs of one study share. Without an `examiner`, AC is not looked at.

    With `dives_twice`, loads are made whole in two orders.
    """

    study: Study
    islands: IslandFlows
    one_phase: bool
    examiner: AcCheck | None
    clock: Clock
    dives_twice: bool = False


class Dispatcher:
    """`parts` are by scenario. `value` is what they and the design add to the objective, at the point `x`."""

    def __init__(
        self,
        ground: DispatchContext,
        design: Design,
        parts: Mapping[int, ScenarioInput],
        sizes: SizeFreedom,
        *,
        literal: bool = False,
    ) -> None:
        study, s, self._ground, self._design = ground.study, ground.study.settings, ground, design
        self._lp, weights = GrowingLp(ground.clock), [part.weight for part in parts.values()]
        per_mw = np.abs(study.worth.per_hour).sum() / study.feeder.load_mw * study.time.step_h or 1.0
        self.unit, self._tolerance = per_mw * study.feeder.load_mw * sum(weights), _TOLERANCE * study.feeder.load_mw
        penalty = _PENALTY * per_mw * max(weights) + 100 * (abs(s.costs.mva) + abs(s.costs.mwh))
        self._tableau = tableau = LinearProgram(self._lp, 1 / (per_mw * max(weights)), penalty)
        self._add_sizes(sizes)
        self._parts, self.dives_twice = parts, ground.dives_twice
        self.blocks: dict[int, ScenarioBlock] = {}
        self.reserves = {k: part.reserves for k, part in parts.items() if part.reserves is not None}
        for k, part in parts.items():
            course, scenario, islands = part.switching, study.scenarios[k], study.topology.island_labels
            frame = ScenarioContext(
                tableau, study, design, self._sizes, scenario, course, islands(course.carrying), islands(course.closed),
                ground.one_phase, part.weight, _PREFERENCE * per_mw * part.weight,
            )  # fmt: skip
            homes = ground.islands.circuits.items.segment_of_item
            hours = part.weight * study.window(scenario).served_h[homes] if part.hours is None else part.hours
            self.blocks[k] = sheet = ScenarioBlock(frame, ground.islands, hours, literal=literal)
            if sizes is SizeFreedom.FIXED and study.settings.field_rules:
                sheet.prefer_rest()
            if part.reserves is not None:
                sheet.reserve(part.reserves)
            sheet.begin(part.warm_start)
            if part.on is not None:
                sheet.loads.hold(part.on)
        self._add_sharing(sizes)
        self._constant = sum(sheet.constant for sheet in self.blocks.values())
        self._constant += study.market.cost_of(design) - float((self._rates * sizes_of(design)).sum())
        self.point = self._duals = np.zeros(0)
        self.value, self._loans, self._until_look = math.inf, np.zeros(0, int), 0

    def _add_sizes(self, sizes: SizeFreedom) -> None:
        study, design, costs = self._ground.study, self._design, self._ground.study.settings.costs
        given, (least, most) = sizes_of(design), size_ranges(study, design)
        most = given if sizes is SizeFreedom.FIXED else np.maximum(most, given)
        self._range = least if sizes is SizeFreedom.FREE else given, most
        self._rates = cost = np.outer([costs.mva, costs.mwh], [not battery.fuelled for battery in design.batteries])
        # Of equally good sizes, the least are wanted.
        self._sizes = self._tableau.columns(np.ones(given.shape, bool), *self._range, cost, _PREFERENCE * (cost == 0))
        uses, totals = budgets(study, design)
        totals = np.maximum(totals, (uses * self._range[0]).sum(axis=(1, 2)))
        self._tableau.limits(Entries.dense(uses.reshape(len(uses), -1), self._sizes.ravel()), totals, firm=True)

    def _add_sharing(self, sizes: SizeFreedom) -> None:
        """Two sources have one frequency: sag times rating over rating is the same. Their ratings keep their ratio."""
        each = [sheet.sources.sharing() for sheet in self.blocks.values()]
        self._pairs = np.array([np.concatenate([own[side] for own in each]) for side in (0, 1)])
        self._sags = [Linear.stack([own[2] for own in each]), Linear.stack([own[3] for own in each])]
        self._ratios = np.unique(self._pairs, axis=1) if sizes is not SizeFreedom.FIXED else self._pairs[:, :0]
        mva, ratings = sizes_of(self._design)[0], Linear.of(self._sizes[0])
        first, second = (own * (1 / mva[k]) for own, k in zip(self._sags, self._pairs, strict=True))
        self._sharing = self._tableau.equations(Entries.of(first - second), 0)
        first, second = (ratings[k] * (1 / mva[k]) for k in self._ratios)
        self._keeping = self._tableau.equations(Entries.of(first - second), 0)
        # New batteries that share load can split their capacity in many ways. Equal durations suit most switching.
        are_new = np.array([battery.index is None for battery in self._design.batteries])[self._ratios].all(axis=0)
        first, second = (Linear.of(self._sizes[1])[k] * (1 / mva[k]) for k in self._ratios)
        apart = self._tableau.signed(np.ones(len(are_new), bool), np.inf, _PREFERENCE * self.unit * are_new)
        self._durations = self._tableau.equations(Entries.of(first - second - apart), 0)

    def _linearize(self, step: float) -> None:
        """Load sharing by its tangent at the present point, within which the ratios may change by this share."""
        mva = self.point[self._sizes[0]]
        sag = self._sags[0].at(self.point) / mva[self._pairs[0]] * (step > 0)
        for sign, sags, k, j in zip((1, -1), self._sags, self._pairs, self._ratios, strict=True):
            own = Entries.of(sags * (sign / mva[k]))
            self._lp.set_coefficients(
                self._sharing[own.rows][own.columns > 0], own.columns[own.columns > 0], own.values[own.columns > 0]
            )
            self._lp.set_coefficients(self._sharing, self._sizes[0, k], -sign * sag / mva[k])
            self._lp.set_coefficients(self._keeping, self._sizes[0, j], sign / mva[j])
            self._lp.set_coefficients(self._durations, self._sizes[1, j], sign / mva[j])
        self._lp.set_row_bounds(self._keeping, np.full(len(self._keeping), -step), np.full(len(self._keeping), step))

    def lend(self) -> None:
        """Let the sources borrow energy. That stands for leaving load dark which the course has on."""
        self._loans = np.setdiff1d(np.concatenate([sheet.sources.loans for sheet in self.blocks.values()]), [0])
        self._lp.set_column_bounds(self._loans, np.zeros(len(self._loans)), np.full(len(self._loans), np.inf))

    @property
    def has_borrowed(self) -> bool:
        return bool(self.point[self._loans].sum() > self._tolerance)

    def optimise(self, cutoff: float = math.inf, *, roughly: float = 1.0) -> float:
        """The value, or infinity once it is clear that it is above `cutoff`.

        The limits that are not watched are looked at only now and then. `confirm` makes sure of them.
        """
        suspect, values = True, []
        self._until_look -= 1
        for _ in range(_MOST_ROUNDS):
            try:
                self.point, duals = self._lp.solve()
            except SolverTrouble:
                self.value = math.inf
                break
            self._duals, self.value = (
                duals / self._tableau.scale,
                float(self._tableau.cost @ self.point) + self._constant,
            )
            offers = [
                (own.loads, free, *own.loads.better(self._duals, free))
                for own in self.blocks.values()
                if len(free := own.loads.free)
            ]
            gain = sum(gains.clip(min=0).sum() for *_, gains in offers)
            if self.value - gain > cutoff:
                self.value = math.inf
                break
            added = sum(
                sheet.sources.pool.take(self.point, self._tolerance) + sheet.ratings.take(self.point)
                for sheet in self.blocks.values()
            )
            # What patterns could gain is a bound, and the last rounds often creep towards it.
            values.append(self.value)
            creeping = len(values) > _LOOK_BACK and np.ptp(values[-_LOOK_BACK - 1 :]) < roughly * _NOTABLE * self.unit
            priced = gain > roughly * _NOTABLE * self.unit and not creeping
            if suspect or not (added or priced):
                added += (suspect := self._take_broken(thorough=False))
            # Each column makes every later solve dearer, so only those that gain most are taken.
            least = _TAKEN * gain / sum(len(free) for _, free, *_ in offers) if priced else math.inf
            added += sum(loads.add(free[gains > least], on[gains > least]) for loads, free, on, gains in offers)
            if not added:
                suspect = priced and self._take_broken(thorough=False)
                suspect = suspect or (self._until_look <= 0 and self._take_broken(thorough=True))
                if not suspect:
                    break
        else:
            self.value = math.inf
        return self.value

    def _take_broken(self, *, thorough: bool) -> bool:
        added = sum(sheet.take_broken(self.point, self._tolerance, thorough=thorough) for sheet in self.blocks.values())
        if thorough:
            self._until_look = 0 if added else _BETWEEN_LOOKS
        return added > 0

    def check_all_limits(self, cutoff: float = math.inf) -> float:
        """The value once all limits of the network are kept, and not only those that are watched."""
        if self.value < math.inf and self._take_broken(thorough=True):
            self.optimise(cutoff)
        return self.value

    def resize(self, cutoff: float = math.inf) -> float:
        """The same, but the ratings of batteries that share load may change their ratio.

        It starts from the ratings that are best without load sharing, which tell at once if there is no hope.
        """
        if not self._ratios.size:
            return self.optimise(cutoff)
        rows = np.append(self._sharing, self._keeping)
        self._lp.set_row_bounds(rows, np.full(len(rows), -np.inf), np.full(len(rows), np.inf))
        self.optimise(cutoff, roughly=10)
        self._lp.set_row_bounds(rows, np.zeros(len(rows)), np.zeros(len(rows)))
        for k, step in enumerate(_RATIO_STEPS):
            if self.value < math.inf:
                self._linearize(step)
                self.optimise(math.inf if k < 2 else cutoff + self.unit * step, roughly=1 + 30 * step)
        return self.value

    @property
    def keeps_limits(self) -> bool:
        return self.value < math.inf and self.point[self._excesses].max(initial=0) <= 10 * self._tolerance

    @property
    def penalty(self) -> float:
        return 0.0 if self.keeps_limits else float(self._tableau.cost[self._excesses] @ self.point[self._excesses])

    @property
    def _excesses(self) -> np.ndarray:
        return self._tableau.excesses[self._tableau.excesses < len(self.point)]

    @property
    def design(self) -> Design:
        return with_sizes(self._design, self.point[self._sizes].clip(*self._range))

    def schedule(self, k: int, *, whole: bool = True) -> Schedule:
        return self.blocks[k].schedule(self.point, whole=whole)

    def examine(self, k: int, schedule: Schedule) -> AcOutcome:
        ground = self._ground
        assert ground.examiner is not None
        ground.clock.check()
        return ground.examiner.check(self.design, k, schedule)

    def reserve(self, k: int, errors: Reserves, *, keeping: bool = False) -> None:
        """With `keeping`, no reserve falls."""
        self.reserves[k] = largest_reserves([errors, self.reserves[k]]) if keeping and k in self.reserves else errors
        self.blocks[k].reserve(self.reserves[k])

    def correct(self, cutoff: float = math.inf) -> float:
        """Keep free what AC needs at the present point, and solve again."""
        if self._ground.examiner is None or self.value == math.inf:
            return self.value
        for k in self.blocks:
            self.reserve(k, self.examine(k, self.schedule(k, whole=False)).errors)
        return self.optimise(cutoff)

    def part(self, k: int, *, held: bool = False) -> ScenarioInput:
        """With all that has been learnt, and if `held` with its loads as they are."""
        on = self.blocks[k].loads.shares(self.point) > 0.5 if held else None
        hints = self.blocks[k].hints(self.point, self._duals)
        return replace(self._parts[k], warm_start=hints, reserves=self.reserves.get(k), on=on)
