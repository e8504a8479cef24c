"""Compile the programs of a study's playbooks, estimate their size, and read the switching from their solutions."""

from collections.abc import Mapping

import numpy as np

from pp_blackstart.model.compiler import ScenarioCompiler
from pp_blackstart.model.milp import Program
from pp_blackstart.model.playbook_program import playbook_program
from pp_blackstart.model.scope import Scope
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.study.design import Design
from pp_blackstart.study.risk import Risk
from pp_blackstart.study.solution.schedule import InitialSwitching, Switching

# The variables that describe switching, under either set of rules.
_STATUSES = ("start", "live", "feed", "sync", "synchronize", "closed")


def estimated_rows(scope: Scope) -> int:
    """Return roughly how many rows the model has for one scenario, without building it.

    The numbers are rough counts of the rows that each kind of element has in one step.
    """
    study, n_links, n_slots = scope.study, len(scope.links), len(scope.slots)
    n_channels, n_facets = len(scope.channels.matrix), len(scope.channels.facets)
    rows_per_load = 3
    if study.settings.field_rules:
        rows_per_load += 6 if scope.coarse else 10
    n_sites = sum(len(slot.buses) for slot in scope.slots.values() if slot.has_choice_of_bus)
    rows = rows_per_load * (len(scope.switched_groups) + len(scope.unswitched_groups))
    rows += (n_facets + 2 * n_channels + 8) * (n_links + n_slots)
    rows += 4 * n_channels * n_sites
    if scope.exact:
        rows += 30 * n_links + 2 * len(scope.nodes) + n_facets * len(study.feeder.branches)
        if study.transient_rules.limited_kinds:
            # The limits on transients trace the island of each source, and that of the grids.
            rows += (n_slots + 1) * (3 * len(scope.segments) + 2 * n_links)
    return study.n_steps * rows


def playbook_programs(scope: Scope, risk: Risk, clock: Clock) -> list[Program]:
    """Return the program of each playbook, which is a scenario or a set of scenarios that cannot be told apart."""
    study, compiler = scope.study, ScenarioCompiler(scope)
    programs = []
    for members, shares in zip(study.playbooks, risk.member_shares, strict=True):
        clock.check()
        scenarios = [study.scenarios[member] for member in members]
        member_programs = [compiler.program(scenario) for scenario in scenarios]
        branch_steps = [study.time.grid_return_step(scenario) for scenario in scenarios]
        programs.append(playbook_program(member_programs, branch_steps, shares))
    return programs


def switchings_at(scope: Scope, design: Design, values: Mapping[str, np.ndarray], n_scenarios: int) -> list[Switching]:
    """Return each scenario's switching at a program's point. Under each name, `values` has the scenarios in turn."""
    by_scenario = {name: np.array_split(values[name] > 0.5, n_scenarios) for name in _STATUSES if name in values}
    return [
        _switching(scope, design, {name: statuses[k] for name, statuses in by_scenario.items()})
        for k in range(n_scenarios)
    ]


def _switching(scope: Scope, design: Design, statuses: Mapping[str, np.ndarray]) -> Switching:
    """Return one scenario's switching from its statuses, each as (elements, steps)."""
    study, sync_links = scope.study, list(scope.sync_links)
    synced = np.zeros((len(scope.links), study.n_steps), bool)
    if study.settings.field_rules:
        # A link counts as synced from the event of its synchronizing, for as long as it stays closed.
        synced[sync_links] = statuses["synchronize"]
        for t in scope.steps[1:]:
            synced[:, t] |= synced[:, t - 1] & statuses["closed"][:, t]
        fed = statuses["closed"] & ~synced
    else:
        synced[sync_links] = statuses["sync"]
        fed = np.zeros_like(synced)
        fed[sorted(study.initial_state.closed)] = True
        for (link, _), has_fed in zip(scope.arcs, statuses["feed"], strict=True):
            fed[link] |= has_fed
    # The model has its sources in the order of the slots, and a switching in that of the design.
    positions = scope.slot_positions(study.slots_of(design))
    return Switching(statuses["start"][positions], fed, synced, statuses["live"], InitialSwitching.of(study, design))
