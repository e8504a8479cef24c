"""Random pandapower nets: a plan's last step against `runpp`. SEEDS=0:3000 runs more of them."""

import copy

import numpy as np
import pandapower as pp
import pytest

import pp_blackstart as bs
from tests.helpers.feeders import outage, solve
from tests.helpers.random_nets import RandomNet
from tests.helpers.tiers import seeds


def as_switched(net):
    """The user's own net with the switches of the plan's last step, solved by pandapower."""
    plain, actions = copy.deepcopy(net), net.res_bs_action
    opened = ~bs.net_at(net, "only", 7).switch.closed.reindex(net.switch.index, fill_value=True)
    plain.switch["closed"] = net.switch.closed & ~opened
    plain.switch.loc[actions.element[actions.element_type == "switch"], "closed"] = True
    pp.runpp(plain, numba=False, calculate_voltage_angles=True)
    return plain


def fullest(plain):
    """`runpp` leaves out the current in some switches, and the plan a branch that hangs from one end."""
    hanging = plain.res_line[["i_from_ka", "i_to_ka"]].fillna(0).min(axis=1) < 1e-7
    working = plain.res_trafo[plain.res_trafo.i_lv_ka > 1e-7]
    shares = [table.loading_percent for table in (plain.res_line[~hanging], working, plain.res_switch)]
    for side in ("hv", "mv", "lv"):
        rated_ka = plain.trafo3w[f"sn_{side}_mva"] / plain.trafo3w[f"vn_{side}_kv"] / 3**0.5
        shares.append(100 * plain.res_trafo3w[f"i_{side}_ka"] / rated_ka)
    return np.nanmax(np.concatenate(shares).astype(float))


@pytest.mark.parametrize("seed", seeds(24, quick=1))
def test_a_random_net_has_runpps_load_voltages_and_loading(seed):
    net = RandomNet(seed).net
    bs.configure(net, n_steps=8, cold_load_surge=[], pv_delay_min=0, pv_curtailable=False, vm_min_pu=0.8, vm_max_pu=1.2)
    normal = copy.deepcopy(net)
    pp.runpp(normal, numba=False, calculate_voltage_angles=True)
    solve(bs.restore, net, outage(0, pv=1), gap=1e-4)
    plain, last = as_switched(net), "step == 7"
    assert plain.res_load.p_mw.sum() == pytest.approx(normal.res_load.p_mw.sum())
    drawn = plain.res_load.p_mw.sum() + plain.res_motor.p_mw.sum() + plain.ward.ps_mw[plain.res_ward.p_mw > 0].sum()
    assert net.res_bs_segment.query(last).other_mw.sum() == pytest.approx(drawn)
    expected = plain.res_bus.vm_pu.dropna()
    assert net.res_bs_bus.query(last).set_index("bus").vm_a_pu.dropna().to_dict() == pytest.approx(
        expected.to_dict(), abs=5e-3
    )

    for engine in ("pandapower", "opendss"):
        steps = bs.verify(net, engine=engine)
        assert (set(steps.engine), set(steps.problem)) == ({engine}, {""})
        found = net.res_bs_ac_bus.query(last).set_index("bus").vm_b_pu.dropna()
        assert found.to_dict() == pytest.approx(expected.to_dict(), abs=1e-4), engine
        supplied = drawn - plain.res_sgen.p_mw.sum() + steps.losses_mw[7]
        assert supplied == pytest.approx(plain.res_ext_grid.p_mw.sum(), rel=1e-3, abs=3e-4), engine
        assert steps.loading_percent[7] > fullest(plain) * 0.99 - 0.02, engine
        if not (net.switch.in_ka.notna() & net.switch.et.isin(["b", "t3"])).any():
            assert steps.loading_percent[7] == pytest.approx(fullest(plain), rel=0.01, abs=0.02), engine
