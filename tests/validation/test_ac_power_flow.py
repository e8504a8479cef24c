"""The built-in AC power flow, with which the search replays its plans."""

import numpy as np
import pandapower as pp
import pytest

from pp_blackstart.study.power_flow.ac_case import AcCase
from pp_blackstart.study.power_flow.nodal_solver import NodalSolver
from tests.helpers.feeders import add_load, add_trafo, field, outage
from tests.helpers.studies import study_of


def test_one_phase_stands_for_a_balanced_feeder_and_equal_cases_are_solved_alike():
    net = field((0.3,), (0.2, 0.4), km=8)
    add_trafo(net, 2, low := pp.create_bus(net, 0.4), shift_degree=150, vector_group="Dyn")
    net.load.loc[add_load(net, low, 0.3, mvar=0.1), "type"] = "delta"
    feeder, none = study_of(net, outage()).feeder, np.zeros(0)
    live, closed = np.ones(len(feeder.segments), bool), np.ones(len(feeder.links), bool)
    source = {0: (1, np.full(3, 0.05 + 0.02j))}
    cases = [AcCase(live, closed, np.full(4, load), none, none, {0: 1.02}, source) for load in (1.0, 0.5, 1.0, 1.4)]
    for case, flow in zip(cases, NodalSolver(feeder, one_phase=True).solve_all(cases), strict=True):
        expected = NodalSolver(feeder).solve(case)
        assert flow.voltage == pytest.approx(expected.voltage, abs=1e-6)
        assert flow.loading == pytest.approx(expected.loading, abs=1e-6)
        assert flow.slack_power[0] == pytest.approx(expected.slack_power[0], abs=1e-6)


def test_the_built_in_power_flow_ends_where_round_off_stalls_it():
    """No change of voltage is below a negative tolerance, so only the stall can end the iteration."""
    feeder, none = study_of(field((1.0,), km=10), outage()).feeder, np.zeros(0)
    case = AcCase(np.ones(2, bool), np.ones(1, bool), np.ones(1), none, none, {0: 1.0}, {})
    flow = NodalSolver(feeder, tolerance_pu=-1).solve(case)
    assert flow is not None
    # 1 MW behind 3 + 4j ohm: the squared voltage solves v**2 - (1 - 2 R P) v + |Z P|**2 = 0.
    squared_pu = np.roots([1, 0.06 - 1, 0.05**2]).max()
    assert np.abs(flow.voltage[1]) == pytest.approx([squared_pu**0.5] * 3, abs=1e-6)
