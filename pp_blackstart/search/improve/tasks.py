"""The tasks that lead from a design to a plan. Each can run on any worker."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from pp_blackstart.search.improve.candidates import Act, Draft, Drafter, Job
from pp_blackstart.search.improve.realize import Realized, realized
from pp_blackstart.search.improve.sizing import MOST_TOGETHER, sized
from pp_blackstart.search.search_state import Proposal
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.switching.routes import Tree
from pp_blackstart.search.switching.strategies import Style, changes, script_of
from pp_blackstart.search.walk.policy import Policy
from pp_blackstart.study.feeder import Design
from pp_blackstart.study.grouping import most_alike
from pp_blackstart.study.limits.requirements import drops_critical_load

# Designs are ranked on so many playbooks.
FEW_PLAYBOOKS = 5
_FIELD_STYLES = Style(joining=True), Style(joining=False)
_PAPER_STYLES = Style(joining=True, tree=Tree.TYING), Style(joining=True, tree=Tree.SMART)


class Outcome(NamedTuple):
    """A plan and the draft that it was made from. One from the exact model has no draft."""

    plan: Realized | None = None
    draft: Draft | None = None


def drafted(job: Job, design: Design, like: Draft | None, cutoff: float, clock: Clock) -> Draft | None:
    """A first draft on a few playbooks, unless it is worse than `cutoff`. `like` is the best one so far.

    Joining islands saves rating only if all playbooks agree, so the design is sized in each of the usual styles.
    """
    drafter, best, seen = Drafter(job.sampled(FEW_PLAYBOOKS), clock), None, set[object]()
    if like is not None and layout_of(job, design) == layout_of(job, like.design):
        return sized(drafter, design, _carried_over(drafter, design, like), cutoff)
    for style in _FIELD_STYLES if job.study.settings.field_rules else _PAPER_STYLES:
        acts = {}
        for s in drafter.job.playbooks:
            known = like.acts[s].without_reserves() if like else None
            acts[s] = next(filter(None, _likely_acts(drafter, design, s, style, known)), None)
        if (key := tuple(act and act.key for act in acts.values())) not in seen:
            seen.add(key)
            if (draft := sized(drafter, design, acts, cutoff)) and (best is None or draft.estimate < best.estimate):
                best, cutoff = draft, min(cutoff, draft.estimate)
    is_promising = best is not None and (like is None or best.estimate < like.estimate)
    return _restyled(drafter, best) if best and is_promising else best


def layout_of(job: Job, design: Design) -> object:
    """Designs of one layout can share their switching."""
    return tuple(map(job.study.market.home, design.batteries)), design.smart


def _likely_acts(drafter: Drafter, design: Design, s: int, style: Style, like: Act | None) -> Iterator[Act | None]:
    """The likeliest first. That is a walk if the best draft so far has one."""
    if like is None or isinstance(like.origin, Style):
        yield drafter.fresh(design, s, style, like)
    yield drafter.fresh(design, s, drafter.policies(design, s)[0], like)
    yield from (drafter.fresh(design, s, origin, like) for origin in drafter.origins(design, s))


def _restyled(drafter: Drafter, draft: Draft) -> Draft:
    """With the best of all origins at its sizes. A walk keeps its policy."""
    acts, design = {}, draft.design
    for s, act in draft.acts.items():
        origins = drafter.origins(design, s, act.origin.tree)
        if isinstance(act.origin, Policy):
            origins = (origin for origin in origins if isinstance(origin, Style) or origin == act.origin)
        best = drafter.best(design, s, [act, *(drafter.fresh(design, s, origin, act) for origin in origins)])
        acts[s] = drafter.relit(design, s, best or act)
    if all(acts[s].key == act.key for s, act in draft.acts.items()):
        return draft
    other = sized(drafter, design, acts, draft.estimate)
    return other if other and other.estimate < draft.estimate else draft


def _carried_over(drafter: Drafter, design: Design, draft: Draft) -> Mapping[int, Act | None]:
    """Each playbook takes the script of the draft's most alike. Damage may differ, so then all origins are tried."""
    study, acts, alike = drafter.study, {}, most_alike(drafter.study, list(draft.acts))
    for s in drafter.job.playbooks:
        if (own := draft.acts.get(s)) is not None:
            courses = [part.course for part in own.parts.values()]
            acts[s] = drafter.act(design, s, own.origin, own.script, courses, own)
            continue
        found = [drafter.acted(design, s, draft.acts[alike[s]].origin, draft.acts[alike[s]].script)]
        if not any(found) or any(scenario.damage for scenario in study.scenarios):
            found += [drafter.fresh(design, s, origin) for origin in drafter.origins(design, s)]
        best = drafter.best(design, s, found)
        acts[s] = best and drafter.relit(design, s, best)
    return acts


