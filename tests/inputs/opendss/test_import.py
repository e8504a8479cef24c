"""The importer against OpenDSS's own solution, and on files that ask for more than a circuit."""

import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import opendssdirect
import pandapower as pp
import pytest

import pp_blackstart as bs
from tests.helpers.feeders import outage, solve
from tests.helpers.paths import SHARED

FEEDERS = SHARED / "feeders"
needs_feeders = pytest.mark.skipif(not FEEDERS.is_dir(), reason="the IEEE test feeders are not at hand")

MODEL = """
clear
set defaultbasefrequency=50
new circuit.hill basekv=33 pu=1.02 bus1=top mvasc3=150 mvasc1=120
new transformer.sub phases=3 buses=[top head] conns=[delta wye] kvs=[33 11] kvas=[8000 8000] xhl=7 %loadloss=0.8
new linecode.wide nphases=3 units=km rmatrix=[0.41|0.15 0.39|0.14 0.16 0.42] xmatrix=[0.9|0.45 0.95|0.33 0.4 0.92]
new linecode.pair nphases=2 units=km rmatrix=[0.7|0.15 1.1] xmatrix=[0.9|0.4 1.0]
new line.main bus1=head bus2=mill linecode=wide length=3 units=km normamps=300
new transformer.ra phases=1 buses=[mill.1 up.1] kvs=[6.351 6.351] kvas=[3000 3000] xhl=0.2 %loadloss=0.01 taps=[1 1.025]
new transformer.rb like=ra buses=[mill.2 up.2] taps=[1 0.99375]
new transformer.rc like=ra buses=[mill.3 up.3] taps=[1 1]
new regcontrol.rc transformer=rc winding=2 vreg=121 ptratio=52.9 band=1
new line.breaker bus1=up bus2=gate switch=yes
new line.ridge bus1=gate bus2=farm linecode=wide length=8200 units=ft
new line.lane phases=2 bus1=farm.3.1 bus2=barn.3.1 linecode=pair length=2 units=km
new line.tie bus1=head bus2=farm_open switch=yes
new line.old bus1=mill bus2=farm linecode=wide length=1 units=km enabled=no
new transformer.pole phases=1 windings=3 buses=[barn.3 home.1.0 home.0.2] kvs=[6.351 0.12 0.12] kvas=[500 500 500]
~ xhl=0.1 xht=0.1 xlt=0.07 %rs=[0.01 0.02 0.02]
new load.lights bus1=home.1 phases=1 kv=0.12 kw=30 kvar=10
new load.oven bus1=home.1.2 phases=1 kv=0.24 kw=50 kvar=5
new load.mill bus1=mill conn=delta kv=11 kw=600 kvar=240
new load.pump bus1=barn.1.3 phases=1 conn=delta kv=11 kw=150 kvar=60
new load.farm bus1=farm.2 phases=1 kv=6.351 kw=220 pf=0.9
new capacitor.bank bus1=farm kvar=150 kv=11
new capacitor.one bus1=barn.1 phases=1 kvar=50 kv=6.351
new pvsystem.roof bus1=farm.1 phases=1 kv=6.351 kva=90 pmpp=80
set voltagebases=[33 11 0.208]
calcv
setbusxy bus=farm x=3.5 y=-2
"""


def write(folder, text, name="master.dss"):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text(text)
    return folder / name


def solved_by_opendss(path):
    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    with tempfile.TemporaryDirectory() as copy:
        # OpenDSS writes traces beside the model.
        root = shutil.copytree(path.parents[1] if FEEDERS in path.parents else path.parent, Path(copy, "model"))
        path = next(root.glob(f"{path.parent.name}/{path.name}" if FEEDERS in path.parents else path.name))
        dss.Text.Commands(f'compile "{path}"\nset maxiterations=100 maxcontroliter=100\nsolve')
    assert dss.Solution.Converged()
    return dss


