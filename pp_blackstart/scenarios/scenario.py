"""The Scenario type, and the rules for a set of scenarios."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_blackstart.errors import BlackstartError, listing
from pp_blackstart.settings import MAX_STEPS, Settings
from pp_blackstart.values import number

logger = logging.getLogger(__name__)

_RECOVERY_MIN = 120.0
_MOST_DEFAULT_STEPS = 96


@dataclass(frozen=True)
class Scenario:
    """One outage that the plan must cope with.

    Args:
        name: Its name in the result tables.
        probability: Its weight in the expectation. All of a study's probabilities sum to 1.
        outage_min: Minutes from the start of step 0 until the grid is back.
        load: Multiplier on every load's power: one number, or one for each step.
        pv: The same for static generators. By default the plan counts on none of their output.

    Example:
        >>> Scenario("winter", 0.5, outage_min=120, load=0.9, pv=[0.0, 0.1, 0.2]).pv
        (0.0, 0.1, 0.2)
    """

    name: str
    probability: float
    outage_min: float
    load: float | Sequence[float] = 1.0
    pv: float | Sequence[float] = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise BlackstartError(f"A scenario's name must be text that is not empty, not {self.name!r}.")
        where = f"Scenario {self.name!r}:"
        cleaned = {
            "name": str(self.name),
            "probability": number(f"{where} probability", self.probability, most=1),
            "outage_min": number(f"{where} outage_min", self.outage_min),
            "load": _profile(f"{where} load", self.load),
            "pv": _profile(f"{where} pv", self.pv),
        }
        for field, value in cleaned.items():
            object.__setattr__(self, field, value)


def _profile(name: str, value: Any) -> float | tuple[float, ...]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, str | bytes | dict | set) or not hasattr(value, "__iter__"):
        return number(name, value)
    profile = tuple(number(f"{name} in step {step}", item) for step, item in enumerate(value))
    if not profile:
        raise BlackstartError(f"{name} is empty. Give one number, or one for each step.")
    return profile


def per_step(profile: float | Sequence[float], n_steps: int) -> np.ndarray:
    """A scenario's load or PV multiplier in each step."""
    return np.array(profile[:n_steps]) if isinstance(profile, Sequence) else np.full(n_steps, profile)


def validate_set(scenarios: Sequence[Scenario]) -> None:
    """Raise an error unless the scenarios have distinct names and probabilities that sum to 1."""
    if not scenarios:
        raise BlackstartError("There are no scenarios. Give at least one.")
    repeated = [repr(name) for name, count in Counter(s.name for s in scenarios).items() if count > 1]
    if repeated:
        raise BlackstartError(f"Scenario names must differ, but {listing(repeated)} is repeated. Rename one.")
    total = math.fsum(s.probability for s in scenarios)
    if abs(total - 1) > 1e-5:
        raise BlackstartError(f"The scenarios' probabilities sum to {total:.7g}. Make them sum to 1.")


def horizon(scenarios: Sequence[Scenario], settings: Settings) -> int:
    """The number of steps: as configured, else the profiles' length, else the longest outage and two hours."""
    lengths = {
        f"{field} of {scenario.name!r}": len(profile)
        for scenario in scenarios
        for field, profile in (("load", scenario.load), ("pv", scenario.pv))
        if isinstance(profile, Sequence)
    }
    n_steps = settings.n_steps or max(lengths.values(), default=0)
    if not n_steps:
        n_steps = math.ceil((max(s.outage_min for s in scenarios) + _RECOVERY_MIN) / settings.step_min)
        if n_steps > _MOST_DEFAULT_STEPS:
            logger.warning(
                "The horizon ends after %d steps. Change that with configure(n_steps=).", _MOST_DEFAULT_STEPS
            )
        return min(n_steps, _MOST_DEFAULT_STEPS)
    if n_steps > MAX_STEPS:
        raise BlackstartError(f"The profiles have {n_steps} steps, and the limit is {MAX_STEPS}. Use longer steps.")
    short = [f"{name} has {length}" for name, length in lengths.items() if length < n_steps]
    if short:
        raise BlackstartError(
            f"The study has {n_steps} steps, but {listing(short, 4)}. "
            "Lengthen the profiles, or set fewer steps with configure(net, n_steps=...)."
        )
    if any(length > n_steps for length in lengths.values()):
        logger.warning("Only the first %d values of each profile are used, because n_steps is %d.", n_steps, n_steps)
    return n_steps
