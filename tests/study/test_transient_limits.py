"""Plans that keep to limits on dips and protection: against enumeration, by hand, and on random nets."""

import copy
from itertools import product

import numpy as np
import pytest

import pp_blackstart as bs
from pp_blackstart.physics.inrush import clamped_dip
from tests.helpers.feeders import chain, equip, field, outage, random_field_study, scip_optimum, solve, step_of
from tests.helpers.tiers import assert_not_idle, seeds, slow
from tests.study.test_transient_stress import add_motor

LOADS_MW, SERVICES_MVA, RATINGS, KM, STEPS = (0.2, 0.3, 0.25), (0.05, 0.16, 0.09), (1.2, 2.0, 3.5), 4.0, 6


def three_segments(rules, limit, **settings):
    """One battery can be had. Each load is critical, behind a service transformer of its own."""
    net = chain(*[(mw,) for mw in LOADS_MW], rules=rules, km=KM, dip_max_percent=limit, cost_per_mva=2, **settings)
    net.load["service_mva"] = SERVICES_MVA
    bs.configure(net, service_vk_percent=2)
    bs.configure(net, bess_min_mwh=3, budget_mwh=3, budget_mva=4, bess_min_mva=1.2)
    return net


def dip_percent(site, segment, mva):
    """The air-core reactance is 4 %, a line has 0.4 Ohm/km at 10 kV, and the flux passes saturation by 1.5 pu."""
    x = 0.15 / mva + abs(site - segment) * KM * 0.4 / 10**2
    return 100 * clamped_dip(SERVICES_MVA[segment] / 0.04, x, 1.5, 1.2 * mva)


def closing_dips(net):
    return net.res_bs_transient.query("kind == 'inrush' and element_type == 'switch'").dip_percent.dropna()


def enumerated(limit, ratings, start_min):
    """The least objective of all sites, ratings and stretches of the chain, each energized as early as it can be."""
    objectives = []
    for site, mva, first, last in product(range(3), ratings, range(3), range(3)):
        stretch = range(first, last + 1) if first <= site <= last else ()
        if all(dip_percent(site, m, mva) <= limit for m in stretch if m != site):
            worth = sum(20 * LOADS_MW[m] * (STEPS - abs(site - m)) / 4 for m in stretch)
            if stretch:
                worth -= 20 * LOADS_MW[site] * start_min / 60
            objectives.append(0.1 + 2 * mva + 3 - worth)
    return min(objectives)


@pytest.mark.slow
@pytest.mark.parametrize("rules", ["paper", "field"])
def test_the_plan_under_a_limit_is_that_of_enumeration_and_a_looser_limit_never_does_worse(rules):
    found, dips = [], []
    for limit in (2, 4, 6, 8, 12, 40):
        net = three_segments(rules, limit, bess_catalogue=[(mva, 3) for mva in RATINGS])
        plan = solve(bs.allocate, net, outage())
        assert plan.objective == pytest.approx(enumerated(limit, RATINGS, 2 if rules == "field" else 0), abs=1e-6)
        dips += (closing_dips(net) / limit).tolist()
        found.append(plan.objective)
    assert 0.5 < max(dips) <= 1
    assert found == sorted(found, reverse=True) and len(set(np.round(found, 6))) >= 4


@pytest.mark.parametrize("limit", [6, slow(9)])
def test_a_free_rating_is_just_large_enough_for_its_worst_closing(limit):
    net = three_segments("field", limit)
    plan = solve(bs.allocate, net, outage(), gap=1e-4)
    best = enumerated(limit, np.arange(1.2, 4, 0.0005), 2)
    assert plan.bound <= best and plan.objective == pytest.approx(best, abs=2e-3)
    assert closing_dips(net).max() == pytest.approx(limit, abs=0.01)


def test_the_whole_model_has_the_limit_without_the_lines(tmp_path):
    net = three_segments("paper", 6, bess_catalogue=[(mva, 3) for mva in RATINGS])
    optimum = scip_optimum(bs.build_model(net, outage()), tmp_path)
    assert enumerated(100, RATINGS, 0) < optimum <= enumerated(6, RATINGS, 0) + 1e-6


