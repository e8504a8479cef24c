"""Designs as points of the first stage."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from pp_blackstart.model.compiler import design_program
from pp_blackstart.model.milp import Program
from pp_blackstart.model.scope import Scope
from pp_blackstart.model.sites import ranked_sites
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.highs import solve_mip
from pp_blackstart.study.feeder import Battery, Design


def can_join(scope: Scope) -> bool:
    """Whether the scope allows a design whose smart switches can tie every battery to the grid."""
    return least_cost(design_program(scope, joinable=True), gap=1) < math.inf


def least_cost(program: Program, gap: float = 1e-9) -> float:
    """Of a first stage, outside a search. It is infinite if there is no design."""
    # HiGHS keeps a scheduler for each thread, and the caller's may already have other options.
    with ThreadPoolExecutor(1) as thread:
        found = thread.submit(solve_mip, program, Clock(math.inf), gap=gap).result()
    return math.inf if found.point is None else found.value


def nearest_entry(entries: Sequence[tuple[float, float]], mva: float, mwh: float) -> tuple[float, float]:
    return min(entries, key=lambda own: abs(math.log(own[0] / mva)) + abs(math.log(own[1] / mwh)))


def design_at(scope: Scope, values: Mapping[str, np.ndarray]) -> Design:
    """The design that first-stage values describe. Without `site`, each battery takes its best-ranked bus."""
    open_sites = [bus for place in scope.slots.values() if len(place.buses) > 1 for bus in place.buses]
    chosen = {bus for bus, value in zip(open_sites, values.get("site", ()), strict=True) if value > 0.5}
    batteries = []
    for k, (m, place) in enumerate(scope.slots.items()):
        if values["built"][k] > 0.5:
            buses = tuple(ranked_sites(scope.study, m)) if place.optional else place.buses
            bus = next((bus for bus in buses if bus in chosen), buses[0])
            mva, mwh = (
                float(np.clip(values["mva"][k], *place.mva_range)),
                float(np.clip(values["mwh"][k], *place.mwh_range)),
            )
            if place.optional and (entries := scope.study.market.catalogue_sizes(m)):
                mva, mwh = nearest_entry(entries, mva, mwh)
            batteries.append(place.existing or Battery(bus, mva, mwh, place.controller))
    smart = tuple(e for e, value in zip(scope.sync_links, values["smart"], strict=True) if value > 0.5)
    return Design(tuple(batteries), smart)
