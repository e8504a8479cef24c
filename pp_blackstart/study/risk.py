"""How the scenarios' values make up the objective: their expectation, blended with the CVaR of what stays unserved.

A value is the negative of what a scenario restores. Adding the worth of its whole demand gives what it leaves unserved.
"""

from collections.abc import Sequence

import numpy as np

from pp_blackstart.study.study import Study

# Every member of a playbook keeps some weight in it, or nothing would be restored for that member.
_LEAST_SHARE = 1e-3


def tail_weights(losses: np.ndarray, probability: np.ndarray, tail: float) -> np.ndarray:
    """The probabilities within the worst share `tail` of outcomes."""
    order, weights = np.argsort(-losses, kind="stable"), np.zeros(len(losses))
    weights[order] = np.diff(np.minimum(probability[order].cumsum(), tail), prepend=0) / tail
    return weights


class Risk:
    """Playbooks are solved one by one, each for the mean of its members' values by `shares`.

    If the blend is `linear`, it is taken as `weights` times those means, plus `offset`. Without risk that is exact.
    With risk and playbooks of several members it takes the `likely_weights`, which guess the tail from the demand
    during the outage. Any guess gives a lower bound, since the CVaR is the largest mean over all tails.
    """

    def __init__(self, study: Study) -> None:
        s, self._playbooks = study.settings, study.playbooks
        self.cvar_weight, self.tail_share = s.risk_weight, s.risk_tail
        self.probability = np.array([scenario.probability for scenario in study.scenarios])
        per_hour = study.worth.per_hour[:, None]
        levels = [
            study.demand.multipliers(scenario, "load")
            * study.window(scenario).served_h[study.demand.load_segments]
            * per_hour
            for scenario in study.scenarios
        ]
        self.demand_worth = np.array([own.sum() for own in levels]) + [
            study.worth_restored_by_grid(x).sum() for x in study.scenarios
        ]
        surge = sum(study.demand.surge) * np.array([own.max(axis=1).sum() for own in levels]) * s.surge_counts
        self.is_linear = not self.cvar_weight or any(len(members) > 1 for members in self._playbooks)
        ends = [None if s.field_rules else study.time.grid_return_step(scenario) for scenario in study.scenarios]
        dark = np.array([own[:, :end].sum() for own, end in zip(levels, ends, strict=True)])
        blend, tail = min(self.cvar_weight, 1 - _LEAST_SHARE), tail_weights(dark, self.probability, self.tail_share)
        self.likely_weights = (1 - blend) * self.probability + blend * tail
        weights = self.likely_weights if self.is_linear else self.probability
        self.offset = float((weights - self.probability) @ self.demand_worth)
        self.playbook_weights = np.array([weights[members].sum() for members in self._playbooks])
        self.member_shares = [
            (weights[members] + 1e-9) / (weights[members] + 1e-9).sum() for members in self._playbooks
        ]
        # No playbook's value lies below this: all load on throughout, with its whole surge.
        self.value_floors = self.playbook_values(-self.demand_worth - surge)

    def playbook_values(self, values: Sequence[float] | np.ndarray) -> np.ndarray:
        return np.array([own @ np.take(values, k) for k, own in zip(self._playbooks, self.member_shares, strict=True)])

    def objective_from_scenarios(self, values: Sequence[float] | np.ndarray) -> float:
        """The objective without the cost."""
        losses = self.demand_worth + values
        excess = (
            (tail_weights(losses, self.probability, self.tail_share) - self.probability) @ losses
            if self.cvar_weight
            else 0
        )
        return float(self.probability @ values + self.cvar_weight * excess)

    def objective_from_playbooks(self, values: Sequence[float] | np.ndarray) -> float:
        """The same from the playbooks' values, or a bound on it."""
        if np.isneginf(values).any():
            return -np.inf
        return (
            float(self.playbook_weights @ values + self.offset)
            if self.is_linear
            else self.objective_from_scenarios(values)
        )
