"""Turn what branches draw to earth into shunts: the charging of lines and the no-load power of transformers.

A branch that is open at one end "hangs" from the other, and still draws that power there.
"""

from collections.abc import Collection

import numpy as np

from pp_blackstart.inputs.net.branches import SwitchedBranch
from pp_blackstart.physics.sequences import sequence_impedances
from pp_blackstart.study.feeder import Branch, Injection


def disconnected_ends(switched: SwitchedBranch, opened: Collection[int], buses: Collection[int]) -> set[int]:
    """Return the indices of the buses at a branch's ends that it is not connected to.

    Args:
        opened: The switches that are open besides the normally open ones.
        buses: The indices of the buses that are in use.
    """
    ends = set(switched.branch.ends)
    if switched.spare:
        return ends
    behind_open_switch = {switch.bus for switch in switched.switches if not switch.closed or switch.index in opened}
    return behind_open_switch | {end for end in ends if end not in buses}


def end_shunts(branch: Branch) -> list[Injection]:
    """Return the shunts at the two ends of a branch that is connected at both."""
    return [_shunt(branch, end, mva) for end, mva in zip(branch.ends, branch.shunt_mva, strict=True) if mva]


def lumped_shunts(branch: Branch, disconnected: Collection[int]) -> list[Injection]:
    """Return a branch's shunts as the linear model has them. If it hangs from one end, both halves are at that end."""
    if not disconnected:
        return end_shunts(branch)
    total_mva = sum(branch.shunt_mva)
    if not total_mva:
        return []
    return [_shunt(branch, end, total_mva) for end in branch.ends if end not in disconnected]


def hanging_shunts(branch: Branch, disconnected: Collection[int]) -> list[Injection]:
    """Return what a branch that hangs from one end draws there in AC, as one shunt. Any other branch gives none.

    The shunt at the open end draws its power through the branch's series impedance.
    """
    is_hanging = len(disconnected) == 1 and branch.ends[0] != branch.ends[1]
    if not is_hanging or not any(branch.shunt_mva):
        return []
    if branch.ends[0] in disconnected:
        branch = branch.reversed()
    near_mva, far_mva = branch.shunt_mva
    z_positive, _ = sequence_impedances(branch.z_pu, branch.phases)
    ratio = branch.ratio[branch.has_phase].mean()
    through_branch_mva = ratio**2 * far_mva / (1 + z_positive.conjugate() * far_mva)
    return [_shunt(branch, branch.ends[0], near_mva + through_branch_mva)]


def _shunt(branch: Branch, bus: int, mva: complex) -> Injection:
    """Return a shunt that draws `mva` on each of the branch's phases."""
    return Injection(branch.table, branch.index, bus, np.outer([mva.real, mva.imag], branch.has_phase).ravel())
