"""What a scenario's damage takes out, and until when. Segments and links are positions in the `Feeder`."""

from dataclasses import dataclass, field

from pp_blackstart.study.design import Battery


@dataclass(frozen=True)
class Damage:
    """What is out in one scenario, each with the minute of its repair. That is infinite for what is never repaired.

    Attributes:
        segment_repair_min: By segment.
        link_repair_min: By link.
        site_repair_min: By segment, for whatever source the segment has or gets.
        source_repair_min: By the table and the row of an existing source.
    """

    segment_repair_min: dict[int, float] = field(default_factory=dict)
    link_repair_min: dict[int, float] = field(default_factory=dict)
    site_repair_min: dict[int, float] = field(default_factory=dict)
    source_repair_min: dict[tuple[str, int | None], float] = field(default_factory=dict)

    def repair_min_of(self, segment: int, battery: Battery | None) -> float:
        """Return when a source in this segment is repaired, or 0. None stands for one that is yet to be bought."""
        source_min = 0.0 if battery is None else self.source_repair_min.get((battery.table, battery.index), 0.0)
        return max(source_min, self.site_repair_min.get(segment, 0.0))

    @property
    def all_repaired_min(self) -> float:
        """The minute of the last repair, or 0 if nothing is damaged."""
        kinds = (self.segment_repair_min, self.link_repair_min, self.site_repair_min, self.source_repair_min)
        return max((minute for repairs in kinds for minute in repairs.values()), default=0.0)
