"""Turn a candidate into a plan: whole loads, sizes that fit them, and every step checked in AC.

In a playbook, the longest outage is the leader and gets its loads first. The other scenarios follow it until their own
grid is back, since until then nobody knows which of them it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pp_blackstart.model.valuation import objective_of
from pp_blackstart.search.dispatch.dispatcher import Dispatcher, ScenarioInput, SizeFreedom
from pp_blackstart.search.dispatch.dive import make_whole, whole_schedule
from pp_blackstart.search.improve.candidates import Candidate, Evaluator, Job, PlaybookSwitching
from pp_blackstart.search.improve.costly_segments import darken_costly_segments
from pp_blackstart.search.improve.sizing import MOST_SIZED_TOGETHER
from pp_blackstart.search.switching.intent import NEVER
from pp_blackstart.search.switching.pruning import prune_switching
from pp_blackstart.study.design import Design
from pp_blackstart.study.limits.requirements import ends_tied
from pp_blackstart.study.solution.accessories import with_needed_accessories
from pp_blackstart.study.solution.schedule import Reserves, Schedule, Solution
from pp_blackstart.study.transients.switching_events import keeps_transient_limits

# Where no whole loads suit islands that join, they join so many steps later (a tuning choice), and then never.
_JOIN_DELAYS = (3, NEVER)
# Values that differ by less than this, or that agree to so many digits, are the same but for rounding.
SAME_VALUE, SAME_VALUE_DIGITS = 1e-9, 9

# The inputs of one playbook's scenarios, the longest outage first.
PlaybookInputs = dict[int, ScenarioInput]


@dataclass(frozen=True, eq=False)
class PlaybookPlan:
    """The plan of one playbook.

    Attributes:
        schedules: The schedule of each of its scenarios, the longest outage first.
        inputs: The inputs from which the dispatch made them, with their loads held. It is empty for a walk's plan.
        value: The weighted sum of the schedules' values.
    """

    schedules: list[Schedule]
    inputs: PlaybookInputs
    value: float

    @property
    def is_walked(self) -> bool:
        """Whether it comes from a walk, whose set-points move more than they need to."""
        return not self.inputs


@dataclass(frozen=True, eq=False)
class AssembledPlan:
    """A plan for the whole study, both by playbook and as the solution that the search hands back."""

    playbooks: tuple[PlaybookPlan, ...]
    solution: Solution


def realize(evaluator: Evaluator, candidate: Candidate, *, any_surge_excuses: bool = False) -> AssembledPlan | None:
    """Turn a candidate with all playbooks into a plan, or return None if a playbook gets none.

    The new batteries first grow where whole loads gain by it, and then shrink to what those loads need. `Dispatcher`
    explains `any_surge_excuses`.
    """
    design = candidate.design
    all_inputs = [switching.inputs for switching in candidate.playbooks.values()]
    if evaluator.study.buying:
        design, all_inputs = _grow_for_whole_loads(evaluator, design, all_inputs)
        if len(all_inputs) <= MOST_SIZED_TOGETHER:
            design, all_inputs = _fit_sizes_to_loads(evaluator, design, all_inputs, any_surge_excuses=any_surge_excuses)
    plans = []
    for playbook, inputs in enumerate(all_inputs):
        plan = plan_playbook(evaluator, design, playbook, inputs, any_surge_excuses=any_surge_excuses)
        if plan is None:
            plan = _fallback_plan(evaluator, design, playbook, candidate.playbooks[playbook])
        plans.append(plan)
    pruned = [prune_plan(evaluator, design, playbook, plan) for playbook, plan in enumerate(plans)]
    # Pruning can part two segments that came on together, which takes a switch.
    variants = [pruned, plans] if evaluator.study.settings.money else [pruned]
    return cheapest_plan([assemble_plan(evaluator.job, design, variant) for variant in variants])


def cheapest_plan(plans: Sequence[AssembledPlan | None]) -> AssembledPlan | None:
    """Return the plan with the lowest objective, the first of equal ones, or None if there is none."""
    return min(filter(None, plans), key=lambda plan: round(plan.solution.objective, SAME_VALUE_DIGITS), default=None)


def _grow_for_whole_loads(
    evaluator: Evaluator, design: Design, all_inputs: list[PlaybookInputs]
) -> tuple[Design, list[PlaybookInputs]]:
    """Make each leader's loads whole while the sizes may grow, the likeliest playbook first.

    It returns the larger design, and the inputs with those loads held.
    """
    held = [dict(inputs) for inputs in all_inputs]
    for inputs in sorted(held, key=lambda inputs: -_total_weight(inputs)):
        leader, leader_input = _leader(evaluator, inputs)
        if leader_input.on is not None:
            continue
        dispatcher = Dispatcher(evaluator.context, design, {leader: leader_input}, SizeFreedom.LARGER)
        if make_whole(dispatcher, leader):
            design = dispatcher.design
            inputs[leader] = _with_loads_held(dispatcher, leader)
    return design, held


def _fit_sizes_to_loads(
    evaluator: Evaluator, design: Design, all_inputs: list[PlaybookInputs], *, any_surge_excuses: bool
) -> tuple[Design, list[PlaybookInputs]]:
    """Choose the sizes for all playbooks together, with the loads that are held. If that fails, nothing changes."""
    by_scenario = {k: scenario for inputs in all_inputs for k, scenario in inputs.items()}
    dispatcher = Dispatcher(
        evaluator.context, design, by_scenario, SizeFreedom.FREE, any_surge_excuses=any_surge_excuses
    )
    dispatcher.optimise_sizes()
    dispatcher.check_all_limits()
    dispatcher.correct_for_ac()
    if not dispatcher.keeps_limits:
        return design, all_inputs
    updated = [{k: replace(dispatcher.updated_input(k), on=inputs[k].on) for k in inputs} for inputs in all_inputs]
    return dispatcher.design, updated


def _total_weight(inputs: PlaybookInputs) -> float:
    return sum(scenario.weight for scenario in inputs.values())


def _with_loads_held(dispatcher: Dispatcher, scenario_index: int) -> ScenarioInput:
    """Return a scenario's input with the loads of the present point, and without the hours that it had as a leader."""
    return replace(dispatcher.updated_input(scenario_index, hold_loads=True), hours=None)


