"""The penalty that stands in for the deadline of critical load, so that a plan which misses it can still show why."""

import numpy as np

from pp_blackstart.study.study import Study


def _most_worth(study: Study) -> float:
    """No scenario restores more, or leaves more unserved."""
    peaks = np.array(
        [study.demand.peak_multipliers[study.demand.profile_key("load", load)] for load in study.feeder.loads]
    )
    return float(study.worth.per_hour @ peaks) * study.time.step_h * (study.n_steps + sum(study.demand.surge))


def worst_objective_on_time(study: Study) -> float:
    """No plan whose critical load is on in time has a higher objective."""
    s, feeder = study.settings, study.feeder
    running = s.fuel_cost * sum(battery.max_e_mwh for battery in study.existing.batteries if battery.fuelled)
    if s.field_rules:
        devices, worth = len(feeder.links) + len(feeder.segments) + len(study.existing.batteries), study.worth
        running += (study.time.max_sheds + 2) * (worth.per_shed + worth.per_interruption).sum()
        running += study.n_steps * devices * worth.per_operation
    fixed = study.market.cost_of(study.existing) + study.market.cost_range[1] * study.buying
    return fixed + running + s.risk_weight * _most_worth(study) + 1


def lateness_penalty(study: Study) -> float:
    """What a late segment adds to its scenario's value. It outweighs all else in a scenario of 1 % or more."""
    least = min(0.0, study.market.cost_of(study.existing) + study.market.cost_range[0] * study.buying)
    return (
        2
        * (worst_objective_on_time(study) - least + _most_worth(study))
        / max(min(s.probability for s in study.scenarios), 0.01)
    )
