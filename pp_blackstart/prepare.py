"""From a net and scenarios to a study."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

import pandapower as pp

from pp_blackstart.ac.base_case import base_case_notes
from pp_blackstart.doubts import doubts
from pp_blackstart.errors import BlackstartError, listing
from pp_blackstart.feeder import columns
from pp_blackstart.feeder.assumptions import assumptions
from pp_blackstart.feeder.damage import read_damage
from pp_blackstart.feeder.equipment import read_equipment
from pp_blackstart.feeder.injections import GENERATOR_TABLES, LOAD_TABLES
from pp_blackstart.feeder.read import read_feeder
from pp_blackstart.feeder.types import Design
from pp_blackstart.model.frame import Frame
from pp_blackstart.model.frequency import first_step_pu
from pp_blackstart.scenarios.files import ScenarioSource, as_scenarios
from pp_blackstart.scenarios.scenario import Scenario, element_key, horizon
from pp_blackstart.settings import resolve
from pp_blackstart.solve.placement import can_join
from pp_blackstart.study import Study
from pp_blackstart.tables.record import record

logger = logging.getLogger(__name__)

MAX_RESULT_ROWS = 100_000_000


_SAID: ContextVar[set[str]] = ContextVar("said")


@contextmanager
def said_once() -> Iterator[None]:
    """Within this, a study of several solves logs each assumption once."""
    token = _SAID.set(set())
    try:
        yield
    finally:
        _SAID.reset(token)


def prepare_study(
    net: pp.pandapowerNet, source: ScenarioSource, *, buying: bool, foresight: bool = True
) -> tuple[Study, list[str]]:
    """Read and validate a working copy. Returns the study and its assumptions, which are also logged."""
    chosen = record(net)["settings"]
    scenarios, feeder = tuple(as_scenarios(source)), read_feeder(net)
    settings = resolve(chosen, feeder.load_mw, feeder.f_hz)
    # These come first, as they may explain a refusal.
    early = _say(logger, [*record(net).get("unsaid", []), *doubts(net, chosen, scenarios, feeder.load_mw)])
    own = read_equipment(net, feeder, settings)
    existing = Design(tuple(sorted(own.batteries, key=lambda battery: feeder.buses[battery.bus].segment)), own.smart)
    damage = {scenario.name: read_damage(net, feeder, existing, scenario) for scenario in scenarios}
    if chosen.get("dead_bus_closing") is None:
        settings = replace(settings, dead_bus_closing=_sources_may_fail(net, existing, scenarios, buying))
    study = Study(
        feeder, settings, scenarios, horizon(scenarios, settings), existing, buying, foresight=foresight, damage=damage
    )
    _refuse_unfit(net, study)
    on_grid, notes = base_case_notes(study), assumptions(net, feeder, settings)
    if study.bundled:
        notes.append(
            f"The {len(study.other_loads)} other loads are picked up in {len(study.pick_ups)} groups of neighbours."
        )
    if not foresight and len(study.playbooks) == len(scenarios) > 1:
        notes.append("No two scenarios differ in outage_min alone, so foresight=False changes nothing.")
    if settings.dead_bus_closing and chosen.get("dead_bus_closing") is None:
        notes.append("A smart switch may also close onto a dead segment, as a source may fail (dead_bus_closing).")
    notes += _unstartable(study)
    notes = early + _say(logger.getChild("base_case"), on_grid) + _say(logger, notes)
    if buying and settings.budget_money is not None and not _has_design(study):
        unlimited = replace(study, settings=replace(settings, budget_money=None))
        if not _has_design(unlimited):
            # Money is not the obstacle, so the refusals below name what is.
            study = unlimited
        else:
            study = replace(study, buying=False, priced_out=True)
            notes.append("budget_money does not cover the least that is of use, so nothing is bought.")
    if not study.buying:
        return replace(study, joinable=can_join(Frame(study))), notes
    if settings.damping_pu + settings.droop_gain_pu <= 0:
        raise BlackstartError("damping_pu and droop_gain_pu are both 0. Make one positive with configure().")
    if not Frame(study).slots:
        raise BlackstartError(_why_no_battery(study))
    if not can_join(Frame(study)):
        raise BlackstartError(
            "No choice of smart switches can tie the batteries to the grid. Each needs a path of three-phase switches, "
            "with a source on both sides of every smart switch. Move or drop rows of net.bess_gfm or net.ssw, or call "
            "restore() to schedule the equipment as it is."
        )
    return study, notes


def _say(channel: logging.Logger, texts: list[str]) -> list[str]:
    said = _SAID.get(set())
    for text in (text for text in texts if text not in said):
        channel.warning("%s", text)
    said.update(texts)
    return texts


def _has_design(study: Study) -> bool:
    frame = Frame(study)
    return bool(frame.slots) and can_join(frame)


def _sources_may_fail(net: pp.pandapowerNet, existing: Design, scenarios: Sequence[Scenario], buying: bool) -> bool:
    """Whether a source may be unable to start, which would leave its segment dark behind its smart switch for good.

    That is so with damage, with a generator, and where switches are bought for a battery that nobody sized for this.
    """
    bought = buying or any(columns.flags(net[table], table, "planned", False).any() for table in ("bess_gfm", "ssw"))
    planned = columns.flags(net.bess_gfm, "bess_gfm", "planned", False)
    return any(scenario.damage for scenario in scenarios) or any(
        battery.fuelled or (bought and not planned[battery.index]) for battery in existing.batteries
    )


def _unstartable(study: Study) -> list[str]:
    first_step, buses = first_step_pu(Frame(study, study.existing)), study.feeder.buses
    return [
        f"The generator at bus {buses[b.bus].name} cannot start: its minimum load is {100 * b.min_load:g} % of its "
        f"rating, and the frequency limits allow a first step of {100 * first_step[buses[b.bus].segment]:.3g} %. "
        "See its min_load_percent, inertia_s and droop, and rocof_max_hz_per_s and f_min_hz."
        for b in study.existing.batteries
        if b.min_load > first_step[buses[b.bus].segment]
    ]


def _refuse_unfit(net: pp.pandapowerNet, study: Study) -> None:
    feeder = study.feeder
    if (rows := len(feeder.buses) * study.n_steps * len(study.scenarios)) > MAX_RESULT_ROWS:
        raise BlackstartError(
            f"Buses times steps times scenarios make {rows} rows of results, and the limit is {MAX_RESULT_ROWS}. "
            "Use fewer of one of them."
        )
    known = {element_key(table, row) for table in (*LOAD_TABLES, *GENERATOR_TABLES) for row in net[table].index}
    for scenario in study.scenarios:
        start, s = scenario.soc_start_percent, study.settings
        if start is not None and not s.soc_min_percent <= start <= s.soc_max_percent:
            raise BlackstartError(
                f"Scenario {scenario.name!r} has a soc_start_percent of {start:g}, outside soc_min_percent and "
                f"soc_max_percent ({s.soc_min_percent:g} and {s.soc_max_percent:g}). Change one of them."
            )
        if unknown := [key for key in scenario.profiles if key not in known]:
            raise BlackstartError(
                f"Scenario {scenario.name!r} has profiles for {listing(unknown)}, but the net has no such load or "
                "generator. Correct the table or the index."
            )
    for segment in feeder.segments:
        least, most = study.limits[segment.buses[0]]
        if segment.grid_vm_pu is not None and not least <= segment.grid_vm_pu <= most:
            raise BlackstartError(
                f"net.ext_grid at bus {feeder.buses[segment.buses[0]].index}: vm_pu is outside the bus's limits of "
                f"{least:g} to {most:g}. Correct it, or set vm_min_pu and vm_max_pu with configure()."
            )


def _why_no_battery(study: Study) -> str:
    for unit in ("mva", "mwh"):
        budget, least = getattr(study.settings, f"budget_{unit}"), getattr(study.settings, f"bess_min_{unit}")
        if budget < least:
            return f"budget_{unit} ({budget:g}) is below bess_min_{unit} ({least:g}). Change one with configure()."
    return (
        "There is no place for a battery. It needs a three-phase bus that switches part from the grid, that neither "
        "net.bus.candidate nor net.segment.candidate excludes, and from which it does not back-feed a transformer of "
        "its segment. Call create_segments(net, n_segments=...) for more segments, or allow more buses."
    )
