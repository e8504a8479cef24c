"""Simulate the frequency after each load step, with all of an island's sources together.

The search judges each source's share of a step by a closed formula. This integrates the island's swing equation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from pp_blackstart.study.design import Battery, Design
from pp_blackstart.study.solution.schedule import Schedule
from pp_blackstart.study.study import Study

# The simulation runs for so many of the slowest time constant, after which e^-20 of the swing is left.
_TIME_CONSTANTS = 20
# A peak is where the slope passes this share of the first slope. At 0, noise in the settled response would pass too.
_PEAK_SLOPE_SHARE = 1e-7


@dataclass(frozen=True, eq=False)
class SimulatedSwings:
    """The frequency of each source's island after each step's change of load. All arrays are (sources, steps).

    The frequencies are NaN while the source is off, or the grid holds the frequency.

    Attributes:
        rocof_hz_per_s: The steepest rate of change.
        nadir_hz: The furthest that the frequency swings.
        steady_hz: Where it settles.
        with_battery: Whether a battery runs in the island, and not generators alone.
    """

    rocof_hz_per_s: np.ndarray
    nadir_hz: np.ndarray
    steady_hz: np.ndarray
    with_battery: np.ndarray


class _StepResponse(NamedTuple):
    """The drop in frequency after 1 MW more load, in per unit: its steepest slope a second, its peak and its end."""

    steepest_slope: float
    deepest_drop: float
    steady_drop: float


def simulate_swings(study: Study, design: Design, schedule: Schedule) -> SimulatedSwings:
    """Return each island's response to its planned change of power, from the frequency planned a step earlier."""
    nominal_hz, step_mw = study.feeder.f_hz, schedule.step_mw
    source_segments = study.feeder.bus_segments[[battery.bus for battery in design.batteries]]
    earlier_hz = nominal_hz - schedule.previous_frequency_drop_hz(study, design)
    rocof_hz_per_s, nadir_hz, steady_hz = np.full((3, *step_mw.shape), np.nan)
    with_battery = np.zeros(step_mw.shape, bool)
    for t, labels in enumerate(study.topology.island_labels(schedule.carrying).T):
        running = np.flatnonzero(schedule.running[:, t]).tolist()
        with_source = {labels[source_segments[source]] for source in running}
        with_grid = {labels[segment] for segment in study.topology.grid_segments}
        for island in with_source - with_grid:
            sources = [source for source in running if labels[source_segments[source]] == island]
            batteries = tuple(design.batteries[source] for source in sources)
            response = _step_response(batteries)
            start_hz = earlier_hz[sources[0], t]
            # This turns the response to 1 MW, in per unit, into that to the island's step, in Hz.
            scale = nominal_hz * step_mw[sources, t].sum()
            # Subtracting from 0 keeps a step without a change from showing as -0.0.
            rocof_hz_per_s[sources, t] = 0 - scale * response.steepest_slope
            nadir_hz[sources, t] = start_hz - scale * response.deepest_drop
            steady_hz[sources, t] = start_hz - scale * response.steady_drop
            with_battery[sources, t] = not all(battery.fuelled for battery in batteries)
    return SimulatedSwings(rocof_hz_per_s, nadir_hz, steady_hz, with_battery)


@lru_cache(maxsize=256)
def _step_response(sources: Sequence[Battery]) -> _StepResponse:
    """Return the response of sources that swing as one, each with its own inertia, damping and lagged droop.

    The first state is the drop in frequency. Each further one is that drop as a source's governor sees it, with its
    lag. The states follow d(state)/dt = system @ state + forcing.
    """
    mva = np.array([source.sn_mva for source in sources])
    controllers = [source.controller for source in sources]
    parameters = np.array([(c.inertia_s, c.damping_pu, c.droop_gain_pu, c.pll_s) for c in controllers])
    inertia_s, damping_pu, gain_pu, lag_s = parameters.T
    momentum = 2 * mva @ inertia_s
    system = np.diag(np.append(-(mva @ damping_pu) / momentum, -1 / lag_s))
    system[0, 1:] = -mva * gain_pu / momentum
    system[1:, 0] = 1 / lag_s
    first_slope = 1 / momentum
    forcing = np.append(first_slope, np.zeros(len(sources)))

    def slopes(_: float, state: np.ndarray) -> np.ndarray:
        return system @ state + forcing

    def at_peak(time_s: float, state: np.ndarray) -> float:
        return slopes(time_s, state)[0] - _PEAK_SLOPE_SHARE * first_slope

    end_s = _TIME_CONSTANTS / np.abs(np.linalg.eigvals(system).real).min()
    expected_drop = 1 / (mva @ (damping_pu + gain_pu))
    at_rest = np.zeros(len(forcing))
    run = solve_ivp(slopes, (0, end_s), at_rest, method="LSODA", events=at_peak, rtol=1e-9, atol=1e-10 * expected_drop)
    drops = run.y[0]
    peaks = [state[0] for state in run.y_events[0]]
    return _StepResponse(
        steepest_slope=float(np.abs((system @ run.y)[0] + first_slope).max()),
        deepest_drop=max([drops.max(), *peaks]),
        steady_drop=float(drops[-1]),
    )
