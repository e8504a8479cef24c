"""Loads, generators and shunts in the groups that share one variable."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_blackstart.physics.flow import required_phase_mva
from pp_blackstart.study.demand import ColdLoadState, ProfileKey
from pp_blackstart.study.feeder import Injection
from pp_blackstart.study.study import Study

_ANGLE_STEP = np.pi / 12


@dataclass(frozen=True, eq=False)
class InjectionGroup:
    """Elements of a segment that move as one: `powers[i]` sits at `buses[i]`, and takes `referred[i]` at the root.

    `worth` is that of an hour of these loads, and `surge_mva` their part in the measure of a surge.
    """

    segment: int
    profile: ProfileKey
    buses: tuple[int, ...]
    powers: np.ndarray
    root_powers: np.ndarray
    worth_per_hour: float
    critical: bool
    cold_load_state: ColdLoadState

    @cached_property
    def total_power(self) -> np.ndarray:
        return self.root_powers.sum(axis=0)

    @cached_property
    def surge_mva(self) -> float:
        return float(required_phase_mva(self.powers[:, :, None]).sum())

    @property
    def mw(self) -> float:
        return float(self.total_power[:3].sum())


def group(
    study: Study, kind: str, members: Sequence[Injection], blocks: int = 1, warmth: ColdLoadState | None = None
) -> InjectionGroup:
    """With `blocks`, one of so many equal parts. Without a `warmth` it comes on with its segment."""
    return InjectionGroup(
        study.feeder.buses[members[0].bus].segment,
        study.demand.profile_key(kind, members[0]),
        tuple(member.bus for member in members),
        np.array([member.power for member in members]) / blocks,
        np.array([study.topology.to_root(member.bus) @ member.power for member in members]) / blocks,
        sum(study.worth.weight(member) * member.mw for member in members) / blocks,
        any(member.critical for member in members),
        warmth or study.demand.segment_cold_load_states[study.feeder.buses[members[0].bus].segment],
    )


def _sorted_out(
    study: Study, kind: str, elements: Sequence[Injection]
) -> dict[tuple[int, ProfileKey], list[Injection]]:
    members = defaultdict(list)
    for element in elements:
        members[study.feeder.buses[element.bus].segment, study.demand.profile_key(kind, element)].append(element)
    return dict(sorted(members.items()))


def by_segment(study: Study, kind: str, elements: Sequence[Injection]) -> dict[int, InjectionGroup]:
    """One group for each segment, under its number. Groups with profiles of their own are numbered after those."""
    n = len(study.feeder.segments)
    return {
        n + k if profile[1] else m: group(study, kind, members)
        for k, ((m, profile), members) in enumerate(_sorted_out(study, kind, elements).items())
    }


def divisible(study: Study, *, one_phase: bool) -> list[InjectionGroup]:
    """Few groups that, served in part, can stand for any choice of the loads that are picked up.

    Loads with proportional powers are merged. Where that leaves many, each is split along fixed power factors.
    """
    result = []
    kinds = defaultdict(list)
    for load, blocks in (
        (study.feeder.loads[k], study.demand.cold_load_states[k]) for k in study.demand.switched_loads
    ):
        m, profile = study.feeder.buses[load.bus].segment, study.demand.profile_key("load", load)
        for warmth, count in Counter(blocks).items():
            part = replace(load, power=load.power * (count / len(blocks)))
            kinds[m, profile, study.worth.weight(load), load.critical, warmth].append(part)
    for (m, profile, weight, critical, warmth), loads in sorted(kinds.items()):
        alike = defaultdict(list)
        for load in loads:
            power = study.topology.to_root(load.bus) @ load.power
            alike[tuple(np.round(power / (np.abs(power).max() or 1), 10))].append(load)
        merged = [group(study, "load", members, 1, warmth) for members in alike.values()]
        parts = _along_fixed_angles([each.total_power for each in merged], by_phase=not one_phase)
        root = study.feeder.segments[m].buses[:1]
        split = [
            InjectionGroup(m, profile, root, part[None], part[None], weight * part[:3].sum(), critical, warmth)
            for part in parts
        ]
        result += split if 1.5 * len(split) < len(merged) else merged
    return result


def _along_fixed_angles(powers: Sequence[np.ndarray], *, by_phase: bool) -> list[np.ndarray]:
    """Each power is the sum of two multiples of the directions beside it. Returns the total along each direction."""
    totals: dict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros(6))
    for power in powers:
        for k, pattern in enumerate(np.eye(3) if by_phase else np.ones((1, 3))):
            own = complex(power[k], power[3 + k])
            below = int(np.angle(own) // _ANGLE_STEP)
            for side, other in ((below, below + 1), (below + 1, below)) if own else ():
                size = abs(own) * abs(np.sin(np.angle(own) - other * _ANGLE_STEP)) / np.sin(_ANGLE_STEP)
                totals[k, side] += size * np.kron([np.cos(side * _ANGLE_STEP), np.sin(side * _ANGLE_STEP)], pattern)
    return list(totals.values())
