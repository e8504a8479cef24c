"""Nets of earlier formats, as the present one has them. `docs/reference.md` says what each version added."""

import copy
from typing import Any

import numpy as np
import pandapower as pp

from pp_blackstart.inputs.net.equipment import GENERATOR_COLUMNS
from pp_blackstart.tables.schema import new_table

FORMAT_VERSION = 5


def upgraded_record(stored: dict[str, Any]) -> dict[str, Any]:
    """A plan of format 1 was made under the paper's rules, and up to format 2 proposed switches had no price.

    Up to format 4 a plan switched the grid's return too, and so has no timetable.
    """
    version, solved = stored["format_version"], stored.get("solved")
    if solved and version < 2:
        solved = solved | {"blocks": [], "settings": solved["settings"] | {"rules": "paper"}}
    if solved and version < 3:
        settings = solved["settings"] | {"price_per_switch": 0.0}
        solved = solved | {"settings": settings, "restored": not solved["bought"], "by_load": False}
    if solved and version < 4:
        solved = solved | {"onset": None}
    if solved and version < 5:
        solved = solved | {"counted_until_min": None}
    return stored | {"format_version": FORMAT_VERSION} | ({"solved": solved} if solved else {})


def upgraded_tables(net: pp.pandapowerNet, stored: dict[str, Any]) -> pp.pandapowerNet:
    """A shallow copy of a solved net, with what the tables of earlier formats lack.

    It goes by the plan's record and not by the version, since `configure` renews that and leaves the tables.
    """
    if stored["solved"]["counted_until_min"] is not None:
        return net
    net = copy.copy(net)
    net["res_bs_return"] = new_table("res_bs_return")
    if stored["solved"]["by_load"]:
        return net
    net["res_bs_load"] = new_table("res_bs_load")
    if stored["solved"]["settings"]["rules"] != "paper":
        return net
    net.setdefault("res_bs_limit", new_table("res_bs_limit"))
    if "action" in net.get("res_bs_action", ()) and "share" not in net.res_bs_action:
        net["res_bs_action"] = net.res_bs_action.assign(share=1.0)
    if "gen_gfm" in net:
        net["gen_gfm"] = net.gen_gfm.assign(**{name: np.nan for name in GENERATOR_COLUMNS if name not in net.gen_gfm})
    return net
