"""Give a step's lines and transformers the data and the forms that `runpp_3ph` can solve."""

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.buses import star_index
from pp_blackstart.inputs.net.impedance import MATRIX_COLUMNS, line_impedances
from pp_blackstart.inputs.net.new_rows import append_rows
from pp_blackstart.inputs.net.taps import PHASE_TAP_COLUMNS
from pp_blackstart.inputs.net.transformers import star_equivalent, winding_kinds
from pp_blackstart.physics.sequences import sequence_impedances
from pp_blackstart.study.feeder import THREE_PHASES, Branch, Feeder

# The stubs that a step's net adds drop this much voltage under all the feeder's flows.
STUB_DROP_PU = 1e-5
_TRAFO_COLUMNS = [
    "name", "hv_bus", "lv_bus", "sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent",
    "shift_degree", "tap_side", "tap_neutral", "tap_min", "tap_max", "tap_step_percent", "tap_step_degree", "tap_pos",
    "tap_changer_type", "max_loading_percent",
]  # fmt: skip

# Each branch member's table and row in the step's net.
RowOf = dict[Branch, tuple[str, int]]


def free_open_ends(net: pp.pandapowerNet) -> None:
    """`runpp_3ph` cannot solve a line to a bus out of service, so that end gets a bare bus of its own."""
    lines = columns.in_service(net, "line")
    in_use = lines[["from_bus", "to_bus"]].isin(set(columns.in_service(net, "bus").index))
    for row, (first, second) in in_use[~in_use.all(axis=1)].iterrows():
        if not first and not second:
            net.line.at[row, "in_service"] = False
            continue
        far, near = ("to_bus", "from_bus") if first else ("from_bus", "to_bus")
        bus = pp.create_bus(net, net.bus.vn_kv[lines[near][row]], name=f"open end of line {row}")
        there = (net.switch.et == "l") & (net.switch.element == row) & (net.switch.bus == lines[far][row])
        net.line.at[row, far] = bus
        net.switch.loc[there, "bus"] = net.switch.bus.dtype.type(bus)


def complete_lines(net: pp.pandapowerNet, feeder: Feeder, row_of: RowOf) -> None:
    lines = net.line
    used = [row for table, row in row_of.values() if table == "line"]
    rows = lines.loc[columns.in_service(net, "line", "from_bus", "to_bus").index.union(used)]
    phases = columns.phases(rows, "line")
    per_km = line_impedances(rows.assign(length_km=1.0, parallel=1), phases)
    values = np.array([sequence_impedances(z, own) for z, own in zip(per_km, phases.values(), strict=True)]).reshape(
        -1, 2
    )
    for k, suffix in enumerate(("", "0")):
        for part, numbers in (("r", values[:, k].real), ("x", values[:, k].imag)):
            lines[f"{part}{suffix}_ohm_per_km"] = pd.Series(numbers, rows.index).reindex(lines.index, fill_value=1.0)
    # pandapower cannot solve a line without reactance.
    least_ohm = 1e-2 * STUB_DROP_PU / feeder.size_mva * net.bus.vn_kv.reindex(lines.from_bus).to_numpy() ** 2
    lines["length_km"] = lines.length_km.clip(lower=1e-6)
    for suffix in ("", "0"):
        short = lines[f"x{suffix}_ohm_per_km"].abs() * lines.length_km < least_ohm
        lines.loc[short, f"x{suffix}_ohm_per_km"] = least_ohm / lines.length_km
    # On fewer than three phases, the charging is among the constant powers.
    whole = lines.index.isin([row for row, own in phases.items() if own == THREE_PHASES])
    for column in ("c_nf_per_km", "g_us_per_km"):
        lines[column] = columns.numbers(lines, "line", column, 0.0) * whole
    lines["c0_nf_per_km"] = lines.c_nf_per_km
    net["line"] = lines.drop(columns=MATRIX_COLUMNS, errors="ignore")
    # `runpp_3ph` triples an impedance's shunt, so that is among the shunts.
    net.impedance[[f"{name}{order}_pu" for name in ("gf", "bf", "gt", "bt") for order in ("", "0")]] = 0.0
    for name in ("rft", "xft"):
        positive = columns.numbers(net.impedance, "impedance", f"{name}_pu", 0.0)
        zero = columns.numbers(net.impedance, "impedance", f"{name}0_pu", np.nan).fillna(positive)
        for column in (name, name.replace("ft", "tf")):
            net.impedance[f"{column}_pu"], net.impedance[f"{column}0_pu"] = positive, zero


