"""Join the net's feeder, settings and equipment with the scenarios."""

from collections.abc import Sequence
from dataclasses import replace

import pandapower as pp

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.damage import read_damage
from pp_blackstart.inputs.net.equipment import read_equipment
from pp_blackstart.prepare.horizon import continued, horizon
from pp_blackstart.study.feeder import Design, Feeder
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.study.study import Study
from pp_blackstart.tables.record import read_record


def read_study(
    net: pp.pandapowerNet,
    feeder: Feeder,
    settings: Settings,
    scenarios: tuple[Scenario, ...],
    *,
    buying: bool,
    foresight: bool,
) -> Study:
    own = read_equipment(net, feeder, settings)
    existing = Design(tuple(sorted(own.batteries, key=lambda battery: feeder.buses[battery.bus].segment)), own.smart)
    damage = {scenario.name: read_damage(net, feeder, existing, scenario) for scenario in scenarios}
    if read_record(net)["settings"].get("dead_bus_closing") is None:
        settings = replace(
            settings, dead_bus_closing=settings.field_rules or _sources_may_fail(net, existing, scenarios, buying)
        )
    n_steps = horizon(scenarios, settings)
    scenarios = continued(scenarios, n_steps, settings.step_min)
    owned = existing if buying else Design()
    return Study(
        feeder, settings, scenarios, n_steps, existing, buying, foresight=foresight, damage=damage, owned=owned
    )


def _sources_may_fail(net: pp.pandapowerNet, existing: Design, scenarios: Sequence[Scenario], buying: bool) -> bool:
    """Whether a source may be unable to start, which would leave its segment dark behind its smart switch for good.

    That is so with damage, with a generator, and where switches are bought for a battery that nobody sized for this.
    """
    bought = buying or any(columns.flags(net[table], table, "planned", False).any() for table in ("bess_gfm", "ssw"))
    planned = columns.flags(net.bess_gfm, "bess_gfm", "planned", False)
    return any(scenario.damage for scenario in scenarios) or any(
        battery.fuelled or (bought and not planned[battery.index]) for battery in existing.batteries
    )
