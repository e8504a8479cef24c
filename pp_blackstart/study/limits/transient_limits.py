"""The limits on dips and protection that the settings ask a plan to keep."""

from collections.abc import Collection, Sequence

from pp_blackstart.study.feeder import Battery, Feeder
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.study.transients.events import Closing, Event, Fault, MotorStart, SourceStart
from pp_blackstart.study.transients.stress import TransientCalculator


class TransientRules:
    """`kinds` are those of the events that have a limit. `picked_motors` has, by load, the pick-ups that have one."""

    def __init__(self, feeder: Feeder, settings: Settings) -> None:
        self.calculator, self._links, apparatus = TransientCalculator(feeder, settings), feeder.links, feeder.apparatus
        self.limited_kinds: tuple[type, ...] = (SourceStart, Closing) * (settings.dip_max_percent is not None)
        self.limited_kinds += (MotorStart,) * bool(settings.motor_dip_max_percent is not None and apparatus.motors)
        self.limited_kinds += (Fault,) * bool(settings.protection_margin is not None and apparatus.devices)
        starts = self.calculator.motor_starts if MotorStart in self.limited_kinds else []
        self.motor_pickups = {start.load: start for start in starts if start.load is not None}

    def events_on_energizing(self, event: SourceStart | Closing) -> list[Event]:
        """What has a limit when a segment comes alive."""
        return [
            own
            for own in (event, MotorStart(event.segment), Fault(event.segment))
            if isinstance(own, self.limited_kinds)
        ]

    def withstands(self, sources: Sequence[Battery], closed: Collection[int], events: Collection[Event]) -> bool:
        """`sources` are those of one island, and `closed` its links."""
        limited = (own for own in events if isinstance(own, self.limited_kinds))
        return all(self.calculator.evaluate(sources, closed, own).excess <= 0 for own in limited)

    def lower_bound_mva(self, candidates: Collection[Battery], event: SourceStart | Closing) -> float:
        """With less in all, no sources of these kinds energize a segment in this way."""
        return max(
            (self.calculator.lower_bound_mva(candidates, own) for own in self.events_on_energizing(event)), default=0.0
        )

    def closings_onto(self, m: int) -> list[Closing]:
        links = enumerate(self._links)
        return [
            Closing(e, m) for e, link in links for side in (0, 1) if link.segments[side] == m and link.can_feed[side]
        ]
