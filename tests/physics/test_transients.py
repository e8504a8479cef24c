"""Inrush, motor starts and fault currents: against reference values, against ngspice, and by their properties."""

import math
import shutil
import subprocess

import numpy as np
import pytest

from pp_blackstart.physics.faults import ImpedanceTree, fault_ka, tree_impedance, tree_reactance
from pp_blackstart.physics.inrush import clamped_dip, dip_range, excess_flux, inrush_peak, ramp_peak, unclamped_dip
from pp_blackstart.physics.motor_start import code_letter_mva, locked_rotor_mva, motor_dip
from pp_blackstart.study.limits.motor_current import StartingCurrent
from tests.helpers.tiers import slow

needs_ngspice = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
STEPS = 2000


@pytest.mark.parametrize(
    ("weight", "residual", "angle", "limit", "peak", "dip"),
    [
        (0.5, 0.7, 0, math.inf, 0.698, 5.57),
        (5, 0.7, 0, math.inf, 4.286, 32.30),
        (5, 0, 0, math.inf, 2.286, 13.47),
        (5, 0.7, 90, math.inf, 1.426, 6.80),
        (1.5, 0.7, 0, 1.2, 1.837, 15.39),
        (5, 0.7, 0, 1.2, 4.286, 23.34),
    ],
)
def test_the_reference_values_from_ngspice_39(weight, residual, angle, limit, peak, dip):
    flux = excess_flux(residual, 1.2, angle)
    assert inrush_peak(weight, 0.15, flux) == pytest.approx(peak, rel=0.005)
    assert 100 * clamped_dip(weight, 0.15, flux, limit) == pytest.approx(dip, abs=0.05)


def test_no_dip_without_a_core_or_without_saturation():
    assert clamped_dip(0, 0.15, 1.5, 1.2) == clamped_dip(5, 0.15, excess_flux(0.1, 1.2, 90), 1.2) == 0
    assert ramp_peak(0, 0.15, 0.015, 0.5, 300) == ramp_peak(5, 0.15, 0.015, 0, 300) == 0


def test_the_reference_motor_and_fault():
    assert 100 * motor_dip(abs(0.015 + 0.15j), 1, 1.2) == pytest.approx(13.10, abs=0.01)
    assert motor_dip(0.15 * 3, 3, 1.2) == pytest.approx(0.6)
    assert locked_rotor_mva(0.09, 6, 0.9, 0.8) == pytest.approx(0.75)
    assert code_letter_mva(0.07457, 6.3) == pytest.approx(0.63)
    assert StartingCurrent(0.1 - 0.5j * math.sqrt(0.96), 0.5, limit_mva=0.15).excess_mva == pytest.approx(0.05)
    assert fault_ka(0.075j, 2.4, 20) == pytest.approx(0.0693, abs=1e-4)
    assert fault_ka(0.6 + 0.8j, 2.4, 20) == pytest.approx(0.0289, abs=1e-4)


def simulate(folder, elements, cycles):
    """The voltage at the node `bus` and the current through `Vmeter`. Time is in radians, so a henry is an ohm."""
    step = 2 * math.pi / STEPS
    control = f"tran {step} {2 * math.pi * cycles} 0 {step} uic\nlinearize\nwrdata out.txt v(bus) i(Vmeter)\nquit"
    (folder / "case.cir").write_text(f"case\n{elements}\n.options method=gear\n.control\n{control}\n.endc\n.end\n")
    subprocess.run(["ngspice", "case.cir"], cwd=folder, check=True, capture_output=True, stdin=subprocess.DEVNULL)
    return np.loadtxt(folder / "out.txt", usecols=(1, 3)).T


def energize(folder, weight, x, residual=0.7, angle=0, limit=1e3, r=0.0, ramp="1", cycles=1):
    """The peak and the dip. A capacitor integrates the bus's voltage to the core's flux."""
    volts, amps = simulate(
        folder,
        f"""Bsource inner 0 V={ramp}*sin(time+{math.radians(angle)})
Vmeter inner a 0
Blimiter a b V={r}*i(Vmeter)+2000*(uramp(i(Vmeter)-{limit})-uramp(-i(Vmeter)-{limit}))
Lsource b bus {x} ic=0
Rleak bus 0 2000
Gflux 0 flux bus 0 1
Cflux flux 0 1 ic={residual}
Bcore bus 0 I={weight}*(uramp(v(flux)-1.2)-uramp(-v(flux)-1.2))""",
        cycles + 1,
    )
    squares = np.convolve(volts**2, np.full(STEPS, 2 / STEPS), "valid")
    return np.abs(amps).max(), 1 - math.sqrt(squares.min())


@needs_ngspice
@pytest.mark.parametrize("seed", range(8))
def test_a_lossless_circuit_in_ngspice_has_the_formulas_peak_and_dip(seed, tmp_path):
    rng = np.random.default_rng(seed)
    weight, x, residual = 10 ** rng.uniform(-0.3, 1.3), rng.uniform(0.08, 0.3), rng.uniform(0.4, 0.8)
    flux = excess_flux(residual, 1.2, angle := (0, 0, 45, 90)[seed % 4])
    peak, dip = energize(tmp_path, weight, x, residual, angle)
    assert peak == pytest.approx(inrush_peak(weight, x, flux), rel=0.005)
    assert dip == pytest.approx(unclamped_dip(weight, x, flux), abs=0.001)


