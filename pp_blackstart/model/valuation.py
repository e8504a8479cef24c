"""A schedule's value, by the same terms as the model's objective."""

from pp_blackstart.model.deadline_penalty import lateness_penalty
from pp_blackstart.study.feeder import Design
from pp_blackstart.study.limits.requirements import overdue_steps
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Schedule, fuel_mwh, previous_step
from pp_blackstart.study.study import Study

# Each late step counts for this share of the penalty, over the number of steps. So the best plan shows what binds.
LATE_STEP_SHARE = 0.1


def schedule_value(study: Study, design: Design, scenario: Scenario, schedule: Schedule) -> float:
    """Under the field rules the schedule has the islands alone, and what the grid restores is added."""
    s, worth, on = study.settings, study.worth, schedule.on
    window, homes = study.window(scenario), study.demand.load_segments
    served = study.demand.multipliers(scenario, "load") * (
        study.demand.with_surge(scenario, on) if s.surge_counts else on
    )
    value = (
        -worth.per_hour @ (served * window.served_h[homes]).sum(axis=1) - study.worth_restored_by_grid(scenario).sum()
    )
    falls = (previous_step(on, study.demand.initially_on) - on).clip(min=0)
    interruptions = falls * ~window.hands_over[homes]
    value += worth.per_shed @ falls.sum(axis=1) + worth.per_interruption @ interruptions.sum(axis=1)
    value += worth.per_operation * (schedule.opening.sum() + schedule.stopping.sum())
    value += s.fuel_cost * fuel_mwh(study, design, scenario, schedule)
    for off in (off for off in overdue_steps(study, scenario, on).values() if off.any()):
        further = off[:-1] if s.field_rules else off[1:]
        value += lateness_penalty(study) * (1 + LATE_STEP_SHARE / study.n_steps * further.sum())
    return float(value)
