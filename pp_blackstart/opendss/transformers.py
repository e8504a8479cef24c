"""OpenDSS transformers and banks as rows of `net.trafo` and `net.trafo3w`."""

import math
from collections.abc import Mapping
from statistics import fmean
from typing import Any

import pandapower as pp

from pp_blackstart.errors import BlackstartError
from pp_blackstart.feeder import columns
from pp_blackstart.feeder.taps import PHASE_TAP_COLUMNS
from pp_blackstart.opendss.circuit import Transformer, Winding
from pp_blackstart.opendss.simplify import Bank, bank_phases, keeps_phases, line_kv

# Regulators are often given next to no impedance, on which pandapower's power flow diverges.
LEAST_VK_PERCENT = 0.1


def add_bank(net: pp.pandapowerNet, bank: Bank, index: Mapping[str, int], remarks: dict[str, list[str]]) -> None:
    unit = bank[0]
    if len(unit.windings) > 3 or (not unit.single_phase and any(len(w.phases) != 3 for w in unit.windings)):
        raise BlackstartError(f"transformer.{unit.name} has two phases or more than three windings. Replace it.")
    order = sorted(range(len(unit.windings)), key=lambda k: -line_kv(unit, k))
    sides = dict(zip(order, ("hv", "lv") if len(order) == 2 else ("hv", "mv", "lv"), strict=True))
    off_neutral = [k for k in order if any(other.windings[k].tap[0] != 1 for other in bank)]
    tapped = next((u.regulated for u in bank if u.regulated is not None), (off_neutral or order)[0])
    # Two regulators in open delta carry the three phases' power with 2 / sqrt(3) of its rating.
    rating = 1e-3 * sum(u.windings[0].kva for u in bank) * (0.866 if len(bank) == 2 and not keeps_phases(bank) else 1)
    _, lowest, highest, step = unit.windings[tapped].tap
    step = step or 0.00625
    positions = [round((other.windings[tapped].tap[0] - 1) / step, 6) for other in bank]
    row: dict[str, Any] = {
        "name": "+".join(other.name for other in bank),
        "in_service": unit.enabled and not unit.is_open,
        "pfe_kw": 10 * unit.iron_percent * rating,
        "i0_percent": math.hypot(unit.iron_percent, unit.magnetizing_percent),
        "vector_group": "".join(
            _letters(unit, unit.windings[k]) if k == order[0] else _letters(unit, unit.windings[k]).lower()
            for k in order
        ),
        "tap_side": sides[tapped],
        "tap_changer_type": "Ratio",
        "tap_neutral": 0,
        "tap_min": round((lowest - 1) / step),
        "tap_max": round((highest - 1) / step),
        "tap_step_percent": 100 * step,
        "tap_pos": fmean(positions),
    }
    for k, side in sides.items():
        row[f"{side}_bus"] = index[unit.windings[k].bus]
        row[f"vn_{side}_kv"] = line_kv(unit, k) * (1 if k == tapped else fmean(u.windings[k].tap[0] for u in bank))
    shifts = [(unit.windings[k].delta != unit.windings[order[0]].delta) * (330 if unit.leads else 30) for k in order]
    if len(order) == 3:
        table, created = "trafo3w", _three_winding(net, unit, sides, row, shifts)
    else:
        z = _percent(unit, 0, 1)
        if abs(z) < LEAST_VK_PERCENT:
            z = complex(z.real, math.sqrt(LEAST_VK_PERCENT**2 - z.real**2))
            remarks[f"transformers whose vk is raised to {LEAST_VK_PERCENT:g} %, so that runpp converges"].append(
                row["name"]
            )
        impedance = {"vk_percent": abs(z), "vkr_percent": z.real, "vk0_percent": abs(z), "vkr0_percent": z.real}
        core = {"mag0_percent": 1e6, "mag0_rx": 0.0, "si0_hv_partial": 0.5}
        created = pp.create_transformer_from_parameters(
            net, sn_mva=rating, shift_degree=shifts[1], **row, **impedance, **core
        )
        table = "trafo"
        net.trafo.loc[created, "phases"] = "".join("abc"[phase] for phase in bank_phases(bank))
        for other, position in zip(bank, positions, strict=True) if unit.single_phase and keeps_phases(bank) else ():
            net.trafo.loc[created, PHASE_TAP_COLUMNS[other.windings[0].phases[0]]] = position
    net[table].loc[created, "tap_pos"] = row["tap_pos"]
    regulates = columns.flags(net[table], table, "oltc", False)
    regulates[created] = any(other.regulated is not None for other in bank)
    net[table]["oltc"] = regulates


def _letters(unit: Transformer, winding: Winding) -> str:
    return "YN" if unit.single_phase or winding.earthed else "D" if winding.delta else "Y"


def _percent(unit: Transformer, i: int, j: int) -> complex:
    """The impedance between two windings, on the first winding's rating."""
    x_percent = unit.x_percent[{1: 0, 3: 1, 2: 2}[i + j]]
    return complex(unit.windings[i].r_percent + unit.windings[j].r_percent, x_percent)


def _three_winding(
    net: pp.pandapowerNet, unit: Transformer, sides: Mapping[int, str], row: dict[str, Any], shifts: list[int]
) -> int:
    order, row = list(sides), dict(row)
    for k, other in zip(order, [*order[1:], order[0]], strict=True):
        z = _percent(unit, k, other) * min(unit.windings[k].kva, unit.windings[other].kva) / unit.windings[0].kva
        side = sides[k]
        row |= {
            f"sn_{side}_mva": unit.windings[k].kva / 1000,
            f"vk_{side}_percent": abs(z),
            f"vkr_{side}_percent": z.real,
        }
    return int(
        pp.create_transformer3w_from_parameters(net, shift_mv_degree=shifts[1], shift_lv_degree=shifts[2], **row)
    )
