"""Add a scenario's actions up to statuses, and apply the rules that concern one element alone."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pp_blackstart.study.feeder import Injection
from pp_blackstart.study.switchable import count_blocks, is_switchable
from pp_blackstart.tables.source_tables import OFF_ACTIONS, START_ACTIONS, STOP_ACTIONS
from pp_blackstart.validation.rules.context import TIME_TOLERANCE_MIN, Audit, ElementKey

# A margin for rounding in an action's `share`, as a number of blocks.
_BLOCK_TOLERANCE = 1e-6


@dataclass
class OrderedStatuses:
    """The statuses that a scenario's actions bring about.

    Attributes:
        running: Whether a source runs: (sources, steps).
        closed: Whether a link is closed: (links, steps).
        synchronizes: Whether a link closes as a smart switch in just this step: (links, steps).
        n_blocks_on: How many of a load's blocks are switched on: (loads, steps).
        n_blocks: How many blocks each load has, or 0 for a load that comes on with its segment: (loads).
    """

    running: np.ndarray
    closed: np.ndarray
    synchronizes: np.ndarray
    n_blocks_on: np.ndarray
    n_blocks: np.ndarray


class _Target(NamedTuple):
    """What an action switches: row `position` of `statuses`, which counts how many of its `n_blocks` are on.

    A source or a switch has one block.
    """

    statuses: np.ndarray
    position: int
    n_blocks: int = 1


def read_actions(audit: Audit) -> OrderedStatuses:
    """Carry out the scenario's rows of `net.res_bs_action`, and report those that are not possible."""
    reader = _ActionReader(audit)
    for row in audit.tables["res_bs_action"].sort_values("step", kind="stable").itertuples():
        reader.carry_out(row)
    reader.check_companions()
    return reader.statuses()


def _count_switched_blocks(audit: Audit, load: Injection) -> int:
    """Return the number of a load's blocks, or 0 if it has no switch or no power and so no actions."""
    if is_switchable(load, audit.settings) and load.power.any():
        return count_blocks(load, audit.settings)
    return 0


