"""Where scripts come from: a style, a course, or a small change to another script."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_blackstart.search.switching.intent import LOCAL_SOURCES, NEVER, NO_WAY, Intent
from pp_blackstart.search.switching.routes import GridTree, Routes
from pp_blackstart.study.feeder import Design
from pp_blackstart.study.limits.requirements import must_tie
from pp_blackstart.study.solution.schedule import Switching, previous_step, rising_edges
from pp_blackstart.study.study import Study

_SHIFTS = (1, 3)


class Strategy(NamedTuple):
    """Whether the islands join, and the tree that the grid takes. If it is `idle`, no source starts."""

    joining: bool = False
    tree: GridTree = GridTree.SOONEST
    idle: bool = False


def intent_from_strategy(study: Study, design: Design, s: int, style: Strategy) -> Intent:
    """Each island takes all that it can reach, as soon as it can."""
    scenario, n = study.scenarios[study.playbooks[s][0]], len(study.feeder.segments)
    ready = [b for b in design.batteries if study.ready_step(scenario, b) < study.n_steps and not style.idle]
    homes, back = sorted({study.feeder.buses[b.bus].segment for b in ready}), study.time.grid_return_step(scenario)
    routes = Routes(study, study.damage_of(scenario), design.smart, style.tree, back, homes, study.initial_state)
    island_way, grid_way = np.full((2, n), NO_WAY)
    for m, (_, e, _) in (item for grid in routes.grids for item in grid.ways.items()):
        grid_way[m] = e
    for island in routes.island_trees(homes, far=study.settings.may_switch_off):
        if island.grid_entry is not None or not must_tie(study, scenario):
            island_way[island.segments] = [LOCAL_SOURCES, *(e for _, e, _ in island.ways.values())]
    links, apart = np.zeros(len(study.feeder.links), int), np.ones((n, study.n_steps), bool)
    apart[sorted(study.initial_state.live)] = not style.idle
    joins = links if style.joining else links + NEVER
    return Intent(apart, island_way, grid_way, np.zeros(n, int), joins, links)


def intent_from_switching(study: Study, design: Design, s: int, course: Switching) -> Intent:
    """One that gives the course of a playbook's longest outage, or nearly so. What came at once, still does."""
    script, links = intent_from_strategy(study, design, s, Strategy()), study.feeder.links
    scenario, tied = study.scenarios[study.playbooks[s][0]], course.tied_to_grid(study)
    back, hands_over = study.time.grid_return_step(scenario), study.window(scenario).hands_over
    apart, came = course.live & ~tied, course.live & ~course.was_live
    homes = study.feeder.bus_segments[[battery.bus for battery in design.batteries]]
    script.island_link[:] = NO_WAY
    script.island_link[homes[course.running.any(axis=1)]] = LOCAL_SOURCES
    for m, t in np.argwhere(came).tolist():
        for e, side in _entries(study, course, tied, m, t):
            (script.grid_way if tied[m, t] else script.island_link)[m], parent = e, links[e].segments[1 - side]
            if tied[m, t]:
                since = int(tied[parent].argmax()) + came[parent, tied[parent].argmax()]
                script.grid_waits[m] = (t - back) * (t > since and m in study.demand.segments_with_unswitched_load)
            elif t and came[parent, t - 1] and not apart[m, :t].any():
                apart[m, :t] = True
    for m in np.flatnonzero(apart.any(axis=1)).tolist():
        end = study.n_steps - int(apart[m, ::-1].argmax())
        if end < study.n_steps and (tied[m, end] or hands_over[m, end]):
            apart[m, end:] = True
    for e, t in np.argwhere(course.synchronizing).tolist():
        ends = tied[list(links[e].segments)]
        if ends[:, t].any():
            script.tie_waits[e] = (t - back) * (t > ends.any(axis=0).argmax() + 1)
        else:
            script.joins[e] = t
    left = course.stopping & (course.live & ~tied)[homes] & ~np.maximum.accumulate(course.running[:, ::-1], 1)[:, ::-1]
    stops = {k: t for k, t in np.argwhere(left).tolist() if course.initial.running[k]}
    return replace(script, island_allowed=apart, stops=stops)


def _entries(study: Study, course: Switching, tied: np.ndarray, m: int, t: int) -> list[tuple[int, int]]:
    """The port through which a segment is energized in this step, unless its own source does that."""
    links, closes = study.feeder.links, course.energizing[:, t]
    reached, entry = np.flatnonzero(course.was_live[:, t]).tolist() + study.topology.grid_segments, {}
    for parent in reached:
        for e, side in study.topology.ports[parent]:
            if closes[e] and (onward := links[e].segments[1 - side]) not in reached:
                reached.append(onward)
                entry[onward] = e, 1 - side
    return [entry[m]] if m in entry else []


