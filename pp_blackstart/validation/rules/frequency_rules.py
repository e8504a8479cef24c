"""Rules on the frequency of each source and of each island.

After a step in a source's power, its frequency first changes at a rate, the RoCoF. It swings out to its nadir, and
then settles on the source's droop line.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize_scalar

from pp_blackstart.validation.rules.context import FREQUENCY_TOLERANCE_HZ, Audit, one_step_earlier
from pp_blackstart.validation.rules.switching_rules import ReplayedSwitching


class ShownFrequencies(NamedTuple):
    """What the result tables show, each as (sources, steps).

    Attributes:
        f_hz: The frequency at which the source is held once the step has settled.
        nadir_hz: The furthest that the frequency swings.
        rocof: Its first rate of change, in Hz/s.
    """

    f_hz: np.ndarray
    nadir_hz: np.ndarray
    rocof: np.ndarray


class _Swing(NamedTuple):
    """One source's recomputed response to its change of power, with a value for each step.

    Attributes:
        step_pu: The change, as a share of its rating. It is 0 where the grid holds the frequency.
        rocof: The frequency's first rate of change, in Hz/s.
        nadir_hz: The furthest that the frequency swings.
        settled_hz: Where it settles if the set-point does not move.
    """

    step_pu: np.ndarray
    rocof: np.ndarray
    nadir_hz: np.ndarray
    settled_hz: np.ndarray


def check_frequency(
    audit: Audit, switching: ReplayedSwitching, source: int, p_mw: np.ndarray, shown: ShownFrequencies
) -> None:
    """Check one source's response to each step of its power `p_mw`, against the limits and against the tables."""
    settings, nominal_hz = audit.settings, audit.feeder.f_hz
    battery, element = audit.design.batteries[source], audit.source_key(source)
    is_off = ~switching.running[source]
    swing = _recompute_swing(audit, switching, source, p_mw, shown)
    f_hz, shown_nadir_hz, shown_rocof = shown.f_hz[source], shown.nadir_hz[source], shown.rocof[source]
    # The second term is the RoCoF that a rounding error in the power causes.
    inertia_s = battery.controller.inertia_s
    tolerance = FREQUENCY_TOLERANCE_HZ + nominal_hz * audit.tolerance_mw / battery.sn_mva / (2 * inertia_s)

    def is_within(values: np.ndarray, least: float | np.ndarray, most: float | np.ndarray) -> np.ndarray:
        return is_off | ((values >= least - tolerance) & (values <= most + tolerance))

    def agrees(shown_values: np.ndarray, values: np.ndarray) -> np.ndarray:
        return is_within(shown_values, values, values)

    is_exempt = _is_exempt_from_settings(audit, switching, source)
    message = "It is {:.4f}, and the table shows {:.4f}"
    keeps_limit = is_within(swing.rocof, -settings.rocof_max_hz_per_s, settings.rocof_max_hz_per_s) | is_exempt
    audit.require("rocof", keeps_limit & agrees(shown_rocof, swing.rocof), element, message, swing.rocof, shown_rocof)

    keeps_limit = is_within(swing.nadir_hz, settings.f_nadir_min_hz, settings.f_nadir_max_hz) | is_exempt
    holds = keeps_limit & agrees(shown_nadir_hz, swing.nadir_hz)
    audit.require("nadir", holds, element, message, swing.nadir_hz, shown_nadir_hz)

    keeps_limit = is_within(swing.settled_hz, settings.f_min_hz, settings.f_max_hz) | is_exempt
    holds = keeps_limit & is_within(f_hz, settings.f_min_hz, settings.f_max_hz)
    message = "It settles at {:.4f} Hz and is held at {:.4f}"
    audit.require("steady_frequency", holds, element, message, swing.settled_hz, f_hz)

    if settings.field_rules and battery.fuelled:
        dip_share = battery.max_dip_share
        keeps_dip = is_within(swing.nadir_hz, nominal_hz * (1 - dip_share), nominal_hz * (1 + dip_share))
        keeps_step = is_off | (np.abs(swing.step_pu) <= battery.max_step_share + audit.tolerance_mw / battery.sn_mva)
        message = "A step of {:.1f} % takes it to {:.3f} Hz"
        audit.require("generator", keeps_dip & keeps_step, element, message, 100 * swing.step_pu, swing.nadir_hz)

    holds = agrees(f_hz, swing.settled_hz) | _may_move_set_point(audit, switching, source)
    message = "The droop line gives {:.4f} Hz, and the table shows {:.4f}"
    audit.require("droop", holds, element, message, swing.settled_hz, f_hz)


def check_island_frequencies(audit: Audit, switching: ReplayedSwitching, shown: ShownFrequencies) -> None:
    """Check that the sources of an island have one frequency, which on the grid is the nominal one.

    This holds from the step in which two islands synchronize. Together with each droop line, it is load sharing.
    """
    for t in range(audit.n_steps):
        labels = switching.joined_island[:, t]
        hz_by_island = {labels[grid]: audit.feeder.f_hz for grid in audit.grid_segments}
        for source in np.flatnonzero(switching.running[:, t]).tolist():
            f_hz = shown.f_hz[source, t]
            island_hz = hz_by_island.setdefault(labels[audit.segment_of_source(source)], f_hz)
            # Written with `not`, so that NaN fails.
            if not abs(f_hz - island_hz) <= FREQUENCY_TOLERANCE_HZ:
                message = f"The battery has {f_hz:.4f} Hz in an island at {island_hz:.4f}"
                audit.report("island_frequency", message, t, audit.source_key(source))


