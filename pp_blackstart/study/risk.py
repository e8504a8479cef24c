"""How the scenarios' values make up the objective: their expectation, blended with the CVaR of what stays unserved.

A scenario's value is the negative of the worth that it restores. Adding the worth of its whole demand gives its loss,
which is what it leaves unserved. The CVaR is the mean loss over the tail, that is, the worst share of outcomes. Without
the equipment's cost, the objective is

    E[value] + cvar_weight * (CVaR[loss] - E[loss])
"""

from collections.abc import Sequence

import numpy as np

from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.study import Study

# Every member of a playbook keeps this share of its probability as weight, or nothing would be restored for it.
_LEAST_SHARE = 1e-3
# It is added to each member's weight, so that a playbook of probability 0 has shares too.
_NEGLIGIBLE_WEIGHT = 1e-9


def tail_weights(losses: np.ndarray, probability: np.ndarray, tail_share: float) -> np.ndarray:
    """Return each outcome's probability given that it lies in the tail. The CVaR is the losses' mean by these."""
    worst_first = np.argsort(-losses, kind="stable")
    cumulative = np.minimum(probability[worst_first].cumsum(), tail_share)
    weights = np.zeros(len(losses))
    weights[worst_first] = np.diff(cumulative, prepend=0) / tail_share
    return weights


class Risk:
    """The objective as a function of the scenarios' or the playbooks' values.

    A playbook is a group of scenarios that are solved together. Each is solved for one value, which is a weighted mean
    of its members' values. The exact CVaR cannot be had from such means. So with risk and with playbooks of several
    members, the tail is guessed from the demand during the outage. Any guess gives a lower bound on the objective,
    since the CVaR is the largest mean over all tails.

    Attributes:
        cvar_weight: The weight of the CVaR in the objective.
        tail_share: The share of outcomes that forms the tail.
        probability: Each scenario's probability.
        demand_worth: What each scenario's whole demand is worth.
        likely_weights: Each scenario's weight in the objective if the tail is as guessed.
        is_linear: Whether the objective is taken as `playbook_weights` times the playbooks' values, plus `offset`.
            That is exact without risk, and else rests on the guessed tail.
        playbook_weights, offset: The coefficients of that linear form.
        member_shares: For each playbook, the weights of its members in its value. They sum to 1.
        value_floors: For each playbook, a value that it cannot fall below.
    """

    def __init__(self, study: Study) -> None:
        scenarios = study.scenarios
        self._playbooks = study.playbooks
        self.cvar_weight = study.settings.risk_weight
        self.tail_share = study.settings.risk_tail
        self.probability = np.array([scenario.probability for scenario in scenarios])

        plannable = [_plannable_worth(study, scenario) for scenario in scenarios]
        restored_by_grid = [study.worth_restored_by_grid(scenario).sum() for scenario in scenarios]
        self.demand_worth = np.array([worth.sum() for worth in plannable]) + restored_by_grid
        self.likely_weights = self._guess_weights(study, plannable)

        self.is_linear = not self.cvar_weight or any(len(members) > 1 for members in self._playbooks)
        weights = self.likely_weights if self.is_linear else self.probability
        self.offset = float((weights - self.probability) @ self.demand_worth)
        self.playbook_weights = np.array([weights[members].sum() for members in self._playbooks])
        positive = weights + _NEGLIGIBLE_WEIGHT
        self.member_shares = [positive[members] / positive[members].sum() for members in self._playbooks]

        # At best all load is on throughout. Where the surge counts as restored, each load has it at its peak.
        best_values = -self.demand_worth
        if study.settings.surge_counts:
            peak_worth = np.array([worth.max(axis=1).sum() for worth in plannable])
            best_values = best_values - sum(study.demand.surge) * peak_worth
        self.value_floors = self.playbook_values(best_values)

    def _guess_weights(self, study: Study, plannable: Sequence[np.ndarray]) -> np.ndarray:
        """Return the scenarios' weights if the tail consists of those with the most demand while the grid is out."""
        if study.settings.field_rules:
            # The window already ends when the grid comes.
            outage_worth = [worth.sum() for worth in plannable]
        else:
            outage_worth = [
                worth[:, : study.time.grid_return_step(scenario)].sum()
                for scenario, worth in zip(study.scenarios, plannable, strict=True)
            ]
        in_tail = tail_weights(np.array(outage_worth), self.probability, self.tail_share)
        cvar_weight = min(self.cvar_weight, 1 - _LEAST_SHARE)
        return (1 - cvar_weight) * self.probability + cvar_weight * in_tail

    def playbook_values(self, values: Sequence[float] | np.ndarray) -> np.ndarray:
        """Return each playbook's value from the scenarios' values."""
        playbooks = zip(self._playbooks, self.member_shares, strict=True)
        return np.array([shares @ np.take(values, members) for members, shares in playbooks])

    def objective_from_scenarios(self, values: Sequence[float] | np.ndarray) -> float:
        """Return the exact objective from the scenarios' values, without the equipment's cost."""
        cvar_above_mean = 0.0
        if self.cvar_weight:
            losses = self.demand_worth + values
            cvar_above_mean = (tail_weights(losses, self.probability, self.tail_share) - self.probability) @ losses
        return float(self.probability @ values + self.cvar_weight * cvar_above_mean)

    def objective_from_playbooks(self, values: Sequence[float] | np.ndarray) -> float:
        """Return the objective from the playbooks' values, without the equipment's cost.

        Where it rests on the guessed tail, it is a lower bound.
        """
        if np.isneginf(values).any():
            return -np.inf
        if self.is_linear:
            return float(self.playbook_weights @ values + self.offset)
        # Here each playbook is a single scenario.
        return self.objective_from_scenarios(values)


def _plannable_worth(study: Study, scenario: Scenario) -> np.ndarray:
    """Return what each load's demand is worth in each step of the time that the search plans: (loads, steps)."""
    served_h = study.window(scenario).served_h[study.demand.load_segments]
    return study.demand.multipliers(scenario, "load") * served_h * study.worth.per_hour[:, None]
