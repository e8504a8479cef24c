"""The rows that give the sources of an island one frequency, so that they share load by their ratings and droops.

Two sources have one frequency if (frequency drop * rating) / rating is the same for both. The program has the product
in the brackets, so the equation is linear only while the two ratings keep their ratio. To let that ratio change, the
equation is replaced by its tangent at the present point, which is trusted for a small change.
"""

import numpy as np

from pp_blackstart.search.dispatch.droop_limits import SynchronousPairs
from pp_blackstart.search.dispatch.linear_program import Entries, Linear, LinearProgram
from pp_blackstart.search.dispatch.size_vector import MVA, MWH, is_new, sizes_of
from pp_blackstart.search.solver.highs import GrowingLp
from pp_blackstart.study.design import Design


class LoadSharing:
    """The load sharing in all scenarios of a program. At first the ratings keep the ratios that the design has."""

    def __init__(
        self,
        program: LinearProgram,
        solver: GrowingLp,
        design: Design,
        size_columns: np.ndarray,
        scenarios: list[SynchronousPairs],
        *,
        sizes_vary: bool,
        preference: float,
    ) -> None:
        """`preference` is the tiny cost of a difference between the durations (MWh / MVA) of two new batteries."""
        self._solver = solver
        self._size_columns = size_columns
        # These four have an entry for each pair of sources in each step of each scenario.
        self._first = np.concatenate([pairs.first for pairs in scenarios])
        self._second = np.concatenate([pairs.second for pairs in scenarios])
        self._first_drop = Linear.stack([pairs.first_drop for pairs in scenarios])
        self._second_drop = Linear.stack([pairs.second_drop for pairs in scenarios])
        # The distinct pairs whose ratio the program could change, as (2, pairs).
        self._sized_pairs = np.zeros((2, 0), int)
        if sizes_vary:
            self._sized_pairs = np.unique(np.array([self._first, self._second]), axis=1)

        mva = sizes_of(design)[MVA]
        first_drop_hz = self._first_drop * (1 / mva[self._first])
        second_drop_hz = self._second_drop * (1 / mva[self._second])
        self._frequency_rows = program.add_equations(Entries.of(first_drop_hz - second_drop_hz))

        def difference_per_mva(columns: np.ndarray) -> Linear:
            """Return, for each of the sized pairs, the difference of a size divided by the design's rating."""
            first, second = (Linear.of(columns[sources]) * (1 / mva[sources]) for sources in self._sized_pairs)
            return first - second

        self._ratio_rows = program.add_equations(Entries.of(difference_per_mva(size_columns[MVA])))

        # New batteries that share load can split their capacity in many ways. Equal durations suit most switching.
        first_is_new, second_is_new = is_new(design)[self._sized_pairs]
        both_new = first_is_new & second_is_new
        duration_gap = program.add_signed(np.ones(len(both_new), bool), most=np.inf, preference=preference * both_new)
        self._duration_rows = program.add_equations(Entries.of(difference_per_mva(size_columns[MWH]) - duration_gap))

    @property
    def ties_ratings(self) -> bool:
        """Whether it ties together any ratings that the program may change."""
        return bool(self._sized_pairs.size)

    def suspend(self) -> None:
        """Let the sources have any frequencies and their ratings any ratios, until `resume` is called."""
        self._bound(np.append(self._frequency_rows, self._ratio_rows), -np.inf, np.inf)

    def resume(self) -> None:
        """Enforce the rows again."""
        self._bound(np.append(self._frequency_rows, self._ratio_rows), 0.0, 0.0)

    def linearize(self, point: np.ndarray, ratio_change: float) -> None:
        """Write the rows for the ratings at this point, and let the ratio of two ratings change by this share."""
        solver, columns = self._solver, self._size_columns
        mva = point[columns[MVA]]
        # With fixed ratios the equation is exact, and needs no term for the change of the ratings.
        drop_hz = np.zeros(len(self._first))
        if ratio_change > 0:
            drop_hz = self._first_drop.at(point) / mva[self._first]
        sized_first, sized_second = self._sized_pairs
        sides = [(1, self._first, self._first_drop, sized_first), (-1, self._second, self._second_drop, sized_second)]
        for sign, sources, drops, sized in sides:
            entries = Entries.of(drops * (sign / mva[sources]))
            exists = entries.columns > 0
            rows = self._frequency_rows[entries.rows]
            solver.set_coefficients(rows[exists], entries.columns[exists], entries.values[exists])
            solver.set_coefficients(self._frequency_rows, columns[MVA, sources], -sign * drop_hz / mva[sources])
            solver.set_coefficients(self._ratio_rows, columns[MVA, sized], sign / mva[sized])
            solver.set_coefficients(self._duration_rows, columns[MWH, sized], sign / mva[sized])
        self._bound(self._ratio_rows, -ratio_change, ratio_change)

    def _bound(self, rows: np.ndarray, lower: float, upper: float) -> None:
        self._solver.set_row_bounds(rows, np.full(len(rows), lower), np.full(len(rows), upper))
