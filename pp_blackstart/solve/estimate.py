"""A quick guess of what a battery is worth in an island, for each of many sizes. It ignores the network."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_blackstart.physics.flow import phase_mva
from pp_blackstart.planner.parts import Parts
from pp_blackstart.planner.routes import Reach
from pp_blackstart.study.step_limits import step_limits
from pp_blackstart.study.study import Study

_SIZES = 12
_MOST_CLASSES = 6
# For losses, and for the surge of what comes on late.
_HEADROOM = 1.04
# Where critical load has a deadline, the best load counts this many times.
_URGENCY = 1000.0


@dataclass(frozen=True, eq=False)
class Offers:
    """Sizes for a new battery, each with its `gain` before its cost. `without` is the gain of what stands there."""

    mva: np.ndarray
    mwh: np.ndarray
    gain: np.ndarray
    without: float


class _Outage(NamedTuple):
    """One scenario in one island, until it has synchronized."""

    probability: float
    hours: np.ndarray
    power: np.ndarray  # parts, steps
    pv_mw: np.ndarray  # steps
    needs_mw: np.ndarray  # parts: what the island must be able to give for each to come on
    first_mwh: float
    usable: float  # of a new battery's capacity
    stored_mwh: float


class Estimator:
    def __init__(self, parts: Parts) -> None:
        self._parts, self._study = parts, parts.study
        self._levels = [parts.levels(scenario) for scenario in parts.study.scenarios]
        items = np.divide(parts.worth, parts.load_mw, out=np.zeros(len(parts.worth)), where=parts.load_mw > 0)
        weight = items[parts.item] * parts.is_load
        steps = np.unique(weight[weight > 0])
        steps = steps[np.unique(np.linspace(0, len(steps) - 1, min(len(steps), _MOST_CLASSES)).round().astype(int))]
        # Each class holds all the load that is worth at least so much, and adds its rise in worth.
        self._classes, self._rises = weight >= steps[:, None], np.diff(steps, prepend=0)
        if self._study.time.due_step is not None:
            self._rises[-1:] *= _URGENCY

    def offers(self, island: Reach, *, joins: bool) -> Offers:
        """An island that `joins` another may move its set-points then, so its droop limits it less."""
        parts, study, s = self._parts, self._study, self._study.settings
        own = [b for b in study.existing.batteries if study.feeder.buses[b.bus].segment == island.root]
        total = (parts.is_load & np.isin(parts.home[parts.item], island.segments)) @ parts.totals
        per_mw = 3 * phase_mva(total[None, :, None]).item() / (total[:3].sum() or 1)
        reach = step_limits(study, s.controller, None, beside_battery=True).step(1) * (1 + joins)
        per_mw = _HEADROOM * max(per_mw, 1 / reach)
        own_mw, outages = (
            sum(b.sn_mva for b in own) / per_mw,
            [self._outage(k, island) for k in range(len(self._levels))],
        )
        peaks = [mw for x in outages for mw in (*(self._classes @ x.power).max(axis=1), *x.needs_mw[x.needs_mw > 0])]
        energies = [
            (mwh - x.stored_mwh) / (x.usable or 1)
            for x in outages
            for mwh in study.time.step_h * (self._classes @ x.power - x.pv_mw).clip(min=0).sum(axis=1)
        ]
        mva, mwh = _sizes(study, "mva", [per_mw * (mw - own_mw) for mw in peaks]), _sizes(study, "mwh", energies)
        most_mw, gain = (
            own_mw + np.append(0, mva) / per_mw,
            np.full((len(mva) + 1, len(mwh) + 1), -float(self._delay(island.segments))),
        )
        for x in outages:
            demand = (self._classes * (x.needs_mw <= most_mw[:, None] * (1 + 1e-9))[:, None]) @ x.power
            free, energy = np.minimum(demand, x.pv_mw), x.stored_mwh + x.usable * np.append(0, mwh)
            asked = np.minimum(demand - free, most_mw[:, None, None]) @ x.hours
            served = (free @ x.hours)[:, :, None] + np.minimum(asked[:, :, None], energy)
            gain += x.probability * np.outer(most_mw > 0, energy >= x.first_mwh) * (self._rises @ served)
        # An island that gains nothing need not start.
        gain = np.maximum(gain, 1e-6 * gain)
        return Offers(mva.repeat(len(mwh)), np.tile(mwh, len(mva)), gain[1:, 1:].ravel(), float(gain[0, 0]) * bool(own))

    def _outage(self, k: int, island: Reach) -> _Outage:
        """A segment comes on after those nearer the source, with all its load that has no switch, and their surge."""
        parts, study, scenario = self._parts, self._study, self._study.scenarios[k]
        hours, homes = study.time.hours(scenario)[: study.time.grid_step(scenario) + 1], parts.home[parts.item]
        hops = np.full(parts.n_segments, len(hours))
        hops[island.segments] = [len(island.path(m)) - 1 for m in island.segments]
        reached = np.arange(len(hours)) >= (hops[homes] + parts.is_pv * study.time.pv_delay)[:, None]
        power = parts.mw[:, None] * self._levels[k][:, : len(hours)] * reached
        fixed = (parts.of_item[: parts.n_segments] * ~parts.is_pv) @ power
        cold = 1 - np.append(1 - study.time.starts_cold, (1 - study.time.cooling(scenario)).cumprod())
        needs, carried = np.zeros(parts.n_segments), 0.0
        for m in (m for m in sorted(island.segments, key=hops.__getitem__) if hops[m] < len(hours)):
            mw, before = fixed[m, hops[m]], needs[island.ways[m][0]] if m in island.ways else 0
            needs[m] = max(before, (mw > 0) * (carried + mw * (1 + (study.demand.surge_peak - 1) * cold[hops[m]])))
            carried += mw
        charges = [study.settings.charge(fuelled, scenario.soc_start_percent) for fuelled in (False, True)]
        usable = [(own.start - own.least) / 100 * own.efficiency for own in charges]
        stored = sum(
            usable[b.fuelled] * b.max_e_mwh
            for b in study.existing.batteries
            if study.feeder.homes[b.bus] == island.root
        )
        return _Outage(
            scenario.probability, hours, power, -power[parts.is_pv].sum(axis=0), needs[homes],
            fixed[island.root, 0] * study.time.step_h, usable[0] / _HEADROOM, stored,
        )  # fmt: skip

    def _delay(self, segments: list[int]) -> float:
        """The expected worth of their load in the step of the grid's return, which they would get from it anyway."""
        parts, time = self._parts, self._study.time
        worth = np.isin(parts.home[parts.item], segments) * (self._rises @ self._classes) * parts.mw
        return sum(
            scenario.probability * float(time.hours(scenario)[back] * worth @ levels[:, back])
            for scenario, levels in zip(self._study.scenarios, self._levels, strict=True)
            if (back := time.grid_step(scenario)) < time.n_steps
        )


def _sizes(study: Study, unit: str, needs: list[float]) -> np.ndarray:
    """What each class needs in each scenario, and even steps up to the most of that."""
    s = study.settings
    least, most = getattr(s, f"bess_min_{unit}"), min(getattr(s, f"bess_max_{unit}"), getattr(s, f"budget_{unit}"))
    even = np.linspace(least, np.clip(max(needs, default=0), least, most), _SIZES)
    return np.unique(np.clip([*even, *needs], least, most))
