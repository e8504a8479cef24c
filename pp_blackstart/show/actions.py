"""Everything that an operator does in one scenario, in words."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pp_blackstart.feeder import columns
from pp_blackstart.feeder.types import letters
from pp_blackstart.scenarios.keys import split_key
from pp_blackstart.show.story import Story, device_name, island_names, source_name
from pp_blackstart.study.schedule import earlier, rises

# A set-point is listed once it has moved by this share of its device's rating.
_NOTABLE_SHARE = 0.005


class Action(NamedTuple):
    """`step` is -1 for what is done while all is dead, and `segment` lies in the island that the action concerns."""

    step: int
    verb: str
    device: str
    detail: str
    element: tuple[str | None, int | None] = (None, None)
    segment: int | None = None
    adds_mw: float = np.nan


def actions(story: Story, drawn: np.ndarray) -> list[Action]:
    """In their order. `drawn` is each load's MW in each step."""
    kinds = (
        _preparation(story), _damage(story), _switching_off(story), _switching(story, drawn), _taps(story),
        _set_points(story), _followers(story), _pick_ups(story),
    )  # fmt: skip
    return sorted((action for kind in kinds for action in kind), key=lambda action: action.step)


def _at(story: Story, element: tuple[str, int], step: int, verb: str, detail: str) -> Action:
    return Action(step, verb, device_name(story.plan, *element), detail, element)


def _preparation(story: Story) -> Iterator[Action]:
    closed = columns.flags(story.plan.net.switch, "switch", "closed", True)
    for row in (row for link in story.feeder.links for row in (link.switch, *link.after) if closed[row]):
        yield _at(story, ("switch", row), -1, "open", "while all is dead")
    for row in story.feeder.held_open:
        yield _at(story, ("switch", row), -1, "open", "it stays open, to part a loop")
    if story.plan.study.demand.switched_loads:
        switched = set(story.plan.study.demand.switched_loads)
        usual = all((k in switched) != x.critical for k, x in enumerate(story.feeder.loads) if x.power.any())
        yield Action(-1, "open", f"every load that is {'not critical' if usual else 'switchable'}", "while all is dead")


def _damage(story: Story) -> Iterator[Action]:
    """The switches between segments are open anyway, so damage needs no switching of its own."""
    plan = story.plan
    sources = {(b.table, b.index): source_name(plan, b) for b in plan.design.batteries}
    for key, minute in story.scenario.damage.items():
        table, row = split_key(key)
        element = ("segment" if table == "site" else table, row)
        device = "the source in " * (table == "site") + (sources.get(element) or device_name(plan, *element))
        yield Action(-1, "lock out", device, "it is damaged, and is not to be used until it is released", element)
        if minute is not None and (step := plan.study.time.step_at(minute)) < plan.study.n_steps:
            yield Action(step, "release", device, "once its repair is confirmed", element)


def _on_load(story: Story, k: int, t: int, verb: str, moved: float) -> Action:
    load, blocks = story.feeder.loads[k], story.plan.study.demand.blocks[k]
    bus, part = story.feeder.buses[load.bus], f"{round(moved * blocks)} of {blocks} blocks " * int(moved < 1)
    return _at(story, (load.table, load.index), t, verb, f"{part}at bus {bus.name}")._replace(segment=bus.segment)


def _switching_off(story: Story) -> Iterator[Action]:
    """Loads go first, then the switches open, and then the sources stop. `adds_mw` is what a load drew, negated."""
    feeder, plan, schedule = story.feeder, story.plan, story.schedule
    falls, levels = earlier(schedule.on) - schedule.on, plan.study.demand.levels(story.scenario, "load")
    for k in plan.study.demand.switched_loads:
        for t in np.flatnonzero(falls[k] > 0).tolist():
            action = _on_load(story, k, t, "shed", falls[k, t])
            yield action._replace(adds_mw=-falls[k, t] * levels[k, t - 1] * feeder.loads[k].mw)
    for e, t in np.argwhere(schedule.tripped).tolist():
        link = feeder.links[e]
        dark = " and ".join(feeder.segments[m].name for m in link.segments if not schedule.live[m, t])
        for row in (*link.after, link.switch, *link.before):
            yield _at(story, ("switch", row), t, "open", f"leaves {dark} dark" if dark else "parts the island")
    for k, t in np.argwhere(schedule.stopping).tolist():
        battery = plan.design.batteries[k]
        m = feeder.buses[battery.bus].segment
        detail = f"segment {feeder.segments[m].name} {'stays live' if schedule.live[m, t] else 'goes dark'}"
        yield Action(t, "stop", source_name(plan, battery), detail, (battery.table, battery.index), m)


