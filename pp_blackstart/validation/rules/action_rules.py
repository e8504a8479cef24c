"""Add up a scenario's actions to statuses, and apply the rules that concern one element alone."""

import math
from dataclasses import dataclass

import numpy as np

from pp_blackstart.study.switchable import count_blocks, is_switchable
from pp_blackstart.tables.source_tables import OFF_ACTIONS, START_ACTIONS, STOP_ACTIONS
from pp_blackstart.validation.rules.context import Audit


@dataclass
class Ordered:
    """What the actions order. The last axis is the step."""

    running: np.ndarray  # batteries
    closed: np.ndarray  # links
    synchronizes: np.ndarray  # links: only in the step of that closing
    picked: np.ndarray  # loads: the number of blocks
    blocks: np.ndarray  # loads, without steps: 0 for one that comes on with its segment


def read_actions(audit: Audit) -> Ordered:
    feeder, s, n_steps = audit.feeder, audit.settings, audit.n_steps
    blocks = np.array([count_blocks(x, s) if is_switchable(x, s) and x.power.any() else 0 for x in feeder.loads])
    companions = [
        (e, switch) for e, link in enumerate(feeder.links) for switch in (*link.switches_before, *link.switches_after)
    ]
    counts = (len(audit.design.batteries), len(feeder.links), len(companions), len(feeder.loads))
    running, closed, along, picked = (np.zeros((count, n_steps), int) for count in counts)
    synchronizes, (_, ran, stood) = np.zeros(closed.shape, bool), audit.at_onset
    running[ran] = closed[stood] = along[stood[[e for e, _ in companions]]] = 1
    for k, spells in audit.onset.load_histories.items():
        picked[k] = sum(spell.on for spell in spells) if blocks[k] else 0
    # For each action: the statuses that it moves, the element's place in them, and the number of its parts.
    targets: dict[tuple[str, str, int], tuple[np.ndarray, int, int]] = {}
    for k, battery in enumerate(audit.design.batteries):
        targets |= {
            (names[battery.table], *audit.battery(k)): (running, k, 1) for names in (START_ACTIONS, STOP_ACTIONS)
        }
    for e, link in enumerate(feeder.links):
        targets |= {(a, "switch", link.switch): (closed, e, 1) for a in ("close_esw", "close_ssw", "open_switch")}
    for k, (_, switch) in enumerate(companions):
        targets |= {(a, "switch", switch): (along, k, 1) for a in ("close_esw", "open_switch")}
    for k, load in ((k, load) for k, load in enumerate(feeder.loads) if blocks[k]):
        targets |= {(a, load.table, load.index): (picked, k, blocks[k]) for a in ("pick_up_load", "shed_load")}

    # In a step with turns of the grid, a switch may open and close again, and an island joins the grid at once.
    turns = {(audit.step_of(x.minute), x.link) for x in audit.timetable.pickups} if audit.timetable else set()
    handovers = {t for t, _ in turns if s.field_rules}.union(np.flatnonzero(audit.hands_over.any(axis=0)).tolist())
    latest: dict[tuple[str, int], int] = {}
    for row in audit.tables["res_bs_action"].sort_values("step", kind="stable").itertuples():
        status, k, parts = targets.get((row.action, row.element_type, row.element), (None, 0, 1))
        what, off = f"{row.action} on {row.element_type} {row.element}", row.action in OFF_ACTIONS
        if (
            status is None
            or row.step not in range(n_steps)
            or (off and not s.may_switch_off and row.step not in handovers)
        ):
            audit.report("action", f"{what} in step {audit.onset.step + row.step} is not possible")
            continue
        moved = row.share * parts
        if not (0.5 < moved < parts + 0.5 and abs(moved - round(moved)) < 1e-6):
            audit.report("action", f"{what} moves a share of {row.share:g}, of {parts} block(s)", row.step)
            continue
        after = status[k, row.step] + round(moved) * (1 - 2 * off)
        is_repeated = latest.get((row.element_type, row.element)) == row.step and row.step not in handovers
        if not 0 <= after <= parts or is_repeated:
            audit.report("action", f"{what} comes twice, or finds it in that state", row.step)
            continue
        status[k, row.step :], latest[row.element_type, row.element] = after, row.step
        if row.action == "close_ssw" and not (s.field_rules and (row.step, k) in turns):
            synchronizes[k, row.step] = True
        if audit.follows_timetable:
            is_in_step = row.time_min >= audit.shown_from_min[row.step] - 1e-6
        else:
            is_in_step = math.isclose(row.time_min, audit.minutes[row.step])
        if not is_in_step:
            audit.report("action", f"{what} has time_min {row.time_min:g}, which is not its step's", row.step)
    for (e, switch), status in zip(companions, along, strict=True):
        if (status != closed[e]).any():
            message = f"It must move in the same steps as switch {feeder.links[e].switch}"
            audit.report("action", message, element=("switch", switch))
    return Ordered(running > 0, closed > 0, synchronizes, picked, blocks)
