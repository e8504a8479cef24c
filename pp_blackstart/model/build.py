"""The table of contents of the model."""

import pyomo.environ as pyo

from pp_blackstart.model import (
    allocation,
    frequency,
    islands,
    joint,
    outage,
    power,
    stores,
    switching,
    tightening,
    voltage,
)
from pp_blackstart.model.algebra import Block
from pp_blackstart.model.frame import Frame
from pp_blackstart.scenarios.scenario import Scenario


def first_stage(frame: Frame, *, rules: bool = True, joinable: bool = True) -> pyo.ConcreteModel:
    """A model with the block `design`: its variables, and with `rules` also its constraints."""
    model = pyo.ConcreteModel(name="black start")
    model.design = pyo.Block()
    allocation.add_equipment(model.design, frame)
    if rules:
        allocation.add_budgets(model.design, frame)
        if joinable:
            allocation.add_joinability(model.design, frame)
    return model


def add_operation(b: Block, d: Block, frame: Frame) -> None:
    """The second stage, as far as it is the same in every scenario."""
    switching.add_switching(b, d, frame)
    power.add_balance(b, frame)
    power.add_batteries(b, d, frame)
    stores.add_energy(b, d, frame)
    stores.add_storage(b, frame)
    if frame.exact or frame.design is not None:
        islands.add_single_closings(b, frame)
        islands.add_permits(b, frame)
        frequency.add_frequency(b, d, frame)
    stores.add_generators(b, frame)
    if not frame.exact:
        frequency.add_frequency_envelope(b, d, frame)
    if frame.watch is not None:
        voltage.add_sites(b, d, frame)
        voltage.add_voltages(b, d, frame)
        voltage.add_link_voltages(b, frame)
        voltage.add_line_ratings(b, frame, frame.watch)


def add_scenario(o: Block, b: Block, d: Block, frame: Frame, scenario: Scenario) -> None:
    """Add to `o` what ties the second stage `b` to one scenario."""
    outage.add_outage(o, b, frame, scenario)
    stores.add_starting_charge(o, b, d, frame, scenario)
    tightening.add_start_rating(o, b, d, frame, scenario)
    tightening.add_grid_reach(o, b, frame, scenario)


def whole_problem(frame: Frame) -> pyo.ConcreteModel:
    """Both stages and every scenario in one model."""
    study = frame.study
    model = first_stage(frame, joinable=study.buying)
    model.scenario = pyo.Block([scenario.name for scenario in study.scenarios])
    for scenario in study.scenarios:
        block = model.scenario[scenario.name]
        add_operation(block, model.design, frame)
        add_scenario(block, block, model.design, frame, scenario)
    joint.add_playbooks(model, frame)
    joint.add_objective(model, frame)
    return model
