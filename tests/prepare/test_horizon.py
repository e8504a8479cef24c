"""How long a plan is under the field rules."""

import numpy as np
import pytest

import pp_blackstart as bs
from tests.helpers.feeders import field, outage, served_mw, solve
from tests.helpers.tiers import slow


def planned(scenarios, n_segments=1, **settings):
    net = field(*[(0, 0.1)] * n_segments, **{"n_steps": None} | settings)
    notes = " ".join(solve(bs.restore, net, scenarios).notes)
    return served_mw(net), notes


def test_it_covers_an_outage_of_a_week():
    served, _ = planned(outage(7 * 1440))
    assert served == pytest.approx([0] * 672 + [0.1] * 8)


def test_it_covers_the_last_repair():
    served, _ = planned(outage(30, damage={"line[0]": 600}))
    assert served == pytest.approx([0] * 40 + [0.1] * 8)


def test_it_shows_the_whole_of_a_slow_return():
    served, _ = planned(outage(15), n_segments=7, switching_min=30)
    assert served[[12, 13, -1]] == pytest.approx([0.6, 0.7, 0.7])


def test_a_profile_of_whole_days_repeats():
    day = np.linspace(0.5, 1, 24)
    served, notes = planned(outage(50 * 60, load=day), step_min=60)
    assert served[50:] == pytest.approx(0.1 * day[2:6])
    assert "the profiles repeat" in notes


def test_another_profile_keeps_its_last_value_if_the_grid_needs_longer():
    served, notes = planned(outage(15, load=[1, 1, 0.5]), n_segments=3, switching_min=15)
    assert served == pytest.approx([0, 0.1, 0.1, 0.15, 0.15])
    assert "keep their last value" in notes


@pytest.mark.parametrize(
    ("scenarios", "settings"), [(outage(600, load=[1] * 4), {}), slow(outage(600), {"n_steps": 4})]
)
def test_a_horizon_that_the_user_cuts_is_named(scenarios, settings):
    served, notes = planned(scenarios, **settings)
    assert len(served) == 4
    assert "ends after 60 min, before the grid is back in 'only'" in notes


def test_an_outage_without_end_is_followed_for_a_week():
    served, notes = planned(outage(1e9), step_min=60)
    assert len(served) == 7 * 24 + 4
    assert "before the grid is back" in notes


def test_a_week_in_too_many_steps_is_refused():
    with pytest.raises(bs.BlackstartError, match="longer step_min"):
        planned(outage(7 * 1440), step_min=0.5)
