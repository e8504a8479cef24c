"""From a net and scenarios to a study."""

import logging
from dataclasses import replace

import pandapower as pp

from pp_blackstart.errors import BlackstartError, refuse_rows
from pp_blackstart.feeder.assumptions import assumptions
from pp_blackstart.feeder.equipment import read_equipment
from pp_blackstart.feeder.read import read_feeder
from pp_blackstart.feeder.types import Design
from pp_blackstart.model.frame import Frame
from pp_blackstart.scenarios.files import ScenarioSource, as_scenarios
from pp_blackstart.scenarios.scenario import horizon
from pp_blackstart.settings import resolve
from pp_blackstart.solve.placement import can_join
from pp_blackstart.study import Study
from pp_blackstart.tables.schema import record

logger = logging.getLogger(__name__)


def prepare_study(net: pp.pandapowerNet, source: ScenarioSource, *, buying: bool) -> Study:
    """Read and validate a working copy. When `buying`, what an earlier `allocate` added is left out."""
    chosen = record(net)["settings"]
    scenarios, feeder = tuple(as_scenarios(source)), read_feeder(net)
    settings = resolve(chosen, feeder.load_mw, feeder.f_hz)
    own = read_equipment(net, feeder, settings, planned=not buying)
    existing = Design(tuple(sorted(own.batteries, key=lambda battery: feeder.buses[battery.bus].segment)), own.smart)
    for assumption in assumptions(net):
        logger.warning("%s", assumption)
    grid_buses = {feeder.buses[s.buses[0]].index: s.grid_vm_pu for s in feeder.segments if s.grid_vm_pu is not None}
    outside = [bus for bus, vm_pu in grid_buses.items() if not settings.vm_min_pu <= vm_pu <= settings.vm_max_pu]
    refuse_rows(
        "ext_grid",
        net.ext_grid.index[net.ext_grid.bus.isin(outside)],
        f"vm_pu is outside the limits of {settings.vm_min_pu:g} to {settings.vm_max_pu:g}",
        "Correct it, or set vm_min_pu and vm_max_pu with configure()",
    )
    study = Study(feeder, settings, scenarios, horizon(scenarios, settings), existing, buying)
    if not buying:
        return replace(study, joinable=can_join(study))
    if settings.damping_pu + settings.droop_gain_pu <= 0:
        raise BlackstartError("damping_pu and droop_gain_pu are both 0. Make one positive with configure().")
    if not Frame(study).slots:
        raise BlackstartError(_why_no_battery(study))
    if not can_join(study):
        raise BlackstartError(
            "No choice of smart switches can tie the batteries to the grid. Each needs a path of three-phase switches, "
            "with a source on both sides of every smart switch. Move or drop rows of net.bess_gfm or net.ssw, or call "
            "restore() to schedule the equipment as it is."
        )
    return study


def _why_no_battery(study: Study) -> str:
    for unit in ("mva", "mwh"):
        budget, least = getattr(study.settings, f"budget_{unit}"), getattr(study.settings, f"bess_min_{unit}")
        if budget < least:
            return f"budget_{unit} ({budget:g}) is below bess_min_{unit} ({least:g}). Change one with configure()."
    return (
        "There is no place for a battery: it needs a three-phase bus in a segment that has net.segment.candidate set, "
        "and that switches part from the grid. Add rows to net.switch and call create_segments(net)."
    )
