"""Small changes to a draft's scripts. Each is tried in one playbook, and where it gains, in all the others."""

from collections import deque
from collections.abc import Iterator

from pp_blackstart.planner.drafting import changes
from pp_blackstart.planner.script import Script
from pp_blackstart.solve.drafts import Act, Draft, Drafter


class Tuner:
    """For one layout. `acts` are the best so far, and `has_gained` says that they are better than the draft's."""

    def __init__(self, drafter: Drafter, draft: Draft) -> None:
        self._drafter, self._tried = drafter, set[tuple[object, int]]()
        self.take(draft)

    def take(self, draft: Draft) -> None:
        """Go on from this draft, with its sizes."""
        self.draft, self.acts, self.has_gained = draft, list(draft.acts), False
        self._values, self._seen = dict[int, float](), {(s, act.key) for s, act in enumerate(draft.acts)}

    def _changes(self, s: int) -> dict[object, Script]:
        study, act = self._drafter.study, self.acts[s]
        back = study.time.grid_step(study.scenarios[study.playbooks[s][0]])
        return dict(changes(study, self.draft.design, act.script, act.course, back))

    def steps(self) -> Iterator[bool]:
        """After each try, it says whether all that it has learnt has been passed on to the other playbooks."""
        count = len(self.acts)
        for turn in range(count):
            for s in reversed(range(count)):
                before = self.acts[s]
                if self._drafter.is_burdened(s, before):
                    self._values[s], self.acts[s] = self._drafter.relieved(self.draft.design, s, before)
                    self.has_gained |= self.acts[s].script is not before.script
                    yield not s
            for k, name in enumerate(dict.fromkeys(name for s in (turn, count - 1) for name in self._changes(s))):
                waiting = deque(s for s in [(count - 1 + turn + k) % count] if (name, s) not in self._tried)
                told = set(waiting)
                while waiting:
                    s = waiting.popleft()
                    self._tried.add((name, s))
                    if self._gains(s, self._changes(s).get(name)):
                        waiting += [s, *(other for other in range(count) if other not in told)]
                        told.update(range(count))
                    yield not waiting

    def _gains(self, s: int, script: Script | None) -> bool:
        drafter, design, act = self._drafter, self.draft.design, self.acts[s]
        other: Act | None = None if script is None else drafter.acted(design, s, act.origin, script, act)
        if other is None or (s, other.key) in self._seen:
            return False
        self._seen.add((s, other.key))
        if s not in self._values:
            self._values[s] = drafter.weighed(design, act)[0]
        enough = self._values[s] - drafter.notable * act.weight
        value, other = drafter.weighed(design, other, enough)
        if value < enough:
            self._values[s], self.acts[s], self.has_gained = value, other, True
        return value < enough
