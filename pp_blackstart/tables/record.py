"""The dict `net.blackstart`, and the table that carries its settings through formats that drop a dict."""

import json
from collections.abc import Iterable
from typing import Any

import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net.equipment import BACKING_TABLES
from pp_blackstart.inputs.net.read import require_net
from pp_blackstart.support.errors import BlackstartError, listing
from pp_blackstart.tables.migration import FORMAT_VERSION, upgraded_record

COPY = "bs_settings"


def read_record(net: pp.pandapowerNet) -> dict[str, Any]:
    """A shallow copy of `net.blackstart`, or what can be had in its place."""
    require_net(net)
    copies = _copies(net)
    stored = net["blackstart"] if "blackstart" in net else _recovered(net, copies)
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if version not in range(1, FORMAT_VERSION + 1):
        raise BlackstartError(
            f"net.blackstart has format version {version!r}, and this pp_blackstart reads 1 to {FORMAT_VERSION}. "
            f"Upgrade pp_blackstart, or delete net['blackstart'] and net[{COPY!r}] to start afresh."
        )
    stored = upgraded_record({"settings": {}, **stored})
    # merge_nets keeps the first net's dict, and appends the second net's copy.
    merged = copies if len(copies) > 1 else []
    unused = {f"{name}={own[name]}" for own in merged for name in own if stored["settings"].get(name) != own[name]}
    note = f"Nets were merged, and these settings of one are not used: {listing(sorted(unused))}. See configure()."
    return with_notes(stored, [note] if unused else [])


def read_solved_record(net: pp.pandapowerNet) -> dict[str, Any]:
    stored = read_record(net)
    if "solved" not in stored:
        raise BlackstartError(
            "The net holds no plan. Call allocate() or restore() first; "
            "select_subnet, to_excel and to_sqlite drop a plan."
        )
    return stored


def write_record(net: pp.pandapowerNet, stored: dict[str, Any]) -> None:
    net["blackstart"], net[COPY] = stored, pd.DataFrame({"json": [json.dumps(stored["settings"], default=float)]})


def with_notes(stored: dict[str, Any], notes: Iterable[str]) -> dict[str, Any]:
    """The record with more notes for the next solve to log and to put in its plan."""
    unsaid = list(dict.fromkeys([*stored.get("unsaid", []), *notes]))
    return stored | {"unsaid": unsaid} if unsaid else stored


def _copies(net: pp.pandapowerNet) -> list[dict[str, Any]]:
    try:
        return [dict(json.loads(text)) for text in net[COPY]["json"]] if COPY in net else []
    except (KeyError, TypeError, ValueError):
        raise BlackstartError(
            f"net.{COPY} must hold the settings as JSON. Delete it, and set them with configure()."
        ) from None


def _recovered(net: pp.pandapowerNet, copies: list[dict[str, Any]]) -> dict[str, Any]:
    fresh = {"format_version": FORMAT_VERSION, "settings": copies[0] if copies else {}}
    was_prepared = "ssw" in net.switch or any(name in net for name in ("segment", "ssw", *BACKING_TABLES))
    was_prepared |= any(
        table in net[anchor].get("type", pd.Series()).tolist() for table, anchor in BACKING_TABLES.items()
    )
    if fresh["settings"]:
        note = f"net.blackstart was missing, so the settings {listing(copies[0])} are taken from net.{COPY}."
    elif was_prepared and not copies:
        note = (
            "net.blackstart was missing, though the net has been prepared before. If a tool such as select_subnet "
            "dropped it, the earlier settings are lost: repeat them with configure()."
        )
    else:
        return fresh
    return with_notes(fresh, [note])
