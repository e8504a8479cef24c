"""Make a lossless plan hold in AC: replay it, keep reserves where AC is worse, and schedule again."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pp_blackstart import linear
from pp_blackstart.ac.replay import Failures
from pp_blackstart.ac.reserves import Examiner, Verdict, largest
from pp_blackstart.feeder.types import Design
from pp_blackstart.model.frame import Frame
from pp_blackstart.schedule import Reserves, Schedule, Solution
from pp_blackstart.solve.operation import Operator, is_new, sizes_of, with_sizes
from pp_blackstart.solve.scenario import Guide
from pp_blackstart.solve.sizing import within_budgets
from pp_blackstart.study import Study

logger = logging.getLogger(__name__)

_ROUNDS, _EASING_ROUNDS = 8, 2
# Each round that fails adds this share to the reserves.
_GROWTH = 0.1
# A scenario that lost this share of its value may have shed so much that its reserves are too large by now.
_NOTABLE_LOSS = 0.02


def failures_of(study: Study, verdicts: Sequence[Verdict]) -> Failures:
    return {s.name: verdict.problems for s, verdict in zip(study.scenarios, verdicts, strict=True) if verdict.problems}


def secure(operator: Operator, lossless: Solution, publish: Callable[[Solution, Failures], None]) -> None:
    """Publishes each plan on the way, with its failing steps."""
    study, examiner = operator.study, Examiner(operator.study)
    design, schedules = lossless.design, list(lossless.schedules)
    verdicts = [examiner.examine(design, s, schedules[s]) for s in operator.each]
    publish(lossless, failures_of(study, verdicts))
    if not any(verdict.problems for verdict in verdicts):
        return
    reserves = [verdict.errors for verdict in verdicts]
    closed = np.any([schedule.fed | schedule.synced for schedule in schedules], axis=(0, 2))
    design = replace(design, kept_open=frozenset(np.flatnonzero(~closed).tolist()).difference(design.smart))

    def attempt(
        design: Design, trials: dict[int, Reserves], *, same_loads: bool
    ) -> dict[int, tuple[Schedule, Verdict]]:
        operator.reserves = trials
        guides = {s: _guide(Frame(study, design), schedules[s], same_loads) for s in trials}
        found = operator.complete(design, guides, required=False)
        return {s: (schedule, examiner.examine(design, s, schedule)) for s, (schedule, _) in found.items()}

    def report() -> None:
        objective = operator.objective(design, [schedule.value for schedule in schedules])
        failures = failures_of(study, verdicts)
        logger.debug("With reserves for AC: %.4f, and %d steps fail", objective, sum(map(len, failures.values())))
        publish(Solution(design, tuple(schedules), objective, tuple(reserves)), failures)

    larger = _enlarged(study, design, schedules, reserves)
    if larger != design:
        found = attempt(larger, dict(enumerate(reserves)), same_loads=True)
        if len(found) == len(schedules):
            design, schedules, verdicts = (
                larger,
                [found[s][0] for s in operator.each],
                [found[s][1] for s in operator.each],
            )
            report()
    hopeless: set[int] = set()
    for done in range(_ROUNDS):
        failing = [s for s in operator.each if verdicts[s].problems and s not in hopeless]
        trials = {s: largest([reserves[s], verdicts[s].errors.times(1 + _GROWTH * (done + 1))]) for s in failing}
        if not trials:
            break
        found = attempt(design, trials, same_loads=True)
        hopeless |= trials.keys() - found.keys()
        for s, (schedule, verdict) in found.items():
            schedules[s], verdicts[s], reserves[s] = schedule, verdict, trials[s]
        report()
    easing = [s for s in operator.each if schedules[s].value > (1 - _NOTABLE_LOSS) * lossless.schedules[s].value]
    for _ in range(_EASING_ROUNDS):
        trials = {s: reserves[s].halfway_to(verdicts[s].errors) for s in easing if not verdicts[s].problems}
        found = attempt(design, trials, same_loads=False)
        easing = [s for s, (new, verdict) in found.items() if not verdict.problems and new.value < schedules[s].value]
        for s in easing:
            (schedules[s], verdicts[s]), reserves[s] = found[s], trials[s]
        report()


def _enlarged(study: Study, design: Design, schedules: Sequence[Schedule], reserves: Sequence[Reserves]) -> Design:
    """New batteries with room for their reserves, within the budgets. Ratings keep their ratio, and so their shares."""
    new, s, (mva, mwh) = is_new(design), study.settings, sizes_of(design).reshape(2, -1)
    if not new.any():
        return design
    homes, pairs = (
        study.feeder.homes[[battery.bus for battery in design.batteries]],
        list(zip(schedules, reserves, strict=True)),
    )
    rating = np.max([3 * linear.phase_mva(plan.output) + extra.mva[homes] for plan, extra in pairs], axis=(0, 2))
    used = np.max(
        [study.step_h * plan.output[:, :3].sum(axis=1).cumsum(axis=1) + extra.mwh[homes] for plan, extra in pairs],
        axis=(0, 2),
    )
    usable = (s.soc_start_percent - s.soc_min_percent) / 100
    wanted = [mva * max(1, (rating / mva)[new].max()), np.maximum(mwh, used / usable) if usable else mwh]
    for sizes, present, budget in zip(wanted, (mva, mwh), (s.budget_mva, s.budget_mwh), strict=True):
        sizes[new] *= 1 + 1e-6 * (sizes > present)[new]
        sizes[new] *= min(1, budget / sizes[new].sum())
    return with_sizes(design, within_budgets(Frame(study, design), np.concatenate(wanted)))


def _guide(frame: Frame, schedule: Schedule, same_loads: bool) -> Guide:
    """A schedule's actions, in the order of the frame's variables."""
    feeder, design = frame.study.feeder, frame.design
    assert design is not None
    started = {feeder.homes[battery.bus]: on for battery, on in zip(design.batteries, schedule.started, strict=True)}
    # A switch has fed the side that became live when it closed.
    feeds = [
        schedule.fed[e] & (schedule.fed[e] == schedule.live[feeder.links[e].segments[side]]).all()
        for e, side in frame.arcs
    ]
    statuses = np.array([*(started[m] for m in frame.slots), *feeds, *schedule.synced[list(frame.sync_links)]], float)
    loads = schedule.on[[members[0] for members in frame.study.pick_ups]].astype(float)
    return Guide(statuses.reshape(-1, frame.study.n_steps), schedule.value, loads=loads if same_loads else None)
