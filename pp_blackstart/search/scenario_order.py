"""The search takes the scenarios in an order of its own, so that the order in which they are given changes nothing."""

from dataclasses import replace

from pp_blackstart.study.solution.schedule import Solution
from pp_blackstart.study.study import Study


def in_search_order(study: Study) -> Study:
    """With its scenarios sorted by the length of their outage, and then by their names."""
    scenarios = tuple(sorted(study.scenarios, key=lambda scenario: (scenario.outage_min, scenario.name)))
    if scenarios == study.scenarios:
        return study
    return replace(study, scenarios=scenarios, today=in_search_order(study.today) if study.today else None)


def in_given_order(study: Study, solution: Solution) -> Solution:
    """From a solution in the search's order to one in that of the study."""
    positions = {scenario.name: k for k, scenario in enumerate(in_search_order(study).scenarios)}
    order = [positions[scenario.name] for scenario in study.scenarios]
    reserves = tuple(solution.reserves[k] for k in order) if solution.reserves else ()
    return replace(solution, schedules=tuple(solution.schedules[k] for k in order), reserves=reserves)
