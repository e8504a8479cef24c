"""The dive: it makes one scenario's loads whole, where the linear program has them on in part.

The program has chosen the loads by their worth already, so the dive only rounds. It decides one load at a time and
solves the program again, so that the rest adapts. First it decides the large loads for all steps, and then it goes
through the steps for the others. Each decision has up to three branches, which are masks for the loads.

Rounding can lose much where a few large loads compete for a source. Then the loads are also decided step by step alone,
and a thorough dive lets HiGHS branch on them.
"""

import math
from collections.abc import Callable

import numpy as np

from pp_blackstart.search.dispatch.dispatcher import Dispatcher
from pp_blackstart.search.dispatch.load_columns import LoadColumns, LoadMasks
from pp_blackstart.study.solution.schedule import Schedule

# A share this near to 0 or 1 is whole but for the solver's tolerance. Shares are compared to as many digits.
_WHOLE = 1e-6
_SHARE_DIGITS = 6

# The remaining constants are tuning choices.
# The second branch is tried too if the first loses more than this share of what a step of all load is worth.
_TOLERATED_LOSS = 0.003
# A branch that loses more than this share of what all load is worth in all steps is taken to exceed a limit.
_HOPELESS_LOSS = 1.0
# After so many decisions in one step, all loads that are not wholly on in it go off at once.
_CAREFUL_TRIES = 6
# At its first, second and third dead end, a dive takes back the decisions of so many earlier steps. Then it gives up.
_RETREAT_STEPS = (0, 2, 8)
# Other ways are tried if the large loads alone, or all loads, have lost what so many steps of all load are worth.
_HEAVY_LOSS_BY_LARGE_LOADS, _HEAVY_LOSS = 0.1, 0.25
# HiGHS branches on at most so many statuses. Each try may break limits that had no row yet, so there are several.
_MOST_BRANCHED_STATUSES, _BRANCHING_TRIES = 1000, 8
# A schedule is checked in AC at most so often. The reserves grow by this factor with each failure.
_AC_TRIES, RESERVE_GROWTH = 6, 1.05


def whole_schedule(dispatcher: Dispatcher, scenario_index: int, *, ac_safe: bool) -> Schedule | None:
    """Return a schedule with whole loads that keeps all limits, and with `ac_safe` holds in AC too.

    Loads whose statuses are fixed keep their statuses if that works. It returns None if it finds no such schedule.
    """
    for attempt in range(_AC_TRIES):
        if not make_whole(dispatcher, scenario_index):
            return None
        schedule = dispatcher.schedule(scenario_index)
        if not ac_safe:
            return schedule
        outcome = dispatcher.check_in_ac(scenario_index, schedule)
        if outcome.is_safe:
            return schedule
        reserves = outcome.errors.scaled(RESERVE_GROWTH**attempt)
        dispatcher.set_reserves(scenario_index, reserves, never_lower=attempt > 0)
    return None


def make_whole(dispatcher: Dispatcher, scenario_index: int) -> bool:
    """Make a scenario's loads whole and fix them so. Return whether the solution then keeps all limits.

    It first dives within the present masks. If that fails, it dives with only the load that is on now, or less. That
    stays near the point for which the reserves were measured. Last it dives with all that the rules allow.
    """
    loads = dispatcher.scenario_blocks[scenario_index].loads
    _dive_in_several_ways(dispatcher, loads)
    if not dispatcher.keeps_limits:
        allowed, forced = loads.base_masks
        if len(dispatcher.point):
            is_on = loads.shares(dispatcher.point) > _WHOLE
            allowed = allowed & (is_on | forced)
        loads.restrict(allowed, forced)
        _dive(dispatcher, loads)
    if not dispatcher.keeps_limits:
        loads.restrict(*loads.base_masks)
        _dive(dispatcher, loads)
    return dispatcher.keeps_limits


def _dive_in_several_ways(dispatcher: Dispatcher, loads: LoadColumns) -> None:
    """Dive as usual. If that works but loses much, try by steps alone, and then by branching. Keep the best.

    A thorough dive always tries by steps alone, and only a thorough one branches.
    """
    initial_masks, n_statuses = loads.masks, loads.allowed[loads.free].size
    value_in_part = dispatcher.optimise()

    def has_lost(n_steps: float) -> bool:
        return dispatcher.keeps_limits and dispatcher.value - value_in_part > n_steps * dispatcher.step_worth

    _decide_large_loads(dispatcher, loads)
    large_loads_lose = has_lost(_HEAVY_LOSS_BY_LARGE_LOADS)
    _decide_step_by_step(dispatcher, loads)
    if not (n_statuses and dispatcher.keeps_limits):
        return

    def try_again(decide: Callable[[Dispatcher, LoadColumns], None]) -> None:
        best_value, best_masks = dispatcher.value, loads.masks
        loads.restrict(*initial_masks)
        dispatcher.optimise()
        decide(dispatcher, loads)
        if not (dispatcher.keeps_limits and dispatcher.value < best_value):
            loads.restrict(*best_masks)
            _dive(dispatcher, loads)

    is_thorough = dispatcher.context.dives_thoroughly
    if is_thorough or large_loads_lose or has_lost(_HEAVY_LOSS):
        try_again(_decide_step_by_step)
    if is_thorough and has_lost(_HEAVY_LOSS) and n_statuses <= _MOST_BRANCHED_STATUSES:
        try_again(_decide_by_branching)


