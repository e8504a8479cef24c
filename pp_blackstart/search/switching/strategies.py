"""Make intents: from a strategy, from switching that is known, or by a small change to another intent.

An intent holds the switching actions that are wanted in a playbook, which is a set of scenarios that differ only in
their outage's length. Its longest outage comes first, and stands for all of them here. An island period is a run of
steps in which a segment is live without the grid.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_blackstart.search.switching.intent import LOCAL_SOURCES, NEVER, NO_LINK, Intent
from pp_blackstart.search.switching.routes import GridTree, Routes
from pp_blackstart.study.design import Design
from pp_blackstart.study.limits.dead_closing import may_close_dead
from pp_blackstart.study.limits.requirements import must_tie
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Switching, previous_step, rising_edges
from pp_blackstart.study.study import Study

# An action is tried so many steps earlier and later. A tuning choice.
_SHIFT_STEPS = (1, 3)
# An island period is tried shorter by so many steps. Powers of three cover a long outage with few tries.
_CUT_STEPS = tuple(3**power for power in range(8))

# An intent that differs from another in one respect, after a hashable name for that change.
_NamedChange = tuple[object, Intent]


class Strategy(NamedTuple):
    """A simple rule for the switching, in which each island takes all that it can reach as soon as it can.

    Attributes:
        joining: Whether islands synchronize with each other where they meet at a smart switch.
        tree: How the returning grid chooses its links.
        idle: If True, no source starts.
        ramping: Whether islands come on all at once where they may, by links that are closed while dead.
        growing: If False, each island keeps to its source's segment.
    """

    joining: bool = False
    tree: GridTree = GridTree.SOONEST
    idle: bool = False
    ramping: bool = False
    growing: bool = True


def intent_from_strategy(study: Study, design: Design, playbook: int, strategy: Strategy) -> Intent:
    """Return the intent in which each island takes all that it can reach, as soon as it can."""
    scenario = _longest_outage(study, playbook)
    n_segments, n_links = len(study.feeder.segments), len(study.feeder.links)
    roots = [] if strategy.idle else _island_roots(study, design, scenario, _source_segments(study, design))
    routes = _routes(study, design, scenario, strategy.tree, roots)

    island_link = np.full(n_segments, NO_LINK)
    for island in routes.island_trees(roots, far=study.settings.may_switch_off):
        if island.grid_entry is None and must_tie(study, scenario):
            continue
        island_link[island.root] = LOCAL_SOURCES
        for segment, way in island.ways.items():
            island_link[segment] = way.link
    island_allowed = np.ones((n_segments, study.n_steps), bool)
    if strategy.idle:
        island_allowed[sorted(study.initial_state.live)] = False
    if not strategy.growing:
        island_allowed[island_link != LOCAL_SOURCES] = False
    return Intent(
        island_allowed=island_allowed,
        island_link=island_link,
        grid_link=_grid_links(routes, n_segments),
        grid_waits=np.zeros(n_segments, int),
        join_steps=np.full(n_links, 0 if strategy.joining else NEVER),
        tie_waits=np.zeros(n_links, int),
        joined=frozenset(range(n_segments) if strategy.ramping else ()),
    )


def _longest_outage(study: Study, playbook: int) -> Scenario:
    return study.scenarios[study.playbooks[playbook][0]]


def _source_segments(study: Study, design: Design) -> list[int]:
    return [study.feeder.segment_of(battery) for battery in design.batteries]


def _island_roots(study: Study, design: Design, scenario: Scenario, source_segments: list[int]) -> list[int]:
    """Return, in ascending order, the segments with a source that is ready within the horizon."""
    sources = zip(design.batteries, source_segments, strict=True)
    return sorted({segment for battery, segment in sources if study.ready_step(scenario, battery) < study.n_steps})


def _routes(study: Study, design: Design, scenario: Scenario, tree: GridTree, roots: list[int]) -> Routes:
    return_step = study.time.grid_return_step(scenario)
    return Routes(study, study.damage_of(scenario), design.smart, tree, return_step, roots, study.initial_state)


def _grid_links(routes: Routes, n_segments: int) -> np.ndarray:
    """Return, for each segment, the link by which a grid's tree enters it, or `NO_LINK`."""
    grid_link = np.full(n_segments, NO_LINK)
    for tree in routes.grid_trees:
        for segment, way in tree.ways.items():
            grid_link[segment] = way.link
    return grid_link


