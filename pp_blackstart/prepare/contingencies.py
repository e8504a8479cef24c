"""Scenarios for losing any one segment or battery site."""

from dataclasses import replace

import pandapower as pp

from pp_blackstart.inputs.net.equipment import equipment_buses
from pp_blackstart.inputs.net.read import read_feeder
from pp_blackstart.inputs.scenarios.files import ScenarioSource, as_scenarios
from pp_blackstart.prepare.naming import with_indices
from pp_blackstart.study.element_keys import element_key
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
    """Each scenario as it is, and with each one segment faulted or its battery out. The net is not changed.

    Args:
        lose: "segment", "site" or "both". A site is a segment that has a battery or generator, or may get one.
        probability: That there is such a loss. The losses share it equally.
        repair_min: When it is repaired. By default it stays out.

    Example:
        >>> allocate(net, contingency_scenarios(net, scenarios, lose="site"))
    """
    if lose not in ("segment", "site", "both"):
        raise BlackstartError(f'lose must be "segment", "site" or "both", not {lose!r}.')
    probability, draft = checked_number("probability", probability, most=1), working_copy(net, buying=True)
    feeder, equipped = read_feeder(draft), equipment_buses(draft, planned=True) + equipment_buses(net, planned=True)
    losses = []
    for segment in (segment for segment in feeder.segments if not segment.is_grid):
        is_site = segment.sites or any(feeder.buses[bus].index in equipped for bus in segment.buses)
        kinds = [kind for kind in ("segment", "site") if lose in (kind, "both") and (is_site or kind == "segment")]
        losses += [(f"{kind} {segment.name}", element_key(kind, segment.index)) for kind in kinds]
    if not losses:
        raise BlackstartError(f"The net has no {lose} to lose. Call create_segments(net, n_segments=...).")
    result = []
    for base in with_indices(draft, as_scenarios(scenarios)):
        result += [replace(base, probability=base.probability * (1 - probability))] * (probability < 1)
        for name, key in losses:
            share, damage = base.probability * probability / len(losses), {key: repair_min, **base.damage}
            result.append(replace(base, name=f"{base.name} without {name}", probability=share, damage=damage))
    return validated_scenarios(result)
