"""A quick bound for the field rules, which takes the feeder as one bus: a copper plate.

Until the grid picks it up, load gets no more energy than the sources hold, and no more than their ratings can pass in
that time. This leaves out the network, the surge, running costs and risk, none of which lowers an objective.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pp_blackstart.model.compiler import design_program
from pp_blackstart.model.milp import Program, Rows
from pp_blackstart.model.scope import Scope
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.highs import solve_mip
from pp_blackstart.study.study import Study

# The relative gap to which HiGHS solves the program. The program is small, so a tight gap costs little.
_GAP = 1e-6


@dataclass(frozen=True, eq=False)
class _Energies:
    """What each scenario asks for and has, while its islands run. The loads are in classes of equal worth.

    Attributes:
        worth_per_mwh: The worth of each class: (classes,).
        demand_mwh: What the loads of each class ask for: (scenarios, classes).
        follower_mwh: What PV, negative loads and grid-following storage could give: (scenarios,).
        usable_share: The share of its capacity that each slot's source can give: (scenarios, slots).
        island_h: For how long some island may run: (scenarios,).
    """

    worth_per_mwh: np.ndarray
    demand_mwh: np.ndarray
    follower_mwh: np.ndarray
    usable_share: np.ndarray
    island_h: np.ndarray


def copper_plate_bound(study: Study, clock: Clock) -> float:
    """Return a bound on the objective from the energy and the ratings of the sources alone."""
    scope = Scope(study)
    energies = _energies(scope)
    probability = np.array([scenario.probability for scenario in study.scenarios])
    expected_worth = np.outer(probability, energies.worth_per_mwh)
    program = design_program(scope, joinable=False)
    program = program.with_columns("served", -expected_worth, lower=0, upper=energies.demand_mwh)
    program = program.with_columns("any_source", np.zeros(1), lower=0, upper=1)
    any_less_built = np.zeros(len(program.cost))
    any_less_built[program.columns["any_source"]] = 1
    any_less_built[program.columns["built"]] = -1
    program = program.with_rows(
        Rows.of_vector("followers_need_a_source", any_less_built, upper=0),
        _supply_rows(program, energies, "mwh", energies.usable_share),
        _supply_rows(program, energies, "mva", np.outer(energies.island_h, np.ones(len(scope.slots)))),
    )
    restored_by_grid = 0.0
    for scenario in study.scenarios:
        restored_by_grid += scenario.probability * study.worth_restored_by_grid(scenario).sum()
    return float(solve_mip(program, clock, gap=_GAP).bound - restored_by_grid)


def _energies(scope: Scope) -> _Energies:
    study, feeder, demand = scope.study, scope.study.feeder, scope.study.demand
    load_mw = np.array([load.mw for load in feeder.loads])
    pv_mw = np.array([generator.mw for generator in feeder.generators])
    worth_per_mwh, load_classes = np.unique([study.worth.weight(load) for load in feeder.loads], return_inverse=True)
    can_be_islanded = ~np.isin(demand.load_segments, study.topology.grid_segments)
    stored_mwh = sum(store.usable_mwh for store in feeder.stores)
    n_scenarios = len(study.scenarios)
    demand_mwh, usable_share = np.zeros((n_scenarios, len(worth_per_mwh))), np.zeros((n_scenarios, len(scope.slots)))
    follower_mwh, island_h = np.zeros(n_scenarios), np.zeros(n_scenarios)
    for k, scenario in enumerate(study.scenarios):
        served_h, multipliers = study.window(scenario).served_h, demand.multipliers(scenario, "load")
        full_load_h = (multipliers * served_h[demand.load_segments]).sum(axis=1)
        np.add.at(demand_mwh[k], load_classes, can_be_islanded * load_mw.clip(min=0) * full_load_h)
        longest_h = served_h.max(axis=0)
        generated_mw = pv_mw.clip(min=0) @ demand.multipliers(scenario, "pv") - load_mw.clip(max=0) @ multipliers
        follower_mwh[k] = generated_mw @ longest_h + stored_mwh
        charges = [study.charge_rules(scenario, slot.existing) for slot in scope.slots.values()]
        usable_share[k] = [charge.usable_share for charge in charges]
        island_h[k] = longest_h.sum()
    return _Energies(worth_per_mwh, demand_mwh, follower_mwh, usable_share, island_h)


def _supply_rows(program: Program, energies: _Energies, size: str, mwh_per_size: np.ndarray) -> Rows:
    """Return a row for each scenario: it serves no more than the followers give, and the sources by this size.

    `size` is the variable "mwh" or "mva", and `mwh_per_size` what a unit of it can give: (scenarios, slots).
    """
    columns, n_scenarios = program.columns, len(mwh_per_size)
    terms: list[tuple[ArrayLike, ArrayLike]] = [(of_class, 1) for of_class in columns["served"].T]
    terms.append((columns["any_source"].repeat(n_scenarios), -energies.follower_mwh))
    for column, of_slot in zip(columns[size], mwh_per_size.T, strict=True):
        terms.append((np.full(n_scenarios, column), -of_slot))
    return Rows.of_terms(size, len(program.cost), terms, lower=-np.inf, upper=0)
