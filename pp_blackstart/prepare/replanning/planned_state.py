"""The state that a stored plan has at the start of a step, and its file."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pandapower as pp

from pp_blackstart.inputs.net.names import element_names
from pp_blackstart.inputs.net.switchgear import grid_segments_by_key
from pp_blackstart.prepare.replanning.indexed_state import indexed_state
from pp_blackstart.prepare.replanning.state import State
from pp_blackstart.prepare.replanning.state_file import state_text
from pp_blackstart.study.element_keys import element_key, split_key
from pp_blackstart.study.initial_state import LoadHistory
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Schedule, previous_step, soc_percent
from pp_blackstart.study.study import Study
from pp_blackstart.support.safe_files import PathLike, as_path, atomic_write
from pp_blackstart.tables.stored import StoredPlan


def state_at(net: pp.pandapowerNet, scenario: str, step: int) -> State:
    """The state at the start of a step, before its actions. Edit it to what has really happened, and `replan`.

    Example:
        >>> state = state_at(net, "winter_240", 2)
        >>> state.soc_percent[0] = 55
        >>> replan(net, [Scenario("late", 1, outage_min=300)], state)
    """
    plan = StoredPlan(net)
    own, t, study, feeder = plan.scenario(scenario), plan.step_position(step), plan.study, plan.study.feeder
    schedule, found = plan.schedule(own), plan.record["solved"]["onset"] or {}
    gear, closed = plan.switchgear, previous_step(schedule.closed, schedule.initial.closed)[:, t]
    positions = gear.positions(np.flatnonzero(closed).tolist(), own.out_at(study.time.step_edges_min[max(t - 1, 0)]))
    if not t:
        # A spare line is out of service, whatever its switch does.
        positions = (
            gear.normal_positions
            | dict(found.get("switches", ()))
            | {feeder.links[e].switch: closed[e] for e in gear.spare_lines}
        )
    state = State(
        float(study.time.step_edges_min[t]), {row: bool(x) for row, x in positions.items()}, scenario=own.name
    )
    # What is repaired by now stays locked out until this step's actions release it.
    locked = (*found.get("damage", ()), *own.out_at(study.time.start_min))
    repairs = {key: own.damage[key] for key in locked}
    state.damage = {key: back for key, back in repairs.items() if back is None or study.time.first_step_from(back) >= t}
    state.running = {key: bool(schedule.was_live[m, t]) for key, m in grid_segments_by_key(plan.net, feeder).items()}
    p_mw, sag_hz = schedule.output[:, :3].sum(axis=1), schedule.previous_frequency_drop_hz(study, plan.design)
    for k, source in enumerate(plan.design.batteries):
        key, charge = element_key(source.table, source.index), study.charge_rules(own, source)
        left = previous_step(soc_percent(study, source, own, p_mw[k], schedule.running[k]), charge.start)[t]
        (state.fuel_percent if source.fuelled else state.soc_percent)[source.index] = _rounded(np.clip(left, 0, 100))
        state.running[key] = bool(previous_step(schedule.running, schedule.initial.running)[k, t])
        if state.running[key]:
            state.p_mw[key] = _rounded(previous_step(p_mw, schedule.initial.p_mw)[k, t])
            state.f_hz[key] = _rounded(feeder.f_hz - sag_hz[k, t])
    charges = plan.array(own, "res_bs_storage", "storage", [x.injection.index for x in feeder.stores], ["soc_percent"])
    for store, (left,) in zip(feeder.stores, charges, strict=True):
        percent = previous_step(left, 100 * store.start_mwh / store.max_e_mwh)[t]
        state.storage_percent[store.injection.index] = _rounded(np.clip(percent, 0, 100))
    for load, spells in zip(feeder.loads, _spells(study, own, schedule, t), strict=True):
        key, (on, on_min, dark_min) = element_key(load.table, load.index), zip(*spells, strict=True)
        state.on[key], state.dark_min[key] = sum(on) / len(on), _by_block(dark_min)
        if any(on):
            state.on_min[key] = _by_block(on_min)
    return state


def write_state(net: pp.pandapowerNet, state: State, path: PathLike) -> None:
    """Write a state as a TOML file to edit, for `read_state` or `pp-blackstart replan`. It uses the net's names.

    Example:
        >>> write_state(net, state_at(net, "winter_240", 2), "state.toml")
    """
    target = as_path(path, ".toml")
    text = state_text(indexed_state(net, state), partial(_named, cache(partial(_unique_names, net))))
    with atomic_write(target) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _unique_names(net: pp.pandapowerNet, table: str) -> dict[int, str]:
    known = element_names(net, "segment" if table == "site" else table)
    return dict(known[~known.duplicated(keep=False) & (known != "")].items())


def _named(known: Callable[[str], dict[int, str]], key: str) -> str:
    table, row = split_key(key)
    return element_key(table, known(table).get(row, row))


def _rounded(value: float) -> float:
    return round(float(value), 9) + 0.0


def _by_block(values: tuple[float, ...]) -> float | list[float]:
    return _rounded(values[0]) if len(set(values)) == 1 else list(map(_rounded, values))


def _spells(study: Study, scenario: Scenario, schedule: Schedule, t: int) -> list[list[LoadHistory]]:
    """Of each load's blocks."""
    edges, statuses = study.time.edges_min(scenario), iter(study.demand.block_statuses(schedule.on)[:, :t])
    now, begun, found = study.time.step_edges_min[t], study.time.start_min, list[list[LoadHistory]]()
    for k, blocks in enumerate(study.demand.block_counts.tolist()):
        found.append([])
        for spell, status in zip(study.initial_state.histories_of(k, blocks), statuses, strict=False):
            came_on = begun - spell.on_min
            # The minutes at which it went dark and came on, in turn.
            changes = [came_on - spell.dark_min, *[came_on] * spell.on, *edges[:t][np.diff(status, prepend=spell.on)]]
            is_on = len(changes) % 2 == 0
            found[k].append(
                LoadHistory(True, now - changes[-1], changes[-1] - changes[-2])
                if is_on
                else LoadHistory(False, 0.0, now - changes[-1])
            )
    return found
