"""The search takes the scenarios in a fixed order, so that the order in which the user lists them changes nothing."""

from dataclasses import replace

from pp_blackstart.study.solution.schedule import Solution
from pp_blackstart.study.study import Study


def in_search_order(study: Study) -> Study:
    """Return the study with its scenarios sorted by the length of their outage, and then by their names."""
    scenarios = tuple(sorted(study.scenarios, key=lambda scenario: (scenario.outage_min, scenario.name)))
    if scenarios == study.scenarios:
        return study
    return replace(study, scenarios=scenarios, today=in_search_order(study.today) if study.today else None)


def in_given_order(study: Study, solution: Solution) -> Solution:
    """Return a solution of `in_search_order(study)` with its scenarios back in the order of `study`."""
    positions = {scenario.name: k for k, scenario in enumerate(in_search_order(study).scenarios)}
    order = [positions[scenario.name] for scenario in study.scenarios]
    reserves = tuple(solution.reserves[k] for k in order) if solution.reserves else ()
    return replace(solution, schedules=tuple(solution.schedules[k] for k in order), reserves=reserves)
