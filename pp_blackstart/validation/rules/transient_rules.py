"""The limits on dips and protection. It finds the events and islands by itself, and takes the screening's figures."""

import numpy as np

from pp_blackstart.study.transients.events import Closing, Event, Fault, MotorStart, SourceStart
from pp_blackstart.study.transients.stress import TransientCalculator
from pp_blackstart.validation.rules.context import Audit, before
from pp_blackstart.validation.rules.switching_rules import ReplayedSwitching


def check_transients(
    audit: Audit, replay: ReplayedSwitching, stress: TransientCalculator, given: np.ndarray, drawn: np.ndarray
) -> None:
    """By step, `given` is each source's complex power, and `drawn` each load's multiple of its power."""
    s, links, (was_live, _, was_closed) = audit.settings, audit.feeder.links, audit.at_onset
    homes = [audit.home(k) for k in range(len(audit.design.batteries))]

    def island_of(event: Event, t: int) -> tuple[list[int], list[int]]:
        """Its running sources and its closed links. No source counts where the grid feeds it."""
        labels = (replay.joined if isinstance(event, Fault) else replay.island)[:, t]
        status = (replay.closed if isinstance(event, Fault) else replay.carrying)[:, t]
        inside = labels == labels[event.segment]
        crew = [] if inside[audit.grids].any() else np.flatnonzero(inside[homes] & replay.running[:, t]).tolist()
        return crew, [e for e, link in enumerate(links) if status[e] and inside[link.segments[0]]]

    def judged(event: Event, t: int) -> float:
        crew, closed = island_of(event, t)
        return stress.evaluate([audit.design.batteries[k] for k in crew], closed, event).excess if crew else 0.0

    closes, starts = replay.carrying & ~before(replay.closed, was_closed), list[tuple[MotorStart, int]]()
    for m, t in np.argwhere(replay.live & ~before(replay.live, was_live)).tolist():
        ways = [Closing(e, m) for e in np.flatnonzero(closes[:, t]).tolist() if m in links[e].segments]
        starts.append((MotorStart(m), t))
        if s.dip_max_percent is not None and (excess := judged(ways[0] if ways else SourceStart(m), t)) > 1e-9:
            message = (
                f"Energizing it dips the voltage by {s.dip_max_percent * (1 + excess):.2f} %, above dip_max_percent"
            )
            audit.report("inrush_dip", message, t, audit.segment(m))
    for start in (own for own in stress.motor_starts if own.load is not None):
        picked = replay.picked[start.load]
        on = sum(spell.on for spell in audit.onset.load_histories.get(start.load or 0, ()))
        starts += [(start, t) for t in np.flatnonzero(picked > before(picked, on)).tolist()]
    for start, t in starts:
        if s.motor_dip_max_percent is not None and (excess := judged(start, t)) > 1e-9:
            message = f"A motor's start dips the voltage by {s.motor_dip_max_percent * (1 + excess):.2f} %"
            audit.report("motor_dip", message, t, audit.segment(start.segment))
        if s.motor_dip_max_percent is not None and stress.motors_of(start) and (crew := island_of(start, t)[0]):
            asked = abs(stress.power_during_start(start, given[crew, t].sum(), drawn[:, t]))
            if asked > stress.current_limit_mva([audit.design.batteries[k] for k in crew]) + audit.tolerance_mw:
                message = f"A motor's start and the other load take {asked:.4g} MVA, above the sources' current limit"
                audit.report("motor_dip", message, t, audit.segment(start.segment))
    states = np.vstack([replay.closed, replay.running])
    for t in np.flatnonzero((states != before(states)).any(axis=0)).tolist() if s.protection_margin is not None else ():
        for m in {replay.joined[m, t]: m for m, on in zip(homes, replay.running[:, t], strict=True) if on}.values():
            if judged(Fault(m), t) > 1e-9:
                audit.report("protection", "A fuse or relay of its island would not see a fault", t, audit.segment(m))
