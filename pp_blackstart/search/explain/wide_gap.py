"""What to try when a search has ended with a wide gap."""

from pp_blackstart.study.solution.gaps import benefit_gap, relative_gap
from pp_blackstart.study.study import Study

# A cause is named if it accounts for this share of the gap.
_NOTABLE = 0.15


def gap_advice(
    study: Study, objective: float, baseline: float, bound: float, losses: tuple[float, float], *, has_stalled: bool
) -> list[str]:
    """For a plan that has missed a requested gap. `losses` are what it loses to AC, and to its loads being whole."""
    to_ac, to_whole_loads = losses
    gap, of_benefit = objective - bound, benefit_gap(objective, baseline, bound)
    texts = [f"No plan is better by more than {gap:.3g}"]
    texts[0] += (
        f", which is {100 * of_benefit:.0f} % of the most that could be gained."
        if 0 < of_benefit <= 1
        else f", or {100 * relative_gap(objective, bound):.2f} %."
    )
    if not has_stalled:
        again = (
            "replan this net from the same state"
            if study.initial_state.minute
            else "go on from this plan with start=net"
        )
        texts.append(f"The search had more to try: raise time_limit_s, and {again}.")
    if (share := min(1.0, to_ac / gap)) > _NOTABLE:
        texts.append(
            f"About {100 * share:.0f} % of that gap is what AC costs, which the bound leaves out (see ac_safe)."
        )
    if (share := min(1.0, to_whole_loads / gap)) > _NOTABLE:
        remedy = "; a lower block_percent splits large ones further" if study.settings.field_rules else ""
        texts.append(f"About {100 * share:.0f} % comes from loads being whole{remedy}.")
    if study.buying and to_ac + to_whole_loads < gap / 2:
        texts.append("The bound for all designs sees no voltages. For this design alone, restore() can prove more.")
    return [" ".join(texts)]
