"""What a plan rests on, in words: its inputs, its rules and its limits."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.output.scenario_view import ScenarioView
from pp_blackstart.study.element_keys import split_key
from pp_blackstart.tables.stored import StoredPlan
from pp_blackstart.validation.ac.verify import rated_branches


def _span(values: object, form: str = "g") -> str:
    return " to ".join(dict.fromkeys(format(end(np.asarray(values)), form) for end in (np.min, np.max)))


def knows_length(plan: StoredPlan) -> bool:
    """Without foresight too, a playbook with one time of return is made for just that."""
    study = plan.study
    returns = ({study.time.grid_return_step(study.scenarios[k]) for k in members} for members in study.playbooks)
    return study.foresight or all(len(own) == 1 for own in returns)


def inputs(plan: StoredPlan, stories: Sequence[ScenarioView]) -> dict[str, str]:
    study, feeder, minutes = plan.study, plan.study.feeder, stories[0].minutes
    tables = {"buses": ["bus"], "lines": ["line"], "transformers": ["trafo", "trafo3w"], "switches": ["switch"]}
    counts = {name: sum(len(columns.in_service(plan.net, table)) for table in own) for name, own in tables.items()}
    counts["segments"] = len(feeder.segments)
    found = {
        "Net": ", ".join(f"{name}: {count:,}" for name, count in counts.items() if count).capitalize(),
        "Level": f"{_span([bus.vn_kv for bus in feeder.buses], '.4g')} kV at {feeder.f_hz:g} Hz",
    }
    for name, own in (
        ("Loads", feeder.loads),
        ("Critical loads", [load for load in feeder.loads if load.critical]),
        ("PV and the like", feeder.generators),
    ):
        found[name] = f"{len(own):,} with {sum(x.mw for x in own):.4g} MW" if own else "none"
    return found | {
        "Scenarios": f"{len(stories)}, with the grid out for {_span([s.outage_min for s in study.scenarios])} min",
        "Steps": f"{len(minutes)} of {study.settings.step_min:g} min, the first at minute {minutes[0]:g}",
    }


def scenario_inputs(plan: StoredPlan) -> pd.DataFrame:
    study, rows = plan.study, []
    for own in study.scenarios:
        damage = [
            f"{key}{_named(plan, key)}" + ("" if minute is None else f" until {minute:g} min")
            for key, minute in own.damage.items()
        ]
        has_battery = any(not battery.fuelled for battery in plan.design.batteries)
        rows.append(
            {
                "Scenario": own.name,
                "Probability": own.probability,
                "Outage (min)": own.outage_min,
                "Load factor": _span(study.demand.multipliers(own, "load"), ".2f"),
                "PV factor": _span(study.demand.multipliers(own, "pv"), ".2f") if study.feeder.generators else "",
                "Charge at first (%)": study.settings.charge_rules(False, own.soc_start_percent).start
                if has_battery and not study.initial_state.soc_percent
                else "",
                "Damage": "; ".join(damage),
            }
        )
    return pd.DataFrame(rows)


def _named(plan: StoredPlan, key: str) -> str:
    table, row = split_key(key)
    name = columns.label(plan.net["segment" if table == "site" else table], row)
    return f" ({name})" * (name != str(row))


def rules(plan: StoredPlan) -> dict[str, str]:
    s = plan.study.settings
    surge = ", ".join(f"{100 * share:g} % until {minute:g} min" for minute, share in s.cold_load_surge)
    closings = "The grid and each island grow by a segment a step."
    end = "Islands end tied to the grid, where time allows." if s.require_grid_tie else "Islands may remain."
    if s.field_rules:
        closings = f"The returning grid closes a switch every {s.switching_min:g} min. An island grows by one a step."
        end = "Each island is handed over when the grid reaches it."
    return {
        "Rules": "The field rules" if s.field_rules else "The paper's rules",
        "Closings": closings,
        "Joining": "Two live parts are joined only at a smart switch.",
        "Switching off": f"A load may be shed. The most sheds a day for one load: {s.max_sheds_per_day}."
        if s.may_switch_off
        else "What is on stays on.",
        "Cold load": f"After its pick-up a load draws more, by up to {surge}." if surge else "No surge is assumed.",
        "The end": end,
    }


def limits(plan: StoredPlan) -> dict[str, str]:
    """Only those that bind something in this net."""
    study, s, feeder = plan.study, plan.study.settings, plan.study.feeder
    bands, rated = np.unique(study.voltage_limits[feeder.real_buses].round(3), axis=0), rated_branches(feeder)
    found = {"Voltage": f"{_span(bands)} pu"}
    if len(bands) > 1:
        found["Voltage"] = f"By bus: at least {_span(bands[:, 0])} pu, and at most {_span(bands[:, 1])} pu"
    found["Branches"] = "None has a rating, so their loading is not checked."
    if rated.any():
        surge = study.overload_allowance.emergency_factors[rated]
        found["Branches"] = (
            "Their ratings"
            + f", and up to {_span(100 * surge, '.0f')} % of them during a surge" * bool(surge.max() > 1)
            + f". Without a rating, and not checked: {(~rated).sum()} of {len(rated)}." * (not rated.all())
        )
    if broken := len(study.breaches):
        found["On the grid"] = f"The grid's return breaks {broken} of these limits. See the notes."
    sources = plan.design.batteries
    if sources:
        found["Frequency"] = (
            f"{s.f_min_hz:g} to {s.f_max_hz:g} Hz when steady, {s.f_nadir_min_hz:g} to {s.f_nadir_max_hz:g} Hz "
            f"after a step of load, and at most {s.rocof_max_hz_per_s:g} Hz/s"
        )
    if generators := [source for source in sources if source.fuelled and s.field_rules]:
        dips = _span([100 * source.max_dip_share for source in generators])
        found["Generators"] = f"Their own limits: a step of load moves the frequency by at most {dips} %"
    if not all(source.fuelled for source in sources):
        found["Charge"] = f"{s.soc_min_percent:g} to {s.soc_max_percent:g} %"
    if plan.design.smart:
        found["Synchronizing"] = f"At most {s.sync_window_pu:g} pu across the switch"
    for name, value, unit in (
        ("Dip on energizing", s.dip_max_percent, "%"),
        ("Dip on a motor start", s.motor_dip_max_percent, "%"),
        ("Fault current", s.protection_margin, "times each device's pickup"),
    ):
        found |= {} if value is None else {name: f"{value:g} {unit}, in islands"}
    if s.grid_mva:
        found["Grid"] = f"{s.grid_mva:g} MVA"
    if s.critical_within_min is not None:
        found["Critical load"] = f"Due within {s.critical_within_min:g} min"
    return found
