"""What a plan records of the call that made it, so that it can be cited and repeated."""

import inspect
import platform
import time
from collections.abc import Sequence
from importlib import metadata
from typing import Any, NamedTuple

from pp_blackstart.search.run import SearchOptions
from pp_blackstart.support.version import __version__

# The libraries whose version can change a plan.
_LIBRARIES = ("pandapower", "highspy", "pyomo", "numpy", "scipy")


class Call(NamedTuple):
    """A call that makes a plan.

    Attributes:
        started: The `time.time()` at which it began.
        record: Its entry in the plan's summary, as plain data.
    """

    started: float
    record: dict[str, Any]


def call_record(
    function: str,
    options: SearchOptions | None,
    *,
    foresight: bool,
    start: object = None,
    extra: object = None,
    rules: Sequence[str] = (),
) -> Call:
    """Describe a call of this function. One that does not search has no `options`.

    An argument that is no plain data is recorded by its name, or by that of its class.
    """
    arguments: dict[str, Any] = {"foresight": foresight}
    if options is not None:
        arguments |= {
            "time_limit_s": options.time_limit_s,
            "gap": options.gap,
            "benefit_gap": options.benefit_gap,
            "ac_safe": options.ac_safe,
            "workers": options.workers,
            "executor": _name_of(options.executor),
            "start": _name_of(start),
            "extra": _name_of(extra),
        }
    versions = {"pp_blackstart": __version__, "python": platform.python_version()}
    versions |= {library: metadata.version(library) for library in _LIBRARIES}
    record = {"function": function, "arguments": arguments, "rules": list(rules), "versions": versions}
    return Call(time.time() if options is None else options.started, record)


def _name_of(thing: object) -> str | None:
    """Return the name of a function, or of another object's class."""
    if thing is None:
        return None
    return thing.__name__ if inspect.isroutine(thing) else type(thing).__name__
