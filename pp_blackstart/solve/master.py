"""The master problem of a decomposition by scenario: first-stage variables, and cuts on what the scenarios restore."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pp_blackstart.program import Program, Rows
from pp_blackstart.scenarios.scenario import Scenario, element_key, per_step
from pp_blackstart.study import Study

# Similar scenarios share a cut beyond this number, so that the master's size does not grow with the study's.
_MOST_GROUPS = 16


def similar_groups(study: Study, most: int = _MOST_GROUPS) -> list[np.ndarray]:
    """The scenarios in groups of similar outage and load."""
    order = sorted(
        range(len(study.scenarios)),
        key=lambda s: (-study.grid_step(study.scenarios[s]), per_step(study.scenarios[s].load, study.n_steps).sum()),
    )
    return np.array_split(np.array(order), min(len(order), most))


def averaged(study: Study, most: int) -> Study:
    """The study with each of at `most` so many groups of scenarios replaced by its mean. It bounds nothing."""
    means, followed = [], {"load": ("load", ""), "pv": ("pv", "")}
    for kind, elements in (("load", study.feeder.loads), ("pv", study.feeder.generators)):
        followed |= {element_key(x.table, x.index): p for x in elements if (p := study.profile(kind, x))[1]}
    for group in similar_groups(study, most):
        members = [study.scenarios[s] for s in group]
        weights = np.array([member.probability for member in members])
        profiles = {
            key: np.average([study.level(member, profile) for member in members], 0, weights + 1e-12).tolist()
            for key, profile in followed.items()
        }
        load, pv, middle = profiles.pop("load"), profiles.pop("pv"), members[len(members) // 2]
        means.append(Scenario(members[0].name, min(weights.sum(), 1), middle.outage_min, load, pv, profiles))
    return replace(study, scenarios=tuple(means))


def most_restored(study: Study) -> np.ndarray:
    """A value that no schedule of each scenario can exceed: all load on throughout, with its whole surge."""
    s = study.settings
    weighted_mw = np.array([(s.weight_critical if x.critical else s.weight_other) * x.mw for x in study.feeder.loads])
    levels = (study.levels(scenario, "load") for scenario in study.scenarios)
    return study.step_h * np.array([weighted_mw @ (x.sum(axis=1) + x.max(axis=1) * sum(study.surge)) for x in levels])


class Cuts:
    """Planes below the expected second-stage value, as a function of some first-stage variables."""

    def __init__(self, study: Study) -> None:
        groups = similar_groups(study)
        self._weights = np.zeros((len(groups), len(study.scenarios)))
        for k, group in enumerate(groups):
            self._weights[k, group] = [study.scenarios[s].probability for s in group]
        self._floor = -self._weights @ most_restored(study)
        self._planes: list[tuple[np.ndarray, np.ndarray]] = []

    def add(self, point: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> float:
        """Add the planes through each scenario's value at `point`, and return the expected value there."""
        self._planes.append((self._weights @ (values - slopes @ point), self._weights @ slopes))
        return float((self._weights @ values).sum())

    def master(self, first_stage: Program, columns: np.ndarray) -> Program:
        """The first stage with the cuts' estimate added to its cost. `columns` are the cuts' variables."""
        n = len(self._floor)
        program = first_stage.with_columns("estimate", np.ones(n), self._floor, np.inf)
        if not self._planes:
            return program
        matrix = np.zeros((len(self._planes) * n, len(program.cost)))
        matrix[:, columns] = -np.vstack([slopes for _, slopes in self._planes])
        matrix[:, program.columns["estimate"]] = np.tile(np.eye(n), (len(self._planes), 1))
        lower = np.concatenate([heights for heights, _ in self._planes])
        cuts = Rows(sparse.csr_array(matrix), lower, np.full(len(lower), np.inf), np.full(len(lower), "cut", object))
        return program.with_rows(cuts)


def excluding(program: Program, columns: np.ndarray, patterns: list[tuple[bool, ...]]) -> Program:
    """The program without the points at which these binary columns equal one of the patterns."""
    rows = []
    for pattern in patterns:
        vector = np.zeros(len(program.cost))
        vector[columns] = np.where(pattern, -1, 1)
        rows.append(Rows.of_vector("tried", vector, lower=1 - sum(pattern)))
    return program.with_rows(*rows)
