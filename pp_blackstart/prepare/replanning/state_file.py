"""A `State` as a TOML file that a person can edit."""

import json
import tomllib
from collections.abc import Callable, Mapping
from typing import Any

from pp_blackstart.prepare.replanning.state import BY_ROW, State
from pp_blackstart.study.element_keys import element_key, normalized_key, parse_key
from pp_blackstart.support.errors import BlackstartError, listing, suggestion
from pp_blackstart.support.safe_files import PathLike, as_path, read_text

_MOST_BYTES = 50_000_000
_SINGLE = ("time_min", "scenario", "outage_min")
_POSITIONS, _NO_REPAIR = {"open": False, "closed": True}, "unknown"
# What each section says of an element, and the field of a State for each where that has another name.
_SOURCES, _LOADS = ("running", "soc_percent", "fuel_percent", "p_mw", "f_hz"), ("on", "dark_min", "on_min")
_CHARGES = {("bess_gfm", "soc_percent"): "soc_percent", ("gen_gfm", "fuel_percent"): "fuel_percent"}
_CHARGES |= {("storage", "soc_percent"): "storage_percent"}
_HEAD = """\
# Where the outage stands. Edit what has gone otherwise. Minutes count from the outage's start.
# What is left out stands as in the net. In brackets, text is an element's name and a number its index.
"""


def read_state(path: PathLike) -> State:
    """The state in a file that `write_state` wrote, or a person. `replan` holds its names against the net.

    Example:
        >>> replan(net, scenarios, read_state("state.toml"))
    """
    file = as_path(path, ".toml")
    try:
        return _state(tomllib.loads(read_text(file, _MOST_BYTES)))
    except (ValueError, RecursionError) as error:
        raise BlackstartError(str(error) if str(file) in str(error) else f"{file}: {error}") from None


def _only(given: Mapping[str, Any], allowed: tuple[str, ...], subject: str) -> None:
    for name in (name for name in given if name not in allowed):
        raise BlackstartError(f"{subject} takes {listing(allowed)}, and not {name!r}.{suggestion(name, allowed)}")


def _section(given: Mapping[str, Any], name: str) -> dict[str, Any]:
    rows, found = given.get(name, {}), dict[str, Any]()
    if not isinstance(rows, dict):
        raise BlackstartError(f"{name} must be a section, as in [{name}].")
    for spelt, value in rows.items():
        if (key := normalized_key(spelt)) is None or key in found:
            hint = " That must stand above the first [section]." * (spelt in _SINGLE)
            raise BlackstartError(f'[{name}] has {spelt!r}. Name each element once, as "load[Hospital]" does.{hint}')
        found[key] = value
    return found


def _state(given: dict[str, Any]) -> State:
    _only(given, (*_SINGLE, "damage", "switches", "sources", "loads"), "A state")
    if "time_min" not in given:
        raise BlackstartError("It has no time_min, the minutes since the outage began.")
    state = State(**{name: given[name] for name in _SINGLE if name in given})
    state.damage = {key: None if own == _NO_REPAIR else own for key, own in _section(given, "damage").items()}
    for key, position in _section(given, "switches").items():
        table, element = parse_key(key) or ("", 0)
        if table != "switch" or str(position).lower() not in _POSITIONS:
            raise BlackstartError(f'[switches] has {key} = {position!r}. Write a line such as "switch[Q1]" = "open".')
        state.closed[element] = _POSITIONS[position.lower()]
    for section, allowed in (("sources", _SOURCES), ("loads", _LOADS)):
        for key, values in _section(given, section).items():
            if not isinstance(values, dict):
                raise BlackstartError(f"[{section}] has {key} = {values!r}. Write it as {{ {allowed[0]} = true }}.")
            _only(values, allowed, f"In [{section}], {key}")
            table, element = parse_key(key) or ("", 0)
            for name, value in values.items():
                if name.endswith("_percent") and (table, name) not in _CHARGES:
                    raise BlackstartError(f"In [{section}], {key} has no {name}.")
                getattr(state, _CHARGES.get((table, name)) or name)[element if name.endswith("_percent") else key] = (
                    value
                )
    return state


def _value(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    # Both formats escape alike, but for this one character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def state_text(state: State, named: Callable[[str], str]) -> str:
    """Of a state with indices. `named` gives the key by which a person knows an element."""
    described: dict[str, dict[str, list[str]]] = {"sources": {}, "loads": {}}
    for section, name in [("sources", own) for own in (*_SOURCES, "storage_percent")] + [("loads", x) for x in _LOADS]:
        for key, value in getattr(state, name).items():
            shown = bool(value) if name == "on" and value in (0, 1) else value
            own = described[section].setdefault(element_key(BY_ROW[name], key) if name in BY_ROW else key, [])
            own.append(f"{name.replace('storage_', 'soc_')} = {_value(shown)}")
    positions = {position: word for word, position in _POSITIONS.items()}
    sections = {
        "damage": {key: _value(_NO_REPAIR if own is None else own) for key, own in state.damage.items()},
        "switches": {element_key("switch", row): _value(positions[own]) for row, own in state.closed.items()},
        **{name: {key: f"{{ {', '.join(own)} }}" for key, own in rows.items()} for name, rows in described.items()},
    }
    hints = {
        "damage": f'With the minute of its repair, as in "line[7]" = 180 or "bess_gfm[0]" = "{_NO_REPAIR}".',
        "switches": '"open" or "closed".',
        "sources": "A grid that runs is back.",
        "loads": "dark_min is how long it has been dark, or had been when it came on.",
    }
    lines = [_HEAD, *(f"{name} = {_value(own)}" for name in _SINGLE if (own := getattr(state, name)) is not None)]
    lines += ["# outage_min = 240  # a new guess at the grid's return"] * (state.outage_min is None)
    for name, rows in sections.items():
        lines += ["", f"[{name}]", f"# {hints[name]}", *(f"{_value(named(key))} = {own}" for key, own in rows.items())]
    return "\n".join(lines) + "\n"
