"""From a draft to a plan: whole loads, sizes that fit them, and every step tried in AC."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pp_blackstart.search.dispatch.dispatcher import Dispatcher, ScenarioInput, SizeFreedom
from pp_blackstart.search.dispatch.dive import make_whole, whole_schedule
from pp_blackstart.search.improve.candidates import Candidate, Evaluator, Job, PlaybookSwitching
from pp_blackstart.search.improve.sizing import MOST_SIZED_TOGETHER
from pp_blackstart.search.switching.intent import NEVER
from pp_blackstart.search.switching.pruning import prune_switching
from pp_blackstart.study.feeder import Design
from pp_blackstart.study.limits.requirements import ends_tied
from pp_blackstart.study.risk import Risk
from pp_blackstart.study.solution.schedule import Reserves, Schedule, Solution
from pp_blackstart.study.transients.switching_events import keeps_transient_limits

_LATER_JOINS = (3, NEVER)


@dataclass(frozen=True, eq=False)
class PlaybookPlan:
    """A playbook's schedules, with the parts from which they came. One from a walk has no parts."""

    schedules: list[Schedule]
    inputs: dict[int, ScenarioInput]
    value: float


@dataclass(frozen=True, eq=False)
class AssembledPlan:
    playbooks: tuple[PlaybookPlan, ...]
    solution: Solution


def walked(drafter: Evaluator, design: Design, s: int) -> PlaybookPlan | None:
    found = drafter.walker.first_valid_walk(design, s, drafter.policies(design, s), in_ac=drafter.job.ac_safe)
    return None if found is None else _played(drafter, s, list(found.schedules), {})


def _played(drafter: Evaluator, s: int, schedules: list[Schedule], parts: dict[int, ScenarioInput]) -> PlaybookPlan:
    weights = drafter.job.weights[drafter.study.playbooks[s]]
    return PlaybookPlan(schedules, parts, float(weights @ [schedule.value for schedule in schedules]))


def assemble_plan(job: Job, design: Design, playbooks: Sequence[PlaybookPlan | None]) -> AssembledPlan | None:
    """None if a playbook is missing."""
    study, played = job.study, tuple(filter(None, playbooks))
    if len(played) < len(playbooks):
        return None
    schedules = tuple(study.in_scenario_order([playbook.schedules for playbook in played]))
    objective = study.market.cost_of(design) + Risk(study).objective_from_scenarios(
        [schedule.value for schedule in schedules]
    )
    known = {k: part.reserves for playbook in played for k, part in playbook.inputs.items()}
    reserves = tuple(known.get(k) or Reserves.zero(study) for k in range(len(study.scenarios)))
    return AssembledPlan(played, Solution(design, schedules, objective, reserves, job.shortcuts.bundles))


def as_trunk(drafter: Evaluator, parts: dict[int, ScenarioInput]) -> tuple[int, ScenarioInput]:
    """A playbook's longest outage, in which each step counts for all the scenarios that cannot be told from it yet.

    Under the field rules, critical load counts as if that outage were certain, so that its energy is kept for it.
    """
    study, (k, trunk), steps = drafter.study, next(iter(parts.items())), np.arange(drafter.study.n_steps)
    served_h = {j: study.window(study.scenarios[j]).served_h for j in parts}
    is_shared = {j: j == k or steps < study.time.grid_return_step(study.scenarios[j]) for j in parts}
    items = drafter.walker.circuits.items
    hours = np.sum([part.weight * served_h[j] * is_shared[j] for j, part in parts.items()], axis=0)[
        items.segment_of_item
    ]
    if study.settings.field_rules:
        weight = sum(part.weight for part in parts.values())
        hours[items.is_critical] = weight * served_h[k][items.segment_of_item[items.is_critical]]
    return k, replace(trunk, hours=hours)


