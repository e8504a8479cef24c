"""Check the numbers and flags that users pass. Each function takes the argument's name, to quote it in the error."""

import math
import sys
from numbers import Real

import numpy as np

from pp_blackstart.support.errors import BlackstartError


def checked_number(
    name: str, value: object, *, least: float = 0.0, most: float = math.inf, above: bool = False
) -> float:
    """Return `value` as a finite float from `least` to `most`. With `above`, `least` itself is refused."""
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise BlackstartError(f"{name} is too large for a floating-point number.")
    if isinstance(value, bool | np.bool_) or not isinstance(value, Real) or not math.isfinite(value):
        raise BlackstartError(f"{name} must be a finite number, not {value!r}.")
    number = float(value)
    if above and number <= least:
        raise BlackstartError(f"{name} must be above {least:g}, not {number:g}.")
    if number < least:
        raise BlackstartError(f"{name} must be at least {least:g}, not {number:g}.")
    if number > most:
        raise BlackstartError(f"{name} must be at most {most:g}, not {number:g}.")
    return number


def checked_integer(name: str, value: object, *, least: int = 1, most: float = math.inf) -> int:
    """Return `value` as an int from `least` to `most`. A float such as 3.0 is accepted."""
    number = checked_number(name, value, least=least, most=most)
    if not number.is_integer():
        raise BlackstartError(f"{name} must be a whole number, not {number:g}.")
    return int(number)


def checked_flag(name: str, value: object) -> bool:
    """Return `value` as a bool. Text such as "False" is refused, because it would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise BlackstartError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
