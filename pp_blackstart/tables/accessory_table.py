"""Write a plan's accessories into the net, and take those of an earlier `allocate` away again."""

from collections.abc import Sequence

import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.accessory_marks import MARK_COLUMNS, MARKED_TABLES, element_of
from pp_blackstart.study.design import LOAD_SWITCH, SWITCH, Accessory, Battery
from pp_blackstart.study.solution.accessories import operated_loads
from pp_blackstart.study.solution.schedule import Solution
from pp_blackstart.study.study import Study
from pp_blackstart.tables.schema import new_table


def write_accessories(net: pp.pandapowerNet, study: Study, solution: Solution, sources: Sequence[Battery]) -> None:
    """Fill `net.res_bs_accessory`, and mark what later plans may count on. `sources` all have their rows."""
    feeder, accessories = study.feeder, study.market.accessories_of(solution.design)
    counts = dict.fromkeys(accessories, 1) | _assumed_load_switches(net, study, solution)
    rows = [(each.item, *element_of(each, feeder, sources), counts[each]) for each in sorted(counts)]
    net["res_bs_accessory"] = new_table("res_bs_accessory", rows or None)

    sectionalizers = {switch.row for switch in feeder.proposed_switches if switch.is_sectionalizer}
    for accessory in accessories:
        if accessory.item != SWITCH or accessory.place in sectionalizers:
            (table, row), column = element_of(accessory, feeder, sources), MARK_COLUMNS[accessory.item]
            is_marked = columns.flags(net[table], table, column, default=False) | (net[table].index == row)
            net[table][column] = pd.array(is_marked, "boolean")


def _assumed_load_switches(net: pp.pandapowerNet, study: Study, solution: Solution) -> dict[Accessory, int]:
    """Return the load switches that a plan without money operates although nobody has said that they are there."""
    settings = study.settings
    if settings.money or not settings.field_rules or net.blackstart["settings"].get("loads_switchable") is not None:
        return {}
    operated = operated_loads(study, solution.schedules).items()
    return {Accessory(LOAD_SWITCH, load): n for load, n in operated if study.feeder.loads[load].switchable is None}


def drop_marks(net: pp.pandapowerNet) -> None:
    """Take away the accessories that an earlier `allocate` has marked in the net."""
    for table in MARKED_TABLES:
        net[table] = net[table].drop(columns=list(MARK_COLUMNS.values()), errors="ignore")


def copy_marks(source: pp.pandapowerNet, target: pp.pandapowerNet) -> None:
    """Give the target's tables the marks that the source's have. All their other columns stay as they are."""
    for table in MARKED_TABLES:
        for column in MARK_COLUMNS.values():
            if column in source[table]:
                target[table][column] = source[table][column]
            elif column in target[table]:
                del target[table][column]
