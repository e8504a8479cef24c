"""The best sizes for given acts, which makes a draft of them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from pp_blackstart.feeder.types import Design
from pp_blackstart.solve.dispatcher import Dispatcher, Sizes
from pp_blackstart.solve.drafts import NEAR_MISS, Act, Draft, Drafter
from pp_blackstart.study.grouping import stand_ins

# The work of one program grows with the square of its playbooks. Beyond so many, a sample chooses the sizes.
MOST_TOGETHER, _SAMPLE = 32, 16
# Reserves that are measured far from the limits are too large. So they are measured again if they change this much.
_AC_ROUNDS, _AC_CHANGE = 3, 30


def sized(
    drafter: Drafter, design: Design, acts: Sequence[Act | None], cutoff: float, in_ac: float, *, lending: bool
) -> Draft | None:
    """None if an act is missing, or if the lossless value is above `cutoff`.

    It gets what AC needs only where its estimate might then be below `in_ac`. With `lending`, sizes are
    first found as if any load could stay dark, and the acts are then relieved to suit them.
    """
    given = {s: act for s, act in enumerate(acts) if act}
    if len(given) < len(acts):
        return None
    if len(given) <= MOST_TOGETHER:
        return _together(drafter, design, given, Sizes.FREE, (cutoff, in_ac), lending=lending)
    sample = {s: _times(given[s], factor) for s, factor in stand_ins(drafter.study, drafter.weights, _SAMPLE).items()}
    draft = _together(drafter, design, sample, Sizes.FREE, (math.inf, math.inf), lending=True)
    return draft and _one_by_one(drafter, draft.design, given, cutoff)


def _times(act: Act, factor: float) -> Act:
    return replace(act, parts={k: replace(part, weight=factor * part.weight) for k, part in act.parts.items()})


def _one_by_one(drafter: Drafter, design: Design, acts: Mapping[int, Act], cutoff: float) -> Draft | None:
    """The sizes grow only where a single playbook gains more than that costs."""
    cost, drafts = drafter.study.market.cost_of, []
    for s, act in acts.items():
        if (own := _together(drafter, design, {s: act}, Sizes.LARGER, (math.inf, math.inf), lending=True)) is None:
            return None
        design = own.design
        drafts.append(own)
    costs = cost(design) - sum(cost(x.design) for x in drafts)
    estimate, lossless = costs + sum(x.estimate for x in drafts), costs + sum(x.lossless for x in drafts)
    found = Draft(design, tuple(x.acts[0] for x in drafts), estimate, lossless, all(x.keeps_limits for x in drafts))
    return found if lossless <= cutoff else None


def _together(
    drafter: Drafter,
    design: Design,
    acts: Mapping[int, Act],
    sizes: Sizes,
    cutoffs: tuple[float, float],
    *,
    lending: bool,
    tries: int = 2,
) -> Draft | None:
    """In one program. The draft has only these acts. Those that AC makes pass a limit get so many `tries` to mend."""
    (cutoff, in_ac), free = cutoffs, sizes is Sizes.FREE
    parts = {k: replace(part, reserves=None) for act in acts.values() for k, part in act.parts.items()}
    program = Dispatcher(drafter.ground, design, parts, sizes)
    if lending and drafter.study.demand.unswitched_homes:
        program.lend()
    (program.resize if free else program.optimise)(cutoff)
    if (lossless := program.confirm(cutoff)) == math.inf:
        return None
    kept_limits = program.keeps_limits
    if program.has_borrowed or (lending and not kept_limits):
        hope = lossless if kept_limits else math.inf
        return _unburdened(drafter, program.design if free else design, _learnt(program, acts), sizes, hope, in_ac)
    for _ in range(_AC_ROUNDS if lossless < in_ac else 0):
        before = program.value
        if not abs(program.correct() - before) > _AC_CHANGE * drafter.notable * sum(x.weight for x in acts.values()):
            break
    if program.value == math.inf:
        return None
    if kept_limits and not program.keeps_limits and drafter.study.demand.unswitched_homes:
        guarded = {s: _guarded(drafter, program.design, s, act) for s, act in _learnt(program, acts).items()}
        if any(own.key != acts[s].key for s, own in guarded.items()) and tries:
            return _together(
                drafter, program.design, guarded, sizes, (math.inf, math.inf), lending=False, tries=tries - 1
            )
    estimate = program.value if lossless < in_ac else math.inf
    return Draft(program.design, tuple(_learnt(program, acts).values()), estimate, lossless, program.keeps_limits)


def _learnt(program: Dispatcher, acts: Mapping[int, Act]) -> dict[int, Act]:
    return {s: replace(act, parts={k: program.part(k) for k in act.parts}) for s, act in acts.items()}


def _unburdened(
    drafter: Drafter, design: Design, acts: Mapping[int, Act], sizes: Sizes, hope: float, in_ac: float
) -> Draft | None:
    """Mended and sized. Borrowing says little about each battery's share of the capacity, so that may shift.

    If the result falls far short of the `hope`, the acts are mended again for its very sizes.
    """
    found: list[Draft] = []
    for meanwhile in [Sizes.SHIFTED] * (sizes is Sizes.FREE) + [Sizes.LARGER]:
        mended = {s: _mended(drafter, design, s, act, meanwhile) for s, act in acts.items()}
        if (draft := _together(drafter, design, mended, sizes, (math.inf, in_ac), lending=False)) is None:
            break
        design, found = draft.design, [*found, draft]
        if draft.lossless < hope + NEAR_MISS * drafter.notable:
            break
    return min(found, key=lambda own: (own.estimate, own.lossless), default=None)


def _guarded(drafter: Drafter, design: Design, s: int, act: Act) -> Act:
    """Mended with its reserves, if it passes a limit with those."""
    _, weighed = drafter.weighed(design, replace(act, guarded=True))
    return _mended(drafter, design, s, weighed, Sizes.LARGER) if weighed.excess else act


def _mended(drafter: Drafter, design: Design, s: int, act: Act, sizes: Sizes) -> Act:
    """Relieved of its burden. If it then still passes a limit, a walk may do better."""
    if not drafter.is_burdened(s, act):
        return act
    value, act = drafter.relieved(design, s, act, sizes)
    walked = drafter.fresh(design, s, drafter.policies(design, s)[0], act) if act.excess else None
    other = drafter.weighed(design, walked, value, sizes) if walked else (math.inf, act)
    return other[1] if other[0] < value else act
