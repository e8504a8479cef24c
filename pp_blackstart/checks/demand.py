"""What loads draw and PV gives in a replayed scenario."""

from typing import Any

import numpy as np

from pp_blackstart.checks.context import Audit
from pp_blackstart.checks.switching import Replay
from pp_blackstart.feeder.types import Injection


def _surge_by_age(audit: Audit) -> np.ndarray:
    """The surge in each step after a pick-up, from the curve's running integral."""
    curve = np.array([(0, 0), *audit.settings.cold_load_surge], float)
    integral = np.cumsum(np.diff(curve[:, 0], prepend=0) * curve[:, 1])
    edges = np.arange(audit.n_steps + 1) * audit.settings.step_min
    return np.diff(np.interp(edges, curve[:, 0], integral)) / audit.settings.step_min


def check_demand(audit: Audit, replay: Replay, scenario: dict[str, Any]) -> tuple[np.ndarray, float, float]:
    """Returns the complex power drawn, as (buses, phases, steps), and the worth of what is restored and demanded."""
    feeder, s, steps, tolerance = audit.feeder, audit.settings, np.arange(audit.n_steps), audit.tolerance_mw

    def level(element: Injection, kind: str) -> np.ndarray:
        own = scenario.get("profiles", {}).get(f"{element.table}[{element.index}]", scenario[kind])
        return np.resize(np.array(own, float), audit.n_steps)

    rows = [segment.index for segment in feeder.segments]
    stored = audit.stored("res_bs_segment", "segment", rows, ["critical_mw", "other_mw", "pv_mw"])
    drawn = np.zeros((len(feeder.buses), 3, audit.n_steps), complex)
    restored, unserved, surge = np.zeros((len(rows), 2, audit.n_steps)), np.zeros(2), _surge_by_age(audit)
    worth = demand = 0.0
    for load, on_at in zip(feeder.loads, replay.on_at, strict=True):
        power = np.outer(load.power[:3] + 1j * load.power[3:], level(load, "load"))
        hourly, normal = s.weight(load.critical, load.voll_per_kwh) * s.step_min / 60, power.real.sum(axis=0)
        unserved[int(not load.critical)] += power[:, :on_at].real.sum()
        power *= np.concatenate([np.zeros(on_at), 1 + surge[: audit.n_steps - on_at]])
        drawn[load.bus] += power
        worth += hourly * (normal[on_at:] if s.money else power.real).sum()
        demand += hourly * normal.sum()
        restored[feeder.buses[load.bus].segment, int(not load.critical)] += power.real.sum(axis=0)

    for shunt in feeder.shunts:
        live = steps >= replay.live_at[feeder.buses[shunt.bus].segment]
        drawn[shunt.bus] += np.outer(shunt.power[:3] + 1j * shunt.power[3:], live)
    installed = np.zeros((len(rows), audit.n_steps))
    for generator in feeder.generators:
        installed[feeder.buses[generator.bus].segment] += generator.mw * level(generator, "pv")
    for m in range(len(rows)):
        agrees = (np.abs(stored[m, :2] - restored[m]) <= tolerance).all(axis=0)
        message = "The table shows {:.6g} MW of load, and the actions give {:.6g}"
        audit.require("load", agrees, audit.segment(m), message, stored[m, :2].sum(axis=0), restored[m].sum(axis=0))
        reconnected = (steps - replay.live_at[m]) * s.step_min >= s.pv_delay_min - 1e-9
        available = installed[m] * reconnected
        least = 0 if s.pv_curtailable else available
        within = (stored[m, 2] >= least - tolerance) & (stored[m, 2] <= available + tolerance)
        audit.require("pv", within, audit.segment(m), "PV gives {:.6g} MW of {:.6g} available", stored[m, 2], available)
    for generator in feeder.generators:
        m = feeder.buses[generator.bus].segment
        used = np.divide(stored[m, 2], installed[m], out=np.zeros(audit.n_steps), where=installed[m] > 0)
        drawn[generator.bus] -= np.outer(generator.power[:3] + 1j * generator.power[3:], used * level(generator, "pv"))

    energy = restored.sum(axis=(0, 2)) * s.step_min / 60
    last_critical = max((t for load, t in zip(feeder.loads, replay.on_at, strict=True) if load.critical), default=0)
    expected = {
        "probability": scenario["probability"],
        "critical_mwh": energy[0],
        "other_mwh": energy[1],
        "unserved_critical_mwh": unserved[0] * s.step_min / 60,
        "unserved_other_mwh": unserved[1] * s.step_min / 60,
        "all_critical_on_min": last_critical * s.step_min if last_critical < audit.n_steps else np.nan,
    }
    for name, value in expected.items():
        audit.compare_total(name, value)
    return drawn, worth, demand
