"""A bound for the field rules: the feeder as one bus, until the grid's timetable supplies each load."""

import numpy as np

from pp_blackstart.model.compiler import design_program
from pp_blackstart.model.milp import Rows
from pp_blackstart.model.scope import Scope
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.highs import solve_mip
from pp_blackstart.study.study import Study


def copper_plate_bound(study: Study, clock: Clock) -> float:
    """Until its turn, load gets no more energy than the sources hold, or than their ratings pass.

    It leaves out the network, the surge, running costs and risk, none of which lowers an objective.
    """
    scope, feeder = Scope(study), study.feeder
    first_stage, places = design_program(scope, joinable=False), list(scope.slots.values())
    mw, pv_mw = (np.array([x.mw for x in own]) for own in (feeder.loads, feeder.generators))
    weights, kind = np.unique([study.worth.weight(load) for load in feeder.loads], return_inverse=True)
    islanded = ~np.isin(study.demand.load_segments, study.topology.grid_segments)
    probability, certain = np.array([scenario.probability for scenario in study.scenarios]), 0.0
    demand, usable = np.zeros((len(probability), len(weights))), np.zeros((len(probability), len(places)))
    free, dark_h = np.zeros((2, len(probability)))
    for k, scenario in enumerate(study.scenarios):
        hours, levels = study.window(scenario).served_h, study.demand.multipliers(scenario, "load")
        certain -= scenario.probability * study.worth_restored_by_grid(scenario).sum()
        np.add.at(demand[k], kind, islanded * mw.clip(min=0) * (levels * hours[study.demand.load_segments]).sum(axis=1))
        given = pv_mw.clip(min=0) @ study.demand.multipliers(scenario, "pv") - mw.clip(max=0) @ levels
        stored = sum(store.start_mwh - store.min_e_mwh for store in feeder.stores)
        charges = [study.charge_rules(scenario, place.existing) for place in places]
        free[k] = given @ hours.max(axis=0) + stored
        usable[k], dark_h[k] = [(own.start - own.least) / 100 for own in charges], hours.max(axis=0).sum()
    program = first_stage.with_columns("served", -np.outer(probability, weights), 0, 0)
    program = program.with_columns("any", np.zeros(1), 0, 1).with_bounds(program.columns["served"], 0, demand)
    columns, built = program.columns, np.zeros(len(program.cost))
    built[columns["built"]], built[columns["any"]] = -1, 1
    rows = [Rows.of_vector("followers_need_a_source", built, upper=0)]
    for size, supply in (("mwh", usable), ("mva", np.outer(dark_h, np.ones(len(places))))):
        terms = [(own, 1) for own in columns["served"].T] + [(columns["any"].repeat(len(free)), -free)]
        terms += [(np.full(len(free), column), -own) for column, own in zip(columns[size], supply.T, strict=True)]
        rows.append(Rows.of_terms(size, len(program.cost), terms, -np.inf, 0))
    return float(certain + solve_mip(program.with_rows(*rows), clock, gap=1e-6).bound)
