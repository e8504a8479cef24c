"""Writing another solver's solution into the net, and what a saved plan says of its making."""

import copy
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pyomo.environ as pyo
import pytest

import pp_blackstart as bs
from tests.helpers.feeders import chain, equip, field, outage, solve, solve_with_scip
from tests.helpers.paths import ROOT, SAVED_NETS

SCENARIOS = [bs.Scenario("z, the 'long' one", 0.4, 45), bs.Scenario("a", 0.6, 15)]


def study():
    return field((0.1, 0.15), (0.2,), n_steps=5, budget_mva=2, budget_mwh=2)


@pytest.fixture(scope="module")
def solved_model():
    model = bs.build_model(study(), SCENARIOS)
    assert solve_with_scip(model)
    return model


def test_the_net_gets_the_models_own_values_and_all_output_works(solved_model, tmp_path):
    net, design = study(), solved_model.design
    plan = bs.load_solution(net, solved_model)
    assert (plan.status, plan.objective) == ("loaded", pytest.approx(pyo.value(solved_model.objective), abs=1e-5))
    assert plan.bound <= plan.objective < plan.baseline
    assert plan.batteries.bus.tolist() == [name for name, i in solved_model.bus.items() if i and design.site[i]() > 0.5]
    assert plan.batteries.sn_mva.sum() == pytest.approx(sum(mva() for mva in design.mva.values()), abs=1e-5)
    for scenario in SCENARIOS:
        first_step = net.res_bs_bess.query("scenario == @scenario.name and step == 0")
        expected_mw = sum(p_mw() for p_mw in solved_model.scenario[scenario.name].p_mw[:, 0])
        assert first_step[["p_a_mw", "p_b_mw", "p_c_mw"]].sum().sum() == pytest.approx(expected_mw, abs=1e-5)
    assert bs.check(net).empty and bs.verify(net).converged.all()
    assert "start" in bs.switching_order(net).action.tolist()
    bs.write_report(net, tmp_path / "plan.html")
    assert "loaded from a solved model" in (tmp_path / "plan.html").read_text(encoding="utf-8")
    # The net that now holds the plan is still the model's, and the plan can start a search.
    assert bs.load_solution(net, solved_model).objective == pytest.approx(plan.objective)
    assert solve(bs.allocate, net, SCENARIOS, gap=0.5, start=net).objective <= plan.objective + 1e-6


@pytest.mark.parametrize("noise", [1e-7, 5e-6])
def test_a_solvers_tolerances_are_accepted(solved_model, noise):
    model, rng = solved_model.clone(), np.random.default_rng(0)
    for variable in model.component_data_objects(pyo.Var):
        if variable.value is not None:
            variable.set_value(variable.value + rng.uniform(-noise, noise), skip_validation=True)
    plan = bs.load_solution(study(), model)
    assert plan.objective == pytest.approx(pyo.value(solved_model.objective), abs=1e-4)
    assert not plan.has_user_objective and not any("worked out again" in note for note in plan.notes)


def lifted(net, scenarios):
    model = bs.build_model(net, scenarios)
    model.scenario["only"].rating_times_sag.deactivate()
    # HiGHS keeps its options by thread, and other tests call it on this one.
    with ThreadPoolExecutor(1) as thread:
        pyo.assert_optimal_termination(thread.submit(pyo.SolverFactory("highs").solve, model).result())
    return model


def test_a_solution_without_load_sharing_is_dispatched_again_or_refused_if_that_cannot_work():
    net = chain((0.1, 0.15), n_steps=4)
    model = lifted(net, outage())
    assert bs.load_solution(net, model).objective == pytest.approx(pyo.value(model.objective), abs=1e-4)

    # The user's battery has too little energy for its share of the rise in load.
    net = equip(chain((0.05,), (0.3,), n_steps=4, budget_mva=3, budget_mwh=3, cost_per_mva=0.2), [(1, 0.5, 0.055)])
    with pytest.raises(bs.BlackstartError, match="breaks the built-in rule rating_times_sag"):
        bs.load_solution(net, lifted(net, outage(load=[0.3, 0.3, 1, 1])))


def with_value(name, value):
    def change(net, model):
        model.find_component(name).set_value(value, skip_validation=True)

    return change


def without_values(net, model):
    for variable in model.component_data_objects(pyo.Var):
        variable.set_value(None)


REFUSED = {
    "has no solution": without_values,
    r"design.built\[1\] is 0.4 and not a whole number": with_value("design.built[1]", 0.4),
    "breaks the built-in rule": with_value("scenario[a].live[2,4]", 1),
    "lacks the built-in variable design.site": lambda net, model: model.design.del_component("site"),
    "another net.*net.load.p_mw": lambda net, model: net.update(load=net.load.assign(p_mw=0.3)),
    "another net.*the setting soc_min_percent": lambda net, model: bs.configure(net, soc_min_percent=30),
    "must be a model that build_model": lambda net, model: delattr(model, "origin"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_model_that_is_no_solution_for_this_net_is_refused_and_the_net_stays(solved_model, message):
    net, model = study(), solved_model.clone()
    REFUSED[message](net, model)
    before = pp.to_json(net)
    with pytest.raises(bs.BlackstartError, match=message):
        bs.load_solution(net, model)
    assert pp.to_json(net) == before


def test_a_saved_plan_has_the_version_and_the_arguments_that_repeat_it():
    net = study()
    fresh, plan = copy.deepcopy(net), bs.allocate(net, SCENARIOS, gap=0.2, time_limit_s=77, workers=1)
    call = bs.read_plan(pp.from_json_string(pp.to_json(net))).call
    assert (call["versions"]["pp_blackstart"], call["arguments"]["time_limit_s"]) == (bs.__version__, 77)
    assert set(call["arguments"]) == set(bs.allocate.__kwdefaults__) - {"progress"}
    again = getattr(bs, call["function"])(fresh, SCENARIOS, **call["arguments"])
    assert again.objective == plan.objective
    assert bs.read_plan(pp.from_json(str(SAVED_NETS / "format_4.json"))).call is None


def test_the_citation_has_the_packages_version():
    citation = (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert re.search(r"^version: (.*)", citation, re.MULTILINE)[1] == bs.__version__
