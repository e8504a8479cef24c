"""Walk the playbooks of a study, and say which policies are worth trying.

A walk is a greedy heuristic that builds one scenario's schedule step by step. A playbook is a set of scenarios that
differ only in their outage's length, so that their schedules have to agree until the grid is back.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pp_blackstart.model.scope import Scope, Shortcuts
from pp_blackstart.search.switching.routes import GridTree
from pp_blackstart.search.walk.circuit import Circuits
from pp_blackstart.search.walk.items import Items
from pp_blackstart.search.walk.policy import CAUTIONS, HOLD_TIMES_MIN, Policy
from pp_blackstart.search.walk.supply import WalkStuck
from pp_blackstart.search.walk.walk import Walk
from pp_blackstart.study.design import Design
from pp_blackstart.study.limits.requirements import ends_tied
from pp_blackstart.study.risk import Risk
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Schedule, rising_edges
from pp_blackstart.study.study import Study
from pp_blackstart.study.transients.switching_events import keeps_transient_limits
from pp_blackstart.validation.ac.reserves import AcCheck

# A playbook is walked at most so often with one policy. A tuning choice.
_MAX_ATTEMPTS = 7
# So many attempts bar only the items that went off too soon. Later ones bar whole steps. A tuning choice.
_CAREFUL_ATTEMPTS = 3


@dataclass(frozen=True, eq=False)
class WalkResult:
    """A valid walk of a playbook.

    Attributes:
        policy: The policy with which it was made.
        schedules: One for each of the playbook's scenarios.
        value: The mean of their values, weighted by probability. Lower is better.
    """

    policy: Policy
    schedules: Sequence[Schedule]
    value: float


class Walker:
    """Makes the walks of one study, which share its circuits and AC power flows.

    `tick` is called in each step of each walk, and may raise to end it. The methods take a playbook by its position in
    `Study.playbooks`.
    """

    def __init__(self, study: Study, shortcuts: Shortcuts, tick: Callable[[], None] = lambda: None) -> None:
        self.study = study
        self.risk = Risk(study)
        self.tick = tick
        self.circuits = Circuits(Items(Scope(study, exact=True, shortcuts=shortcuts)))
        self.ac_check = AcCheck(study)

    def walk(self, design: Design, playbook: int, policy: Policy, *, in_ac: bool = False) -> WalkResult | None:
        """Walk each scenario of the playbook, and return None unless all their schedules keep the rules.

        An item that a walk has to drop too soon is barred from coming on in that step, and the playbook is walked
        again. If other load keeps taking its place, nothing may come on in that step. With `in_ac`, each step also has
        to hold in the AC power flow.
        """
        scenarios = [self.study.scenarios[member] for member in self.study.playbooks[playbook]]
        power_flows = self.ac_check.power_flows if in_ac else []
        barred = np.zeros((self.circuits.items.n_items, self.study.n_steps), bool)
        for attempt in range(_MAX_ATTEMPTS):
            walks = [
                Walk(self.circuits, design, scenario, scenarios, policy, power_flows, barred) for scenario in scenarios
            ]
            try:
                schedules = [walk.run(self.tick) for walk in walks]
            except WalkStuck:
                return None
            regretted = np.any([walk.regretted_pickups() for walk in walks], axis=0)
            if not regretted.any():
                return self._result_if_valid(design, playbook, policy, schedules)
            if barred[regretted].all():
                # Another attempt would go the same way.
                return None
            if attempt < _CAREFUL_ATTEMPTS:
                barred |= regretted
            else:
                barred[:, regretted.any(axis=0)] = True
        return None

    def _result_if_valid(
        self, design: Design, playbook: int, policy: Policy, schedules: Sequence[Schedule]
    ) -> WalkResult | None:
        for member, schedule in zip(self.study.playbooks[playbook], schedules, strict=True):
            if not self._is_valid(design, self.study.scenarios[member], schedule):
                return None
        value = self.risk.member_shares[playbook] @ [schedule.value for schedule in schedules]
        return WalkResult(policy, schedules, float(value))

    def _is_valid(self, design: Design, scenario: Scenario, schedule: Schedule) -> bool:
        """Return whether the schedule keeps the rules that a walk does not ensure step by step."""
        study = self.study
        if design.batteries and not study.settings.may_switch_off:
            # A walk leaves out what it cannot take over from the initial state, and that switches it off.
            hands_over = study.window(scenario).hands_over.any(axis=0)
            switches_off = schedule.stopping.any(axis=0) | schedule.opening.any(axis=0)
            if (switches_off & ~hands_over).any():
                return False
        return ends_tied(study, scenario, schedule) and keeps_transient_limits(study, design, scenario, schedule)

    def _longest_outage(self, playbook: int) -> Scenario:
        return self.study.scenarios[self.study.playbooks[playbook][0]]

    def grid_trees(self, design: Design, playbook: int) -> list[GridTree]:
        """Return the rules for the grid's tree that can give different trees. The field rules allow only one."""
        study = self.study
        if study.settings.field_rules:
            return [GridTree.NORMAL]
        trees = [GridTree.SOONEST]
        if study.topology.is_meshed:
            if self._longest_outage(playbook).damage or study.initial_state.live:
                trees.append(GridTree.NORMAL)
            if design.smart:
                trees += [GridTree.TYING, GridTree.SMART]
        return trees

    def policies(self, design: Design, playbook: int) -> Iterator[Policy]:
        """Yield the usual policy, and then those that can give another plan for this playbook."""
        yield Policy()
        sources_are_running = bool(self.study.initial_state.p_mw)
        if sources_are_running:
            for tree in self.grid_trees(design, playbook)[1:]:
                yield Policy(tree=tree)
        if design.batteries and self.study.settings.may_switch_off:
            yield Policy(hold_min=0.0)
            yield Policy(hold_min=60.0)
            if self._sun_rises_during_outage(self._longest_outage(playbook)):
                for hold_min in HOLD_TIMES_MIN:
                    yield Policy(hold_min=hold_min, restart=True)

    def _sun_rises_during_outage(self, scenario: Scenario) -> bool:
        """Return whether the PV rises above half its peak after the first step, and before the grid is back."""
        return_step = self.study.time.grid_return_step(scenario)
        sun = self.study.demand.multipliers(scenario, "pv").sum(axis=0)[:return_step]
        is_sunny = sun > sun.max(initial=0) / 2
        return bool(rising_edges(is_sunny)[1:].any())

    def first_valid_walk(
        self, design: Design, playbook: int, policies: Sequence[Policy], *, in_ac: bool = False
    ) -> WalkResult | None:
        """Return the walk with the first of these policies that gives a valid plan.

        If none does, it falls back on more caution, then on a plan in which only the grid acts, and at last on one in
        which the grid does not even grow. None means that the grid cannot carry the segment in which it lies, which
        the paper's rules ask of it.
        """
        to_try = list(policies)
        if policies and not self.study.settings.may_switch_off:
            to_try += [replace(policies[0], caution=caution) for caution in CAUTIONS]
        source_segments = frozenset(self.study.feeder.segment_of(battery) for battery in design.batteries)
        to_try += [Policy(tree=tree, idle_segments=source_segments) for tree in GridTree]
        to_try.append(Policy(idle_segments=source_segments, grid_grows=False))
        for policy in dict.fromkeys(to_try):
            result = self.walk(design, playbook, policy, in_ac=in_ac)
            if result is not None:
                return result
        return None
