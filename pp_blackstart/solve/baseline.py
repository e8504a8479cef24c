"""The study of the baseline: nothing is bought or, if nothing may be, no source starts."""

from dataclasses import replace

from pp_blackstart.feeder.onset import Onset, Spell
from pp_blackstart.feeder.types import Design
from pp_blackstart.model.scope import Scope
from pp_blackstart.solve.placement import can_join
from pp_blackstart.study.study import Study


def idle_design(study: Study) -> Design | None:
    """The design of which any plan is a baseline too, if there is one."""
    same = (study.buying or study.priced_out or not study.existing.batteries) and study.today is None
    return study.existing if same and study.time.due_step is None else None


def bare_study(study: Study) -> Study:
    """It has no deadline for critical load."""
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
