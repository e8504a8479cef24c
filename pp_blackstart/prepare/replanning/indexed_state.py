"""Validate a `State`, and replace the names in it by the net's indices."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandapower as pp

from pp_blackstart.inputs.net.equipment import BACKING_TABLES
from pp_blackstart.inputs.net.injections import LOAD_TABLES
from pp_blackstart.inputs.net.names import element_names, find_row
from pp_blackstart.inputs.net.switchgear import GRID_TABLES
from pp_blackstart.prepare.replanning.state import BY_ROW, State
from pp_blackstart.study.element_keys import element_key, parse_key
from pp_blackstart.study.scenario import as_damage
from pp_blackstart.support.arguments import checked_flag, checked_number
from pp_blackstart.support.errors import BlackstartError, listing


def _share(name: str, value: object) -> float:
    return float(value) if isinstance(value, bool | np.bool_) else checked_number(name, value, most=1)


def _minutes(name: str, value: Any) -> float | list[float]:
    is_list = isinstance(value, list | tuple | np.ndarray)
    return [checked_number(name, own) for own in value] if is_list else checked_number(name, value)


# The tables that each other field's keys may name, and each field's kind of value.
_TABLES: dict[str, Sequence[str]] = {
    "running": (*BACKING_TABLES, *GRID_TABLES),
    **dict.fromkeys(("on", "dark_min", "on_min"), tuple(LOAD_TABLES)),
    **dict.fromkeys(("p_mw", "f_hz"), tuple(BACKING_TABLES)),
}
_VALUES: dict[str, Callable[[str, Any], Any]] = {
    **dict.fromkeys(BY_ROW, partial(checked_number, most=100)),
    **dict.fromkeys(("closed", "running"), checked_flag),
    **dict.fromkeys(("dark_min", "on_min"), _minutes),
    "on": _share,
    "p_mw": partial(checked_number, least=-math.inf),
    "f_hz": partial(checked_number, above=True),
}


def indexed_state(net: pp.pandapowerNet, state: object) -> State:
    """A validated copy. Its keys are rows, or else like "load[3]"."""
    if not isinstance(state, State):
        raise BlackstartError(f"state must be a State, as state_at() or read_state() give, not {type(state).__name__}.")
    known = cache(partial(element_names, net))

    def key_of(name: str, given: object) -> int | str:
        if name in BY_ROW:
            return find_row(net, BY_ROW[name], given, known(BY_ROW[name]))
        table, element = parse_key(_as_text(given)) or ("", 0)
        if name != "damage" and table not in _TABLES[name]:
            raise BlackstartError(f'a key must be like "{_TABLES[name][0]}[0]", for {listing(_TABLES[name])}.')
        source = "segment" if table == "site" else table
        return element_key(table, find_row(net, source, element, known(source)))

    found: dict[str, Any] = {}
    damage = {_as_text(x): own for x, own in state.damage.items()} if isinstance(state.damage, dict) else state.damage
    for name, values in {**vars(state), "damage": as_damage("In the state,", damage)}.items():
        if name not in _VALUES and name != "damage":
            continue
        if not isinstance(values, Mapping):
            raise BlackstartError(f"The state's {name} must be a dict, not {values!r}.")
        found[name], spelt = {}, dict[object, object]()
        for given, value in values.items():
            try:
                key = key_of(name, given)
            except BlackstartError as error:
                raise BlackstartError(f"The state's {name} has {given!r}, but {error}") from None
            # Someone who edits by name what state_at gave by index means the later one.
            if key in spelt and _is_name(spelt[key]) == _is_name(given) and found[name][key] != value:
                raise BlackstartError(f"The state's {name} has {spelt[key]!r} and {given!r}, which are one. Keep one.")
            spelt[key] = given
            found[name][key] = value if name == "damage" else _VALUES[name](f"The state's {name} of {given!r}", value)
    if state.scenario is not None and not isinstance(state.scenario, str):
        raise BlackstartError(f"The state's scenario must be a name or None, not {state.scenario!r}.")
    back = None if state.outage_min is None else checked_number("The state's outage_min", state.outage_min)
    return replace(state, time_min=checked_number("The state's time_min", state.time_min), outage_min=back, **found)


def _as_text(given: object) -> str:
    """In a pair, text is a name even if it looks like a number."""
    return element_key(*given) if isinstance(given, tuple) and len(given) == 2 else str(given)


def _is_name(given: object) -> bool:
    key = parse_key(_as_text(given))
    return isinstance(given if key is None else key[1], str)
