"""Settle what may be bought before the search, and what has been taken of the offers after it."""

from dataclasses import replace

from pp_blackstart.model.scope import Scope
from pp_blackstart.model.valuation import solution_of
from pp_blackstart.prepare.feasibility import refuse_unmet_requests
from pp_blackstart.search.design.placement import can_join
from pp_blackstart.study.offers import without_offers
from pp_blackstart.study.solution.schedule import Solution
from pp_blackstart.study.study import Study
from pp_blackstart.support.errors import BlackstartError

PRICED_OUT = "budget_money does not cover the least that is of use, so nothing is bought."


def settle_purchase(study: Study) -> Study:
    """Return the study with `buying`, `priced_out` and `joinable` as they turn out.

    If only `budget_money` forbids every design, the study goes on without buying. If there is no valid design at any
    price, that is an error.
    """
    if not study.buying:
        return replace(study, joinable=can_join(Scope(study)))
    refuse_unmet_requests(study)
    settings = study.settings
    obstacle = _obstacle(study)
    if obstacle and settings.budget_money is not None:
        # If money is not the obstacle, this names what is.
        obstacle = _obstacle(replace(study, settings=replace(settings, budget_money=None)))
        if not obstacle:
            return settle_purchase(replace(study, buying=False, priced_out=True))
    if settings.damping_pu + settings.droop_gain_pu <= 0:
        raise BlackstartError("damping_pu and droop_gain_pu are both 0. Make one positive with configure().")
    if obstacle:
        raise BlackstartError(obstacle)
    return study


def settle_offers(study: Study, solution: Solution) -> tuple[Study, Solution]:
    """Return the study with only what its plan has bought, and the plan as that study values it.

    A load whose switch is not bought goes off with its segment, which costs less than to be shed.
    """
    settled = without_offers(study, bought=solution.design.accessories)
    if settled.feeder is study.feeder:
        return settled, solution
    valued = solution_of(settled, solution.design, solution.schedules)
    return settled, replace(solution, schedules=valued.schedules, objective=valued.objective)


def _obstacle(study: Study) -> str | None:
    """Return why there is no valid design, or None if there is one."""
    scope = Scope(study)
    if not scope.slots:
        return _why_no_battery(study)
    if not can_join(scope):
        return (
            "No choice of smart switches can tie the batteries to the grid. Each needs a path of three-phase switches, "
            "with a source on both sides of every smart switch. Move or drop rows of net.bess_gfm or net.ssw, or call "
            "restore() to schedule the equipment as it is."
        )
    return None


def _why_no_battery(study: Study) -> str:
    for unit in ("mva", "mwh"):
        budget, least = getattr(study.settings, f"budget_{unit}"), getattr(study.settings, f"bess_min_{unit}")
        if budget < least:
            return f"budget_{unit} ({budget:g}) is below bess_min_{unit} ({least:g}). Change one with configure()."
    sites = [position for position, segment in enumerate(study.feeder.segments) if segment.sites]
    if any(study.market.size_ranges(site) is None for site in sites):
        return "bess_max_mva or bess_max_mwh of net.segment is below bess_min_mva or bess_min_mwh at every site."
    return (
        "There is no place for a battery. It needs a three-phase bus that switches part from the grid, that neither "
        "net.bus.candidate nor net.segment.candidate excludes, and from which it does not back-feed a transformer of "
        "its segment. Call create_segments(net, n_segments=...) for more segments, or allow more buses."
    )
