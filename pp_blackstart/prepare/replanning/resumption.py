"""What a study takes over when it begins in a state: from that state, and from the plan that has been followed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandapower as pp

from pp_blackstart.inputs.net.switchgear import Switchgear
from pp_blackstart.prepare.horizon import continue_profiles, horizon_from
from pp_blackstart.prepare.replanning.indexed_state import indexed_state
from pp_blackstart.prepare.replanning.state import State
from pp_blackstart.prepare.replanning.state_reader import begin_in_state
from pp_blackstart.prepare.warm_start import same_feeder
from pp_blackstart.study.element_keys import element_key
from pp_blackstart.study.initial_state import InitialState
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.study.study import Study
from pp_blackstart.study.switchable import with_blocks
from pp_blackstart.support.errors import BlackstartError, NoPlan, listing
from pp_blackstart.tables.record import read_record
from pp_blackstart.tables.source_tables import OFF_ACTIONS
from pp_blackstart.tables.stored import StoredPlan

# An action at the state's own minute is still to be done, even if rounding has put it a little earlier.
_ROUNDING_MIN = 1e-9


@dataclass(frozen=True)
class Resumption:
    """The point from which `replan` goes on.

    Attributes:
        state: The state, with indices in place of names.
        followed: The plan that the net holds, if it has one that can be read.
        mending: Whether things may be switched off even if the net's own rules never do that.
    """

    state: State
    followed: StoredPlan | None
    mending: bool = False

    @staticmethod
    def of(net: pp.pandapowerNet, working: pp.pandapowerNet, state: object) -> "Resumption":
        """Validate the state against the `working` copy, and read the net's plan. One that is stale is not followed."""
        indexed = indexed_state(working, state)
        try:
            followed = StoredPlan(net) if "solved" in read_record(net) else None
        except BlackstartError:
            followed = None
        if followed is None:
            return Resumption(indexed, None)
        first_state = followed.record["solved"]["onset"] or {}
        return Resumption(indexed, followed, mending=bool(first_state.get("mending")))

    def adjust_settings(self, chosen: Mapping[str, Any]) -> dict[str, Any]:
        """Return the user's settings as they apply to a new plan."""
        settings = dict(chosen)
        # A deadline that has been missed must not leave the control room without a plan.
        settings.pop("critical_within_min", None)
        if self.followed is not None and self.followed.study.settings.field_rules:
            # Prices that were set since the solve take no switch away from a load.
            settings.setdefault("loads_switchable", self.followed.study.settings.loads_switchable)
        if self.mending:
            if settings.get("rules") == "paper":
                # Loads have come on whole so far.
                settings["block_percent"] = 100.0
            settings["rules"] = "field"
            settings["max_sheds_per_day"] = settings.get("max_sheds_per_day") or Settings.max_sheds_per_day
        return settings

    def adjust_scenarios(self, scenarios: Sequence[Scenario]) -> tuple[Scenario, ...]:
        """Return the scenarios with the state's damage, and with its guess at the grid's return if it has one."""
        adjusted = []
        for scenario in scenarios:
            outage_min = scenario.outage_min if self.state.outage_min is None else self.state.outage_min
            adjusted.append(replace(scenario, outage_min=outage_min, damage={**scenario.damage, **self.state.damage}))
        return tuple(adjusted)

    def _followed_on_feeder(self, study: Study) -> StoredPlan | None:
        """Return the followed plan if it is one of the study's feeder."""
        if self.followed is not None and same_feeder(self.followed.study.feeder, study.feeder):
            return self.followed
        return None

    def keep_blocks(self, study: Study) -> Study:
        """Return the study in which each load that is divided, or on, keeps the followed plan's number of blocks."""
        followed = self._followed_on_feeder(study)
        if followed is None or not study.settings.field_rules:
            return study
        counts = followed.study.demand.block_counts.tolist()
        blocks = [
            (load.table, load.index, count)
            for load, count in zip(followed.study.feeder.loads, counts, strict=True)
            if count > 1 or self.state.on.get(element_key(load.table, load.index))
        ]
        return replace(study, feeder=with_blocks(study.feeder, blocks))

    def resume(self, net: pp.pandapowerNet, study: Study, scenarios: Sequence[Scenario]) -> tuple[Study, list[str]]:
        """Return the study from the state on, and notes. On an unchanged net it keeps the followed horizon."""
        settings, followed = study.settings, self._followed_on_feeder(study)
        followed_steps = followed.study.time.end_step if followed is not None and not followed.changes else 0
        first_step, end_step = horizon_from(self.state.time_min, study.n_steps, settings, followed_steps)
        study = replace(
            study,
            n_steps=end_step - first_step,
            scenarios=continue_profiles(scenarios, end_step, settings.step_min),
            initial_state=InitialState(minute=self.state.time_min, step=first_step),
        )
        study, notes = begin_in_state(net, study, self.state)
        if not settings.may_switch_off and _has_to_switch_off(study):
            raise NoPlan("The state has a loop or a fault, and the rules switch nothing off.")
        return study, notes + self._notes(net, settings)

    def _notes(self, net: pp.pandapowerNet, settings: Settings) -> list[str]:
        notes = []
        if read_record(net)["settings"].get("critical_within_min") is not None:
            notes.append("Critical load comes first by its worth. critical_within_min does not bind a new plan.")
        planned = [scenario.name for scenario in self.followed.study.scenarios] if self.followed else []
        if planned and self.state.scenario not in (None, *planned):
            notes.append(f"The state follows {self.state.scenario!r}, but the net's plan has only {listing(planned)}.")
        if self.mending:
            notes.append(
                "The net's own rules switch nothing off, and no plan was found from this state without that. "
                f"So this one has the field rules, with max_sheds_per_day={settings.max_sheds_per_day}."
            )
        return notes

    def followed_scenarios(self, study: Study) -> dict[str, Scenario]:
        """Return, by the name of each of the study's scenarios, the scenario of the followed plan that it goes on from.

        That is the one which the state names, or else the one of the same name, or else the plan's only one.
        """
        followed = self._followed_on_feeder(study)
        if followed is None:
            return {}
        planned = {scenario.name: scenario for scenario in followed.study.scenarios}
        matches = {}
        for scenario in study.scenarios:
            if self.state.scenario in planned:
                matches[scenario.name] = planned[self.state.scenario]
            elif scenario.name in planned:
                matches[scenario.name] = planned[scenario.name]
            elif len(planned) == 1:
                matches[scenario.name] = followed.study.scenarios[0]
        return matches

    def as_record(self, net: pp.pandapowerNet, study: Study) -> dict[str, Any]:
        """Return what the new switching order needs besides the study's initial state, as plain data to store.

        That is the switches and spare lines off their normal position, the damage, and the rest of the old order.
        """
        switchgear, closed, links = Switchgear(net, study.feeder), self.state.closed, study.feeder.links
        normal = switchgear.normal_positions
        statuses = _statuses(study, normal | closed)
        replaced = {
            name: {"scenario": scenario.name, "actions": self._remaining_actions(scenario, statuses)}
            for name, scenario in self.followed_scenarios(study).items()
        }
        return {
            "switches": [[row, is_closed] for row, is_closed in closed.items() if is_closed != normal[row]],
            "spare": [int(line) for link, line in switchgear.spare_lines.items() if closed.get(links[link].switch)],
            "damage": self.state.damage,
            "mending": self.mending,
            "replaced": replaced,
        }

    def _remaining_actions(self, scenario: Scenario, statuses: Mapping[object, float]) -> list[list[Any]]:
        """Return the followed plan's actions from the state on. An element's next one is left out if it is done."""
        assert self.followed is not None
        actions = self.followed.rows("res_bs_action", scenario)
        actions = actions[actions.time_min >= self.state.time_min - _ROUNDING_MIN]
        is_next = ~actions.duplicated(["element_type", "element"]).to_numpy()
        is_done = [
            statuses.get((row.element_type, row.element)) == (row.action not in OFF_ACTIONS)
            for row in actions.itertuples()
        ]
        remaining = actions[~(is_next & np.array(is_done, bool))]
        columns = ["time_min", "action", "element_type", "element", "share"]
        return remaining[columns].astype(object).to_numpy().tolist()


