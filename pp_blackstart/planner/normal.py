"""The limits that the net breaks in normal operation, which give way on the grid as far as they do there."""

import numpy as np

from pp_blackstart.feeder.types import Concessions, Damage
from pp_blackstart.planner.operating import Operating, Point, Task, loading
from pp_blackstart.planner.planner import Planner
from pp_blackstart.planner.routes import Routes, Tree

# A limit gives way by this much more, since a plan's taps need not be quite those of the normal state.
_MARGIN_PU, _MARGIN_SHARE = 0.001, 0.005
_MOST_STATES = 12
# In AC a surge lowers the voltage by more than in the linear model.
_SURGE_FACTOR = 1.3


def _states(planner: Planner) -> np.ndarray:
    """The parts' multipliers with the grid back: the extremes of net load, of each load's own profile, and the ends."""
    study, parts = planner.study, planner.circuits.parts
    levels = [parts.levels(own)[:, min(study.time.grid_step(own), study.n_steps - 1) :] for own in study.scenarios]
    every = np.hstack([np.unique(own, axis=1) for own in levels])
    ends, net_mw = np.array([own[:, -1] for own in levels]), parts.mw @ every
    chosen = every[:, [net_mw.argmax(), net_mw.argmin(), *every[parts.is_load].argmax(axis=1)]].T
    states = np.vstack([chosen, ends[np.argsort(-ends @ parts.mw)]])
    return states[np.sort(np.unique(states, axis=0, return_index=True)[1])[:_MOST_STATES]]


def _points(planner: Planner) -> list[Point]:
    """Each grid with all load on along its normal tree. A state for which AC has no solution is left out."""
    study, parts, points = planner.study, planner.circuits.parts, list[Point]()
    for reach in Routes(study, Damage(), (), Tree.NORMAL, 0, ()).grids:
        home, segments = study.feeder.segments[reach.root], tuple(sorted(reach.segments))
        circuit = planner.circuits.get(
            segments, tuple(reach.ways[m][1] for m in segments if m in reach.ways), home.buses[:1]
        )
        operating, none = Operating(parts, planner.judges), np.zeros(0)
        for state in _states(planner) * np.isin(parts.home[parts.item], segments):
            task = Task(circuit, home.buses[:1], state, 0.0, none, none, np.full(1, np.inf), home.grid_vm_pu)
            points += filter(None, [operating.normal(task)])
    return points


def concessions(planner: Planner) -> tuple[Concessions, Concessions]:
    """Those of the normal state, and the same with room for the worst surge of a single pick-up.

    Both the linear model and AC have to keep a limit, so the worse of the two counts.
    """
    study, parts, feeder = planner.study, planner.circuits.parts, planner.study.feeder
    vm_pu, most = np.full((3, len(feeder.buses)), np.nan), np.zeros(len(feeder.branches))
    for point in _points(planner):
        circuit, errors = point.task.circuit, point.errors
        assert errors is not None
        low, high = point.vm_pu - errors.vm_pu[0].clip(min=0), point.vm_pu + errors.vm_pu[1].clip(min=0)
        surges = (study.demand.surge_peak - 1) * (parts.of_item * parts.is_load * point.task.multipliers).T
        fall = _SURGE_FACTOR * circuit.falls(surges).max(axis=1).reshape(-1, 3) / low.clip(max=1) ** 2
        for row, values in enumerate((low, -high, np.sqrt((low**2 - fall).clip(min=0.25)))):
            own = values.min(axis=1, where=circuit.present, initial=np.inf)
            vm_pu[row, circuit.buses] = np.fmin(vm_pu[row, circuit.buses], own)
        most[circuit.branches] = np.maximum(most[circuit.branches], loading(point) + errors.loading.clip(min=0))
    limits = study.voltage_limits.T[[0, 1, 0]] * [[1], [-1], [1]]
    broken = (vm_pu < limits - 1e-9).any(axis=1, keepdims=True) & (vm_pu - _MARGIN_PU < limits)
    given = np.where(broken, np.abs(vm_pu - _MARGIN_PU), np.nan).round(6)
    shares = {int(k): round(float(most[k]) * (1 + _MARGIN_SHARE), 6) for k in np.flatnonzero(most > 1)}

    def with_voltages(rows: np.ndarray) -> Concessions:
        buses = np.flatnonzero(~np.isnan(rows).all(axis=0)).tolist()
        return Concessions({k: (float(rows[0, k]), float(rows[1, k]), float(rows[2, k])) for k in buses}, shares)

    return with_voltages(given * [[1], [1], [np.nan]]), with_voltages(given)
