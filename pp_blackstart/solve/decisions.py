"""Between schedules and the values of the model's integer variables."""

from collections.abc import Mapping, Sequence

import numpy as np

from pp_blackstart.feeder.types import Design
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.schedule import Course, Schedule

_STATUSES = ("start", "live", "feed", "sync", "synchronize", "closed")


def decisions_of(scope: Scope, schedules: Sequence[Schedule]) -> dict[str, np.ndarray]:
    """By the name of each variable, its rows for one schedule after another."""
    each = [_decisions(scope, schedule) for schedule in schedules]
    n_steps = scope.study.n_steps
    return {name: np.vstack([np.array(own[name], float).reshape(-1, n_steps) for own in each]) for name in each[0]}


def _decisions(scope: Scope, schedule: Schedule) -> dict[str, Sequence[np.ndarray] | np.ndarray]:
    study, links, smart = scope.study, scope.study.feeder.links, list(scope.sync_links)
    assert scope.design is not None
    loads = np.array([members[0] for members in scope.pick_ups], int)
    block = np.array([(loads[:g] == k).sum() for g, k in enumerate(loads)])
    found: dict[str, Sequence[np.ndarray] | np.ndarray] = {
        "start": schedule.started[np.argsort(study.places_of(scope.design))]
    }
    if study.settings.field_rules:
        found |= {"synchronize": schedule.closing[smart], "closed": schedule.closed[scope.links], "live": schedule.live}
    else:
        # A switch has fed the side that became live when it closed.
        fed, live = schedule.fed, schedule.live
        found["feed"] = [fed[e] & (fed[e] == live[links[e].segments[side]]).all() for e, side in scope.arcs]
        found["sync"] = schedule.synced[smart]
    return found | {"pick_up": schedule.on[loads] * study.demand.blocks[loads, None] > block[:, None] + 0.5}


def courses_at(scope: Scope, design: Design, values: Mapping[str, np.ndarray], count: int) -> list[Course]:
    """Of so many scenarios, from the values of their variables."""
    study, courses = scope.study, []
    order, smart = [list(scope.places).index(k) for k in study.places_of(design)], list(scope.sync_links)
    for own in range(count):
        on = {name: np.array_split(values[name], count)[own] > 0.5 for name in _STATUSES if name in values}
        fed, synced = np.zeros((2, len(scope.links), study.n_steps), bool)
        if study.settings.field_rules:
            synced[smart] = on["synchronize"]
            for t in scope.steps[1:]:
                synced[:, t] |= synced[:, t - 1] & on["closed"][:, t]
            fed = on["closed"] & ~synced
        else:
            np.logical_or.at(fed, [e for e, _ in scope.arcs], on["feed"])
            synced[smart] = on["sync"]
        courses.append(Course(on["start"][order], fed, synced, on["live"]))
    return courses
