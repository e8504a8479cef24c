"""The table of contents of the model: which families of constraints a scope gets, and in which order."""

from collections.abc import Callable

import pyomo.environ as pyo

from pp_blackstart.model import (
    allocation,
    coarse_field_rules,
    cold_load,
    field_switching,
    frequency,
    initial_values,
    islands,
    labels,
    paper_switching,
    power,
    scenario_coupling,
    stores,
    tightening,
    transient_constraints,
    voltage,
)
from pp_blackstart.model.algebra import Block
from pp_blackstart.model.outage import add_outage
from pp_blackstart.model.scope import Scope
from pp_blackstart.model.switch_purchase import add_switch_purchase
from pp_blackstart.study.scenario import Scenario

MODEL_NAME = "black start"


def first_stage_variables(scope: Scope) -> pyo.ConcreteModel:
    """Return a model whose block `design` has the first stage's variables and cost, but no constraints."""
    model = pyo.ConcreteModel(name=MODEL_NAME)
    model.design = pyo.Block()
    allocation.add_equipment(model.design, scope)
    return model


def first_stage(scope: Scope, *, joinable: bool) -> pyo.ConcreteModel:
    """Return a model with the block `design`. If `joinable`, its smart switches can tie each battery to the grid."""
    model = pyo.ConcreteModel(name=MODEL_NAME)
    _add_design(model, scope, joinable=joinable)
    return model


def _add_design(model: Block, scope: Scope, *, joinable: bool) -> None:
    model.design = pyo.Block()
    allocation.add_equipment(model.design, scope)
    allocation.add_sizes(model.design, scope)
    allocation.add_siting(model.design, scope)
    allocation.add_budgets(model.design, scope)
    if joinable:
        allocation.add_joinability(model.design, scope)


def add_operation(operation: Block, design: Block, scope: Scope) -> None:
    """Add the second stage's variables to `operation`, with the rows that are the same in every scenario."""
    operation.initial_values = initial_values.values_before_first_step(scope)
    if scope.study.settings.field_rules:
        _add_field_rules(operation, design, scope)
    else:
        paper_switching.add_switching(operation, design, scope)
    power.add_balance(operation, scope)
    power.add_batteries(operation, design, scope)
    stores.add_energy(operation, design, scope)
    stores.add_storage(operation, scope)
    if scope.exact:
        _add_exact_rules(operation, design, scope)
    elif not scope.study.settings.field_rules:
        if scope.design is not None:
            islands.add_single_closings(operation, scope)
        frequency.add_frequency_envelope(operation, design, scope)
    stores.add_generators(operation, scope)
    transient_constraints.add_start_ratings(operation, design, scope)


def _add_field_rules(operation: Block, design: Block, scope: Scope) -> None:
    """Add switching and cold load under the field rules, in their coarse or their exact form."""
    if scope.coarse:
        coarse_field_rules.add_switching(operation, scope)
        coarse_field_rules.add_warming(operation, scope)
    else:
        field_switching.add_switching(operation, design, scope)
        field_switching.add_supply(operation, scope)
        field_switching.add_switching_off(operation, scope)
        cold_load.add_warming(operation, scope)
        power.add_short_time_ratings(operation, scope)
    add_switch_purchase(operation, design, scope)
    operation.from_grid = pyo.Var(scope.steps)
    stores.add_reconnection(operation, scope)
    initial_values.add_open_loops(operation, scope)


def _add_exact_rules(operation: Block, design: Block, scope: Scope) -> None:
    """Add the rules that need to know the islands, or the buses inside a segment."""
    islands.add_single_closings(operation, scope)
    islands.add_permits(operation, scope)
    frequency.add_frequency(operation, design, scope)
    voltage.add_sites(operation, design, scope)
    voltage.add_voltages(operation, design, scope)
    voltage.add_link_voltages(operation, scope)
    voltage.add_line_ratings(operation, scope)
    transient_constraints.add_closing_ratings(operation, design, scope)


def add_scenario(outage: Block, operation: Block, design: Block, scope: Scope, scenario: Scenario) -> None:
    """Add to `outage` the rows that tie the variables of `operation` to one scenario, and that scenario's `value`."""
    add_outage(outage, operation, scope, scenario)
    stores.add_energy_used(outage, operation, design, scope, scenario)
    if scope.coarse:
        transient_constraints.add_island_ratings(outage, operation, design, scope, scenario)
    if not scope.study.settings.field_rules:
        tightening.add_start_rating(outage, operation, design, scope, scenario)
        tightening.add_grid_reach(outage, operation, scope, scenario)
    elif scope.coarse:
        coarse_field_rules.add_cooling(outage, operation, scope, scenario)
        coarse_field_rules.add_reach(outage, operation, design, scope, scenario)
        coarse_field_rules.add_sources_left(outage, operation, design, scope, scenario)
        coarse_field_rules.add_droop(outage, operation, design, scope, scenario)
    else:
        field_switching.add_staying_on(outage, operation, scope, scenario)
        cold_load.add_cooling(outage, operation, scope, scenario)


def extensive_form(scope: Scope, *, labelled: bool = False) -> pyo.ConcreteModel:
    """Return one model with both stages and every scenario. If `labelled`, it has the names that users need."""
    model = pyo.ConcreteModel(name=MODEL_NAME)
    add_design_and_objective(model, scope, labelled=labelled)
    add_scenarios(model, scope, labelled=labelled)
    return model


def add_design_and_objective(model: Block, scope: Scope, *, labelled: bool) -> None:
    """Add the first stage and the objective, whose expression `second_stage` is left for `add_scenarios` to fill in."""
    _add_design(model, scope, joinable=scope.study.buying)
    model.second_stage = pyo.Expression(expr=0)
    model.objective = pyo.Objective(expr=model.design.cost + model.second_stage)
    if labelled:
        labels.add_names(model, scope)


def add_scenarios(model: Block, scope: Scope, *, labelled: bool, check_time: Callable[[], None] = lambda: None) -> None:
    """Add a block `model.scenario[name]` for each scenario, which is both its `operation` and its `outage`.

    `check_time` is called before each, and may raise an error to end the work.
    """
    scenarios = scope.study.scenarios
    model.scenario = pyo.Block([scenario.name for scenario in scenarios])
    for scenario in scenarios:
        check_time()
        block = model.scenario[scenario.name]
        add_operation(block, model.design, scope)
        add_scenario(block, block, model.design, scope, scenario)
    scenario_coupling.add_playbooks(model, scope)
    model.second_stage.expr = scenario_coupling.second_stage_value(model, scope)
    for scenario in scenarios if labelled else ():
        labels.add_switch_states(model.scenario[scenario.name], scope)
        labels.add_energies(model.scenario[scenario.name], scope, scenario)
