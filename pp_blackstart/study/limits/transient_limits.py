"""The limits on voltage dips and protection that the settings ask a plan to keep. See docs/transients.md."""

from collections.abc import Collection, Sequence

from pp_blackstart.study.design import Battery
from pp_blackstart.study.feeder import Feeder
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.study.transients.events import Closing, Event, Fault, MotorStart, SourceStart
from pp_blackstart.study.transients.stress import TransientCalculator


class TransientRules:
    """Which events have a limit in this study, and whether an island's sources withstand them.

    Attributes:
        calculator: It works out the dip or the fault current of an event.
        limited_kinds: The classes of the events that have a limit. It is empty if the settings ask for none.
        motor_pickups: By load, the start of each motor that has a switch of its own, if motor starts have a limit.
    """

    def __init__(self, feeder: Feeder, settings: Settings) -> None:
        self._links = feeder.links
        self.calculator = TransientCalculator(feeder, settings)
        self.limited_kinds: tuple[type, ...] = ()
        self.motor_pickups: dict[int, MotorStart] = {}
        if settings.dip_max_percent is not None:
            self.limited_kinds += (SourceStart, Closing)
        if settings.motor_dip_max_percent is not None and feeder.apparatus.motors:
            self.limited_kinds += (MotorStart,)
            self.motor_pickups = {start.load: start for start in self.calculator.motor_starts if start.load is not None}
        if settings.protection_margin is not None and feeder.apparatus.devices:
            self.limited_kinds += (Fault,)

    def events_on_energizing(self, energizing: SourceStart | Closing) -> list[Event]:
        """Return the events with a limit that come with energizing a segment.

        Those are the inrush itself, the start of the motors without a switch, and a fault in the island.
        """
        events = (energizing, MotorStart(energizing.segment), Fault(energizing.segment))
        return [event for event in events if isinstance(event, self.limited_kinds)]

    def withstands(self, sources: Sequence[Battery], closed: Collection[int], events: Collection[Event]) -> bool:
        """Return whether the island with these sources and closed links keeps the limit of each event that has one."""
        limited = (event for event in events if isinstance(event, self.limited_kinds))
        return all(self.calculator.evaluate(sources, closed, event).excess <= 0 for event in limited)

    def lower_bound_mva(self, candidates: Collection[Battery], energizing: SourceStart | Closing) -> float:
        """Return a total rating below which no sources like the candidates can energize a segment in this way."""
        events = self.events_on_energizing(energizing)
        return max((self.calculator.lower_bound_mva(candidates, event) for event in events), default=0.0)

    def closings_onto(self, segment: int) -> list[Closing]:
        """Return the closings that can energize the segment."""
        closings = []
        for k, link in enumerate(self._links):
            for side in (0, 1):
                if link.segments[side] == segment and link.can_feed[side]:
                    closings.append(Closing(k, segment))
        return closings
