"""How a plan from `replan` differs from the one that it has replaced."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

# What is done, to which table and row, and at which minute.
Deed = tuple[str, str, int, float]
_KINDS = {"close_esw": "close", "close_ssw": "close", "open_switch": "open"}
_KINDS |= {"pick_up_load": "pick up", "shed_load": "shed"}
_KINDS |= {f"{verb}_{source}": verb for verb in ("start", "stop") for source in ("bess", "gen")}


@dataclass
class Changes:
    """`of` says in words how each deed of the new plan has changed."""

    of: dict[Deed, str] = field(default_factory=dict)
    cancelled: list[Deed] = field(default_factory=list)

    def __str__(self) -> str:
        same, new = (list(self.of.values()).count(own) for own in ("unchanged", "new"))
        return f"{same} unchanged, {len(self.of) - same - new} changed, {new} new and {len(self.cancelled)} cancelled"


def changes(actions: pd.DataFrame, replaced: Sequence[Sequence[Any]]) -> Changes:
    """From one scenario's rows of `net.res_bs_action`, and the old plan's minutes, actions, elements and shares."""
    old, new = (defaultdict[tuple[str, str, int], dict[float, float]](dict) for _ in range(2))
    for shares, rows in (
        (old, replaced),
        (new, actions[["time_min", "action", "element_type", "element", "share"]].to_numpy()),
    ):
        for minute, action, table, row, share in rows:
            shares[_KINDS[action], table, row][minute] = round(share, 6)
    found = Changes()
    for key in new | old:
        spare = [minute for minute in old[key] if minute not in new[key]]
        for minute, share in new[key].items():
            if minute in old[key]:
                text = "unchanged" if share == old[key][minute] else f"was {100 * old[key][minute]:.0f} % of it"
            else:
                text = f"was due at {spare.pop(0):g} min" if spare else "new"
            found.of[*key, minute] = text
        found.cancelled += [(*key, minute) for minute in spare]
    return found


def change_notes(actions: pd.DataFrame, onset: Mapping[str, Any] | None) -> list[str]:
    if onset is None:
        return []
    return [f"The plan goes on from the state at {onset['time_min']:g} min."] + [
        f"Against the earlier order for {old['scenario']!r}, the actions of {name!r} are: "
        f"{changes(actions[actions.scenario == name], old['actions'])}. See switching_order()."
        for name, old in list(onset["replaced"].items())[:4]
    ]
