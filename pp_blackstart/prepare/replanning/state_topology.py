"""What is live and closed in a state, and whether a plan can begin there."""

from collections.abc import Iterable

import pandapower as pp
from networkx.utils import UnionFind

from pp_blackstart.inputs.net.switchgear import Switchgear, grid_segments_by_key
from pp_blackstart.prepare.replanning.state import State
from pp_blackstart.prepare.replanning.state_remarks import Remarks, key_of
from pp_blackstart.study.element_keys import element_key
from pp_blackstart.study.study import Study


class StateTopology:
    """The segments and links that a state's sources supply through its switches.

    A plan can begin in any state in which each segment is live or dead as a whole, and can be supplied as it is. Any
    other state is refused.

    Attributes:
        running: The sources that run.
        grids: The segments whose external grid is back.
        live: The segments that those sources and grids reach.
        closed: The links that are closed between live segments.
    """

    def __init__(self, net: pp.pandapowerNet, study: Study, state: State, remarks: Remarks) -> None:
        self._study, self._state, self._remarks = study, state, remarks
        self._switchgear = Switchgear(net, study.feeder)
        self._grid_segments = grid_segments_by_key(net, study.feeder)
        self._refuse_out_of_service()

        self.running = [source for source in study.existing.batteries if state.running.get(key_of(source))]
        self.grids = [segment for key, segment in self._grid_segments.items() if self._is_back(key, segment)]
        self._supplying = [*self.grids, *map(study.feeder.segment_of, self.running)]
        self._conducting = self._switchgear.conducting_branches(state.closed)
        closed = [link for link, branches in enumerate(self._conducting) if any(branches)]
        self.live = set(study.topology.reachable(self._supplying, closed))
        self.closed = {link for link in closed if study.feeder.links[link].segments[0] in self.live}

        self._refuse_feeding_dead_grid()
        self._refuse_feeding_backwards()
        self._refuse_uneven_parallels()
        self._refuse_moved_inner_switches()
        n_left_out = len(self._switchgear.normal_positions) - len(state.closed)
        if n_left_out:
            remarks.notes.append(f"The state leaves out {n_left_out} switches, which are taken to stand as in the net.")

    def links_to_open(self) -> list[int]:
        """Return and note the links that open each loop: by preference a damaged one, or else one normally open."""
        links = self._study.feeder.links
        damaged = {link for damage in self._study.damage.values() for link in damage.link_repair_min}

        def readiness_to_open(link: int) -> tuple[bool, bool, bool, int]:
            return link in damaged, links[link].normally_open, not all(links[link].can_feed), link

        # The grids count as one node, so that a path from one to another is a loop too.
        trees = UnionFind()
        trees.union(*self._study.topology.grid_segments)
        to_open = []
        for link in sorted(self.closed, key=readiness_to_open):
            first, second = links[link].segments
            if trees[first] == trees[second]:
                to_open.append(link)
            trees.union(first, second)
        self._remarks.note(
            self._switch_keys(to_open), "The state has a loop, or two grids joined. The order first opens {}."
        )
        return to_open

    def _switch_keys(self, links: Iterable[int]) -> list[str]:
        return [element_key("switch", self._study.feeder.links[link].switch) for link in links]

    def _is_back(self, key: str, segment: int) -> bool:
        """Return whether an external grid is back. Where the state does not say, the scenarios decide."""
        study, remarks, now_min = self._study, self._remarks, self._state.time_min
        longest = max(study.scenarios, key=lambda scenario: scenario.outage_min)
        is_faulted = any(
            study.damage_of(scenario).segment_repair_min.get(segment, 0) > now_min for scenario in study.scenarios
        )
        stated = self._state.running.get(key)
        if stated is None:
            is_over = longest.outage_min < now_min and not is_faulted
            if is_over:
                remarks.note(
                    [key], "The state does not say whether {} is back. It is taken to be, as the outage is over."
                )
            return is_over
        if stated and longest.outage_min > now_min:
            remarks.refuse([key], f"has {{}} back at {now_min:g} min, but in {longest.name!r} the outage lasts longer")
        if not stated and longest.outage_min <= now_min - study.settings.step_min and not is_faulted:
            remarks.note([key], "The state has {} out, but outage_min has passed. It is planned as back now.")
        return stated

    def _refuse_out_of_service(self) -> None:
        study, state = self._study, self._state
        in_service = {*map(key_of, study.existing.batteries), *map(key_of, study.feeder.loads), *self._grid_segments}
        active = [key for key, is_on in (*state.running.items(), *state.on.items()) if is_on]
        self._remarks.refuse(
            [key for key in active if key not in in_service], "has {} on, which the net has out of service"
        )

    def _refuse_feeding_dead_grid(self) -> None:
        links = self._study.feeder.links
        dead_grids = set(self._study.topology.grid_segments).difference(self.grids)
        feeding = [link for link in sorted(self.closed) if not dead_grids.isdisjoint(links[link].segments)]
        stated_grids = [key for key, is_back in self._state.running.items() if is_back and key in self._grid_segments]
        suppliers = self._remarks.describe([*map(key_of, self.running), *stated_grids]) or "another"
        self._remarks.refuse(
            self._switch_keys(feeding), f"has {{}} closed, so that a grid which is out would be fed from {suppliers}"
        )

    def _refuse_feeding_backwards(self) -> None:
        """Refuse a segment that is live only through a link which cannot feed in that direction."""
        links = self._study.feeder.links
        supplied, waiting = set(self._supplying), list(self._supplying)
        while waiting:
            for link, side in self._study.topology.ports[waiting.pop()]:
                far_segment = links[link].segments[1 - side]
                if link in self.closed and links[link].can_feed[1 - side] and far_segment not in supplied:
                    supplied.add(far_segment)
                    waiting.append(far_segment)
        backwards = [link for link in sorted(self.closed) if len(supplied.intersection(links[link].segments)) == 1]
        self._remarks.refuse(
            self._switch_keys(backwards), "has a segment supplied through {}, which lacks its phases or its earthing"
        )

    def _refuse_uneven_parallels(self) -> None:
        """Refuse a link of parallel branches of which some are closed and some open."""
        keys = []
        for link in sorted(self.closed):
            if not all(self._conducting[link]):
                keys += [element_key("switch", row) for rows in self._switchgear.link_switches[link] for row in rows]
        self._remarks.refuse(keys, "has {} on parallel branches, which can only stand alike")

    def _refuse_moved_inner_switches(self) -> None:
        """Refuse a switch that the plan does not operate, if its position changes what is live."""
        switchgear, stated = self._switchgear, self._state.closed
        moved = [
            row
            for row in sorted(switchgear.inner_switches)
            if not stated.get(row, True) and switchgear.adjacent_segments[row] & self.live
        ]
        on_links = {row for branches in switchgear.link_switches for rows in branches for row in rows}
        for row, is_closed_at_rest in switchgear.positions(()).items():
            if is_closed_at_rest or not stated.get(row) or row in on_links:
                continue
            # A tie that is closed between live buses only makes a loop, which the order opens.
            adjacent = switchgear.adjacent_segments[row]
            if adjacent & self.live and adjacent - self.live:
                moved.append(row)
        self._remarks.refuse(
            [element_key("switch", row) for row in moved],
            "has {} off its normal position beside live load, and a plan moves only switches between segments. If a "
            "fault opened it, enter it as closed and as damaged. To plan with it, name it in create_segments()",
        )
