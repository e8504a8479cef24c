"""The search's AC check: whether a schedule holds in AC, and how far its lossless values are from the AC ones.

That distance at each limit becomes a reserve, which is the part of the limit that the next schedule keeps free.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pp_blackstart.physics.flow import required_phase_mva
from pp_blackstart.study.design import Design
from pp_blackstart.study.power_flow import feeder_flow
from pp_blackstart.study.power_flow.nodal_solver import NodalSolver
from pp_blackstart.study.power_flow.segment_flow import branch_gain
from pp_blackstart.study.solution.schedule import Reserves, Schedule
from pp_blackstart.study.study import Study
from pp_blackstart.validation.ac.replay import AcReplay
from pp_blackstart.validation.ac.symmetry import is_balanced, is_transposed, unequal_branches

# A safe schedule passes with `verify`'s tolerances divided by this, which leaves five eighths of them. The rest is a
# margin, since the engines of `verify` differ a little from the built-in power flow.
_STRICTNESS = 1.6
# Smaller errors need no reserve. Without this, a grid that sits at its own voltage limit could feed nothing.
_NEGLIGIBLE_PU = 0.001
# The power flows converge to this, which is far below what `verify` tolerates.
_CONVERGENCE_PU = 1e-5


@dataclass(frozen=True, eq=False)
class AcOutcome:
    """What the AC check finds of one schedule.

    Attributes:
        replays: The schedule in each of the check's power flows.
    """

    replays: Sequence[AcReplay]

    @cached_property
    def is_safe(self) -> bool:
        """Whether all steps pass in all power flows, with a margin to spare."""
        return not any(replay.problems(_STRICTNESS) for replay in self.replays)

    @cached_property
    def errors(self) -> Reserves:
        """By how much AC is worse than the lossless schedule at each limit, in the worst of the power flows."""
        first = self.replays[0]
        drawn = feeder_flow.drawn_power(first.study, first.design, first.scenario, first.schedule)
        flows, root_power = feeder_flow.branch_flows(first.study, drawn, first.schedule.flow)
        loading = feeder_flow.branch_loading(first.study, flows)
        return largest_reserves([_errors(replay, loading, root_power) for replay in self.replays])


class AcCheck:
    """Replays the schedules of one study in the built-in AC power flow."""

    def __init__(self, study: Study) -> None:
        self.study = study

    @cached_property
    def power_flows(self) -> list[NodalSolver]:
        """The power flows in which a schedule has to hold.

        The first sees the net as it is. If `verify` can use `runpp_3ph` on the net, and that would transpose lines
        which are not, then a second one has them transposed too.
        """
        feeder = self.study.feeder
        make_solver = partial(NodalSolver, feeder, one_phase=is_balanced(feeder), tolerance_pu=_CONVERGENCE_PU)
        solvers = [make_solver(transpose=False)]
        if not is_transposed(feeder) and not unequal_branches(feeder):
            solvers.append(make_solver(transpose=True))
        return solvers

    def check(self, design: Design, position: int, schedule: Schedule) -> AcOutcome:
        """Replay the schedule of the scenario at this position in each power flow."""
        scenario = self.study.scenarios[position]
        return AcOutcome([AcReplay(self.study, design, scenario, schedule, solver) for solver in self.power_flows])


def largest_reserves(reserves: Sequence[Reserves]) -> Reserves:
    """Return the largest of these reserves, for each limit and step by itself."""
    arrays_by_limit = zip(*(reserve.arrays() for reserve in reserves), strict=True)
    return Reserves(*(np.max(arrays, axis=0) for arrays in arrays_by_limit))


def _errors(replay: AcReplay, planned_loading: np.ndarray, planned_root_power: np.ndarray) -> Reserves:
    """Return by how much one replay is worse than its schedule at each limit, and 0 where it is better.

    Args:
        planned_loading: Each branch's share of its rating in the lossless flow.
        planned_root_power: What each segment takes at its root in that flow, which for a grid's is the grid's power.
    """
    lower_by_pu = np.nan_to_num(replay.schedule.vm_pu - replay.vm_pu)
    # A current grows as the voltage falls. What a branch lacks at its rating is that share of the rating.
    loading = np.nan_to_num(replay.loading - planned_loading) / np.fmax(replay.loading, 1)
    return Reserves(
        low_pu=_voltage_reserve(lower_by_pu),
        high_pu=_voltage_reserve(-lower_by_pu),
        window_pu=_voltage_reserve(_window_errors(replay, lower_by_pu)),
        loading=loading.clip(min=0),
        mva=_power_errors(replay, planned_root_power).clip(min=0),
        mwh=_energy_errors(replay).clip(min=0),
    )


def _voltage_reserve(error_pu: np.ndarray) -> np.ndarray:
    """Return the reserve for an error in voltage.

    It has single precision to save memory: each candidate keeps its own, with a cell for each bus, phase and step.
    """
    return (error_pu - _NEGLIGIBLE_PU).clip(min=0).astype(np.float32)


def _window_errors(replay: AcReplay, lower_by_pu: np.ndarray) -> np.ndarray:
    """Return by how much more than planned each side of a link that synchronizes lies above its other side."""
    errors = np.zeros(Reserves.zero(replay.study).window_pu.shape)
    for link in np.flatnonzero(replay.schedule.synchronizing.any(axis=1)):
        branch = replay.study.feeder.links[link].branch
        first, second = branch.ends
        ratio = np.sqrt(branch_gain(branch).sum(axis=1))[:, None]
        second_gains_pu = ratio * lower_by_pu[first] - lower_by_pu[second]
        errors[link] = -second_gains_pu, second_gains_pu
    return errors


def _power_errors(replay: AcReplay, planned_root_power: np.ndarray) -> np.ndarray:
    """Return how many more MVA of rating than planned each source and each grid needs, by slot and step."""
    study, output, grids = replay.study, replay.schedule.output, replay.study.topology.grid_segments
    errors = np.zeros(Reserves.zero(study).mva.shape)
    planned_source_mva = 3 * np.hypot(output[:, :3], output[:, 3:]).max(axis=1)
    errors[study.slots_of(replay.design)] = replay.source_mva - planned_source_mva
    errors[grids] = 3 * (np.abs(replay.grid_power).max(axis=1) - required_phase_mva(planned_root_power[grids]))
    return errors


def _energy_errors(replay: AcReplay) -> np.ndarray:
    """Return how many more MWh than planned each source has used, by slot and step."""
    errors = np.zeros(Reserves.zero(replay.study).mwh.shape)
    capacity_mwh = np.array([battery.max_e_mwh for battery in replay.design.batteries])[:, None]
    missing_percent = replay.planned_soc_percent - replay.soc_percent
    errors[replay.study.slots_of(replay.design)] = missing_percent / 100 * capacity_mwh
    return errors
