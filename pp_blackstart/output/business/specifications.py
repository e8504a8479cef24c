"""Say what each thing on the bill has to do for the plan to hold, in words for a vendor."""

import math

import numpy as np
import pandapower as pp

from pp_blackstart.inputs.net.injections import PHASE_COLUMNS
from pp_blackstart.physics.faults import to_ka
from pp_blackstart.study.design import LOAD_SWITCH, MOTOR_STARTER, POINT_ON_WAVE, SOFT_START, Battery
from pp_blackstart.study.study import Study
from pp_blackstart.validation.screening.findings import CONFIRM, three_digits


def _at_least(value: float) -> str:
    """Return three significant digits that are no less than the value, but for its round-off."""
    return three_digits(value * (1 - 1e-9), math.ceil)


def battery(net: pp.pandapowerNet, study: Study, source: Battery) -> str:
    """Return a battery's ratings, and how it has to behave in an island."""
    settings, feeder, calculator = study.settings, study.feeder, study.transient_rules.calculator
    plate = calculator.nameplate_of(source)
    droop_percent = 100 * source.controller.steady_drop_hz(1.0, feeder.f_hz) / feeder.f_hz
    sentences = [
        f"Grid-forming, with black start: {_at_least(source.sn_mva)} MVA and {_at_least(source.max_e_mwh)} MWh, "
        f"at {feeder.buses[source.bus].vn_kv:g} kV and {feeder.f_hz:g} Hz.",
        f"Usable from {settings.soc_min_percent:g} to {settings.soc_max_percent:g} % of charge.",
        f"Current limit at least {plate.current_limit_pu:g} pu for the seconds of a motor start or a fault, behind at "
        f"most {plate.reactance_pu:g} pu of reactance.",
        f"Frequency droop {three_digits(droop_percent)} %.",
        f"Voltage ramp over {settings.ramp_s:g} s." if plate.soft_start else "No voltage ramp is counted on.",
        "Not earthed." if plate.earthed is False else "Earthed, or with an earthing transformer.",
    ]
    findings = net.get("res_bs_transient")
    if findings is not None and "verdict" in findings and findings.verdict.eq(CONFIRM).any():
        sentences.append("The maker must confirm that it rides through transformer inrush at its current limit.")
    return " ".join(sentences)


def smart_switch(net: pp.pandapowerNet, study: Study, row: int) -> str:
    """Return what makes a switch smart."""
    text = (
        f"Remote control, voltage sensing on both sides and a sync check, at {_switch_rating(net, row)}. "
        f"It closes only with the two sides in phase, and within {study.settings.sync_window_pu:g} pu."
    )
    return f"{text} It also closes onto a dead side." if study.settings.dead_bus_closing else text


def accessory(net: pp.pandapowerNet, study: Study, item: str, table: str, row: int) -> str:
    """Return the specification of an accessory that is fitted to this element."""
    settings = study.settings
    if item == SOFT_START:
        return f"The battery raises its voltage evenly from 0 over {settings.ramp_s:g} s, with its island's load on."
    if item == POINT_ON_WAVE:
        return f"Each pole closes by itself, at the crest of its voltage, at {_switch_rating(net, row)}."
    if item == MOTOR_STARTER:
        kw, percent = three_digits(1000 * net.motor.pn_mech_mw[row]), settings.starter_current_percent
        return f"A soft starter or a drive for {kw} kW, which starts it with {percent:g} % of its locked-rotor current."
    vn_kv = net.bus.vn_kv[net[table].bus[row]]
    if item == LOAD_SWITCH:
        return f"A remote-controlled disconnect at {vn_kv:g} kV, which can be opened while the supply is out."
    return f"A remote-controlled switch that can be opened while the supply is out, at {_switch_rating(net, row)}."


def _switch_rating(net: pp.pandapowerNet, row: int) -> str:
    """Return a switch's voltage, and the most current that it carries on a phase in the plan if that is known."""
    vn_kv = net.bus.vn_kv[net.switch.bus[row]]
    powers = net.res_bs_switch.loc[net.res_bs_switch.switch == row, PHASE_COLUMNS].to_numpy(float)
    phase_mva = np.nanmax(np.hypot(powers[:, :3], powers[:, 3:]), initial=0)
    if not phase_mva:
        return f"{vn_kv:g} kV"
    return f"{vn_kv:g} kV and at least {_at_least(1000 * to_ka(3 * phase_mva, vn_kv))} A"
