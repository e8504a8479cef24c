"""The loads, generation, shunts and battery outputs of a step's net."""

from typing import Any

import numpy as np
import pandapower as pp

from pp_blackstart.inputs.net.charging import end_shunts
from pp_blackstart.inputs.net.injections import PHASE_COLUMNS
from pp_blackstart.inputs.net.new_rows import append_rows
from pp_blackstart.study.feeder import THREE_PHASES, Design, Feeder, Injection
from pp_blackstart.study.power_flow.ac_case import AcCase


class StepInjections:
    """Loads and generators keep their table and index where `runpp_3ph` can read them there."""

    def __init__(
        self, net: pp.pandapowerNet, source: pp.pandapowerNet, feeder: Feeder, design: Design, bus_rows: np.ndarray
    ) -> None:
        self.net, self.feeder = net, feeder
        self._constant = np.unique([x.bus for x in self._extra_shunts(None) if not _is_balanced(x)]).astype(int)
        self._shunt_buses = np.unique([x.bus for x in self._extra_shunts(None)]).astype(int)
        rows = [{"bus": bus_rows[k], "vn_kv": feeder.buses[k].vn_kv} for k in self._shunt_buses]
        append_rows(self.net, "shunt", [row | {"p_mw": 0.0, "q_mvar": 0.0, "step": 1, "max_step": 1} for row in rows])
        rests = [Injection("shunt", -1, k, np.zeros(6)) for k in self._constant.tolist()]
        batteries = [
            Injection(battery.table, battery.index or 0, battery.bus, np.zeros(6)) for battery in design.batteries
        ]
        self._rows: list[tuple[str, int]] = []
        for kind, elements in (("load", (*feeder.loads, *rests)), ("sgen", (*feeder.grid_followers, *batteries))):
            tables: dict[str, dict[int, dict[str, Any]]] = {kind: {}, f"asymmetric_{kind}": {}}
            free = int(max(source[f"asymmetric_{kind}"].index, default=-1))
            for x in elements:
                table = kind if x.table == kind and _is_balanced(x) else f"asymmetric_{kind}"
                row, free = (x.index, free) if x.table == table else (free + 1, free + 1)
                name = source[table].name[row] if x.table == table else x.table + f" {x.index}" * (x.index >= 0)
                values = x.power if x.delta is None else np.concatenate([x.delta.real, x.delta.imag])
                powers = (
                    zip(("p_mw", "q_mvar"), values.reshape(2, 3).sum(axis=1), strict=True)
                    if table == kind
                    else zip(PHASE_COLUMNS, values, strict=True)
                )
                tables[table][row] = {
                    "name": name,
                    "bus": bus_rows[x.bus],
                    "type": "wye" if x.delta is None else "delta",
                    **dict(powers),
                }
                self._rows.append((table, row))
            for table, own in tables.items():
                append_rows(self.net, table, [row | {"scaling": 1.0} for row in own.values()], list(own))
        self._rest_rows = [row for _, row in self._rows[len(feeder.loads) :][: len(rests)]]
        self._battery_rows = [row for _, row in self._rows[len(self._rows) - len(batteries) :]]

    def _extra_shunts(self, case: AcCase | None) -> list[Injection]:
        """What draws power to earth and is not in a line's or a transformer's row: in this case, or in any."""
        feeder = self.feeder
        conducting = np.ones(len(feeder.branches), bool) if case is None else case.conducting(feeder)
        idle = [*feeder.fixed_shunts, *(x for link in feeder.links for x in link.shunts_while_open)]
        drawing = [*feeder.fixed_shunts, *case.open_link_shunts(feeder)] if case else idle
        shunts = [x for x in drawing if x.table != "line" or not _is_balanced(x)]
        for member in (m for b, on in zip(feeder.branches, conducting, strict=True) if on for m in b.members):
            if member.table == "impedance" or member.phases != THREE_PHASES:
                shunts += end_shunts(member)
        return shunts

    def _set_shunts(self, case: AcCase) -> None:
        """pandapower's shunts are balanced. What a phase draws beyond that is a constant power."""
        by_bus = np.zeros((len(self.feeder.buses), 2, 3))
        for shunt in self._extra_shunts(case):
            by_bus[shunt.bus] += shunt.power.reshape(2, 3)
        common = np.median(by_bus, axis=2)
        self.net.shunt[["p_mw", "q_mvar"]] = 3 * common[self._shunt_buses]
        rest = (by_bus - common[:, :, None]).reshape(-1, 6)
        self.net.asymmetric_load.loc[self._rest_rows, PHASE_COLUMNS] = rest[self._constant]

    def apply(self, case: AcCase) -> None:
        net, feeder = self.net, self.feeder
        shunts = case.live[feeder.bus_segments[self._constant]]
        batteries = [k in case.outputs for k in range(len(self._battery_rows))]
        shares = np.concatenate([case.load_multipliers, shunts, case.follower_multipliers, batteries])
        for table in dict.fromkeys(table for table, _ in self._rows):
            net[table]["scaling"] = scaling = shares[[name == table for name, _ in self._rows]]
            net[table]["in_service"] = scaling != 0
        self._set_shunts(case)
        for k, row in enumerate(self._battery_rows):
            output = case.outputs[k][1] if k in case.outputs else np.zeros(3)
            net.asymmetric_sgen.loc[row, PHASE_COLUMNS] = np.concatenate([output.real, output.imag])


def _is_balanced(element: Injection) -> bool:
    return bool(np.ptp(element.power.reshape(2, 3), axis=1).max() <= 1e-12)
