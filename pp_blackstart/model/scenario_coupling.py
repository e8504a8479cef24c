"""What ties scenarios to each other in the whole model: the risk measure, and not knowing when the grid returns."""

import pyomo.environ as pyo

from pp_blackstart.model.algebra import Block, Expr, rule
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.risk import Risk

_DECISIONS = (
    "start", "feed", "sync", "energize", "synchronize", "closed", "pick_up", "output", "pv", "storage_mw", "boost",
    "voltage", "sag_hz",
)  # fmt: skip


def add_objective(model: Block, scope: Scope) -> None:
    study, risk = scope.study, Risk(scope.study)
    values = [model.scenario[scenario.name].value for scenario in study.scenarios]
    probability, demand = risk.probability.tolist(), risk.demand_worth.tolist()
    second_stage = sum(p * value for p, value in zip(probability, values, strict=True))
    if risk.cvar_weight:
        model.value_at_risk = pyo.Var()
        model.beyond_risk = pyo.Var(range(len(values)), bounds=(0, None))
        # A variable, so that the compiled objective needs no constant.
        model.mean_demand = pyo.Var(bounds=(float(risk.probability @ risk.demand_worth),) * 2)

        @rule(model, range(len(values)))
        def tail_excess(k: int) -> Expr:
            """What a scenario leaves unserved beyond the value at risk counts in the CVaR."""
            return model.beyond_risk[k] >= demand[k] + values[k] - model.value_at_risk

        cvar = model.value_at_risk + sum(p * model.beyond_risk[k] for k, p in enumerate(probability)) / risk.tail_share
        second_stage = (1 - risk.cvar_weight) * second_stage + risk.cvar_weight * (cvar - model.mean_demand)
    model.objective = pyo.Objective(expr=model.design.cost + second_stage)


def add_playbooks(model: Block, scope: Scope) -> None:
    study, pairs = scope.study, []
    for first, *others in study.playbooks:
        trunk = model.scenario[study.scenarios[first].name]
        for scenario in (study.scenarios[s] for s in others):
            block, branch = model.scenario[scenario.name], study.time.grid_return_step(scenario)
            for own in (block.component(name) for name in _DECISIONS if block.component(name) is not None):
                pairs += [(x, trunk.component(own.local_name)[i]) for i, x in own.items() if i[-1] < branch]

    @rule(model, range(len(pairs)))
    def same_until_grid_returns(k: int) -> Expr:
        """Without foresight, scenarios that differ only in the outage's length do the same until the shorter ends."""
        return pairs[k][0] == pairs[k][1]
