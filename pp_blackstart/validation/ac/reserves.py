"""Measure how far the lossless plan is from AC, which is how much of each limit it has to keep free."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pp_blackstart.physics.flow import required_phase_mva
from pp_blackstart.study.feeder import Design
from pp_blackstart.study.power_flow import feeder_flow
from pp_blackstart.study.power_flow.nodal_solver import NodalSolver
from pp_blackstart.study.power_flow.segment_flow import branch_gain
from pp_blackstart.study.solution.schedule import Reserves, Schedule
from pp_blackstart.study.study import Study
from pp_blackstart.validation.ac.replay import AcReplay
from pp_blackstart.validation.ac.symmetry import is_balanced, is_transposed, unequal_branches

# Reserves grow until a plan needs only a share of verify's tolerances, since its engines differ a little from this one.
STRICTNESS = 1.6
# Smaller errors need no reserve. Without this, a grid that sits at its own voltage limit could feed nothing.
_NEGLIGIBLE_PU = 0.001
# Far below what `verify` tolerates.
_JUDGES_PU = 1e-5


@dataclass(frozen=True, eq=False)
class AcOutcome:
    """What the judges find of one schedule."""

    replays: Sequence[AcReplay]

    @cached_property
    def is_safe(self) -> bool:
        """Whether all steps pass with room to spare."""
        return not any(replay.problems(STRICTNESS) for replay in self.replays)

    @cached_property
    def errors(self) -> Reserves:
        """By how much AC is worse at each limit."""
        first = self.replays[0]
        drawn = feeder_flow.drawn_power(first.study, first.design, first.scenario, first.schedule)
        flows, supplied = feeder_flow.branch_flows(first.study, drawn, first.schedule.flow)
        loading = feeder_flow.branch_loading(first.study, flows)
        return largest_reserves([_errors(replay, loading, supplied) for replay in self.replays])


class AcCheck:
    def __init__(self, study: Study) -> None:
        self.study = study

    @cached_property
    def power_flows(self) -> list[NodalSolver]:
        """The first sees the net as it is. Where `runpp_3ph` serves for it, a second has its lines transposed."""
        feeder = self.study.feeder
        both = not is_transposed(feeder) and not unequal_branches(feeder)
        judge = partial(NodalSolver, feeder, one_phase=is_balanced(feeder), tolerance_pu=_JUDGES_PU)
        return [judge(transpose=transpose) for transpose in (False, True)[: 1 + both]]

    def check(self, design: Design, s: int, schedule: Schedule) -> AcOutcome:
        return AcOutcome(
            [AcReplay(self.study, design, self.study.scenarios[s], schedule, own) for own in self.power_flows]
        )


def largest_reserves(reserves: Sequence[Reserves]) -> Reserves:
    return Reserves(*(np.max(arrays, axis=0) for arrays in zip(*(own.arrays() for own in reserves), strict=True)))


def _errors(replay: AcReplay, planned_loading: np.ndarray, supplied: np.ndarray) -> Reserves:
    study, schedule = replay.study, replay.schedule
    lower = np.nan_to_num(schedule.vm_pu - replay.vm_pu)
    (mva, mwh), places = np.zeros((2, *Reserves.zero(study).mva.shape)), study.slots_of(replay.design)
    mva[places] = replay.battery_mva - 3 * np.hypot(schedule.output[:, :3], schedule.output[:, 3:]).max(axis=1)
    mva[study.topology.grid_segments] = 3 * (
        np.abs(replay.grid).max(axis=1) - required_phase_mva(supplied[study.topology.grid_segments])
    )
    mwh[places] = (
        (replay.planned_soc_percent - replay.soc_percent)
        / 100
        * np.array([b.max_e_mwh for b in replay.design.batteries])[:, None]
    )
    # A current grows as the voltage falls. What a branch lacks at its rating is that share of the rating.
    loading = np.nan_to_num(replay.loading - planned_loading) / np.fmax(replay.loading, 1)
    window = np.zeros(Reserves.zero(study).window_pu.shape)
    for e in np.flatnonzero(schedule.synchronizing.any(axis=1)):
        branch = study.feeder.links[e].branch
        shift = np.sqrt(branch_gain(branch).sum(axis=1))[:, None] * lower[branch.ends[0]] - lower[branch.ends[1]]
        window[e] = -shift, shift
    voltages = (lower, -lower, window)
    errors = (*(own - _NEGLIGIBLE_PU for own in voltages), loading, mva, mwh)
    # Each draft keeps its own, and those of voltages have a cell for each bus, phase and step.
    return Reserves(*(error.clip(min=0).astype(np.float32 if error.ndim > 2 else float) for error in errors))
