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

# A default horizon goes on for this long after the outage, and for at least so many steps. That is a choice, which
# leaves time to bring all load back and to see its surge end.
_RECOVERY_MIN = 120.0
_RECOVERY_STEPS = 4
# The paper's rules are made for outages of hours, so their default horizon ends after a day of quarter-hour steps.
_MOST_PAPER_STEPS = 96
# An outage or a repair that no horizon can cover is followed for a week.
_WEEK_MIN = 7 * DAY_MIN


def _profile_lengths(scenarios: Sequence[Scenario]) -> dict[str, int]:
    """Return the length of each profile that is not a constant, by its name in a message."""
    lengths = {}
    for scenario in scenarios:
        for name, profile in scenario.series.items():
            if isinstance(profile, Sequence):
                lengths[f"{name} of {scenario.name!r}"] = len(profile)
    return lengths


def _event_minutes(scenario: Scenario) -> list[float]:
    """Return the minutes of the grid's return and of each repair. Damage without a repair counts as 0."""
    return [minute or 0.0 for minute in (scenario.outage_min, *scenario.damage.values())]


def _recovery_steps(settings: Settings) -> int:
    """Return the steps that the default horizon allows for bringing all load back."""
    return max(_RECOVERY_STEPS, steps_until(_RECOVERY_MIN, settings.step_min))


def count_steps(scenarios: Sequence[Scenario], settings: Settings) -> int:
    """Return the horizon: `n_steps` if it is set, else the profiles' length, else the longest outage and the recovery.

    Under the field rules, profiles of whole days repeat until the outage and the recovery are covered.
    """
    lengths = _profile_lengths(scenarios)
    n_steps = settings.n_steps or max(lengths.values(), default=0)
    if n_steps > MAX_STEPS:
        raise BlackstartError(f"The profiles have {n_steps} steps, and the limit is {MAX_STEPS}. Use longer steps.")
    too_short = [f"{name} has {length}" for name, length in lengths.items() if length < n_steps]
    if too_short:
        raise BlackstartError(
            f"The study has {n_steps} steps, but {listing(too_short, 4)}. "
            "Lengthen the profiles, or set fewer steps with configure(net, n_steps=...)."
        )
    if any(length > n_steps for length in lengths.values()):
        logger.warning("Only the first %d values of each profile are used, because n_steps is %d.", n_steps, n_steps)
    # Constant profiles have no length, which counts as whole days too.
    if settings.field_rules and not settings.n_steps and is_whole_days(n_steps, settings.step_min):
        return max(n_steps, _field_default(scenarios, settings))
    return n_steps or _paper_default(scenarios, settings)


def counted_until_min(scenario: Scenario, settings: Settings) -> float:
    """Return until when darkness without an end is counted: for the horizon that this scenario would have alone."""
    reachable_min = MAX_STEPS * settings.step_min
    last_min = max(minute if minute <= reachable_min else _WEEK_MIN for minute in _event_minutes(scenario))
    covering = steps_until(last_min, settings.step_min) + _recovery_steps(settings)
    return settings.step_min * max(covering, settings.n_steps or 0, *_profile_lengths([scenario]).values())


def horizon_from(state_min: float, n_steps: int, settings: Settings, followed_steps: int) -> tuple[int, int]:
    """Return the step in which a state lies, and the step at which a plan from there ends.

    Unless the settings fix the horizon, it is at least `n_steps`, at least that of the plan that has been followed,
    and long enough for the recovery from the state.
    """
    # The margin keeps a minute that is a step's start, but for rounding, in that step.
    first_step = int(state_min / settings.step_min + 1e-9)
    end_step = settings.n_steps or max(n_steps, followed_steps, first_step + _recovery_steps(settings))
    if not first_step < end_step <= MAX_STEPS:
        raise BlackstartError(
            f"The state's time_min of {state_min:g} lies beyond the horizon of {min(end_step, MAX_STEPS)} steps. "
            "Correct it, or change n_steps or step_min with configure()."
        )
    return first_step, end_step


def _field_default(scenarios: Sequence[Scenario], settings: Settings) -> int:
    """Return the steps that cover every outage and repair, and the recovery after them."""
    minutes = [minute for scenario in scenarios for minute in _event_minutes(scenario)]
    reachable_min = (MAX_STEPS - _recovery_steps(settings)) * settings.step_min
    last_min = max(minute if minute <= reachable_min else min(minute, _WEEK_MIN) for minute in minutes)
    if last_min > reachable_min:
        raise BlackstartError(
            f"To cover {last_min:g} min takes more than {MAX_STEPS} steps of {settings.step_min:g} min. "
            "Set a longer step_min, or end the plan sooner with n_steps."
        )
    return steps_until(last_min, settings.step_min) + _recovery_steps(settings)


def _paper_default(scenarios: Sequence[Scenario], settings: Settings) -> int:
    longest_min = max(scenario.outage_min for scenario in scenarios)
    n_steps = math.ceil((longest_min + _RECOVERY_MIN) / settings.step_min)
    if n_steps > _MOST_PAPER_STEPS:
        logger.warning("The horizon ends after %d steps. Change that with configure(n_steps=).", _MOST_PAPER_STEPS)
    return min(n_steps, _MOST_PAPER_STEPS)


def continue_profiles(scenarios: Sequence[Scenario], n_steps: int, step_min: float) -> tuple[Scenario, ...]:
    """Lengthen the profiles to `n_steps`. One of whole days repeats, and any other keeps its last value."""

    def longer(profile: float | Sequence[float]) -> float | Sequence[float]:
        if not isinstance(profile, Sequence) or len(profile) >= n_steps:
            return profile
        return list(profile_at(profile, np.arange(n_steps), step_min).tolist())

    if all(length >= n_steps for length in _profile_lengths(scenarios).values()):
        return tuple(scenarios)
    continued = []
    for scenario in scenarios:
        profiles = {key: longer(profile) for key, profile in scenario.profiles.items()}
        continued.append(replace(scenario, load=longer(scenario.load), pv=longer(scenario.pv), profiles=profiles))
    return tuple(continued)


def horizon_notes(scenarios: Sequence[Scenario], n_steps: int, settings: Settings) -> list[str]:
    """Return notes on continued profiles and on outages that outlast the plan, from the user's own scenarios."""
    notes = []
    length = max(_profile_lengths(scenarios).values(), default=n_steps)
    if length < n_steps:
        how = "repeat" if is_whole_days(length, settings.step_min) else "keep their last value"
        notes.append(f"The plan needs {n_steps} steps, so after their {length} the profiles {how}.")
    outlasting = [
        repr(scenario.name) for scenario in scenarios if steps_until(scenario.outage_min, settings.step_min) >= n_steps
    ]
    if outlasting and settings.field_rules:
        end_min = n_steps * settings.step_min
        notes.append(
            f"The plan ends after {end_min:g} min, before the grid is back in {listing(outlasting, 4)}. "
            "To go on, set n_steps or lengthen the profiles."
        )
    return notes
