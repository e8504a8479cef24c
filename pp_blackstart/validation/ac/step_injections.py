"""The loads, generation, shunts and source outputs of a step's net.

pandapower's shunts are balanced. So a bus gets one for what its phases have in common, and a constant power in
`net.asymmetric_load` for the remainder.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandapower as pp

from pp_blackstart.inputs.net.charging import end_shunts
from pp_blackstart.inputs.net.injections import PHASE_COLUMNS
from pp_blackstart.inputs.net.new_rows import append_rows
from pp_blackstart.study.design import Design
from pp_blackstart.study.feeder import THREE_PHASES, Feeder, Injection
from pp_blackstart.study.power_flow.ac_case import AcCase

# A margin for rounding: phases that differ by no more than so many MW or Mvar are balanced.
_BALANCED_MVA = 1e-12
# The index of an injection that stands for no row of the user's net.
_NO_INDEX = -1


class StepInjections:
    """Adds a row to the step's net for all that draws or gives power, and sets those rows for each step.

    Loads and generators keep their table and index where `runpp_3ph` can read them there. All else gets a new row of
    `asymmetric_load` or `asymmetric_sgen`.
    """

    def __init__(
        self, net: pp.pandapowerNet, original: pp.pandapowerNet, feeder: Feeder, design: Design, bus_rows: np.ndarray
    ) -> None:
        """`net` is the step's net, and `bus_rows` has its row for each of the feeder's buses."""
        self._net, self._feeder, self._bus_rows = net, feeder, bus_rows
        shunts = self._all_shunts()
        self._shunt_buses = np.unique([shunt.bus for shunt in shunts]).astype(int)
        self._remainder_buses = np.unique([shunt.bus for shunt in shunts if not _is_balanced(shunt)]).astype(int)
        self._add_shunt_rows()

        # Remainders and sources get their powers in each step.
        remainders = [Injection("shunt", _NO_INDEX, bus, np.zeros(6)) for bus in self._remainder_buses.tolist()]
        sources = [Injection(source.table, source.index or 0, source.bus, np.zeros(6)) for source in design.batteries]
        drawing = self._add_rows(original, "load", [*feeder.loads, *remainders])
        giving = self._add_rows(original, "sgen", [*feeder.grid_followers, *sources])
        self._tables = [table for table, _ in drawing + giving]
        self._remainder_rows = [row for _, row in drawing[len(feeder.loads) :]]
        self._source_rows = [row for _, row in giving[len(feeder.grid_followers) :]]

    def apply(self, case: AcCase) -> None:
        """Give each row its scaling in this step, and the shunts and the sources that are no slack their powers."""
        net = self._net
        remainder_is_live = case.live[self._feeder.bus_segments[self._remainder_buses]]
        source_has_output = [source in case.outputs for source in range(len(self._source_rows))]
        # These are in the order of `self._tables`.
        multipliers = [case.load_multipliers, remainder_is_live, case.follower_multipliers, source_has_output]
        all_scalings = np.concatenate(multipliers)
        for table in dict.fromkeys(self._tables):
            scaling = all_scalings[[name == table for name in self._tables]]
            net[table]["scaling"] = scaling
            net[table]["in_service"] = scaling != 0
        self._set_shunts(case)
        for source, row in enumerate(self._source_rows):
            output = np.zeros(3)
            if source in case.outputs:
                _, output = case.outputs[source]
            net.asymmetric_sgen.loc[row, PHASE_COLUMNS] = np.concatenate([output.real, output.imag])

    def _add_shunt_rows(self) -> None:
        without_power = {"p_mw": 0.0, "q_mvar": 0.0, "step": 1, "max_step": 1}
        rows = [
            {"bus": self._bus_rows[bus], "vn_kv": self._feeder.buses[bus].vn_kv, **without_power}
            for bus in self._shunt_buses
        ]
        append_rows(self._net, "shunt", rows)

    def _add_rows(
        self, original: pp.pandapowerNet, balanced_table: str, injections: Sequence[Injection]
    ) -> list[tuple[str, int]]:
        """Add injections to `balanced_table`, "load" or "sgen", or its asymmetric twin. Return each table and row."""
        asymmetric_table = f"asymmetric_{balanced_table}"
        new_rows: dict[str, dict[int, dict[str, Any]]] = {balanced_table: {}, asymmetric_table: {}}
        last_row = int(max(original[asymmetric_table].index, default=-1))
        places = []
        for injection in injections:
            stays_balanced = injection.table == balanced_table and _is_balanced(injection)
            table = balanced_table if stays_balanced else asymmetric_table
            if table == injection.table:
                row = injection.index
                name = original[table].name[row]
            else:
                last_row += 1
                row = last_row
                name = f"{injection.table} {injection.index}" if injection.index >= 0 else injection.table
            new_rows[table][row] = {
                "name": name,
                "bus": self._bus_rows[injection.bus],
                "type": "wye" if injection.delta is None else "delta",
                **_power_columns(injection, by_phase=not stays_balanced),
                "scaling": 1.0,
            }
            places.append((table, row))
        for table, rows in new_rows.items():
            append_rows(self._net, table, list(rows.values()), list(rows))
        return places

    def _all_shunts(self) -> list[Injection]:
        """Return each shunt that needs a row in any step."""
        feeder = self._feeder
        open_link_shunts = [shunt for link in feeder.links for shunt in link.shunts_while_open]
        return self._shunts_without_row(open_link_shunts, is_conducting=np.ones(len(feeder.branches), bool))

    def _shunts_without_row(self, open_link_shunts: list[Injection], is_conducting: np.ndarray) -> list[Injection]:
        """Return what draws power to earth, and is not in a line's or a transformer's own row.

        Those rows have the charging and the no-load losses only if they have three phases.
        """
        standalone = [*self._feeder.fixed_shunts, *open_link_shunts]
        shunts = [shunt for shunt in standalone if shunt.table != "line" or not _is_balanced(shunt)]
        for branch, conducts in zip(self._feeder.branches, is_conducting, strict=True):
            if not conducts:
                continue
            for member in branch.members:
                if member.table == "impedance" or member.phases != THREE_PHASES:
                    shunts += end_shunts(member)
        return shunts

    def _set_shunts(self, case: AcCase) -> None:
        """Split each bus's shunt power into the median of its phases, and each phase's remainder."""
        feeder = self._feeder
        # By bus, P or Q, and phase.
        powers = np.zeros((len(feeder.buses), 2, 3))
        for shunt in self._shunts_without_row(case.open_link_shunts(feeder), case.conducting(feeder)):
            powers[shunt.bus] += shunt.power.reshape(2, 3)
        common = np.median(powers, axis=2)
        self._net.shunt[["p_mw", "q_mvar"]] = 3 * common[self._shunt_buses]
        remainders = (powers - common[:, :, None]).reshape(-1, 6)
        self._net.asymmetric_load.loc[self._remainder_rows, PHASE_COLUMNS] = remainders[self._remainder_buses]


def _power_columns(injection: Injection, *, by_phase: bool) -> dict[str, float]:
    """Return an injection's P and Q as pandapower's columns: for each phase or pair of phases, or else in all."""
    powers = injection.power
    if injection.delta is not None:
        powers = np.concatenate([injection.delta.real, injection.delta.imag])
    if by_phase:
        return dict(zip(PHASE_COLUMNS, powers, strict=True))
    p_mw, q_mvar = powers.reshape(2, 3).sum(axis=1)
    return {"p_mw": p_mw, "q_mvar": q_mvar}


def _is_balanced(injection: Injection) -> bool:
    return bool(np.ptp(injection.power.reshape(2, 3), axis=1).max() <= _BALANCED_MVA)
