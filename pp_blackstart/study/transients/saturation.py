"""Sum up the transformers that a start or a closing energizes into the weight that sets their inrush.

A core's weight is its rating divided by its air-core reactance, which is the power that it would draw if it stayed
saturated. See `physics.inrush`.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pp_blackstart.study.feeder import Feeder
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.study.transients.apparatus import TransformerCore

# The vk of a service transformer that states none: of a small single-phase one, and of a three-phase one.
_SINGLE_PHASE_VK_PERCENT, _THREE_PHASE_VK_PERCENT = 2.0, 4.0

# A segment and a link, of which either may be None.
_SegmentAndLink = tuple[int | None, int | None]


class EnergizedCores(NamedTuple):
    """The transformers that one start or closing energizes, taken together.

    Attributes:
        rating_mva: The sum of their ratings.
        weight_mva: Three times the sum of their weights on the worst phase.
        assumed: What had to be assumed about them, in words.
        largest: The core with the most weight on that phase, or None if there is no weight.
        largest_share: That core's share of the phase's weight.
    """

    rating_mva: float
    weight_mva: float
    assumed: tuple[str, ...] = ()
    largest: TransformerCore | None = None
    largest_share: float = 0.0


class CoreWeights:
    """It sums a feeder's cores by what energizes them, and fills in from the settings what the net does not state."""

    def __init__(self, feeder: Feeder, settings: Settings) -> None:
        self._settings = settings
        self._cores: dict[_SegmentAndLink, list[TransformerCore]] = defaultdict(list)
        for core in feeder.apparatus.cores:
            self._cores[core.segment, core.link].append(core)
        self._cache: dict[tuple[_SegmentAndLink, ...], EnergizedCores] = {}

    def energized(self, *parts: _SegmentAndLink) -> EnergizedCores:
        """Return the cores of these segments, each with those of a link that its switches part from both sides."""
        if parts not in self._cache:
            cores = [core for segment, link in parts for core in self._cores[segment, None] + self._cores[None, link]]
            self._cache[parts] = self._sum(cores)
        return self._cache[parts]

    def _sum(self, cores: Sequence[TransformerCore]) -> EnergizedCores:
        settings = self._settings
        # These arrays have a row for each core, and a column for each phase.
        mva = np.array([self._rating_mva(core) for core in cores]).reshape(-1, 3)
        stated_vk = np.array([core.vk_percent for core in cores]).reshape(-1, 3)
        vk_percent = np.where(
            np.isnan(stated_vk), np.array([self._service_vk(core) for core in cores])[:, None], stated_vk
        )
        stated_air_core = np.array([core.air_core_percent for core in cores])[:, None]
        air_core_percent = np.where(np.isnan(stated_air_core), settings.air_core_ratio * vk_percent, stated_air_core)
        weights = 100 * mva / air_core_percent

        assumed = tuple(dict.fromkeys(self._assumptions(cores)))
        if not weights.any():
            return EnergizedCores(rating_mva=0.0, weight_mva=0.0, assumed=assumed)
        on_worst_phase = weights[:, weights.sum(axis=0).argmax()]
        return EnergizedCores(
            rating_mva=float(mva.sum()),
            weight_mva=3 * float(on_worst_phase.sum()),
            assumed=assumed,
            largest=cores[int(on_worst_phase.argmax())],
            largest_share=float(on_worst_phase.max() / on_worst_phase.sum()),
        )

    def _service_vk(self, core: TransformerCore) -> float:
        """Return the vk in percent that a core has unless it states one."""
        usual = _THREE_PHASE_VK_PERCENT if all(core.mva) else _SINGLE_PHASE_VK_PERCENT
        return self._settings.service_vk_percent or usual

    def _rating_mva(self, core: TransformerCore) -> np.ndarray:
        """Return a core's rating on each phase. That of a load's service transformer is estimated from its power."""
        return np.multiply(core.mva, self._settings.service_ratio if core.for_load else 1)

    def _assumptions(self, cores: Sequence[TransformerCore]) -> Iterator[str]:
        """Yield each default that the weight of these cores rests on, in words."""
        settings = self._settings
        estimated = [core for core in cores if core.for_load]
        if estimated:
            if settings.service_ratio:
                vk = " or ".join(f"{percent:g}" for percent in sorted(set(map(self._service_vk, estimated))))
                service = f"one of {settings.service_ratio:g} times its power with a vk of {vk} %"
            else:
                service = "none, as service_ratio is 0"
            yield f"each load above 1 kV that states no transformer has {service} ({len(estimated)} here)"
        counted = [core for core in cores if any(core.mva) and (settings.service_ratio or not core.for_load)]
        yield from (core.assumed for core in counted if core.assumed)
        if any(math.isnan(core.air_core_percent) for core in counted):
            yield f"the air-core reactance is {settings.air_core_ratio:g} times vk"
        if counted:
            yield (
                f"the residual flux is {settings.residual_flux_pu:g} pu, "
                f"and cores saturate at {settings.saturation_flux_pu:g} pu"
            )
