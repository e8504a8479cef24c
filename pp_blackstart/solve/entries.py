"""A first choice from the catalogue for a layout: size its batteries freely, and take the entries nearest to that."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from pp_blackstart.dispatch.sizes import is_new, sizes_of, with_sizes
from pp_blackstart.feeder.types import Design
from pp_blackstart.solve.drafts import Act, Drafter
from pp_blackstart.solve.sizing import sized
from pp_blackstart.study.study import Study

# What a battery lacks of its free sizes is taken to lose this multiple of what it saves.
_SHORTFALL = 2.5


def _with_free_sizes(study: Study) -> Study:
    """Within the catalogue's range, at the prices by site, kVA and kWh that come nearest to its own."""
    s, sizes = study.settings, np.array([entry[:2] for entry in study.settings.bess_catalogue or ()])
    prices = sizes @ [s.prices.mva, s.prices.mwh] + [study.market.entry_surcharge(*own) for own in sizes.tolist()]
    weights = 1 / sizes.prod(axis=1) ** 0.5
    _, kva, kwh = nnls(np.column_stack([np.ones(len(sizes)), sizes]) * weights[:, None], prices * weights)[0].tolist()
    least, most = np.maximum(sizes.min(axis=0), [s.bess_min_mva, s.bess_min_mwh]), sizes.max(axis=0)
    settings = replace(s, bess_catalogue=None, price_per_kva=kva, price_per_kwh=kwh)
    settings = replace(settings, bess_min_mva=least[0], bess_max_mva=min(most[0], s.bess_max_mva))
    return replace(study, settings=replace(settings, bess_min_mwh=least[1], bess_max_mwh=min(most[1], s.bess_max_mwh)))


class Entries:
    def __init__(self, drafter: Drafter) -> None:
        self._market, self._free = drafter.study.market, copy.copy(drafter)
        self._free.study = _with_free_sizes(drafter.study)
        self._free.ground = replace(drafter.ground, study=self._free.study, examiner=None)

    def suiting(self, design: Design, acts: Sequence[Act | None]) -> Design:
        """They may pass a budget."""
        if (draft := sized(self._free, design, acts, math.inf, -math.inf, lending=True)) is None:
            return design
        sizes, rates = sizes_of(design), np.abs(self._free.study.settings.costs[1:3])
        for k in np.flatnonzero(is_new(design)):
            m, wanted = self._market.home(design.batteries[k]), sizes_of(draft.design)[:, k]
            entries = self._market.entries(m)
            losses = _SHORTFALL * (wanted - entries).clip(min=0) @ rates
            sizes[:, k] = entries[int(np.argmin([self._market.cost(m, *own) for own in entries] + losses))]
        return with_sizes(design, sizes)
