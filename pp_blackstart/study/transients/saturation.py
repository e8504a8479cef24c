"""The transformers that a start or a closing energizes, as the weight that sets their inrush."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pp_blackstart.study.feeder import Feeder
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.study.transients.apparatus import TransformerCore


class EnergizedCores(NamedTuple):
    """`weight_mva` is three times the worst phase's sum of each rating over its air-core reactance.

    `largest` is the core with the most weight, and `largest_share` its part of that of all.
    """

    rating_mva: float
    weight_mva: float
    assumed: tuple[str, ...] = ()
    largest: TransformerCore | None = None
    largest_share: float = 0.0


class CoreWeights:
    def __init__(self, feeder: Feeder, settings: Settings) -> None:
        self._settings = settings
        self._cores: dict[tuple[int | None, int | None], list[TransformerCore]] = defaultdict(list)
        for core in feeder.apparatus.cores:
            self._cores[core.segment, core.link].append(core)
        self._known: dict[tuple[int | None, int | None], EnergizedCores] = {}

    def energized(self, segment: int | None, link: int | None = None) -> EnergizedCores:
        """A link counts with the transformers that its switches part from both sides."""
        if (segment, link) not in self._known:
            self._known[segment, link] = self._sum(self._cores[segment, None] + self._cores[None, link])
        return self._known[segment, link]

    def _sum(self, cores: Sequence[TransformerCore]) -> EnergizedCores:
        s = self._settings
        mva = np.array([np.multiply(c.mva, s.service_ratio if c.for_load else 1) for c in cores]).reshape(-1, 3)
        vk = np.nan_to_num(np.array([core.vk_percent for core in cores]).reshape(-1, 3), nan=s.service_vk_percent)
        own = np.array([core.air_core_percent for core in cores])[:, None]
        weight = 100 * mva / np.where(np.isnan(own), s.air_core_ratio * vk, own)
        assumed = tuple(dict.fromkeys(self._assumed(cores)))
        if not weight.any():
            return EnergizedCores(0.0, 0.0, assumed)
        worst = weight[:, weight.sum(axis=0).argmax()]
        share = float(worst.max() / worst.sum())
        return EnergizedCores(float(mva.sum()), 3 * float(worst.sum()), assumed, cores[int(worst.argmax())], share)

    def _assumed(self, cores: Sequence[TransformerCore]) -> Iterator[str]:
        s = self._settings
        if loads := sum(core.for_load for core in cores):
            kind = f"one of {s.service_ratio:g} times its power with a vk of {s.service_vk_percent:g} %"
            kind = kind if s.service_ratio else "none, as service_ratio is 0"
            yield f"each load above 1 kV that states no transformer has {kind} ({loads} here)"
        counted = [core for core in cores if any(core.mva) and (s.service_ratio or not core.for_load)]
        yield from (core.assumed for core in counted if core.assumed)
        if any(math.isnan(core.air_core_percent) for core in counted):
            yield f"the air-core reactance is {s.air_core_ratio:g} times vk"
        if counted:
            yield f"the residual flux is {s.residual_flux_pu:g} pu, and cores saturate at {s.saturation_flux_pu:g} pu"
