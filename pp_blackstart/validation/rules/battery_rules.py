"""Rules on each battery: its rating, its charge and its frequency."""

from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize_scalar

from pp_blackstart.study.settings.settings import ChargeRules
from pp_blackstart.tables.source_tables import read_source_results
from pp_blackstart.validation.rules.context import FREQUENCY_TOLERANCE_HZ, Audit, before
from pp_blackstart.validation.rules.step_limits import rating_needed
from pp_blackstart.validation.rules.switching_rules import ReplayedSwitching

_COLUMNS = [
    "p_a_mw", "p_b_mw", "p_c_mw", "q_a_mvar", "q_b_mvar", "q_c_mvar",
    "soc_percent", "f_hz", "f_nadir_hz", "rocof_hz_per_s",
]  # fmt: skip


@cache
def _deepest(inertia: float, damping: float, gain: float, lag: float) -> float:
    """The deepest frequency drop after a unit load step, by simulating the swing equation and the lagged governor."""
    system = np.array([[-damping / (2 * inertia), -gain / (2 * inertia)], [1 / lag, -1 / lag]])
    steady = 1 / (damping + gain)

    def drop(time: float) -> float:
        return steady * (1 - expm(system * time)[0].sum())

    rates = np.abs(np.linalg.eigvals(system))
    times = np.geomspace(0.01 / rates.max(), 50 / rates.min(), 400)
    k = int(np.argmax([drop(time) for time in times[1:-1]]))
    peak = minimize_scalar(lambda time: -drop(time), bounds=(times[k], times[k + 2]), options={"xatol": 1e-9})
    return max(steady, -peak.fun)


