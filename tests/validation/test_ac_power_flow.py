"""What the search asks of AC: a quick power flow, and the error at a voltage limit."""

import numpy as np
import pandapower as pp
import pytest

from pp_blackstart.study.power_flow.ac_case import AcCase
from pp_blackstart.study.power_flow.nodal_solver import NodalSolver
from pp_blackstart.support.factors import LruCache
from tests.helpers.feeders import add_load, add_trafo, field, outage
from tests.helpers.studies import study_of


def test_one_phase_stands_for_a_balanced_feeder_and_equal_cases_are_solved_alike():
    net = field((0.3,), (0.2, 0.4), km=8)
    add_trafo(net, 2, low := pp.create_bus(net, 0.4), shift_degree=150, vector_group="Dyn")
    net.load.loc[add_load(net, low, 0.3, mvar=0.1), "type"] = "delta"
    feeder, none = study_of(net, outage()).feeder, np.zeros(0)
    live, closed = np.ones(len(feeder.segments), bool), np.ones(len(feeder.links), bool)
    source = {0: (1, np.full(3, 0.05 + 0.02j))}
    cases = [AcCase(live, closed, np.full(4, own), none, none, {0: 1.02}, source) for own in (1.0, 0.5, 1.0, 1.4)]
    for case, flow in zip(cases, NodalSolver(feeder, one_phase=True).solve_all(cases), strict=True):
        expected = NodalSolver(feeder).solve(case)
        assert flow.voltage == pytest.approx(expected.voltage, abs=1e-6)
        assert flow.loading == pytest.approx(expected.loading, abs=1e-6)
        assert flow.slack_power[0] == pytest.approx(expected.slack_power[0], abs=1e-6)


def test_the_store_of_factors_drops_what_was_used_longest_ago():
    store, made = LruCache(5), []
    for key, size in (("a", 2), ("b", 2), ("a", 2), ("c", 2), ("a", 2), ("b", 2), ("large", 9), ("large", 9)):
        store.get(key, lambda key=key: made.append(key), size)
    assert made == ["a", "b", "c", "b", "large"]
