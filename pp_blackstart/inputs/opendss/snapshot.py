"""Power flows in which regulators and capacitors act, and protective devices do not."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pp_blackstart.inputs.opendss.syntax import quoted

_LEAST_ITERATIONS = 100


@contextmanager
def protection_held(dss: Any) -> Iterator[bool]:
    """Yields whether there is a device to hold. Editing `enabled` instead would close a line that was opened."""
    selected, held = dss.Element.Name(), []
    for devices in (dss.Fuses, dss.Relays, dss.Reclosers):
        for index in range(1, devices.Count() + 1):
            devices.Idx(index)
            if dss.CktElement.Enabled():
                dss.CktElement.Enabled(False)
                held.append((devices, index))
    try:
        yield bool(held)
    finally:
        for devices, index in held:
            devices.Idx(index)
            dss.CktElement.Enabled(True)
        if selected and dss.Element.Name() != selected:
            # An element that Reduce or Obfuscate renamed is not found by its name.
            with suppress(dss.DSSException):
                dss.Text.Command(f"select {quoted(selected)}")


def solve_snapshot(dss: Any) -> None:
    solution = dss.Solution
    solution.MaxIterations(max(solution.MaxIterations(), _LEAST_ITERATIONS))
    solution.MaxControlIterations(max(solution.MaxControlIterations(), _LEAST_ITERATIONS))
    with protection_held(dss) as any_held:
        dss.Text.Command("solve")
    if any_held:
        # Enabling a device outdates the engine's list of buses.
        dss.Text.Command("_SolveNoControl")
