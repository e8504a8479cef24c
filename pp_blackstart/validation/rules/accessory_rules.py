"""Rules on the accessories: the plan pays for each that it uses."""

import numpy as np

from pp_blackstart.inputs.net.accessory_marks import element_of
from pp_blackstart.study.design import ACCESSORY_ITEMS, SWITCH
from pp_blackstart.validation.rules.context import Audit, UnreadableTable
from pp_blackstart.validation.rules.switching_rules import ReplayedSwitching


def accessory_price(audit: Audit) -> float:
    """Return the price of all that `net.res_bs_accessory` lists, in the currency."""
    table = audit.net.res_bs_accessory
    if not table["item"].isin(ACCESSORY_ITEMS).all():
        raise UnreadableTable("net.res_bs_accessory has an item that is no accessory")
    return float(
        sum(getattr(audit.settings, f"price_per_{item}") * count for item, count in table[["item", "count"]].to_numpy())
    )


def check_accessories(audit: Audit, switching: ReplayedSwitching) -> None:
    """Report each accessory that a scenario uses or the net marks, and that `net.res_bs_accessory` does not list."""
    listed = set(audit.net.res_bs_accessory[["item", "element_type", "element"]].itertuples(index=False, name=None))
    for accessory in sorted(audit.design.accessories):
        element = element_of(accessory, audit.feeder, audit.design.batteries)
        if (accessory.item, *element) not in listed:
            audit.report(
                "accessory", f"Its {accessory.item} is marked as planned, and is not paid for", element=element
            )

    in_island = switching.live & ~switching.tied
    for switch in audit.feeder.proposed_switches:
        if (SWITCH, "switch", switch.row) in listed:
            continue
        is_as_today = np.zeros(audit.n_steps, bool)
        if switch.link is not None:
            is_tie = audit.feeder.links[switch.link].normally_open
            is_as_today = ~switching.closed[switch.link] if is_tie else switching.carrying[switch.link]
        holds = is_as_today | ~in_island[list(switch.segments)].any(axis=0)
        audit.require("accessory", holds, ("switch", switch.row), "An island uses this switch, which is not bought")
