"""Set the leading source's voltage and the taps, one after another from the source outward."""

from collections.abc import Mapping, Sequence

import numpy as np

from pp_blackstart.search.walk.circuit import IslandCircuit

# A control that has to move goes this far inside what the limits allow, in squared per unit.
_MARGIN = 0.004
_HAIR = 1e-7


def regulate(
    circuit: IslandCircuit,
    state: np.ndarray,
    limits: np.ndarray,
    grid_pu: float | None,
    taps: Mapping[int, float],
    *,
    lifts: Sequence[int] = (0, 1, -1),
    evenly: bool = False,
) -> tuple[np.ndarray, dict[int, float]]:
    """The state with the controls set, and the share of its inlet's squared voltage that each regulator adds.

    Each keeps its own zone within `limits`, which are (2, buses, 3). Where a regulator is at the end of its range, the
    controls before it help: the first of the `lifts` that keeps the limits counts, or else the one that misses least.
    """
    tried = []
    for lift in lifts if len(circuit.controls) > 1 else lifts[:1]:
        found = _regulated(circuit, state, limits, grid_pu, taps, lift, evenly)
        vm_pu = np.sqrt(circuit.squared(found[0]).clip(min=0))
        tried.append((round(max(0.0, (limits[0] - vm_pu).max(), (vm_pu - limits[1]).max()), 9), found))
        if not tried[-1][0]:
            break
    return min(tried, key=lambda attempt: round(attempt[0], 6))[1]


def _regulated(
    circuit: IslandCircuit,
    state: np.ndarray,
    limits: np.ndarray,
    grid_pu: float | None,
    taps: Mapping[int, float],
    lift: int,
    evenly: bool,
) -> tuple[np.ndarray, dict[int, float]]:
    """A control stays where `taps` has it, unless `lift` is 1 or -1 for as high or as low as it can.

    Where no setting suits all, the high limit holds, since less load can mend the low one. With `evenly`, both are
    missed alike. Under number -1, `taps` has the leading source's squared voltage.
    """
    state, squared, added = state.copy(), limits.reshape(2, -1) ** 2, []
    for control in circuit.controls:
        if control.regulator >= 0:
            inlet, echo = (control.inlet_weights @ own[control.inlet] for own in (state, control.response))
            shares = np.array([taps.get(control.regulator, 0.0), *control.boost_range])
            wanted, least, most = (shares * inlet / (1 - shares * echo)).tolist()
        else:
            wanted, least, most = (taps.get(-1, 1.0), 0.0, np.inf) if grid_pu is None else (grid_pu**2,) * 3
        if len(control.zone) and least < most:
            now, slope = (circuit.squared(own).ravel()[control.zone] for own in (state, control.response))
            at_low, at_high = (squared[:, control.zone] - now) / slope
            sign = 1 if slope[0] > 0 else -1
            low, high = np.minimum(at_low, at_high).max(), np.maximum(at_low, at_high).min()
            if low > high:
                wanted = (low + high) / 2 if evenly else (high if sign > 0 else low) - sign * _HAIR
            elif lift or not low <= wanted <= high:
                margin = min(_MARGIN, (high - low) / 2)
                wanted = min(max(wanted + 10 * lift * sign, low + margin), high - margin)
        added.append(min(max(wanted, least), most))
        state += added[-1] * control.response
    regulators = zip(circuit.controls[1:], added[1:], strict=True)
    return state, {own.regulator: boost / (own.inlet_weights @ state[own.inlet]) for own, boost in regulators}
