"""Ratings below which an event fails, wherever the sources stand. The model's rows on transients are made of these.

They leave out the lines, and give every source the best data of any.
"""

import math
from collections.abc import Collection, Hashable, Iterable

from pp_blackstart.physics.faults import to_ka
from pp_blackstart.physics.inrush import clamped_dip, dip_range
from pp_blackstart.study.design import Battery
from pp_blackstart.study.transients.events import Closing, Event, Fault, MotorStart
from pp_blackstart.study.transients.nameplates import EffectiveNameplate
from pp_blackstart.study.transients.paths import ClosedLinks, memoized
from pp_blackstart.study.transients.rating_search import bisect_threshold
from pp_blackstart.study.transients.stress import TransientCalculator

# A lower bound is multiplied by this, so that round-off cannot lift it above the true need.
_JUST_BELOW = 1 - 1e-9


class RatingBounds:
    """The lower bounds for the events of one calculator."""

    def __init__(self, calculator: TransientCalculator) -> None:
        self._calculator, self._limits = calculator, calculator.limits
        self._known: dict[Hashable, float] = {}

    def least_mva(self, candidates: Iterable[Battery], event: Event, closed: Collection[int] = ()) -> float:
        """Return a total rating below which the event fails, whichever of the candidates run.

        Their buses and ratings are not used. For a `Fault` it counts the devices of the island that `closed` makes, so
        it holds for any larger island too.
        """
        plates = frozenset(self._calculator.nameplate_of(source) for source in candidates)
        if not plates:
            return math.inf
        links = frozenset(closed if isinstance(event, Fault) else ())

        def bound() -> float:
            reactance_pu = min(plate.reactance_pu for plate in plates)
            limit_pu = max(plate.current_limit_pu for plate in plates)
            if isinstance(event, Fault):
                return self._for_fault(event, links, current_pu=min(limit_pu, 1 / reactance_pu))
            if isinstance(event, MotorStart):
                return self._for_motors(event, reactance_pu, limit_pu)
            if isinstance(event, Closing):
                return self._for_closing(event, reactance_pu, plates)
            return 0.0

        return memoized(self._known, (event, plates, links), bound)

    def _for_fault(self, event: Fault, closed: ClosedLinks, current_pu: float) -> float:
        """Return the rating that trips the least sensitive device for a fault at the source's own terminals."""
        calculator = self._calculator
        pickups_mva = [
            placed.device.pickup_ka / placed.share / to_ka(1, calculator.feeder.buses[placed.bus].vn_kv)
            for placed in calculator.zones.live_devices(closed, calculator.paths.island_segments(closed, event.segment))
        ]
        # The comparison drops the unknown pickups, which are NaN.
        highest_mva = max((mva for mva in pickups_mva if mva > 0), default=0.0)
        return self._limits.protection_margin * highest_mva / current_pu * _JUST_BELOW

    def _for_motors(self, event: MotorStart, reactance_pu: float, limit_pu: float) -> float:
        """Return the rating at which `motor_dip` reaches its limit, through the reactance or the current limit."""
        max_dip = self._limits.motor_dip_max_percent / 100
        locked_mva = sum(map(self._calculator.locked_mva, self._calculator.motors_of(event)))
        return locked_mva * (1 - max_dip) * max(reactance_pu / max_dip, 1 / limit_pu) * _JUST_BELOW

    def _for_closing(self, event: Closing, reactance_pu: float, plates: Collection[EffectiveNameplate]) -> float:
        """Return a rating just below the one at which the dip reaches its limit.

        No current limit is the best for a dip. So for sources whose limits differ, the least dip of any limit counts.
        """
        weight = self._calculator.energized_cores(event).weight_mva
        flux = self._calculator.flux_of(gentle=self._calculator.is_gentle((), event))
        peak_pu, *other_peaks_pu = {plate.peak_pu for plate in plates}

        def keeps_limit(mva: float) -> bool:
            if other_peaks_pu:
                dip, _ = dip_range(weight, reactance_pu / mva, flux)
            else:
                dip = clamped_dip(weight, reactance_pu / mva, flux, peak_pu * mva)
            return 100 * dip <= self._limits.dip_max_percent

        return bisect_threshold(keeps_limit).failing