def errors_on_the_grid(net, dss, n_steps, engine=None):
    """How far the last step's voltages are from OpenDSS's: the plan's, or an engine's replay of it."""
    if "res_bs_bus" not in net:
        net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 1000.0
        bs.configure(net, vm_min_pu=0.8, vm_max_pu=1.2, n_steps=n_steps, cold_load_surge=[])
        solve(bs.restore, net, outage(0, pv=1), gap=1e-3)
    if engine:
        bs.verify(net, engine=engine)
    table = net.res_bs_ac_bus if engine else net.res_bs_bus
    last = table[table.step == n_steps - 1]
    theirs = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    pairs = [(f"{net.bus.name[row.bus]}.{k}", row[3 + k]) for row in last.itertuples() for k in (1, 2, 3)]
    return np.array([vm_pu - theirs[node] for node, vm_pu in pairs if node in theirs])


def test_a_small_model_keeps_its_parts(tmp_path):
    net = bs.from_opendss(write(tmp_path, MODEL))
    bus = dict(zip(net.bus.name, net.bus.index, strict=True))
    assert (net.f_hz, net.bus.phases[bus["barn"]], "home" in bus, "farm_open" in bus) == (50, "ac", False, False)
    loads = net.asymmetric_load.set_index("name")
    assert loads.loc["oven", ["bus", "type", "p_c_mw"]].tolist() == [bus["barn"], "wye", pytest.approx(0.05)]
    assert loads.loc["pump", ["type", "p_c_mw"]].tolist() == ["delta", pytest.approx(0.15)]
    assert net.asymmetric_sgen.p_a_mw.tolist() == pytest.approx([0.08])
    lines = net.line.set_index("name")
    assert lines.loc["lane", ["r_cc_ohm_per_km", "r_aa_ohm_per_km", "x_ac_ohm_per_km"]].tolist() == pytest.approx(
        [0.7, 1.1, 0.4]
    )
    assert (lines.length_km["ridge"], lines.max_i_ka["main"], lines.in_service["old"]) == (
        pytest.approx(2.49936),
        0.3,
        False,
    )
    assert net.switch[["name", "element", "closed"]].to_numpy().tolist() == [
        ["breaker", bus["gate"], True],
        ["tie", bus["farm"], False],
    ]
    assert net.trafo.iloc[1][["tap_pos_a", "tap_pos_b", "oltc"]].tolist() == [4, -1, True]
    assert net.shunt.q_mvar.tolist() == pytest.approx([-0.15, -0.05], rel=1e-3)
    assert "[3.5, -2.0]" in net.bus.geo[bus["farm"]]
    assert "service transformers" in " ".join(pp.from_json_string(pp.to_json(net)).opendss_notes)
    pp.runpp(net, numba=False)


@pytest.mark.slow
def test_a_small_model_has_opendss_voltages(tmp_path):
    path = write(tmp_path, MODEL)
    net, dss = bs.from_opendss(path), solved_by_opendss(path)
    net.line["tie"] = False
    bs.create_segments(net, [0])
    net.switch = net.switch.drop(1)
    for engine, tolerance in ((None, 3e-3), ("opendss", 2e-4), ("pandapower", 5e-3)):
        errors = errors_on_the_grid(net, dss, 3, engine)
        assert len(errors) == 20
        assert np.abs(errors).max() < tolerance, engine


@pytest.mark.slow
@needs_feeders
@pytest.mark.parametrize(
    "master", ["13Bus/IEEE13Nodeckt.dss", "123Bus/IEEE123Master.dss", "8500-Node/Master-unbal.dss"]
)
def test_an_ieee_feeder_has_opendss_load_and_voltages(master):
    net, dss = bs.from_opendss(FEEDERS / master), solved_by_opendss(FEEDERS / master)
    expected = np.zeros(3, complex)
    for load in dss.Loads:
        bus, nodes = dss.CktElement.BusNames()[0].partition(".")[0], [k for k in dss.CktElement.NodeOrder() if k]
        # The 8500-node feeder ends each service bus's name with its primary phase.
        places = ["abc".index(bus[-1])] if bus.startswith("sx") else [k - 1 for k in nodes[: load.Phases()]]
        np.add.at(expected, places, complex(load.kW(), load.kvar()) / 1000 / len(places))
    totals = net.asymmetric_load.filter(regex="^[pq]_[abc]").sum().sort_index().to_numpy()
    assert totals == pytest.approx([*expected.real, *expected.imag])
    pp.runpp(net, numba=False)
    if "8500" not in master:
        net.switch = net.switch[net.switch.closed]
        errors = errors_on_the_grid(net, dss, 6)
        assert len(errors) == net.bus.phases.str.len().sum()
        assert np.abs(errors).max() < 0.015


