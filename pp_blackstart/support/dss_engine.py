"""A private OpenDSS engine that can start no program and writes only to a scratch folder."""

import json
import locale
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from pp_blackstart.support.errors import BlackstartError

# These would let a script change the working directory, run a shell command, or open an editor or a window.
_PERMISSIONS = ("AllowChangeDir", "AllowDOScmd", "AllowEditor", "AllowForms")


@contextmanager
def private_engine() -> Iterator[Any]:
    """Yield a new OpenDSS engine, whose data path is a scratch folder. Any circuit that the user has loaded stays."""
    opendssdirect = _import_opendssdirect()
    with _safe_global_options(opendssdirect):
        dss = opendssdirect.NewContext()
        with tempfile.TemporaryDirectory() as scratch:
            dss.Basic.DataPath(scratch)
            try:
                yield dss
            finally:
                dss.Basic.ClearAll()


def _import_opendssdirect() -> Any:
    """Import the optional library, and undo the change that loading it makes to the locale of the whole process."""
    locale_before = locale.setlocale(locale.LC_ALL)
    try:
        import opendssdirect
    except ImportError:
        raise BlackstartError(
            'This needs OpenDSSDirect.py. Install the extra, as with pip install ".[opendss]" in the clone.'
        ) from None
    locale.setlocale(locale.LC_ALL, locale_before)
    return opendssdirect


@contextmanager
def _safe_global_options(opendssdirect: Any) -> Iterator[None]:
    """Withdraw the permissions and make every error raise. All engines share these options, so they are put back."""
    # Each option is a function, which returns the present value if it is called without a new one.
    safe_values = {getattr(opendssdirect.Basic, name): False for name in _PERMISSIONS}
    safe_values |= {opendssdirect.Error.UseExceptions: True, opendssdirect.Error.EarlyAbort: True}
    values_before = {option: option() for option in safe_values}
    try:
        for option, value in safe_values.items():
            option(value)
        yield
    finally:
        for option, value in values_before.items():
            option(value)


@cache
def property_names() -> dict[str, list[str]]:
    """Return the names of the properties of each OpenDSS class, in their order and in lower case."""
    with private_engine() as dss:
        # Only the C interface gives them without an element of the class at hand.
        api = dss._api_util
        schema = json.loads(api.get_string(api.lib.DSS_ExtractSchema(api.ctx, False)))
    return {
        dss_class["name"].lower(): [entry["name"].lower() for entry in dss_class["properties"]]
        for dss_class in schema["classes"]
    }
