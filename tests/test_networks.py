"""The bundled IEEE 123 study."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pp_blackstart as bs
from tests.helpers.feeders import equip, solve
from tests.helpers.paths import SHARED

REFERENCE = SHARED / "paper_case"
needs_reference = pytest.mark.skipif(not REFERENCE.is_dir(), reason="the study's reference tables are not at hand")


@pytest.fixture
def net():
    return bs.networks.ieee123()


def test_totals(net):
    loads, pv = net.asymmetric_load, net.asymmetric_sgen
    assert (len(net.bus), len(net.segment), len(net.switch), len(loads), loads.critical.sum()) == (124, 12, 12, 85, 52)
    assert loads.filter(regex="^p_").to_numpy().sum() == pytest.approx(3.49)
    assert loads.filter(regex="^q_").to_numpy().sum() == pytest.approx(3.49 * 0.484)
    assert pv.filter(regex="^p_").to_numpy().sum() == pytest.approx(0.965)
    assert pv.filter(regex="^q_").to_numpy().sum() == pytest.approx(0.965 * 0.352)
    assert len(bs.networks.ieee123_scenarios()) == 16
    winter = bs.networks.ieee123_scenarios()[-1]
    assert (winter.name, winter.outage_min, winter.probability) == ("winter_240", 255, pytest.approx(0.1637 / 4))


@needs_reference
def test_feeder_and_profiles_equal_the_reference(net):
    def read(name):
        return pd.read_csv(REFERENCE / f"{name}.csv", dtype=dict.fromkeys(("bus", "from_bus", "to_bus"), str))

    names = net.bus.name
    ours = zip(names, net.segment.name[net.bus.segment], net.bus.phases, strict=True)
    assert set(ours) == set(read("buses")[["bus", "segment", "phases"]].itertuples(index=False, name=None))
    loads = net.asymmetric_load.set_axis(names[net.asymmetric_load.bus]).loc[read("loads").bus]
    assert loads.critical.tolist() == read("loads").critical.astype(bool).tolist()
    assert loads.filter(regex="^p_").to_numpy() * 1000 == pytest.approx(read("loads").filter(like="_kw").to_numpy())
    branches = read("branches")
    branches.index = branches.from_bus + "-" + branches.to_bus
    assert set(net.switch.name) == set(branches.index[branches.switch == 1])
    lines = net.line.set_axis(names[net.line.from_bus].to_numpy() + "-" + names[net.line.to_bus].to_numpy())
    impedances = branches.filter(like="_ohm").columns
    assert len(impedances) == 12
    for column in impedances:
        ohm = (lines[f"{column}_per_km"] * lines.length_km).reindex(branches.index, fill_value=0)
        assert ohm.to_numpy() == pytest.approx(branches[column].to_numpy(), abs=6e-7)
    for scenario in bs.networks.ieee123_scenarios():
        profile = read("profiles").query("season == @scenario.name.split('_')[0]")
        assert np.array_equal([scenario.load, scenario.pv], profile[["load", "pv"]].T)


@pytest.mark.slow
def test_the_papers_design_is_restored_within_half_a_percent(net):
    bus, switch = (dict(zip(table.name, table.index, strict=True)) for table in (net.bus, net.switch))
    batteries = [(bus["18"], 2.294, 3.942), (bus["62"], 1.283, 2.471), (bus["98"], 2.222, 3.587)]
    equip(net, batteries, [switch[name] for name in ("150-149", "151-300", "60-160")])
    plan = solve(bs.restore, net, bs.networks.ieee123_scenarios(), gap=0.005)
    assert plan.objective <= -191.5
    assert plan.status == "gap_reached"
    assert bs.check(net).empty
    assert net.res_bs_scenario.grid_tie_min.notna().all()


def test_the_plan_goes_round_a_faulted_b6_over_the_tie(net):
    bus, switch, segment = (dict(zip(t.name, t.index, strict=True)) for t in (net.bus, net.switch, net.segment))
    equip(net, [(bus["47"], 3.0, 5.0)], [switch["150-149"]])
    scenario = replace(bs.networks.ieee123_scenarios()[1], probability=1, damage=[f"segment[{segment['B6']}]"])
    solve(bs.restore, net, [scenario], gap=0.1)
    assert bs.check(net).empty
    live = net.res_bs_segment.groupby("segment").energized.any()
    assert not live[segment["B6"]]
    assert live[net.bus.segment[[bus["300"], bus["72"], bus["86"]]]].all()
    assert switch["151-300"] in net.res_bs_action.query("element_type == 'switch'").element.tolist()


@pytest.mark.slow
def test_allocate_on_one_scenario(net):
    scenario = replace(bs.networks.ieee123_scenarios()[5], probability=1)
    plan = solve(bs.allocate, net, [scenario], gap=0.02)
    assert plan.status == "gap_reached"
    assert bs.check(net).empty
    assert net.res_bs_scenario.grid_tie_min.notna().all()
