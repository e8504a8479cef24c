"""Notes on the slips and defaults that would otherwise shape a plan unseen."""

import pytest

import pp_blackstart as bs
from pp_blackstart.prepare.prepare_study import prepare_study
from pp_blackstart.tables.working_copy import working_copy
from tests.helpers.feeders import chain, outage, solve
from tests.helpers.tiers import slow


def notes(net, buying=True):
    return " ".join(prepare_study(working_copy(net, buying=buying), outage(), buying=buying)[1])


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"budget_mwh": 2.5}, "budget_mwh allows 2 new batteries at most, as bess_min_mwh is 1 by default"),
        slow({"budget_mwh": 0.5}, "budget_mwh allows 1 new battery at most, as bess_min_mwh is 0.5 by default"),
        ({"budget_mva": 0.25}, "budget_mva allows 2 new batteries at most, as bess_min_mva is 0.1 by default"),
        ({"budget_mwh": 3}, None),
        ({"budget_mwh": 2.5, "bess_min_mwh": 1}, None),
    ],
)
def test_a_default_least_size_that_limits_the_sites_is_named(settings, said):
    # The defaults are 0.1 MVA and 1 MWh for this much load.
    net = chain((1.49,), (1,), (1,), **{"bess_min_mva": None, "bess_min_mwh": None} | settings)
    if said:
        assert said in notes(net)
    else:
        assert "at most" not in notes(net)
    assert "at most" not in notes(net, buying=False)


def test_a_missed_deadline_names_the_least_size_that_uses_the_budget_up():
    net = chain((0.1,), (0.1,), n_steps=3, critical_within_min=0, budget_mva=2, budget_mwh=1, bess_min_mwh=1)
    with pytest.raises(bs.BlackstartError, match=r"budget_mwh \(1\) binds, as each of 2 batteries needs bess_min_mwh"):
        solve(bs.allocate, net, outage())
    bs.configure(net, bess_min_mwh=0.5)
    assert solve(bs.allocate, net, outage()).scenarios.all_critical_on_min.tolist() == [0]


@pytest.mark.parametrize("column", ["Critical", slow("is_critical"), slow("critical ")])
def test_a_column_that_is_nearly_called_critical_is_named(column):
    net = chain((0.1, 0.2))
    assert "is not read" not in notes(net)
    net.load = net.load.rename(columns={"critical": column})
    assert f"net.load: the column {column!r} is not read" in notes(net)


def test_a_net_without_a_power_flow_names_its_largest_load():
    assert "The largest load is row 1 of net.load, with 300 MW" in notes(chain((0.1, 300, 0.2)))
