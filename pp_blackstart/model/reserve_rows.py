"""Tighten the exact model's limits by the reserves that make its lossless plan hold in an AC power flow."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pp_blackstart.model.algebra import Block
from pp_blackstart.model.compiler import Compiler
from pp_blackstart.model.milp import Program
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.solution.schedule import Reserves

# The constraints that keep a reserve, each with the length of its index.
_INDEX_LENGTHS = {
    "battery_rating": 3, "grid_rating": 3, "state_of_charge": 3, "link_rating": 3, "line_rating": 3, "sync_window": 4,
}  # fmt: skip


class ReserveRows:
    """The rows of the limits in each scenario. `blocks` are the scenarios' blocks, which `compiler` has compiled."""

    def __init__(self, scope: Scope, blocks: Sequence[Block], compiler: Compiler) -> None:
        self._scope = scope
        # For each scenario and constraint, the numbers of its rows and their indices as (parts of the index, rows).
        self._rows: list[dict[str, tuple[np.ndarray, np.ndarray]]] = []
        for block in blocks:
            by_name = {}
            for name, length in _INDEX_LENGTHS.items():
                constraint = block.component(name)
                indices = np.array(list(constraint), int).reshape(-1, length).T
                by_name[name] = compiler.row_numbers(constraint), indices
            self._rows.append(by_name)

    def tightened(self, program: Program, reserves: Sequence[Reserves]) -> Program:
        """Return the program with each scenario's reserves taken off its limits."""
        row_upper = program.rows.upper.copy()
        lower, upper = program.lower.copy(), program.upper.copy()
        voltage_columns = np.array_split(program.columns["voltage"], len(reserves))
        buses, phases = np.array(self._scope.nodes).T
        for rows, columns, reserve in zip(self._rows, voltage_columns, reserves, strict=True):
            self._tighten_rows(row_upper, rows, reserve)
            lower[columns] = (np.sqrt(lower[columns]) + reserve.low_pu[buses, phases]) ** 2
            upper[columns] = (np.sqrt(upper[columns]) - reserve.high_pu[buses, phases]) ** 2
        return replace(program, lower=lower, upper=upper, rows=replace(program.rows, upper=row_upper))

    def _tighten_rows(
        self, upper: np.ndarray, rows: dict[str, tuple[np.ndarray, np.ndarray]], reserves: Reserves
    ) -> None:
        """Lower the upper limits of one scenario's rows, in place."""
        # A grid's reserve has the number of its segment, as a slot's has.
        for name in ("battery_rating", "grid_rating"):
            numbers, (slots, _, steps) = rows[name]
            upper[numbers] -= reserves.mva[slots, steps]
        numbers, (slots, signs, steps) = rows["state_of_charge"]
        upper[numbers] -= np.where(signs > 0, reserves.mwh[slots, steps], 0)
        numbers, (links, _, steps) = rows["link_rating"]
        upper[numbers] *= 1 - reserves.loading[links, steps]
        numbers, (buses, _, steps) = rows["line_rating"]
        branches = np.array([self._scope.study.topology.feeding_branches[bus] for bus in buses.tolist()], int)
        upper[numbers] *= 1 - reserves.loading[branches, steps]
        # Near 1 pu, a squared voltage changes twice as much as its magnitude.
        numbers, (links, phases, sides, steps) = rows["sync_window"]
        upper[numbers] -= 2 * reserves.window_pu[links, sides, phases, steps]
