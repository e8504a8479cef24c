"""Studies that go on from earlier plans."""

import copy
import inspect

import pandapower as pp
import pytest

import pp_blackstart as bs
from pp_blackstart.compare import sweep
from tests.helpers.feeders import priced_study, solve
from tests.helpers.paths import SAVED_NETS

EXACT = {"gap": 0, "ac_safe": False, "progress": False}


@pytest.mark.parametrize("study", [bs.sensitivity, bs.investment_curve, bs.compare_designs])
def test_each_study_takes_the_keywords_of_allocate(study):
    left_out = {"extra"} if study is bs.compare_designs else set()
    assert set(inspect.getfullargspec(study).kwonlyargs) == set(bs.allocate.__kwdefaults__) - left_out


def test_a_sensitivity_has_the_plans_of_single_solves_and_each_starts_from_the_last(monkeypatch):
    """`allocate` is watched, since a result does not show which plan its search began with."""
    (net, scenarios), calls = priced_study(), []

    def allocate(net, scenarios, **options):
        calls.append((net, options["start"]))
        return bs.allocate(net, scenarios, **options)

    monkeypatch.setattr(sweep, "allocate", allocate)
    before = pp.to_json(net)
    table = bs.sensitivity(net, scenarios, "outages_per_year", [2, 0.5, 4])
    assert pp.to_json(net) == before
    (first, first_start), (second, second_start), (_, third_start) = calls
    assert first_start is None and second_start is first and third_start is second
    assert (table.outages_per_year.tolist(), table.buses.tolist()) == ([2, 0.5, 4], ["depot", "", "depot"])
    # The saving of an outage is 35,250, and the equipment costs 32,376 a year.
    assert table.saving.tolist() == pytest.approx([37_666, 0, 107_707], abs=1)


def test_a_budget_below_the_catalogue_is_a_reason_in_a_sensitivity_and_a_size_below_it_an_error_on_the_curve():
    table = bs.sensitivity(*priced_study(), "budget_money", [1000, None], **EXACT)
    assert ("budget_money is 1,000" in table.status[0], table.investment[1]) == (True, pytest.approx(250_000))
    assert "No entry" in bs.sensitivity(*priced_study(), "bess_max_mva", [0.2], **EXACT).status[0]
    with pytest.raises(bs.BlackstartError, match="budget_mva is"):
        bs.investment_curve(*priced_study(budget_mva=0.2), [1e6], **EXACT)


@pytest.mark.parametrize(
    ("setting", "values", "message"),
    [
        ("outages_a_year", [1], "Did you mean outages_per_year"),
        ("step_min", [15, -1], "above 0"),
        ("rules", "paper", "must list"),
    ],
)
def test_a_bad_sensitivity_is_refused_before_any_solve(setting, values, message, monkeypatch):
    """Without `allocate`, a solve before the refusal would be a NameError."""
    monkeypatch.delattr(sweep, "allocate")
    with pytest.raises(bs.BlackstartError, match=message):
        bs.sensitivity(*priced_study(), setting, values)


def test_two_plans_side_by_side(caplog):
    (first, scenarios), (second, _) = priced_study(), priced_study(outages_per_year=0.5)
    solve(bs.allocate, first, scenarios), solve(bs.allocate, second, scenarios)
    table = bs.compare_plans(first, pp.from_json_string(pp.to_json(second)))
    assert table.attrs["differs"] == ["outages_per_year"]
    assert table.loc["investment"].tolist() == pytest.approx([250_000, 0, -250_000])
    assert table.loc[["bus depot: max_e_mwh", "smart switch 0"]].to_numpy().tolist() == [[1, 0, -1]] * 2
    assert "do not measure the same" not in caplog.text
    bs.configure(dearer := copy.deepcopy(first), price_per_ssw=1)
    dearer.segment["price_per_site"] = 5.0
    assert bs.compare_plans(first, dearer).attrs["differs"] == ["price_per_ssw", "net.segment"]
    old = pp.from_json(str(SAVED_NETS / "format_1.json"))
    with pytest.raises(bs.BlackstartError, match="USD and EUR"):
        bs.compare_plans(old, first)
    bs.configure(dollars := copy.deepcopy(first), currency="USD")
    assert bs.compare_plans(old, dollars).loc["total_cost"].isna().tolist() == [True, False, True]
    assert "do not measure the same" in caplog.text
    with pytest.raises(bs.BlackstartError, match=r"second net cannot be compared\. The net holds no plan"):
        bs.compare_plans(first, priced_study()[0])
