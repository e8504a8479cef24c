"""The plan of a solved net, as the start of a search."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter

import numpy as np
import pandapower as pp

from pp_blackstart.model.scope import Scope
from pp_blackstart.model.valuation import schedule_value
from pp_blackstart.prepare.notes import say
from pp_blackstart.search.design.placement import nearest_entry
from pp_blackstart.search.dispatch.size_vector import sizes_of, within_budgets
from pp_blackstart.search.search_state import Proposal, SearchStart
from pp_blackstart.study.feeder import Battery, Design, Feeder
from pp_blackstart.study.risk import Risk
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.study.solution.schedule import Schedule, Solution, Switching
from pp_blackstart.study.study import Study
from pp_blackstart.support.errors import BlackstartError
from pp_blackstart.tables.fingerprint import fingerprint
from pp_blackstart.tables.stored import StoredPlan
from pp_blackstart.tables.working_copy import working_copy
from pp_blackstart.tables.write import scenario_records, settings_record


def read_start(start: pp.pandapowerNet, net: pp.pandapowerNet, study: Study) -> tuple[SearchStart, list[str]]:
    """Its design and switching as a proposal, and its very plan if that is one of this study, with notes."""
    if not isinstance(start, pp.pandapowerNet):
        raise BlackstartError(f"start must be a solved pandapower net, not {type(start).__name__}.")
    try:
        stored = StoredPlan(start)
    except BlackstartError as error:
        raise BlackstartError(f"start cannot be used. {error}") from None
    if not same_feeder(stored.study.feeder, study.feeder):
        raise BlackstartError("start is a plan of another feeder: its buses, segments or switches are not this net's.")
    design, sources, notes = _design(stored, study)
    earlier = {scenario.name: scenario for scenario in stored.study.scenarios}
    schedules = {
        k: with_sources(stored.island_schedule(earlier[own.name]), sources)
        for k, own in enumerate(study.scenarios)
        if own.name in earlier and stored.study.n_steps == study.n_steps and not stored.record["solved"]["onset"]
    }
    courses = {k: Switching(own.running, own.fed, own.synced, own.live, own.initial) for k, own in schedules.items()}
    solution = None
    if schedules and _is_of(stored, net, study) and _equipment(design) == _equipment(stored.design):
        solution = solution_of(study, design, list(schedules.values()))
    return SearchStart(solution, Proposal(design, courses)), say(notes)


def solution_of(study: Study, design: Design, schedules: Sequence[Schedule]) -> Solution:
    pairs = zip(study.scenarios, schedules, strict=True)
    valued = tuple(replace(own, value=schedule_value(study, design, scenario, own)) for scenario, own in pairs)
    return Solution(
        design, valued, study.market.cost_of(design) + Risk(study).objective_from_scenarios([x.value for x in valued])
    )


def same_feeder(first: Feeder, second: Feeder) -> bool:
    return _outline(first) == _outline(second)


def _outline(feeder: Feeder) -> object:
    return [(bus.index, bus.segment) for bus in feeder.buses], [(link.switch, link.segments) for link in feeder.links]


def _equipment(design: Design) -> object:
    return sorted((b.bus, b.sn_mva, b.max_e_mwh, b.fuelled) for b in design.batteries), sorted(design.smart)


def _design(stored: StoredPlan, study: Study) -> tuple[Design, list[int], list[str]]:
    """The study's equipment with what else of the plan's may be bought, each source's place in the plan, and notes."""
    theirs, own, places = list(stored.design.batteries), study.existing.batteries, Scope(study).slots
    found: dict[Battery, int] = {}
    for battery in own:
        alike = (
            k
            for k, x in enumerate(theirs)
            if (x.bus, x.fuelled) == (battery.bus, battery.fuelled) and k not in found.values()
        )
        found[battery] = next(alike, -1)
    notes = []
    for k, battery in ((k, x) for k, x in enumerate(theirs) if k not in found.values()):
        new = Battery(battery.bus, battery.sn_mva, battery.max_e_mwh, study.settings.controller)
        place, name = places.get(study.slot_of(new)), study.feeder.buses[battery.bus].name
        if (
            place
            and place.optional
            and not battery.fuelled
            and battery.bus in study.feeder.segments[place.segment].sites
            and study.slot_of(new) not in map(study.slot_of, found)
        ):
            sizes = (new.sn_mva, new.max_e_mwh)
            mva, mwh = nearest_entry(study.market.catalogue_sizes(place.segment) or [sizes], *sizes)
            found[replace(new, sn_mva=mva, max_e_mwh=mwh)] = k
        else:
            notes.append(f"The source at bus {name} of start is not this study's, and is left out.")
    batteries = tuple(sorted(found, key=study.slot_of))
    design = Design(batteries, tuple(sorted({*study.existing.smart, *(stored.design.smart if study.buying else ())})))
    fitted = within_budgets(study, design, sizes_of(design))
    return (
        design if np.allclose(sizes_of(fitted), sizes_of(design), 1e-8, 0) else fitted,
        [found[b] for b in batteries],
        notes,
    )


def with_sources(schedule: Schedule, sources: list[int]) -> Schedule:
    """Number -1 is one that never runs."""
    started, output, ran, p_mw = (
        np.concatenate([own, np.zeros((1, *own.shape[1:]), own.dtype)])[sources]
        for own in (schedule.running, schedule.output, *schedule.initial[:2])
    )
    return replace(schedule, running=started, output=output, initial=schedule.initial._replace(running=ran, p_mw=p_mw))


def _is_of(stored: StoredPlan, net: pp.pandapowerNet, study: Study) -> bool:
    """Whether all that the plan was made for is as it was."""
    solved, theirs = stored.record["solved"], fingerprint(working_copy(stored.net, buying=study.buying))
    same_net = not stored.changes and all(
        math.isclose(own, theirs[key], abs_tol=1e-10) for key, own in fingerprint(net).items()
    )
    # An earlier format lacks some settings. The price of a switch bears on a plan's validity only through the budget.
    ours = settings_record(study)
    differing = {
        name for name, own in ours.items() if own != solved["settings"].get(name, getattr(Settings, name, None))
    }
    harmless = {"currency", *["price_per_switch"] * (study.settings.budget_money is None)}
    by_name = partial(sorted, key=itemgetter("name"))
    same_rules = differing <= harmless and solved["foresight"] == study.foresight
    same_rules &= stored.study.follows_timetable == study.follows_timetable
    return (
        same_net
        and same_rules
        and by_name(stored.record["scenarios"]) == by_name(scenario_records(study))
        and solved["bought"] >= study.buying
    )