def _recompute_swing(
    audit: Audit, switching: ReplayedSwitching, source: int, p_mw: np.ndarray, shown: ShownFrequencies
) -> _Swing:
    """Return a source's response in each step, starting from the frequency that the tables show a step earlier."""
    battery, segment, nominal_hz = audit.design.batteries[source], audit.segment_of_source(source), audit.feeder.f_hz
    control = battery.controller
    earlier_hz = _earlier_frequency_hz(audit, switching, segment, shown)
    step_mw = np.diff(p_mw, prepend=audit.initial_state.output_mw(battery))
    step_pu = np.where(switching.tied[segment], 0, step_mw) / battery.sn_mva
    deepest_drop_pu = _deepest_drop_pu(control.inertia_s, control.damping_pu, control.droop_gain_pu, control.pll_s)
    return _Swing(
        step_pu=step_pu,
        rocof=-nominal_hz * step_pu / (2 * control.inertia_s),
        nadir_hz=earlier_hz - nominal_hz * step_pu * deepest_drop_pu,
        settled_hz=earlier_hz - nominal_hz * step_pu / (control.damping_pu + control.droop_gain_pu),
    )


def _earlier_frequency_hz(
    audit: Audit, switching: ReplayedSwitching, segment: int, shown: ShownFrequencies
) -> np.ndarray:
    """Return the frequency that a segment's sources had a step earlier, or the nominal one where none of them ran."""
    nominal_hz = audit.feeder.f_hz
    in_segment = np.array(audit.source_segments) == segment
    running_hz = np.where(switching.running, shown.f_hz, np.nan)
    segment_hz = np.nan_to_num(np.fmax.reduce(running_hz[in_segment]), nan=nominal_hz)
    initial_hz = nominal_hz
    if audit.initially_running[in_segment].any():
        initial_hz -= audit.initial_state.frequency_drop_hz.get(segment, 0)
    return one_step_earlier(segment_hz, initial_hz)


@cache
def _deepest_drop_pu(inertia_s: float, damping_pu: float, gain_pu: float, lag_s: float) -> float:
    """Return the deepest drop in frequency after a load step of 1 pu.

    The model has a closed formula for it. This solves the swing equation with its lagged governor instead, and searches
    the response for its peak: first on a grid of times that spans both time constants, and then around the best one.
    """
    system = np.array([[-damping_pu / (2 * inertia_s), -gain_pu / (2 * inertia_s)], [1 / lag_s, -1 / lag_s]])
    steady_drop = 1 / (damping_pu + gain_pu)

    def drop(time_s: float) -> float:
        return steady_drop * (1 - expm(system * time_s)[0].sum())

    rates = np.abs(np.linalg.eigvals(system))
    times_s = np.geomspace(0.01 / rates.max(), 50 / rates.min(), num=400)
    best = 1 + int(np.argmax([drop(time_s) for time_s in times_s[1:-1]]))
    bounds_s = (times_s[best - 1], times_s[best + 1])
    optimum = minimize_scalar(lambda time_s: -drop(time_s), bounds=bounds_s, options={"xatol": 1e-9})
    return max(steady_drop, -optimum.fun)


def _runs_in_island(audit: Audit, switching: ReplayedSwitching, source: int, *, fuelled: bool) -> np.ndarray:
    """Return whether, in each step, any generator runs in a source's island; or without `fuelled`, any battery."""
    shares_island = switching.island[audit.source_segments] == switching.island[audit.segment_of_source(source)]
    is_of_kind = np.array([battery.fuelled == fuelled for battery in audit.design.batteries])
    return (switching.running & shares_island)[is_of_kind].any(axis=0)


def _is_exempt_from_settings(audit: Audit, switching: ReplayedSwitching, source: int) -> np.ndarray:
    """Return the steps in which the settings do not limit a swing: under the field rules, those without a battery."""
    if audit.settings.field_rules:
        return ~_runs_in_island(audit, switching, source, fuelled=False)
    return np.zeros(audit.n_steps, bool)


def _may_move_set_point(audit: Audit, switching: ReplayedSwitching, source: int) -> np.ndarray:
    """Return whether a source may leave its droop line in each step.

    It may on the grid, while its island synchronizes, and under the field rules in an island with a generator.
    """
    segment = audit.segment_of_source(source)
    may_move = switching.tied[segment].copy()
    if audit.settings.field_rules:
        may_move |= _runs_in_island(audit, switching, source, fuelled=True)
    for link, synchronizes in zip(audit.feeder.links, switching.synchronizes, strict=True):
        borders_island = (switching.island[list(link.segments)] == switching.island[segment]).any(axis=0)
        may_move |= synchronizes & borders_island
    return may_move
