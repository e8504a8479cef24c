"""The errors for rules of a user's `extra` that no plan meets."""

import numpy as np

from pp_blackstart.model.milp import Program
from pp_blackstart.support.errors import BlackstartError, listing

# A row that is missed by less than this is met. It is a margin for the solver's tolerance.
ROW_TOLERANCE = 1e-6
# A message names at most so many rules.
_MOST_NAMED = 5


class UnmetRules(BlackstartError):
    """No plan meets the rules of `extra`, or the search found none."""


def unmet_rules(elastic: Program, rows: np.ndarray, point: np.ndarray | None, *, is_proven: bool) -> UnmetRules:
    """Return the error that names the rules, and those of their rows that are missed.

    Args:
        elastic: A program in which the user's `rows` have slack.
        point: Its point that comes nearest to the rules, or None if none is known.
        is_proven: Whether it is proven that no plan meets them all.
    """
    names = elastic.rows.names[rows]
    misses = np.zeros(len(rows)) if point is None else point[elastic.columns["slack"]].sum(axis=0)
    missed = [k for k in np.argsort(-misses, kind="stable") if misses[k] > ROW_TOLERANCE]
    if is_proven:
        sentences = [f"No plan can meet {_subject(names)} beside the built-in rules."]
        if missed and len(rows) > 1:
            sentences.append(f"The conflict shows at {listing(names[missed], _MOST_NAMED)}.")
        sentences.append("Loosen a rule or a setting.")
    else:
        sentences = [f"No plan was found that meets {_subject(names)}."]
        if missed:
            amounts = (f"{names[k]} by {misses[k]:.3g}" for k in missed)
            sentences.append(f"The nearest one misses {listing(amounts, _MOST_NAMED)}.")
        sentences.append("Loosen a rule or a setting, or raise time_limit_s.")
    return UnmetRules(" ".join([*sentences, "The net is unchanged."]))


def no_plan_in_ac(elastic: Program, rows: np.ndarray) -> UnmetRules:
    """Return the error for rules that only plans were found to meet which are not valid otherwise."""
    return UnmetRules(
        f"Plans were found that meet {_subject(elastic.rows.names[rows])}, but none that also holds in AC and keeps "
        "any limits on transients. Loosen a rule or a setting, or raise time_limit_s. The net is unchanged."
    )


def _subject(row_names: np.ndarray) -> str:
    """Return words such as "the rule fair of extra". The rows of one constraint have its name before their index."""
    rules = list(dict.fromkeys(name.rsplit("[", 1)[0] if name.endswith("]") else name for name in row_names))
    if len(rules) == 1:
        return f"the rule {rules[0]!r} of extra"
    return f"all the rules of extra ({listing(rules, _MOST_NAMED)})" if rules else "the objective of extra"