def _leader(evaluator: Evaluator, inputs: PlaybookInputs) -> tuple[int, ScenarioInput]:
    """Return a playbook's longest outage, and an input for it whose steps count for all scenarios that follow it.

    Under the field rules, critical load counts as if that outage were certain, so that its energy is kept for it.
    """
    study, items = evaluator.study, evaluator.items
    leader = next(iter(inputs))
    weighted_hours = []
    for k, scenario_input in inputs.items():
        hours = scenario_input.weight * study.window(study.scenarios[k]).served_h
        if k != leader:
            hours[:, study.time.grid_return_step(study.scenarios[k]) :] = 0
        weighted_hours.append(hours)
    item_hours = np.sum(weighted_hours, axis=0)[items.segment_of_item]
    if study.settings.field_rules:
        served_h = study.window(study.scenarios[leader]).served_h
        item_hours[items.is_critical] = _total_weight(inputs) * served_h[items.segment_of_item[items.is_critical]]
    return leader, replace(inputs[leader], hours=item_hours)


def plan_playbook(
    evaluator: Evaluator, design: Design, playbook: int, inputs: PlaybookInputs, *, any_surge_excuses: bool = False
) -> PlaybookPlan | None:
    """Make the loads of a playbook's scenarios whole, with fixed sizes. Return None if one gets no valid schedule."""
    study = evaluator.study
    leader, leader_input = _leader(evaluator, inputs)
    leading = Dispatcher(
        evaluator.context, design, {leader: leader_input}, SizeFreedom.FIXED, any_surge_excuses=any_surge_excuses
    )
    schedules, held_inputs = [], {}
    for k, scenario_input in inputs.items():
        dispatcher = (
            leading
            if k == leader
            else _follower(design, k, scenario_input, leading, any_surge_excuses=any_surge_excuses)
        )
        schedule = whole_schedule(dispatcher, k, ac_safe=evaluator.job.ac_safe)
        if schedule is None or not keeps_transient_limits(study, design, study.scenarios[k], schedule):
            return None
        if not ends_tied(study, study.scenarios[k], schedule):
            return None
        schedules.append(schedule)
        held_inputs[k] = _with_loads_held(dispatcher, k)
    return _playbook_plan(evaluator, playbook, schedules, held_inputs)


def _follower(
    design: Design, scenario_index: int, scenario_input: ScenarioInput, leading: Dispatcher, *, any_surge_excuses: bool
) -> Dispatcher:
    """Return the program of a scenario that does what the solved `leading` program does until its grid is back."""
    study = leading.context.study
    ((leader, leader_block),) = leading.scenario_blocks.items()
    n_shared = study.time.grid_return_step(study.scenarios[scenario_index])
    reserves = _spliced_reserves(leading.reserves.get(leader), scenario_input.reserves, n_shared)
    free_input = replace(scenario_input, on=None, reserves=reserves)
    dispatcher = Dispatcher(
        leading.context, design, {scenario_index: free_input}, SizeFreedom.FIXED, any_surge_excuses=any_surge_excuses
    )
    block = dispatcher.scenario_blocks[scenario_index]
    block.follow(leader_block, leading.point, n_shared)
    # Loads that it came with are held only if they agree with the leader's.
    on = scenario_input.on
    if on is not None and (on[:, :n_shared] == block.loads.forced[:, :n_shared]).all():
        block.loads.fix_statuses(on)
    return dispatcher


