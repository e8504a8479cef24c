"""The limits on dips and protection that the settings ask a plan to keep."""

from collections.abc import Collection, Sequence

from pp_blackstart.study.feeder import Battery, Feeder
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.study.transients.events import Closing, Event, Fault, MotorStart, Start
from pp_blackstart.study.transients.stress import Stress


class Withstand:
    """`kinds` are those of the events that have a limit. `picked_motors` has, by load, the pick-ups that have one."""

    def __init__(self, feeder: Feeder, settings: Settings) -> None:
        self.stress, self._links, apparatus = Stress(feeder, settings), feeder.links, feeder.apparatus
        self.kinds: tuple[type, ...] = (Start, Closing) * (settings.dip_max_percent is not None)
        self.kinds += (MotorStart,) * bool(settings.motor_dip_max_percent is not None and apparatus.motors)
        self.kinds += (Fault,) * bool(settings.protection_margin is not None and apparatus.devices)
        starts = self.stress.motor_starts if MotorStart in self.kinds else []
        self.picked_motors = {start.load: start for start in starts if start.load is not None}

    def on_energizing(self, event: Start | Closing) -> list[Event]:
        """What has a limit when a segment comes alive."""
        return [own for own in (event, MotorStart(event.segment), Fault(event.segment)) if isinstance(own, self.kinds)]

    def holds(self, sources: Sequence[Battery], closed: Collection[int], events: Collection[Event]) -> bool:
        """`sources` are those of one island, and `closed` its links."""
        limited = (own for own in events if isinstance(own, self.kinds))
        return all(self.stress.judge(sources, closed, own).excess <= 0 for own in limited)

    def least_mva(self, candidates: Collection[Battery], event: Start | Closing) -> float:
        """With less in all, no sources of these kinds energize a segment in this way."""
        return max((self.stress.least_mva(candidates, own) for own in self.on_energizing(event)), default=0.0)

    def closings_onto(self, m: int) -> list[Closing]:
        links = enumerate(self._links)
        return [Closing(e, m) for e, link in links for side in (0, 1) if link.segments[side] == m and link.feeds[side]]