def _switching(story: Story, drawn: np.ndarray) -> Iterator[Action]:
    feeder, plan, schedule = story.feeder, story.plan, story.schedule
    fixed, was_live = np.zeros(schedule.live.shape), earlier(schedule.live)
    unswitched = np.setdiff1d(range(len(feeder.loads)), plan.study.demand.switched_loads).astype(int)
    np.add.at(fixed, feeder.homes[[feeder.loads[k].bus for k in unswitched]], drawn[unswitched])
    # The segments that have a voltage by now in each step, as the actions go on.
    reached = was_live & schedule.live
    for m in plan.study.topology.grids:
        for t in np.flatnonzero(rises(schedule.live[m])).tolist():
            reached[m, t], segment = True, feeder.segments[m]
            yield Action(t, "confirm", f"{segment.name} is back", "", ("segment", segment.index), m, fixed[m, t])
    for k, t in np.argwhere(rises(schedule.started)).tolist():
        battery = plan.design.batteries[k]
        m, element = feeder.buses[battery.bus].segment, (battery.table, battery.index)
        verb = "joins" if reached[m, t] else "energizes"
        detail = f"{verb} segment {feeder.segments[m].name} at {schedule.vm_pu[battery.bus, 0, t]:.3f} pu"
        yield Action(t, "start", source_name(plan, battery), detail, element, m, fixed[m, t] * ~reached[m, t])
        reached[m, t] = True
    waiting = np.argwhere(rises(schedule.fed)).tolist()
    while waiting:
        # The grid may pass several switches in a step, and each closes after the one before it.
        e, t = next(((e, t) for e, t in waiting if reached[list(feeder.links[e].segments), t].any()), waiting[0])
        waiting.remove([e, t])
        m = min(feeder.links[e].segments, key=lambda own: reached[own, t])
        reached[m, t] = True
        yield from _closing(
            story,
            e,
            Action(t, "close", "", f"energizes segment {feeder.segments[m].name}", segment=m, adds_mw=fixed[m, t]),
        )
    apart = plan.study.topology.islands(schedule.carrying) if schedule.closing.any() else story.island
    for e, t in np.argwhere(schedule.closing).tolist():
        # A side that the grid has only just reached had no island a step earlier.
        ends = feeder.links[e].segments
        grid = {apart[m, t]: feeder.segments[m].index for m in plan.study.topology.grids}
        sides = " and ".join(island_names(plan)[grid.get(apart[m, t], story.island[m, t - 1])] for m in ends)
        m = min(ends, key=lambda own: schedule.live[own].sum())
        yield from _closing(story, e, Action(t, "synchronize and close", "", f"joins {sides}", segment=m, adds_mw=0.0))


def _closing(story: Story, e: int, action: Action) -> Iterator[Action]:
    """The action on a link's own switch, among those on the switches that belong to it."""
    link = story.feeder.links[e]
    main = action._replace(device=device_name(story.plan, "switch", link.switch), element=("switch", link.switch))
    for row in (*link.before, link.switch, *link.after):
        other = _at(story, ("switch", row), action.step, "close", f"belongs to {main.device}")
        yield main if row == link.switch else other._replace(segment=action.segment)


def _taps(story: Story) -> Iterator[Action]:
    whole = story.schedule.tap_pos.round().astype(int)
    for (branch, tap), positions in zip(story.feeder.regulators, whole, strict=True):
        m, phases = story.feeder.buses[branch.ends[1]].segment, letters(tap.phases)
        for t in np.flatnonzero(np.diff(positions, prepend=round(tap.position))).tolist():
            action = _at(story, (branch.table, branch.index), t, "move tap", f"to {positions[t]} on {phases}")
            yield action._replace(segment=m)