def test_a_closing_that_dips_too_far_waits_for_the_grid_unless_it_is_point_on_wave():
    net = equip(field((0.1,), (0.3,), dip_max_percent=20, n_steps=8), [(1, 1, 2)], [0])
    plan = bs.restore(net, outage(60))
    assert (step_of(net, "start_bess", 0), step_of(net, "close_esw", 1)) in ((0, 4), (0, 5))
    assert any("wait for the grid: S2 (3.84 MVA)" in note for note in plan.notes)
    assert net.res_bs_dark.query("step in [1, 2, 3] and segment == 2").reason.unique().tolist() == ["transient"]
    net.switch["point_on_wave"] = [False, True]
    solve(bs.restore, net, outage(60))
    assert step_of(net, "close_esw", 1) == 1
    # The note's rating leaves out the line, so it takes a little more.
    larger = equip(field((0.1,), (0.3,), dip_max_percent=20, n_steps=8), [(1, 4.4, 2)], [0])
    solve(bs.restore, larger, outage(60))
    assert step_of(larger, "close_esw", 1) == 1


def test_a_motor_that_an_island_cannot_start_waits_for_the_grid():
    net = equip(field((0.1,), n_steps=8), [(1, 1, 2)], [0])
    small, large = add_motor(net, 1, 0.05), add_motor(net, 1, 0.25)
    solve(bs.restore, net, outage(60))
    assert step_of(net, "pick_up_load", large) == 0
    bs.configure(net, motor_dip_max_percent=15)
    assert set(bs.check(net).rule) == {"stale", "motor_dip"}
    solve(bs.restore, net, outage(60))
    assert step_of(net, "pick_up_load", small) == 0 and step_of(net, "pick_up_load", large) >= 4


@pytest.mark.parametrize("critical", [True, False])
def test_a_battery_is_bought_large_enough_for_a_motor_on_top_of_the_other_load(critical):
    """0.5 MVA at a power factor of 0.2 and 0.6 MW make 0.8544 MVA, which takes 0.712 MVA at a limit of 1.2."""
    net = field((0.6,), motor_dip_max_percent=50, budget_mva=3, bess_min_mwh=2, budget_mwh=2, cost_per_mva=0.1)
    bs.configure(net, f_min_hz=58, f_nadir_min_hz=55, rocof_max_hz_per_s=20)
    motor = add_motor(net, 1, 0.1)
    net.motor["critical"], net.motor["scaling"] = critical, 0.1
    solve(bs.allocate, net, outage(), gap=1e-3)
    assert net.res_bs_transient.query("kind == 'motor_start'")[["step", "element", "ok"]].to_numpy().tolist() == [
        [0, motor, True]
    ]
    assert net.res_bess_gfm.sn_mva.item() == pytest.approx(abs(0.6 + 0.1 + 0.5j * 0.96**0.5) / 1.2, rel=2e-3)


def test_other_load_waits_until_a_motor_has_started():
    net = equip(field((0, 0.7), n_steps=4, block_percent=100), [(1, 1, 4)], [0])
    motor = add_motor(net, 1, 0.18)
    net.motor["critical"], net.motor["switchable"], net.motor["scaling"] = True, True, 0.5
    bs.configure(net, f_min_hz=58, f_nadir_min_hz=55, rocof_max_hz_per_s=20, weight_critical=100)
    solve(bs.restore, net, outage())
    bs.configure(net, motor_dip_max_percent=50)
    assert "above the sources' current limit" in bs.check(net).message.iloc[-1]
    solve(bs.restore, net, outage())
    picked = net.res_bs_action.query("action == 'pick_up_load'").set_index("element_type")
    assert (picked.step["motor"], picked.element["motor"], picked.step["load"]) == (0, motor, 1)


