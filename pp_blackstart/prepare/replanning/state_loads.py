"""Which loads are on in a state, and for how long each has been on or dark."""

import math
from collections.abc import Collection

from pp_blackstart.prepare.replanning.state import State
from pp_blackstart.prepare.replanning.state_remarks import Remarks, key_of
from pp_blackstart.study.initial_state import LoadHistory
from pp_blackstart.study.study import Study
from pp_blackstart.study.switchable import is_switchable

# The history of each block, by the load's position.
_Histories = dict[int, tuple[LoadHistory, ...]]

# A margin for the rounding of a saved file, in blocks and in minutes.
_ROUNDING = 1e-6
_JUST_GONE_DARK = LoadHistory(on=False, on_min=0.0, dark_min=0.0)


def read_load_histories(study: Study, state: State, live: Collection[int], remarks: Remarks) -> _Histories:
    """Return the history of each load's blocks, given the segments that are `live`.

    In a state that comes from a plan, the loads follow the sources and switches that the user has edited. In any other
    state they have to agree with them.
    """
    histories: _Histories = {}
    cut_off, newly_supplied, assumed_on, rounded_up = [], [], [], []
    for k, (load, n_blocks) in enumerate(zip(study.feeder.loads, study.demand.block_counts.tolist(), strict=True)):
        key = key_of(load)
        is_live = study.feeder.segment_of(load) in live
        has_switch = is_switchable(load, study.settings)
        is_only_said_dark = has_switch and key in state.dark_min and key not in state.on_min
        share_on = state.on.get(key, 1.0 if is_live and not is_only_said_dark else 0.0)
        n_on = math.ceil(share_on * n_blocks - _ROUNDING)
        if key not in state.on and has_switch and n_on > 0:
            assumed_on.append(key)
        if abs(n_on - share_on * n_blocks) > _ROUNDING:
            rounded_up.append(key)

        blocks = _block_histories(state, key, n_on, n_blocks, remarks)
        if n_on > 0 and not is_live:
            cut_off.append(key)
            blocks = [_JUST_GONE_DARK if block.on else block for block in blocks]
        elif n_on == 0 and is_live and not has_switch:
            newly_supplied.append(key)
            blocks = [blocks[0]._replace(on=True)]
        histories[k] = tuple(blocks)

    is_from_plan = state.scenario is not None
    remarks.refuse(
        [key for key in cut_off if not (is_from_plan and key in state.on_min)],
        "has {} on, but no source that runs reaches there through closed switches",
    )
    if not is_from_plan:
        remarks.refuse(newly_supplied, "has {} off in a live segment, with no switch of its own (see switchable)")
    remarks.note(cut_off, "No source reaches {} now, so that load is taken to have just gone dark.")
    remarks.note(newly_supplied, "A source reaches {} now, so that load is taken to have just come on.")
    remarks.note(assumed_on, "The state does not say whether {} is on. It is taken to be, as its segment is live.")
    remarks.note(rounded_up, "The share of {} that is on is rounded up to whole blocks.")
    return histories | _shared_histories(study, histories)


def _block_histories(state: State, key: str, n_on: int, n_blocks: int, remarks: Remarks) -> list[LoadHistory]:
    """Return the history of each block of a load, of which the first `n_on` are on."""
    stated_on_min = _minutes_by_block(state, "on_min", key, n_blocks, remarks)
    stated_dark_min = _minutes_by_block(state, "dark_min", key, n_blocks, remarks)
    histories = []
    for block, (on_min, dark_min) in enumerate(zip(stated_on_min, stated_dark_min, strict=True)):
        is_on = block < n_on
        if not is_on:
            on_min = 0.0
        elif on_min is None:
            # It came on when its darkness ended, or at once if the state gives neither figure.
            on_min = state.time_min - (dark_min or 0)
        if dark_min is None:
            dark_min = state.time_min - on_min
        histories.append(LoadHistory(on=is_on, on_min=on_min, dark_min=dark_min))
    return histories


def _minutes_by_block(state: State, name: str, key: str, n_blocks: int, remarks: Remarks) -> list[float | None]:
    """Return the state's `on_min` or `dark_min` for each block of a load, with None where it does not say."""
    stated = getattr(state, name).get(key)
    by_block = stated if isinstance(stated, list) else [stated] * n_blocks
    if len(by_block) != n_blocks:
        remarks.refuse([key], f"has {len(by_block)} values of {name} for {{}}, which has {n_blocks} block(s)")
    if any(minutes is not None and minutes > state.time_min + _ROUNDING for minutes in by_block):
        remarks.refuse([key], f"has a {name} for {{}} that is above time_min")
    return by_block


def _shared_histories(study: Study, histories: _Histories) -> _Histories:
    """Return one history for all loads that come on with a segment: with their latest pickup and longest darkness."""
    unswitched: dict[int, list[int]] = {}
    for k, load in enumerate(study.feeder.loads):
        if not is_switchable(load, study.settings):
            unswitched.setdefault(study.feeder.segment_of(load), []).append(k)
    shared: _Histories = {}
    for loads in unswitched.values():
        # A load without a switch is one block.
        blocks = [histories[k][0] for k in loads]
        history = LoadHistory(
            on=blocks[0].on,
            on_min=min(block.on_min for block in blocks),
            dark_min=max(block.dark_min for block in blocks),
        )
        shared |= dict.fromkeys(loads, (history,))
    return shared