def plan_playbook(
    drafter: Evaluator, design: Design, s: int, parts: dict[int, ScenarioInput], *, literal: bool = False
) -> PlaybookPlan | None:
    """The longest outage first. The others follow it until their grid is back."""
    study, ground, schedules, found = drafter.study, drafter.context, [], {}
    first, longest = as_trunk(drafter, parts)
    trunk = Dispatcher(ground, design, {first: longest}, SizeFreedom.FIXED, literal=literal)
    for k, part in parts.items():
        program, back = trunk, study.time.grid_return_step(study.scenarios[k])
        if k != first:
            follower = replace(part, on=None, reserves=_continued(trunk.reserves.get(first), part.reserves, back))
            program = Dispatcher(ground, design, {k: follower}, SizeFreedom.FIXED, literal=literal)
            program.blocks[k].follow(trunk.blocks[first], trunk.point, back)
            if part.on is not None and (part.on[:, :back] == program.blocks[k].loads.forced[:, :back]).all():
                program.blocks[k].loads.hold(part.on)
        schedule = whole_schedule(program, k, ac_safe=ground.examiner is not None)
        scenario = study.scenarios[k]
        if not (
            schedule
            and keeps_transient_limits(study, design, scenario, schedule)
            and ends_tied(study, scenario, schedule)
        ):
            return None
        schedules.append(schedule)
        found[k] = replace(program.part(k, held=True), hours=None)
    return _played(drafter, s, schedules, found)


def tidied(drafter: Evaluator, design: Design, s: int, playbook: PlaybookPlan | None) -> PlaybookPlan | None:
    """Without the segments and sources that are live for no purpose, if it does as well then."""
    if playbook is None or not drafter.study.settings.may_switch_off:
        return playbook
    courses = prune_switching(drafter.study, design, s, playbook.schedules)
    if all(course.key == schedule.key for course, schedule in zip(courses, playbook.schedules, strict=True)):
        return playbook
    parts = {}
    for k, course, schedule in zip(drafter.study.playbooks[s], courses, playbook.schedules, strict=True):
        known = playbook.inputs.get(k) or ScenarioInput(course, drafter.job.weights[k])
        parts[k] = replace(known, switching=course, on=drafter.walker.circuits.items.pick_ups_on(schedule.on))
    found = plan_playbook(drafter, design, s, parts)
    return found if found is not None and found.value <= playbook.value + 1e-9 else playbook


def _continued(trunk: Reserves | None, own: Reserves | None, back: int) -> Reserves | None:
    """The trunk's until the grid is back, and then a scenario's own."""
    if trunk is None or own is None:
        return trunk
    pairs = zip(trunk.arrays(), own.arrays(), strict=True)
    joined = Reserves(*(np.concatenate([first[..., :back], second[..., back:]], axis=-1) for first, second in pairs))
    if 0 < back < own.mwh.shape[1]:
        joined.mwh[:, back:] += (trunk.mwh - own.mwh)[:, [back - 1]]
    return joined


def _instead(drafter: Evaluator, design: Design, s: int, act: PlaybookSwitching) -> PlaybookPlan | None:
    """For a course that no whole loads suit. Its islands may have to be balanced too finely once they have joined."""
    closes, joins = act.longest.synchronizing.argmax(axis=1), act.intent.joins
    for later in _LATER_JOINS if (joins < NEVER).any() else ():
        other = drafter.from_intent(
            design, s, act.origin, replace(act.intent, joins=np.maximum(joins, closes + later)), act
        )
        if other is not None and (
            found := plan_playbook(drafter, design, s, drafter.relieved(design, s, other)[1].inputs)
        ):
            return found
    return walked(drafter, design, s)


def realized(drafter: Evaluator, draft: Candidate, *, literal: bool = False) -> AssembledPlan | None:
    """The sizes of new batteries grow where whole loads gain by it, and then shrink to what those need."""
    design, playbooks = draft.design, [dict(act.inputs) for act in draft.playbooks.values()]
    likeliest_first = sorted(playbooks, key=lambda parts: -sum(part.weight for part in parts.values()))
    for parts in likeliest_first if drafter.study.buying else ():
        k, trunk = as_trunk(drafter, parts)
        if trunk.on is None:
            program = Dispatcher(drafter.context, design, {k: trunk}, SizeFreedom.LARGER)
            if make_whole(program, k):
                design, parts[k] = program.design, replace(program.part(k, held=True), hours=None)
    if drafter.study.buying and len(playbooks) <= MOST_SIZED_TOGETHER:
        every_part = {k: part for parts in playbooks for k, part in parts.items()}
        program = Dispatcher(drafter.context, design, every_part, SizeFreedom.FREE, literal=literal)
        program.resize()
        program.check_all_limits()
        program.correct()
        if program.keeps_limits:
            design = program.design
            playbooks = [{k: replace(program.part(k), on=part.on) for k, part in own.items()} for own in playbooks]
    found = []
    for s, parts in enumerate(playbooks):
        playbook = plan_playbook(drafter, design, s, parts, literal=literal) or _instead(
            drafter, design, s, draft.playbooks[s]
        )
        found.append(tidied(drafter, design, s, playbook))
    return assemble_plan(drafter.job, design, found)
