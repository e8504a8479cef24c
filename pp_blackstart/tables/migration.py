"""Bring nets that were saved in an earlier format up to the present one. `docs/reference.md` lists the formats."""

import copy
from typing import Any

import numpy as np
import pandapower as pp

from pp_blackstart.inputs.net.equipment import GENERATOR_COLUMNS
from pp_blackstart.tables.schema import new_table

FORMAT_VERSION = 5


def upgraded_record(record: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of a net's record with the entries that its format lacks."""
    upgraded = record | {"format_version": FORMAT_VERSION}
    if record.get("solved"):
        upgraded["solved"] = _upgraded_plan_record(record["solved"], record["format_version"])
    return upgraded


def _upgraded_plan_record(solved: dict[str, Any], version: int) -> dict[str, Any]:
    if version < 2:
        # The plan was made under the paper's rules, where no load has blocks.
        solved = solved | {"blocks": [], "settings": solved["settings"] | {"rules": "paper"}}
    if version < 3:
        # Proposed switches had no price, and there are no results by load.
        settings = solved["settings"] | {"price_per_switch": 0.0}
        solved = solved | {"settings": settings, "restored": not solved["bought"], "by_load": False}
    if version < 4:
        # Every plan began with the blackout, and so has no initial state.
        solved = solved | {"onset": None}
    if version < 5:
        # The plan switched the grid's return too, and so has no timetable.
        solved = solved | {"counted_until_min": None}
    return solved


def upgraded_tables(net: pp.pandapowerNet, record: dict[str, Any]) -> pp.pandapowerNet:
    """Return a solved net, or if its plan is of an earlier format a shallow copy with the tables that this lacks.

    `record` is the upgraded one. The format is told from its entries and not from its version, since `configure` renews
    the version and leaves the tables.
    """
    solved = record["solved"]
    has_timetable = solved["counted_until_min"] is not None
    if has_timetable:
        return net
    # The format is 4 or earlier.
    net = copy.copy(net)
    net["res_bs_return"] = new_table("res_bs_return")
    if solved["by_load"]:
        return net
    # The format is 2 or earlier.
    net["res_bs_load"] = new_table("res_bs_load")
    if solved["settings"]["rules"] != "paper":
        return net
    # The format may be 1.
    net.setdefault("res_bs_limit", new_table("res_bs_limit"))
    if "action" in net.get("res_bs_action", ()) and "share" not in net.res_bs_action:
        net["res_bs_action"] = net.res_bs_action.assign(share=1.0)
    if "gen_gfm" in net:
        missing_columns = {name: np.nan for name in GENERATOR_COLUMNS if name not in net.gen_gfm}
        net["gen_gfm"] = net.gen_gfm.assign(**missing_columns)
    return net
