"""The impedance of an island's sources as seen from a bus, and the current that they feed into a fault there.

Impedances are per unit on 1 MVA. The fault current is that of IEC 60909's equivalent source, as pandapower's `calc_sc`
has it, with a voltage factor of 1 and no more than the sources' limit.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple


class ImpedanceTree(NamedTuple):
    """The way from a bus to its sources: the impedance `z`, and then one `source` or the `forks` to several."""

    z: complex
    source: int = -1
    arms: tuple["ImpedanceTree", ...] = ()


def tree_reactance(fork: ImpedanceTree, own: Sequence[float]) -> float:
    """Of the tree without its resistances. `own` has each source's reactance."""
    if not fork.arms:
        return fork.z.imag + own[fork.source]
    return fork.z.imag + 1 / sum(1 / tree_reactance(arm, own) for arm in fork.arms)


def tree_impedance(fork: ImpedanceTree, own: Sequence[float]) -> complex:
    """Exact for sources at one bus. Arms in parallel count as reactances of their magnitude.

    The exact magnitude can rise as a source grows, if the arms differ in angle. This one cannot.
    """
    if not fork.arms:
        return fork.z + 1j * own[fork.source]
    return fork.z + 1j / sum(1 / abs(tree_impedance(arm, own)) for arm in fork.arms)


def to_ka(mva: float, vn_kv: float) -> float:
    """The current of a three-phase power."""
    return mva / (math.sqrt(3) * vn_kv)


def fault_ka(z: complex, limit_mva: float, vn_kv: float) -> float:
    """Of a bolted fault behind `z`, from sources whose current limits add up to `limit_mva`."""
    return to_ka(min(limit_mva, 1 / abs(z)), vn_kv)
