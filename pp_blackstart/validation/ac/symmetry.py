"""Where a feeder's phases differ in ways that `runpp_3ph` cannot hold."""

import numpy as np

from pp_blackstart.physics.sequences import transposed_impedance
from pp_blackstart.study.feeder import THREE_PHASES, Branch, Feeder


def unequal_branches(feeder: Feeder) -> list[Branch]:
    """The banks whose phases differ in ratio, taps or impedance, and rows on different phases side by side.

    `runpp_3ph` gives a transformer one value for all phases, and puts those rows in parallel on all three.
    """

    def differs(branch: Branch) -> bool:
        if not (branch.is_transformer or branch.merged):
            return False
        values = (branch.ratio[branch.has_phase], np.diag(branch.z_pu)[branch.has_phase])
        alike = all(tap.phases == branch.phases for tap in branch.taps) and all(
            np.allclose(v, v[0], 1e-6, 0) for v in values
        )
        side_by_side = any(member.phases != branch.phases and member.z_pu.any() for member in branch.members)
        return side_by_side or (branch.is_transformer and not alike)

    return [branch for branch in feeder.branches if differs(branch)]


def is_transposed(feeder: Feeder) -> bool:
    """Whether every branch is the same on each phase, as `runpp_3ph` takes it to be."""
    return np.allclose(
        [b.z_pu for b in feeder.branches], [transposed_impedance(b.z_pu, b.phases) for b in feeder.branches], 1e-6, 0
    )


def is_balanced(feeder: Feeder) -> bool:
    """Whether one phase stands for all. Then the mean of a plan's three rotations is as good, and balanced."""
    if not feeder.has_phase.all() or any(tap.phases != THREE_PHASES for _, tap in feeder.regulators):
        return False
    powers = np.array([x.power for x in (*feeder.loads, *feeder.grid_followers, *feeder.shunts)]).reshape(-1, 2, 3)
    by_phase = np.array([(b.ratio, b.phase_rating_mva) for b in feeder.branches]).reshape(-1, 2, 3)
    arrays = [(powers, (2,)), (by_phase, (2,)), (np.array([b.z_pu for b in feeder.branches]).reshape(-1, 3, 3), (1, 2))]
    balanced = all(np.allclose(array, np.roll(array, 1, axis), 1e-9, 1e-13) for array, axis in arrays)
    return balanced and all(branch.phases == THREE_PHASES for branch in feeder.branches)
