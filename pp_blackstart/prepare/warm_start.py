"""The plan of a solved net, as the start of a search."""

import math
from collections.abc import Collection
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
import pandapower as pp

from pp_blackstart.model.scope import Scope
from pp_blackstart.model.valuation import solution_of
from pp_blackstart.prepare.notes import log_notes
from pp_blackstart.prepare.own_breakers import net_to_plan
from pp_blackstart.search.design.first_stage import FirstStage
from pp_blackstart.search.design.placement import nearest_entry
from pp_blackstart.search.dispatch.size_vector import sizes_of
from pp_blackstart.search.search_state import Proposal, SearchStart
from pp_blackstart.study.design import ACCESSORY_ITEMS, Battery, Design
from pp_blackstart.study.feeder import Feeder
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.study.solution.schedule import Schedule, Switching
from pp_blackstart.study.study import Study
from pp_blackstart.support.errors import BlackstartError
from pp_blackstart.tables.fingerprint import fingerprint
from pp_blackstart.tables.stored import StoredPlan
from pp_blackstart.tables.write import scenario_records, settings_record

# It stands for a source's position in an earlier plan, if that plan does not have the source.
NOT_IN_PLAN = -1


def read_start(start: pp.pandapowerNet, net: pp.pandapowerNet, study: Study) -> tuple[SearchStart, list[str]]:
    """Return what the search can take from the solved net `start`, and notes on what it cannot.

    The plan's design and switching are proposed to the search. If the plan was made for this very study, it is also
    the first incumbent. `net` is the working copy that the study was read from.
    """
    stored = _stored_plan(start, study)
    positions, notes = _match_sources(stored, study)
    batteries = tuple(sorted(positions, key=study.slot_of))
    design = _fitted_design(stored, study, batteries)

    schedules = {}
    earlier = {scenario.name: scenario for scenario in stored.study.scenarios}
    if stored.study.n_steps == study.n_steps and not stored.record["solved"]["onset"]:
        for position, scenario in enumerate(study.scenarios):
            if scenario.name in earlier:
                schedule = stored.island_schedule(earlier[scenario.name])
                schedules[position] = with_sources(schedule, [positions[battery] for battery in batteries])
    solution = None
    if schedules and _was_made_for(stored, net, study) and _equipment(design) == _equipment(stored.design):
        solution = solution_of(study, design, list(schedules.values()))
    return SearchStart(solution, proposal_of(design, schedules)), log_notes(notes)


def _stored_plan(start: pp.pandapowerNet, study: Study) -> StoredPlan:
    if not isinstance(start, pp.pandapowerNet):
        raise BlackstartError(f"start must be a solved pandapower net, not {type(start).__name__}.")
    try:
        stored = StoredPlan(start)
    except BlackstartError as error:
        raise BlackstartError(f"start cannot be used. {error}") from None
    if not same_feeder(stored.study.feeder, study.feeder):
        raise BlackstartError("start is a plan of another feeder: its buses, segments or switches are not this net's.")
    return stored


def proposal_of(design: Design, schedules: dict[int, Schedule]) -> Proposal:
    """Return the design as a proposal, with the switching of these schedules by their scenario's position."""
    switchings = {
        position: Switching(schedule.running, schedule.fed, schedule.synced, schedule.live, schedule.initial)
        for position, schedule in schedules.items()
    }
    return Proposal(design, switchings)


def same_feeder(first: Feeder, second: Feeder) -> bool:
    """Return whether two feeders have the same buses, segments and links, whatever their loads and impedances."""
    return _structure(first) == _structure(second)


def _structure(feeder: Feeder) -> object:
    return [(bus.index, bus.segment) for bus in feeder.buses], [(link.switch, link.segments) for link in feeder.links]


def _equipment(design: Design) -> object:
    """Return what has to be equal for two designs to be the same, whatever rows of the net they stand in."""
    sources = [(source.bus, source.sn_mva, source.max_e_mwh, source.fuelled) for source in design.batteries]
    return sorted(sources), sorted(design.smart)


