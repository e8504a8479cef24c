"""The tasks that lead from a candidate to a plan."""

import math
from dataclasses import replace
from unittest.mock import Mock

import numpy as np

import pp_blackstart as bs
from pp_blackstart.search.improve import tasks
from pp_blackstart.search.improve.candidates import Candidate, Evaluator, Job
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.switching.intent import NEVER
from pp_blackstart.search.switching.strategies import Strategy
from tests.helpers.studies import study_of


def test_a_playbook_outside_the_sample_keeps_its_own_switching(monkeypatch):
    """The islands of the sample that chooses the sizes join, and those of the other playbooks do not."""
    # A study that needs a sample has over 24 playbooks, and takes far longer.
    monkeypatch.setattr(tasks, "MOST_SIZED_TOGETHER", 2)
    monkeypatch.setattr(tasks, "size_candidate", size_candidate := Mock(wraps=tasks.size_candidate))
    net, scenarios = bs.networks.village(), bs.networks.village_scenarios()
    bs.allocate(net, scenarios, ac_safe=False, progress=False)
    job, clock = Job.of(study_of(net, scenarios), ac_safe=False), Clock(math.inf)
    evaluator, design, sample = Evaluator(job, clock), job.study.existing, job.sampled(2).playbooks
    switchings = {
        playbook: evaluator.from_origin(design, playbook, Strategy(joining=True)) for playbook in job.playbooks
    }
    assert all((switching.intent.join_steps < NEVER).any() for switching in switchings.values())
    for playbook in set(switchings) - set(sample):
        apart = replace(
            switchings[playbook].intent, join_steps=np.full_like(switchings[playbook].intent.join_steps, NEVER)
        )
        switchings[playbook] = evaluator.from_intent(design, playbook, switchings[playbook].origin, apart)

    candidate = tasks.plan_candidate(job, Candidate(design, switchings), False, clock).candidate

    assert list(size_candidate.call_args.args[2]) == sample
    assert len(candidate.playbooks) > len(sample)
    assert [
        playbook for playbook, switching in candidate.playbooks.items() if (switching.intent.join_steps < NEVER).any()
    ] == sample
