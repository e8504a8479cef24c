"""Make the loads of one scenario whole, step by step, while the rest of the program adapts."""

import math

import numpy as np

from pp_blackstart.search.dispatch.dispatcher import Dispatcher
from pp_blackstart.search.dispatch.load_columns import LoadColumns
from pp_blackstart.study.solution.schedule import Schedule

_WHOLE = 1e-6
# The other way is tried too if one loses more than this share of a step of all load.
_TOLERATED = 0.003
# A way that loses more than this share of all load throughout is taken to pass a limit.
_BEARABLE = 1.0
_CAREFUL_TRIES = 6
_RETREATS = (0, 2, 8)
_AC_TRIES, _RESERVE_GROWTH = 6, 1.05

Masks = tuple[np.ndarray, np.ndarray]


def whole_schedule(dispatcher: Dispatcher, k: int, *, ac_safe: bool) -> Schedule | None:
    """From what is held, if that works. None if none is found that keeps all limits, and with `ac_safe` holds in AC."""
    for attempt in range(_AC_TRIES):
        if not make_whole(dispatcher, k):
            return None
        schedule = dispatcher.schedule(k)
        if not ac_safe or (verdict := dispatcher.examine(k, schedule)).is_safe:
            return schedule
        dispatcher.reserve(k, verdict.errors.scaled(_RESERVE_GROWTH**attempt), keeping=attempt > 0)
    return None


def make_whole(dispatcher: Dispatcher, k: int) -> bool:
    """Whether it finds whole loads that keep all limits: from what is held, with less of that, or anew.

    Less comes first since it stays near the point for which the reserves were measured.
    """
    loads = dispatcher.blocks[k].loads
    choices = loads.allowed, loads.forced
    has_two_ways = dispatcher.dives_twice and len(loads.free) > 0
    dive(dispatcher, loads)
    if has_two_ways and dispatcher.keeps_limits:
        value, held = dispatcher.value, (loads.allowed, loads.forced)
        loads.restrict(*choices)
        dive(dispatcher, loads, largest_first=False)
        if not (dispatcher.keeps_limits and dispatcher.value < value):
            loads.restrict(*held)
            dive(dispatcher, loads)
    for anew in (False, True):
        if dispatcher.keeps_limits:
            break
        allowed, forced = loads.base_masks
        near = anew or not len(dispatcher.point) or (loads.shares(dispatcher.point) > _WHOLE) | forced
        loads.restrict(allowed & near, forced)
        dive(dispatcher, loads)
    return dispatcher.keeps_limits


def dive(dispatcher: Dispatcher, loads: LoadColumns, *, largest_first: bool = True) -> None:
    """Make the loads whole step by step. It ends with whole loads that are held, or with a limit that is passed."""
    dispatcher.optimise()
    if largest_first:
        _by_size(dispatcher, loads)
    step, tries, retreats = 0, 0, iter(_RETREATS)
    while dispatcher.keeps_limits:
        shares = _stacked(loads, own := loads.shares(dispatcher.point))
        open_ = np.flatnonzero((np.abs(own - shares.round()) > _WHOLE).any(axis=0))
        if not len(open_):
            before = dispatcher.point
            dispatcher.check_all_limits()
            if dispatcher.keeps_limits and np.array_equal(
                loads.shares(dispatcher.point).round(6), loads.shares(before).round(6)
            ):
                loads.hold(own > 0.5)
                return
            continue
        step, tries = open_[0], tries + 1 if open_[0] == step else 0
        if tries > len(own):
            dispatcher.value = math.inf
            return
        allowed, forced = loads.allowed.copy(), loads.forced.copy()
        allowed[:, :step] = forced[:, :step] = own[:, :step] > 0.5
        ways = _ways(loads, shares[:, step], step, allowed, forced, careful=tries < _CAREFUL_TRIES)
        _choose(dispatcher, loads, ways)
        while not dispatcher.keeps_limits and (back := next(retreats, None)) is not None:
            # A dead end. The last way stands, while all later choices and ever more of the earlier ones are taken back.
            loads.hold(own[:, : max(0, step - back)] > 0.5)
            loads.restrict(loads.allowed & ~(allowed & ~ways[-1][0]), loads.forced)
            dispatcher.optimise()


