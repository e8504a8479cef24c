"""Share the budgets between several new batteries, by a greedy heuristic for the multiple-choice knapsack problem."""

from collections.abc import Sequence

import numpy as np

from pp_blackstart.search.design.estimate import SizeOptions

# These are margins for rounding. A change has to fit more strictly than a choice, so that its result is a valid choice.
_CHOICE_MARGIN, _CHANGE_MARGIN = 1e-9, 1e-10
_LEAST_GAIN = 1e-9
# These keep a budget of zero, and a change that takes nothing of the budgets, from dividing by zero.
_LEAST_BUDGET, _LEAST_USE = 1e-12, 1e-6
# Of options with the same gain, this weight on their use of the budgets makes the smallest win.
_TIE_BREAK = 1e-12


def choose_within_budgets(
    batteries: Sequence[SizeOptions], *, mva: float, mwh: float, money: float
) -> list[int] | None:
    """Choose one option for each battery so that all keep to these budgets. Return their positions, or None.

    It takes each battery's best option if those fit together. Otherwise it starts from the smallest. Then it makes the
    change that gains most for its share of the budgets, until no change that gains is left that fits.
    """
    if min(mva, mwh, money) < 0:
        return None
    budgets = np.array([mva, mwh, money]).clip(min=_LEAST_BUDGET)
    n_options = max((len(options.gain) for options in batteries), default=1)
    # A battery with fewer options repeats them. `shares` has what each option takes of each of the three budgets.
    gains = np.zeros((len(batteries), n_options))
    shares = np.zeros((len(batteries), n_options, 3))
    for k, options in enumerate(batteries):
        gains[k] = np.resize(options.gain, n_options)
        shares[k] = np.resize(np.column_stack([options.mva, options.mwh, options.price]) / budgets, (n_options, 3))

    each = np.arange(len(batteries))
    chosen = (gains - _TIE_BREAK * shares.sum(axis=2)).argmax(axis=1)
    if (shares[each, chosen].sum(axis=0) > 1).any():
        chosen = shares.sum(axis=2).argmin(axis=1)
    while True:
        left = 1 - shares[each, chosen].sum(axis=0)
        if not (left >= -_CHOICE_MARGIN).all():
            return None
        added_shares = shares - shares[each, chosen, None]
        added_gains = gains - gains[each, chosen, None] - _LEAST_GAIN
        gain_per_share = added_gains / (added_shares.clip(min=0).sum(axis=2) + _LEAST_USE)
        does_not_fit = (added_shares > left + _CHANGE_MARGIN).any(axis=2)
        gain_per_share[does_not_fit] = 0
        if gain_per_share.max(initial=0) <= 0:
            return chosen.tolist()
        battery, option = divmod(int(gain_per_share.argmax()), n_options)
        chosen[battery] = option
