"""What a planner should know about a study before it is solved, and the log that says it."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from pp_blackstart.model.frequency import first_step_pu
from pp_blackstart.model.power_bounds import most_source_mva
from pp_blackstart.model.scope import Scope
from pp_blackstart.model.transient_constraints import least_energizing_mva
from pp_blackstart.search.shortcuts import find_shortcuts
from pp_blackstart.study.settings.settings import FIELD_SETTINGS
from pp_blackstart.study.study import Study
from pp_blackstart.study.switchable import is_switchable
from pp_blackstart.support.errors import listing

logger = logging.getLogger(__name__)
# The net is outside its limits before any outage. That is worth stopping a long solve for.
urgent = logger.getChild("urgent")

_SAID: ContextVar[set[str]] = ContextVar("said")


@contextmanager
def said_once() -> Iterator[None]:
    """Within this, a study of several solves logs each assumption once."""
    token = _SAID.set(set())
    try:
        yield
    finally:
        _SAID.reset(token)


def say(texts: list[str], channel: logging.Logger = logger) -> list[str]:
    """Log notes as warnings, and return them."""
    said = _SAID.get(set())
    for text in (text for text in texts if text not in said):
        channel.warning("%s", text)
    said.update(texts)
    return texts


def study_notes(study: Study, chosen: Mapping[str, Any]) -> list[str]:
    """`chosen` are the settings that the user gave."""
    notes, shortcuts = [], find_shortcuts(study)
    if shortcuts.bundled:
        loads, groups = len(study.demand.switched_loads), len(shortcuts.bundles)
        notes.append(f"The {loads} other loads are picked up in {groups} groups of neighbours.")
    if not study.foresight and len(study.playbooks) == len(study.scenarios) > 1:
        notes.append("No two scenarios differ in outage_min alone, so foresight=False changes nothing.")
    if study.settings.dead_bus_closing and chosen.get("dead_bus_closing") is None and not study.settings.field_rules:
        notes.append("A smart switch may also close onto a dead segment, as a source may fail (dead_bus_closing).")
    return [
        *notes,
        *_of_the_rules(study, chosen),
        *_few_batteries(study, chosen),
        *_unstartable(study),
        *_beyond_sources(study),
    ]


def _of_the_rules(study: Study, chosen: Mapping[str, Any]) -> Iterator[str]:
    """What the field rules assumed, or what the paper's leave unused."""
    s, loads = study.settings, study.feeder.loads
    if not s.field_rules:
        unused = [name for name in FIELD_SETTINGS if chosen.get(name) is not None]
        unused += [name for name in ("switchable", "blocks") if any(getattr(x, name) is not None for x in loads)]
        if unused:
            yield f"The paper's rules do not use {listing(unused)}."
        return
    if any(x.switchable is None and not x.critical for x in loads) and chosen.get("loads_switchable") is None:
        yield (
            "Loads that are not critical are taken to have a switch of their own. If yours do not, say so in the "
            "column switchable or with loads_switchable=False."
        )
    price = "fuel_price_per_kwh" if s.money else "cost_per_fuel_mwh"
    if chosen.get(price) is None and any(battery.fuelled for battery in study.existing.batteries):
        yield f"{price}={getattr(s, price):g} is a placeholder. Set your own with configure()."
    if whole := [f"{x.table} {x.index}" for x in loads if (x.blocks or 1) > 1 and not is_switchable(x, s)]:
        yield f"The blocks of {listing(whole, 4)} are not used, as a load that is not switchable comes on whole."


def _few_batteries(study: Study, chosen: Mapping[str, Any]) -> Iterator[str]:
    """The default for the least size follows the net's load, and so can take most of a small budget."""
    places = len(Scope(study).optional_slots) * (not study.settings.bess_catalogue)
    for budget, least in (("budget_mva", "bess_min_mva"), ("budget_mwh", "bess_min_mwh")):
        size = getattr(study.settings, least)
        count = int(getattr(study.settings, budget) / size + 1e-9)
        if chosen.get(budget) is not None and chosen.get(least) is None and count < places:
            yield (
                f"{budget} allows {count} new batter{'y' if count == 1 else 'ies'} at most, as {least} is "
                f"{size:.3g} by default. Lower that to spread the budget over more sites."
            )


def _unstartable(study: Study) -> list[str]:
    first_step, buses = first_step_pu(Scope(study, study.existing)), study.feeder.buses
    remedy = "inertia_s and droop, and rocof_max_hz_per_s and f_min_hz"
    if study.settings.field_rules:
        remedy = "max_step_percent, max_frequency_dip_percent and droop"
    return [
        f"The generator at bus {buses[b.bus].name} cannot start: its minimum load is {100 * b.min_load_share:g} % of its "
        f"rating, and the frequency limits allow a first step of {100 * first_step[study.slot_of(b)]:.3g} %. "
        f"See its min_load_percent, {remedy}."
        for b in study.existing.batteries
        if b.min_load_share > first_step[study.slot_of(b)]
    ]


def _beyond_sources(study: Study) -> Iterator[str]:
    """The segments that the limits on dips and protection leave to the grid."""
    scope = Scope(study)
    if needs := {
        m: mva for m, mva in least_energizing_mva(scope).items() if mva > most_source_mva(scope, set(scope.segments))
    }:
        names = listing((f"{study.feeder.segments[m].name} ({mva:.3g} MVA)" for m, mva in needs.items()), 6)
        yield (
            f"Within the limits on dips and protection, these segments need more than all sources' rating, and wait "
            f"for the grid: {names}. See soft_start, net.switch.point_on_wave, budget_mva and screen_transients()."
        )