def _with(script: Intent, name: str, where: object, value: object) -> Intent:
    values = getattr(script, name).copy()
    values[where] = value
    return replace(script, **{name: values})


def with_island_always_allowed(script: Intent, m: int) -> Intent:
    return _with(script, "island_allowed", m, True)


def neighbouring_intents(
    study: Study, design: Design, script: Intent, course: Switching, back: int
) -> Iterator[tuple[object, Intent]]:
    """The scripts that differ in one respect, each with a name for that. `course` is that of the longest outage."""
    tied, links, may_leave = course.tied_to_grid(study), study.feeder.links, study.settings.may_switch_off
    apart, labels = course.live & ~tied, study.topology.island_labels(course.fed)
    homes = sorted({study.feeder.buses[battery.bus].segment for battery in design.batteries})
    for m in homes:
        own = ((labels == labels[m]) & apart & apart[m]).any(axis=1)
        toggled = _with(script, "island_link", m, NO_WAY if own.any() else LOCAL_SOURCES)
        yield ("use", m), _with(toggled, "island_allowed", m, ~own.any())
    # Sources that share load from the onset on cannot be given sizes that suit each other.
    for k in np.flatnonzero(course.initial.running).tolist() if may_leave and course.initial.running.sum() > 1 else ():
        now = script.stops.get(k, back)
        for t in sorted({0, back // 2, NEVER, *(max(0, now + sign * steps) for steps in _SHIFTS for sign in (1, -1))}):
            yield ("stop", k, t), replace(script, stops={**script.stops, k: t})
    for e in design.smart:
        closes, joined = int(course.synchronizing[e].argmax()), script.joins[e] < NEVER
        yield ("join", e), _with(script, "joins", e, NEVER if joined else 0)
        for shift in (1, -1) if closes else ():
            if joined and closes < back:
                yield ("join", e, shift), _with(script, "joins", e, closes + shift)
            elif not study.settings.field_rules:
                yield ("tie", e, shift), _with(script, "tie_waits", e, closes + shift - back)
    for m in range(len(tied)):
        for name in ("island_link",) if study.settings.field_rules else ("island_link", "grid_way"):
            for e, side in study.topology.ports[m] if m not in study.topology.grid_segments else ():
                if links[e].can_feed[side] and e != getattr(script, name)[m] and (name == "grid_way" or m not in homes):
                    moved = _with(script, name, m, e)
                    yield (
                        (name, m, e),
                        moved if apart[m].any() or name == "grid_way" else with_island_always_allowed(moved, m),
                    )
        yield from (
            _extended(script, apart[m], m) if m in study.demand.segments_with_unswitched_load or m in homes else ()
        )
        if (
            m in study.demand.segments_with_unswitched_load
            and (came := (course.live & ~course.was_live & tied)[m]).any()
        ):
            for shift in (1, -1):
                yield ("wait", m, shift), _with(script, "grid_waits", m, int(came.argmax()) + shift - back)


def _extended(script: Intent, apart: np.ndarray, m: int) -> Iterator[tuple[object, Intent]]:
    """With a segment's spells in an island beginning earlier or ending later, or with one for good."""
    yield ("always", m), with_island_always_allowed(script, m)
    for steps in _SHIFTS:
        for k, t in enumerate(np.flatnonzero(rising_edges(apart)).tolist()):
            yield ("sooner", m, k, steps), _with(script, "island_allowed", np.s_[m, max(0, t - steps) : t], True)
        for k, t in enumerate(np.flatnonzero(previous_step(apart) & ~apart).tolist()):
            yield ("longer", m, k, steps), _with(script, "island_allowed", np.s_[m, t : t + steps], True)


def darker_intents(study: Study, script: Intent, course: Switching, costly: np.ndarray) -> Iterator[Intent]:
    """With a segment that is `costly` in some step in no island, or with a spell there ended earlier or begun later.

    Serving sooner is better. So a spell does not begin later while its last step is costly and could be cut instead.
    """
    for m, apart in enumerate(course.live & ~course.tied_to_grid(study)):
        if not costly[m, apart].any():
            continue
        yield _with(script, "island_allowed", m, False)
        ends = (1 + np.flatnonzero(apart & ~np.append(apart[1:], False))).tolist() * study.settings.may_switch_off
        for steps in (own for own in _SHIFTS[-1] ** np.arange(8) if own < apart.sum()):
            for t in ends:
                yield _with(script, "island_allowed", np.s_[m, max(0, t - steps) : t if t < ends[-1] else None], False)
            for k, t in enumerate(np.flatnonzero(rising_edges(apart)).tolist()):
                if not (ends and costly[m, ends[k] - 1]):
                    yield _with(script, "island_allowed", np.s_[m, (t if k else 0) : t + steps], False)
