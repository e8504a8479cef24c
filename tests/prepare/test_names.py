"""Elements by their names."""

import numpy as np
import pandas as pd
import pytest

import pp_blackstart as bs
from pp_blackstart.study.element_keys import element_key, parse_key
from tests.helpers.feeders import field, outage, solve
from tests.helpers.tiers import seeds


def named():
    net = field((0.1, 0.05), (0.1,), (0.1,))
    net.bus["name"], net.load["name"] = ["Grid", "Mühle", "1", "mühle"], ["Clinic", "Homes [north]; a", "Farm", "Farm"]
    net.switch["name"], net.line["name"] = ["Main", "13-18", None], ["Main Street", "Mill Lane", "Track"]
    return net


def test_each_create_call_takes_names_and_text_is_never_an_index():
    net = named()
    bs.create_bess_gfm(net, "Mühle", 1, 1), bs.create_gen_gfm(net, "1", 1, 1), bs.create_ssw(net, " MAIN ")
    bs.create_segments(net, switches=["Main", "13-18", 2], candidate_buses=["mühle", 2])
    assert (net.storage.bus.item(), net.sgen.bus.item(), net.ssw.switch.item()) == (1, 2, 0)
    assert (len(net.segment), net.bus.candidate.tolist()) == (4, [False, False, True, True])


@pytest.mark.parametrize(
    ("bus", "message"),
    [
        ("MU\u0308HLE", r"2 rows for .*: 1 \('Mühle'\), 3 \('mühle'\). Give the index"),
        ("Grit", "no row 'Grit'. Did you mean Grid"),
        ("3", "no row '3'. Its names are 'Grid'"),
        ("", "no row ''"),
        (True, "no row True"),
        (1.0, "no row 1.0"),
    ],
)
def test_an_unclear_name_is_refused_with_the_nearest(bus, message):
    with pytest.raises(bs.BlackstartError, match=message):
        bs.create_bess_gfm(named(), bus, 1, 1)


def test_a_scenario_with_names_gets_the_plan_of_one_with_indices(tmp_path):
    def solved(profiles, damage):
        bs.create_bess_gfm(net := named(), 1, 1, 1, name="Spare")
        bs.write_scenarios(outage(30, profiles=profiles, damage=damage), tmp_path / "outages.csv")
        return solve(bs.restore, net, tmp_path / "outages.csv").objective, net.blackstart["scenarios"]

    damage = {
        "line[mill lane]": 60,
        ("switch", "13-18"): 45,
        "bess_gfm[Spare]": 15,
        "site[S3]": None,
        "segment['S2']": 30,
    }
    assert solved({"load[Clinic]": 0.5, ("load", "Homes [north]; a"): 2}, damage) == solved(
        {"load[0]": 0.5, "load[1]": 2},
        {"line[1]": 60, "switch[1]": 45, "bess_gfm[0]": 15, "site[3]": None, "segment[2]": 30},
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"profiles": {"load[Farm]": 1}}, r"'only' has load\[Farm\], but net.load has 2 rows"),
        ({"profiles": {"load[Clinic]": 1, "load[0]": 2}}, r"load\[Clinic\] and load\[0\], which are one"),
        ({"damage": ["line[Mill]"]}, "Did you mean Mill Lane"),
        ({"damage": ["gen_gfm[Diesel]"]}, "Its rows have no names"),
        ({"profiles": {"f_hz[a]": 1}}, "no row"),
    ],
)
def test_a_scenario_with_an_unclear_name_is_refused(given, message):
    with pytest.raises(bs.BlackstartError, match=message):
        solve(bs.restore, named(), outage(30, **given))


def test_a_loss_that_a_scenario_names_already_is_not_added_again():
    made = bs.contingency_scenarios(named(), outage(30, damage={"segment[S2]": 45}), lose="segment")
    assert [scenario.damage for scenario in made if scenario.name.endswith("S2")] == [{"segment[2]": 45}]


def test_a_unit_in_a_heading_is_not_taken_for_a_name():
    frame = pd.DataFrame({"scenario": ["a"], "probability": 1, "Outage [min]": 30, "load": 1, "load [MW]": 3})
    net = named()
    solve(bs.restore, net, frame.assign(**{"Load[Clinic]": 0.5}))
    assert net.blackstart["scenarios"][0]["profiles"] == {"load[0]": 0.5}


def test_a_series_may_name_its_elements():
    series = pd.DataFrame({"load[Clinic]": 0.5}, pd.date_range("2025-01-01", periods=200, freq="h"))
    assert list(bs.scenarios_from_series(series, {60: 1})[0].profiles) == ["load[Clinic]"]


@pytest.mark.parametrize("seed", seeds(20))
def test_any_name_survives_its_key_and_a_file(seed, tmp_path):
    rng = np.random.default_rng(seed)
    name = "".join(rng.choice([*"aB7 ;,[]'\"\\-.ü", " until 3"], rng.integers(1, 7))).strip() or "7"
    assert parse_key(element_key("line", name)) == ("line", name)
    given = outage(
        30, profiles={element_key("load", name): 0.5}, damage={element_key("line", name): 5, "line[2]": None}
    )
    bs.write_scenarios(given, tmp_path / "a.csv")
    assert bs.read_scenarios(tmp_path / "a.csv") == given
