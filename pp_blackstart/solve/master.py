"""The master problem of a decomposition by scenario: first-stage variables, and cuts on what the scenarios restore."""

import numpy as np
from scipy import sparse

from pp_blackstart.model.milp import Program, Rows
from pp_blackstart.study.grouping import similar_groups
from pp_blackstart.study.risk import Risk
from pp_blackstart.study.study import Study

# Similar scenarios share a cut beyond this number, so that the master's size does not grow with the study's.
_MOST_GROUPS = 16


class Cuts:
    """Planes below the playbooks' values, as functions of some first-stage variables."""

    def __init__(self, study: Study, risk: Risk) -> None:
        self._risk, self._weights = risk, np.eye(len(risk.weights))
        if risk.linear:
            self._weights = np.array(
                [self._weights[group].sum(axis=0) * risk.weights for group in similar_groups(study, _MOST_GROUPS)]
            )
        self._planes: list[tuple[np.ndarray, np.ndarray]] = []

    def add(self, point: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> float:
        """Add the planes through each playbook's value at `point`, and return the second stage's objective there."""
        self._planes.append((self._weights @ (values - slopes @ point), self._weights @ slopes))
        return self._risk.of_playbooks(values)

    def _with_estimates(self, first_stage: Program) -> Program:
        risk, floors = self._risk, self._weights @ self._risk.floors
        if risk.linear:
            program = first_stage.with_columns("estimate", np.ones(len(floors)), floors, np.inf)
            return program.with_columns("offset", np.ones(1), risk.offset, risk.offset) if risk.offset else program
        offset = -risk.blend * risk.probability @ risk.demand
        program = (
            first_stage.with_columns("estimate", (1 - risk.blend) * risk.probability, floors, np.inf)
            .with_columns("offset", np.ones(1), offset, offset)
            .with_columns("value_at_risk", np.full(1, risk.blend), (floors + risk.demand).min(), np.inf)
            .with_columns("beyond_risk", risk.blend / risk.tail * risk.probability, 0, np.inf)
        )
        columns = program.columns
        terms = [
            (columns["beyond_risk"], 1),
            (columns["value_at_risk"].repeat(len(floors)), 1),
            (columns["estimate"], -1),
        ]
        return program.with_rows(Rows.of_terms("tail_excess", len(program.cost), terms, risk.demand, np.inf))

    def master(self, first_stage: Program, columns: np.ndarray) -> Program:
        """The first stage with the cuts' estimate added to its cost. `columns` are the cuts' variables."""
        program, n = self._with_estimates(first_stage), len(self._weights)
        if not self._planes:
            return program
        matrix = np.zeros((len(self._planes) * n, len(program.cost)))
        matrix[:, columns] = -np.vstack([slopes for _, slopes in self._planes])
        matrix[:, program.columns["estimate"]] = np.tile(np.eye(n), (len(self._planes), 1))
        lower = np.concatenate([heights for heights, _ in self._planes])
        cuts = Rows(sparse.csr_array(matrix), lower, np.full(len(lower), np.inf), np.full(len(lower), "cut", object))
        return program.with_rows(cuts)
