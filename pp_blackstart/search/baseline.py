"""The baseline: the best plan with nothing bought or, if nothing may be, with no source started."""

import contextlib
from dataclasses import replace

from pp_blackstart.model.scope import Scope
from pp_blackstart.search.design.placement import can_join
from pp_blackstart.search.improve.candidates import Job
from pp_blackstart.search.improve.rounds import Rounds
from pp_blackstart.search.loop import search
from pp_blackstart.search.search_state import GapTargets, SearchState
from pp_blackstart.search.solver.clock import Clock, Stopped
from pp_blackstart.search.solver.workers import Workers
from pp_blackstart.study.feeder import Design
from pp_blackstart.study.initial_state import InitialState, LoadHistory
from pp_blackstart.study.study import Study
from pp_blackstart.support.errors import NoPlan

# The benefit is a difference, and may be small. So the baseline is held to this share of the requested gap.
_GAP_SHARE = 0.1
# A baseline without sources gets more than its walk only if a draft promises this share of the benefit.
_FLATTERY = 0.05


class Baseline:
    """It begins with a walk, and offers each plan to `standing`. AC is left out where not even the grid holds there."""

    def __init__(self, study: Study, standing: SearchState, workers: Workers, clock: Clock, *, ac_safe: bool) -> None:
        self._study, self._standing, self._bare = study, standing, _bare_study(study)
        for in_ac in dict.fromkeys([ac_safe, False]):
            job, self.ac_safe = Job.of(self._bare, ac_safe=in_ac), in_ac
            self._planning = Rounds(job, SearchState(GapTargets(_GAP_SHARE * standing.targets.gap, 1)), workers, clock)
            if (failing := self._planning.walk()) is None:
                self._offer()
                return
            name = study.scenarios[study.playbooks[failing][-1]].name
        raise NoPlan(
            f"In scenario {name!r} the loads and PV that no switch parts from the grid break a voltage limit or a "
            "rating when the grid carries them alone, as it must be able to. Put a switch before them, or widen "
            "vm_min_pu, vm_max_pu or grid_mva."
        )

    def improve(self, clock: Clock, patience_s: float) -> None:
        """A poor baseline would flatter the benefit. A control room has no time to spare for that."""
        study, planning, benefit = self._study, self._planning, self._standing.baseline - self._standing.objective
        if study.initial_state.live or (self._standing.baseline_design is not None and not study.buying):
            return
        planning.clock = clock
        with contextlib.suppress(Stopped):
            if self._bare.existing.batteries:
                search(planning, [], patience_s)
            elif not study.settings.field_rules:
                planning.try_designs(1, planning.search_state.objective - _FLATTERY * abs(benefit))
        self._offer()

    def _offer(self) -> None:
        """Equipment that the baseline has but does not start still counts with its cost."""
        study, solution, cost_of = self._study, self._planning.search_state.solution, self._study.market.cost_of
        assert solution is not None
        idle_cost = 0.0 if study.today else cost_of(study.existing) - cost_of(solution.design)
        self._standing.offer_baseline(solution, idle_cost)
        may_buy_nothing = study.settings.money and not (study.existing.batteries or study.market.required_segments)
        if self._standing.baseline_design is not None and (may_buy_nothing or not study.buying):
            self._standing.offer_plan(solution, is_walked=True)


def idle_design(study: Study) -> Design | None:
    """The design of which any plan is a baseline too, if there is one."""
    same = (study.buying or study.priced_out or not study.existing.batteries) and study.today is None
    return study.existing if same and study.time.due_step is None else None


def _bare_study(study: Study) -> Study:
    """It has no deadline for critical load."""
    study = study.today or study
    equipment = study.existing if study.buying or study.priced_out else Design((), study.existing.smart)
    settings = replace(study.settings, critical_within_min=None)
    bare = replace(study, buying=False, priced_out=False, existing=equipment, settings=settings)
    bare = bare if equipment.batteries else replace(bare, initial_state=_without_sources(study))
    return replace(bare, joinable=can_join(Scope(bare)))


def _without_sources(study: Study) -> InitialState:
    """The islands have just gone dark."""
    onset, links = study.initial_state, study.feeder.links
    live = frozenset(study.topology.reachable(onset.live.intersection(study.topology.grid_segments), onset.closed))
    closed = frozenset(e for e in onset.closed if links[e].segments[0] in live)
    spells = {
        k: tuple(
            LoadHistory(False, 0.0, 0.0)
            if x.on and study.feeder.bus_segments[study.feeder.loads[k].bus] not in live
            else x
            for x in own
        )
        for k, own in onset.load_histories.items()
    }
    return replace(
        onset,
        live=live,
        closed=closed,
        links_to_open=onset.links_to_open & closed,
        p_mw={},
        frequency_drop_hz={},
        load_histories=spells,
    )