def intent_from_switching(study: Study, design: Design, playbook: int, switching: Switching) -> Intent:
    """Return an intent that gives this switching in the playbook's longest outage, or nearly so.

    An action that came as soon as it could is not bound to its step. So it still comes at once in a shorter outage, or
    after a change to the intent. Where the switching never brings the grid, it keeps the links that are usable soonest.
    """
    scenario = _longest_outage(study, playbook)
    n_segments, n_links = len(study.feeder.segments), len(study.feeder.links)
    source_segments = _source_segments(study, design)
    roots = _island_roots(study, design, scenario, source_segments)
    tied = switching.tied_to_grid(study)
    in_island = switching.live & ~tied

    island_link = np.full(n_segments, NO_LINK)
    for segment, running in zip(source_segments, switching.running, strict=True):
        if running.any():
            island_link[segment] = LOCAL_SOURCES
    intent = Intent(
        island_allowed=in_island.copy(),
        island_link=island_link,
        grid_link=_grid_links(_routes(study, design, scenario, GridTree.SOONEST, roots), n_segments),
        grid_waits=np.zeros(n_segments, int),
        join_steps=np.full(n_links, NEVER),
        tie_waits=np.zeros(n_links, int),
        stop_steps=_final_stops(switching, in_island[source_segments]),
        joined=_joined_segments(study, switching, source_segments),
    )
    _copy_energizing(study, scenario, switching, tied, intent, source_segments)
    _allow_islands_until_grid_comes(study, scenario, tied, intent)
    _copy_synchronizing(study, scenario, switching, tied, intent)
    return intent


def _joined_segments(study: Study, switching: Switching, source_segments: list[int]) -> frozenset[int]:
    """Return the segments that ever come on by a link that is closed while dead."""
    while_dead, joined = switching.closed_while_dead(study), set()
    for t in np.flatnonzero(while_dead.any(axis=0)).tolist():
        link_onto = _energizing_links(study, switching, t, source_segments)
        joined |= {segment for segment, link in link_onto.items() if while_dead[link, t]}
    return frozenset(joined)


def _final_stops(switching: Switching, source_in_island: np.ndarray) -> dict[int, int]:
    """Return the step in which a source of the initial state stops for good, for each whose island goes on."""
    runs_now_or_later = np.maximum.accumulate(switching.running[:, ::-1], axis=1)[:, ::-1]
    leaves_island = switching.stopping & source_in_island & ~runs_now_or_later
    return {source: t for source, t in np.argwhere(leaves_island).tolist() if switching.initial.running[source]}


def _copy_energizing(
    study: Study, scenario: Scenario, switching: Switching, tied: np.ndarray, intent: Intent, source_segments: list[int]
) -> None:
    """Write into the intent by which link each segment is energized, and whether that waits."""
    return_step = study.time.grid_return_step(scenario)
    energized = switching.live & ~switching.was_live
    for segment, t in np.argwhere(energized).tolist():
        link = _energizing_links(study, switching, t, source_segments).get(segment)
        if link is None:
            continue
        parent = study.topology.other_end(link, segment)
        if tied[segment, t]:
            intent.grid_link[segment] = link
            earliest_step = int(tied[parent].argmax())
            # A segment has to be live for a step before it energizes another.
            if energized[parent, earliest_step]:
                earliest_step += 1
            # Only load that comes on with the segment is a reason to wait.
            waits = t > earliest_step and segment in study.demand.segments_with_unswitched_load
            intent.grid_waits[segment] = t - return_step if waits else 0
        else:
            intent.island_link[segment] = link
            follows_at_once = energized[parent, max(0, t - 1) : t + 1].any()
            if follows_at_once and not intent.island_allowed[segment, :t].any():
                intent.island_allowed[segment, :t] = True


