"""Where the feeder differs from the net, in words for the user."""

import pandapower as pp
import pandas as pd

from pp_blackstart.errors import listing
from pp_blackstart.feeder import columns
from pp_blackstart.feeder.branches import read_branches
from pp_blackstart.feeder.impedance import MATRIX_COLUMNS, ZERO_SEQUENCE_RATIO


def assumptions(net: pp.pandapowerNet) -> list[str]:
    lines, loads = columns.in_service(net, "line", "from_bus", "to_bus"), columns.in_service(net, "load", "bus")
    storage = columns.in_service(net, "storage", "bus")
    without_matrix = lines.reindex(columns=MATRIX_COLUMNS).isna().all(axis=1)
    without_zero = lines.reindex(columns=["r0_ohm_per_km", "x0_ohm_per_km"]).isna().any(axis=1)
    dependence = loads.filter(regex="^const_[zi]_").apply(pd.to_numeric, errors="coerce").fillna(0)
    batteries = storage[storage.index.isin(net.bess_gfm.storage)]
    limits = batteries.reindex(columns=["soc_percent", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"])
    home = net.bus.segment.to_dict()
    inner = [item for item in read_branches(net) if home[item.branch.ends[0]] == home[item.branch.ends[1]]]
    inside = [switch for item in inner for switch in item.switches]
    found = {
        f"have no zero-sequence impedance; it is taken as {ZERO_SEQUENCE_RATIO:g} times the positive-sequence one": (
            "line",
            lines.index[without_matrix & without_zero],
        ),
        "depend on voltage, but are modelled as constant power": ("load", loads.index[(dependence != 0).any(axis=1)]),
        "are not in net.bess_gfm, and stay idle": ("storage", storage.index.difference(net.bess_gfm.storage)),
        "have a state of charge or limits of their own, which are not used; the settings apply": (
            "storage",
            batteries.index[limits.notna().any(axis=1) | (columns.numbers(batteries, "storage", "min_e_mwh", 0) != 0)],
        ),
        "lie inside a segment, and keep their normal position": ("switch", inside),
    }
    return [f"Rows {listing(rows)} of net.{table} {text}." for text, (table, rows) in found.items() if len(rows)]
