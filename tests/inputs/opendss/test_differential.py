"""Random OpenDSS models: the imported net against OpenDSS's own solution. SEEDS=0:3000 runs more of them."""

import contextlib
import itertools
import os
import re

import numpy as np
import opendssdirect
import pandapower as pp
import pytest

import pp_blackstart as bs
from pp_blackstart.inputs.net.normal_feeder import normal_feeder
from pp_blackstart.inputs.net.read import read_feeder
from pp_blackstart.study.power_flow.ac_case import AcCase
from pp_blackstart.study.power_flow.nodal_solver import NodalSolver
from tests.helpers.random_models import Model, spoiled
from tests.helpers.tiers import seeds

DSS = opendssdirect.NewContext()
# What becomes of each of the usual seeds is known, so none of those may be skipped or refused unnoticed.
HAS_OTHER_SEEDS = "SEEDS" in os.environ
REFUSED_SEEDS = {2}


def solved(text):
    """Without protection, and with open loads and generators disabled, which OpenDSS does not solve reliably."""
    text = re.sub(r"(?m)^open ((load|generator)\S+) 1$", r"disable \1", text)
    DSS.Text.Commands(re.sub("(?m)^new (fuse|relay|recloser).*", "", text))
    DSS.Text.Commands("set maxiterations=200 maxcontroliter=200 tolerance=1e-5\nsolve")
    if not DSS.Solution.Converged() or np.isnan(DSS.Circuit.AllBusVMag()).any():
        assert HAS_OTHER_SEEDS
        pytest.skip("OpenDSS has no solution, as where a dead delta floats")
    return DSS


def loading_of(dss, is_transformer):
    """Of the active element's normal rating, at its fullest end."""
    element = dss.CktElement
    amps = np.reshape(element.CurrentsMagAng()[::2], (element.NumTerminals(), -1))
    if not is_transformer:
        return amps.flat[np.array(element.NodeOrder()) != 4].max() / element.NormalAmps()
    kv = [float(text) for text in re.findall(r"[\d.]+", dss.Properties.Value("kVs"))]
    return (amps[:, : element.NumPhases()].max(axis=1) * kv).max() / kv[0] / element.NormalAmps()


def spans(volts, floats):
    """The voltages that do not depend on what each phase is called, nor on an earth where there is none."""
    return sorted([abs(a - b) / 3**0.5 for a, b in itertools.combinations(volts, 2)] if floats else np.abs(volts))


@pytest.mark.parametrize("seed", seeds(40, quick=2))
def test_a_random_model_has_opendss_load_voltages_and_loading(seed, tmp_path):
    model = Model(seed)
    (tmp_path / "model.dss").write_text(model.text)
    net, dss = bs.from_opendss(tmp_path / "model.dss"), solved(model.text)
    feeder = normal_feeder(net)
    assert 1000 * feeder.load_mw == pytest.approx(sum(dss.CktElement.TotalPowers()[0] for _ in dss.Loads), rel=1e-3)

    taps = np.array([tap.position for _, tap in feeder.regulators])
    on = [np.ones(len(elements)) for elements in (feeder.loads, feeder.generators)]
    slack = [bus.index for bus in feeder.buses].index(net.ext_grid.bus[0])
    flow = NodalSolver(feeder).solve(
        AcCase(np.ones(1, bool), np.zeros(0, bool), *on, taps, {slack: net.ext_grid.vm_pu[0]}, {})
    )
    ours = {bus.name: volts[list(bus.phases)] for bus, volts in zip(feeder.buses, flow.voltage, strict=True)}
    nodes = dict(zip(dss.Circuit.YNodeOrder(), np.array(dss.Circuit.YNodeVArray()).view(complex), strict=True))
    compared_places = []
    for place in model.places:
        theirs = np.array([nodes.get(f"{place.bus}.{k}".upper(), 0) for k in (*place.nodes, place.neutral)])
        theirs = (theirs[:-1] - theirs[-1]) * 3**0.5 / (1000 * place.kv)
        floats = place.neutral is None
        if min(spans(theirs, floats)) > 0.7:
            assert spans(ours[place.bus], floats) == pytest.approx(spans(theirs, floats), abs=2e-3), place
            compared_places.append(place)
    assert compared_places
    # An open-delta regulator shifts the neutral of an earthed feeder, which the net leaves out and its check shows.
    assert net.opendss_check["vm_error_pu"] < (0.06 if "open_delta_regulator" in model.used else 2e-3)

    compared_branches = []
    for branch, loading in zip(feeder.branches, flow.loading, strict=True):
        name = net[branch.table].name[branch.index]
        if dss.Circuit.SetActiveElement(f"{'transformer' if branch.is_transformer else 'line'}.{name}") >= 0:
            whole = dss.CktElement.NumPhases() >= len(branch.phases)
            if whole and branch.table != "trafo3w" and branch.rating_mva.max() < 1000:
                assert loading == pytest.approx(loading_of(dss, branch.is_transformer), rel=0.03, abs=0.01), name
                compared_branches.append(name)
    assert compared_branches

    pp.runpp(net, numba=False)
    bs.create_segments(net)
    assert read_feeder(net).load_mw >= feeder.load_mw * (1 - 1e-9)


@pytest.mark.parametrize("seed", seeds(25, quick=3))
def test_a_model_with_slips_is_imported_unless_opendss_refuses_it(seed, tmp_path):
    (tmp_path / "model.dss").write_text(spoiled(seed))
    try:
        net = bs.from_opendss(tmp_path / "model.dss")
    except bs.BlackstartError as error:
        assert re.search(
            r"model\.dss(, line \d+|, in the solution| is solved at|: every)|cannot build|not positive|no finite",
            str(error),
        )
        assert seed in REFUSED_SEEDS or HAS_OTHER_SEEDS
        return
    distance = net.opendss_check["vm_error_pu"]
    assert (distance is not None and distance <= 0.01) or net.opendss_notes[0].startswith(
        ("The imported", "OpenDSS did")
    )
    # Such a net may be refused later, but only with a BlackstartError.
    with contextlib.suppress(bs.BlackstartError):
        bs.create_segments(net)
        read_feeder(net)
