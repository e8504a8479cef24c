"""Tell in which ways a feeder's phases differ, which decides what power flow can represent it."""

import numpy as np

from pp_blackstart.physics.sequences import transposed_impedance
from pp_blackstart.study.feeder import THREE_PHASES, Branch, Feeder

# A margin for rounding in the net's data: values that differ by less than this share count as equal.
_EQUAL_SHARE = 1e-6


def unequal_branches(feeder: Feeder) -> list[Branch]:
    """Return the banks whose phases differ in ratio, taps or impedance, and rows on different phases side by side.

    `runpp_3ph` gives a transformer one value for all phases, and puts those rows in parallel on all three.
    """
    return [branch for branch in feeder.branches if _is_unequal_bank(branch) or _has_rows_side_by_side(branch)]


def is_transposed(feeder: Feeder) -> bool:
    """Return whether every branch's impedance is the same on each phase, as `runpp_3ph` takes it to be."""
    impedances = [branch.z_pu for branch in feeder.branches]
    transposed = [transposed_impedance(branch.z_pu, branch.phases) for branch in feeder.branches]
    return np.allclose(impedances, transposed, rtol=_EQUAL_SHARE, atol=0)


def is_balanced(feeder: Feeder) -> bool:
    """Return whether one phase stands for all. Then the mean of a plan's three rotations is as good, and balanced."""
    branches = feeder.branches
    has_three_phases = (
        feeder.has_phase.all()
        and all(branch.phases == THREE_PHASES for branch in branches)
        and all(tap.phases == THREE_PHASES for _, tap in feeder.regulators)
    )
    if not has_three_phases:
        return False
    injections = (*feeder.loads, *feeder.grid_followers, *feeder.shunts)
    powers = np.array([injection.power for injection in injections]).reshape(-1, 2, 3)
    ratios_and_ratings = np.array([(branch.ratio, branch.phase_rating_mva) for branch in branches]).reshape(-1, 2, 3)
    impedances = np.array([branch.z_pu for branch in branches]).reshape(-1, 3, 3)
    return (
        _is_same_when_rotated(powers, phase_axes=(2,))
        and _is_same_when_rotated(ratios_and_ratings, phase_axes=(2,))
        and _is_same_when_rotated(impedances, phase_axes=(1, 2))
    )


def _is_unequal_bank(branch: Branch) -> bool:
    """Return whether it is a transformer whose phases differ in ratio or impedance, or have taps of their own."""
    if not branch.is_transformer:
        return False
    if any(tap.phases != branch.phases for tap in branch.taps):
        return True
    ratios, impedances = branch.ratio[branch.has_phase], np.diag(branch.z_pu)[branch.has_phase]
    return not all(np.allclose(values, values[0], rtol=_EQUAL_SHARE, atol=0) for values in (ratios, impedances))


def _has_rows_side_by_side(branch: Branch) -> bool:
    """Return whether it is merged from rows of the net, of which one with an impedance lacks some of its phases."""
    return any(member.phases != branch.phases and member.z_pu.any() for member in branch.merged)


def _is_same_when_rotated(array: np.ndarray, phase_axes: tuple[int, ...]) -> bool:
    """Return whether an array stays the same, but for rounding, if phase a becomes b, b becomes c and c becomes a."""
    return np.allclose(array, np.roll(array, 1, phase_axes), rtol=1e-9, atol=1e-13)
