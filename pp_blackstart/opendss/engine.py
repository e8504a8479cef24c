"""A private OpenDSS engine that can start no program and writes only to a scratch folder."""

import locale
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pp_blackstart.errors import BlackstartError

_PERMISSIONS = ("AllowChangeDir", "AllowDOScmd", "AllowEditor", "AllowForms")


@contextmanager
def private_engine() -> Iterator[Any]:
    """The caller's own OpenDSS circuit is not touched. The permissions are global, so they are put back."""
    own_locale = locale.setlocale(locale.LC_ALL)
    try:
        import opendssdirect
    except ImportError:
        raise BlackstartError(
            'This needs OpenDSSDirect.py. Install the extra, as with pip install ".[opendss]" in the clone.'
        ) from None
    # Loading the library changes the locale of the whole process.
    locale.setlocale(locale.LC_ALL, own_locale)
    before = {name: getattr(opendssdirect.Basic, name)() for name in _PERMISSIONS}
    try:
        for name in _PERMISSIONS:
            getattr(opendssdirect.Basic, name)(False)
        dss = opendssdirect.NewContext()
        with tempfile.TemporaryDirectory() as scratch:
            dss.Basic.DataPath(scratch)
            try:
                yield dss
            finally:
                dss.Basic.ClearAll()
    finally:
        for name, allowed in before.items():
            if allowed:
                getattr(opendssdirect.Basic, name)(True)
