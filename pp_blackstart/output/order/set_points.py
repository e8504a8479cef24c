"""List the set-points that matter: those without which a closing or a limit would fail.

A schedule has a value of each set-point in every step. The order repeats one only once it has moved notably.
"""

from collections.abc import Iterator

import numpy as np

from pp_blackstart.output.order.action import Action, device_action, source_action
from pp_blackstart.output.order.readings import Readings
from pp_blackstart.output.scenario_view import ScenarioView
from pp_blackstart.study.feeder import phase_letters

# A set-point is listed once it is this far from the last one. These are our choice, and follow no standard.
_NOTABLE_SHARE_OF_RATING = 0.05
_NOTABLE_PU = 0.005
_NOTABLE_HZ = 0.005
# It stands for a set-point that is not known. Any value is notably far from it, so the first one is listed.
_UNKNOWN = np.inf
_NO_LIMIT = np.inf


def _steps_to_move(values: np.ndarray, *, notable: float, initial: float) -> Iterator[int]:
    """Yield the steps in which a set-point is more than `notable` from the value that it last got. NaN needs none."""
    last_value = initial
    for t, value in enumerate(values):
        if abs(value - last_value) > notable:
            last_value = value
            yield t


def _on_periods(status: np.ndarray) -> list[list[int]]:
    """Return each unbroken run of True as its first step and the step after its last."""
    edges = np.flatnonzero(np.diff(status, prepend=False, append=False))
    return list(edges.reshape(-1, 2).tolist())


def _rounded_mw(p_mw: float) -> float:
    """Round to whole watts, which removes the solver's noise. Adding zero turns -0.0 into 0.0."""
    return round(p_mw, 6) + 0.0


def _set_output(view: ScenarioView, source: int, t: int, *, p_mw: float, f_hz: float, expect: str = "") -> Action:
    detail = f"to {_rounded_mw(p_mw):.4g} MW at {f_hz:.2f} Hz"
    return source_action(view, t, "set output", source, detail=detail, expect=expect)


def _match_frequency(view: ScenarioView, source: int, t: int, *, p_mw: float, f_hz: float) -> Action:
    """Return the action that moves a source's droop line, so that it carries the same load at another frequency."""
    return _set_output(view, source, t, p_mw=p_mw, f_hz=f_hz, expect=f"{f_hz:.2f} Hz, and the same load")


def tap_moves(view: ScenarioView) -> Iterator[Action]:
    """Yield the moves of each regulator's tap, in whole positions, until the grid's timetable takes it over.

    A regulator that has been moved gets its normal control back with the grid. A plan that begins with something live
    does not know where the taps stand, so it sets them all.
    """
    feeder, schedule = view.feeder, view.schedule
    begins_live = bool(view.study.initial_state.live)
    for (branch, tap), positions in zip(feeder.regulators, schedule.tap_pos.round(), strict=True):
        segment = feeder.bus_segments[branch.ends[1]]
        # The feeder lists the branches of its links first.
        branch_position = feeder.branches.index(branch)
        is_link = branch_position < len(feeder.links)
        is_live = schedule.carrying[branch_position] if is_link else schedule.live[segment]
        on_grid = view.on_grid_by_timetable[segment]
        ordered_positions = np.where(is_live & ~on_grid[:-1], positions, np.nan)
        initial = _UNKNOWN if begins_live else round(tap.position)
        steps = list(_steps_to_move(ordered_positions, notable=0, initial=initial))

        # Adding zero turns -0.0 into 0.0.
        moves = [(t, f"to {positions[t] + 0.0:.0f}", "at that position") for t in steps]
        if steps or begins_live:
            handover_step = int(on_grid.argmax())
            moves.append((handover_step, "to its normal control", "its normal voltage"))
        for t, target, expect in moves:
            detail = f"{target} on {phase_letters(tap.phases)}"
            yield device_action(
                view, t, "move tap", branch.table, branch.index, detail=detail, segments=[segment], expect=expect
            )


def voltage_set_points(view: ScenarioView, readings: Readings) -> Iterator[Action]:
    """Yield the changes of each source's voltage while it forms an island. It gets its first one with its start."""
    schedule = view.schedule
    for source, battery in enumerate(view.plan.design.batteries):
        vm_pu = schedule.vm_pu[battery.bus, 0]
        forms_island = schedule.running[source] & ~readings.is_tied[source]
        for first, end in _on_periods(forms_island):
            initial = vm_pu[first] if schedule.starting[source, first] else _UNKNOWN
            for offset in _steps_to_move(vm_pu[first:end], notable=_NOTABLE_PU, initial=initial):
                t = first + offset
                yield source_action(view, t, "set voltage", source, detail=f"to {vm_pu[t]:.3f} pu")


def output_set_points(view: ScenarioView, readings: Readings) -> Iterator[Action]:
    """Yield the changes of active power that no droop brings about: those of dispatched sources, and of storage."""
    yield from _source_outputs(view, readings)
    yield from _storage_outputs(view)


