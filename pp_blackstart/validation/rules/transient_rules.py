"""Rules on the voltage dips from inrush and motor starts, and on the fault current that protection has to see.

This module finds the events and their islands by itself. It takes the figures of each event from the formulas that the
screening uses. What the grid feeds is normal service, and has no limit.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from pp_blackstart.physics.motor_start import LOCKED_COS_PHI
from pp_blackstart.study.design import Battery
from pp_blackstart.study.transients.events import Event, Fault, MotorStart
from pp_blackstart.study.transients.stress import TransientCalculator
from pp_blackstart.validation.rules.context import ROUNDING, Audit, one_step_earlier
from pp_blackstart.validation.rules.dead_closing_rules import energizings
from pp_blackstart.validation.rules.switching_rules import ReplayedSwitching


class _FeedingIsland(NamedTuple):
    """The island in which an event happens: its running sources, also by their positions, and its closed links."""

    sources: list[Battery]
    source_positions: list[int]
    links: list[int]


def check_transients(
    audit: Audit,
    switching: ReplayedSwitching,
    calculator: TransientCalculator,
    source_outputs: np.ndarray,
    load_multipliers: np.ndarray,
) -> None:
    """Check each of the limits on inrush, motor starts and protection that the settings have.

    Args:
        source_outputs: Each source's complex power on all phases together, as (sources, steps).
        load_multipliers: What each load draws as a multiple of its power in the net, as (loads, steps).
    """
    settings = audit.settings
    if settings.dip_max_percent is not None:
        _check_inrush(audit, switching, calculator, settings.dip_max_percent)
    if settings.motor_dip_max_percent is not None:
        for start, t in _motor_starts(audit, switching, calculator):
            island = _feeding_island(audit, switching, start, t)
            if island is not None:
                _check_motor_dip(audit, calculator, island, start, t, settings.motor_dip_max_percent)
                island_output = source_outputs[island.source_positions, t].sum()
                _check_motor_current(audit, calculator, island, start, t, island_output, load_multipliers[:, t])
    if settings.protection_margin is not None:
        _check_protection(audit, switching, calculator)


def _feeding_island(audit: Audit, switching: ReplayedSwitching, event: Event, t: int) -> _FeedingIsland | None:
    """Return the island of an event's segment, or None if it has a grid or no running source.

    Two islands that synchronize in this step feed a fault together, but do not help each other against a dip.
    """
    if isinstance(event, Fault):
        labels, is_closed = switching.joined_island[:, t], switching.closed[:, t]
    else:
        labels, is_closed = switching.island[:, t], switching.carrying[:, t]
    in_island = labels == labels[event.segment]
    positions = np.flatnonzero(in_island[audit.source_segments] & switching.running[:, t]).tolist()
    if in_island[audit.grid_segments].any() or not positions:
        return None
    return _FeedingIsland(
        sources=[audit.design.batteries[source] for source in positions],
        source_positions=positions,
        links=[k for k, link in enumerate(audit.feeder.links) if is_closed[k] and in_island[link.segments[0]]],
    )


def _energizations(audit: Audit, switching: ReplayedSwitching) -> list[list[int]]:
    """Return the segment and the step of each time that a dead segment becomes live."""
    return np.argwhere(switching.live & ~one_step_earlier(switching.live, audit.initially_live)).tolist()


def _check_inrush(
    audit: Audit, switching: ReplayedSwitching, calculator: TransientCalculator, limit_percent: float
) -> None:
    """Check the dip of each closing onto a dead segment. A start has no limit."""
    for event, t in energizings(audit, switching):
        island = _feeding_island(audit, switching, event, t)
        if island is None:
            continue
        excess = calculator.evaluate(island.sources, island.links, event).excess
        if excess > ROUNDING:
            message = f"Energizing it dips the voltage by {limit_percent * (1 + excess):.2f} %, above dip_max_percent"
            audit.report("inrush_dip", message, t, audit.segment_key(event.segment))


def _motor_starts(
    audit: Audit, switching: ReplayedSwitching, calculator: TransientCalculator
) -> list[tuple[MotorStart, int]]:
    """Return each start with its step: of a segment's motors without a switch, and then of each motor that has one."""
    starts = [(MotorStart(segment), t) for segment, t in _energizations(audit, switching)]
    for start in calculator.motor_starts:
        if start.load is None:
            continue
        n_blocks_on = switching.n_blocks_on[start.load]
        n_initially_on = sum(history.on for history in audit.initial_state.load_histories.get(start.load, ()))
        is_picked_up = n_blocks_on > one_step_earlier(n_blocks_on, n_initially_on)
        starts += [(start, t) for t in np.flatnonzero(is_picked_up).tolist()]
    return starts


def _check_motor_dip(
    audit: Audit,
    calculator: TransientCalculator,
    island: _FeedingIsland,
    start: MotorStart,
    t: int,
    limit_percent: float,
) -> None:
    excess = calculator.evaluate(island.sources, island.links, start).excess
    if excess > ROUNDING:
        message = f"A motor's start dips the voltage by {limit_percent * (1 + excess):.2f} %"
        audit.report("motor_dip", message, t, audit.segment_key(start.segment))


def _check_motor_current(
    audit: Audit,
    calculator: TransientCalculator,
    island: _FeedingIsland,
    start: MotorStart,
    t: int,
    island_output: complex,
    load_multipliers: np.ndarray,
) -> None:
    """Check that an island's sources can give the starting current on top of the step's other load."""
    motors = calculator.motors_of(start)
    if not motors:
        return
    power_mva = island_output
    for motor in motors:
        # For the seconds of the start, a motor draws its locked-rotor power in place of its running one.
        running = audit.feeder.loads[motor.load].power * load_multipliers[motor.load]
        power_mva += cmath.rect(calculator.locked_mva(motor), math.acos(LOCKED_COS_PHI))
        power_mva -= complex(running[:3].sum(), running[3:].sum())
    needed_mva = abs(power_mva)
    limit_mva = sum(calculator.nameplate_of(source).current_limit_pu * source.sn_mva for source in island.sources)
    if needed_mva > limit_mva + audit.tolerance_mw:
        message = f"A motor's start and the other load take {needed_mva:.4g} MVA, above the sources' current limit"
        audit.report("motor_dip", message, t, audit.segment_key(start.segment))


def _check_protection(audit: Audit, switching: ReplayedSwitching, calculator: TransientCalculator) -> None:
    """Check each island's fuses and relays, in each step in which a link or a source has changed."""
    statuses = np.vstack([switching.closed, switching.running])
    has_changed = (statuses != one_step_earlier(statuses)).any(axis=0)
    for t in np.flatnonzero(has_changed).tolist():
        running = np.flatnonzero(switching.running[:, t]).tolist()
        # One segment with a running source stands for each island.
        segments = [audit.segment_of_source(source) for source in running]
        segment_by_island = {switching.joined_island[segment, t]: segment for segment in segments}
        for segment in segment_by_island.values():
            fault = Fault(segment)
            island = _feeding_island(audit, switching, fault, t)
            if island is not None and calculator.evaluate(island.sources, island.links, fault).excess > ROUNDING:
                message = "A fuse or relay of its island would not see a fault"
                audit.report("protection", message, t, audit.segment_key(segment))
