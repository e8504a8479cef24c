"""Rules on damage, the deadline for critical load, not knowing the outage, and the objective."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pp_blackstart.validation.rules.context import Audit, before
from pp_blackstart.validation.rules.switching_rules import ReplayedSwitching


def check_damage(audit: Audit, replay: ReplayedSwitching) -> None:
    feeder, damage, step_min = audit.feeder, audit.damage, audit.settings.step_min
    uses = [(replay.live[m], minute, audit.segment(m)) for m, minute in damage.segment_repair_min.items()]
    uses += [
        (replay.closed[e], minute, ("switch", feeder.links[e].switch)) for e, minute in damage.link_repair_min.items()
    ]
    for k, battery in enumerate(audit.design.batteries):
        uses.append((replay.running[k], damage.repair_min_of(audit.home(k), battery), audit.battery(k)))
    for status, minute, element in uses:
        if status[: audit.step_at(minute)].any():
            audit.report("damage", "It is used before its repair", int(status.argmax()), element)
    if (within := audit.settings.critical_within_min) is None:
        return
    due, loads = min(int(within / step_min + 1e-9), audit.n_steps - 1), enumerate(feeder.loads)
    counts = audit.served_h > 0 if audit.follows_timetable else np.ones(replay.live.shape, bool)
    homes = {k: feeder.buses[load.bus].segment for k, load in loads if load.critical}
    late = {m for k, m in homes.items() if (~replay.on(audit, k) & counts[m])[:, due:].any()}
    for m in (m for m in sorted(late) if damage.segment_repair_min.get(m, 0) <= due * step_min):
        audit.report("critical_deadline", f"Its critical load is not on within {within:g} min", due, audit.segment(m))


def has_to_tie(audit: Audit, scenario: dict[str, Any], solved: dict[str, Any]) -> bool:
    """Whether every island has to end tied to the grid."""
    s = audit.settings
    left = audit.n_steps - 1 - audit.step_at(max(scenario["outage_min"], audit.damage.all_repaired_min))
    enough = left >= len(audit.feeder.segments) - len(audit.grids)
    return s.require_grid_tie and solved["joinable"] and enough and not s.field_rules


def running_cost(audit: Audit, fuel_mwh: float, replay: ReplayedSwitching) -> float:
    """Of fuel, of opening switches and of stopping sources."""
    s, (_, was_running, was_closed) = audit.settings, audit.at_onset
    closed = replay.closed & replay.planned(audit)[[link.segments[0] for link in audit.feeder.links]]
    count = (before(closed, was_closed) & ~closed).sum() + (before(replay.running, was_running) & ~replay.running).sum()
    hourly = sum(s.weight(load.critical, load.voll_per_kwh) * load.mw for load in audit.feeder.loads)
    return float(s.fuel_cost * fuel_mwh + count * hourly / 100 * s.operation_cost_min / 60)


def check_playbooks(audits: Sequence[Audit], scenarios: Sequence[dict[str, Any]]) -> None:
    """Each scenario does what the longest of its kind does, until its own grid is back."""
    longest: dict[str, Audit] = {}
    for audit, scenario in sorted(zip(audits, scenarios, strict=True), key=lambda pair: -pair[1]["outage_min"]):
        series = {"load": scenario["load"], "pv": scenario["pv"], **scenario["profiles"]}
        kind = [
            sorted(
                (name, np.resize(values, audit.onset.step + audit.n_steps).tolist()) for name, values in series.items()
            )
        ]
        trunk = longest.setdefault(
            repr([kind, sorted(scenario["damage"].items()), scenario["soc_start_percent"]]), audit
        )
        for table in ("res_bs_action", "res_bs_bess", "res_bs_gen", "res_bs_storage") if trunk is not audit else ():
            # The grid may cut the last step short, which shows in the charge and in the minute of an action.
            unlike = ["scenario", "time_min", "soc_percent", "fuel_percent"]
            ours, theirs = (
                own[own.step < audit.step_at(scenario["outage_min"])].drop(columns=unlike, errors="ignore")
                for own in (audit.tables[table], trunk.tables[table])
            )
            ours, theirs = (own.sort_values(list(own.select_dtypes(exclude=float))) for own in (ours, theirs))
            same = np.array_equal(ours.select_dtypes(exclude=float), theirs.select_dtypes(exclude=float))
            numbers = [own.select_dtypes(float) for own in (ours, theirs)]
            if not (same and np.allclose(numbers[0], numbers[1], rtol=0, atol=1e-4, equal_nan=True)):
                audit.report(
                    "foresight", f"net.{table} differs from that of {trunk.scenario!r} before the grid is back"
                )


def objective_of(audit: Audit, cost: float, probability: np.ndarray, restored: np.ndarray, demand: np.ndarray) -> float:
    """The CVaR is the least, over all thresholds, of the threshold plus the scaled mean excess over it."""
    s, losses = audit.settings, demand - restored
    if not s.risk_weight:
        return float(cost - probability @ restored)
    cvar = min(level + probability @ (losses - level).clip(min=0) / s.risk_tail for level in losses)
    return float(cost - probability @ restored + s.risk_weight * (cvar - probability @ losses))