def _charge(
    audit: Audit, m: int, p_mw: np.ndarray, mwh: float, charge: ChargeRules, shown: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The state of charge, and whether it is within its limits and as shown. Losses make no room for charging."""
    percent, slack = p_mw * audit.running_h[m] / mwh * 100, 100 * audit.tolerance_mw / mwh
    soc = charge.start - np.cumsum(np.where(percent > 0, percent / charge.efficiency, percent * charge.efficiency))
    within = (soc >= charge.least - slack) & (charge.start - np.cumsum(percent) <= charge.most + slack)
    return soc, within & (abs(soc - shown) <= slack)


def check_stores(audit: Audit, replay: ReplayedSwitching) -> np.ndarray:
    """Returns the power that each grid-following store delivers."""
    s, stores = audit.settings, audit.feeder.stores
    stored = audit.stored(
        "res_bs_storage", "storage", [store.injection.index for store in stores], ["p_mw", "soc_percent"]
    )
    for store, (p_mw, shown) in zip(stores, stored, strict=True):
        m = audit.feeder.buses[store.injection.bus].segment
        connected = replay.reconnected(audit, m)
        start, least = 100 * np.array([store.start_mwh, store.min_e_mwh]) / store.max_e_mwh
        holds = _charge(
            audit, m, p_mw, store.max_e_mwh, ChargeRules(start, least, 100, s.efficiency_percent / 100), shown
        )[1]
        holds &= abs(p_mw) <= store.max_mw * connected + audit.tolerance_mw
        audit.require("storage", holds, ("storage", store.injection.index), "Its power or its charge is not possible")
    return stored[:, 0]


def check_batteries(audit: Audit, replay: ReplayedSwitching, scenario: dict[str, Any]) -> tuple[np.ndarray, float]:
    """Returns the complex power that each battery delivers, as (batteries, phases, steps), and the fuel burnt."""
    s, tolerance = audit.settings, audit.tolerance_mw
    stored = read_source_results(audit.stored, audit.design.batteries, _COLUMNS)
    output, fuel_mwh = stored[:, :3] + 1j * stored[:, 3:6], 0.0
    for k, battery in enumerate(audit.design.batteries):
        element, needed = audit.battery(k), 3 * rating_needed(output[k])
        idle = (needed <= tolerance) | replay.running[k]
        audit.require("battery_off", idle, element, "The battery exchanges power while it is off")
        message = f"The heaviest phase needs a rating of {{:.6g}} MVA, above {battery.sn_mva:.6g}"
        audit.require("battery_rating", needed <= battery.sn_mva + tolerance, element, message, needed)
        p_mw, charge = output[k].real.sum(axis=0), s.charge_rules(battery.fuelled, scenario["soc_start_percent"])
        if (now := audit.onset.charge_percent(battery)) is not None:
            # A charge that is beyond a limit already may not go further.
            charge = charge._replace(start=now, least=min(now, charge.least), most=max(now, charge.most))
        drain = p_mw + battery.idle_fuel_share * (battery.sn_mva * replay.running[k] - p_mw)
        soc, holds = _charge(audit, audit.home(k), drain, battery.max_e_mwh, charge, stored[k, 6])
        audit.require(
            "state_of_charge", holds, element, "It is {:.4f} %, and the table shows {:.4f}", soc, stored[k, 6]
        )
        if battery.fuelled:
            fuel_mwh += drain @ audit.running_h[audit.home(k)]
            alone = replay.running[k] & ~replay.tied[audit.home(k)]
            holds = p_mw >= battery.min_load_share * battery.sn_mva * alone - tolerance
            holds &= ~replay.running[k] | (audit.minutes[:-1] >= battery.start_min - 1e-9)
            audit.require("generator", holds, element, "It runs before its start time, or below its minimum load")
        _check_frequency(audit, replay, k, p_mw, stored[:, 7:])
    _check_islands(audit, replay, stored[:, 7])
    return output, fuel_mwh


def _check_frequency(audit: Audit, replay: ReplayedSwitching, k: int, p_mw: np.ndarray, stored: np.ndarray) -> None:
    """`stored` has every source's frequency, nadir and RoCoF."""
    s, nominal, batteries, m = audit.settings, audit.feeder.f_hz, audit.design.batteries, audit.home(k)
    battery, control, element, off = batteries[k], batteries[k].controller, audit.battery(k), ~replay.running[k]
    homes, fuelled = np.array([audit.home(j) for j in range(len(batteries))]), np.array([b.fuelled for b in batteries])
    beside = replay.running & (replay.island[homes] == replay.island[m])
    f_hz, shown_nadir, shown_rocof = stored[k]
    earlier = np.fmax.reduce(np.where(replay.running, stored[:, 0], np.nan)[homes == m])
    at_onset = nominal - audit.onset.frequency_drop_hz.get(m, 0) * audit.at_onset[1][homes == m].any()
    earlier = before(np.nan_to_num(earlier, nan=nominal), at_onset)
    step_pu = np.where(replay.tied[m], 0, np.diff(p_mw, prepend=audit.onset.output_mw(battery))) / battery.sn_mva
    rocof = -nominal * step_pu / (2 * control.inertia_s)
    settled = earlier - nominal * step_pu / (control.damping_pu + control.droop_gain_pu)
    deepest = _deepest(control.inertia_s, control.damping_pu, control.droop_gain_pu, control.pll_s)
    nadir = earlier - nominal * step_pu * deepest
    tolerance = FREQUENCY_TOLERANCE_HZ + nominal * audit.tolerance_mw / battery.sn_mva / (2 * control.inertia_s)

    def within(values: np.ndarray, least: float | np.ndarray, most: float | np.ndarray) -> np.ndarray:
        return off | ((values >= least - tolerance) & (values <= most + tolerance))

    # Under the field rules, the settings' limits on a swing hold only where a battery runs.
    free = s.field_rules & ~beside[~fuelled].any(axis=0)
    limit, message = s.rocof_max_hz_per_s, "It is {:.4f}, and the table shows {:.4f}"
    holds = (within(rocof, -limit, limit) | free) & within(shown_rocof, rocof, rocof)
    audit.require("rocof", holds, element, message, rocof, shown_rocof)
    holds = (within(nadir, s.f_nadir_min_hz, s.f_nadir_max_hz) | free) & within(shown_nadir, nadir, nadir)
    audit.require("nadir", holds, element, message, nadir, shown_nadir)
    holds = (within(settled, s.f_min_hz, s.f_max_hz) | free) & within(f_hz, s.f_min_hz, s.f_max_hz)
    audit.require("steady_frequency", holds, element, "It settles at {:.4f} Hz and is held at {:.4f}", settled, f_hz)
    if s.field_rules and battery.fuelled:
        holds = within(nadir, nominal * (1 - battery.max_dip_share), nominal * (1 + battery.max_dip_share))
        holds &= off | (np.abs(step_pu) <= battery.max_step_share + audit.tolerance_mw / battery.sn_mva)
        audit.require("generator", holds, element, "A step of {:.1f} % takes it to {:.3f} Hz", 100 * step_pu, nadir)
    may_move = replay.tied[m] | (s.field_rules & beside[fuelled].any(axis=0))
    for link, synchronizes in zip(audit.feeder.links, replay.synchronizes, strict=True):
        may_move |= synchronizes & (replay.island[list(link.segments)] == replay.island[m]).any(axis=0)
    message = "The droop line gives {:.4f} Hz, and the table shows {:.4f}"
    audit.require("droop", within(f_hz, settled, settled) | may_move, element, message, settled, f_hz)


def _check_islands(audit: Audit, replay: ReplayedSwitching, f_hz: np.ndarray) -> None:
    """One frequency an island, from the closing step on. With the droop line, this is load sharing."""
    for t in range(audit.n_steps):
        leader = {replay.joined[m, t]: audit.feeder.f_hz for m in audit.grids}
        for k in np.flatnonzero(replay.running[:, t]).tolist():
            common = leader.setdefault(replay.joined[audit.home(k), t], f_hz[k, t])
            if not abs(f_hz[k, t] - common) <= FREQUENCY_TOLERANCE_HZ:
                message = f"The battery has {f_hz[k, t]:.4f} Hz in an island at {common:.4f}"
                audit.report("island_frequency", message, t, audit.battery(k))
