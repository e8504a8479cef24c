"""The finding for motors that start."""

import math
from collections.abc import Sequence

from pp_blackstart.physics.motor_start import LOCKED_COS_PHI, starting_mva
from pp_blackstart.study.feeder import Battery
from pp_blackstart.study.transients.events import MotorStart
from pp_blackstart.study.transients.stress import bisect_threshold, least_total_mva, total_complex_power
from pp_blackstart.support.errors import listing
from pp_blackstart.validation.screening.findings import (
    NO_ESTIMATE,
    NORMAL_SERVICE,
    Finding,
    ScreenedIsland,
    Wording,
    figure,
    remedies,
    sentences,
)


def motor_finding(words: Wording, island: ScreenedIsland, event: MotorStart, running: complex) -> Finding:
    """`running` is what the island's sources give beside these motors, in MVA."""
    stress, motors, sources = words.stress, words.stress.motors_of(event), island.sources
    rows = {motor: stress.feeder.loads[motor.load].index for motor in motors}
    locked = sum(map(stress.locked_mva, motors))
    named = listing((words.element("motor", row) for row in rows.values()), 4)
    verb = "start together, and draw" if len(motors) > 1 else "starts, and draws"
    detail = [f"{named} {verb} {figure(locked)} MVA at full voltage"]
    usual = f"a motor without lrc_pu draws {stress.settings.locked_rotor_kva_per_hp:g} kVA for each hp"
    assumed = [usual if math.isnan(motor.locked_mva) else motor.assumed for motor in motors]
    if island.grid is not None:
        found, (grid, ideal) = Finding("motor_start", "motor", rows[motors[0]]), words.grid(island)
        if not grid:
            return found._replace(detail=sentences([*detail, NORMAL_SERVICE, NO_ESTIMATE]), assumed=sentences(assumed))
        figures = stress.motor_start(grid, island.closed, event)
        detail += [NORMAL_SERVICE, f"the dip is about {figures.dip_percent:.1f} %"]
        return found._replace(
            current_ka=figures.current_ka, detail=sentences(detail), assumed=sentences(assumed + ideal)
        )

    def excess(own: Sequence[Battery], share: float = 1.0) -> float:
        dip = stress.motor_start(own, island.closed, event, share=share).excess
        return max(dip, starting_mva(running, share * locked) / stress.current_limit_mva(own) - 1)

    figures = stress.motor_start(sources, island.closed, event)
    detail += [
        f"the voltage at {words.bus(figures.bus)} dips by {figures.dip_percent:.1f} %, and the limit is "
        f"{stress.limits.motor_dip_max_percent:g} %",
        f"with the {figure(abs(running))} MVA that the step has on besides, the sources are asked for "
        f"{figure(starting_mva(running, locked))} MVA, and can give {figure(stress.current_limit_mva(sources))} MVA",
    ]
    assumed += [f"a standing rotor has a power factor of {LOCKED_COS_PHI:g}", *words.defaults(sources)]
    mending, failing = [], []
    if not (ok := excess(sources) <= 0):
        if math.isfinite(times := bisect_threshold(lambda times: excess(sources, 1 / times) <= 0)[1]):
            percent = figure(100 / times, "down")
            mending.append(f"cut the starting current to {percent} % with a soft starter or a drive (lrc_pu)")
        else:
            failing.append("a soft starter is not enough, since the other load takes all of the current")
        if len(motors) > 1:
            alone = stress.motor_start(sources, island.closed, event, alone=True)
            largest = max(map(stress.locked_mva, motors))
            others = running + sum(total_complex_power(stress.feeder.loads[motor.load].power) for motor in motors)
            if alone.excess <= 0 and starting_mva(others, largest) <= stress.current_limit_mva(sources):
                column = "switchable" if stress.settings.field_rules else "not critical"
                mending.append(f"start them one after another ({column}), for a dip of {alone.dip_percent:.1f} %")
            else:
                failing.append("starts one after another are not enough")
        if math.isfinite(needed := least_total_mva(sources, excess)):
            mending.append(words.rating(needed, sources))
        else:
            failing.append("no rating is enough, because of the lines and transformers to the sources")
    return Finding(
        "motor_start", "motor", rows[figures.motor or motors[0]], figures.dip_percent, figures.current_ka, ok,
        remedies(mending, failing), sentences(detail), sentences(assumed),
    )  # fmt: skip