@needs_ngspice
@pytest.mark.parametrize(("weight", "x", "limit"), [(1.5, 0.15, 1.2), (4, 0.1, 1.5), (20, 0.25, 1.1)])
def test_a_clamped_source_in_ngspice(weight, x, limit, tmp_path):
    peak, dip = energize(tmp_path, weight, x, limit=limit)
    assert peak == pytest.approx(limit, rel=0.005)
    assert dip == pytest.approx(clamped_dip(weight, x, 1.5, limit), abs=0.001)


@needs_ngspice
@pytest.mark.parametrize("r", [0.015, 0.15])
def test_resistance_in_ngspice_only_lowers_the_figures(r, tmp_path):
    peak, dip = energize(tmp_path, 5, 0.15, r=r)
    assert 0.5 < peak / inrush_peak(5, 0.15, 1.5) < 0.98
    assert 0.5 < dip / unclamped_dip(5, 0.15, 1.5) < 1


@needs_ngspice
@pytest.mark.parametrize(
    ("weight", "r", "cycles"), [(30, 0.015, 50), (5, 0.03, 40), slow(30, 0.015, 250), slow(200, 0.01, 120)]
)
def test_a_ramp_with_resistance_in_ngspice_stays_just_below_the_formula(weight, r, cycles, tmp_path):
    ramp = f"min(1,time/{2 * math.pi * cycles})"
    peak, _ = energize(tmp_path, weight, 0.15, r=r, ramp=ramp, cycles=cycles + 1)
    assert 0.85 < peak / ramp_peak(weight, 0.15, r, 0.5, cycles) <= 1.005


@needs_ngspice
def test_a_ramp_without_resistance_in_ngspice_leaves_the_residual_flux(tmp_path):
    peak, _ = energize(tmp_path, 5, 0.15, ramp=f"min(1,time/{12 * math.pi})", cycles=7)
    assert peak == pytest.approx(ramp_peak(5, 0.15, 0, excess_flux(0.7, 1.2, 90), 6), rel=0.01)


@needs_ngspice
@pytest.mark.parametrize(("locked", "r", "slack"), [(1, 0.015, 0.001), (0.4, 0.1, 0.01)])
def test_a_standing_rotor_in_ngspice_dips_a_little_less(locked, r, slack, tmp_path):
    circuit = f"""Bsource inner 0 V=sin(time)
Vmeter inner a 0
Rsource a b {r}
Lsource b bus 0.15
Rrotor bus c {0.2 / locked}
Lrotor c 0 {math.sqrt(0.96) / locked}"""
    dip = 1 - math.sqrt(2 * np.mean(simulate(tmp_path, circuit, 8)[0][-STEPS:] ** 2))
    assert 0 < motor_dip(abs(r + 0.15j) * locked, locked, 10) - dip < slack


def test_a_dip_rises_with_reactance_and_flux_and_lies_within_its_range():
    rng = np.random.default_rng(0)
    for _ in range(5000):
        weight, x, limit = 10 ** rng.uniform([-2, -2, -1], [2, 0.5, 1])
        flux, more = rng.uniform(0, 2), 1 + 10 ** rng.uniform(-3, 0)
        dip = clamped_dip(weight, x, flux, limit)
        least, most = dip_range(weight, x, flux)
        assert 0 <= least - 1e-12 <= dip <= most + 1e-12 or dip < 1e-9
        assert clamped_dip(weight, x * more, flux, limit) >= dip - 1e-12
        assert clamped_dip(weight, x, min(2, flux * more), limit) >= dip - 1e-12
        assert clamped_dip(weight * more, x / more, flux, limit * more) == pytest.approx(dip, abs=1e-9)


def test_the_weights_at_which_a_dip_is_too_deep_lie_together():
    """The bound on a closing's rating rests on this: once a dip falls with the weight, it rises no more."""
    rng = np.random.default_rng(1)
    for _ in range(200):
        x, limit, flux = rng.uniform(0.05, 0.4), rng.uniform(1, 4), rng.uniform(0.1, 2)
        changes = np.diff([clamped_dip(weight, x, flux, limit) for weight in np.logspace(-2, 4, 120)])
        signs = np.sign(changes[np.abs(changes) > 1e-12])
        assert signs[0] > 0 and (np.diff(signs) <= 0).all()


def test_arms_in_parallel():
    fork = ImpedanceTree(0.3 + 0.1j, -1, (ImpedanceTree(0.1j, 0), ImpedanceTree(0j, 1)))
    assert tree_impedance(fork, [0.2, 0.6]) == pytest.approx(0.3 + 0.3j)
    assert tree_reactance(fork, [0.2, 0.6]) == pytest.approx(0.3)
