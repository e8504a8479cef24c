"""The value of a finished schedule, by the same terms as the model's objective. `outage.py` has them as expressions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pp_blackstart.model.deadline_penalty import cost_of_being_late
from pp_blackstart.study.design import Design
from pp_blackstart.study.limits.requirements import overdue_steps
from pp_blackstart.study.risk import Risk
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.accessories import with_needed_accessories
from pp_blackstart.study.solution.schedule import Schedule, Solution, fuel_mwh, previous_step
from pp_blackstart.study.study import Study


def solution_of(study: Study, design: Design, schedules: Sequence[Schedule]) -> Solution:
    """Return a design and a schedule for each scenario as a solution, with its accessories and its objective."""
    valued = tuple(
        replace(schedule, value=schedule_value(study, design, scenario, schedule))
        for scenario, schedule in zip(study.scenarios, schedules, strict=True)
    )
    design = with_needed_accessories(study, design, valued)
    return Solution(design, valued, objective_of(study, design, valued))


def objective_of(study: Study, design: Design, schedules: Sequence[Schedule]) -> float:
    """Return the study's objective for a design, and for a schedule of each scenario that has its value already."""
    operation = Risk(study).objective_from_scenarios([schedule.value for schedule in schedules])
    return study.market.cost_of(design) + operation


def schedule_value(study: Study, design: Design, scenario: Scenario, schedule: Schedule) -> float:
    """Return the schedule's running cost and penalties, less the worth of what it restores. Lower is better.

    Under the field rules the schedule has the islands alone, and what the grid's timetable restores is counted too.
    """
    settings, worth, on = study.settings, study.worth, schedule.on
    window, load_segments = study.window(scenario), study.demand.load_segments
    value = -_restored_worth(study, scenario, on)
    shed = (previous_step(on, study.demand.initially_on) - on).clip(min=0)
    value += (worth.per_shed(window.hands_over[load_segments]) * shed).sum()
    value += worth.per_operation * (schedule.opening.sum() + schedule.stopping.sum())
    value += settings.fuel_cost * fuel_mwh(study, design, scenario, schedule)
    for is_overdue in overdue_steps(study, scenario, on).values():
        value += cost_of_being_late(study, is_overdue)
    return float(value)


def _restored_worth(study: Study, scenario: Scenario, on: np.ndarray) -> float:
    """Return the worth of all that is served, from the share of each load that is `on` in each step."""
    demand = study.demand
    counted_share = demand.with_surge(scenario, on) if study.settings.surge_counts else on
    served = demand.multipliers(scenario, "load") * counted_share
    full_load_hours = (served * study.window(scenario).served_h[demand.load_segments]).sum(axis=1)
    return float(study.worth.per_hour @ full_load_hours + study.worth_restored_by_grid(scenario).sum())
