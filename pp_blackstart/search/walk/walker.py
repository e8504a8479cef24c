"""The walks of a playbook, and the policies that are worth trying for it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pp_blackstart.model.scope import Scope, Shortcuts
from pp_blackstart.search.switching.routes import GridTree
from pp_blackstart.search.walk.circuit import Circuits
from pp_blackstart.search.walk.items import Items
from pp_blackstart.search.walk.policy import CAUTIONS, HOLD_TIMES_MIN, Policy
from pp_blackstart.search.walk.supply import Stuck
from pp_blackstart.search.walk.walk import Walk
from pp_blackstart.study.feeder import Design
from pp_blackstart.study.limits.requirements import ends_tied
from pp_blackstart.study.risk import Risk
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Schedule, rising_edges
from pp_blackstart.study.study import Study
from pp_blackstart.study.transients.switching_events import keeps_transient_limits
from pp_blackstart.validation.ac.reserves import AcCheck

# A playbook is walked at most so often with one policy. After so many of those walks, whole steps are barred.
_MOST_WALKS, _CAREFUL_WALKS = 7, 3


@dataclass(frozen=True, eq=False)
class WalkResult:
    """A playbook's schedules, and their mean value."""

    policy: Policy
    schedules: Sequence[Schedule]
    value: float


class Walker:
    """`tick` is called in each step of each walk, and may raise to end it."""

    def __init__(self, study: Study, shortcuts: Shortcuts, tick: Callable[[], None] = lambda: None) -> None:
        self.study, self.risk, self.tick = study, Risk(study), tick
        self.circuits = Circuits(Items(Scope(study, exact=True, shortcuts=shortcuts)))
        self.ac_check = AcCheck(study)

    def walk(self, design: Design, s: int, policy: Policy, *, in_ac: bool = False) -> WalkResult | None:
        """None unless every scenario of the playbook keeps the rules.

        What a walk has to drop too soon is barred from coming on in that step, and the playbook is walked again.
        If other load keeps taking its place, nothing may come on in that step.
        """
        playbook = [self.study.scenarios[k] for k in self.study.playbooks[s]]
        engines = self.ac_check.power_flows if in_ac else []
        barred = np.zeros((len(self.circuits.items.segment_of_item), self.study.n_steps), bool)
        for attempt in range(_MOST_WALKS):
            walks = [Walk(self.circuits, design, x, playbook, policy, engines, barred) for x in playbook]
            try:
                schedules = [walk.run(self.tick) for walk in walks]
            except Stuck:
                return None
            regretted = np.any([walk.regretted() for walk in walks], axis=0)
            if not regretted.any():
                if not all(self._is_valid(design, *pair) for pair in zip(playbook, schedules, strict=True)):
                    return None
                return WalkResult(
                    policy, schedules, float(self.risk.member_shares[s] @ [own.value for own in schedules])
                )
            if (regretted <= barred).all():
                break
            barred |= regretted if attempt < _CAREFUL_WALKS else regretted.any(axis=0)
        return None

    def _is_valid(self, design: Design, scenario: Scenario, schedule: Schedule) -> bool:
        study = self.study
        # A walk leaves out what it cannot take over from the onset.
        hands_over = study.window(scenario).hands_over.any(axis=0)
        switched_off = (schedule.stopping.any(axis=0) | schedule.opening.any(axis=0)) & ~hands_over
        if design.batteries and not study.settings.may_switch_off and switched_off.any():
            return False
        return ends_tied(study, scenario, schedule) and keeps_transient_limits(study, design, scenario, schedule)

    def grid_trees(self, design: Design, s: int) -> list[GridTree]:
        """Those that can differ. Under the field rules the grid comes by its normal one."""
        if self.study.settings.field_rules:
            return [GridTree.NORMAL]
        meshed, damaged = self.study.topology.is_meshed, self.study.scenarios[self.study.playbooks[s][0]].damage
        trees = [GridTree.SOONEST] + [GridTree.NORMAL] * bool(meshed and (damaged or self.study.initial_state.live))
        return [*trees, GridTree.TYING, GridTree.SMART] if meshed and design.smart else trees

    def policies(self, design: Design, s: int) -> Iterator[Policy]:
        """The usual one, and those that can differ from it."""
        study, scenario = self.study, self.study.scenarios[self.study.playbooks[s][0]]
        sun = study.demand.multipliers(scenario, "pv").sum(axis=0)[: study.time.grid_return_step(scenario)]
        yield Policy()
        if study.initial_state.p_mw:
            yield from (Policy(tree=tree) for tree in self.grid_trees(design, s)[1:])
        if design.batteries and study.settings.may_switch_off:
            yield from (Policy(hold_min=0.0), Policy(hold_min=60.0))
            if rising_edges(sun > sun.max(initial=0) / 2)[1:].any():
                yield from (Policy(hold_min, restart=True) for hold_min in HOLD_TIMES_MIN)

    def first_valid_walk(
        self, design: Design, s: int, policies: Sequence[Policy], *, in_ac: bool = False
    ) -> WalkResult | None:
        """With the first of these that gives a valid plan. If need be only the grid acts, or not even that.

        None means that the grid cannot carry its own segment, which the paper's rules ask of it.
        """
        homes = frozenset(map(self.study.market.segment_of, design.batteries))
        cautions = () if self.study.settings.may_switch_off else CAUTIONS
        cautious = [replace(policy, caution=caution) for policy in policies[:1] for caution in cautions]
        idle = [Policy(tree=tree, unused=homes) for tree in GridTree]
        for policy in dict.fromkeys([*policies, *cautious, *idle, Policy(unused=homes, grows=False)]):
            if (walked := self.walk(design, s, policy, in_ac=in_ac)) is not None:
                return walked
        return None