def _statuses(study: Study, switch_positions: Mapping[int, bool]) -> dict[object, float]:
    """Return, by table and row, whether each switch is closed, each source runs and each load is on at the start."""
    initial_state, feeder = study.initial_state, study.feeder
    statuses: dict[object, float] = {("switch", row): closed for row, closed in switch_positions.items()}
    for position, link in enumerate(feeder.links):
        statuses["switch", link.switch] = position in initial_state.closed
    for source in study.existing.batteries:
        statuses[source.table, source.index] = initial_state.runs(source)
    for load, share_on in zip(feeder.loads, study.demand.initially_on, strict=True):
        statuses[load.table, load.index] = share_on
    return statuses


def _has_to_switch_off(study: Study) -> bool:
    """Return whether the initial state has a loop, or something in use that is damaged."""
    initial_state = study.initial_state
    running = [source for source in study.existing.batteries if initial_state.runs(source)]
    for scenario in study.scenarios:
        damage = study.damage_of(scenario)
        repairs_min = [damage.segment_repair_min.get(segment, 0) for segment in initial_state.live]
        repairs_min += [damage.link_repair_min.get(link, 0) for link in initial_state.closed]
        if any(study.time.first_step_from(minute) > 0 for minute in repairs_min):
            return True
        if any(study.ready_step(scenario, source) > 0 for source in running):
            return True
    return bool(initial_state.links_to_open)
