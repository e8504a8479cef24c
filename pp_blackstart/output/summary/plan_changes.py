"""Find how a plan from `replan` differs from the one that it has replaced."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

# The verb of the switching order for each action of `net.res_bs_action`.
_VERBS = {
    "close_esw": "close",
    "close_ssw": "close",
    "open_switch": "open",
    "pick_up_load": "pick up",
    "shed_load": "shed",
    "start_bess": "start",
    "start_gen": "start",
    "stop_bess": "stop",
    "stop_gen": "stop",
}
# The columns of `net.res_bs_action` that a plan keeps of the one that it replaces, in their stored order.
_STORED_COLUMNS = ["time_min", "action", "element_type", "element", "share"]
# Only so many scenarios get a note, to keep the summary short.
_MOST_NOTES = 4


class TimedAction(NamedTuple):
    """This is what is done, to which row of which table of the net, and at which minute of the outage."""

    verb: str
    table: str
    row: int
    minute: float


@dataclass
class OrderChanges:
    """These are the differences between one scenario's new actions and its earlier ones.

    Attributes:
        by_action: For each new action: "unchanged", "new", or words on its earlier time or share.
        cancelled: The earlier actions that have no counterpart among the new ones.
    """

    by_action: dict[TimedAction, str] = field(default_factory=dict)
    cancelled: list[TimedAction] = field(default_factory=list)

    def __str__(self) -> str:
        texts = list(self.by_action.values())
        n_unchanged = texts.count("unchanged")
        n_new = texts.count("new")
        n_changed = len(texts) - n_unchanged - n_new
        return f"{n_unchanged} unchanged, {n_changed} changed, {n_new} new and {len(self.cancelled)} cancelled"


def compare_actions(actions: pd.DataFrame, earlier_actions: Sequence[Sequence[Any]]) -> OrderChanges:
    """Compare one scenario's rows of `net.res_bs_action` with the stored actions of the replaced plan.

    Actions match if they do the same to the same element. Those at the same minute are paired first. The rest are
    paired in their order and count as moved. What is then left over is new or cancelled.
    """
    earlier = _shares_by_minute(earlier_actions)
    present = _shares_by_minute(actions[_STORED_COLUMNS].to_numpy())
    changes = OrderChanges()
    for key in present | earlier:
        shares = present.get(key, {})
        earlier_shares = earlier.get(key, {})
        unpaired_minutes = [minute for minute in earlier_shares if minute not in shares]
        for minute, share in shares.items():
            if earlier_shares.get(minute) == share:
                text = "unchanged"
            elif minute in earlier_shares:
                text = f"was {100 * earlier_shares[minute]:.0f} % of it"
            elif unpaired_minutes:
                text = f"was due at {unpaired_minutes.pop(0):g} min"
            else:
                text = "new"
            changes.by_action[TimedAction(*key, minute)] = text
        changes.cancelled += [TimedAction(*key, minute) for minute in unpaired_minutes]
    return changes


def _shares_by_minute(actions: Iterable[Sequence[Any]]) -> dict[tuple[str, str, int], dict[float, float]]:
    """Return, for each (verb, table, row), the minutes at which it is done with the share of the load that it moves."""
    shares: dict[tuple[str, str, int], dict[float, float]] = {}
    for minute, action, table, row, share in actions:
        by_minute = shares.setdefault((_VERBS[action], table, row), {})
        # Rounding lets a share that was saved and loaded equal the same share from a new solve.
        by_minute[minute] = round(share, 6)
    return shares


def change_notes(actions: pd.DataFrame, initial_record: Mapping[str, Any] | None) -> list[str]:
    """Return notes on where a plan from `replan` begins, and on how many of its actions have changed.

    `initial_record` is the stored record of the state from which the plan goes on. Other plans have None, and no notes.
    """
    if initial_record is None:
        return []
    notes = [f"The plan goes on from the state at {initial_record['time_min']:g} min."]
    for name, earlier in list(initial_record["replaced"].items())[:_MOST_NOTES]:
        changes = compare_actions(actions[actions.scenario == name], earlier["actions"])
        notes.append(
            f"Against the earlier order for {earlier['scenario']!r}, the actions of {name!r} are: "
            f"{changes}. See switching_order()."
        )
    return notes