def _energizing_links(study: Study, switching: Switching, t: int, source_segments: list[int]) -> dict[int, int]:
    """Return, by segment, the link that energizes it in this step. One that its sources energize has no entry."""
    energizing = switching.energizing[:, t]
    reached = np.flatnonzero(switching.was_live[:, t]).tolist() + study.topology.grid_segments
    reached += [segment for segment, starts in zip(source_segments, switching.starting[:, t], strict=True) if starts]
    link_onto = {}
    for parent in reached:
        for link, side in study.topology.ports[parent]:
            onward = study.feeder.links[link].segments[1 - side]
            if energizing[link] and onward not in reached:
                reached.append(onward)
                link_onto[onward] = link
    return link_onto


def _allow_islands_until_grid_comes(study: Study, scenario: Scenario, tied: np.ndarray, intent: Intent) -> None:
    """Let each segment whose last island period is ended by the grid stay in its island, however late that comes."""
    allowed = intent.island_allowed
    hands_over = study.window(scenario).hands_over
    for segment in np.flatnonzero(allowed.any(axis=1)).tolist():
        end = int(np.flatnonzero(allowed[segment])[-1]) + 1
        if end < study.n_steps and (tied[segment, end] or hands_over[segment, end]):
            allowed[segment, end:] = True


def _copy_synchronizing(
    study: Study, scenario: Scenario, switching: Switching, tied: np.ndarray, intent: Intent
) -> None:
    """Write into the intent when each smart switch joins two islands, or how long it waits to tie one to the grid."""
    return_step = study.time.grid_return_step(scenario)
    for link, t in np.argwhere(switching.synchronizing).tolist():
        first, second = study.feeder.links[link].segments
        has_tied_end = tied[first] | tied[second]
        if has_tied_end[t]:
            earliest_step = has_tied_end.argmax() + 1
            intent.tie_waits[link] = t - return_step if t > earliest_step else 0
        else:
            intent.join_steps[link] = t


def _copy_with(values: np.ndarray, index: int | tuple[int, slice], value: int) -> np.ndarray:
    changed = values.copy()
    changed[index] = value
    return changed


def _with_island_allowed(intent: Intent, segment: int, steps: slice, *, allowed: bool) -> Intent:
    return replace(intent, island_allowed=_copy_with(intent.island_allowed, (segment, steps), allowed))


def with_island_always_allowed(intent: Intent, segment: int) -> Intent:
    """Return a copy of the intent in which the segment may be in an island in every step."""
    return _with_island_allowed(intent, segment, slice(None), allowed=True)


def with_island_never_allowed(intent: Intent, segment: int) -> Intent:
    """Return a copy of the intent in which the segment is in no island."""
    return _with_island_allowed(intent, segment, slice(None), allowed=False)


def _with_island_link(intent: Intent, segment: int, link: int) -> Intent:
    return replace(intent, island_link=_copy_with(intent.island_link, segment, link))


def neighbouring_intents(
    study: Study, design: Design, intent: Intent, switching: Switching, return_step: int
) -> Iterator[_NamedChange]:
    """Yield the intents that differ from this one in one respect, each after a name for its change.

    `switching` is what the intent gives in the playbook's longest outage, whose grid is back in `return_step`. By the
    names, the caller can skip a change that has failed for an earlier intent.
    """
    tied = switching.tied_to_grid(study)
    in_island = switching.live & ~tied
    energized_by_grid = switching.live & ~switching.was_live & tied
    source_segments = sorted(set(_source_segments(study, design)))

    yield from _toggled_sources(intent, source_segments, in_island)
    if study.settings.may_switch_off:
        yield from _shifted_stops(intent, switching, return_step)
    for link in design.smart:
        yield from _changed_synchronizing(study, intent, switching, link, return_step)
    for segment in range(len(study.feeder.segments)):
        has_source = segment in source_segments
        has_unswitched_load = segment in study.demand.segments_with_unswitched_load
        if not has_source:
            yield from _other_island_links(study, intent, segment, is_in_island=bool(in_island[segment].any()))
        if in_island[segment].any() and _can_be_joined(study, design, intent, segment):
            yield ("joined", segment), replace(intent, joined=intent.joined ^ {segment})
        if not study.settings.field_rules:
            yield from _other_grid_links(study, intent, segment)
        if has_unswitched_load or has_source:
            yield from _longer_island_periods(intent, segment, in_island[segment])
        if has_unswitched_load and energized_by_grid[segment].any():
            wait = int(energized_by_grid[segment].argmax()) - return_step
            for shift in (1, -1):
                grid_waits = _copy_with(intent.grid_waits, segment, wait + shift)
                yield ("wait", segment, shift), replace(intent, grid_waits=grid_waits)