def _dive(dispatcher: Dispatcher, loads: LoadColumns) -> None:
    """Make the loads whole and fix them so. If that fails, the dispatcher does not keep its limits."""
    dispatcher.optimise()
    _decide_large_loads(dispatcher, loads)
    _decide_step_by_step(dispatcher, loads)


def _decide_by_branching(dispatcher: Dispatcher, loads: LoadColumns) -> None:
    """Let HiGHS choose each load's pattern, among the known ones and those with a single pick-up, and fix it so."""
    masks, every_load = loads.masks, np.arange(len(loads.items))
    loads.add_single_pick_ups()
    for _ in range(_BRANCHING_TRIES):
        loads.restrict(*masks)
        point = dispatcher.branch_on_patterns(loads)
        if point is None:
            break
        loads.fix_statuses(loads.nearest(every_load, _in_block_order(loads, loads.shares(point)) > 0.5))
        _dive(dispatcher, loads)
        if dispatcher.keeps_limits:
            return
    dispatcher.give_up()


def _decide_large_loads(dispatcher: Dispatcher, loads: LoadColumns) -> None:
    """Decide the loads for all steps at once, the largest first. Each segment's smallest is left to fill in later."""
    by_size = np.argsort(-loads.mw, kind="stable")
    segments = loads.segments[by_size]
    # Above the diagonal, each load meets the smaller ones.
    shares_segment_with_smaller = np.triu(segments == segments[:, None], 1)
    has_smaller_neighbour = shares_segment_with_smaller.any(axis=1)
    waiting = by_size[has_smaller_neighbour]
    while dispatcher.keeps_limits:
        shares = loads.shares(dispatcher.point)
        ordered = _in_block_order(loads, shares)
        is_undecided = _is_undecided(shares, ordered)[waiting].any(axis=1)
        # The loads that are larger than the first undecided one stay as they are.
        n_whole = int(is_undecided.argmax()) if is_undecided.any() else len(waiting)
        masks = loads.masks.copy()
        for load in waiting[:n_whole]:
            _fix_pattern(loads, masks, load, shares[load] > 0.5)
        if not is_undecided.any():
            loads.restrict(*masks)
            return
        load, waiting = waiting[n_whole], waiting[n_whole + 1 :]
        _take_best_branch(dispatcher, loads, _pattern_branches(loads, masks, load, ordered[load]))
        if not dispatcher.keeps_limits:
            # No pattern works, so this load and its other blocks are left for the steps.
            loads.restrict(*masks)
            dispatcher.optimise()
            waiting = waiting[loads.first_block[waiting] != loads.first_block[load]]


def _pattern_branches(loads: LoadColumns, masks: LoadMasks, load: int, shares: np.ndarray) -> list[LoadMasks]:
    """Return the branches that fix a load in all steps: with its shares rounded, and rounded down if that differs."""
    wanted = np.array([shares > 0.5, shares > 1 - _WHOLE])
    rounded, rounded_down = loads.nearest(np.full(2, load), wanted)
    patterns = [rounded] if np.array_equal(rounded, rounded_down) else [rounded, rounded_down]
    branches = []
    for on in patterns:
        branch = masks.copy()
        _fix_pattern(loads, branch, load, on)
        branches.append(branch)
    return branches


def _fix_pattern(loads: LoadColumns, masks: LoadMasks, load: int, on: np.ndarray) -> None:
    """Change the masks so that a load has these statuses, and its later blocks can be on only while it is."""
    from_this_block = (loads.first_block == loads.first_block[load]) & (np.arange(len(loads.items)) >= load)
    masks.allowed[from_this_block] &= on
    masks.forced[load] = on


