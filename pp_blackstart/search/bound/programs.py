"""The compiled programs of a scope's playbooks, and the courses that their points stand for."""

from collections.abc import Mapping

import numpy as np

from pp_blackstart.model.compiler import Template
from pp_blackstart.model.milp import Program
from pp_blackstart.model.playbook_program import column_maps, joined
from pp_blackstart.model.scope import Scope
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.study.feeder import Design
from pp_blackstart.study.risk import Risk
from pp_blackstart.study.solution.schedule import InitialSwitching, Switching

_STATUSES = ("start", "live", "feed", "sync", "synchronize", "closed")


def rows_of(scope: Scope) -> int:
    """Roughly those of one scenario."""
    study, channels = scope.study, scope.channels
    sites = sum(len(place.buses) for place in scope.slots.values() if len(place.buses) > 1)
    loads = (len(scope.switched_groups) + len(scope.unswitched_groups)) * (
        3 + (6 if scope.coarse else 10) * study.settings.field_rules
    )
    network = (len(scope.links) + len(scope.slots)) * (len(channels.facets) + 2 * len(channels.matrix) + 8)
    if scope.exact:
        network += 30 * len(scope.links) + 2 * len(scope.nodes) + len(channels.facets) * len(study.feeder.branches)
        network += (
            bool(study.transient_rules.limited_kinds)
            * (1 + len(scope.slots))
            * (3 * len(scope.segments) + 2 * len(scope.links))
        )
    return study.n_steps * (loads + network + 4 * sites * len(channels.matrix))


def playbook_programs(scope: Scope, risk: Risk, clock: Clock) -> list[Program]:
    template, study, programs = Template(scope), scope.study, []
    for members, shares in zip(study.playbooks, risk.member_shares, strict=True):
        clock.check()
        own = [template.program(study.scenarios[k]) for k in members]
        maps = column_maps(own[0], [study.time.grid_return_step(study.scenarios[k]) for k in members])
        programs.append(joined(own, maps, shares))
    return programs


def courses_at(scope: Scope, design: Design, values: Mapping[str, np.ndarray], count: int) -> list[Switching]:
    """Of so many scenarios, from the values of their variables."""
    study, courses = scope.study, []
    order, smart = [list(scope.slots).index(k) for k in study.slots_of(design)], list(scope.sync_links)
    for own in range(count):
        on = {name: np.array_split(values[name], count)[own] > 0.5 for name in _STATUSES if name in values}
        fed, synced = np.zeros((2, len(scope.links), study.n_steps), bool)
        if study.settings.field_rules:
            synced[smart] = on["synchronize"]
            for t in scope.steps[1:]:
                synced[:, t] |= synced[:, t - 1] & on["closed"][:, t]
            fed = on["closed"] & ~synced
        else:
            fed[sorted(study.initial_state.closed)] = True
            np.logical_or.at(fed, [e for e, _ in scope.arcs], on["feed"])
            synced[smart] = on["sync"]
        courses.append(Switching(on["start"][order], fed, synced, on["live"], InitialSwitching.of(study, design)))
    return courses
