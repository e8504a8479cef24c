"""Scenarios for losing any one segment or battery site."""

from collections.abc import Collection
from dataclasses import replace

import pandapower as pp

from pp_blackstart.inputs.net.equipment import equipment_buses
from pp_blackstart.inputs.net.read import read_feeder
from pp_blackstart.inputs.scenarios.files import ScenarioSource, as_scenarios
from pp_blackstart.prepare.naming import with_indices
from pp_blackstart.study.element_keys import element_key
from pp_blackstart.study.feeder import Feeder
from pp_blackstart.study.scenario import Scenario, validated_scenarios
from pp_blackstart.support.arguments import checked_number
from pp_blackstart.support.errors import BlackstartError
from pp_blackstart.tables.working_copy import working_copy


def contingency_scenarios(
    net: pp.pandapowerNet,
    scenarios: ScenarioSource,
    *,
    lose: str = "both",
    probability: float = 0.2,
    repair_min: float | None = None,
) -> list[Scenario]:
    """Return each scenario as it is, and again for each segment being faulted or losing its battery.

    The net is not changed.

    Args:
        lose: "segment", "site" or "both". A site is a segment that has a battery or generator, or may get one.
        probability: The probability that there is such a loss. The losses share it equally.
        repair_min: The minute at which the loss is repaired. By default it stays out.

    Example:
        >>> allocate(net, contingency_scenarios(net, scenarios, lose="site"))
    """
    if lose not in ("segment", "site", "both"):
        raise BlackstartError(f'lose must be "segment", "site" or "both", not {lose!r}.')
    probability = checked_number("probability", probability, most=1)
    working = working_copy(net, buying=True)
    feeder = read_feeder(working)
    # The working copy lacks the equipment of an earlier plan, which the net itself still has.
    equipped_buses = equipment_buses(working, planned=True) + equipment_buses(net, planned=True)
    losses = _losses(feeder, equipped_buses, lose)
    if not losses:
        raise BlackstartError(f"The net has no {lose} to lose. Call create_segments(net, n_segments=...).")
    result = []
    for base in with_indices(working, as_scenarios(scenarios)):
        if probability < 1:
            result.append(replace(base, probability=base.probability * (1 - probability)))
        share = base.probability * probability / len(losses)
        for key, name in losses.items():
            damage = {key: repair_min, **base.damage}
            result.append(replace(base, name=f"{base.name} without {name}", probability=share, damage=damage))
    return validated_scenarios(result)


def _losses(feeder: Feeder, equipped_buses: Collection[int], lose: str) -> dict[str, str]:
    """Return the name of each segment and site that can be lost, by its key in a scenario's damage."""
    losses = {}
    for segment in feeder.segments:
        if segment.is_grid:
            continue
        if lose in ("segment", "both"):
            losses[element_key("segment", segment.index)] = f"segment {segment.name}"
        is_site = segment.sites or any(feeder.buses[bus].index in equipped_buses for bus in segment.buses)
        if lose in ("site", "both") and is_site:
            losses[element_key("site", segment.index)] = f"site {segment.name}"
    return losses