def _decide_step_by_step(dispatcher: Dispatcher, loads: LoadColumns) -> None:
    """Decide one load at a time in the earliest step that is not whole yet, and fix all loads at the end."""
    retreats = list(_RETREAT_STEPS)
    t, tries = 0, 0
    while dispatcher.keeps_limits:
        shares = loads.shares(dispatcher.point)
        ordered = _in_block_order(loads, shares)
        on = shares > 0.5
        undecided_steps = np.flatnonzero(_is_undecided(shares, ordered).any(axis=0))
        if not len(undecided_steps):
            if _survives_full_check(dispatcher, loads):
                loads.fix_statuses(on)
                return
            continue
        tries = tries + 1 if undecided_steps[0] == t else 0
        t = undecided_steps[0]
        if tries > len(loads.items):
            # Each decision should settle a load, so this dive is going round in circles.
            dispatcher.give_up()
            return

        masks = loads.masks.copy()
        masks.allowed[:, :t] = masks.forced[:, :t] = on[:, :t]
        masks.allowed[_surplus_blocks(loads, ordered[:, t]), t] = False
        branches = _step_branches(loads, masks, ordered[:, t], t, careful=tries < _CAREFUL_TRIES)
        _take_best_branch(dispatcher, loads, branches)
        while not dispatcher.keeps_limits and retreats:
            # This is a dead end. What the last branch has switched off stays off. All other decisions are taken back
            # from this step on, and with each retreat from an earlier one.
            switched_off = masks.allowed & ~branches[-1].allowed
            n_kept_steps = max(0, t - retreats.pop(0))
            loads.fix_statuses(on[:, :n_kept_steps])
            loads.restrict(loads.allowed & ~switched_off, loads.forced)
            dispatcher.optimise()


def _survives_full_check(dispatcher: Dispatcher, loads: LoadColumns) -> bool:
    """Check the limits of all elements, and return whether they are kept with the loads as they were."""
    point_before = dispatcher.point
    dispatcher.check_all_limits()
    if not dispatcher.keeps_limits:
        return False
    shares_before, shares_after = loads.shares(point_before), loads.shares(dispatcher.point)
    return np.array_equal(shares_after.round(_SHARE_DIGITS), shares_before.round(_SHARE_DIGITS))


def _in_block_order(loads: LoadColumns, shares: np.ndarray) -> np.ndarray:
    """Return shares with the same total for each load of the net, in which a block is on only once those before are."""
    totals = np.zeros(shares.shape)
    np.add.at(totals, loads.first_block, shares)
    n_blocks_before = np.arange(len(shares)) - loads.first_block
    return (totals[loads.first_block] - n_blocks_before[:, None]).clip(0, 1)


def _is_undecided(shares: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """Return where a load still needs a decision, since it is on in part or its blocks are out of order."""
    return np.abs(shares - ordered.round()) > _WHOLE


def _surplus_blocks(loads: LoadColumns, ordered: np.ndarray) -> np.ndarray:
    """Return which blocks are off in a step's ordered shares while an earlier block of their load is not.

    The program cannot tell a load's blocks apart. Unless these are kept off, it would move the load to them.
    """
    is_off = ordered <= _WHOLE
    return is_off & np.isin(loads.first_block, loads.first_block[~is_off])


def _step_branches(
    loads: LoadColumns, masks: LoadMasks, shares: np.ndarray, t: int, *, careful: bool
) -> list[LoadMasks]:
    """Return the branches for the largest load that is on in part in step `t`, the likeliest first.

    One switches it on. One switches it off, and keeps off all loads that are too large for the power which this frees.
    Unless it is `careful`, that branch switches off all that is not wholly on. The last branch switches off this load
    alone, for an island that needs some load. If no load is on in part, the masks are the only branch.
    """
    is_off = shares <= _WHOLE
    is_partial = (shares > _WHOLE) & (shares < 1 - _WHOLE)
    if not is_partial.any():
        return [masks]
    load = int(np.argmax(np.where(is_partial, 1 + loads.mw, 0)))

    switched_on = masks.copy()
    switched_on.forced[loads.first_block[load] : load + 1, t] = True
    off_alone = masks.copy()
    off_alone.allowed[load, t] = False
    switched_off = off_alone.copy()
    if careful:
        # This keeps the program from putting another load on in part, which would need a decision of its own. It
        # applies to all islands, although only one gains power.
        freed_mw = shares[load] * loads.mw[load]
        switched_off.allowed[is_off & (loads.mw > freed_mw), t] = False
    else:
        switched_off.allowed[is_off | is_partial, t] = False

    if careful and shares[load] > 0.5:
        return [switched_on, switched_off, off_alone]
    return [switched_off, switched_on, off_alone]


def _take_best_branch(dispatcher: Dispatcher, loads: LoadColumns, branches: list[LoadMasks]) -> None:
    """Put the first branch in force if it loses little, and else the better of the first two.

    A third branch is taken if neither of those keeps the limits.
    """

    def solve(branch: LoadMasks, cutoff: float = math.inf) -> float:
        loads.restrict(*branch)
        return dispatcher.optimise(cutoff)

    if len(branches) == 1:
        solve(branches[0])
        return
    n_steps = dispatcher.context.study.n_steps
    good_enough = dispatcher.value + dispatcher.step_worth * _TOLERATED_LOSS
    hopeless = dispatcher.value + dispatcher.step_worth * (_HOPELESS_LOSS * n_steps)
    first_value = solve(branches[0], cutoff=hopeless)
    if first_value > good_enough:
        second_value = solve(branches[1], cutoff=min(first_value, hopeless))
        if second_value > first_value:
            solve(branches[0])
    if len(branches) > 2 and not dispatcher.keeps_limits:
        solve(branches[2])
