"""The table of contents of the model."""

import pyomo.environ as pyo

from pp_blackstart.model import (
    allocation,
    coarse_field_rules,
    cold_load,
    field_switching,
    frequency,
    initial_values,
    islands,
    outage,
    paper_switching,
    power,
    scenario_coupling,
    stores,
    tightening,
    transient_constraints,
    voltage,
)
from pp_blackstart.model.algebra import Block
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.scenario import Scenario


def first_stage(scope: Scope, *, rules: bool = True, joinable: bool = True) -> pyo.ConcreteModel:
    """A model with the block `design`: its variables, and with `rules` also its constraints."""
    model = pyo.ConcreteModel(name="black start")
    model.design = pyo.Block()
    allocation.add_equipment(model.design, scope)
    if rules:
        allocation.add_budgets(model.design, scope)
        if joinable:
            allocation.add_joinability(model.design, scope)
    return model


def add_operation(b: Block, d: Block, scope: Scope) -> None:
    """The second stage, as far as it is the same in every scenario."""
    field, b.onset = scope.study.settings.field_rules, initial_values.onset_values(scope)
    if not field:
        paper_switching.add_switching(b, d, scope)
    elif scope.coarse:
        coarse_field_rules.add_switching(b, d, scope)
        coarse_field_rules.add_warming(b, scope)
    else:
        field_switching.add_switching(b, d, scope)
        field_switching.add_supply(b, scope)
        field_switching.add_switching_off(b, scope)
        cold_load.add_warming(b, scope)
        power.add_short_time_ratings(b, scope)
    if field:
        b.from_grid = pyo.Var(scope.steps)
        stores.add_reconnection(b, scope)
        initial_values.add_open_loops(b, scope)
    power.add_balance(b, scope)
    power.add_batteries(b, d, scope)
    stores.add_energy(b, d, scope)
    stores.add_storage(b, scope)
    if scope.exact:
        islands.add_single_closings(b, scope)
        islands.add_permits(b, scope)
        frequency.add_frequency(b, d, scope)
        voltage.add_sites(b, d, scope)
        voltage.add_voltages(b, d, scope)
        voltage.add_link_voltages(b, scope)
        voltage.add_line_ratings(b, scope)
        transient_constraints.add_closing_ratings(b, d, scope)
    elif not field:
        if scope.design is not None:
            islands.add_single_closings(b, scope)
        frequency.add_frequency_envelope(b, d, scope)
    stores.add_generators(b, scope)
    transient_constraints.add_start_ratings(b, d, scope)


def add_scenario(o: Block, b: Block, d: Block, scope: Scope, scenario: Scenario) -> None:
    """Add to `o` what ties the second stage `b` to one scenario."""
    outage.add_outage(o, b, scope, scenario)
    stores.add_energy_used(o, b, d, scope, scenario)
    if scope.coarse:
        transient_constraints.add_island_ratings(o, b, d, scope, scenario)
    if not scope.study.settings.field_rules:
        tightening.add_start_rating(o, b, d, scope, scenario)
        tightening.add_grid_reach(o, b, scope, scenario)
    elif scope.coarse:
        coarse_field_rules.add_cooling(o, b, scope, scenario)
        coarse_field_rules.add_reach(o, b, d, scope, scenario)
    else:
        field_switching.add_staying_on(o, b, scope, scenario)
        cold_load.add_cooling(o, b, scope, scenario)


def extensive_form(scope: Scope) -> pyo.ConcreteModel:
    """Both stages and every scenario in one model."""
    study = scope.study
    model = first_stage(scope, joinable=study.buying)
    model.scenario = pyo.Block([scenario.name for scenario in study.scenarios])
    for scenario in study.scenarios:
        block = model.scenario[scenario.name]
        add_operation(block, model.design, scope)
        add_scenario(block, block, model.design, scope, scenario)
    scenario_coupling.add_playbooks(model, scope)
    scenario_coupling.add_objective(model, scope)
    return model
