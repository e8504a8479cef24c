"""The frequency after each load step, simulated with all of an island's batteries together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.integrate import solve_ivp

from pp_blackstart.study.feeder import Battery, Design
from pp_blackstart.study.solution.schedule import Schedule
from pp_blackstart.study.study import Study


@dataclass(frozen=True, eq=False)
class Transients:
    """For each battery and step, its island's values. They are NaN while it is off or the grid holds the frequency.

    `with_battery` says whether a battery runs in that island.
    """

    rocof_hz_per_s: np.ndarray
    nadir_hz: np.ndarray
    steady_hz: np.ndarray
    with_battery: np.ndarray


@lru_cache(maxsize=256)
def step_response(batteries: Sequence[Battery]) -> tuple[float, float, float]:
    """The steepest slope, the deepest value and the last value of the per-unit drop in frequency after 1 MW more load.

    The batteries swing as one. Each has its own inertia, damping and lagged droop.
    """
    mva = np.array([battery.sn_mva for battery in batteries])
    inertia, damping, gain, lag = np.array([list(vars(battery.controller).values()) for battery in batteries]).T
    system = np.diag(np.append(-(mva @ damping) / (2 * mva @ inertia), -1 / lag))
    system[0, 1:], system[1:, 0] = -mva * gain / (2 * mva @ inertia), 1 / lag
    push = np.append(1 / (2 * mva @ inertia), np.zeros(len(mva)))

    def slope(_: float, state: np.ndarray) -> np.ndarray:
        return system @ state + push

    end_s, scale = 20 / np.abs(np.linalg.eigvals(system).real).min(), 1 / (mva @ (damping + gain))
    run = solve_ivp(
        slope, (0, end_s), np.zeros(len(push)), "LSODA", events=lambda t, state: slope(t, state)[0] - 1e-7 * push[0],
        rtol=1e-9, atol=1e-10 * scale,
    )  # fmt: skip
    peaks = [state[0] for state in run.y_events[0]]
    return float(np.abs((system @ run.y)[0] + push[0]).max()), max([run.y[0].max(), *peaks]), float(run.y[0, -1])


def simulate(study: Study, design: Design, schedule: Schedule) -> Transients:
    """Each island's planned change of active power is its step. It starts from the frequency planned a step earlier."""
    feeder, f_hz = study.feeder, study.feeder.f_hz
    homes = feeder.bus_segments[[battery.bus for battery in design.batteries]]
    step_mw = schedule.step_mw
    before, with_battery = f_hz - schedule.previous_frequency_drop_hz(study, design), np.zeros(step_mw.shape, bool)
    result = np.full((3, *step_mw.shape), np.nan)
    for t, islands in enumerate(study.topology.island_labels(schedule.carrying).T):
        running = np.flatnonzero(schedule.running[:, t]).tolist()
        for island in {islands[homes[k]] for k in running} - {islands[m] for m in study.topology.grid_segments}:
            members = [k for k in running if islands[homes[k]] == island]
            response = np.array(step_response(tuple(design.batteries[k] for k in members)))
            start = before[members[0], t]
            result[:, members, t] = (np.array([0, start, start]) - f_hz * step_mw[members, t].sum() * response)[:, None]
            with_battery[members, t] = not all(design.batteries[k].fuelled for k in members)
    return Transients(result[0], result[1], result[2], with_battery)
