"""Validation of the numbers and flags that users pass."""

import math
from numbers import Real

import numpy as np

from pp_blackstart.support.errors import BlackstartError


def checked_number(
    name: str, value: object, *, least: float = 0.0, most: float = math.inf, above: bool = False
) -> float:
    """Return `value` as a finite float from `least` (excluded if `above`) to `most`."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, Real) or not math.isfinite(value):
        raise BlackstartError(f"{name} must be a finite number, not {value!r}.")
    result = float(value)
    if result < least or (above and result == least):
        raise BlackstartError(f"{name} must be {'above' if above else 'at least'} {least:g}, not {result:g}.")
    if result > most:
        raise BlackstartError(f"{name} must be at most {most:g}, not {result:g}.")
    return result


def checked_integer(name: str, value: object, *, least: int = 1, most: float = math.inf) -> int:
    """Return `value` as an int within its range."""
    result = checked_number(name, value, least=least, most=most)
    if not result.is_integer():
        raise BlackstartError(f"{name} must be a whole number, not {result:g}.")
    return int(result)


def checked_flag(name: str, value: object) -> bool:
    """Return `value` as a bool. Text such as "False" is refused, because it would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise BlackstartError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
