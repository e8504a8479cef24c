"""The value of a finished schedule, by the same terms as the model's objective. `outage.py` has them as expressions."""

import numpy as np

from pp_blackstart.model.deadline_penalty import lateness_penalty
from pp_blackstart.study.design import Design
from pp_blackstart.study.limits.requirements import overdue_steps
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Schedule, fuel_mwh, previous_step
from pp_blackstart.study.study import Study

# Being late throughout the horizon adds this share to the penalty, evenly by step. So a plan that has to be late is as
# early as it can be, and shows what holds it back. The share only has to be small.
LATE_STEP_SHARE = 0.1


def schedule_value(study: Study, design: Design, scenario: Scenario, schedule: Schedule) -> float:
    """Return the schedule's running cost and penalties, less the worth of what it restores. Lower is better.

    Under the field rules the schedule has the islands alone, and what the grid's timetable restores is counted too.
    """
    settings, worth, on = study.settings, study.worth, schedule.on
    window, load_segments = study.window(scenario), study.demand.load_segments
    value = -_restored_worth(study, scenario, on)
    shed = (previous_step(on, study.demand.initially_on) - on).clip(min=0)
    shed_before_handover = shed * ~window.hands_over[load_segments]
    value += worth.per_shed @ shed.sum(axis=1) + worth.per_interruption @ shed_before_handover.sum(axis=1)
    value += worth.per_operation * (schedule.opening.sum() + schedule.stopping.sum())
    value += settings.fuel_cost * fuel_mwh(study, design, scenario, schedule)
    for is_overdue in overdue_steps(study, scenario, on).values():
        if is_overdue.any():
            # One step carries the full penalty: the last under the field rules, and otherwise the first.
            in_other_steps = is_overdue[:-1] if settings.field_rules else is_overdue[1:]
            value += lateness_penalty(study) * (1 + LATE_STEP_SHARE / study.n_steps * in_other_steps.sum())
    return float(value)


def _restored_worth(study: Study, scenario: Scenario, on: np.ndarray) -> float:
    """Return the worth of all that is served, from the share of each load that is `on` in each step."""
    demand = study.demand
    counted_share = demand.with_surge(scenario, on) if study.settings.surge_counts else on
    served = demand.multipliers(scenario, "load") * counted_share
    full_load_hours = (served * study.window(scenario).served_h[demand.load_segments]).sum(axis=1)
    return float(study.worth.per_hour @ full_load_hours + study.worth_restored_by_grid(scenario).sum())
