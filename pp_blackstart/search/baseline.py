"""The baseline, against which a plan's benefit is measured.

It is the best plan with nothing bought. In a study that buys nothing anyway, it is the best plan with no source
started.
"""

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
from pp_blackstart.study.design import Design
from pp_blackstart.study.initial_state import InitialState, LoadHistory
from pp_blackstart.study.offers import without_offers
from pp_blackstart.study.study import Study
from pp_blackstart.support.errors import NoPlan

# The benefit is a difference, and may be small. So the baseline is held to this share of the requested gap.
_GAP_SHARE = 0.1
# A baseline without sources is planned beyond its walk only if that promises to gain this share of the benefit.
# Both shares are tuning choices.
_LEAST_GAIN_SHARE = 0.05


class Baseline:
    """The search for the baseline, which hands its plans to the main search's state.

    It makes its first plan at once, by the walk: the greedy heuristic that needs no solver. It raises `NoPlan` if even
    that finds none.

    Attributes:
        ac_safe: Whether plans can be held to the AC power flow. It is False if that is not wanted, and also if not
            even the grid alone holds in AC.
    """

    def __init__(
        self, study: Study, search_state: SearchState, workers: Workers, clock: Clock, *, ac_safe: bool
    ) -> None:
        self._study, self._search_state = study, search_state
        self._baseline_study = _baseline_study(study)
        targets = GapTargets(gap=_GAP_SHARE * search_state.targets.gap, benefit_gap=1)
        attempts = [True, False] if ac_safe else [False]
        for with_ac in attempts:
            self.ac_safe = with_ac
            self._rounds = Rounds(Job.of(self._baseline_study, ac_safe=with_ac), SearchState(targets), workers, clock)
            failing_playbook = self._rounds.walk()
            if failing_playbook is None:
                self._offer()
                return
            name = study.scenarios[study.playbooks[failing_playbook][-1]].name
        raise NoPlan(
            f"In scenario {name!r} the loads and PV that no switch parts from the grid break a voltage limit or a "
            "rating when the grid carries them alone, as it must be able to. Put a switch before them, or widen "
            "vm_min_pu, vm_max_pu or grid_mva."
        )

    def improve(self, clock: Clock, patience_s: float) -> None:
        """Look for a better baseline until `clock` runs out, since a poor one would overstate the benefit."""
        study, rounds, search_state = self._study, self._rounds, self._search_state
        if study.initial_state.live:
            # A control room that replans has no time to spare for this.
            return
        if search_state.baseline_design is not None and not study.buying:
            # Each plan of the main search is a baseline too.
            return
        benefit = search_state.baseline - search_state.objective
        rounds.clock = clock
        with contextlib.suppress(Stopped):
            if self._baseline_study.existing.batteries:
                search(rounds, [], patience_s)
            elif not study.settings.field_rules:
                # Under the field rules the timetable leaves nothing to plan without a source.
                cutoff = rounds.search_state.objective - _LEAST_GAIN_SHARE * abs(benefit)
                rounds.try_next_design(cutoff)
        self._offer()

    def _offer(self) -> None:
        """Hand the best baseline so far to the main search: as its baseline, and as a plan if it is a valid one."""
        study, solution = self._study, self._rounds.search_state.solution
        assert solution is not None
        # Equipment that the baseline has but does not start still counts with its cost.
        idle_cost = 0.0 if study.today else study.market.cost_of(study.existing) - study.market.cost_of(solution.design)
        self._search_state.offer_baseline(solution, idle_cost)
        may_buy_nothing = study.settings.money and not (study.existing.batteries or study.market.required_segments)
        if self._search_state.baseline_design is not None and (may_buy_nothing or not study.buying):
            self._search_state.offer_plan(solution, is_walked=True)


def baseline_design(study: Study) -> Design | None:
    """Return the design whose plans in this study are baselines too, or None if the baseline is another problem.

    That is so if the baseline has other equipment or another feeder, or if the study has a deadline.
    """
    same_equipment = _baseline_runs_sources(study) or not study.existing.batteries
    if same_equipment and study.today is None and study.time.due_step is None:
        return study.existing
    return None


def _baseline_runs_sources(study: Study) -> bool:
    """Return whether the baseline may start the existing sources, which it may if a purchase is what is judged."""
    return study.buying or study.priced_out


def _baseline_study(study: Study) -> Study:
    """Return the study whose best plan is the baseline. It buys nothing, and has no deadline for critical load."""
    study = study.today or without_offers(study)
    equipment = study.existing if _baseline_runs_sources(study) else replace(study.existing, batteries=())
    settings = replace(study.settings, critical_within_min=None)
    baseline = replace(study, buying=False, priced_out=False, existing=equipment, settings=settings)
    if not equipment.batteries:
        baseline = replace(baseline, initial_state=_without_islands(study))
    return replace(baseline, joinable=can_join(Scope(baseline)))


def _without_islands(study: Study) -> InitialState:
    """Return the study's initial state as if its islands had just gone dark. What the grid supplies stays live."""
    state, feeder = study.initial_state, study.feeder
    live = frozenset(study.topology.reachable(state.live.intersection(study.topology.grid_segments), state.closed))
    closed = frozenset(link for link in state.closed if feeder.links[link].segments[0] in live)
    just_gone_dark = LoadHistory(on=False, on_min=0.0, dark_min=0.0)
    load_histories = dict(state.load_histories)
    for load, blocks in state.load_histories.items():
        if feeder.bus_segments[feeder.loads[load].bus] not in live:
            load_histories[load] = tuple(just_gone_dark if block.on else block for block in blocks)
    return replace(
        state,
        live=live,
        closed=closed,
        links_to_open=state.links_to_open & closed,
        p_mw={},
        frequency_drop_hz={},
        load_histories=load_histories,
    )