class _ActionReader:
    """The statuses of one scenario while its actions are carried out, one after another.

    A link's companions are the further switches on its line, or on parallel ones, that have to move with it.
    """

    def __init__(self, audit: Audit) -> None:
        self._audit = audit
        feeder, n_steps = audit.feeder, audit.n_steps
        self._n_blocks = np.array([_count_switched_blocks(audit, load) for load in feeder.loads])
        # Each companion, as the position of its link and its own index in `net.switch`.
        self._companions: list[tuple[int, int]] = []
        for position, link in enumerate(feeder.links):
            self._companions += [(position, switch) for switch in (*link.switches_before, *link.switches_after)]

        self._running = np.zeros((len(audit.design.batteries), n_steps), int)
        self._closed = np.zeros((len(feeder.links), n_steps), int)
        self._synchronizes = np.zeros((len(feeder.links), n_steps), bool)
        self._companion_closed = np.zeros((len(self._companions), n_steps), int)
        self._n_blocks_on = np.zeros((len(feeder.loads), n_steps), int)
        self._set_initial_statuses()
        self._targets = self._possible_actions()
        self._latest_step: dict[ElementKey, int] = {}

        # The step and the link of each pickup by the grid. There an island joins the grid without a step of its own.
        self._grid_pickups: set[tuple[int, int | None]] = set()
        if audit.settings.field_rules and audit.timetable is not None:
            self._grid_pickups = {(audit.step_showing(p.minute), p.link) for p in audit.timetable.pickups}
        # In these steps things go off whatever the settings say, and a switch may open and close again.
        self._handover_steps = {step for step, _ in self._grid_pickups}
        self._handover_steps.update(np.flatnonzero(audit.hands_over.any(axis=0)).tolist())

    def _set_initial_statuses(self) -> None:
        """Give all steps the statuses with which the plan begins."""
        audit = self._audit
        initially_closed = audit.initially_closed
        self._running[audit.initially_running] = 1
        self._closed[initially_closed] = 1
        for companion, (link, _) in enumerate(self._companions):
            self._companion_closed[companion] = initially_closed[link]
        for load, histories in audit.initial_state.load_histories.items():
            if self._n_blocks[load]:
                self._n_blocks_on[load] = sum(history.on for history in histories)

    def _possible_actions(self) -> dict[tuple[str, ElementKey], _Target]:
        """Return what each action switches, by its name and its element."""
        audit, targets = self._audit, {}
        for source, battery in enumerate(audit.design.batteries):
            for action in (START_ACTIONS[battery.table], STOP_ACTIONS[battery.table]):
                targets[action, audit.source_key(source)] = _Target(self._running, source)
        for link in range(len(audit.feeder.links)):
            for action in ("close_esw", "close_ssw", "open_switch"):
                targets[action, audit.switch_key(link)] = _Target(self._closed, link)
        for companion, (_, switch) in enumerate(self._companions):
            for action in ("close_esw", "open_switch"):
                targets[action, ("switch", switch)] = _Target(self._companion_closed, companion)
        for load in np.flatnonzero(self._n_blocks).tolist():
            for action in ("pick_up_load", "shed_load"):
                targets[action, audit.load_key(load)] = _Target(self._n_blocks_on, load, self._n_blocks[load])
        return targets

    def carry_out(self, row: Any) -> None:
        """Change a status from the step of this row of `net.res_bs_action` on, or report why that cannot be."""
        audit, step, element = self._audit, row.step, (row.element_type, row.element)
        subject = f"{row.action} on {row.element_type} {row.element}"
        target = self._targets.get((row.action, element))
        switches_off = row.action in OFF_ACTIONS
        is_handover = step in self._handover_steps
        is_forbidden = switches_off and not audit.settings.may_switch_off and not is_handover
        if target is None or step not in range(audit.n_steps) or is_forbidden:
            audit.report("action", f"{subject} in step {audit.initial_state.step + step} is not possible")
            return

        n_moved = row.share * target.n_blocks
        moves_whole_blocks = 0.5 < n_moved < target.n_blocks + 0.5 and abs(n_moved - round(n_moved)) < _BLOCK_TOLERANCE
        if not moves_whole_blocks:
            audit.report("action", f"{subject} moves a share of {row.share:g}, of {target.n_blocks} block(s)", step)
            return

        change = -round(n_moved) if switches_off else round(n_moved)
        n_on = target.statuses[target.position, step] + change
        is_repeated = self._latest_step.get(element) == step and not is_handover
        if is_repeated or not 0 <= n_on <= target.n_blocks:
            audit.report("action", f"{subject} comes twice, or finds it in that state", step)
            return

        target.statuses[target.position, step:] = n_on
        self._latest_step[element] = step
        if row.action == "close_ssw" and (step, target.position) not in self._grid_pickups:
            self._synchronizes[target.position, step] = True
        if not self._minute_fits_step(row.time_min, step):
            audit.report("action", f"{subject} has time_min {row.time_min:g}, which is not its step's", step)

    def _minute_fits_step(self, minute: float, step: int) -> bool:
        """Return whether an action of this step may have this minute. With a timetable it may follow the start."""
        if self._audit.follows_timetable:
            return minute >= self._audit.shown_from_min[step] - TIME_TOLERANCE_MIN
        return math.isclose(minute, self._audit.step_edges_min[step])

    def check_companions(self) -> None:
        """Report each companion that does not move in the same steps as its link."""
        for (link, switch), closed in zip(self._companions, self._companion_closed, strict=True):
            if (closed != self._closed[link]).any():
                message = f"It must move in the same steps as switch {self._audit.feeder.links[link].switch}"
                self._audit.report("action", message, element=("switch", switch))

    def statuses(self) -> OrderedStatuses:
        """Return the statuses after the actions that have been carried out."""
        return OrderedStatuses(
            running=self._running > 0,
            closed=self._closed > 0,
            synchronizes=self._synchronizes,
            n_blocks_on=self._n_blocks_on,
            n_blocks=self._n_blocks,
        )
