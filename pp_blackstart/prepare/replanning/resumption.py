"""What a study takes over when it begins in a state: from that state, and from the plan that has been followed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandapower as pp

from pp_blackstart.inputs.net.switchgear import Switchgear
from pp_blackstart.prepare.horizon import continued, horizon_from
from pp_blackstart.prepare.replanning.indexed_state import indexed_state
from pp_blackstart.prepare.replanning.state import State
from pp_blackstart.prepare.replanning.state_reader import settle_onset
from pp_blackstart.prepare.warm_start import same_feeder
from pp_blackstart.study.initial_state import InitialState
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.study.study import Study
from pp_blackstart.study.switchable import with_blocks
from pp_blackstart.support.errors import BlackstartError, NoPlan, listing
from pp_blackstart.tables.record import read_record
from pp_blackstart.tables.source_tables import OFF_ACTIONS
from pp_blackstart.tables.stored import StoredPlan


@dataclass(frozen=True)
class Resumption:
    """`state` is indexed. With `mending`, things may be switched off even if the net's own rules never do that."""

    state: State
    followed: StoredPlan | None
    mending: bool = False

    @staticmethod
    def of(net: pp.pandapowerNet, draft: pp.pandapowerNet, state: object) -> "Resumption":
        """A plan that is stale is not followed."""
        indexed = indexed_state(draft, state)
        try:
            followed = StoredPlan(net) if "solved" in read_record(net) else None
        except BlackstartError:
            followed = None
        return Resumption(
            indexed, followed, bool(followed and (followed.record["solved"]["onset"] or {}).get("mending"))
        )

    def settings(self, chosen: Mapping[str, Any]) -> dict[str, Any]:
        """A deadline that has been missed must not leave the control room without a plan."""
        found = {name: value for name, value in chosen.items() if name != "critical_within_min"}
        if self.mending:
            whole = {"block_percent": 100.0} if found.get("rules") == "paper" else {}
            found |= {
                "rules": "field",
                **whole,
                "max_sheds_per_day": found.get("max_sheds_per_day") or Settings.max_sheds_per_day,
            }
        return found

    def scenarios(self, given: Sequence[Scenario]) -> tuple[Scenario, ...]:
        back, damage = self.state.outage_min, self.state.damage
        return tuple(
            replace(own, outage_min=own.outage_min if back is None else back, damage={**own.damage, **damage})
            for own in given
        )

    def _followed(self, study: Study) -> StoredPlan | None:
        fits = self.followed is not None and same_feeder(self.followed.study.feeder, study.feeder)
        return self.followed if fits else None

    def with_blocks(self, study: Study) -> Study:
        """Each load keeps the blocks in which it has come on."""
        if (followed := self._followed(study)) is None or not study.settings.field_rules:
            return study
        pairs = zip(followed.study.feeder.loads, followed.study.demand.block_counts.tolist(), strict=True)
        blocks = [
            (x.table, x.index, count) for x, count in pairs if count > 1 or self.state.on.get(f"{x.table}[{x.index}]")
        ]
        return replace(study, feeder=with_blocks(study.feeder, blocks))

    def resumed(self, net: pp.pandapowerNet, study: Study, given: Sequence[Scenario]) -> tuple[Study, list[str]]:
        """The study from the state on. It keeps the followed plan's horizon."""
        followed, s = self._followed(study), study.settings
        followed = followed if followed is not None and not followed.changes else None
        first, end = horizon_from(
            self.state.time_min, study.n_steps, s, followed.study.time.end_step if followed else 0
        )
        study = replace(
            study,
            n_steps=end - first,
            scenarios=continued(given, end, s.step_min),
            initial_state=InitialState(self.state.time_min, first),
        )
        study, notes = settle_onset(net, study, self.state)
        if not s.may_switch_off and _has_to_switch_off(study):
            raise NoPlan("The state has a loop or a fault, and the rules switch nothing off.")
        if read_record(net)["settings"].get("critical_within_min") is not None:
            notes.append("Critical load comes first by its worth. critical_within_min does not bind a new plan.")
        known = [own.name for own in self.followed.study.scenarios] if self.followed else []
        if known and self.state.scenario not in (None, *known):
            notes.append(f"The state follows {self.state.scenario!r}, but the net's plan has only {listing(known)}.")
        if self.mending:
            notes.append(
                "The net's own rules switch nothing off, and no plan was found from this state without that. "
                f"So this one has the field rules, with max_sheds_per_day={s.max_sheds_per_day}."
            )
        return study, notes

    def followed_by(self, study: Study) -> dict[str, Scenario]:
        """For the study's scenarios, that of the followed plan: the state's, or that of its name, or the only one."""
        if (followed := self._followed(study)) is None:
            return {}
        known = {own.name: own for own in followed.study.scenarios}
        only = [*known] if len(known) == 1 else []
        choices = {
            x.name: [own for own in (self.state.scenario, x.name, *only) if own in known] for x in study.scenarios
        }
        return {name: known[str(own[0])] for name, own in choices.items() if own}

    def as_record(self, net: pp.pandapowerNet, study: Study) -> dict[str, Any]:
        """What the order needs too: the switches and spare lines off their normal position, and the old order."""
        gear, replaced = Switchgear(net, study.feeder), {}
        normal, links = gear.normal_positions, study.feeder.links
        # What is done already is no change.
        statuses: dict[object, float] = {("switch", row): x for row, x in (normal | self.state.closed).items()}
        statuses |= {("switch", x.switch): e in study.initial_state.closed for e, x in enumerate(study.feeder.links)}
        statuses |= {(x.table, x.index): study.initial_state.runs(x) for x in study.existing.batteries}
        statuses |= {
            (x.table, x.index): on for x, on in zip(study.feeder.loads, study.demand.initially_on, strict=True)
        }
        for name, scenario in self.followed_by(study).items():
            assert self.followed is not None
            rows = self.followed.rows("res_bs_action", scenario)
            rows = rows[rows.time_min >= self.state.time_min - 1e-9]
            first = ~rows.duplicated(["element_type", "element"]).to_numpy()
            done = [
                statuses.get((x.element_type, x.element)) == (x.action not in OFF_ACTIONS) for x in rows.itertuples()
            ]
            rows = rows[~(first & np.array(done, bool))]
            columns = ["time_min", "action", "element_type", "element", "share"]
            replaced[name] = {"scenario": scenario.name, "actions": rows[columns].astype(object).to_numpy().tolist()}
        switches = [[row, closed] for row, closed in self.state.closed.items() if closed != normal[row]]
        spare = [int(line) for e, line in gear.spare_lines.items() if self.state.closed.get(links[e].switch)]
        return {
            "switches": switches,
            "spare": spare,
            "damage": self.state.damage,
            "mending": self.mending,
            "replaced": replaced,
        }


def _has_to_switch_off(study: Study) -> bool:
    """Whether the onset has a loop, or something in use that is damaged."""
    onset, step_at = study.initial_state, study.time.first_step_from
    for scenario in study.scenarios:
        damage = study.damage_of(scenario)
        minutes = [
            *(damage.segment_repair_min.get(m, 0) for m in onset.live),
            *(damage.link_repair_min.get(e, 0) for e in onset.closed),
        ]
        if any(map(step_at, minutes)) or any(
            study.ready_step(scenario, x) for x in study.existing.batteries if onset.runs(x)
        ):
            return True
    return bool(onset.links_to_open)
