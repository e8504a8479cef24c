"""The tasks that lead from a design to a plan. Each can run on any worker."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from pp_blackstart.search.improve.candidates import Candidate, Evaluator, Job, PlaybookSwitching
from pp_blackstart.search.improve.realize import AssembledPlan, realized
from pp_blackstart.search.improve.sizing import MOST_SIZED_TOGETHER, sized
from pp_blackstart.search.search_state import Proposal
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.switching.routes import GridTree
from pp_blackstart.search.switching.strategies import Strategy, intent_from_switching, neighbouring_intents
from pp_blackstart.search.walk.policy import Policy
from pp_blackstart.study.feeder import Design
from pp_blackstart.study.grouping import nearest_in_sample
from pp_blackstart.study.limits.requirements import drops_critical_load

# Designs are ranked on so many playbooks.
FEW_PLAYBOOKS = 5
_FIELD_STYLES = Strategy(joining=True), Strategy(joining=False)
_PAPER_STYLES = Strategy(joining=True, tree=GridTree.TYING), Strategy(joining=True, tree=GridTree.SMART)


class PlanOutcome(NamedTuple):
    """A plan and the draft that it was made from. One from the exact model has no draft."""

    plan: AssembledPlan | None = None
    candidate: Candidate | None = None


def evaluate_design(job: Job, design: Design, like: Candidate | None, cutoff: float, clock: Clock) -> Candidate | None:
    """A first draft on a few playbooks, unless it is worse than `cutoff`. `like` is the best one so far.

    Joining islands saves rating only if all playbooks agree, so the design is sized in each of the usual styles.
    """
    drafter, best, seen = Evaluator(job.sampled(FEW_PLAYBOOKS), clock), None, set[object]()
    if like is not None and layout_of(job, design) == layout_of(job, like.design):
        return sized(drafter, design, _carried_over(drafter, design, like), cutoff)
    for style in _FIELD_STYLES if job.study.settings.field_rules else _PAPER_STYLES:
        acts = {}
        for s in drafter.job.playbooks:
            known = like.playbooks[s].without_reserves() if like else None
            acts[s] = next(filter(None, _likely_acts(drafter, design, s, style, known)), None)
        if (key := tuple(act and act.key for act in acts.values())) not in seen:
            seen.add(key)
            if (draft := sized(drafter, design, acts, cutoff)) and (best is None or draft.estimate < best.estimate):
                best, cutoff = draft, min(cutoff, draft.estimate)
    is_promising = best is not None and (like is None or best.estimate < like.estimate)
    return _restyled(drafter, best) if best and is_promising else best


def layout_of(job: Job, design: Design) -> object:
    """Designs of one layout can share their switching."""
    return tuple(map(job.study.market.segment_of, design.batteries)), design.smart


def _likely_acts(
    drafter: Evaluator, design: Design, s: int, style: Strategy, like: PlaybookSwitching | None
) -> Iterator[PlaybookSwitching | None]:
    """The likeliest first. That is a walk if the best draft so far has one."""
    if like is None or isinstance(like.origin, Strategy):
        yield drafter.from_origin(design, s, style, like)
    yield drafter.from_origin(design, s, drafter.policies(design, s)[0], like)
    yield from (drafter.from_origin(design, s, origin, like) for origin in drafter.origins(design, s))


def _restyled(drafter: Evaluator, draft: Candidate) -> Candidate:
    """With the best of all origins at its sizes. A walk keeps its policy."""
    acts, design = {}, draft.design
    for s, act in draft.playbooks.items():
        origins = drafter.origins(design, s, act.origin.tree)
        if isinstance(act.origin, Policy):
            origins = (origin for origin in origins if isinstance(origin, Strategy) or origin == act.origin)
        best = drafter.best_of(design, s, [act, *(drafter.from_origin(design, s, origin, act) for origin in origins)])
        acts[s] = drafter.relit(design, s, best or act)
    if all(acts[s].key == act.key for s, act in draft.playbooks.items()):
        return draft
    other = sized(drafter, design, acts, draft.estimate)
    return other if other and other.estimate < draft.estimate else draft


def _carried_over(drafter: Evaluator, design: Design, draft: Candidate) -> Mapping[int, PlaybookSwitching | None]:
    """Each playbook takes the script of the draft's most alike. Damage may differ, so then all origins are tried."""
    study, acts, alike = drafter.study, {}, nearest_in_sample(drafter.study, list(draft.playbooks))
    for s in drafter.job.playbooks:
        if (own := draft.playbooks.get(s)) is not None:
            courses = [part.switching for part in own.inputs.values()]
            acts[s] = drafter.from_switchings(design, s, own.origin, own.intent, courses, own)
            continue
        found = [drafter.from_intent(design, s, draft.playbooks[alike[s]].origin, draft.playbooks[alike[s]].intent)]
        if not any(found) or any(scenario.damage for scenario in study.scenarios):
            found += [drafter.from_origin(design, s, origin) for origin in drafter.origins(design, s)]
        best = drafter.best_of(design, s, found)
        acts[s] = best and drafter.relit(design, s, best)
    return acts


