"""Put a solution into a net."""

from dataclasses import asdict
from typing import Any

import pandapower as pp

from pp_blackstart.feeder import columns
from pp_blackstart.feeder.equipment import is_battery_storage
from pp_blackstart.schedule import Solution
from pp_blackstart.settings import clean
from pp_blackstart.study import Study
from pp_blackstart.tables.create import create_bess_gfm
from pp_blackstart.tables.fingerprint import fingerprint
from pp_blackstart.tables.results import result_tables
from pp_blackstart.tables.schema import TABLES, append_row, record


def drop_planned(net: pp.pandapowerNet) -> None:
    """Remove the equipment that an earlier `allocate` added."""
    for table in ("bess_gfm", "ssw"):
        rows = net[table]
        planned = columns.flags(rows, table, "planned", False)
        if table == "bess_gfm":
            storage = rows.storage[planned & is_battery_storage(net, rows)]
            for name in _storage_tables(net):
                net[name] = net[name].drop(storage, errors="ignore")
        net[table] = rows[~planned].copy()


def _storage_tables(net: pp.pandapowerNet) -> list[str]:
    return [name for name in net if name == "storage" or name.startswith("res_storage")]


def write_solution(net: pp.pandapowerNet, study: Study, solution: Solution, summary: dict[str, Any]) -> None:
    """Add the solution's new equipment, its result tables and its record. `net` should be a working copy."""
    feeder = study.feeder
    rows = []
    for battery in solution.design.batteries:
        row, bus = battery.index, feeder.buses[battery.bus]
        if row is None:
            sizes, name = (battery.sn_mva, battery.max_e_mwh), f"Black start {bus.name}"
            row = create_bess_gfm(net, bus.index, *sizes, name=name, **asdict(battery.controller))
            net.bess_gfm.loc[row, "planned"] = True
        rows.append(row)
    for e in solution.design.smart:
        if e not in study.existing.smart:
            append_row(net, "ssw", {"switch": feeder.links[e].switch, "planned": True})
    net.update(result_tables(study, solution, rows))
    stored = record(net)
    stored["scenarios"] = [
        {key: list(value) if isinstance(value, tuple) else value for key, value in asdict(scenario).items()}
        for scenario in study.scenarios
    ]
    stored["summary"] = summary
    stored["solved"] = {
        "bought": study.buying,
        "joinable": study.joinable,
        "configured": dict(stored["settings"]),
        "settings": {name: clean(name, value) for name, value in asdict(study.settings).items()}
        | {"n_steps": study.n_steps},
        "fingerprint": fingerprint(net),
    }
    net["blackstart"] = stored


def commit(net: pp.pandapowerNet, draft: pp.pandapowerNet) -> None:
    """Take over from the working copy all that a solve changes."""
    changed = {name: draft[name] for name in (*TABLES, *_storage_tables(draft), "segment", "blackstart")}
    net.bus["segment"] = draft.bus.segment
    net.update(changed)
