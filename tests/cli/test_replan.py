"""The state's file, and the commands that write it and plan from it."""

import copy
import csv

import pandapower as pp
import pytest

import pp_blackstart as bs
from pp_blackstart.cli import main
from pp_blackstart.prepare.replanning.indexed_state import indexed_state
from tests.helpers.feeders import equip, field, solve

NAMES = ['=cmd|"x"[1]\\', "Ünï\n\x7f#", "12", "twin", "twin"]


@pytest.fixture(scope="module")
def net():
    net = equip(field((0.2, 0.2), (0.1, 0.05, 0.05), n_steps=12), [(1, 1, 1.25)], [0])
    bs.create_gen_gfm(net, 2, 0.3, 1, name="diesel")
    net.load["name"], net.load["blocks"], net.switch["name"] = NAMES, [1, 2, 1, 1, 1], ["main", "<b>"]
    solve(bs.restore, net, [bs.Scenario("short", 0.5, 30), bs.Scenario("long", 0.5, 90)], gap=0.05)
    return net


def test_a_state_comes_back_from_its_file_whatever_the_names(net, tmp_path):
    state = bs.state_at(net, "long", 3)
    state.damage, state.outage_min, state.on_min["load[1]"] = {"line[1]": 200, "site[1]": None}, 150, [15.0, 30.0]
    bs.write_state(net, state, tmp_path / "state.toml")
    text = (tmp_path / "state.toml").read_text("utf-8")
    assert '"switch[main]" = "open"' in text and '"load[3]"' in text
    assert indexed_state(net, bs.read_state(tmp_path / "state.toml")) == indexed_state(net, state)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "no time_min"),
        ("time_min = 5\ntime_min = 6", "Cannot overwrite a value"),
        ("time_min = 5\noutage = 60", "Did you mean outage_min"),
        ("[switches]\ntime_min = 5", "no time_min"),
        ("time_min = 5\n[damage]\noutage_min = 60", "must stand above the first"),
        ('time_min = 5\n[switches]\n"switch[0]" = true', 'such as "switch.Q1." = "open"'),
        ('time_min = 5\n[switches]\n"switch[0]" = "open"\n"Switch [0]" = "closed"', "each element once"),
        ('time_min = 5\n[loads]\n"load[0]" = true', "Write it as { on = true }"),
        ('time_min = 5\n[sources]\n"bess_gfm[0]" = { soc = 5 }', "Did you mean soc_percent"),
        ('time_min = 5\n[sources]\n"gen_gfm[0]" = { soc_percent = 5 }', "has no soc_percent"),
        ("time_min = 5\nloads = 3", "must be a section"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, text, complaint):
    (tmp_path / "state.toml").write_text(text)
    with pytest.raises(bs.BlackstartError, match=f"state.toml.*{complaint}"):
        bs.read_state(tmp_path / "state.toml")


def test_the_commands_go_from_a_plan_through_an_edited_file_to_a_new_order(net, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    net = copy.deepcopy(net)
    net.switch.loc[0, "name"] = "=main"
    pp.to_json(net, "plan.json")
    assert main(["state", "plan.json", "--time", "30"]) == 1
    assert "Name one with --scenario" in capsys.readouterr().err
    assert main(["state", "plan.json", "--time", "30", "--scenario", "long"]) == 0
    path = tmp_path / "state.toml"
    path.write_text(path.read_text("utf-8").replace("# outage_min = 240", "outage_min = 120"), "utf-8")
    assert main(["replan", "plan.json", "state.toml", "--order", "order.csv"]) == 0
    assert "was due at 90 min" in capsys.readouterr().out
    assert pp.from_json("replan.json").blackstart["scenarios"][0]["outage_min"] == 120
    with open("order.csv", encoding="utf-8-sig", newline="") as file:
        cells = [cell for row in csv.reader(file) for cell in row]
    assert "'=main" in cells and not any(cell.startswith("=") for cell in cells)
    (tmp_path / "guesses.csv").write_text("scenario,probability,outage_min,load\nlight,0.5,120,0.8\nfull,0.5,120,1\n")
    assert main(["replan", "plan.json", "state.toml", "--scenarios", "guesses.csv", "--out", "guesses.json"]) == 0
    assert pp.from_json("guesses.json").res_bs_scenario.scenario.tolist() == ["light", "full"]
    assert main(["replan", "replan.json", "state.toml"]) == 1
    assert "is an input, and is not overwritten" in capsys.readouterr().err