def _changes(values: np.ndarray, rating: float, held: float = 0.0) -> Iterator[int]:
    """The steps in which a set-point has to be moved from the value that it last got."""
    for t, value in enumerate(values):
        if abs(value - held) > _NOTABLE_SHARE * rating:
            held = value
            yield t


def _set_points(story: Story) -> Iterator[Action]:
    """A source follows its droop, except where its island synchronizes, beside a generator, and tied to the grid."""
    feeder, plan, schedule = story.feeder, story.plan, story.schedule
    grids, batteries = [feeder.segments[m].index for m in plan.study.topology.grids], plan.design.batteries
    closing, outputs = np.argwhere(schedule.closing).tolist(), schedule.output[:, :3].sum(axis=1)
    islands = story.island[feeder.homes[[battery.bus for battery in batteries]]]
    governs = np.array([battery.fuelled and plan.study.settings.field_rules for battery in batteries], bool)
    for battery, p_mw, on, island in zip(batteries, outputs, schedule.started, islands, strict=True):
        m, element, tied = feeder.buses[battery.bus].segment, (battery.table, battery.index), np.isin(island, grids)
        beside = schedule.started & (islands == island)
        steps = {t for e, t in closing if story.island[feeder.links[e].segments[0], t] == island[t]}
        steps -= set(np.flatnonzero(tied & earlier(tied)).tolist())
        dispatched = on & (tied | (beside[governs].any(axis=0) & (beside.sum(axis=0) > 1)))
        for first, end in np.flatnonzero(np.diff(dispatched, prepend=False, append=False)).reshape(-1, 2).tolist():
            steps |= {first} | {first + t for t in _changes(p_mw[first:end], battery.sn_mva, p_mw[first])}
        for t in sorted(t for t in steps if on[t]):
            detail = f"to {round(p_mw[t], 6) + 0:.4g} MW at {feeder.f_hz - schedule.sag_hz[m, t]:.2f} Hz"
            yield Action(t, "set output", source_name(plan, battery), detail, element, m)


def _followers(story: Story) -> Iterator[Action]:
    feeder, study, schedule = story.feeder, story.plan.study, story.schedule
    for store, p_mw in zip(feeder.stores, schedule.storage_mw, strict=True):
        for t in _changes(p_mw, store.max_mw):
            detail = f"to {round(p_mw[t], 6) + 0:.4g} MW" + ", charging" * bool(round(p_mw[t], 6) < 0)
            action = _at(story, ("storage", store.unit.index), t, "set output", detail)
            yield action._replace(segment=feeder.buses[store.unit.bus].segment)
    available, installed = np.zeros(schedule.pv_mw.shape), np.array([g.mw for g in feeder.generators])
    homes = feeder.homes[[g.bus for g in feeder.generators]]
    np.add.at(available, homes, study.demand.levels(story.scenario, "pv") * installed[:, None])
    connected = schedule.live
    for _ in range(min(study.time.pv_delay, study.n_steps)):
        connected = connected & earlier(connected)
    for m, segment in enumerate(feeder.segments):
        rating, device = installed[homes == m].sum(), f"generation in segment {segment.name}"
        limited = connected[m] & (schedule.pv_mw[m] < available[m] - _NOTABLE_SHARE * rating)
        for t in _changes(np.where(limited, schedule.pv_mw[m], -rating), rating, -rating):
            verb, detail = ("limit", f"to {schedule.pv_mw[m, t]:.4g} MW") if limited[t] else ("lift limit", "")
            yield Action(t, verb, device, detail, ("segment", segment.index), m)


def _pick_ups(story: Story) -> Iterator[Action]:
    study, on = story.plan.study, story.schedule.on
    drawn = study.demand.levels(story.scenario, "load") * study.demand.picked_up(story.scenario, on)
    for k in study.demand.switched_loads:
        for t in np.flatnonzero(on[k] > earlier(on[k])).tolist():
            action = _on_load(story, k, t, "pick up", on[k, t] - earlier(on[k])[t])
            yield action._replace(adds_mw=drawn[k, t] * story.feeder.loads[k].mw)
