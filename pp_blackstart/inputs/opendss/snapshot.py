"""Solve a snapshot: one power flow in which regulators and capacitors act, and protective devices do not."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pp_blackstart.inputs.opendss.syntax import quoted

# A generous number, for the power flow and for the controls. OpenDSS's defaults are far lower.
_LEAST_ITERATIONS = 100


@contextmanager
def protection_disabled(dss: Any) -> Iterator[bool]:
    """Disable all fuses, relays and reclosers within the block, and yield whether any of them was enabled.

    This goes through the engine's API. Editing their property Enabled instead would close a line that was opened.
    """
    selected = dss.Element.Name()
    disabled = []
    for devices in (dss.Fuses, dss.Relays, dss.Reclosers):
        for index in range(1, devices.Count() + 1):
            devices.Idx(index)
            if dss.CktElement.Enabled():
                dss.CktElement.Enabled(False)
                disabled.append((devices, index))
    try:
        yield bool(disabled)
    finally:
        for devices, index in disabled:
            devices.Idx(index)
            dss.CktElement.Enabled(True)
        # The script's next line may go on with the element that was selected.
        if selected and dss.Element.Name() != selected:
            # An element that Reduce or Obfuscate renamed is not found by its name.
            with suppress(dss.DSSException):
                dss.Text.Command(f"select {quoted(selected)}")


def solve_snapshot(dss: Any) -> None:
    """Solve the engine's circuit once, with enough iterations for its controls to settle."""
    solution = dss.Solution
    solution.MaxIterations(max(solution.MaxIterations(), _LEAST_ITERATIONS))
    solution.MaxControlIterations(max(solution.MaxControlIterations(), _LEAST_ITERATIONS))
    with protection_disabled(dss) as has_protection:
        dss.Text.Command("solve")
    if has_protection:
        # Enabling a device outdates the engine's list of buses, which another solution renews.
        dss.Text.Command("_SolveNoControl")
