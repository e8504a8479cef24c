"""Replay one scenario in an AC power flow, and judge each step."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import compress
from typing import Protocol

import numpy as np

from pp_blackstart.physics.flow import PHASORS
from pp_blackstart.study.feeder import Design
from pp_blackstart.study.power_flow.ac_case import AcCase, AcFlow, ac_cases, turns_matrix
from pp_blackstart.study.power_flow.nodal_solver import NodalSolver
from pp_blackstart.study.power_flow.segment_flow import branch_gain
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Schedule, soc_percent
from pp_blackstart.study.study import Study
from pp_blackstart.support.errors import listing
from pp_blackstart.validation.ac.frequency_simulation import Transients, simulate

# By how much a step may miss a limit and still pass.
AC_TOLERANCE_PU, AC_TOLERANCE_RATING_SHARE, AC_TOLERANCE_SOC_POINTS, AC_TOLERANCE_HZ = 0.005, 0.01, 0.5, 0.01

# For each scenario and step that fails, why.
AcFailures = Mapping[str, Mapping[int, str]]


class Engine(Protocol):
    def solve(self, case: AcCase) -> AcFlow | None:
        """None unless there is a solution that can be believed."""


class AcReplay:
    """The last axis of each array is the step. A step without a solution has NaN voltages and the planned powers."""

    def __init__(self, study: Study, design: Design, scenario: Scenario, schedule: Schedule, engine: Engine) -> None:
        self.study, self.design, self.scenario, self.schedule = study, design, scenario, schedule
        feeder, n_steps = study.feeder, study.n_steps
        self.converged, self.engines = np.zeros(n_steps, bool), [""] * n_steps
        self.voltage = np.full((len(feeder.buses), 3, n_steps), np.nan, complex)
        self.loading = np.full((len(feeder.branches), n_steps), np.nan)
        self.output = schedule.output[:, :3] + 1j * schedule.output[:, 3:]
        self.grid = np.zeros((len(study.topology.grid_segments), 3, n_steps), complex)
        self.across, self.planned_across = np.full((2, len(feeder.links), n_steps), np.nan)
        self.is_slack = np.zeros(schedule.running.shape, bool)
        self.losses_mw = np.full(n_steps, np.nan)
        load_mw, pv_mw = (np.array([x.mw for x in own]) for own in (feeder.loads, feeder.grid_followers))
        grids = {feeder.segments[m].buses[0]: self.grid[k] for k, m in enumerate(study.topology.grid_segments)}
        self.cases = ac_cases(study, design, scenario, schedule)
        is_solved = [bool(case.slacks) for case in self.cases]
        powered = list(compress(self.cases, is_solved))
        flows = iter(engine.solve_all(powered)) if isinstance(engine, NodalSolver) else map(engine.solve, powered)
        for t, case in enumerate(self.cases):
            self.is_slack[:, t] = [on and k not in case.outputs for k, on in enumerate(schedule.running[:, t])]
            flow = next(flows) if is_solved[t] else AcFlow(self.voltage[:, :, t], np.zeros(len(self.loading)), {})
            if flow is None:
                continue
            self.converged[t], self.voltage[:, :, t], self.loading[:, t] = True, flow.voltage, flow.loading
            self.engines[t] = flow.engine
            sources = grids | {design.batteries[k].bus: self.output[k] for k in np.flatnonzero(self.is_slack[:, t])}
            for bus, power in flow.slack_power.items():
                sources[bus][:, t] = power
            supplied = (
                self.output[:, :, t].real.sum() + self.grid[:, :, t].real.sum() + pv_mw @ case.follower_multipliers
            )
            self.losses_mw[t] = supplied - load_mw @ case.load_multipliers
            for e in np.flatnonzero(schedule.synchronizing[:, t]).tolist():
                self._measure_closing(e, t, case)
        self.vm_pu = np.abs(self.voltage)
        ratings = np.array([battery.sn_mva for battery in design.batteries])[:, None]
        self.battery_mva = 3 * np.abs(self.output).max(axis=1)
        self.battery_loading = self.battery_mva / ratings
        self.soc_percent, self.planned_soc_percent = (
            np.array(
                [
                    soc_percent(study, b, scenario, p_mw, on)
                    for b, p_mw, on in zip(design.batteries, own.sum(axis=1), schedule.running, strict=True)
                ]
            ).reshape(-1, n_steps)
            for own in (self.output.real, schedule.output[:, :3])
        )

    @cached_property
    def limits(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.schedule.operating_limits(self.study, self.scenario)

    @cached_property
    def transients(self) -> Transients:
        return simulate(self.study, self.design, self.schedule)

    def _measure_closing(self, e: int, t: int, case: AcCase) -> None:
        branch = self.study.feeder.links[e].branch
        (first, second), planned = branch.ends, self.schedule.vm_pu[:, :, t]
        ratio = case.ratios(self.study.feeder).get(branch, branch.ratio)
        arriving = np.abs(turns_matrix(branch, ratio) @ self.voltage[first, :, t])
        self.across[e, t] = np.abs(arriving - np.abs(self.voltage[second, :, t])).max()
        expected = np.sqrt(branch_gain(branch, ratio) @ planned[first] ** 2)
        self.planned_across[e, t] = np.abs(expected - planned[second]).max()

    @property
    def unbalance_percent(self) -> np.ndarray:
        """The negative sequence over the positive one, at each three-phase bus."""
        with np.errstate(invalid="ignore"):
            return 100 * np.abs(PHASORS @ self.voltage / (PHASORS.conj() @ self.voltage))

    def problems(self, strictness: float = 1.0) -> dict[int, str]:
        """The steps that fail, with their worst case of each kind. `strictness` divides the tolerances."""
        found = defaultdict(list)
        for t in np.flatnonzero(~self.converged).tolist():
            found[t].append("the power flow has no solution")
        for excess, tolerance, values, names, text in self._limits():
            excess = np.nan_to_num(excess, nan=-np.inf)
            for t in np.flatnonzero(excess.max(axis=0, initial=-np.inf) > tolerance / strictness).tolist():
                k = excess[:, t].argmax()
                found[t].append(f"{names[k]} {text.format(values[k, t])}")
        return {t: "; ".join(found[t]) for t in sorted(found)}

    def _limits(self) -> Iterator[tuple[np.ndarray, float, np.ndarray, Sequence[str], str]]:
        """For each kind of limit: how far each element is beyond it, the tolerance, and the makings of a message."""
        study, feeder, s, swing = self.study, self.study.feeder, self.study.settings, self.transients
        buses = [f"bus {bus.name}" for bus in feeder.buses]
        batteries = [f"the {'generator' if b.fuelled else 'battery'} at {buses[b.bus]}" for b in self.design.batteries]
        emptiest, fullest = (
            np.array([study.charge_rules(self.scenario, b)[1:3] for b in self.design.batteries])
            .reshape(-1, 2)
            .T[:, :, None]
        )
        lowest, highest = np.fmin.reduce(self.vm_pu, axis=1), np.fmax.reduce(self.vm_pu, axis=1)
        low, high, allowed = self.limits
        yield low - lowest, AC_TOLERANCE_PU, lowest, buses, "has a low voltage of {:.3f} pu"
        yield highest - high, AC_TOLERANCE_PU, highest, buses, "has a high voltage of {:.3f} pu"
        grid_mva = np.array(
            [[study.breaches.grid_mva.get(m, s.grid_mva or np.inf)] for m in study.topology.grid_segments]
        )
        grid = 3 * np.abs(self.grid).max(axis=1) / grid_mva
        for loading, most, names in (
            (self.loading, allowed, [branch.label for branch in feeder.branches]),
            (self.battery_loading, 1, batteries),
            (grid, 1, [f"the grid of segment {feeder.segments[m].name}" for m in study.topology.grid_segments]),
        ):
            yield loading - most, AC_TOLERANCE_RATING_SHARE, 100 * loading, names, "is overloaded, at {:.1f} %"
        switches = [f"switch {link.name}" for link in feeder.links]
        yield self.across - s.sync_window_pu, AC_TOLERANCE_PU, self.across, switches, "closes across {:.3f} pu"
        soc, text = self.soc_percent, "has a state of charge of {:.1f} %"
        yield np.maximum(emptiest - soc, soc - fullest), AC_TOLERANCE_SOC_POINTS, soc, batteries, text
        # Under the field rules a generator has a limit of its own, and the settings' hold where a battery runs.
        bound = np.where(swing.with_battery | (not s.field_rules), 1, np.nan)
        dip = feeder.f_hz * np.array([b.max_dip_share for b in self.design.batteries])[:, None]
        for values, lower, upper, text in (
            (bound * swing.rocof_hz_per_s, -s.rocof_max_hz_per_s, s.rocof_max_hz_per_s, "sees {:.2f} Hz/s"),
            (bound * swing.nadir_hz, s.f_nadir_min_hz, s.f_nadir_max_hz, "swings to {:.2f} Hz"),
            (bound * swing.steady_hz, s.f_min_hz, s.f_max_hz, "settles at {:.2f} Hz"),
            (swing.nadir_hz, feeder.f_hz - dip, feeder.f_hz + dip, "swings to {:.2f} Hz, beyond its own limit"),
        ):
            yield np.maximum(lower - values, values - upper), AC_TOLERANCE_HZ, values, batteries, text


def describe_failures(failures: AcFailures) -> str:
    """Such as "winter_240 steps 3-5, 9; summer_60 step 2"."""
    parts = []
    for name, steps in failures.items():
        runs = np.split(np.array(list(steps)), np.flatnonzero(np.diff(list(steps)) > 1) + 1)
        spans = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
        parts.append(f"{name} step{'s' * (len(steps) > 1)} {spans}")
    return listing(parts, 20, "; ")
