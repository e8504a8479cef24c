"""The set-points that matter: those without which a closing or a limit would fail."""

from collections.abc import Iterator

import numpy as np

from pp_blackstart.output.order.action import Action, on_device
from pp_blackstart.output.order.readings import Readings
from pp_blackstart.output.scenario_view import ScenarioView, source_name
from pp_blackstart.study.feeder import phase_letters

# A set-point is listed once it is this far from the last one: as a share of the rating, in pu and in Hz.
_NOTABLE_SHARE, _NOTABLE_PU, _NOTABLE_HZ = 0.05, 0.005, 0.005


def _changes(values: np.ndarray, notable: float, held: float) -> Iterator[int]:
    """The steps in which a set-point has to be moved from the value that it last got. NaN needs none."""
    for t, value in enumerate(values):
        if abs(value - held) > notable:
            held = value
            yield t


def _spells(status: np.ndarray) -> list[list[int]]:
    return list(np.flatnonzero(np.diff(status, prepend=False, append=False)).reshape(-1, 2).tolist())


def _on_source(story: ScenarioView, k: int, t: int, verb: str, detail: str) -> Action:
    source = story.plan.design.batteries[k]
    home = story.feeder.buses[source.bus].segment
    return Action(t, verb, source_name(story.plan, source), detail, (source.table, source.index), (home,))


def _output(story: ScenarioView, readings: Readings, k: int, t: int) -> Action:
    p_mw = round(story.schedule.output[k, :3, t].sum(), 6) + 0
    return _on_source(story, k, t, "set output", f"to {p_mw:.4g} MW at {readings.held_hz[k, t]:.2f} Hz")


def taps(story: ScenarioView) -> Iterator[Action]:
    """A regulator that has been moved gets its own control back with the grid.

    Where a plan begins with some live, it does not know their positions.
    """
    feeder, schedule, is_resumed = story.feeder, story.schedule, bool(story.plan.study.initial_state.live)
    for (branch, tap), positions in zip(feeder.regulators, schedule.tap_pos.round(), strict=True):
        k, m = feeder.branches.index(branch), feeder.bus_segments[branch.ends[1]]
        is_live = schedule.carrying[k] if k < len(feeder.links) else schedule.live[m]
        ordered = np.where(is_live & ~story.left_to_grid[m, :-1], positions, np.nan)
        steps = list(_changes(ordered, 0, np.inf if is_resumed else round(tap.position)))
        moves = [(t, f"to {positions[t] + 0:.0f}", "at that position") for t in steps]
        if steps or is_resumed:
            moves.append((int(story.left_to_grid[m].argmax()), "to its normal control", "its normal voltage"))
        for t, target, expect in moves:
            action = on_device(
                story, t, "move tap", (branch.table, branch.index), f"{target} on {phase_letters(tap.phases)}", m
            )
            yield action._replace(expect=expect)


def voltages(story: ScenarioView, readings: Readings) -> Iterator[Action]:
    """A source gets its first one with its start."""
    for k, source in enumerate(story.plan.design.batteries):
        vm_pu = story.schedule.vm_pu[source.bus, 0]
        for first, end in _spells(story.schedule.running[k] & ~readings.tied[k]):
            for t in _changes(
                vm_pu[first:end], _NOTABLE_PU, vm_pu[first] if story.schedule.starting[k, first] else np.inf
            ):
                yield _on_source(story, k, first + t, "set voltage", f"to {vm_pu[first + t]:.3f} pu")


def dispatch(story: ScenarioView, readings: Readings) -> Iterator[Action]:
    """A source follows its droop, except beside a generator and on the grid. Storage never does."""
    schedule = story.schedule
    for k, source in enumerate(story.plan.design.batteries):
        p_mw = schedule.output[k, :3].sum(axis=0)
        for first, end in _spells(readings.dispatched[k]):
            steps = _changes(p_mw[first:end], _NOTABLE_SHARE * source.sn_mva, p_mw[first] - schedule.step_mw[k, first])
            yield from (_output(story, readings, k, first + t) for t in steps)
    for store, p_mw in zip(story.feeder.stores, schedule.storage_mw, strict=True):
        m = story.feeder.buses[store.injection.bus].segment
        for t in _changes(
            p_mw, _NOTABLE_SHARE * store.max_mw, np.inf if m in story.plan.study.initial_state.live else 0.0
        ):
            detail = f"to {round(p_mw[t], 6) + 0:.4g} MW" + ", charging" * bool(round(p_mw[t], 6) < 0)
            yield on_device(story, t, "set output", ("storage", store.injection.index), detail, m)


def matching(story: ScenarioView, readings: Readings, e: int, t: int) -> Iterator[Action]:
    """Of the sources on both sides of a closing whose frequency is not yet the common one."""
    sides = readings.island[list(story.feeder.links[e].segments), t]
    for k, m in enumerate(readings.homes):
        apart = story.schedule.running[k, t] and readings.island[m, t] in sides and not readings.tied[k, t]
        if apart and abs(readings.settled_hz[k, t] - readings.held_hz[k, t]) > _NOTABLE_HZ:
            yield _output(story, readings, k, t)._replace(expect=f"{readings.held_hz[k, t]:.2f} Hz, and the same load")


def matching_the_grid(story: ScenarioView, e: int, t: int) -> Iterator[Action]:
    """Before a handover, of the sources that have run behind the smart switch."""
    study, schedule, hz = story.plan.study, story.schedule, f"{story.feeder.f_hz:.2f} Hz"
    closed, running, p_mw = schedule.initial.closed, schedule.initial.running, schedule.initial.p_mw
    if t > 0:
        closed = schedule.closed[:, t - 1]
        running = schedule.running[:, t - 1]
        p_mw = schedule.output[:, :3, t - 1].sum(1)
    island = study.topology.reachable(story.feeder.links[e].segments, np.flatnonzero(closed).tolist())
    for k, source in enumerate(story.plan.design.batteries):
        if running[k] and study.market.segment_of(source) in island:
            action = _on_source(story, k, t, "set output", f"to {round(p_mw[k], 6) + 0:.4g} MW at {hz}")
            yield action._replace(expect=f"{hz}, and the same load")


def generation(story: ScenarioView) -> Iterator[Action]:
    feeder, study, schedule = story.feeder, story.plan.study, story.schedule
    available, installed = np.zeros(schedule.pv_mw.shape), np.array([g.mw for g in feeder.generators])
    homes, connected = (
        feeder.bus_segments[[g.bus for g in feeder.generators]],
        schedule.reconnected(study.time.pv_delay_steps),
    )
    np.add.at(available, homes, study.demand.multipliers(story.scenario, "pv") * installed[:, None])
    for m in np.unique(homes).tolist():
        notable, held = _NOTABLE_SHARE * installed[homes == m].sum(), np.inf
        device, element = f"generation in segment {feeder.segments[m].name}", ("segment", feeder.segments[m].index)
        for t in np.flatnonzero(connected[m]).tolist():
            p_mw = schedule.pv_mw[m, t]
            # An earlier order may have left a limit in force.
            if abs(min(held, available[m, t]) - p_mw) > notable or (m in study.initial_state.live and not t):
                held = p_mw if p_mw < available[m, t] - notable else np.inf
                verb, detail = ("limit", f"to {p_mw:.4g} MW") if held < np.inf else ("lift limit", "")
                yield Action(t, verb, device, detail, element, (m,), expect=f"{p_mw:.3g} MW from it")
        if held < np.inf:
            yield Action(study.n_steps, "lift limit", device, "", element, (m,), expect="all that it can give")
