"""What can strain an island's sources. Segments, links and loads are positions."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SourceStart:
    """The sources in a dead segment energize it."""

    segment: int


@dataclass(frozen=True)
class Closing:
    """A link closes onto this dead segment."""

    link: int
    segment: int


@dataclass(frozen=True)
class MotorStart:
    """The motor that is this `load` is picked up. With None, all without a switch start with their segment."""

    segment: int
    load: int | None = None


@dataclass(frozen=True)
class Fault:
    """A fault anywhere in this segment's island."""

    segment: int


Event = SourceStart | Closing | MotorStart | Fault
