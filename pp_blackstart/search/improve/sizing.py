"""The best sizes for given acts, which makes a draft of them."""

import math
from collections.abc import Mapping
from dataclasses import replace

from pp_blackstart.search.dispatch.dispatcher import Dispatcher, SizeFreedom
from pp_blackstart.search.improve.candidates import Candidate, Evaluator, PlaybookSwitching
from pp_blackstart.study.feeder import Design

# The work of one program grows with the square of its playbooks. Beyond so many, a sample chooses the sizes.
MOST_SIZED_TOGETHER = 24
# Reserves that are measured far from the limits are too large. So they are measured again, up to so many times, while
# that changes the value by so many notable gains.
_AC_ROUNDS, _AC_CHANGE = 3, 30
# The acts are mended at most so often.
_MOST_MENDINGS = 3


def sized(
    drafter: Evaluator, design: Design, acts: Mapping[int, PlaybookSwitching | None], cutoff: float = math.inf
) -> Candidate | None:
    """None if an act is missing, or if the lossless value is above `cutoff`.

    At first the sources may borrow energy, which stands for leaving segments dark. If they do borrow, or if a limit
    is passed, the acts are mended to suit the sizes, and those are found again.
    """
    given = {s: act.without_reserves() for s, act in acts.items() if act}
    if len(given) < len(acts):
        return None
    draft, to_ac = None, 0.0
    for attempt in range(_MOST_MENDINGS + 1):
        parts = {k: part for act in given.values() for k, part in act.inputs.items()}
        program = Dispatcher(drafter.context, design, parts, SizeFreedom.FREE)
        if not attempt and drafter.study.demand.segments_with_unswitched_load:
            program.lend()
        program.resize(cutoff)
        if program.check_all_limits(cutoff) == math.inf:
            break
        if program.keeps_limits and not program.has_borrowed:
            to_ac += _corrected(drafter, program)
        design, cutoff = program.design, math.inf
        given = {s: replace(act, inputs={k: program.part(k) for k in act.inputs}) for s, act in given.items()}
        if not program.has_borrowed and program.value < (draft.estimate if draft else math.inf):
            draft = Candidate(design, given, program.value, program.value - to_ac)
        if attempt == _MOST_MENDINGS or (program.keeps_limits and not program.has_borrowed):
            break
        before, given = given, {s: _mended(drafter, design, s, act) for s, act in given.items()}
        if not program.has_borrowed and all(given[s].key == before[s].key for s in given):
            break
    return draft


def _corrected(drafter: Evaluator, program: Dispatcher) -> float:
    """Keep free what AC needs, and return what that costs."""
    lossless = program.value
    for _ in range(_AC_ROUNDS):
        before = program.value
        if not abs(program.correct() - before) > _AC_CHANGE * drafter.notable:
            break
    return program.value - program.penalty - lossless if program.value < math.inf else 0.0


def _mended(drafter: Evaluator, design: Design, s: int, act: PlaybookSwitching) -> PlaybookSwitching:
    """With the segments dark that cost more than they are worth. If it still passes a limit, a walk may do better."""
    if not drafter.is_burdened(s, act):
        return act
    value, act = drafter.relieved(design, s, act)
    walked = drafter.from_origin(design, s, drafter.policies(design, s)[0], act) if act.excess else None
    other = drafter.evaluate(design, walked, value) if walked else (math.inf, act)
    return other[1] if other[0] < value else act
