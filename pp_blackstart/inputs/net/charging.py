"""What branches draw to earth: the charging of lines and the no-load power of transformers, also with one end open."""

from collections.abc import Collection

import numpy as np

from pp_blackstart.inputs.net.branches import SwitchedBranch
from pp_blackstart.physics.sequences import sequence_impedances
from pp_blackstart.study.feeder import Branch, Injection


def cut_ends(item: SwitchedBranch, parted: Collection[int], buses: Collection[int]) -> set[int]:
    """The ends that a branch does not reach, while the switches `parted` are open and only these `buses` are in use."""
    ends = set(item.branch.ends)
    opened = {switch.bus for switch in item.switches if not switch.closed or switch.index in parted}
    return ends if item.spare else opened | {end for end in ends if end not in buses}


def end_shunts(branch: Branch) -> list[Injection]:
    """At each end of a branch that conducts."""
    return [_shunt(branch, end, mva) for end, mva in zip(branch.ends, branch.shunt_mva, strict=True) if mva]


def lumped_shunts(item: SwitchedBranch, cut: Collection[int]) -> list[Injection]:
    """For the linear model. With one end cut, all is at the other."""
    if not cut:
        return end_shunts(item.branch)
    total = sum(item.branch.shunt_mva)
    return [_shunt(item.branch, end, total) for end in item.branch.ends if total and end not in cut]


def hanging_shunts(item: SwitchedBranch, cut: Collection[int]) -> list[Injection]:
    """What a branch with one end cut draws at the other, the far share through its own impedance."""
    if len(cut) != 1 or not any(item.branch.shunt_mva) or len(set(item.branch.ends)) == 1:
        return []
    branch = item.branch.reversed() if item.branch.ends[0] in cut else item.branch
    (near, far), z_pu = branch.shunt_mva, sequence_impedances(branch.z_pu, branch.phases)[0]
    behind = branch.ratio[branch.has_phase].mean() ** 2 * far / (1 + z_pu.conjugate() * far)
    return [_shunt(branch, branch.ends[0], near + behind)]


def _shunt(branch: Branch, bus: int, mva: complex) -> Injection:
    return Injection(branch.table, branch.index, bus, np.outer([mva.real, mva.imag], branch.has_phase).ravel())
