"""What all parts of one scenario's block of the linear program need to know."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_blackstart.search.dispatch.linear_program import LinearProgram
from pp_blackstart.study.design import Design
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Switching
from pp_blackstart.study.study import Study


@dataclass(frozen=True, eq=False)
class ScenarioContext:
    """One scenario with its switching, and the program to which its rows and columns are added.

    Attributes:
        size_columns: The columns of the sources' ratings and capacities, as (2, sources). All scenarios share them.
        one_phase: Whether the feeder is balanced, so that phase a stands for all three.
        weight: The scenario's weight in the objective.
        preference: The tiny cost of one MW in one step that chooses between equally good points.
    """

    program: LinearProgram
    study: Study
    design: Design
    size_columns: np.ndarray
    scenario: Scenario
    switching: Switching
    one_phase: bool
    weight: float
    preference: float

    @cached_property
    def island_labels(self) -> np.ndarray:
        """A label for each segment in each step, which is the same where links that carry power join them."""
        return self.study.topology.island_labels(self.switching.carrying)

    @cached_property
    def synchronous_labels(self) -> np.ndarray:
        """Like `island_labels`, but a link also joins in the step in which it synchronizes and carries nothing yet."""
        return self.study.topology.island_labels(self.switching.closed)

    @cached_property
    def on_grid(self) -> np.ndarray:
        """Whether a grid supplies each segment in each step."""
        return self.study.topology.on_grid(self.island_labels, self.switching.live)

    @cached_property
    def source_segments(self) -> np.ndarray:
        """The segment of each source."""
        return self.study.feeder.bus_segments[[battery.bus for battery in self.design.batteries]]

    @cached_property
    def is_generator(self) -> np.ndarray:
        """Whether each source burns fuel."""
        return np.array([battery.fuelled for battery in self.design.batteries], bool)

    @cached_property
    def runs_in_island_of(self) -> np.ndarray:
        """For (sources, sources, steps), whether the second source runs in the island of the first."""
        labels = self.island_labels[self.source_segments]
        return (labels == labels[:, None]) & self.switching.running

    @cached_property
    def source_steps(self) -> np.ndarray:
        """A running number for each pair of a source and a step, as (sources, steps)."""
        running = self.switching.running
        return np.arange(running.size).reshape(running.shape)
