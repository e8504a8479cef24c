"""Find the best sizes of the new batteries for given switching, which makes a candidate of that switching."""

import math
from collections.abc import Mapping

from pp_blackstart.search.dispatch.dispatcher import Dispatcher, SizeFreedom
from pp_blackstart.search.dispatch.size_vector import sizes_of
from pp_blackstart.search.improve.candidates import Candidate, Evaluator, PlaybookSwitching
from pp_blackstart.search.improve.costly_segments import darken_costly_segments, has_costly_segments
from pp_blackstart.study.design import Design
from pp_blackstart.study.solution.accessories import with_likely_accessories

# These constants are tuning choices.
# The work of one program grows with the square of its playbooks. Beyond so many, a sample chooses the sizes.
MOST_SIZED_TOGETHER = 24
# Reserves that are measured far from the limits are too large. So they are measured up to so many times, for as long
# as that changes the value by so many notable gains.
_AC_ROUNDS, _AC_CHANGE = 3, 30
# The switching is adjusted at most so often.
_MOST_ADJUSTMENTS = 3


def size_candidate(
    evaluator: Evaluator, design: Design, switchings: Mapping[int, PlaybookSwitching | None], cutoff: float = math.inf
) -> Candidate | None:
    """Choose the sizes for all these playbooks in one program, and return the best candidate that this leads to.

    At first the sources may use more energy than they have, which stands for leaving segments dark. If they do, or if
    a limit is exceeded, the switching is adjusted to suit the sizes, and the sizes are chosen again.

    It returns None if a playbook has no switching, or if the first lossless value is above `cutoff`.
    """
    playbooks = {playbook: switching.without_reserves() for playbook, switching in switchings.items() if switching}
    if len(playbooks) < len(switchings):
        return None
    best: Candidate | None = None
    ac_cost = 0.0
    for attempt in range(_MOST_ADJUSTMENTS + 1):
        inputs = {k: scenario for switching in playbooks.values() for k, scenario in switching.inputs.items()}
        design = with_accessories(evaluator, design, playbooks)
        dispatcher = Dispatcher(evaluator.context, design, inputs, SizeFreedom.FREE)
        if attempt == 0 and evaluator.study.demand.segments_with_unswitched_load:
            dispatcher.allow_energy_slack()
        dispatcher.optimise_sizes(cutoff)
        if dispatcher.check_all_limits(cutoff) == math.inf:
            break
        if _is_feasible(dispatcher):
            ac_cost += _correct_for_ac(evaluator, dispatcher)

        design = dispatcher.design
        playbooks = {playbook: switching.updated_by(dispatcher) for playbook, switching in playbooks.items()}
        best_estimate = math.inf if best is None else best.estimate
        if not dispatcher.uses_energy_slack and dispatcher.value < best_estimate:
            best = Candidate(design, playbooks, estimate=dispatcher.value, lossless=dispatcher.value - ac_cost)
        if attempt == _MOST_ADJUSTMENTS or _is_feasible(dispatcher):
            break

        adjusted = {
            playbook: _darken_or_walk(evaluator, design, playbook, playbooks[playbook]) for playbook in playbooks
        }
        is_unchanged = all(adjusted[playbook].key == playbooks[playbook].key for playbook in playbooks)
        if is_unchanged and not dispatcher.uses_energy_slack:
            break
        playbooks, cutoff = adjusted, math.inf
    return best


def with_accessories(evaluator: Evaluator, design: Design, playbooks: Mapping[int, PlaybookSwitching]) -> Design:
    """Return the design with the accessories that this switching is likely to need, and sizes that leave the money."""
    study = evaluator.study
    if not study.settings.money:
        return design
    sequences = [scenario.switching for switching in playbooks.values() for scenario in switching.inputs.values()]
    design = with_likely_accessories(study, design, sequences)
    if study.buying and not study.market.can_afford(design):
        return evaluator.job.first_stage.within_budgets(design, sizes_of(design))
    return design


def _is_feasible(dispatcher: Dispatcher) -> bool:
    return dispatcher.keeps_limits and not dispatcher.uses_energy_slack


def _correct_for_ac(evaluator: Evaluator, dispatcher: Dispatcher) -> float:
    """Give a solved program the reserves that AC needs, and return what they cost, without any penalty."""
    lossless = dispatcher.value
    for _ in range(_AC_ROUNDS):
        previous = dispatcher.value
        has_changed = abs(dispatcher.correct_for_ac() - previous) > _AC_CHANGE * evaluator.job.notable_gain
        if not has_changed:
            break
    if dispatcher.value == math.inf:
        return 0.0
    return dispatcher.value - dispatcher.penalty - lossless


def _darken_or_walk(
    evaluator: Evaluator, design: Design, playbook: int, switching: PlaybookSwitching
) -> PlaybookSwitching:
    """Return the switching with its costly segments dark, or a walk's if that still exceeds a limit and is worse."""
    if not has_costly_segments(evaluator, playbook, switching):
        return switching
    darkened = darken_costly_segments(evaluator, design, playbook, switching)
    if not darkened.switching.penalty:
        return darkened.switching
    policy = evaluator.ranked_policies(design, playbook)[0]
    from_walk = evaluator.from_origin(design, playbook, policy, like=darkened.switching)
    if from_walk is None:
        return darkened.switching
    walked = evaluator.evaluate(design, from_walk, cutoff=darkened.value)
    return walked.switching if walked.value < darkened.value else darkened.switching
