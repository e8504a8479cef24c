"""From a draft to a plan: whole loads, sizes that fit them, and every step tried in AC."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pp_blackstart.search.dispatch.dispatcher import Dispatcher, Part, Sizes
from pp_blackstart.search.dispatch.dive import make_whole, whole_schedule
from pp_blackstart.search.improve.candidates import Act, Draft, Drafter, Job
from pp_blackstart.search.improve.sizing import MOST_TOGETHER
from pp_blackstart.search.switching.intent import NEVER
from pp_blackstart.search.switching.pruning import pruned
from pp_blackstart.study.feeder import Design
from pp_blackstart.study.limits.requirements import ends_tied
from pp_blackstart.study.risk import Risk
from pp_blackstart.study.solution.schedule import Reserves, Schedule, Solution
from pp_blackstart.study.transients.switching_events import withstands

_LATER_JOINS = (3, NEVER)


@dataclass(frozen=True, eq=False)
class Played:
    """A playbook's schedules, with the parts from which they came. One from a walk has no parts."""

    schedules: list[Schedule]
    parts: dict[int, Part]
    value: float


@dataclass(frozen=True, eq=False)
class Realized:
    playbooks: tuple[Played, ...]
    solution: Solution


def walked(drafter: Drafter, design: Design, s: int) -> Played | None:
    found = drafter.planner.first_valid(design, s, drafter.policies(design, s), in_ac=drafter.job.ac_safe)
    return None if found is None else _played(drafter, s, list(found.schedules), {})


def _played(drafter: Drafter, s: int, schedules: list[Schedule], parts: dict[int, Part]) -> Played:
    weights = drafter.job.weights[drafter.study.playbooks[s]]
    return Played(schedules, parts, float(weights @ [schedule.value for schedule in schedules]))


def assembled(job: Job, design: Design, playbooks: Sequence[Played | None]) -> Realized | None:
    """None if a playbook is missing."""
    study, played = job.study, tuple(filter(None, playbooks))
    if len(played) < len(playbooks):
        return None
    schedules = tuple(study.by_scenario([playbook.schedules for playbook in played]))
    objective = study.market.cost_of(design) + Risk(study).of_scenarios([schedule.value for schedule in schedules])
    known = {k: part.reserves for playbook in played for k, part in playbook.parts.items()}
    reserves = tuple(known.get(k) or Reserves.none(study) for k in range(len(study.scenarios)))
    return Realized(played, Solution(design, schedules, objective, reserves, job.shortcuts.bundles))


def as_trunk(drafter: Drafter, parts: dict[int, Part]) -> tuple[int, Part]:
    """A playbook's longest outage, in which each step counts for all the scenarios that cannot be told from it yet.

    Under the field rules, critical load counts as if that outage were certain, so that its energy is kept for it.
    """
    study, (k, trunk), steps = drafter.study, next(iter(parts.items())), np.arange(drafter.study.n_steps)
    served_h = {j: study.window(study.scenarios[j]).served_h for j in parts}
    is_shared = {j: j == k or steps < study.time.grid_step(study.scenarios[j]) for j in parts}
    items = drafter.planner.circuits.parts
    hours = np.sum([part.weight * served_h[j] * is_shared[j] for j, part in parts.items()], axis=0)[items.home]
    if study.settings.field_rules:
        weight = sum(part.weight for part in parts.values())
        hours[items.is_critical] = weight * served_h[k][items.home[items.is_critical]]
    return k, replace(trunk, hours=hours)


def played(drafter: Drafter, design: Design, s: int, parts: dict[int, Part], *, literal: bool = False) -> Played | None:
    """The longest outage first. The others follow it until their grid is back."""
    study, ground, schedules, found = drafter.study, drafter.ground, [], {}
    first, longest = as_trunk(drafter, parts)
    trunk = Dispatcher(ground, design, {first: longest}, Sizes.FIXED, literal=literal)
    for k, part in parts.items():
        program, back = trunk, study.time.grid_step(study.scenarios[k])
        if k != first:
            follower = replace(part, on=None, reserves=_continued(trunk.reserves.get(first), part.reserves, back))
            program = Dispatcher(ground, design, {k: follower}, Sizes.FIXED, literal=literal)
            program.sheets[k].follow(trunk.sheets[first], trunk.x, back)
            if part.on is not None and (part.on[:, :back] == program.sheets[k].loads.forced[:, :back]).all():
                program.sheets[k].loads.hold(part.on)
        schedule = whole_schedule(program, k, ac_safe=ground.examiner is not None)
        scenario = study.scenarios[k]
        if not (schedule and withstands(study, design, scenario, schedule) and ends_tied(study, scenario, schedule)):
            return None
        schedules.append(schedule)
        found[k] = replace(program.part(k, held=True), hours=None)
    return _played(drafter, s, schedules, found)


def tidied(drafter: Drafter, design: Design, s: int, playbook: Played | None) -> Played | None:
    """Without the segments and sources that are live for no purpose, if it does as well then."""
    if playbook is None or not drafter.study.settings.may_switch_off:
        return playbook
    courses = pruned(drafter.study, design, s, playbook.schedules)
    if all(course.key == schedule.key for course, schedule in zip(courses, playbook.schedules, strict=True)):
        return playbook
    parts = {}
    for k, course, schedule in zip(drafter.study.playbooks[s], courses, playbook.schedules, strict=True):
        known = playbook.parts.get(k) or Part(course, drafter.job.weights[k])
        parts[k] = replace(known, course=course, on=drafter.planner.circuits.parts.pick_ups_on(schedule.on))
    found = played(drafter, design, s, parts)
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


def _instead(drafter: Drafter, design: Design, s: int, act: Act) -> Played | None:
    """For a course that no whole loads suit. Its islands may have to be balanced too finely once they have joined."""
    closes, joins = act.course.closing.argmax(axis=1), act.script.joins
    for later in _LATER_JOINS if (joins < NEVER).any() else ():
        other = drafter.acted(design, s, act.origin, replace(act.script, joins=np.maximum(joins, closes + later)), act)
        if other is not None and (found := played(drafter, design, s, drafter.relieved(design, s, other)[1].parts)):
            return found
    return walked(drafter, design, s)


def realized(drafter: Drafter, draft: Draft, *, literal: bool = False) -> Realized | None:
    """The sizes of new batteries grow where whole loads gain by it, and then shrink to what those need."""
    design, playbooks = draft.design, [dict(act.parts) for act in draft.acts.values()]
    likeliest_first = sorted(playbooks, key=lambda parts: -sum(part.weight for part in parts.values()))
    for parts in likeliest_first if drafter.study.buying else ():
        k, trunk = as_trunk(drafter, parts)
        if trunk.on is None:
            program = Dispatcher(drafter.ground, design, {k: trunk}, Sizes.LARGER)
            if make_whole(program, k):
                design, parts[k] = program.design, replace(program.part(k, held=True), hours=None)
    if drafter.study.buying and len(playbooks) <= MOST_TOGETHER:
        every_part = {k: part for parts in playbooks for k, part in parts.items()}
        program = Dispatcher(drafter.ground, design, every_part, Sizes.FREE, literal=literal)
        program.resize()
        program.confirm()
        program.correct()
        if program.keeps_limits:
            design = program.design
            playbooks = [{k: replace(program.part(k), on=part.on) for k, part in own.items()} for own in playbooks]
    found = []
    for s, parts in enumerate(playbooks):
        playbook = played(drafter, design, s, parts, literal=literal) or _instead(drafter, design, s, draft.acts[s])
        found.append(tidied(drafter, design, s, playbook))
    return assembled(drafter.job, design, found)
