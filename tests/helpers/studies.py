"""Studies as the solver has them, and their schedules as points of the exact model."""

import dataclasses
import math

import numpy as np

import pp_blackstart as bs
from pp_blackstart.model.scope import Scope, Shortcuts
from pp_blackstart.prepare.prepare_study import prepare_study
from pp_blackstart.search.bound.programs import playbook_programs
from pp_blackstart.search.improve.candidates import Evaluator, Job
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.highs import solve_mip
from pp_blackstart.study.risk import Risk
from pp_blackstart.tables.working_copy import working_copy
from tests.helpers.feeders import random_field_study

# In the studies of these seeds from `random_equipped_study`, the plans have no island.
SEEDS_WITHOUT_AN_ISLAND = (0, 2, 5, 7, 10, 13, 18, 19, 20, 22)


def study_of(net, scenarios, foresight=True):
    return prepare_study(working_copy(net, buying=False), scenarios, buying=False, foresight=foresight)[0]


def random_equipped_study(seed):
    """Return a study with a source, and two smart switches anywhere. One in four has the paper's rules."""
    net, scenarios, foresight = random_field_study(seed, n_steps=8)
    if net.storage.empty and net.sgen.empty:
        bs.create_bess_gfm(net, net.bus.index[1], 0.8, 0.5)
    for switch in np.random.default_rng([seed, 2]).choice(net.switch.index, 2, replace=False):
        bs.create_ssw(net, switch)
    if seed % 4 == 0 and len(net.storage) + len(net.get("gen_gfm", ())) < 2:
        bs.configure(net, rules="paper", grid_mva=None)
    return study_of(net, scenarios, foresight)


def evaluator_of(study):
    """Return an evaluator that uses neither AC nor any shortcut."""
    job = Job.of(study, ac_safe=False)
    return Evaluator(dataclasses.replace(job, shortcuts=Shortcuts()), Clock(math.inf))


def has_an_island(study, schedules):
    """Return whether anything is live without the grid in one of these schedules."""
    return any((schedule.live & ~schedule.tied_to_grid(study)).any() for schedule in schedules)


def exact_models(study):
    return playbook_programs(Scope(study, study.existing, exact=True), Risk(study), Clock(math.inf))


def value_in(study, model, schedules, loads=True):
    """The best value of a playbook's model with the switching of these schedules, and with `loads` their loads."""
    each = [_decisions(Scope(study, study.existing, exact=True), schedule, loads) for schedule in schedules]
    for name in each[0]:
        model = model.with_fixed(
            model.columns[name], np.vstack([np.reshape(decisions[name], (-1, study.n_steps)) for decisions in each])
        )
    return solve_mip(model.with_envelope(), Clock(math.inf), gap=0).value


def _decisions(scope, schedule, with_loads):
    study, links, smart = scope.study, scope.study.feeder.links, list(scope.sync_links)
    found = {"start": schedule.running[np.argsort(study.slots_of(scope.design))]}
    if study.settings.field_rules:
        found |= {"synchronize": schedule.synchronizing[smart], "closed": schedule.closed, "live": schedule.live}
    else:
        # A switch has fed the side that became live when it closed.
        fed, live = schedule.fed, schedule.live
        found["feed"] = [fed[e] & (fed[e] == live[links[e].segments[side]]).all() for e, side in scope.arcs]
        found["sync"] = schedule.synced[smart]
    if with_loads:
        loads = np.array([members[0] for members in scope.pick_up_loads], int)
        block = np.array([(loads[:g] == k).sum() for g, k in enumerate(loads)])
        found["pick_up"] = schedule.on[loads] * study.demand.block_counts[loads, None] > block[:, None] + 0.5
    return found
