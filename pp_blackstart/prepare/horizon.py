"""How many steps a study has, and its profiles continued to that length."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pp_blackstart.physics.timing import steps_until
from pp_blackstart.study.scenario import MAX_STEPS, Scenario
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.study.time.timeline import DAY_MIN, is_whole_days, profile_at
from pp_blackstart.support.errors import BlackstartError, listing

logger = logging.getLogger(__name__)

_RECOVERY_MIN, _RECOVERY_STEPS = 120.0, 4
_MOST_PAPER_STEPS = 96
_WEEK_MIN = 7 * DAY_MIN


def _lengths(scenarios: Sequence[Scenario]) -> dict[str, int]:
    return {
        f"{name} of {scenario.name!r}": len(profile)
        for scenario in scenarios
        for name, profile in scenario.series.items()
        if isinstance(profile, Sequence)
    }


def recovery_steps(settings: Settings) -> int:
    """What the default horizon allows for bringing all load back."""
    return max(_RECOVERY_STEPS, steps_until(_RECOVERY_MIN, settings.step_min))


def horizon(scenarios: Sequence[Scenario], settings: Settings) -> int:
    """As configured, else the profiles' length, else the longest outage and the recovery.

    Under the field rules, profiles of whole days repeat until that is covered.
    """
    lengths = _lengths(scenarios)
    n_steps = settings.n_steps or max(lengths.values(), default=0)
    if n_steps > MAX_STEPS:
        raise BlackstartError(f"The profiles have {n_steps} steps, and the limit is {MAX_STEPS}. Use longer steps.")
    if short := [f"{name} has {length}" for name, length in lengths.items() if length < n_steps]:
        raise BlackstartError(
            f"The study has {n_steps} steps, but {listing(short, 4)}. "
            "Lengthen the profiles, or set fewer steps with configure(net, n_steps=...)."
        )
    if any(length > n_steps for length in lengths.values()):
        logger.warning("Only the first %d values of each profile are used, because n_steps is %d.", n_steps, n_steps)
    if settings.field_rules and not settings.n_steps and is_whole_days(n_steps, settings.step_min):
        return max(n_steps, _covering(scenarios, settings))
    return n_steps or _paper_default(scenarios, settings)


def counted_until_min(scenario: Scenario, settings: Settings) -> float:
    """How long darkness without an end is counted: for the horizon that this scenario would have alone."""
    minutes = [minute or 0.0 for minute in (scenario.outage_min, *scenario.damage.values())]
    last = max(minute if minute <= MAX_STEPS * settings.step_min else _WEEK_MIN for minute in minutes)
    covering = steps_until(last, settings.step_min) + recovery_steps(settings)
    return settings.step_min * max(covering, settings.n_steps or 0, *_lengths([scenario]).values())


def horizon_from(state_min: float, n_steps: int, settings: Settings, followed_steps: int) -> tuple[int, int]:
    """The step in which a state lies, and the horizon. Unless that is set, it has room for the recovery from there."""
    first = int(state_min / settings.step_min + 1e-9)
    n_steps = settings.n_steps or max(n_steps, followed_steps, first + recovery_steps(settings))
    if not first < n_steps <= MAX_STEPS:
        raise BlackstartError(
            f"The state's time_min of {state_min:g} lies beyond the horizon of {min(n_steps, MAX_STEPS)} steps. "
            "Correct it, or change n_steps or step_min with configure()."
        )
    return first, n_steps


def _covering(scenarios: Sequence[Scenario], settings: Settings) -> int:
    """What lies beyond the most steps that a study can have is followed for a week."""
    minutes = [minute or 0.0 for own in scenarios for minute in (own.outage_min, *own.damage.values())]
    most = (MAX_STEPS - recovery_steps(settings)) * settings.step_min
    last = max(minute if minute <= most else min(minute, _WEEK_MIN) for minute in minutes)
    if last > most:
        raise BlackstartError(
            f"To cover {last:g} min takes more than {MAX_STEPS} steps of {settings.step_min:g} min. "
            "Set a longer step_min, or end the plan sooner with n_steps."
        )
    return steps_until(last, settings.step_min) + recovery_steps(settings)


def _paper_default(scenarios: Sequence[Scenario], settings: Settings) -> int:
    n_steps = math.ceil((max(s.outage_min for s in scenarios) + _RECOVERY_MIN) / settings.step_min)
    if n_steps > _MOST_PAPER_STEPS:
        logger.warning("The horizon ends after %d steps. Change that with configure(n_steps=).", _MOST_PAPER_STEPS)
    return min(n_steps, _MOST_PAPER_STEPS)


def continued(scenarios: Sequence[Scenario], n_steps: int, step_min: float) -> tuple[Scenario, ...]:
    """A profile of whole days repeats, and any other keeps its last value."""

    def longer(profile: float | Sequence[float]) -> float | Sequence[float]:
        if not isinstance(profile, Sequence) or len(profile) >= n_steps:
            return profile
        return list(profile_at(profile, np.arange(n_steps), step_min).tolist())

    if min(_lengths(scenarios).values(), default=n_steps) >= n_steps:
        return tuple(scenarios)
    return tuple(
        replace(own, load=longer(own.load), pv=longer(own.pv), profiles={k: longer(x) for k, x in own.profiles.items()})
        for own in scenarios
    )


def horizon_notes(given: Sequence[Scenario], n_steps: int, settings: Settings) -> list[str]:
    """`given` are the scenarios before their profiles were continued."""
    notes, length, end_min = [], max(_lengths(given).values(), default=n_steps), n_steps * settings.step_min
    if length < n_steps:
        how = "repeat" if is_whole_days(length, settings.step_min) else "keep their last value"
        notes.append(f"The plan needs {n_steps} steps, so after their {length} the profiles {how}.")
    cut = [repr(own.name) for own in given if steps_until(own.outage_min, settings.step_min) >= n_steps]
    if cut and settings.field_rules:
        notes.append(
            f"The plan ends after {end_min:g} min, before the grid is back in {listing(cut, 4)}. "
            "To go on, set n_steps or lengthen the profiles."
        )
    return notes
