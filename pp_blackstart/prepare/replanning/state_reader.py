"""From the user's `State` to the `InitialState` of a study, with notes on what the state leaves open."""

from dataclasses import replace

import pandapower as pp

from pp_blackstart.prepare.replanning.state import State
from pp_blackstart.prepare.replanning.state_loads import read_load_histories
from pp_blackstart.prepare.replanning.state_remarks import Remarks
from pp_blackstart.prepare.replanning.state_sources import read_charges, with_outputs
from pp_blackstart.prepare.replanning.state_topology import StateTopology
from pp_blackstart.study.study import Study


def begin_in_state(net: pp.pandapowerNet, study: Study, state: State) -> tuple[Study, list[str]]:
    """Return the study that begins in this state, and notes. A state that contradicts itself is an error.

    The state has indices in place of names, and the study's initial state has its minute and its step already.
    """
    remarks = Remarks(net)
    topology = StateTopology(net, study, state, remarks)
    initial_state = replace(
        study.initial_state,
        live=frozenset(topology.live),
        closed=frozenset(topology.closed),
        soc_percent=read_charges(study, state, topology.running, remarks),
        load_histories=read_load_histories(study, state, topology.live, remarks),
        links_to_open=frozenset(topology.links_to_open()),
    )
    initial_state = with_outputs(replace(study, initial_state=initial_state), state, topology, remarks)
    feeder, existing = initial_state.apply_to(study.feeder, study.existing)
    return replace(study, feeder=feeder, existing=existing, initial_state=initial_state), remarks.notes
