"""The record's plans on disk. A file has the decisions alone: the design, the switching, and which loads are on.

It holds nothing of the net. To check it, the outputs and voltages are worked out again for those decisions.
"""

import math

import numpy as np

from pp_blackstart import api
from pp_blackstart.prepare.own_breakers import net_to_plan
from pp_blackstart.prepare.prepare_study import prepare_study
from pp_blackstart.prepare.provenance import call_record
from pp_blackstart.search.dispatch.dispatcher import ScenarioInput
from pp_blackstart.search.improve.candidates import Evaluator, Job
from pp_blackstart.search.improve.realize import assemble_plan, plan_playbook
from pp_blackstart.search.result import SearchResult
from pp_blackstart.search.scenario_order import in_search_order
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.study.design import Battery, Design
from pp_blackstart.study.solution.schedule import InitialSwitching, Switching
from pp_blackstart.tables.stored import StoredPlan

# The name of each array of the switching in a file, with the field of `Switching` that it holds.
_SWITCHING = {"started": "running", "fed": "fed", "synced": "synced", "live": "live"}


def save(net, path):
    plan = StoredPlan(net)
    schedules = [plan.island_schedule(scenario) for scenario in in_search_order(plan.study).scenarios]
    fields = _SWITCHING | {"on": "on"}
    arrays = {name: np.array([getattr(schedule, field) for schedule in schedules]) for name, field in fields.items()}
    batteries = [(battery.bus, battery.sn_mva, battery.max_e_mwh) for battery in plan.design.batteries]
    np.savez_compressed(path, batteries=batteries, smart=np.array(plan.design.smart, int), **arrays)


def write_into(net, scenarios, path, *, buying, foresight):
    """Write a stored plan into the net, and return its objective. That raises an error unless it passes `check`."""
    stored, clock = np.load(path), Clock(math.inf)
    working, scenarios = net_to_plan(net, scenarios, buying=buying)
    given, _ = prepare_study(working, scenarios, buying=buying, foresight=foresight)
    study = in_search_order(given)
    design = study.existing
    if buying:
        new = [Battery(int(bus), mva, mwh, study.settings.controller) for bus, mva, mwh in stored["batteries"].tolist()]
        design = Design(tuple(new), tuple(stored["smart"].tolist()))
    evaluator, playbooks = Evaluator(Job.of(study, ac_safe=False), clock), []
    for s, members in enumerate(study.playbooks):
        inputs = {}
        for k in members:
            switching = Switching(*(stored[name][k] for name in _SWITCHING), InitialSwitching.of(study, design))
            on = evaluator.walker.circuits.items.pick_ups_on(stored["on"][k])
            inputs[k] = ScenarioInput(switching, evaluator.job.weights[k], on=on)
        playbooks.append(plan_playbook(evaluator, design, s, inputs, any_surge_excuses=True))
    if (plan := assemble_plan(evaluator.job, design, playbooks)) is None:
        raise RuntimeError(f"The plan in {path} breaks a limit.")
    solution = plan.solution
    result = SearchResult(solution, solution, solution.objective, solution.objective, "gap_reached", None, None, [])
    return api.write_plan(net, working, given, result, [], call_record("restore", None, foresight=foresight)).objective
