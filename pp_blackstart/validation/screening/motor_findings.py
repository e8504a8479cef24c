"""The finding for motors that start. It fails if the voltage dips too far, or the sources cannot give the current."""

import math
from collections.abc import Sequence

from pp_blackstart.physics.motor_start import LOCKED_COS_PHI
from pp_blackstart.study.design import Battery
from pp_blackstart.study.limits.motor_current import StartingCurrent
from pp_blackstart.study.transients.apparatus import Motor
from pp_blackstart.study.transients.events import MotorStart
from pp_blackstart.study.transients.rating_search import bisect_threshold, least_total_mva
from pp_blackstart.study.transients.stress import total_complex_power
from pp_blackstart.support.errors import listing
from pp_blackstart.validation.screening.findings import (
    MOST_NAMED,
    NO_ESTIMATE,
    NORMAL_SERVICE,
    Finding,
    Remedies,
    ScreenedIsland,
    Wording,
    grid_as_source,
    grid_assumptions,
    sentences,
    three_digits,
)


def motor_finding(words: Wording, island: ScreenedIsland, event: MotorStart, current: StartingCurrent) -> Finding:
    """Return the finding for a start that asks this `current` of the island's sources."""
    start = _ScreenedStart(words, island, event, current)
    if island.grid_bus is not None:
        return start.finding_on_grid(island.grid_bus)
    return start.finding_in_island()


class _ScreenedStart:
    """The motors that start together in one event, and the island that has to start them."""

    def __init__(self, words: Wording, island: ScreenedIsland, event: MotorStart, current: StartingCurrent) -> None:
        self._words, self._island, self._event, self._current = words, island, event, current
        self._calculator = words.calculator
        self._motors = self._calculator.motors_of(event)

    def finding_on_grid(self, grid_bus: int) -> Finding:
        """Return the finding if the grid feeds the start. It has no verdict, and an estimate if one can be made."""
        detail, assumed = [self._describe_motors(), NORMAL_SERVICE], self._motor_assumptions()
        current_ka = math.nan
        grid = grid_as_source(self._calculator, grid_bus)
        if grid is None:
            detail.append(NO_ESTIMATE)
        else:
            figures = self._calculator.motor_start([grid], self._island.closed, self._event)
            current_ka = figures.current_ka
            detail.append(f"the dip is about {figures.dip_percent:.1f} %")
            assumed += grid_assumptions(grid)
        return Finding(
            "motor_start",
            "motor",
            self._row(self._motors[0]),
            current_ka=current_ka,
            detail=sentences(detail),
            assumed=sentences(assumed),
        )

    def finding_in_island(self) -> Finding:
        """Return the finding if the island's sources feed the start. It is about the motor with the deepest dip."""
        calculator, words, sources = self._calculator, self._words, self._island.sources
        figures = calculator.motor_start(sources, self._island.closed, self._event)
        current = self._current
        detail = [
            self._describe_motors(),
            f"the voltage at {words.bus(figures.bus)} dips by {figures.dip_percent:.1f} %, and the limit is "
            f"{calculator.limits.motor_dip_max_percent:g} %",
            f"with the {three_digits(abs(current.other_load_mva))} MVA that the step has on besides, the sources are "
            f"asked for {three_digits(abs(current.power_mva))} MVA, and can give {three_digits(current.limit_mva)} MVA",
        ]
        assumed = [
            *self._motor_assumptions(),
            f"a standing rotor has a power factor of {LOCKED_COS_PHI:g}",
            *words.source_assumptions(sources),
        ]
        ok = self._excess(sources) <= 0
        return Finding(
            "motor_start",
            "motor",
            self._row(figures.motor or self._motors[0]),
            dip_percent=figures.dip_percent,
            current_ka=figures.current_ka,
            ok=ok,
            remedy="" if ok else self._remedy(),
            detail=sentences(detail),
            assumed=sentences(assumed),
        )

    def _row(self, motor: Motor) -> int:
        """Return a motor's index in `net.motor`."""
        return self._calculator.feeder.loads[motor.load].index

    def _describe_motors(self) -> str:
        names = listing((self._words.element("motor", self._row(motor)) for motor in self._motors), MOST_NAMED)
        verbs = "start together, and draw" if len(self._motors) > 1 else "starts, and draws"
        return f"{names} {verbs} {three_digits(self._current.locked_mva)} MVA at full voltage"

    def _motor_assumptions(self) -> list[str]:
        kva_per_hp = self._calculator.settings.locked_rotor_kva_per_hp
        default_current = f"a motor without lrc_pu draws {kva_per_hp:g} kVA for each hp"
        assumed = [default_current if math.isnan(motor.locked_mva) else motor.assumed for motor in self._motors]
        if any(motor.has_starter for motor in self._motors):
            assumed.append(f"a starter leaves {self._calculator.settings.starter_current_percent:g} % of the current")
        return assumed

    def _excess(self, sources: Sequence[Battery], share: float = 1.0) -> float:
        """Return the share by which the worse of two limits is passed: that on the dip, or that on the current.

        The island has these sources, and the motors draw this share of their starting current.
        """
        dip_excess = self._calculator.motor_start(sources, self._island.closed, self._event, share=share).excess
        current = self._current._replace(locked_mva=share * self._current.locked_mva)
        current = current.with_sources(self._calculator, sources)
        return max(dip_excess, current.excess_mva / current.limit_mva)

    def _remedy(self) -> str:
        """Return what would mend the start: a lower starting current, starts one after another, or larger sources."""
        sources, remedies = self._island.sources, Remedies()
        divisor = bisect_threshold(lambda divisor: self._excess(sources, share=1 / divisor) <= 0).holding
        if math.isfinite(divisor):
            percent = three_digits(100 / divisor, math.floor)
            clause = f"cut the starting current to {percent} % with a soft starter or a drive (starter, or lrc_pu)"
            remedies.sufficient.append(clause)
        else:
            remedies.insufficient.append("a soft starter is not enough, since the other load takes all of the current")

        if len(self._motors) > 1:
            self._try_separate_starts(remedies)

        self._words.add_higher_rating(remedies, least_total_mva(sources, self._excess), sources)
        return remedies.text()

    def _try_separate_starts(self, remedies: Remedies) -> None:
        """Add whether starts one after another are enough. For the current, the largest starts on top of all load."""
        calculator, sources = self._calculator, self._island.sources
        alone = calculator.motor_start(sources, self._island.closed, self._event, alone=True)
        largest_mva = max(map(calculator.locked_mva, self._motors))
        motor_load = sum(total_complex_power(calculator.feeder.loads[motor.load].power) for motor in self._motors)
        current = self._current._replace(
            other_load_mva=self._current.other_load_mva + motor_load, locked_mva=largest_mva
        )
        if alone.excess <= 0 and current.excess_mva <= 0:
            # Under the paper's rules, only a load that is not critical has a switch.
            marking = "switchable" if calculator.settings.field_rules else "not critical"
            clause = f"start them one after another ({marking}), for a dip of {alone.dip_percent:.1f} %"
            remedies.sufficient.append(clause)
        else:
            remedies.insufficient.append("starts one after another are not enough")