def _source_outputs(view: ScenarioView, readings: Readings) -> Iterator[Action]:
    """Yield the outputs of sources that run beside a generator or on the grid. All others follow their droop."""
    for source, battery in enumerate(view.plan.design.batteries):
        p_mw = readings.output_mw[source]
        notable_mw = _NOTABLE_SHARE_OF_RATING * battery.sn_mva
        for first, end in _on_periods(readings.is_dispatched[source]):
            previous_mw = p_mw[first] - view.schedule.step_mw[source, first]
            for offset in _steps_to_move(p_mw[first:end], notable=notable_mw, initial=previous_mw):
                t = first + offset
                yield _set_output(view, source, t, p_mw=p_mw[t], f_hz=readings.planned_hz[source, t])


def _storage_outputs(view: ScenarioView) -> Iterator[Action]:
    """Yield the outputs of grid-following storage, which has no droop."""
    for store, p_mw in zip(view.feeder.stores, view.schedule.storage_mw, strict=True):
        segment = view.feeder.buses[store.injection.bus].segment
        initial = _UNKNOWN if segment in view.study.initial_state.live else 0.0
        for t in _steps_to_move(p_mw, notable=_NOTABLE_SHARE_OF_RATING * store.max_mw, initial=initial):
            target_mw = _rounded_mw(p_mw[t])
            detail = f"to {target_mw:.4g} MW"
            if target_mw < 0:
                detail += ", charging"
            row = store.injection.index
            yield device_action(view, t, "set output", "storage", row, detail=detail, segments=[segment])


def match_island_frequencies(view: ScenarioView, readings: Readings, link: int, t: int) -> Iterator[Action]:
    """Yield the set-points that bring the islands on both sides of a link to one frequency, before it synchronizes."""
    islands = readings.islands[list(view.feeder.links[link].segments), t]
    for source, segment in enumerate(readings.source_segments):
        forms_island = view.schedule.running[source, t] and not readings.is_tied[source, t]
        if not forms_island or readings.islands[segment, t] not in islands:
            continue
        common_hz = readings.planned_hz[source, t]
        if abs(readings.settled_hz[source, t] - common_hz) > _NOTABLE_HZ:
            yield _match_frequency(view, source, t, p_mw=readings.output_mw[source, t], f_hz=common_hz)


def match_grid_frequency(view: ScenarioView, link: int, t: int) -> Iterator[Action]:
    """Yield the set-points that bring the island behind a link to nominal frequency, before the grid takes it over.

    The step of the handover shows the island on the grid already, so this goes by the step before.
    """
    study, schedule = view.study, view.schedule
    if t > 0:
        closed = schedule.closed[:, t - 1]
        running = schedule.running[:, t - 1]
        p_mw = schedule.output[:, :3, t - 1].sum(axis=1)
    else:
        closed = schedule.initial.closed
        running = schedule.initial.running
        p_mw = schedule.initial.p_mw
    island = study.topology.reachable(view.feeder.links[link].segments, np.flatnonzero(closed).tolist())
    for source, battery in enumerate(view.plan.design.batteries):
        if running[source] and study.feeder.segment_of(battery) in island:
            yield _match_frequency(view, source, t, p_mw=p_mw[source], f_hz=view.feeder.f_hz)


def generation_limits(view: ScenarioView) -> Iterator[Action]:
    """Yield the actions that limit each segment's PV and other grid-following generation, or lift that limit."""
    feeder, study = view.feeder, view.study
    installed_mw = np.array([generator.mw for generator in feeder.generators])
    segments = feeder.bus_segments[[generator.bus for generator in feeder.generators]]
    available_mw = np.zeros(view.schedule.pv_mw.shape)
    np.add.at(available_mw, segments, study.demand.multipliers(view.scenario, "pv") * installed_mw[:, None])
    is_connected = view.schedule.reconnected(study.time.pv_delay_steps)
    for segment in np.unique(segments).tolist():
        steps = np.flatnonzero(is_connected[segment]).tolist()
        notable_mw = _NOTABLE_SHARE_OF_RATING * installed_mw[segments == segment].sum()
        yield from _limits_in_segment(view, segment, steps, available_mw[segment], notable_mw)


def _limits_in_segment(
    view: ScenarioView, segment: int, steps: list[int], available_mw: np.ndarray, notable_mw: float
) -> Iterator[Action]:
    """Yield an action for each of these steps in which the limit in force misses the planned generation notably.

    A limit that is still in force in the end is lifted on the way back to normal.
    """
    device = f"generation in segment {view.feeder.segments[segment].name}"
    row = view.feeder.segments[segment].index

    def action(t: int, verb: str, *, detail: str = "", expect: str) -> Action:
        return Action(t, verb, device, detail, "segment", row, segments=(segment,), expect=expect)

    limit_mw = _NO_LIMIT
    for t in steps:
        planned_mw = view.schedule.pv_mw[segment, t]
        misses_plan = abs(min(limit_mw, available_mw[t]) - planned_mw) > notable_mw
        # An earlier order may have left a limit in force.
        is_limit_unknown = t == 0 and segment in view.study.initial_state.live
        if not misses_plan and not is_limit_unknown:
            continue
        expect = f"{planned_mw:.3g} MW from it"
        if planned_mw < available_mw[t] - notable_mw:
            limit_mw = planned_mw
            yield action(t, "limit", detail=f"to {planned_mw:.4g} MW", expect=expect)
        else:
            limit_mw = _NO_LIMIT
            yield action(t, "lift limit", expect=expect)
    if limit_mw < _NO_LIMIT:
        yield action(view.study.n_steps, "lift limit", expect="all that it can give")
