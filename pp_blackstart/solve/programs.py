"""The compiled programs of a scope's playbooks."""

from pp_blackstart.model.matrix import Template
from pp_blackstart.model.milp import Program
from pp_blackstart.model.playbook import column_maps, joined
from pp_blackstart.model.scope import Scope
from pp_blackstart.solve.clock import Clock
from pp_blackstart.study.risk import Risk


def rows_of(scope: Scope) -> int:
    """Roughly those of one scenario."""
    study, channels = scope.study, scope.channels
    sites = sum(len(place.buses) for place in scope.places.values() if len(place.buses) > 1)
    loads = (len(scope.others) + len(scope.critical)) * (3 + (6 if scope.coarse else 10) * study.settings.field_rules)
    network = (len(scope.links) + len(scope.places)) * (len(channels.facets) + 2 * len(channels.matrix) + 8)
    if scope.monitored is not None:
        network += 30 * len(scope.links) + 2 * len(scope.nodes) + len(channels.facets) * len(scope.monitored.ratings)
        network += (
            bool(study.withstand.kinds) * (1 + len(scope.places)) * (3 * len(scope.segments) + 2 * len(scope.links))
        )
    return study.n_steps * (loads + network + 4 * sites * len(channels.matrix))


def playbook_programs(scope: Scope, risk: Risk, clock: Clock) -> list[Program]:
    template, study, programs = Template(scope), scope.study, []
    for members, shares in zip(study.playbooks, risk.shares, strict=True):
        clock.check()
        own = [template.program(study.scenarios[k]) for k in members]
        maps = column_maps(own[0], [study.time.grid_step(study.scenarios[k]) for k in members])
        programs.append(joined(own, maps, shares))
    return programs
