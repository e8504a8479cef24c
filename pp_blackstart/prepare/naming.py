"""From the names in scenarios to the indices of one net."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import pandapower as pp

from pp_blackstart.inputs.net.names import element_names, find_row
from pp_blackstart.study.element_keys import element_key, parse_key
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.support.errors import BlackstartError


def with_indices(net: pp.pandapowerNet, scenarios: Iterable[Scenario]) -> tuple[Scenario, ...]:
    """The same scenarios, with an index in each key of their profiles and their damage."""
    known = cache(partial(element_names, net))

    @cache
    def indexed(key: str) -> str:
        table, given = parse_key(key) or ("", 0)
        source = "segment" if table == "site" else table
        return element_key(table, find_row(net, source, given, known(source))) if isinstance(given, str) else key

    def rekeyed(scenario: Scenario, values: Mapping[str, Any]) -> dict[str, Any]:
        keys: dict[str, str] = {}
        for key in values:
            try:
                other = keys.setdefault(indexed(key), key)
            except BlackstartError as error:
                raise BlackstartError(f"Scenario {scenario.name!r} has {key}, but {error}") from None
            if other != key:
                raise BlackstartError(f"Scenario {scenario.name!r} has {other} and {key}, which are one. Keep one.")
        return {own: values[key] for own, key in keys.items()}

    found = []
    for scenario in scenarios:
        profiles, damage = rekeyed(scenario, scenario.profiles), rekeyed(scenario, scenario.damage)
        is_same = [*profiles, *damage] == [*scenario.profiles, *scenario.damage]
        found.append(scenario if is_same else replace(scenario, profiles=profiles, damage=damage))
    return tuple(found)