def _spliced_reserves(leader: Reserves | None, follower: Reserves | None, n_shared: int) -> Reserves | None:
    """Return the leader's reserves in the shared steps and the follower's after them, or else just the leader's."""
    if leader is None or follower is None:
        return leader
    arrays = [
        np.concatenate([before[..., :n_shared], after[..., n_shared:]], axis=-1)
        for before, after in zip(leader.arrays(), follower.arrays(), strict=True)
    ]
    spliced = Reserves(*arrays)
    if 0 < n_shared < follower.mwh.shape[1]:
        # The reserve of energy adds up over the steps, so it goes on from where the leader's stands.
        spliced.mwh[:, n_shared:] += (leader.mwh - follower.mwh)[:, [n_shared - 1]]
    return spliced


def _fallback_plan(
    evaluator: Evaluator, design: Design, playbook: int, switching: PlaybookSwitching
) -> PlaybookPlan | None:
    """Return a plan for a playbook whose switching no whole loads suit.

    Its islands may have to be balanced too finely once they have joined, so they are tried with later joins. The last
    resort is a walk.
    """
    joins = switching.intent.join_steps
    if (joins < NEVER).any():
        joined_at = switching.longest.synchronizing.argmax(axis=1)
        for delay in _JOIN_DELAYS:
            intent = replace(switching.intent, join_steps=np.maximum(joins, joined_at + delay))
            delayed = evaluator.from_intent(design, playbook, switching.origin, intent, like=switching)
            if delayed is None:
                continue
            darkened = darken_costly_segments(evaluator, design, playbook, delayed).switching
            if (plan := plan_playbook(evaluator, design, playbook, darkened.inputs)) is not None:
                return plan
    return walk_playbook(evaluator, design, playbook)


def walk_playbook(evaluator: Evaluator, design: Design, playbook: int, *, is_idle: bool = False) -> PlaybookPlan | None:
    """Return a playbook's plan from the first walk that is valid, or None. If it `is_idle`, no source starts."""
    policies = [] if is_idle else evaluator.ranked_policies(design, playbook)
    walk = evaluator.walker.first_valid_walk(design, playbook, policies, in_ac=evaluator.job.ac_safe)
    if walk is None:
        return None
    return _playbook_plan(evaluator, playbook, list(walk.schedules), inputs={})


def prune_plan(evaluator: Evaluator, design: Design, playbook: int, plan: PlaybookPlan | None) -> PlaybookPlan | None:
    """Return the plan without the segments and sources that are live for no purpose, if it does as well then."""
    study = evaluator.study
    if plan is None or not study.settings.may_switch_off:
        return plan
    sequences = prune_switching(study, design, playbook, plan.schedules)
    if all(sequence.key == schedule.key for sequence, schedule in zip(sequences, plan.schedules, strict=True)):
        return plan
    inputs = {}
    for k, sequence, schedule in zip(study.playbooks[playbook], sequences, plan.schedules, strict=True):
        unpruned = plan.inputs.get(k) or ScenarioInput(schedule, evaluator.job.weights[k])
        inputs[k] = replace(unpruned, switching=sequence, on=evaluator.items.pick_ups_on(schedule.on))
    pruned = plan_playbook(evaluator, design, playbook, inputs)
    if pruned is not None and pruned.value <= plan.value + SAME_VALUE:
        return pruned
    return plan


def _playbook_plan(
    evaluator: Evaluator, playbook: int, schedules: list[Schedule], inputs: PlaybookInputs
) -> PlaybookPlan:
    weights = evaluator.job.weights[evaluator.study.playbooks[playbook]]
    return PlaybookPlan(schedules, inputs, value=float(weights @ [schedule.value for schedule in schedules]))


def assemble_plan(job: Job, design: Design, playbooks: Sequence[PlaybookPlan | None]) -> AssembledPlan | None:
    """Put the plans of all playbooks together and work out the accessories and the objective.

    It returns None if a playbook has no plan, or if the accessories pass the budget.
    """
    study = job.study
    plans = tuple(plan for plan in playbooks if plan is not None)
    if len(plans) < len(playbooks):
        return None
    schedules = tuple(study.in_scenario_order([plan.schedules for plan in plans]))
    design = with_needed_accessories(study, design, schedules)
    if study.buying and not study.market.can_afford(design):
        return None
    objective = objective_of(study, design, schedules)
    known_reserves = {k: scenario.reserves for plan in plans for k, scenario in plan.inputs.items()}
    reserves = tuple(known_reserves.get(k) or Reserves.zero(study) for k in range(len(study.scenarios)))
    return AssembledPlan(plans, Solution(design, schedules, objective, reserves, job.shortcuts.bundles))
