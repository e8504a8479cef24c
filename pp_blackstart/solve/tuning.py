"""Small changes to one playbook's script."""

from pp_blackstart.feeder.types import Design
from pp_blackstart.planner.drafting import changes
from pp_blackstart.solve.clock import Clock
from pp_blackstart.solve.drafts import Act, Drafter, Job


def tuned(job: Job, design: Design, s: int, act: Act, clock: Clock) -> Act:
    """Try each change once, and keep it if it gains. One that has gained is tried again."""
    drafter, study = Drafter(job, clock), job.study
    back = study.time.grid_step(study.scenarios[study.playbooks[s][0]])
    value, act = drafter.relieved(design, s, act)
    tried, seen = set[object](), {act.key}
    while True:
        for name, script in changes(study, design, act.script, act.course, back):
            if name in tried:
                continue
            other, enough = drafter.acted(design, s, act.origin, script, act), value - job.notable * act.weight
            if other is not None and other.key not in seen:
                seen.add(other.key)
                if (weighed := drafter.weighed(design, other, enough))[0] < enough:
                    value, act = weighed
                    break
            tried.add(name)
        else:
            return act