@pytest.mark.slow
@needs_feeders
@pytest.mark.parametrize(
    "master",
    [
        "34Bus/ieee34Mod1.dss",
        "ckt5/Master_ckt5.dss",
        "ckt24/master_ckt24.dss",
        "J1/Master_withPV.dss",
        "K1/Master_NoPV.dss",
    ],
)
def test_a_utility_feeder_has_opendss_load_and_voltages(master):
    net = bs.from_opendss(FEEDERS / master)
    dss = solved_by_opendss(FEEDERS / master)
    nominal_kw = sum(load.kW() for load in dss.Loads if any(dss.CktElement.Powers()))
    loads = net.asymmetric_load.query("in_service")
    assert 1000 * loads.filter(regex="^p_").sum(axis=1) @ loads.scaling == pytest.approx(nominal_kw, rel=1e-6)
    assert net.opendss_check["vm_error_pu"] < 0.01
    pp.runpp(net, numba=False)
    bs.create_segments(net)


def test_nothing_is_run_or_written(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    editor = write(tmp_path, f"#!/bin/sh\ntouch {tmp_path}/edited\n", "editor.sh")
    editor.chmod(0o755)
    extras = f"""
        set editor={editor}
        set datapath={tmp_path}/made
        new loadshape.day npts=2 mult=(file=Data\\shape.CSV) action=dblsave
        new energymeter.m element=line.main
        regcontrol.rc.debugtrace=yes
        set demandinterval=yes tracecontrol=yes
        solve mode=daily
        show voltages
        exp voltages {tmp_path}/voltages.csv
        save circuit dir={tmp_path}/copy
        DOScmd touch {tmp_path}/ran
        fileedit master.dss
    """
    write(tmp_path, "1\n0.5\n", "data/Shape.csv")
    write(tmp_path, MODEL, "data/Model.DSS")
    master = write(tmp_path, "/* new line.x\n bus1=a */\ncompile (DATA\\model.dss) ! comment\n" + extras)
    opendssdirect.Text.Commands("clear\nnew circuit.mine")
    files, allowed = sorted(tmp_path.rglob("*")), opendssdirect.Basic.AllowEditor()
    notes = " ".join(bs.from_opendss(master).opendss_notes)
    assert (sorted(tmp_path.rglob("*")), os.getcwd()) == (files, str(tmp_path / "elsewhere"))
    assert "were skipped: set editor, debugtrace" in notes
    assert (opendssdirect.Circuit.Name(), opendssdirect.Basic.AllowEditor()) == ("mine", allowed)


BAD = {
    "defines no circuit": "! nothing",
    r"line 2: .*'gone\.dss' is not there": "clear\nredirect gone.dss",
    "redirects to itself": "redirect master.dss",
    "line 1: 'hello' is no OpenDSS command": "hello world",
    r"line 31: .*[Uu]nknown parameter": MODEL + "new line.x bus1=farm bus2=y colour=red",
    "every Vsource is disabled": MODEL + "disable vsource.source",
    "solved at 50 Hz, but its sources have a frequency of 60": MODEL + "vsource.source.frequency=60",
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_model_is_refused(tmp_path, message):
    with pytest.raises(bs.BlackstartError, match=message):
        bs.from_opendss(write(tmp_path, BAD[message]))
