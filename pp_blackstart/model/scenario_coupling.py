"""What ties the scenarios together in the extensive form: the objective, and not knowing when the grid returns."""

import pyomo.environ as pyo

from pp_blackstart.model.algebra import Block, Expr, rule
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.risk import Risk

# The second-stage variables that are decisions. The others follow from them. No model has all of these.
_DECISIONS = (
    "start", "feed", "sync", "energize", "synchronize", "closed", "pick_up", "output", "pv", "storage_mw", "boost",
    "voltage", "sag_hz",
)  # fmt: skip


def second_stage_value(model: Block, scope: Scope) -> Expr:
    """Return the scenarios' part of the objective: their expected value, blended with the CVaR if risk counts."""
    risk = Risk(scope.study)
    values = [model.scenario[scenario.name].value for scenario in scope.study.scenarios]
    weighted_values = zip(risk.probability.tolist(), values, strict=True)
    second_stage = sum(probability * value for probability, value in weighted_values)
    if risk.cvar_weight:
        tail_value = _add_cvar(model, risk, values)
        second_stage = (1 - risk.cvar_weight) * second_stage + risk.cvar_weight * tail_value
    return second_stage


def _add_cvar(model: Block, risk: Risk, values: list[Expr]) -> Expr:
    """Add the variables and rows for the conditional value at risk (CVaR) of the unserved worth.

    A scenario's unserved worth is the worth of its demand plus its value. Returns the CVaR less the mean worth of
    demand, which is on the same scale as the expected value.
    """
    scenarios, demand_worth = range(len(values)), risk.demand_worth.tolist()
    mean_demand = float(risk.probability @ risk.demand_worth)
    model.value_at_risk = pyo.Var()
    model.beyond_risk = pyo.Var(scenarios, bounds=(0, None))
    # This is a fixed variable, so that the compiled objective needs no constant.
    model.mean_demand = pyo.Var(bounds=(mean_demand, mean_demand))

    @rule(model, scenarios)
    def tail_excess(scenario: int) -> Expr:
        """What a scenario leaves unserved beyond the value at risk counts in the CVaR."""
        return model.beyond_risk[scenario] >= demand_worth[scenario] + values[scenario] - model.value_at_risk

    mean_excess = sum(probability * model.beyond_risk[k] for k, probability in enumerate(risk.probability.tolist()))
    cvar = model.value_at_risk + mean_excess / risk.tail_share
    return cvar - model.mean_demand


def add_playbooks(model: Block, scope: Scope) -> None:
    """Make each scenario of a playbook follow the one with the longest outage, until its grid returns."""
    study = scope.study
    pairs = []
    for playbook in study.playbooks:
        longest, *shorter = (study.scenarios[member] for member in playbook)
        for scenario in shorter:
            branch_step = study.time.grid_return_step(scenario)
            pairs += _decisions_before(branch_step, model.scenario[scenario.name], model.scenario[longest.name])

    @rule(model, range(len(pairs)))
    def same_until_grid_returns(pair: int) -> Expr:
        """Without foresight, scenarios that differ only in the outage's length do the same until the shorter ends."""
        in_shorter, in_longest = pairs[pair]
        return in_shorter == in_longest


def _decisions_before(step: int, block: Block, other_block: Block) -> list[tuple[Expr, Expr]]:
    """Return each decision that `block` makes before this step, with the same decision of `other_block`."""
    pairs = []
    for name in _DECISIONS:
        variable, other = block.component(name), other_block.component(name)
        if variable is not None:
            pairs += [(variable[index], other[index]) for index in variable if index[-1] < step]
    return pairs
