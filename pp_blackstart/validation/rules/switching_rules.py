"""Work out which segments a scenario's actions make live, and apply the rules on the order of those actions."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from networkx.utils import UnionFind

from pp_blackstart.validation.rules.action_rules import OrderedStatuses, read_actions
from pp_blackstart.validation.rules.context import ROUNDING, Audit, one_step_earlier

# The label that all segments on the grid share when closings are counted. No island has it.
_GRID_LABEL = -1


@dataclass
class ReplayedSwitching(OrderedStatuses):
    """The ordered statuses, and the state of the segments that follows from them.

    In the step in which two islands synchronize, they have one frequency but exchange no power yet. So they share a
    label in `joined_island`, and not in `island`.

    Attributes:
        live: Whether a segment has voltage: (segments, steps).
        island: A label that segments share if links that carry power connect them: (segments, steps).
        joined_island: A label that segments share if closed links connect them: (segments, steps).
        tied: Whether the grid supplies a segment: (segments, steps).
    """

    live: np.ndarray
    island: np.ndarray
    joined_island: np.ndarray
    tied: np.ndarray

    @property
    def carrying(self) -> np.ndarray:
        """Whether each link can carry power in each step, as it is closed and not just synchronizing."""
        return self.closed & ~self.synchronizes

    def decided_by_plan(self, audit: Audit) -> np.ndarray:
        """Return whether the plan decides on each segment in each step. With a timetable, it does not on the grid."""
        if audit.follows_timetable:
            return ~self.tied
        return np.ones(self.tied.shape, bool)

    def blocks_on(self, audit: Audit, load: int) -> np.ndarray:
        """Return whether each block of a load is on, as (blocks, steps). A load without a switch is one block."""
        if not self.n_blocks[load]:
            return self.live[None, audit.segment_of_load(load)]
        return self.n_blocks_on[load] > np.arange(self.n_blocks[load])[:, None]

    def reconnected(self, audit: Audit, segment: int) -> np.ndarray:
        """Return whether, in each step, a segment has been live for long enough that its PV and storage work."""
        steps = np.arange(audit.n_steps)
        last_dead_step = np.maximum.accumulate(np.where(self.live[segment], -1, steps))
        live_min = (steps - 1 - last_dead_step) * audit.settings.step_min
        has_waited = live_min >= audit.settings.pv_delay_min - ROUNDING
        if segment not in audit.initial_state.live:
            return has_waited
        has_stayed_live = np.logical_and.accumulate(self.live[segment])
        return has_stayed_live | has_waited


def replay_switching(audit: Audit, outage_min: float, *, must_tie: bool) -> ReplayedSwitching:
    """Replay a scenario's actions, and report what breaks a rule on switching or differs from the result tables.

    With `must_tie`, each source that runs in the last step has to be tied to the grid by then.
    """
    shape = (len(audit.feeder.segments), audit.n_steps)
    switching = ReplayedSwitching(
        **vars(read_actions(audit)),
        live=np.zeros(shape, bool),
        island=np.zeros(shape, int),
        joined_island=np.zeros(shape, int),
        tied=np.zeros(shape, bool),
    )
    rows = [segment.index for segment in audit.feeder.segments]
    shown = audit.read_results("res_bs_segment", "segment", rows, ["energized", "island"])
    shown_live, shown_island = shown.swapaxes(0, 1)
    _mark_grids_live(audit, switching, outage_min, shown_live)
    _replay_steps(audit, switching)
    _check_nothing_is_on_while_dead(audit, switching)

    joined, live = switching.joined_island, switching.live
    joined_to_grid = np.any([(joined == joined[grid]) & live[grid] for grid in audit.grid_segments], axis=0)
    if must_tie:
        _check_sources_end_tied(audit, switching, joined_to_grid)
    _compare_segment_table(audit, switching, shown_live, shown_island)
    all_on_grid = (joined_to_grid == live).all(axis=0) & joined_to_grid.any(axis=0)
    audit.compare_since("grid_tie_min", all_on_grid)
    return switching


def _mark_grids_live(audit: Audit, switching: ReplayedSwitching, outage_min: float, shown_live: np.ndarray) -> None:
    """Make each grid's own segment live from the end of the outage, or from its repair if that is later."""
    for grid in audit.grid_segments:
        return_min = max(outage_min, audit.damage.segment_repair_min.get(grid, 0))
        switching.live[grid, audit.first_step_from(return_min) :] = True
        if audit.settings.field_rules:
            # The timetable may bring it later still. `check_timetable` holds the table to that.
            switching.live[grid] &= shown_live[grid] > 0


