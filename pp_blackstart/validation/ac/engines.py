"""Which power flow replays a plan: the one that was asked for, wherever it can represent the net."""

from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandapower as pp

from pp_blackstart.study.power_flow.ac_case import AcCase, AcFlow
from pp_blackstart.study.power_flow.nodal_solver import NodalSolver
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Schedule
from pp_blackstart.study.study import Study
from pp_blackstart.support.dss_engine import private_engine
from pp_blackstart.support.errors import BlackstartError, listing
from pp_blackstart.validation.ac.opendss_engine import OpenDssEngine
from pp_blackstart.validation.ac.pandapower_engine import PandapowerEngine
from pp_blackstart.validation.ac.replay import AC_TOLERANCE_PU, AcReplay, Engine
from pp_blackstart.validation.ac.symmetry import is_transposed, unequal_branches

BUILT_IN_ENGINE = "built-in"


class Engines:
    """The plan's status comes from the built-in power flow, which holds every phase as it is. So does OpenDSS.

    `stack` keeps OpenDSS open. `changes` collects why an engine was not used.
    """

    def __init__(self, net: pp.pandapowerNet, study: Study, wanted: str, stack: ExitStack) -> None:
        self._net, self._study, self._stack, self.changes = net, study, stack, dict[str, None]()
        self._engines: dict[str, Engine] = {BUILT_IN_ENGINE: NodalSolver(study.feeder)}
        self._first = wanted
        if wanted == "pandapower" and (unequal := unequal_branches(study.feeder)):
            self._change(f"{listing(branch.label for branch in unequal)}, whose phases differ")
        self._engine(self._first)

    def _engine(self, name: str) -> Engine:
        if name not in self._engines:
            feeder = self._study.feeder
            self._engines[name] = (
                PandapowerEngine(self._net, feeder, self._study.existing)
                if name == "pandapower"
                else OpenDssEngine(self._stack.enter_context(private_engine()), feeder)
            )
        return self._engines[name]

    @cached_property
    def _exact(self) -> str:
        """OpenDSS if it is installed, since it shares no code with the search."""
        try:
            self._engine("opendss")
        except BlackstartError:
            return BUILT_IN_ENGINE
        return "opendss"

    @cached_property
    def _transposed(self) -> bool:
        return is_transposed(self._study.feeder)

    def _change(self, what: str) -> None:
        self._first = self._exact
        self.changes[f"runpp_3ph cannot represent {what}. The {self._exact} engine is used instead."] = None

    def replay(self, scenario: Scenario, schedule: Schedule) -> AcReplay:
        study = self._study
        replay = AcReplay(study, study.existing, scenario, schedule, self)
        if self._first == "pandapower" and not self._transposed:
            exact = AcReplay(study, study.existing, scenario, schedule, self._engines[BUILT_IN_ENGINE])
            apart = np.nan_to_num(np.abs(exact.vm_pu - replay.vm_pu)).max()
            if apart > 2 * AC_TOLERANCE_PU or exact.problems().keys() != replay.problems().keys():
                self._change("lines that are not transposed, and on this plan that changes the result")
                return self.replay(scenario, schedule)
        replay.engines = [name or self._first for name in replay.engines]
        return replay

    def solve(self, case: AcCase) -> AcFlow | None:
        """An engine that finds no solution has not shown that there is none, so the others are asked."""
        first = self._first
        if (flow := self._engine(first).solve(case)) is not None:
            return replace(flow, engine=first)
        for name in () if first == BUILT_IN_ENGINE else dict.fromkeys((self._exact, BUILT_IN_ENGINE)):
            if name != first and (flow := self._engine(name).solve(case)) is not None:
                self.changes[f"The {first} engine finds no solution for some steps, which the {name} one solves."] = (
                    None
                )
                return replace(flow, engine=name)
        return None