def can_ramp(study: Study, design: Design) -> bool:
    """Return whether one of the design's sources can ramp several segments at once."""
    calculator = study.transient_rules_for(design).calculator
    return study.settings.field_rules and any(map(calculator.ramps, design.batteries))


def _can_be_joined(study: Study, design: Design, intent: Intent, segment: int) -> bool:
    """Return whether a ramp could bring a segment on with the one before it.

    Without a ramp, joining only spares a switch. That is decided for all playbooks together.
    """
    link = int(intent.island_link[segment])
    return link >= 0 and can_ramp(study, design) and may_close_dead(study, link, segment, is_ramped=True)


def without_switch(study: Study, intent: Intent, switching: Switching, link: int) -> Intent:
    """Return the intent in which the two sides of a link come on and go off together, so that it needs no switch.

    `switching` is what the intent gives. The side that an island reaches later, or never, follows the other.
    """
    first_steps = np.where(switching.live.any(axis=1), switching.live.argmax(axis=1), NEVER)
    near, far = sorted(study.feeder.links[link].segments, key=lambda segment: first_steps[segment])
    island_allowed = intent.island_allowed.copy()
    island_allowed[far] = island_allowed[near]
    return replace(_with_island_link(intent, far, link), island_allowed=island_allowed, joined=intent.joined | {far})


def _toggled_sources(intent: Intent, source_segments: list[int], in_island: np.ndarray) -> Iterator[_NamedChange]:
    """For each segment with a source, keep it out of islands if it is ever in one, and else let it start one."""
    for segment in source_segments:
        if in_island[segment].any():
            toggled = with_island_never_allowed(_with_island_link(intent, segment, NO_LINK), segment)
        else:
            toggled = with_island_always_allowed(_with_island_link(intent, segment, LOCAL_SOURCES), segment)
        yield ("use", segment), toggled