def _replay_steps(audit: Audit, switching: ReplayedSwitching) -> None:
    """Fill in the segments' state step by step, and check each step in which something is switched."""
    grid_live = switching.live[audit.grid_segments]
    statuses = np.vstack([grid_live, switching.running, switching.closed, switching.synchronizes])
    has_changed = (statuses != one_step_earlier(statuses)).any(axis=0)
    for t in range(audit.n_steps):
        if t == 0 or has_changed[t]:
            _mark_segments_live(audit, switching, t)
            _label_islands(audit, switching, t)
            _StepRules(audit, switching, t).check()
        else:
            for state in (switching.live, switching.island, switching.joined_island, switching.tied):
                state[:, t] = state[:, t - 1]


def _carrying_links(switching: ReplayedSwitching, t: int) -> list[int]:
    return np.flatnonzero(switching.closed[:, t] & ~switching.synchronizes[:, t]).tolist()


def _live_grids(audit: Audit, switching: ReplayedSwitching, t: int) -> list[int]:
    return [grid for grid in audit.grid_segments if switching.live[grid, t]]


def _mark_segments_live(audit: Audit, switching: ReplayedSwitching, t: int) -> None:
    """Make live all that a live grid or a running source reaches, through links that may feed in that direction."""
    links = [audit.feeder.links[link] for link in _carrying_links(switching, t)]
    running = np.flatnonzero(switching.running[:, t]).tolist()
    reached = _live_grids(audit, switching, t) + [audit.segment_of_source(source) for source in running]
    # This is a breadth-first search: the list grows while the loop goes through it.
    for segment in reached:
        for link in links:
            if segment not in link.segments:
                continue
            far_side = 1 - link.segments.index(segment)
            if link.can_feed[far_side] and link.segments[far_side] not in reached:
                reached.append(link.segments[far_side])
    switching.live[reached, t] = True


def _label_islands(audit: Audit, switching: ReplayedSwitching, t: int) -> None:
    """Fill in a step's labels and which segments are tied, and report each link that closes a loop."""
    segments = range(len(audit.feeder.segments))
    islands = UnionFind(segments)
    # Here all grids are one node, so that a path between two of them shows as a loop.
    with_one_grid = UnionFind(segments)
    with_one_grid.union(*audit.grid_segments)

    def connect(links: list[int]) -> None:
        for link in links:
            first, second = audit.feeder.links[link].segments
            if with_one_grid[first] == with_one_grid[second]:
                audit.report("radiality", "The switch closes a loop, or joins two grids", t, audit.switch_key(link))
            islands.union(first, second)
            with_one_grid.union(first, second)

    connect(_carrying_links(switching, t))
    switching.island[:, t] = [islands[segment] for segment in segments]
    connect(np.flatnonzero(switching.synchronizes[:, t]).tolist())
    switching.joined_island[:, t] = [islands[segment] for segment in segments]
    grid_labels = switching.island[_live_grids(audit, switching, t), t]
    switching.tied[:, t] = np.isin(switching.island[:, t], grid_labels)


