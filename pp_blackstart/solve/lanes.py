"""The table of contents of the search: how each lane opens, and which moves it has."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import repeat

from pp_blackstart.feeder.onset import Onset, Spell
from pp_blackstart.feeder.types import Design
from pp_blackstart.model.deadline_penalty import worst_on_time
from pp_blackstart.model.scope import Scope
from pp_blackstart.solve.benders import Benders
from pp_blackstart.solve.branching import Branching
from pp_blackstart.solve.copper_plate import copper_plate_bound
from pp_blackstart.solve.loop import Lane, Move
from pp_blackstart.solve.placement import can_join
from pp_blackstart.solve.planning import Planning
from pp_blackstart.solve.programs import compiling_s
from pp_blackstart.solve.shortcuts import find_shortcuts
from pp_blackstart.solve.standing import Finding
from pp_blackstart.study.risk import Risk
from pp_blackstart.study.study import Study
from pp_blackstart.support.errors import NoPlan

_BASELINE_SHARE = 0.15
# With many scenarios, the baseline is worth an early effort only if it may rise by this share of the benefit.
_FLATTERY = 0.05
# After a proof, the plan's moves get as much work again as it took to find their last gain, and this much more.
_LAST_CHANCE, _HASTY_CHANCE = 2.0, 10.0
# A model waits until the other moves have had this multiple of the work of compiling it.
_MODEL_DEBT = 4.0


def improve_plan(
    study: Study, lane: Lane, other: Lane, given: Sequence[Finding], *, ac_safe: bool, patient: bool
) -> None:
    """Unless it is `patient`, it ends without a proof once it has gained nothing for a while."""
    known, shortcuts, baseline = lane.known, find_shortcuts(study), _baseline(study, lane, ac_safe=ac_safe)

    def publish(finding: Finding) -> None:
        """The search may not end before the baseline has had its chance, since a poor one flatters the benefit."""
        lane.report(replace(finding, opened=False))
        if finding.opened and not known.opened:
            # A control room has no time to spare for that.
            if apart and not study.onset.live:
                _open_baseline(
                    baseline, known.baseline - idle_cost(study, baseline.study), known.baseline - known.objective
                )
            lane.report(Finding(opened=True))

    # Without equipment, each plan is a baseline too.
    apart = study.buying or idle_design(study) is None
    planning = Planning(study, shortcuts, lane, publish, ac_safe=baseline.drafter.ground.examiner is not None)
    for finding in given:
        lane.report(finding)
    planning.walk()
    if known.solution is None and study.onset.live:
        # Only rules that switch nothing off can leave a walk stuck, and others need the time.
        return
    planning.draft()
    publish(Finding(opened=planning.rough.best is None))

    def proposals() -> Iterator[bool]:
        """The latest first, as it comes from the best informed model."""
        while True:
            if any_left := bool(known.proposals):
                planning.consider(known.proposals.pop())
            yield any_left

    def is_exhausted() -> bool:
        proven = known.optimum < math.inf or known.bound > worst_on_time(study)
        last_chance = _LAST_CHANCE if proven else math.inf if patient else _HASTY_CHANCE
        return not known.proposals and lane.clock.work > 2 * lane.last_gain + last_chance

    moves = [
        Move("proposals", proposals(), 2.0),
        *planning.moves(),
        *baseline.moves("baseline: ", _BASELINE_SHARE) * apart,
    ]
    lane.run(moves, other, lambda: (known.objective + planning.estimates) / 2 - known.bound, is_exhausted)


def _open_baseline(baseline: Planning, walked: float, benefit: float) -> None:
    baseline.draft()
    if baseline.rough is baseline.full or walked - baseline.rough.estimate > _FLATTERY * benefit:
        baseline.adopt(anyhow=True)
        baseline.settle()


def raise_bound(study: Study, lane: Lane, other: Lane) -> None:
    known, shortcuts, risk, moves = lane.known, find_shortcuts(study), Risk(study), []
    least = study.market.cost_of(study.existing) + study.market.cost_range[0] * study.buying
    lane.report(Finding(bound=least + risk.of_playbooks(risk.floors)))
    if study.settings.field_rules:
        lane.report(Finding(bound=copper_plate_bound(study, lane.clock)))
    if study.buying:
        moves.append(Move("cuts", Benders(Scope(study, shortcuts=shortcuts), lane).rounds(), 3.0))
    bounds = risk.floors.copy()
    # Bundles shut out plans, so the exact model would prove nothing.
    for name in ("coarse", "exact")[: 2 - shortcuts.bundled]:
        model = Branching(study, shortcuts, lane, bounds, exact=name == "exact")
        debt = _MODEL_DEBT * compiling_s(model.scope(), whole=study.buying)
        moves.append(Move(f"branching on the {name} model", model.rounds(), 1.0, debt))
    # Pyomo holds the interpreter, and would delay the first plan.
    lane.run([Move("waiting", repeat(False))], other, lambda: 0.0, lambda: known.solution is not None)
    if known.solution is not None:
        lane.run(moves, other, lambda: known.objective - known.bound, lambda: False)


def idle_design(study: Study) -> Design | None:
    """The design of which any plan is a baseline too, if there is one."""
    same = (study.buying or study.priced_out or not study.existing.batteries) and study.today is None
    return study.existing if same and study.time.due_step is None else None


def bare_study(study: Study) -> Study:
    """That of the baseline. Nothing is bought or, if nothing may be, no source starts. It has no deadline."""
    study = study.today or study
    equipment = study.existing if study.buying or study.priced_out else Design((), study.existing.smart)
    settings = replace(study.settings, critical_within_min=None)
    bare = replace(study, buying=False, priced_out=False, existing=equipment, settings=settings)
    bare = bare if equipment.batteries else replace(bare, onset=_without_sources(study))
    return replace(bare, joinable=can_join(Scope(bare)))


def idle_cost(study: Study, bare: Study) -> float:
    """Of the equipment that the baseline has but does not start."""
    return 0.0 if study.today else study.market.cost_of(study.existing) - study.market.cost_of(bare.existing)


def _without_sources(study: Study) -> Onset:
    """The islands have just gone dark."""
    onset, links = study.onset, study.feeder.links
    live = frozenset(study.topology.reached(onset.live.intersection(study.topology.grids), onset.closed))
    closed = frozenset(e for e in onset.closed if links[e].segments[0] in live)
    spells = {
        k: tuple(
            Spell(False, 0.0, 0.0) if x.on and study.feeder.homes[study.feeder.loads[k].bus] not in live else x
            for x in own
        )
        for k, own in onset.spells.items()
    }
    return replace(onset, live=live, closed=closed, surplus=onset.surplus & closed, p_mw={}, sag_hz={}, spells=spells)


def _baseline(study: Study, lane: Lane, *, ac_safe: bool) -> Planning:
    """With its first plan. It leaves AC out where not even the grid alone holds there."""
    bare = bare_study(study)
    cost = idle_cost(study, bare)
    may_buy_nothing = study.settings.money and not (study.existing.batteries or study.market.required)
    is_plan = idle_design(study) is not None and (may_buy_nothing or not study.buying)

    def publish(finding: Finding) -> None:
        if (found := finding.solution) is not None:
            lane.report(Finding(found if is_plan else None, found.objective + cost, walked=True, without=found))

    baseline = Planning(bare, find_shortcuts(bare), lane, publish, ac_safe=ac_safe)
    if (failing := baseline.walk()) is None:
        return baseline
    if ac_safe:
        return _baseline(study, lane, ac_safe=False)
    raise NoPlan(
        f"In scenario {study.scenarios[study.playbooks[failing][-1]].name!r} the loads and PV that no switch parts "
        "from the grid break a voltage limit or a rating when the grid carries them alone, as it must be able to. "
        "Put a switch before them, or widen vm_min_pu, vm_max_pu or grid_mva."
    )