def _shifted_stops(intent: Intent, switching: Switching, return_step: int) -> Iterator[_NamedChange]:
    """If several sources run in the initial state, stop each of them at other steps.

    Such sources share their load from the start, and cannot be given sizes that suit each other.
    """
    initially_running = np.flatnonzero(switching.initial.running).tolist()
    if len(initially_running) < 2:
        return
    for source in initially_running:
        stop = intent.stop_steps.get(source, return_step)
        steps = {0, return_step // 2, NEVER}
        for shift in _SHIFT_STEPS:
            steps.update([stop + shift, max(0, stop - shift)])
        for t in sorted(steps):
            yield ("stop", source, t), replace(intent, stop_steps={**intent.stop_steps, source: t})


def _changed_synchronizing(
    study: Study, intent: Intent, switching: Switching, link: int, return_step: int
) -> Iterator[_NamedChange]:
    """Toggle whether a smart switch joins islands, and let it close a step later or earlier."""
    may_join = intent.join_steps[link] < NEVER
    yield ("join", link), replace(intent, join_steps=_copy_with(intent.join_steps, link, NEVER if may_join else 0))
    # This is also 0 if the switch never closes.
    closing_step = int(switching.synchronizing[link].argmax())
    if closing_step == 0:
        return
    for shift in (1, -1):
        if may_join and closing_step < return_step:
            joins = _copy_with(intent.join_steps, link, closing_step + shift)
            yield ("join", link, shift), replace(intent, join_steps=joins)
        elif not study.settings.field_rules:
            tie_waits = _copy_with(intent.tie_waits, link, closing_step + shift - return_step)
            yield ("tie", link, shift), replace(intent, tie_waits=tie_waits)


def _links_onto(study: Study, segment: int) -> list[int]:
    """Return the links that can energize a segment. A grid's segment has none."""
    if segment in study.topology.grid_segments:
        return []
    return [link for link, side in study.topology.ports[segment] if study.feeder.links[link].can_feed[side]]


def _other_island_links(study: Study, intent: Intent, segment: int, *, is_in_island: bool) -> Iterator[_NamedChange]:
    """Let an island energize the segment by another link. If the segment is in no island so far, allow that too."""
    for link in _links_onto(study, segment):
        if link != intent.island_link[segment]:
            changed = _with_island_link(intent, segment, link)
            if not is_in_island:
                changed = with_island_always_allowed(changed, segment)
            yield ("island_link", segment, link), changed


def _other_grid_links(study: Study, intent: Intent, segment: int) -> Iterator[_NamedChange]:
    """Let the grid energize the segment by another link."""
    for link in _links_onto(study, segment):
        if link != intent.grid_link[segment]:
            yield ("grid_link", segment, link), replace(intent, grid_link=_copy_with(intent.grid_link, segment, link))


def _longer_island_periods(intent: Intent, segment: int, in_island: np.ndarray) -> Iterator[_NamedChange]:
    """Allow the segment in an island for good, or let one of its island periods begin earlier or end later."""
    yield ("always", segment), with_island_always_allowed(intent, segment)
    starts = np.flatnonzero(rising_edges(in_island)).tolist()
    ends = np.flatnonzero(previous_step(in_island) & ~in_island).tolist()
    for shift in _SHIFT_STEPS:
        for period, start in enumerate(starts):
            steps = slice(max(0, start - shift), start)
            yield ("sooner", segment, period, shift), _with_island_allowed(intent, segment, steps, allowed=True)
        for period, end in enumerate(ends):
            steps = slice(end, end + shift)
            yield ("longer", segment, period, shift), _with_island_allowed(intent, segment, steps, allowed=True)


def darker_intents(study: Study, intent: Intent, switching: Switching, costly: np.ndarray) -> Iterator[Intent]:
    """Yield intents that leave one segment dark for longer: always, or at the end or beginning of an island period.

    `costly` says, as (segments, steps), where the load that comes on with a segment costs more than it is worth. Only
    segments that are costly in some step of an island period are changed.
    """
    for segment, in_island in enumerate(switching.live & ~switching.tied_to_grid(study)):
        if costly[segment, in_island].any():
            yield with_island_never_allowed(intent, segment)
            for steps in _steps_to_cut(in_island, costly[segment], may_end_earlier=study.settings.may_switch_off):
                yield _with_island_allowed(intent, segment, steps, allowed=False)


def _steps_to_cut(in_island: np.ndarray, costly: np.ndarray, *, may_end_earlier: bool) -> Iterator[slice]:
    """Yield the steps whose loss makes one of a segment's island periods end earlier or begin later.

    Serving sooner is better. So a period does not begin later while its last step is costly and could be cut instead.
    A cut in the first or the last period reaches to the horizon's edge, lest the segment be live there instead.
    """
    starts = np.flatnonzero(rising_edges(in_island)).tolist()
    is_last_step = in_island & ~np.append(in_island[1:], False)
    ends = (np.flatnonzero(is_last_step) + 1).tolist()
    for length in _CUT_STEPS:
        if length >= in_island.sum():
            return
        if may_end_earlier:
            for end in ends:
                yield slice(max(0, end - length), None if end == ends[-1] else end)
        for start, end in zip(starts, ends, strict=True):
            if not (may_end_earlier and costly[end - 1]):
                yield slice(0 if start == starts[0] else start, start + length)
