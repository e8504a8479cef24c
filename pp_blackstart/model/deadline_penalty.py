"""The penalty for critical load that misses its deadline.

The deadline is a penalty and not a constraint, so that a plan which misses it exists and can show why.
"""

import numpy as np

from pp_blackstart.study.study import Study

# The penalty is sized for the least likely scenario, but for none less likely than this. That keeps it within a
# range that the solver can handle.
_LEAST_PROBABILITY = 0.01
# A load can also go off in the first step and at its handover, which do not count towards `max_sheds`.
_UNCOUNTED_SHEDS = 2


def _most_worth(study: Study) -> float:
    """Return a worth that is at least what any scenario restores, or leaves unserved."""
    demand = study.demand
    peaks = np.array([demand.peak_multipliers[demand.profile_key("load", load)] for load in study.feeder.loads])
    return float(study.worth.per_hour @ peaks) * study.time.step_h * (study.n_steps + sum(demand.surge))


def _most_running_cost(study: Study) -> float:
    """Return the cost of burning all fuel, and of switching everything off as often as the rules allow."""
    worth, sources = study.worth, study.existing.batteries
    cost = study.settings.fuel_cost * sum(source.max_e_mwh for source in sources if source.fuelled)
    if study.settings.field_rules:
        n_devices = len(study.feeder.links) + len(study.feeder.segments) + len(sources)
        cost += (study.time.max_sheds + _UNCOUNTED_SHEDS) * (worth.per_shed + worth.per_interruption).sum()
        cost += study.n_steps * n_devices * worth.per_operation
    return cost


def least_equipment_cost(study: Study) -> float:
    """Return a cost that no design is below. It can be negative, where a battery has an income."""
    least_purchase, _ = study.market.cost_range if study.buying else (0.0, 0.0)
    return study.market.cost_of(study.existing) + least_purchase


def worst_objective_on_time(study: Study) -> float:
    """Return an objective that is above that of every plan whose critical load is on in time.

    So a bound above it proves that the deadline cannot be met.
    """
    _, most_purchase = study.market.cost_range if study.buying else (0.0, 0.0)
    equipment_cost = study.market.cost_of(study.existing) + most_purchase
    return equipment_cost + _most_running_cost(study) + study.settings.risk_weight * _most_worth(study) + 1


def lateness_penalty(study: Study) -> float:
    """Return what a late segment adds to its scenario's value.

    In a scenario of 1 % or more, it adds at least twice the range of the objectives of all plans that are on time.
    """
    objective_range = worst_objective_on_time(study) - min(0.0, least_equipment_cost(study)) + _most_worth(study)
    least_probability = min(scenario.probability for scenario in study.scenarios)
    return 2 * objective_range / max(least_probability, _LEAST_PROBABILITY)
