"""What the grid's return overloads, in words."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pp_blackstart.study.study import Study
from pp_blackstart.support.errors import listing


def return_notes(study: Study, unsolved: Sequence[Sequence[Any]]) -> list[str]:
    """`unsolved` has pairs of a scenario's name and its steps in which the grid's part has no AC solution."""
    feeder, breaches, parts, notes = study.feeder, study.breaches, [], []
    for side, (words, worst) in enumerate((("falls to", min), ("rises to", max), ("falls during a surge to", min))):
        if voltages := {k: values[side] for k, values in breaches.vm_pu.items() if not np.isnan(values[side])}:
            k = worst(voltages, key=voltages.__getitem__)
            others = f", and {len(voltages) - 1} more buses pass their limit" if len(voltages) > 1 else ""
            parts.append(f"the voltage at bus {feeder.buses[k].name} {words} {voltages[k]:.3f} pu{others}")
    if ranked := sorted(breaches.loading.items(), key=lambda item: -item[1]):
        parts.append(listing((f"{feeder.branches[k].label} carries {100 * share:.0f} %" for k, share in ranked), 3))
    for m, mva in breaches.grid_mva.items():
        parts.append(f"segment {feeder.segments[m].name} takes {mva:.3g} MVA from the grid, which is above grid_mva")
    if parts:
        notes.append(f"As the grid brings all load back, {'; '.join(parts)}. See net.res_bs_limit.")
    if unsolved:
        steps = listing((f"{name!r} (from step {steps[0]} to {steps[-1]})" for name, steps in unsolved), 4)
        notes.append(
            f"The grid's return has no AC solution in steps of {steps}, which verify() reports as failing. The load is "
            "counted as back, since real loads draw less at a low voltage than the constant power that is modelled."
        )
    return notes
