"""The docs, and the tutorials say what the code does."""

import ast
import inspect
import json
import re
from dataclasses import fields

import matplotlib.pyplot as plt
import pandapower as pp
import pandapower.networks
import pyomo.environ as pyo
import pytest

import pp_blackstart as bs
from pp_blackstart.cli import main
from pp_blackstart.model.build import extensive_form
from pp_blackstart.model.scope import Scope
from pp_blackstart.prepare.prepare_study import prepare_study
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.study.transients.apparatus import NAMEPLATE_COLUMNS
from pp_blackstart.tables.schema import AC_TABLES, SCREENING_TABLES, TABLES
from pp_blackstart.tables.working_copy import working_copy
from tests.helpers.feeders import outage, random_study
from tests.helpers.paths import ROOT

NOTEBOOKS = sorted(ROOT.glob("tutorials/*.ipynb"))


def test_the_model_page_tables_exactly_the_models_constraints():
    net, _ = random_study(0)
    bs.configure(net, risk_weight=0.5)
    models = (
        bs.build_model(net, outage()),
        extensive_form(Scope(prepare_study(working_copy(net, buying=True), outage(), buying=True)[0])),
    )
    bs.configure(net, rules="field", dip_max_percent=20)
    bs.create_gen_gfm(net, net.bus.index[1], 1, 1)
    coarse = extensive_form(Scope(prepare_study(working_copy(net, buying=True), outage(), buying=True)[0]))
    models += (bs.build_model(net, outage()), coarse)
    constraints = [constraint for model in models for constraint in model.component_objects(pyo.Constraint)]
    assert all(constraint.doc for constraint in constraints)
    page = (ROOT / "docs" / "model.md").read_text(encoding="utf-8")
    tabled = re.findall(
        r"^\| `(\w+)` \|", page[page.index("## Constraints") : page.index("## Departures")], re.MULTILINE
    )
    assert set(tabled) == {constraint.local_name for constraint in constraints}


def test_the_reference_names_every_call_setting_and_column():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    names = [*bs.__all__, *(field.name for field in fields(Settings)), *TABLES, *AC_TABLES, *SCREENING_TABLES]
    names += [column for columns in (TABLES | AC_TABLES | SCREENING_TABLES).values() for column in columns]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", page)] == []


@pytest.mark.parametrize("call", [bs.allocate, bs.sample_scenarios, bs.scenarios_from_series, bs.contingency_scenarios])
def test_the_reference_gives_a_calls_defaults(call):
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    written = re.search(rf"`{call.__name__}\((.*?)\)`", page)[1]
    assert {name: ast.literal_eval(value) for name, value in re.findall(r"(\w+)=([^,]+)", written)} == {
        name: own.default for name, own in inspect.signature(call).parameters.items() if own.default is not own.empty
    }


def test_the_reference_gives_the_generators_defaults():
    section = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8").split("### Your own sources")[1]
    tabled = re.findall(r"^\| `(\w+)` \| ([\d.]+) \|", section.split("###")[0], re.MULTILINE)
    unstated = dict.fromkeys(("name", "max_dip_percent", *NAMEPLATE_COLUMNS))
    assert unstated | {name: float(value) for name, value in tabled} == bs.create_gen_gfm.__kwdefaults__


def run_examples(page, capsys):
    """Runs a page's code, and returns what it printed. The page must show that too, but for the numbers."""

    def shape(text):
        # The reasons for dark load are sorted by their numbers, and the status depends on the machine's speed.
        return re.sub(r"(by reason|Status:).*|[\d.]+| +", r"\1", text)

    scope, printed = {}, ""
    blocks = re.findall(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", page.read_text(encoding="utf-8"), re.DOTALL)
    for example, shown in blocks:
        exec(example, scope)
        printed += (own := capsys.readouterr().out)
        assert shape(own) == shape(shown)
    return printed


@pytest.mark.slow
def test_the_readme_examples_run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "Smart switches" in run_examples(ROOT / "README.md", capsys)
    assert (tmp_path / "plan.html").is_file()


@pytest.mark.slow
def test_the_walkthrough_ends_in_a_report_that_names_the_critical_loads(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "walkthrough.md"
    assert "0 rules are broken, and 40 of 40 steps hold" in run_examples(page, capsys)
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
    (tmp_path / "outages.csv").write_text(blocks["csv"])
    (tmp_path / "study.toml").write_text(blocks["toml"])
    net = pandapower.networks.case33bw()
    net.load["name"] = pp.from_json("solved.json").load.name
    pp.to_json(net, "net.json")
    assert main(blocks["sh"].split()[1:]) == 0
    for report in ("report.html", "plan.html"):
        text = (tmp_path / report).read_text(encoding="utf-8")
        assert all(f"<td>{name}</td>" in text for name in ("Fire station", "Hospital", "Waterworks"))


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *NOTEBOOKS], ids=lambda p: p.name
)
def test_each_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_tutorial_holds_the_outputs_of_one_run_small_and_without_paths(notebook):
    cells = [cell for cell in json.loads(notebook.read_text(encoding="utf-8"))["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    for cell in cells:
        pictures = [
            output["data"].pop("image/png") for output in cell["outputs"] if "image/png" in output.get("data", ())
        ]
        assert bool(pictures) == bool(re.search(r"\.plot[_(]", "".join(cell["source"]))), cell["source"]
    outputs = [cell["outputs"] for cell in cells]
    assert re.findall(r"(?<![\w<.])/\w[\w.-]*/|\b[A-Z]:\\\\|Traceback", json.dumps(outputs)) == []
    assert notebook.stat().st_size < 400_000


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_tutorial_runs(notebook, tmp_path, monkeypatch, caplog):
    # This puts the level back afterwards, since a notebook may change it.
    caplog.set_level("NOTSET", "pp_blackstart")
    monkeypatch.chdir(tmp_path)
    scope = {}
    for cell in json.loads(notebook.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]).replace("QUICK = False", "QUICK = True"), scope)
    plt.close("all")
    assert bs.check(scope["net"]).empty
