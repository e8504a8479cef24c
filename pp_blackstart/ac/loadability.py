"""By how much AC will be lower than the linear model once the load has grown, or shrunk, to meet a low limit.

On a weak feeder the error grows faster than the load. A reserve that is measured at too much load would then leave too
little, and the next one too much again. So each bus is taken to be the end of one line, for which the squared voltage
is v = linear - c / v, and c grows with the square of the load.
"""

from collections.abc import Callable

import numpy as np

from pp_blackstart.ac.replay import Replay

# A smaller error changes too little with the load to matter.
_LARGE_PU = 0.01
# The shares of the load that are tried where the power flow collapses.
_LIGHTER = (0.8, 0.6, 0.4, 0.2)
_LEAST_GROWTH, _MOST_GROWTH = 0.2, 1.5
# The line collapses where v is the root of c. It is kept to this multiple of that.
_FROM_COLLAPSE = 1.5
_TINY = 1e-12


def at_low_limits(replay: Replay, unloaded: Callable[[], np.ndarray]) -> np.ndarray:
    """For the lasting limit and for that during a surge, as (2, buses, 3, steps)."""
    study, schedule = replay.study, replay.schedule
    errors = np.array([np.nan_to_num(schedule.vm_pu - replay.vm_pu)] * 2)
    heavy = np.flatnonzero(~replay.converged | (errors[0].max(axis=(0, 1)) > _LARGE_PU))
    if not len(heavy):
        return errors
    homes, allowance = study.feeder.homes, study.allowance
    islands, tied = study.topology.islands(schedule.carrying)[homes], schedule.tied(study)[homes]
    for t in heavy.tolist():
        share, found = (1.0, replay.vm_pu[:, :, t]) if replay.converged[t] else _lighter(replay, t)
        planned, fall = schedule.vm_pu[:, :, t] ** 2, unloaded()[:, :, t] - schedule.vm_pu[:, :, t] ** 2
        c = np.nan_to_num((planned + (1 - share) * fall - found**2) * found**2) / share**2
        limits = np.where(tied[:, [t]], allowance.on_grid_pu[:, [0, 2]], allowance.usual_pu[:, [0, 0]])
        for own, limit in zip(errors[..., t], limits.T[:, :, None], strict=True):
            needed = _needed(planned, fall, c.clip(min=_TINY), limit**2, islands[:, t])
            # What holds in AC stays possible.
            holds = share == 1 and not (found < limit).any()
            reserve = np.sqrt(np.minimum(needed, planned) if holds else needed) - limit
            own[:] = np.where(c > _TINY, np.nan_to_num(reserve), own)
    return errors


def _lighter(replay: Replay, t: int) -> tuple[float, np.ndarray]:
    """A share of a step's powers at which there is a solution, and its voltages. Failing that, half the plan's."""
    for share in _LIGHTER:
        if (flow := replay.engine.solve(replay.cases[t].times(share))) is not None:
            return share, np.abs(flow.voltage)
    return _LIGHTER[-1], replay.schedule.vm_pu[:, :, t] / 2


def _needed(planned: np.ndarray, fall: np.ndarray, c: np.ndarray, limit: np.ndarray, islands: np.ndarray) -> np.ndarray:
    """The linear model's squared voltage that a bus needs, at the load with which its island first meets the limit."""
    # Reactive power or PV may make up for the fall, but not for the error.
    fall = np.fmax(fall, np.sqrt(c))
    room = (planned + fall - limit).clip(min=0)
    to_limit = 2 * room / (fall + np.sqrt(fall**2 + 4 * c * room / limit))
    to_collapse = (planned + fall) / (fall + (_FROM_COLLAPSE + 1 / _FROM_COLLAPSE) * np.sqrt(c))
    first = np.where(_FROM_COLLAPSE * to_collapse * np.sqrt(c) > limit, to_collapse, to_limit)
    own = np.fmin.reduce(np.where(c > _LARGE_PU / 2, first, np.nan), axis=1)
    growth = np.full(islands.max() + 1, np.nan)
    np.fmin.at(growth, islands, own)
    c = c * np.nan_to_num(growth, nan=1).clip(_LEAST_GROWTH, _MOST_GROWTH)[islands, None] ** 2
    least = np.maximum(limit, _FROM_COLLAPSE * np.sqrt(c))
    return least + c / least