def _match_sources(stored: StoredPlan, study: Study) -> tuple[dict[Battery, int], list[str]]:
    """Return the sources to start from, each with its position in the stored plan, and notes on those left out.

    They are the study's own sources, and as new batteries those others of the plan that the study may buy.
    """
    unmatched = dict(enumerate(stored.design.batteries))
    positions: dict[Battery, int] = {}
    for source in study.existing.batteries:
        alike = [k for k, other in unmatched.items() if (other.bus, other.fuelled) == (source.bus, source.fuelled)]
        positions[source] = alike[0] if alike else NOT_IN_PLAN
        unmatched.pop(positions[source], None)
    notes, scope = [], Scope(study)
    for position, source in unmatched.items():
        new_battery = _as_new_battery(source, scope, positions)
        if new_battery is None:
            name = study.feeder.buses[source.bus].name
            notes.append(f"The source at bus {name} of start is not this study's, and is left out.")
        else:
            positions[new_battery] = position
    return positions, notes


def _as_new_battery(source: Battery, scope: Scope, placed: Collection[Battery]) -> Battery | None:
    """Return the battery like this source that the study may buy besides those `placed`, or None if there is none."""
    study = scope.study
    battery = Battery(source.bus, source.sn_mva, source.max_e_mwh, study.settings.controller)
    slot = scope.slots.get(study.slot_of(battery))
    if source.fuelled or slot is None or not slot.optional:
        return None
    is_taken = study.slot_of(battery) in map(study.slot_of, placed)
    if is_taken or source.bus not in study.feeder.segments[slot.segment].sites:
        return None
    sizes = (source.sn_mva, source.max_e_mwh)
    mva, mwh = nearest_entry(study.market.catalogue_sizes(slot.segment) or [sizes], *sizes)
    return replace(battery, sn_mva=mva, max_e_mwh=mwh)


def _fitted_design(stored: StoredPlan, study: Study, batteries: tuple[Battery, ...]) -> Design:
    """Return the design of these batteries with the plan's smart switches, and with sizes that keep the budgets."""
    smart = set(study.existing.smart)
    if study.buying:
        smart.update(stored.design.smart)
    design = Design(batteries, tuple(sorted(smart)))
    fitted = FirstStage(study).within_budgets(design, sizes_of(design))
    # Sizes that pass a budget only by the rounding of a saved file stay as they are.
    return design if np.allclose(sizes_of(fitted), sizes_of(design), rtol=1e-8, atol=0) else fitted


def with_sources(schedule: Schedule, positions: list[int]) -> Schedule:
    """Return the schedule with the sources at these positions, in this order. One that is `NOT_IN_PLAN` never runs."""

    def select(by_source: np.ndarray) -> np.ndarray:
        # `NOT_IN_PLAN` picks the row of zeros at the end.
        idle = np.zeros((1, *by_source.shape[1:]), by_source.dtype)
        return np.concatenate([by_source, idle])[positions]

    initial = schedule.initial._replace(running=select(schedule.initial.running), p_mw=select(schedule.initial.p_mw))
    return replace(schedule, running=select(schedule.running), output=select(schedule.output), initial=initial)


def _was_made_for(stored: StoredPlan, net: pp.pandapowerNet, study: Study) -> bool:
    """Return whether the stored plan was made for this net, and for the study's settings and scenarios."""
    solved = stored.record["solved"]
    stored_net, _ = net_to_plan(stored.net, study.scenarios, buying=study.buying, start=stored.net)
    stored_checksums = fingerprint(stored_net)
    same_net = not stored.changes and all(
        math.isclose(checksum, stored_checksums[key], abs_tol=1e-10) for key, checksum in fingerprint(net).items()
    )
    same_rules = (
        _same_settings(solved["settings"], study)
        and solved["foresight"] == study.foresight
        and stored.study.follows_timetable == study.follows_timetable
    )
    by_name = itemgetter("name")
    same_scenarios = sorted(stored.record["scenarios"], key=by_name) == sorted(scenario_records(study), key=by_name)
    # A plan of `restore` need not keep the rules on what is bought.
    return same_net and same_rules and same_scenarios and (solved["bought"] or not study.buying)


def _same_settings(stored_settings: dict[str, Any], study: Study) -> bool:
    """Return whether the settings are the study's, but for those that cannot make a plan invalid."""
    harmless = {"currency"}
    # A plan that keeps a limit is also valid without it.
    harmless.update(
        name for name in ("dip_max_percent", "motor_dip_max_percent") if getattr(study.settings, name) is None
    )
    if study.settings.budget_money is None:
        harmless.update(f"price_per_{item}" for item in ACCESSORY_ITEMS)
    # A setting that an earlier format lacks had its default.
    return all(
        name in harmless or value == stored_settings.get(name, getattr(Settings, name, None))
        for name, value in settings_record(study).items()
    )
