"""Join the programs of scenarios that cannot be told apart until the grid returns."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pp_blackstart.model.milp import Program, Rows

FIRST_STAGE = ("built", "mva", "mwh", "site", "smart", "entry", "proposed")
# These part a step sooner, since the last step before the grid's return lasts until each member's own handover.
_ENERGIES = ("used_mwh", "lost_mwh", "storage_used_mwh", "storage_lost_mwh")


def column_maps(program: Program, branch_steps: Sequence[int]) -> list[np.ndarray]:
    """For each member, the playbook's column for each of its own. It shares the first member's until its branch."""
    step = np.full(len(program.cost), -1)
    for name, columns in program.columns.items():
        if name not in FIRST_STAGE:
            step[columns] = np.arange(columns.shape[-1]) + (name in _ENERGIES)
    # What the grid restores is no decision, so each member has its own.
    step[program.columns.get("from_grid", [])] = max(branch_steps)
    maps, total = [np.arange(len(step))], len(step)
    for branch in branch_steps[1:]:
        own = step >= branch
        maps.append(np.where(own, total + own.cumsum() - 1, maps[0]))
        total += own.sum()
    return maps


def joined(programs: Sequence[Program], maps: Sequence[np.ndarray], shares: np.ndarray) -> Program:
    """One program for the mean value. A variable's columns are those of each member in turn, so shared ones repeat."""
    if len(programs) == 1:
        return programs[0]
    first, total = programs[0], 1 + max(own.max() for own in maps)
    cost, lower, upper, integer = np.zeros(total), np.zeros(total), np.zeros(total), np.zeros(total, bool)
    parts = []
    for k, (program, own, share) in enumerate(zip(programs, maps, shares, strict=True)):
        cost[own] += share * program.cost
        lower[own], upper[own], integer[own] = program.lower, program.upper, program.integer
        # A row on shared columns alone is one that the first member has too.
        rows = program.rows.select(abs(program.rows.matrix) @ (own != maps[0]) > 0) if k else program.rows
        matrix = sparse.csr_array(
            (rows.matrix.data, own[rows.matrix.indices], rows.matrix.indptr), (len(rows.lower), total)
        )
        parts.append(Rows(matrix, rows.lower, rows.upper, rows.names))
    columns = {
        name: own if name in FIRST_STAGE else np.concatenate([member[own] for member in maps])
        for name, own in first.columns.items()
    }
    products = np.unique(np.concatenate([own[first.products] for own in maps]), axis=0)
    return Program(cost, lower, upper, integer, Rows.stack(parts), products, columns)
