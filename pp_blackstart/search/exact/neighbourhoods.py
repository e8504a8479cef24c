"""The parts of the exact model that are solved again while the rest of a point stays as it is."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_blackstart.model.milp import Program
from pp_blackstart.model.playbook_program import FIRST_STAGE
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.study import Study

# The variables for where the equipment is, and those for the switching under either set of rules.
_LAYOUT = ("built", "site", "smart")
_SWITCHING = ("start", "feed", "sync", "energize", "synchronize", "closed", "live")
_LOADS = ("pick_up",)
_NO_COLUMNS = np.zeros(0, int)


class Neighbourhood(NamedTuple):
    """The points that agree with a given one in some whole numbers. Sizes, powers and a user's variables are free.

    Attributes:
        held: The columns that keep their values, where the point has any.
        relaxed: The loads' columns that may be on in part.
    """

    held: np.ndarray
    relaxed: np.ndarray = _NO_COLUMNS

    def around(self, point: np.ndarray, program: Program) -> Program:
        """Return the program of this neighbourhood of a point."""
        values, integer = np.full(len(point), np.nan), program.integer.copy()
        values[self.held] = point[self.held].round()
        integer[self.relaxed] = False
        return replace(program, integer=integer).near(values, tolerance=0)


class Neighbourhoods:
    """The neighbourhoods of one program. All of them hold where the equipment is.

    Attributes:
        switching: It holds nothing more.
        partial_loads: It holds all switching, and lets loads be on in part.
        switching_by_playbook: Each leaves one playbook's switching free, and lets all loads be on in part.
        whole_loads_in_turn: Each makes one playbook's loads whole, and holds those of the playbooks before it.
        by_playbook: Each leaves one playbook's switching and loads free.
    """

    def __init__(self, study: Study, program: Program) -> None:
        self._study, self._program = study, program
        # The playbooks with most demand during their outage go first, since they decide the sizes.
        playbooks = sorted(study.playbooks, key=lambda members: -_outage_mwh(study, study.scenarios[members[0]]))
        self._playbooks = playbooks
        layout = np.concatenate([program.columns[name] for name in _LAYOUT])
        switching, loads = self._columns(_SWITCHING, playbooks), self._columns(_LOADS, playbooks)
        all_switching = np.append(layout, switching)
        self.switching = Neighbourhood(layout)
        self.partial_loads = Neighbourhood(all_switching, relaxed=loads)
        self.switching_by_playbook, self.whole_loads_in_turn, self.by_playbook = [], [], []
        for k in range(len(playbooks)):
            earlier, later = playbooks[:k], playbooks[k + 1 :]
            other_switching = np.append(layout, self._columns(_SWITCHING, earlier + later))
            self.switching_by_playbook.append(Neighbourhood(other_switching, relaxed=loads))
            with_earlier_loads = np.append(all_switching, self._columns(_LOADS, earlier))
            self.whole_loads_in_turn.append(Neighbourhood(with_earlier_loads, relaxed=self._columns(_LOADS, later)))
            self.by_playbook.append(Neighbourhood(np.append(other_switching, self._columns(_LOADS, earlier + later))))

    def playbooks_in(self, columns: np.ndarray) -> list[int]:
        """Return the positions, in the lists of neighbourhoods, of the playbooks that have any of these columns."""
        names = [name for name in self._program.columns if name not in (*FIRST_STAGE, "extra", "slack")]
        by_playbook = (self._columns(names, [members]) for members in self._playbooks)
        return [k for k, of_playbook in enumerate(by_playbook) if np.isin(columns, of_playbook).any()]

    def _columns(self, names: Iterable[str], playbooks: list[list[int]]) -> np.ndarray:
        """Return the columns that these variables have in these playbooks."""
        columns, n_scenarios = self._program.columns, len(self._study.scenarios)
        by_name = [np.array_split(columns[name], n_scenarios) for name in names if name in columns]
        chosen = (parts[k].ravel() for parts in by_name for members in playbooks for k in members)
        return np.concatenate([_NO_COLUMNS, *chosen])


def _outage_mwh(study: Study, scenario: Scenario) -> float:
    minutes = np.full((len(study.feeder.loads), 1), min(scenario.outage_min, study.time.step_edges_min[-1]))
    return float(study.demand.energy_until(scenario, minutes).sum())
