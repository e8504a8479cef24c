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
# Being late throughout the horizon adds this share to the penalty, evenly by step. So a plan that has to be late is as
# early as it can be, and shows what holds it back. The share only has to be small.
_LATE_STEP_SHARE = 0.1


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
        cost += (study.time.max_sheds + _UNCOUNTED_SHEDS) * worth.per_shed(hands_over=False).sum()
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
    equipment_cost = study.market.cost_of(study.existing) + most_purchase + study.market.most_accessory_cost
    return equipment_cost + _most_running_cost(study) + study.settings.risk_weight * _most_worth(study) + 1


def lateness_penalty(study: Study) -> float:
    """Return what a late segment adds to its scenario's value.

    In a scenario of 1 % or more, it adds at least twice the range of the objectives of all plans that are on time.
    """
    objective_range = worst_objective_on_time(study) - min(0.0, least_equipment_cost(study)) + _most_worth(study)
    least_probability = min(scenario.probability for scenario in study.scenarios)
    return 2 * objective_range / max(least_probability, _LEAST_PROBABILITY)


def penalized_step(study: Study) -> int | None:
    """Return the step that carries the full penalty, and counts as late if any step is.

    Under the paper's rules, load that is ever late is so when it is due. Under the field rules it can go off again, so
    the last step stands for lateness in any.
    """
    return study.n_steps - 1 if study.settings.field_rules else study.time.due_step


def lateness_costs(study: Study) -> dict[int, float]:
    """Return what it costs that a segment is late, in each step from the deadline on."""
    penalty = lateness_penalty(study)
    return {
        t: penalty if t == penalized_step(study) else penalty * _LATE_STEP_SHARE / study.n_steps
        for t in range(study.n_steps)[study.time.due_step :]
    }


def cost_of_being_late(study: Study, is_overdue: np.ndarray) -> float:
    """Return what a segment adds to its scenario's value. `is_overdue` has each step from the deadline on."""
    if not is_overdue.any():
        return 0.0
    steps = zip(lateness_costs(study).items(), is_overdue, strict=True)
    return sum(cost for (t, cost), is_late in steps if is_late or t == penalized_step(study))