def _by_size(dispatcher: Dispatcher, loads: LoadColumns) -> None:
    """Make the loads whole for all steps, the largest first. Each segment's smallest is left to fill in."""
    order = np.argsort(-loads.mw, kind="stable")
    smaller = np.triu(loads.homes[order] == loads.homes[order, None], 1).sum(axis=1)
    large = order[smaller > 0]
    while dispatcher.keeps_limits:
        shares = _stacked(loads, own := loads.shares(dispatcher.point))
        open_ = (np.abs(own - shares.round()) > _WHOLE).any(axis=1)[large]
        first = int(open_.argmax()) if open_.any() else len(large)
        allowed, forced = loads.allowed.copy(), loads.forced.copy()
        for g in large[:first]:
            _fix(loads, g, own[g] > 0.5, allowed, forced)
        if not open_.any():
            loads.restrict(allowed, forced)
            return
        g, large, ways = large[first], large[first + 1 :], []
        patterns = loads.nearest(np.full(2, g), shares[g] > np.array([[0.5], [1 - _WHOLE]]))
        for on in patterns[: 1 + (patterns[0] != patterns[1]).any()]:
            ways.append((allowed.copy(), forced.copy()))
            _fix(loads, g, on, *ways[-1])
        _choose(dispatcher, loads, ways)
        if not dispatcher.keeps_limits:
            loads.restrict(allowed, forced)
            dispatcher.optimise()
            large = large[loads.first[large] != loads.first[g]]


def _fix(loads: LoadColumns, g: int, on: np.ndarray, allowed: np.ndarray, forced: np.ndarray) -> None:
    allowed[(loads.first == loads.first[g]) & (np.arange(len(allowed)) >= g)] &= on
    forced[g] = on


def _stacked(loads: LoadColumns, shares: np.ndarray) -> np.ndarray:
    """The same load in all, with each block on only once those before it are."""
    totals = np.zeros(shares.shape)
    np.add.at(totals, loads.first, shares)
    return (totals[loads.first] - (np.arange(len(shares)) - loads.first)[:, None]).clip(0, 1)


def _ways(
    loads: LoadColumns, share: np.ndarray, t: int, allowed: np.ndarray, forced: np.ndarray, *, careful: bool
) -> list[Masks]:
    """Ways to settle the largest load that is on in part, the likeliest first.

    One switches it off, with all that is too large for the room that this leaves. Unless it is `careful`, that is all
    that is not wholly on. One switches it on. The last switches it alone off, for an island that needs some load.
    """
    in_part, off = (share > _WHOLE) & (share < 1 - _WHOLE), share <= _WHOLE
    g = int(np.argmax(in_part * (1 + loads.mw)))
    blocks = np.isin(loads.first, loads.first[loads.first != np.arange(len(share))])
    allowed[off & blocks & np.isin(loads.first, loads.first[~off]), t] = False
    if not in_part.any():
        return [(allowed, forced)]
    down, up = allowed.copy(), forced.copy()
    down[g, t] = False
    only = down.copy()
    down[(off & (loads.mw > share[g] * loads.mw[g])) if careful else off | in_part, t] = False
    up[loads.first[g] : g + 1, t] = True
    return [*[(down, forced), (allowed, up)][:: -1 if careful and share[g] > 0.5 else 1], (only, forced)]


def _choose(dispatcher: Dispatcher, loads: LoadColumns, ways: list[Masks]) -> None:
    """The first way if it loses little, and else the better of two. A third is for when neither keeps the limits."""
    enough, bearable = dispatcher.value + dispatcher.unit * np.array([_TOLERATED, _BEARABLE * loads.on.shape[1]])
    loads.restrict(*ways[0])
    if (value := dispatcher.optimise(bearable if len(ways) > 1 else math.inf)) > enough and len(ways) > 1:
        loads.restrict(*ways[1])
        if dispatcher.optimise(min(value, bearable)) > value:
            loads.restrict(*ways[0])
            dispatcher.optimise()
    if len(ways) > 2 and not dispatcher.keeps_limits:
        loads.restrict(*ways[2])
        dispatcher.optimise()