class _StepRules:
    """The rules on the closings and the starts of one step.

    Under the field rules, what closes on the grid is held to the timetable and not to these rules.
    """

    def __init__(self, audit: Audit, switching: ReplayedSwitching, t: int) -> None:
        self._audit, self._switching, self._t = audit, switching, t
        if t == 0:
            self._was_live = audit.initially_live
            self._was_running = audit.initially_running
            self._was_closed = audit.initially_closed
        else:
            self._was_live = switching.live[:, t - 1]
            self._was_running = switching.running[:, t - 1]
            self._was_closed = switching.closed[:, t - 1]
        if audit.settings.field_rules:
            self._by_timetable = switching.tied[:, t]
        else:
            self._by_timetable = np.zeros(len(audit.feeder.segments), bool)

    def check(self) -> None:
        """Report each closing and each start of the step that breaks a rule."""
        closing = np.flatnonzero(self._switching.closed[:, self._t] & ~self._was_closed).tolist()
        closing = [link for link in closing if not self._by_timetable[self._sides(link)].all()]
        synchronizes = self._switching.synchronizes[:, self._t]
        self._check_switch_kinds(closing)
        energized = self._check_energizing([link for link in closing if not synchronizes[link]])
        self._check_synchronizing([link for link in closing if synchronizes[link]])
        self._check_starts(energized)

    def _sides(self, link: int) -> list[int]:
        return list(self._audit.feeder.links[link].segments)

    def _report(self, rule: str, link: int, message: str) -> None:
        self._audit.report(rule, message, self._t, self._audit.switch_key(link))

    def _check_switch_kinds(self, closing: list[int]) -> None:
        """Check that just the smart switches synchronize. With dead-bus closing, they may energize too."""
        for link in closing:
            is_smart = link in self._audit.design.smart
            may_do_both = is_smart and self._audit.settings.dead_bus_closing
            if self._switching.synchronizes[link, self._t] != is_smart and not may_do_both:
                self._report("switch_kind", link, "A smart switch only synchronizes, and no other switch does")

    def _check_energizing(self, closing: list[int]) -> set[int]:
        """Check that each link leads from a live segment to a dead one of its own, and return those dead segments.

        The field rules let some links close between two dead segments. `check_dead_closings` has the rules for those.
        """
        energized: set[int] = set()
        for link in closing:
            first, second = self._sides(link)
            if self._audit.settings.field_rules and not self._was_live[[first, second]].any():
                continue
            dead_side = 1 if self._was_live[first] else 0
            dead_segment = self._sides(link)[dead_side]
            had_one_live_side = self._was_live[first] != self._was_live[second]
            can_feed = self._audit.feeder.links[link].can_feed[dead_side]
            if had_one_live_side and can_feed and dead_segment not in energized:
                energized.add(dead_segment)
            else:
                message = "The switch does not lead from a side live a step earlier to a dead segment that it can feed"
                self._report("energizing", link, message)
        return energized

    def _check_synchronizing(self, closing: list[int]) -> None:
        """Check that both sides of each link were live, and that no island synchronizes twice in the step."""
        labels = np.where(self._switching.tied[:, self._t], _GRID_LABEL, self._switching.island[:, self._t])
        n_closings = Counter(label for link in closing for label in set(labels[self._sides(link)]))
        if self._audit.settings.field_rules:
            # The grid may take any number of islands over in one step.
            del n_closings[_GRID_LABEL]
        is_ready = self._was_live | self._by_timetable
        for link in closing:
            sides = self._sides(link)
            if not is_ready[sides].all():
                self._report("synchronizing", link, "A side of the smart switch was not live a step earlier")
            if any(n_closings[label] > 1 for label in labels[sides]):
                self._report("one_closing", link, "An island takes part in two closings in one step")

    def _check_starts(self, energized: set[int]) -> None:
        """Check that each source starts in a dead segment, or beside a source that was running there."""
        audit = self._audit
        source_segments = np.array(audit.source_segments)
        for source in np.flatnonzero(self._switching.running[:, self._t] & ~self._was_running).tolist():
            segment = source_segments[source]
            had_running_source = self._was_running[source_segments == segment].any()
            if segment in energized or (self._was_live[segment] and not had_running_source):
                message = "The battery starts in a segment that is already live"
                audit.report("start", message, self._t, audit.source_key(source))


def _check_nothing_is_on_while_dead(audit: Audit, switching: ReplayedSwitching) -> None:
    """Report each load that is switched on in a dead segment, and each closed link with a dead side."""
    for load, n_blocks_on in enumerate(switching.n_blocks_on):
        holds = (n_blocks_on == 0) | switching.live[audit.segment_of_load(load)]
        audit.require("pick_up", holds, audit.load_key(load), "The load is on in a dead segment")
    for link, closed in enumerate(switching.closed):
        sides = list(audit.feeder.links[link].segments)
        holds = ~closed | switching.live[sides].all(axis=0)
        audit.require("energizing", holds, audit.switch_key(link), "The switch is closed, and a side has no source")


def _check_sources_end_tied(audit: Audit, switching: ReplayedSwitching, joined_to_grid: np.ndarray) -> None:
    for source in np.flatnonzero(switching.running[:, -1]).tolist():
        if not joined_to_grid[audit.segment_of_source(source), -1]:
            message = "The battery's island does not end tied to the grid"
            audit.report("grid_tie", message, audit.n_steps - 1, audit.source_key(source))


def _compare_segment_table(
    audit: Audit, switching: ReplayedSwitching, shown_live: np.ndarray, shown_island: np.ndarray
) -> None:
    """Check `net.res_bs_segment`. Its labels may be other numbers, as long as they group the live segments alike."""
    message = "energized or island does not follow from the actions"
    for segment, live in enumerate(switching.live):
        shown_together = shown_island == shown_island[segment]
        together = switching.joined_island == switching.joined_island[segment]
        has_same_island = (shown_together == together).all(axis=0)
        holds = (shown_live[segment] == live) & (has_same_island | ~live)
        audit.require("segment_status", holds, audit.segment_key(segment), message)
