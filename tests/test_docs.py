"""The docs, the tutorial and the demo say what the code does."""

import json
import re
from dataclasses import fields
from pathlib import Path

import pandapower as pp
import pyomo.environ as pyo
import pytest
from feeders import outage, random_study

import pp_blackstart as bs
from pp_blackstart.cli import main
from pp_blackstart.model.build import whole_problem
from pp_blackstart.model.frame import Frame
from pp_blackstart.prepare import prepare_study
from pp_blackstart.settings import Settings
from pp_blackstart.tables.draft import working_copy
from pp_blackstart.tables.schema import TABLES

ROOT = Path(__file__).parents[1]


def test_the_model_page_tables_exactly_the_models_constraints():
    net, _ = random_study(0)
    bs.configure(net, risk_weight=0.5)
    models = (
        bs.build_model(net, outage()),
        whole_problem(Frame(prepare_study(working_copy(net, buying=True), outage(), buying=True)[0])),
    )
    constraints = [constraint for model in models for constraint in model.component_objects(pyo.Constraint)]
    assert all(constraint.doc for constraint in constraints)
    page = (ROOT / "docs" / "model.md").read_text(encoding="utf-8")
    tabled = re.findall(
        r"^\| `(\w+)` \|", page[page.index("## Constraints") : page.index("## Departures")], re.MULTILINE
    )
    assert set(tabled) == {constraint.local_name for constraint in constraints}


def test_the_reference_names_every_call_setting_and_column():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    names = [*bs.__all__, *(field.name for field in fields(Settings)), *TABLES]
    names += [column for columns in TABLES.values() for column in columns]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", page)] == []


def test_the_readme_example_runs(capsys):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)
    exec(example, {})
    assert "Smart switches" in capsys.readouterr().out


@pytest.mark.parametrize("notebook", sorted((ROOT / "tutorials").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_tutorial_runs(notebook, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for cell in json.loads(notebook.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), scope)
    assert bs.check(scope["net"]).empty


def test_the_demo_writes_a_valid_net_with_several_islands(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path / "new" / "folder"), "--quiet"]) == 0
    assert sorted(path.name for path in (tmp_path / "new" / "folder").iterdir()) == ["actions.csv", "village.json"]
    net = pp.from_json(str(tmp_path / "new" / "folder" / "village.json"))
    assert bs.check(net).empty
    assert net.res_bs_segment.query("step == 0 and energized").island.nunique() > 1
    assert "gap" in capsys.readouterr().out


def test_the_demo_reports_a_bad_folder_in_one_line(tmp_path, capsys):
    (tmp_path / "file").write_text("kept")
    assert main(["demo", "--out", str(tmp_path / "file")]) == 1
    assert capsys.readouterr().err.count("\n") == 1
    assert (tmp_path / "file").read_text() == "kept"