def plan_candidate(job: Job, first: Candidate, is_best: bool, clock: Clock) -> PlanOutcome:
    """Carry a draft over to all playbooks, and make its loads whole. The one that `is_best` gets more effort."""
    drafter = Evaluator(sample := job.sampled(MOST_SIZED_TOGETHER), clock)
    draft: Candidate | None = first
    if list(first.playbooks) != sample.playbooks or first.estimate == math.inf:
        draft = sized(drafter, first.design, _carried_over(drafter, first.design, first))
    if draft is not None and sample.playbooks != job.playbooks:
        drafter = Evaluator(job, clock)
        # Playbooks outside the sample keep the switching that they came with, which may have been tuned.
        acts = _carried_over(drafter, draft.design, replace(draft, playbooks={**first.playbooks, **draft.playbooks}))
        relieved = {s: drafter.relieved(draft.design, s, act)[1] for s, act in acts.items() if act}
        draft = replace(draft, playbooks=relieved) if len(relieved) == len(acts) else None
    drafter.context.dives_twice = is_best
    return PlanOutcome(realized(drafter, draft) if draft else None, draft)


def tuned(job: Job, design: Design, s: int, act: PlaybookSwitching, clock: Clock) -> PlaybookSwitching:
    """Try each small change to a playbook's script, and keep it if it gains. One that has gained is tried again."""
    drafter, study = Evaluator(job, clock), job.study
    back = study.time.grid_return_step(study.scenarios[study.playbooks[s][0]])
    value, act = drafter.relieved(design, s, act)
    failed, seen = set[object](), {act.key}
    while True:
        for name, script in neighbouring_intents(study, design, act.intent, act.longest, back):
            other = None if name in failed else drafter.from_intent(design, s, act.origin, script, act)
            if other is not None and other.key not in seen:
                seen.add(other.key)
                enough = value - job.notable * act.weight
                if (weighed := drafter.evaluate(design, other, enough))[0] < enough:
                    value, act = weighed
                    break
            failed.add(name)
        else:
            return act


def proposed(job: Job, proposal: Proposal, like: Candidate | None, clock: Clock) -> PlanOutcome:
    """The plan for a proposal that has switching. `like` is a draft of its design, and fills in for the playbooks."""
    drafter, study, design, acts = Evaluator(job, clock), job.study, proposal.design, {}
    for s, members in enumerate(study.playbooks):
        act = known = like.playbooks[s] if like else None
        if members[0] in proposal.switchings:
            script = intent_from_switching(study, design, s, proposal.switchings[members[0]])
            if proposal.pick_ups:
                act = drafter.from_switchings(design, s, Strategy(), script, [proposal.switchings[k] for k in members])
            else:
                act = drafter.best_of(design, s, [known, drafter.from_intent(design, s, Strategy(), script, known)])
        if (act := act or drafter.from_origin(design, s, Strategy())) is None:
            return PlanOutcome()
        acts[s] = act
    if not proposal.pick_ups:
        return plan_candidate(job, Candidate(design, acts), False, clock)
    plans = []
    sooner = {s: _tied_sooner(drafter, design, s, act) for s, act in acts.items()}
    for choice in {tuple(act.key for act in own.values()): own for own in (sooner, acts)}.values():
        held = {s: _holding(act, proposal) for s, act in choice.items()}
        plan = realized(drafter, Candidate(design, held), literal=True)
        plans += [plan] if plan and not _gambles_with_critical_load(job, plan) else []
    return PlanOutcome(min(plans, key=lambda plan: round(plan.solution.objective, 9), default=None))


def _holding(act: PlaybookSwitching, proposal: Proposal) -> PlaybookSwitching:
    return replace(act, inputs={k: replace(part, on=proposal.pick_ups.get(k)) for k, part in act.inputs.items()})


def _tied_sooner(drafter: Evaluator, design: Design, s: int, act: PlaybookSwitching) -> PlaybookSwitching:
    """With its islands tied to the grid as early as they can be, if the same segments are live then."""
    sooner = drafter.from_intent(design, s, act.origin, replace(act.intent, tie_waits=0 * act.intent.tie_waits))
    if sooner is None or any(
        (own.switching.live != act.inputs[k].switching.live).any() for k, own in sooner.inputs.items()
    ):
        return act
    return sooner


def _gambles_with_critical_load(job: Job, plan: AssembledPlan) -> bool:
    """Without foresight, the model would spend the energy that critical load needs in an unlikely outage."""
    study, schedules = job.study, plan.solution.schedules
    longest = [members[0] for members in study.playbooks if len(members) > 1]
    return any(drops_critical_load(study, study.scenarios[k], schedules[k].on) for k in longest)
