"""The start of an induction motor, which is a constant impedance while its rotor stands. See docs/transients.md."""

import math

KW_PER_HP = 0.7457
# Of a standing rotor. It is a usual figure, and no standard's.
LOCKED_COS_PHI = 0.2


def locked_rotor_mva(pn_mech_mw: float, lrc_pu: float, efficiency: float, cos_phi: float) -> float:
    """From the rated values. `lrc_pu` is the starting current as a multiple of the rated one, as in pandapower."""
    return lrc_pu * pn_mech_mw / (efficiency * cos_phi)


def code_letter_mva(pn_mech_mw: float, kva_per_hp: float) -> float:
    """From the kVA for each horsepower that a code letter of NEMA MG 1 stands for."""
    return pn_mech_mw / KW_PER_HP * kva_per_hp


def motor_dip(drop: float, locked: float, limit: float) -> float:
    """The fall of the motor's voltage, in per unit.

    `drop` is the supply's impedance times the locked-rotor power. The two impedances are taken to be in phase, which
    is the worst case. Sources that can give only `limit` hold the voltage at which the `locked` power draws that.
    """
    return max(drop / (1 + drop), 1 - limit / locked)


def starting_power(running: complex, locked: float) -> complex:
    """What the sources have to give for the seconds of a start, beside the load that is on."""
    return running + locked * complex(LOCKED_COS_PHI, math.sqrt(1 - LOCKED_COS_PHI**2))


def starting_mva(running: complex, locked: float) -> float:
    return abs(starting_power(running, locked))
