"""The load switches and the remedies that `allocate` may buy under the field rules."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

from pp_blackstart.study.design import LOAD_SWITCH, MOTOR_STARTER, POINT_ON_WAVE, SOFT_START, Accessory
from pp_blackstart.study.study import Study
from pp_blackstart.study.switchable import with_load_switches

# A switch is on offer for a load with at least this share of the feeder's, so for twenty at most. It is our choice.
LEAST_SWITCHED_SHARE = 0.05


def with_offers(study: Study, chosen: Mapping[str, Any]) -> Study:
    """Return the study with all that is on offer. `chosen` has the settings that the user has given."""
    if not (study.buying and study.settings.field_rules):
        return study
    loads = _loads_for_switches(study) if study.settings.money and chosen.get("loads_switchable") is None else []
    offers = frozenset(Accessory(LOAD_SWITCH, load) for load in loads)
    if study.settings.buy_remedies:
        offers = offers.union(_remedies(study))
    feeder = with_load_switches(study.feeder, loads, switchable=True) if loads else study.feeder
    return replace(study, feeder=feeder, offers=offers)


def without_offers(study: Study, bought: Collection[Accessory] = ()) -> Study:
    """Return the study in which nothing is on offer any more, but for what has been `bought`."""
    unswitched = [offer.place for offer in study.offers.difference(bought) if offer.item == LOAD_SWITCH]
    feeder = with_load_switches(study.feeder, unswitched, switchable=False) if unswitched else study.feeder
    return replace(study, feeder=feeder, offers=study.offers.intersection(bought))


def _loads_for_switches(study: Study) -> list[int]:
    """Return the large loads that are not critical, and of which the net says neither a switch nor blocks."""
    least_mw = LEAST_SWITCHED_SHARE * study.feeder.load_mw
    return [
        position
        for position, load in enumerate(study.feeder.loads)
        if load.mw >= least_mw and not load.critical and load.switchable is None and (load.blocks or 1) == 1
    ]


def _remedies(study: Study) -> Iterator[Accessory]:
    """Yield point-on-wave closing and a starter wherever the net has none, and soft starts unless the settings say."""
    feeder = study.feeder
    for position, link in enumerate(feeder.links):
        if link.switch not in feeder.apparatus.point_on_wave:
            yield Accessory(POINT_ON_WAVE, position)
    yield from (Accessory(MOTOR_STARTER, motor.load) for motor in feeder.apparatus.motors if not motor.has_starter)
    if study.settings.soft_start is None:
        yield from (Accessory(SOFT_START, segment) for segment in range(len(feeder.segments)))