def test_a_battery_is_bought_large_enough_to_trip_a_relay():
    """Twice 0.05 kA at 10 kV is 1.732 MVA, which takes 1.443 MVA at a current limit of 1.2."""
    net = field((0.3,), (0.3,), protection_margin=2, budget_mva=3, bess_min_mwh=1.5, budget_mwh=2, cost_per_mva=0.5)
    net.switch["pickup_ka"] = [np.nan, 0.05]
    solve(bs.allocate, net, outage(), gap=1e-3)
    assert net.res_bess_gfm.sn_mva.tolist() == pytest.approx([2 * 0.05 * 10 * 3**0.5 / 1.2], rel=1e-3)
    assert set(net.res_bs_transient.query("kind == 'protection'").ok.dropna()) == {True}


def broken(setting, value):
    net = equip(field((0.1,), (0.1,)), [(1, 1, 2)], [0])
    add_motor(net, 2, 0.25)
    net.switch["pickup_ka"] = [np.nan, 0.2]
    solve(bs.restore, net, outage())
    bs.configure(net, **{setting: value})
    return bs.check(net).rule.tolist()[1:]


# For each rule of check, a setting that a plan made without it breaks.
BREAKS = {
    "inrush_dip": ("dip_max_percent", 15),
    "motor_dip": ("motor_dip_max_percent", 15),
    "protection": ("protection_margin", 2),
}


@pytest.mark.parametrize("rule", BREAKS)
def test_check_holds_a_plan_to_each_limit(rule):
    assert set(broken(*BREAKS[rule])) == {rule}


def test_findings_stand_in_the_summary_and_beside_their_action():
    net = equip(field((0.01,), (0.3,)), [(1, 1, 2)], [0])
    solve(bs.restore, net, outage())
    bs.configure(net, dip_max_percent=20)
    bs.screen_transients(net)
    plan = bs.read_plan(net)
    order = bs.switching_order(net).query("time_min < 90").set_index("action").transients
    assert order["start"] == "Inrush dips by 4 %; protection not checked; earthing not checked."
    assert order["close"].startswith("FAILS: inrush dips by 2") and "point_on_wave" in order["close"]
    assert any("Inrush: 1 of 2 fail, such as switch 1 at 15 min" in note for note in plan.notes)


def limited_study(seed):
    net, scenarios, foresight = random_field_study(seed)
    rng = np.random.default_rng([seed, 5])
    buses = [bus for bus in net.bus.index[1:] if not isinstance(net.bus.get("phases", {}).get(bus), str)]
    for bus in rng.choice(buses, 2):
        add_motor(net, bus, rng.uniform(0.02, 0.15))
    net.motor["critical"] = rng.random(2) < 0.4
    net.switch["point_on_wave"] = rng.random(len(net.switch)) < 0.4
    net.switch["pickup_ka"] = np.where(rng.random(len(net.switch)) < 0.4, rng.uniform(0.005, 0.04), np.nan)
    limits = {"dip_max_percent": rng.uniform(1, 8), "motor_dip_max_percent": 15, "protection_margin": 2}
    bs.configure(
        net, soft_start=bool(rng.random() < 0.3), buy_remedies=bool(seed % 2), service_ratio=rng.uniform(0.1, 0.8)
    )
    if seed % 4 == 0 and len(net.storage) + len(net.sgen) < 2:
        bs.configure(net, rules="paper", grid_mva=None)
    return net, scenarios, foresight, limits


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(6, without=(0, 2, 3, 4)))
def test_random_plans_keep_the_limits_and_no_plan_beats_the_bound(seed):
    net, scenarios, foresight, limits = limited_study(seed)
    free, options = copy.deepcopy(net), {"foresight": foresight, "time_limit_s": 8, "gap": 0.01}
    bs.configure(net, **limits)
    plan = solve(bs.allocate, net, scenarios, **options)
    found = net.res_bs_transient
    assert not (closing_dips(net) > limits["dip_max_percent"]).any()
    assert not (found.query("kind == 'motor_start'").dip_percent > 15).any()
    assert found.query("kind in ['motor_start', 'protection']").ok.all()
    assert solve(bs.allocate, free, scenarios, **options).bound <= plan.objective + 1e-6
    # There are islands, and the limits bind them.
    bs.configure(free, **limits)
    assert_not_idle(len(found) and set(BREAKS) & set(bs.check(free).rule))
