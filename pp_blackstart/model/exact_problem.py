"""The exact model as one program, with the rules and the objective that a user has added to it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_blackstart.model.milp import Program
from pp_blackstart.model.reserve_rows import ReserveRows
from pp_blackstart.model.scope import Scope


class UserObjective(NamedTuple):
    """The objective `cost @ x + constant`, which is to be minimized."""

    cost: np.ndarray
    constant: float


@dataclass(frozen=True, eq=False)
class ExactProblem:
    """A study with a user's rules on its scenarios.

    Attributes:
        program: All rules, with the built-in objective as its cost. The user's variables are its columns "extra".
        n_user_rows: So many rows at its end are the user's.
        objective: The user's objective, or None if the built-in one stays.
        reserve_rows: Where the reserves for AC go in the program.
    """

    scope: Scope
    program: Program
    n_user_rows: int
    objective: UserObjective | None
    reserve_rows: ReserveRows
