"""The closed formulas against simulations and hand calculations."""

import numpy as np
import pandapower as pp
import pytest
from scipy import signal

import pp_blackstart as bs
from pp_blackstart.physics.flow import polygon_facets
from pp_blackstart.physics.frequency_response import Controller
from pp_blackstart.physics.timing import steps_until, surge_by_step
from tests.helpers.feeders import add_line, chain, equip, outage, solve

CONTROLLERS = {
    "the paper's, slightly under-damped": (Controller(8, 1, 89, 0.05), "under"),
    "ringing": (Controller(1, 0.5, 60, 0.4), "under"),
    "critical": (Controller(4, 0, 8, 0.25), "critical"),
    "critical with a slow zero": (Controller(0.5, 3, 1, 1), "critical"),
    "over-damped": (Controller(10, 1, 20, 0.02), "over"),
    "over-damped with a slow zero": (Controller(0.5, 30, 20, 1), "over"),
}


def simulate(control):
    """Frequency drop after a unit load step, from the transfer function."""
    h, d, k, lag = control.inertia_s, control.damping_pu, control.droop_gain_pu, control.pll_s
    return signal.step(([lag, 1], [2 * h * lag, 2 * h + d * lag, d + k]), T=np.linspace(0, 20, 40_001))


@pytest.mark.parametrize("name", CONTROLLERS)
def test_frequency_formulas_match_a_simulated_step(name):
    control, kind = CONTROLLERS[name]
    h, d, k, lag = control.inertia_s, control.damping_pu, control.droop_gain_pu, control.pll_s
    discriminant = (2 * h + d * lag) ** 2 - 8 * h * lag * (d + k)
    assert {-1: "under", 0: "critical", 1: "over"}[np.sign(discriminant)] == kind
    times, drop = simulate(control)
    peak_s, overshoot = control.nadir()
    assert control.steady_drop_hz(1, 60) == pytest.approx(60 * drop[-1], rel=1e-6)
    assert 1 + overshoot == pytest.approx(drop.max() / drop[-1], abs=2e-6)
    assert -control.rocof_hz_per_s(1, 60) == pytest.approx(60 * np.abs(np.diff(drop) / np.diff(times)).max(), rel=0.01)
    assert (overshoot > 0) == (kind == "under" or "slow zero" in name)
    if overshoot:
        assert peak_s == pytest.approx(times[drop.argmax()], abs=1e-3)


def test_the_papers_controller_peaks_at_a_positive_time():
    assert Controller(8, 1, 89, 0.05).nadir() == pytest.approx((0.815, 0.000148), rel=3e-3)


@pytest.mark.parametrize(
    ("step_min", "expected"),
    [(15, [0.8, 0.4, 0.15]), (30, [0.6, 0.075]), (10, [0.8, 0.6, 0.4, 0.15, 0.075]), (60, [0.3375])],
)
def test_surge_has_the_same_energy_at_any_step_length(step_min, expected):
    shares = surge_by_step([(15, 0.8), (30, 0.4), (45, 0.15)], step_min, 20)
    assert shares == pytest.approx(expected)
    assert sum(shares) * step_min == pytest.approx(1.35 * 15)


def test_minutes_round_up_to_steps():
    assert [steps_until(minutes, 15) for minutes in (0, 1, 15, 16, 75)] == [0, 1, 1, 2, 5]
    assert steps_until(2.1, 0.3) == 7


def test_rating_polygon_lies_inside_its_circle():
    angles = np.linspace(0, 2 * np.pi, 721)
    reach = 1 / (polygon_facets() @ [np.cos(angles), np.sin(angles)]).max(axis=0)
    assert reach.max() == pytest.approx(1)
    assert reach[0] == pytest.approx(1)
    assert reach.min() > 0.98


@pytest.mark.parametrize("connection", ["wye", "delta"])
def test_linear_voltages_match_pandapowers_three_phase_flow(connection):
    net = chain((0,), (0,), n_steps=3, km=3)
    end = pp.create_bus(net, 10.0)
    add_line(net, 2, end, 2)
    pp.create_asymmetric_load(net, end, p_a_mw=0.12, q_a_mvar=0.05, p_b_mw=0.02, type=connection)
    pp.create_asymmetric_load(net, 1, p_c_mw=0.06, q_c_mvar=-0.02, type="wye")
    solve(bs.restore, net, outage(0))
    net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = [1e6, 0.1, 1.0, 0.1]
    pp.runpp_3ph(net, numba=False)
    phases = ["vm_a_pu", "vm_b_pu", "vm_c_pu"]
    planned = net.res_bs_bus.query("step == 2")[phases].to_numpy()
    assert np.ptp(planned) > 0.01
    assert planned == pytest.approx(net.res_bus_3ph[phases].to_numpy(), abs=8e-4)


def test_reported_frequency_matches_a_simulated_start():
    control, _ = CONTROLLERS["ringing"]
    net = equip(chain((0.1,), f_hz=50), [(1, 1.0, 1.0)], **vars(control))
    bs.restore(net, outage())
    _, drop = simulate(control)
    first = net.res_bs_bess.iloc[0]
    assert first.f_hz == pytest.approx(50 * (1 - 0.1 * drop[-1]), abs=1e-5)
    assert first.f_nadir_hz == pytest.approx(50 * (1 - 0.1 * drop.max()), abs=1e-5)
    assert first.rocof_hz_per_s == pytest.approx(-2.5)
