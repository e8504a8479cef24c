"""Whether the budgets and the sites allow what the user has asked for: a catalogue, and required sites."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np

from pp_blackstart.model.compiler import design_program
from pp_blackstart.model.milp import Rows
from pp_blackstart.model.scope import Scope
from pp_blackstart.search.design.placement import least_cost
from pp_blackstart.study.study import Study
from pp_blackstart.support.errors import BlackstartError, listing, refuse_rows

_BUDGETS = ("budget_money", "budget_mva", "budget_mwh")
_ANY_MONEY = 1e13
_SIZE_LIMITS = "bess_min_mva, bess_min_mwh, bess_max_mva and bess_max_mwh"


class UnmetWish(BlackstartError):
    """No entry of the catalogue, or not all required sites, can be had within the budgets and the limits on size."""


class TooDear(UnmetWish):
    """Only `budget_money` stands in the way."""


def refuse_unmet_wishes(study: Study) -> None:
    s, segments, required = study.settings, study.feeder.segments, study.market.required_segments
    siteless = [segments[m].index for m in required if not segments[m].sites or m not in Scope(study).hops_from_grid]
    problem = (
        "it is required, but has no place for a battery. That takes a three-phase bus that switches part from the "
        "grid, and that neither net.bus.candidate nor net.segment.candidate excludes"
    )
    refuse_rows("segment", siteless, problem, "Allow a bus, or clear required")
    if not (required or s.bess_catalogue) or not any(own.sites for own in segments) or _least(study) < math.inf:
        return
    names = listing(segments[m].name for m in required)
    subject = f"The required site{'s' * (len(required) > 1)} {names}" if required else "A battery of bess_catalogue"
    for budgets in (own for count in (1, 2, 3) for own in combinations(_BUDGETS, count)):
        if _least(lifted := _without(study, budgets)) < math.inf:
            shortfalls = " and ".join(
                f"{name} is {getattr(s, name):,.10g} and it takes at least {_least(lifted, name):,.10g}"
                for name in budgets
            )
            switches = ", switches included" * ("budget_money" in budgets)
            kind = TooDear if budgets == ("budget_money",) else UnmetWish
            raise kind(f"{subject} cannot be bought: {shortfalls}{switches}. Raise that with configure().")
    lifted = _without(study, _BUDGETS)
    what = "entry of bess_catalogue" if s.bess_catalogue else "battery"
    if cramped := [segments[m].name for m in required if lifted.market.size_ranges(m) is None]:
        raise UnmetWish(f"Segment {listing(cramped)} is required, but no {what} keeps its limits. See {_SIZE_LIMITS}.")
    if not Scope(lifted).optional_slots:
        raise UnmetWish(f"No {what} keeps the limits on size at any site. See {_SIZE_LIMITS}.")
    if required:
        raise BlackstartError(
            f"{subject} cannot be tied to the grid, since each battery needs a three-phase smart switch of its own on "
            "a path to it. Clear required in net.segment."
        )


def _without(study: Study, budgets: tuple[str, ...]) -> Study:
    """With room in these budgets for a battery in every segment. A largest size that follows its budget grows too."""
    s, changes = study.settings, dict[str, float]()
    for k, unit in enumerate(("mva", "mwh")):
        least, most, budget = (getattr(s, f"{name}_{unit}") for name in ("bess_min", "bess_max", "budget"))
        if f"budget_{unit}" in budgets:
            size = max([least, *(entry[k] for entry in s.bess_catalogue or ())])
            changes[f"budget_{unit}"] = size * len(study.feeder.segments)
            changes[f"bess_max_{unit}"] = max(most, size) if most == max(budget, least) else most
    if "budget_money" in budgets and s.budget_money is not None:
        changes["budget_money"] = _ANY_MONEY
    return replace(study, settings=replace(s, **changes))  # type: ignore[arg-type]


def _least(study: Study, budget: str | None = None) -> float:
    """What a design with a new battery takes of a budget at the least. It is infinite if there is no such design."""
    if not (scope := Scope(study)).optional_slots:
        return math.inf
    program, new = design_program(scope, joinable=True), [place.optional for place in scope.slots.values()]
    built, use = np.zeros((2, len(program.cost)))
    built[program.columns["built"][new]] = 1
    if budget == "budget_money":
        use = 1000 * (program.rows.come_from("money_budget") @ program.rows.matrix)
    elif budget is not None:
        use[program.columns[budget.removeprefix("budget_")][new]] = 1
    return round(least_cost(replace(program, cost=use).with_rows(Rows.of_vector("any", -built, upper=-1))), 6)


def wish_notes(study: Study) -> list[str]:
    """What cannot be had, and an income that would buy batteries by itself."""
    s, market, notes = study.settings, study.market, []
    sites = [m for m, segment in enumerate(study.feeder.segments) if segment.sites and study.buying]
    if cramped := [study.feeder.segments[m].name for m in sites if market.size_ranges(m) is None]:
        notes.append(f"No battery fits segment {listing(cramped)}, by the budgets and by {_SIZE_LIMITS}.")
    fitting = {entry for m in sites for entry in market.catalogue_sizes(m)}
    if sites and (unfit := [f"{x[0]:g} MVA with {x[1]:g} MWh" for x in s.bess_catalogue or () if x[:2] not in fitting]):
        notes.append(
            f"These entries of bess_catalogue pass a budget or a limit on size at every site: {listing(unfit, 4)}."
        )
    if sites and (market.cost_range[0] < 0 or (not s.bess_catalogue and min(s.costs.mva, s.costs.mwh) < 0)):
        notes.append(
            "A battery's income is above its yearly cost, or that of one more kVA or kWh is. So the budgets and the "
            "limits on size decide how much is bought, and not the outages."
        )
    return notes
