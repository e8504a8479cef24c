"""Say why critical load cannot be on in time."""

import numpy as np
import pandas as pd

from pp_blackstart.physics.flow import required_phase_mva
from pp_blackstart.search.explain.dark_load import dark_load_columns
from pp_blackstart.study.limits.requirements import late_segments
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Solution
from pp_blackstart.study.study import Study
from pp_blackstart.support.errors import BlackstartError, listing

_TOO_FAR = {"switching", "no path", "voltage"}
_CAUSES = {
    "switching": "the switching takes longer than that, one segment a step",
    "no path": "no source can reach it",
    "voltage": "a voltage limit binds",
    "rating": "a rating binds",
    "frequency": "a frequency limit binds",
    "energy": "the batteries' energy binds",
    "transient": "a limit on dips or protection binds",
}
_CLOSE = 0.8


class DeadlineMissed(BlackstartError):
    """Critical load is not on by `critical_within_min`."""


def refuse_if_late(study: Study, solution: Solution, *, proven: bool) -> None:
    """Raise an error that names the scenarios and the budget, if the best plan misses `critical_within_min`.

    `proven` says that no plan meets it.
    """
    late = [s for s, own in enumerate(solution.schedules) if late_segments(study, study.scenarios[s], own.on)]
    if not late:
        return
    parts, reasons = [], set()
    for s in late:
        missed = [study.feeder.segments[m] for m in late_segments(study, study.scenarios[s], solution.schedules[s].on)]
        parts.append(f"{study.scenarios[s].name!r} (segment {listing(segment.name for segment in missed)})")
        if len(parts) <= 5:
            dark = pd.DataFrame(dark_load_columns(study, solution, s))
            due = (
                (dark.step >= study.time.due_step)
                & (dark.critical_mw > 0)
                & dark.segment.isin([x.index for x in missed])
            )
            reasons |= set(dark.reason[due])
    binding = _binding_budgets(study, solution, [study.scenarios[s] for s in late], reasons)
    causes = binding or [text for reason, text in _CAUSES.items() if reason in reasons] or ["no single limit binds"]
    if not binding and study.buying and reasons - _TOO_FAR:
        limited = any(
            own.site_data.bess_max_mva >= 0 or own.site_data.bess_max_mwh >= 0 for own in study.feeder.segments
        )
        causes += ["bess_catalogue limits the sizes"] * bool(study.settings.bess_catalogue)
        causes += ["net.segment limits the sizes"] * limited
    verdict = "cannot be on" if proven else "is not, in the best plan that was found, on"
    raise DeadlineMissed(
        f"Critical load {verdict} within {study.settings.critical_within_min:g} min in scenario {listing(parts, 5)}: "
        f"{' and '.join(causes)}. Raise that limit, or critical_within_min. The net is unchanged."
    )


def _binding_budgets(study: Study, solution: Solution, late: list[Scenario], reasons: set[str]) -> list[str]:
    """The budgets that critical load alone would exceed, or else the one that it comes closest to."""
    s, price = study.settings, study.settings.prices
    if not study.buying:
        return [f"budget_money ({s.budget_money:,.7g}) binds"] if study.priced_out else []
    own = np.array([(b.sn_mva, b.max_e_mwh) for b in study.existing.batteries]).reshape(-1, 2).sum(axis=0)
    count = max(1, sum(b.index is None for b in solution.design.batteries) + bool(reasons & _TOO_FAR))
    needs = np.max([_critical_needs(study, scenario) for scenario in late], axis=0) - own
    mva, mwh = np.maximum(needs, count * np.array([s.bess_min_mva, s.bess_min_mwh]))
    sites = [m for m, segment in enumerate(study.feeder.segments) if segment.sites] or [0]
    batteries = min(study.market.battery_price(m, mva / count, mwh / count) for m in sites)
    money = 1000 * (count * (batteries + price.ssw) + price.switch * study.market.n_proposed_switches(solution.design))
    wanted = {
        "budget_mva": mva,
        "budget_mwh": mwh,
        "budget_money": money,
        "bess_max_mva": mva / count,
        "bess_max_mwh": mwh / count,
    }
    limits = {name: getattr(s, name) for name in wanted if getattr(s, name)}
    limits = {
        name: most
        for name, most in limits.items()
        if name[:6] == "budget" or most < limits.get(f"budget_{name[-3:]}", 0)
    }
    shares = {name: wanted[name] / most for name, most in limits.items()}
    least = min(1, max([*shares.values(), _CLOSE]))
    # Many small batteries can use a budget up by their least size alone.
    whys = {
        f"budget_{unit}": f", as each of {count} batteries needs bess_min_{unit} ({size:.3g})"
        for unit, size, needed in zip(("mva", "mwh"), (s.bess_min_mva, s.bess_min_mwh), needs, strict=True)
        if count > 1 and count * size > needed
    }
    return [f"{name} ({limits[name]:,.7g}) binds{whys.get(name, '')}" for name in shares if shares[name] >= least]


def _critical_needs(study: Study, scenario: Scenario) -> tuple[float, float]:
    """Roughly the MVA and MWh that carry all critical load from when it is due until an island can tie to the grid."""
    s, loads, steps = study.settings, study.feeder.loads, np.arange(study.n_steps)
    on = np.outer([load.critical for load in loads], steps >= (study.time.due_step or 0))
    shares = (
        study.demand.multipliers(scenario, "load")
        * study.demand.with_surge(scenario, on)
        * (steps < study.time.grid_return_step(scenario) + (0 if s.field_rules else 2))
    )
    power = np.array([load.power for load in loads]).T @ shares
    p_mw, charge = power[:3].sum(axis=0), s.charge_rules(False, scenario.soc_start_percent)
    by_droop = s.controller.steady_drop_hz(p_mw.max(), study.feeder.f_hz) / (study.feeder.f_hz - s.f_min_hz)
    usable = max(charge.start - charge.least, 1e-9) / 100 * charge.efficiency
    return max(3 * required_phase_mva(power[None]).max(), by_droop), study.time.step_h * p_mw.sum() / usable