def planned(job: Job, first: Draft, is_best: bool, clock: Clock) -> Outcome:
    """Carry a draft over to all playbooks, and make its loads whole. The one that `is_best` gets more effort."""
    drafter = Drafter(sample := job.sampled(MOST_TOGETHER), clock)
    draft: Draft | None = first
    if list(first.acts) != sample.playbooks or first.estimate == math.inf:
        draft = sized(drafter, first.design, _carried_over(drafter, first.design, first))
    if draft is not None and sample.playbooks != job.playbooks:
        drafter = Drafter(job, clock)
        # Playbooks outside the sample keep the switching that they came with, which may have been tuned.
        acts = _carried_over(drafter, draft.design, replace(draft, acts={**first.acts, **draft.acts}))
        relieved = {s: drafter.relieved(draft.design, s, act)[1] for s, act in acts.items() if act}
        draft = replace(draft, acts=relieved) if len(relieved) == len(acts) else None
    drafter.ground.dives_twice = is_best
    return Outcome(realized(drafter, draft) if draft else None, draft)


def tuned(job: Job, design: Design, s: int, act: Act, clock: Clock) -> Act:
    """Try each small change to a playbook's script, and keep it if it gains. One that has gained is tried again."""
    drafter, study = Drafter(job, clock), job.study
    back = study.time.grid_step(study.scenarios[study.playbooks[s][0]])
    value, act = drafter.relieved(design, s, act)
    failed, seen = set[object](), {act.key}
    while True:
        for name, script in changes(study, design, act.script, act.course, back):
            other = None if name in failed else drafter.acted(design, s, act.origin, script, act)
            if other is not None and other.key not in seen:
                seen.add(other.key)
                enough = value - job.notable * act.weight
                if (weighed := drafter.weighed(design, other, enough))[0] < enough:
                    value, act = weighed
                    break
            failed.add(name)
        else:
            return act


def proposed(job: Job, proposal: Proposal, like: Draft | None, clock: Clock) -> Outcome:
    """The plan for a proposal that has switching. `like` is a draft of its design, and fills in for the playbooks."""
    drafter, study, design, acts = Drafter(job, clock), job.study, proposal.design, {}
    for s, members in enumerate(study.playbooks):
        act = known = like.acts[s] if like else None
        if members[0] in proposal.courses:
            script = script_of(study, design, s, proposal.courses[members[0]])
            if proposal.on:
                act = drafter.act(design, s, Style(), script, [proposal.courses[k] for k in members])
            else:
                act = drafter.best(design, s, [known, drafter.acted(design, s, Style(), script, known)])
        if (act := act or drafter.fresh(design, s, Style())) is None:
            return Outcome()
        acts[s] = act
    if not proposal.on:
        return planned(job, Draft(design, acts), False, clock)
    plans = []
    sooner = {s: _tied_sooner(drafter, design, s, act) for s, act in acts.items()}
    for choice in {tuple(act.key for act in own.values()): own for own in (sooner, acts)}.values():
        held = {s: _holding(act, proposal) for s, act in choice.items()}
        plan = realized(drafter, Draft(design, held), literal=True)
        plans += [plan] if plan and not _gambles_with_critical_load(job, plan) else []
    return Outcome(min(plans, key=lambda plan: round(plan.solution.objective, 9), default=None))


def _holding(act: Act, proposal: Proposal) -> Act:
    return replace(act, parts={k: replace(part, on=proposal.on.get(k)) for k, part in act.parts.items()})


def _tied_sooner(drafter: Drafter, design: Design, s: int, act: Act) -> Act:
    """With its islands tied to the grid as early as they can be, if the same segments are live then."""
    sooner = drafter.acted(design, s, act.origin, replace(act.script, tie_waits=0 * act.script.tie_waits))
    if sooner is None or any((own.course.live != act.parts[k].course.live).any() for k, own in sooner.parts.items()):
        return act
    return sooner


def _gambles_with_critical_load(job: Job, plan: Realized) -> bool:
    """Without foresight, the model would spend the energy that critical load needs in an unlikely outage."""
    study, schedules = job.study, plan.solution.schedules
    longest = [members[0] for members in study.playbooks if len(members) > 1]
    return any(drops_critical_load(study, study.scenarios[k], schedules[k].on) for k in longest)
