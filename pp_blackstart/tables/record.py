"""Read and write the *record*, which is the dict `net.blackstart`.

Its entries are:

- "format_version": see `migration`.
- "settings": those that the user has configured.
- "automatic_segments", "segment_switches": whether a solve has made the segments, and the switches named to bound them.
- "unsaid": notes that wait for the next solve.
- "scenarios", "summary", "solved": the last solve's, from `write.write_solution`.

Some file formats and tools drop a dict but keep tables. So the table `net.bs_settings` holds a copy of the settings.
"""

import json
from collections.abc import Iterable
from typing import Any

import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net.equipment import BACKING_TABLES
from pp_blackstart.inputs.net.read import require_net
from pp_blackstart.support.errors import BlackstartError, listing
from pp_blackstart.tables.migration import FORMAT_VERSION, upgraded_record

SETTINGS_TABLE = "bs_settings"


def read_record(net: pp.pandapowerNet) -> dict[str, Any]:
    """Return a shallow copy of the record, in the present format. If the net has none, return a new one."""
    require_net(net)
    copies = _settings_copies(net)
    record = net["blackstart"] if "blackstart" in net else _new_record(net, copies)
    version = record.get("format_version") if isinstance(record, dict) else None
    if version not in range(1, FORMAT_VERSION + 1):
        raise BlackstartError(
            f"net.blackstart has format version {version!r}, and this pp_blackstart reads 1 to {FORMAT_VERSION}. "
            f"Upgrade pp_blackstart, or delete net['blackstart'] and net[{SETTINGS_TABLE!r}] to start afresh."
        )
    record = upgraded_record({"settings": {}, **record})
    return with_notes(record, _merge_notes(record["settings"], copies))


def read_solved_record(net: pp.pandapowerNet) -> dict[str, Any]:
    """Return the record as `read_record` does, but raise an error if the net holds no plan."""
    record = read_record(net)
    if "solved" not in record:
        raise BlackstartError(
            "The net holds no plan. Call allocate() or restore() first; "
            "select_subnet, to_excel and to_sqlite drop a plan."
        )
    return record


def write_record(net: pp.pandapowerNet, record: dict[str, Any]) -> None:
    """Put the record into the net, together with the copy of its settings."""
    settings_json = json.dumps(record["settings"], default=float)
    net["blackstart"] = record
    net[SETTINGS_TABLE] = pd.DataFrame({"json": [settings_json]})


def with_notes(record: dict[str, Any], notes: Iterable[str]) -> dict[str, Any]:
    """Return the record with more notes for the next solve to log and to put in its plan. None is repeated."""
    waiting = list(dict.fromkeys([*record.get("unsaid", []), *notes]))
    if not waiting:
        return record
    return record | {"unsaid": waiting}


def _settings_copies(net: pp.pandapowerNet) -> list[dict[str, Any]]:
    """Return the settings in each row of `net.bs_settings`. It has several rows only after nets were merged."""
    if SETTINGS_TABLE not in net:
        return []
    try:
        return [dict(json.loads(text)) for text in net[SETTINGS_TABLE]["json"]]
    except (KeyError, TypeError, ValueError):
        raise BlackstartError(
            f"net.{SETTINGS_TABLE} must hold the settings as JSON. Delete it, and set them with configure()."
        ) from None


def _merge_notes(settings: dict[str, Any], copies: list[dict[str, Any]]) -> list[str]:
    """Name the settings that `merge_nets` has lost. It keeps the first net's record, and appends the second's copy."""
    if len(copies) <= 1:
        return []
    unused: set[str] = set()
    for copied in copies:
        unused.update(f"{name}={value}" for name, value in copied.items() if settings.get(name) != value)
    if not unused:
        return []
    return [f"Nets were merged, and these settings of one are not used: {listing(sorted(unused))}. See configure()."]


def _new_record(net: pp.pandapowerNet, copies: list[dict[str, Any]]) -> dict[str, Any]:
    """Return a record for a net without one, with the copied settings if there are any, and a note if one was lost."""
    settings = copies[0] if copies else {}
    record = {"format_version": FORMAT_VERSION, "settings": settings}
    if settings:
        note = f"net.blackstart was missing, so the settings {listing(settings)} are taken from net.{SETTINGS_TABLE}."
        return with_notes(record, [note])
    if not copies and _was_prepared(net):
        note = (
            "net.blackstart was missing, though the net has been prepared before. If a tool such as select_subnet "
            "dropped it, the earlier settings are lost: repeat them with configure()."
        )
        return with_notes(record, [note])
    return record


def _was_prepared(net: pp.pandapowerNet) -> bool:
    """Tell whether the net has one of the plugin's tables, or traces of them in pandapower's tables."""
    if "ssw" in net.switch or any(table in net for table in ("segment", "ssw", *BACKING_TABLES)):
        return True
    return any(
        table in net[backing_table].get("type", pd.Series()).tolist() for table, backing_table in BACKING_TABLES.items()
    )
