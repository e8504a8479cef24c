"""The tasks that lead from a draft to a plan."""

import time
from dataclasses import replace

import numpy as np
import pytest

import pp_blackstart as bs
from pp_blackstart.search.improve import tasks
from pp_blackstart.search.improve.candidates import Candidate, Evaluator, Job
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.switching.intent import NEVER
from pp_blackstart.search.switching.strategies import Strategy
from tests.helpers.studies import study_of


@pytest.mark.slow
def test_a_playbook_outside_the_sample_keeps_its_own_switching(monkeypatch):
    """The islands of the sample that chooses the sizes join, and those of the other playbooks do not."""
    monkeypatch.setattr(tasks, "MOST_SIZED_TOGETHER", 2)
    net, scenarios = bs.networks.village(), bs.networks.village_scenarios()
    bs.allocate(net, scenarios, ac_safe=False, progress=False)
    job, clock = Job.of(study_of(net, scenarios), ac_safe=False), Clock(time.time() + 600)
    drafter, design, sample = Evaluator(job, clock), job.study.existing, job.sampled(2).playbooks
    acts = {s: drafter.from_origin(design, s, Strategy(joining=True)) for s in job.playbooks}
    assert all((act.intent.join_steps < NEVER).any() for act in acts.values())
    for s in set(acts) - set(sample):
        apart = replace(acts[s].intent, join_steps=np.full_like(acts[s].intent.join_steps, NEVER))
        acts[s] = drafter.from_intent(design, s, acts[s].origin, apart)

    draft = tasks.plan_candidate(job, Candidate(design, acts), False, clock).candidate

    assert len(draft.playbooks) > len(sample)
    assert [s for s, act in draft.playbooks.items() if (act.intent.join_steps < NEVER).any()] == sample
