"""A study's acts from switching that was found elsewhere. `known` are acts that the study has for the same layout."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pp_blackstart.feeder.types import Design
from pp_blackstart.planner.drafting import Style, script_of
from pp_blackstart.solve.drafts import Act, Draft, Drafter
from pp_blackstart.solve.standing import Proposal


def acts_for_all(
    drafter: Drafter, rough: Draft, groups: Sequence[np.ndarray], known: Sequence[Act] | None
) -> list[Act | None]:
    """Each playbook takes the script of its group. Damage differs within a group, so then all origins are tried."""
    study, design, acts = drafter.study, rough.design, []
    for s, members in enumerate(study.playbooks):
        own, like = (
            next(act for x, act in zip(groups, rough.acts, strict=True) if members[0] in x),
            known[s] if known else None,
        )
        found = [like, drafter.acted(design, s, own.origin, own.script, like)]
        if not any(found) or any(scenario.damage for scenario in study.scenarios):
            found += [drafter.fresh(design, s, origin) for origin in drafter.origins(design, s)]
        acts.append(drafter.best(design, s, found))
    return acts


def proposed_acts(
    drafter: Drafter, design: Design, proposal: Proposal, known: Sequence[Act] | None
) -> list[Act | None]:
    """Courses that may break a rule are acted out again."""
    study, acts = drafter.study, []
    for s, members in enumerate(study.playbooks):
        like = known[s] if known else None
        if members[0] not in proposal.courses:
            acts.append(like or drafter.fresh(design, s, Style()))
            continue
        script = script_of(study, design, s, proposal.courses[members[0]])
        if proposal.on:
            acts.append(drafter.act(design, s, Style(), script, [proposal.courses[k] for k in members]))
        else:
            acts.append(drafter.best(design, s, [like, drafter.acted(design, s, Style(), script)]))
    return acts


def eager(drafter: Drafter, design: Design, s: int, act: Act) -> Act:
    """With its islands tied to the grid as early as they can be, if the same segments are live then."""
    sooner = drafter.acted(design, s, act.origin, replace(act.script, tie_waits=0 * act.script.tie_waits))
    if sooner is None or any((own.course.live != act.parts[k].course.live).any() for k, own in sooner.parts.items()):
        return act
    return sooner
