"""The charge, output and frequency of the sources in a state."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pp_blackstart.prepare.replanning.state import State
from pp_blackstart.prepare.replanning.state_remarks import Remarks, key_of
from pp_blackstart.prepare.replanning.state_topology import StateTopology
from pp_blackstart.study.design import Battery
from pp_blackstart.study.element_keys import element_key
from pp_blackstart.study.feeder import Injection
from pp_blackstart.study.initial_state import InitialState, LoadHistory, SourceKey
from pp_blackstart.study.limits.frequency_limits import step_limits
from pp_blackstart.study.scenario import per_step
from pp_blackstart.study.study import Study

# Outputs are believed if they miss their island's load by no more than this share of its ratings. The value is a
# choice, which leaves room for the island's losses.
_BELIEVED_MISMATCH = 0.02
# A margin for the rounding of a saved file, in points of charge.
_ROUNDING_PERCENT = 1e-6


def read_charges(study: Study, state: State, running: Sequence[Battery], remarks: Remarks) -> dict[SourceKey, float]:
    """Return the charge or fuel in percent that the state gives for sources and stores."""
    by_table = {"bess_gfm": state.soc_percent, "gen_gfm": state.fuel_percent, "storage": state.storage_percent}
    charges: dict[SourceKey, float] = {
        (table, row): percent for table, rows in by_table.items() for row, percent in rows.items()
    }
    units: list[Battery | Injection] = [*study.existing.batteries, *(store.injection for store in study.feeder.stores)]
    missing = [key_of(unit) for unit in units if (unit.table, unit.index) not in charges]
    remarks.note(missing, "The state has no charge or fuel for {}. It is taken to be as when the outage began.")

    least_percent = study.settings.soc_min_percent
    batteries = {element_key("bess_gfm", row): percent for row, percent in state.soc_percent.items()}
    like_fractions = [key for key, percent in batteries.items() if 0 < percent <= 1 < least_percent]
    remarks.note(like_fractions, "The state of charge of {} is 1 or less, and is used so. It is in percent.")
    too_low = [key for key, percent in batteries.items() if percent < least_percent - _ROUNDING_PERCENT]
    remarks.note(too_low, "The charge of {} is below soc_min_percent, so no more is taken from it.")

    # A plan may run a generator dry just as a step ends, so a state that comes from a plan may have that.
    if state.scenario is None:
        dry = [key_of(source) for source in running if source.fuelled and state.fuel_percent.get(source.index) == 0]
        remarks.refuse(dry, "has {} running without fuel")
    return charges


def with_outputs(study: Study, state: State, topology: StateTopology, remarks: Remarks) -> InitialState:
    """Return the study's initial state with the output of each running source and the frequency of each island."""
    p_mw: dict[SourceKey, float] = {}
    drop_hz: dict[int, float] = {}
    on_grid = study.topology.reachable(topology.grids, topology.closed)
    for first in topology.running:
        if (first.table, first.index) in p_mw:
            continue
        island = study.topology.reachable([study.feeder.segment_of(first)], topology.closed)
        sources = [source for source in topology.running if study.feeder.segment_of(source) in island]
        outputs_mw = np.array([state.p_mw.get(key_of(source), 0.0) for source in sources])
        if island[0] not in on_grid:
            outputs_mw, island_drop_hz = _balance_island(study, state, island, sources, outputs_mw, remarks)
            drop_hz |= dict.fromkeys(island, island_drop_hz)
        for source, output_mw in zip(sources, outputs_mw, strict=True):
            p_mw[source.table, source.index] = float(np.clip(output_mw, -source.sn_mva, source.sn_mva))
    return replace(study.initial_state, p_mw=p_mw, frequency_drop_hz=drop_hz)


def _balance_island(
    study: Study,
    state: State,
    island: Sequence[int],
    sources: Sequence[Battery],
    outputs_mw: np.ndarray,
    remarks: Remarks,
) -> tuple[np.ndarray, float]:
    """Return the outputs of an island's sources, and how far its frequency is below nominal.

    Where the stated outputs cannot meet the island's load, as after an edit, the sources share the rest by their droop.
    """
    settings, nominal_hz = study.settings, study.feeder.f_hz
    ratings_mva = np.array([source.sn_mva for source in sources])
    pu_per_hz = [step_limits(study, source.controller, source, beside_battery=False).pu_per_hz for source in sources]
    mw_per_hz = ratings_mva * pu_per_hz
    stated_drops_hz = [nominal_hz - state.f_hz.get(key_of(source), nominal_hz) for source in sources]
    drop_hz = mw_per_hz @ stated_drops_hz / mw_per_hz.sum()

    missing_mw = float(np.clip(outputs_mw.sum(), *_output_range(study, island)) - outputs_mw.sum())
    if abs(missing_mw) > _BELIEVED_MISMATCH * ratings_mva.sum():
        outputs_mw = outputs_mw + missing_mw * mw_per_hz / mw_per_hz.sum()
        drop_hz += missing_mw / mw_per_hz.sum()
        remarks.note(
            [key_of(source) for source in sources],
            f"By its island's load, the output of {{}} is taken as {outputs_mw.sum():.3g} MW.",
        )
    return outputs_mw, float(np.clip(drop_hz, nominal_hz - settings.f_max_hz, nominal_hz - settings.f_min_hz))


def _output_range(study: Study, island: Sequence[int]) -> tuple[float, float]:
    """Return the least and the most that an island's sources can have given in the step before the first.

    That is a range, since the state does not say what PV and storage gave. The first scenario's profiles count.
    """
    feeder, scenario = study.feeder, study.scenarios[0]
    previous_step = max(study.time.first_step - 1, 0)

    def is_inside(element: Injection) -> bool:
        return feeder.segment_of(element) in island

    def profile_mw(element: Injection, usual_profile: float | Sequence[float]) -> float:
        profile = scenario.profiles.get(key_of(element), usual_profile)
        return float(element.mw * per_step(profile, study.time.end_step)[previous_step])

    drawn_mw = sum(shunt.mw for shunt in feeder.shunts if is_inside(shunt))
    for k, load in enumerate(feeder.loads):
        if is_inside(load):
            blocks = study.initial_state.load_histories[k]
            surging_blocks = sum(_with_surge(study, block) for block in blocks if block.on)
            drawn_mw += profile_mw(load, scenario.load) * surging_blocks / study.demand.block_counts[k]
    pv_mw = sum(profile_mw(generator, scenario.pv) for generator in feeder.generators if is_inside(generator))
    storage_mw = sum(store.max_mw for store in feeder.stores if is_inside(store.injection))
    return drawn_mw - pv_mw - storage_mw, drawn_mw + storage_mw


def _with_surge(study: Study, block: LoadHistory) -> float:
    """Return what a block that is on drew in the step before the first, as a multiple of its usual power."""
    # The margin keeps a whole number of steps from being rounded down.
    whole_steps_on = int(block.on_min / study.settings.step_min + 1e-9)
    age = max(whole_steps_on - 1, 0)
    surge = study.demand.surge[age] if age < len(study.demand.surge) else 0.0
    return 1 + study.demand.coldness(block) * surge
