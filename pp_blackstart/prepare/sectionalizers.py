"""Choose the proposed switches that pay without any battery, because the returning grid can isolate a fault with them.

They change the grid's timetable, which the search takes as given. So they are chosen first, by the timetable alone.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

from pp_blackstart.prepare.grid_return import with_timetables
from pp_blackstart.study.feeder import Feeder
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.study import Study


def with_sectionalizers(study: Study, scenarios: Sequence[Scenario], check_time: Callable[[], None]) -> Study:
    """Return the study with the sectionalizers that pay, and its timetables for them.

    It begins with all, since a fault between two needs both, and leaves out one after another for as long as that pays
    or the budget asks for it. `scenarios` are as for `with_timetables`.
    """
    settings, links = study.settings, study.topology.proposed_links
    has_faults = any(damage.segment_repair_min or damage.link_repair_min for damage in study.damage.values())
    if not (study.buying and settings.money and settings.field_rules and has_faults and links):
        return study

    def study_with(chosen: Collection[int]) -> Study:
        return with_timetables(replace(study, feeder=mark_sectionalizers(study.feeder, chosen)), scenarios, check_time)

    def cost_with(chosen: Collection[int]) -> float:
        """Return the cost of the switches less the worth of what the grid restores, over the study's own horizon."""
        trial = replace(study_with(chosen), n_steps=study.n_steps, scenarios=study.scenarios)
        restored = sum(each.probability * trial.worth_restored_by_grid(each).sum() for each in study.scenarios)
        return float(trial.market.cost_of(trial.existing) - restored)

    def can_afford(chosen: Collection[int]) -> bool:
        return replace(study, feeder=mark_sectionalizers(study.feeder, chosen)).market.can_afford(study.existing)

    chosen, cost = links, cost_with(links)
    for link in sorted(links):
        if (cost_without := cost_with(chosen - {link})) <= cost:
            chosen, cost = chosen - {link}, cost_without
    while not can_afford(chosen):
        cost, link = min((cost_with(chosen - {link}), link) for link in chosen)
        chosen -= {link}
    return study_with(chosen) if chosen and cost < cost_with(()) else study


def mark_sectionalizers(feeder: Feeder, links: Collection[int]) -> Feeder:
    """Return the feeder in which the proposed switches of just these links are sectionalizers."""
    switches = (replace(switch, is_sectionalizer=switch.link in links) for switch in feeder.proposed_switches)
    return replace(feeder, proposed_switches=tuple(switches))