def complete_transformers(
    net: pp.pandapowerNet, source: pp.pandapowerNet, feeder: Feeder, bus_rows: np.ndarray, row_of: RowOf
) -> None:
    """Each winding of a `trafo3w` gets a row of `net.trafo`, which is entered in `row_of`."""
    members = [member for branch in feeder.branches for member in branch.members if member.is_transformer]
    used = columns.in_service(net, "trafo", "hv_bus", "lv_bus")
    delta = winding_kinds(used, "trafo").map(lambda kinds: kinds[:1] in ([], ["d"]))
    windings = pd.concat(star_equivalent(source)) if any(m.table == "trafo3w" for m in members) else pd.DataFrame()
    row_of_bus = {bus.index: row for bus, row in zip(feeder.buses, bus_rows, strict=True)}
    for member in (member for member in members if member.table == "trafo3w"):
        ends = [feeder.buses[end].index for end in member.ends]
        own = windings[windings.hv_bus.isin(ends) & windings.lv_bus.isin(ends)].reindex(columns=_TRAFO_COLUMNS).iloc[0]
        values = own.fillna({"pfe_kw": 0.0, "i0_percent": 0.0}).replace({"": None}).dropna().to_dict()
        values |= {side: row_of_bus[own[side]] for side in ("hv_bus", "lv_bus")}
        row_of[member] = ("trafo", append_rows(net, "trafo", [values | {"parallel": 1, "df": 1.0}])[0])
        outer = next(end for end in ends if end != star_index(member.index))
        on_it = (net.switch.et == "t3") & (net.switch.element == member.index) & (net.switch.bus == outer)
        net.switch.loc[on_it, ["et", "element"]] = ["t", row_of[member][1]]
    net["switch"] = net.switch[net.switch.et != "t3"].copy()
    trafos = net.trafo
    trafos["in_service"], trafos["vector_group"] = False, "Dyn"
    zero = [columns.numbers(trafos, "trafo", f"{name}0_percent", 0) for name in ("vk", "vkr")]
    trafos["vk0_percent"] = zero[0].where(zero[0] != 0, trafos.vk_percent)
    trafos["vkr0_percent"] = zero[1].where(zero[0] != 0, trafos.vkr_percent)
    core = trafos.reindex(columns=["mag0_percent", "mag0_rx", "si0_hv_partial"]).astype(float)
    known = (core.notna().all(axis=1) & (core.mag0_percent > 0) & delta.reindex(trafos.index, fill_value=False)).astype(
        bool
    )
    trafos[core.columns] = np.where(known.to_numpy()[:, None], core, [1e8, 0.0, 0.5])
    mean_tap = trafos.reindex(columns=PHASE_TAP_COLUMNS).astype(float).mean(axis=1)
    trafos["tap_pos"] = mean_tap.fillna(trafos.tap_pos.astype(float))
    for member in members:
        row = row_of[member][1]
        trafos.loc[row, ["in_service", "sn_mva"]] = [True, trafos.sn_mva[row] * 3 / len(member.phases)]
        if member.shift_degree is None:
            trafos.loc[row, ["vector_group", "shift_degree", "mag0_percent"]] = ["YNyn", 0.0, 1e8]
        elif trafos.lv_bus[row] == bus_rows[member.ends[0]] and member.can_feed[1]:
            _turn_round(trafos, row)
        if member.phases != THREE_PHASES:
            trafos.loc[row, ["pfe_kw", "i0_percent"]] = 0.0
    net["trafo"] = trafos.drop(columns=[*PHASE_TAP_COLUMNS, "xn_ohm", "rn_ohm"], errors="ignore")


def _turn_round(trafos: pd.DataFrame, row: int) -> None:
    """A transformer that is fed from below gets its earthed winding on top, where the plan assumes an earth."""
    for high, low in (("hv_bus", "lv_bus"), ("vn_hv_kv", "vn_lv_kv")):
        trafos.at[row, high], trafos.at[row, low] = trafos.at[row, low], trafos.at[row, high]
    for column in trafos.columns.intersection(["tap_side", "tap2_side"]):
        trafos.at[row, column] = {"hv": "lv", "lv": "hv"}.get(trafos.at[row, column])
    trafos.at[row, "shift_degree"] *= -1
