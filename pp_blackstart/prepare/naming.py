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
    """Return the scenarios with "load[3]" in place of "load[Hospital]", in their profiles and their damage."""
    names_in = cache(partial(element_names, net))

    @cache
    def key_by_index(key: str) -> str:
        table, element = parse_key(key) or ("", 0)
        if not isinstance(element, str):
            return key
        # A site goes by its segment's name.
        named_table = "segment" if table == "site" else table
        return element_key(table, find_row(net, named_table, element, names_in(named_table)))

    def with_keys_by_index(scenario: Scenario, values: Mapping[str, Any]) -> dict[str, Any]:
        spelling: dict[str, str] = {}
        for key in values:
            try:
                first_spelling = spelling.setdefault(key_by_index(key), key)
            except BlackstartError as error:
                raise BlackstartError(f"Scenario {scenario.name!r} has {key}, but {error}") from None
            if first_spelling != key:
                raise BlackstartError(
                    f"Scenario {scenario.name!r} has {first_spelling} and {key}, which are one. Keep one."
                )
        return {indexed: values[key] for indexed, key in spelling.items()}

    indexed_scenarios = []
    for scenario in scenarios:
        profiles = with_keys_by_index(scenario, scenario.profiles)
        damage = with_keys_by_index(scenario, scenario.damage)
        is_same = [*profiles, *damage] == [*scenario.profiles, *scenario.damage]
        indexed_scenarios.append(scenario if is_same else replace(scenario, profiles=profiles, damage=damage))
    return tuple(indexed_scenarios)
