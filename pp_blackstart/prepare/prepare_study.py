"""The steps from a net and scenarios to a study, in their order."""

from collections.abc import Callable
from dataclasses import replace

import pandapower as pp

from pp_blackstart.inputs.net.assumptions import assumption_notes
from pp_blackstart.inputs.net.read import read_feeder
from pp_blackstart.inputs.scenarios.files import ScenarioSource, as_scenarios
from pp_blackstart.prepare.blocks import settle_blocks
from pp_blackstart.prepare.feasibility import wish_notes
from pp_blackstart.prepare.feeder_today import todays_study
from pp_blackstart.prepare.grid_return import with_timetables
from pp_blackstart.prepare.horizon import horizon_notes
from pp_blackstart.prepare.naming import with_indices
from pp_blackstart.prepare.notes import say, study_notes, urgent
from pp_blackstart.prepare.purchase import PRICED_OUT, settle_purchase
from pp_blackstart.prepare.reading import read_study
from pp_blackstart.prepare.refusals import refuse_unfit
from pp_blackstart.prepare.replanning.resumption import Resumption
from pp_blackstart.prepare.unit_warnings import doubts
from pp_blackstart.study.settings.defaults import resolve_settings
from pp_blackstart.study.study import Study
from pp_blackstart.tables.record import read_record
from pp_blackstart.validation.ac.base_case import base_case_notes


def prepare_study(
    net: pp.pandapowerNet,
    source: ScenarioSource,
    *,
    buying: bool,
    foresight: bool = True,
    resumption: Resumption | None = None,
    check_time: Callable[[], None] = lambda: None,
) -> tuple[Study, list[str]]:
    """Read and validate a working copy. Returns the study and its assumptions, which are also logged.

    `check_time` is called between the longer steps, and may raise.
    """
    check_time()
    stored, scenarios, feeder = read_record(net), with_indices(net, as_scenarios(source)), read_feeder(net)
    chosen = stored["settings"]
    if resumption is not None:
        chosen, scenarios = resumption.settings(chosen), resumption.scenarios(scenarios)
    settings = resolve_settings(chosen, feeder.load_mw, feeder.f_hz, feeder.site_data)
    # These come first, as they may explain a refusal.
    notes = say([*stored.get("unsaid", []), *doubts(net, chosen, scenarios, feeder.load_mw)])
    study = read_study(net, feeder, settings, scenarios, buying=buying, foresight=foresight)
    refuse_unfit(net, study)
    check_time()
    study, on_blocks = settle_blocks(study if resumption is None else resumption.with_blocks(study))
    if resumption is not None:
        study, on_state = resumption.resumed(net, study, scenarios)
        notes += say(on_state)
    notes += say(list(base_case_notes(net, study)), urgent)
    study = with_timetables(study, scenarios, check_time)
    notes += say(horizon_notes(scenarios, study.time.end_step, study.settings))
    notes += say(assumption_notes(net, feeder, study.settings) + study_notes(study, chosen) + on_blocks)
    study = settle_purchase(study)
    study = replace(study, today=todays_study(net, study, scenarios))
    return study, notes + say(wish_notes(study)) + [PRICED_OUT] * study.priced_out
