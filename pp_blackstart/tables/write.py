"""Put a solution into a net."""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import pandapower as pp

from pp_blackstart.study.settings.ranges import checked_setting
from pp_blackstart.study.solution.schedule import Solution
from pp_blackstart.study.solution.unserved import UnservedLoad
from pp_blackstart.study.study import Study
from pp_blackstart.tables.create import add_smart_switch, create_bess_gfm
from pp_blackstart.tables.fingerprint import fingerprint
from pp_blackstart.tables.record import read_record, write_record
from pp_blackstart.tables.results import Columns, result_tables


def scenario_records(study: Study) -> list[dict[str, Any]]:
    return [json.loads(json.dumps(asdict(scenario))) for scenario in study.scenarios]


def settings_record(study: Study) -> dict[str, Any]:
    return {name: checked_setting(name, value) for name, value in asdict(study.settings).items()} | {
        "n_steps": study.time.end_step
    }


def write_solution(
    net: pp.pandapowerNet,
    study: Study,
    solution: Solution,
    without: Sequence[UnservedLoad] | None,
    dark: Sequence[Columns],
    summary: dict[str, Any],
    found: dict[str, Any] | None = None,
) -> None:
    """Add the solution's new equipment, its result tables and its record. `net` should be a working copy.

    `without` has the baseline's losses, if there is one, and `dark` has each scenario's columns of `net.res_bs_dark`.
    For `replan`, `found` is what is kept of the state besides the study's onset.
    """
    feeder = study.feeder
    batteries = []
    for battery in solution.design.batteries:
        row, bus = battery.index, feeder.buses[battery.bus]
        if row is None:
            sizes, name = (battery.sn_mva, battery.max_e_mwh), f"Black start {bus.name}"
            row = create_bess_gfm(net, bus.index, *sizes, name=name, **asdict(battery.controller))
            net.bess_gfm.loc[row, "planned"] = True
        batteries.append(replace(battery, index=row))
    for e in solution.design.smart:
        if e not in study.existing.smart:
            add_smart_switch(net, feeder.links[e].switch, planned=True)
    net.update(result_tables(study, solution, without, batteries, dark))
    stored = read_record(net)
    # They are among the summary's assumptions by now.
    stored.pop("unsaid", None)
    stored["scenarios"] = scenario_records(study)
    stored["summary"] = summary
    stored["solved"] = {
        "bought": study.buying,
        "restored": not (study.buying or study.priced_out),
        "by_load": True,
        "onset": None if found is None else study.initial_state.as_record(feeder) | found,
        "joinable": study.joinable,
        "foresight": study.foresight,
        "blocks": [
            [x.table, x.index, int(n)] for x, n in zip(feeder.loads, study.demand.block_counts, strict=True) if n > 1
        ],
        "counted_until_min": [study.timetables[scenario.name].end_min for scenario in study.scenarios],
        "configured": dict(stored["settings"]),
        "settings": settings_record(study),
        "fingerprint": fingerprint(net),
    }
    write_record(net, stored)
