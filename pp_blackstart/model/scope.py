"""What one instance of the model contains: which equipment it may place, and in how much detail it sees the feeder."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import networkx as nx
import numpy as np

from pp_blackstart.model.channels import Channels, channels_of
from pp_blackstart.model.groups import InjectionGroup, by_segment, divisible, group
from pp_blackstart.physics.flow import transfer_matrix
from pp_blackstart.physics.frequency_response import Controller
from pp_blackstart.study.feeder import THREE_PHASES, Battery, Design, Injection, Phases
from pp_blackstart.study.study import Study
from pp_blackstart.study.switchable import is_switchable


@dataclass(frozen=True)
class SourceSlot:
    """A place for a source in a segment. Ranges are (least, most). A battery that is not `optional` is built.

    `own` is the user's battery or generator, if that is what stands there.
    """

    segment: int
    buses: tuple[int, ...]
    mva_range: tuple[float, float]
    mwh_range: tuple[float, float]
    controller: Controller
    optional: bool
    existing: Battery | None = None

    @property
    def fuelled(self) -> bool:
        return self.existing is not None and self.existing.fuelled


@dataclass(frozen=True, eq=False)
class Shortcuts:
    """What a solver may ask the model to merge.

    With `one_phase`, phase a stands for all three. The loads of each of the `bundles` come on together.
    """

    one_phase: bool = False
    bundles: Sequence[Sequence[int]] = ()

    @property
    def bundled(self) -> bool:
        """If so, the exact model allows fewer plans than the rules do, and its bounds prove nothing."""
        return any(len(members) > 1 for members in self.bundles)

    def members(self, study: Study) -> Sequence[Sequence[int]]:
        return self.bundles or [[k] for k in study.demand.switched_loads]

    def pick_ups(self, study: Study) -> list[list[int]]:
        """The loads behind each decision to pick up. One with several blocks has that many in a row."""
        return [list(members) for members in self.members(study) for _ in range(study.demand.block_counts[members[0]])]


@dataclass(frozen=True, eq=False)
class Scope:
    """The sets and data of one model.

    With a `design`, sites and smart switches are that design's; without one the model chooses them.

    An `exact` one has every rule. Any other is coarse: a relaxation that has fewer channels, no voltages, and loads in
    groups that may be served in part. It leaves out the rules that need to know which segments form an island, but for
    the paper's single closings where there is a `design`.
    """

    study: Study
    design: Design | None = None
    exact: bool = False
    shortcuts: Shortcuts = field(default_factory=Shortcuts)

    @property
    def one_phase(self) -> bool:
        return self.shortcuts.one_phase

    @cached_property
    def pick_up_loads(self) -> list[list[int]]:
        return self.shortcuts.pick_ups(self.study)

    @property
    def coarse(self) -> bool:
        return not self.exact

    @property
    def steps(self) -> range:
        return range(self.study.n_steps)

    @property
    def changing(self) -> range:
        """The steps that may follow one in which something was live."""
        return self.steps[not self.study.initial_state.live :]

    @property
    def segments(self) -> range:
        return range(len(self.study.feeder.segments))

    @cached_property
    def links(self) -> list[int]:
        return list(range(len(self.study.feeder.links)))

    @property
    def graph(self) -> nx.MultiGraph:
        return self.study.topology.graph

    @cached_property
    def channels(self) -> Channels:
        return channels_of(self.study, exact=not self.coarse, one_phase=self.one_phase)

    @cached_property
    def slots(self) -> dict[int, SourceSlot]:
        """The places for sources, as `Study.place_of` numbers them."""
        study, s, places = self.study, self.study.settings, {}
        for m, segment in enumerate(study.feeder.segments if self.design is None and study.buying else ()):
            if segment.sites and m in self.hops_from_grid and (ranges := study.market.size_ranges(m)) is not None:
                places[m] = SourceSlot(
                    m, segment.sites[: 1 if self.coarse else None], *ranges, s.controller, optional=True
                )
        for battery in (self.design or study.existing).batteries:
            home, own = study.market.segment_of(battery), None if battery.index is None else battery
            free = None if own or s.bess_catalogue else study.market.size_ranges(home)
            mva, mwh = free or ((battery.sn_mva, battery.sn_mva), (battery.max_e_mwh, battery.max_e_mwh))
            places[study.slot_of(battery)] = SourceSlot(home, (battery.bus,), mva, mwh, battery.controller, False, own)
        return dict(sorted(places.items()))

    @cached_property
    def optional_slots(self) -> list[int]:
        """The segments that may get a new battery or not, which are also the numbers of their places."""
        return [m for m, place in self.slots.items() if place.optional]

    @cached_property
    def slots_in(self) -> list[list[int]]:
        return [[k for k, place in self.slots.items() if place.segment == m] for m in self.segments]

    @cached_property
    def hops_from_grid(self) -> dict[int, int]:
        """For each segment that switches join to a grid, the fewest that it takes."""
        return dict(nx.multi_source_dijkstra_path_length(self.graph, self.study.topology.grid_segments))

    @property
    def smart_links(self) -> tuple[int, ...]:
        """The links that are smart for certain."""
        return (self.design or self.study.existing).smart

    @property
    def sync_only(self) -> tuple[int, ...]:
        """Those of them that cannot energize a dead segment."""
        return () if self.study.settings.dead_bus_closing else self.smart_links

    @cached_property
    def sync_links(self) -> tuple[int, ...]:
        """The links that are or may become smart."""
        feeder = self.study.feeder
        if self.design is not None or not self.study.buying:
            return self.smart_links
        # Under the field rules the grid comes by normal switches, so only those can hand an island over.
        ties = {e for e in self.links if feeder.links[e].normally_open and self.study.settings.field_rules}
        links = (e for e in self.links if e not in ties or e in self.smart_links)
        return tuple(e for e in links if feeder.links[e].branch.phases == THREE_PHASES)

    @cached_property
    def arcs(self) -> list[tuple[int, int]]:
        """Each (link, side) whose switch can energize the segment on that side."""
        links = self.study.feeder.links
        return [(e, side) for e in self.links if e not in self.sync_only for side in (0, 1) if links[e].can_feed[side]]

    @property
    def ports(self) -> list[list[tuple[int, int]]]:
        return self.study.topology.ports

    @cached_property
    def port_matrices(self) -> dict[tuple[int, int], np.ndarray]:
        """For each (link, side) that has a blocking transformer on the way, from its flow to that at the root."""
        matrices = {}
        for e, link in enumerate(() if self.one_phase else self.study.feeder.links):
            for side, bus in enumerate(link.branch.ends):
                matrix = self.study.topology.to_root(bus) @ transfer_matrix(None if side else link.branch.shift_degree)
                if not np.array_equal(matrix, np.eye(6)):
                    matrices[e, side] = matrix
        return matrices

    @cached_property
    def mixing(self) -> set[int]:
        """The segments that move a link's power between phases."""
        return {self.study.feeder.links[e].segments[side] for e, side in self.port_matrices}

    @property
    def phases(self) -> Phases:
        """The phases that have voltage variables."""
        return (0,) if self.one_phase else THREE_PHASES

    @cached_property
    def nodes(self) -> list[tuple[int, int]]:
        """The (bus, phase) pairs that have a voltage variable."""
        feeder = self.study.feeder
        nodes = {(k, phase) for k, bus in enumerate(feeder.buses) for phase in bus.phases}
        nodes |= {(bus, phase) for link in feeder.links for bus in link.branch.ends for phase in link.branch.phases}
        return sorted(node for node in nodes if node[1] in self.phases)

    @cached_property
    def unswitched_groups(self) -> dict[int, InjectionGroup]:
        """The loads that come on with their segment. Under the paper's rules those are the critical ones."""
        loads, s = self.study.feeder.loads, self.study.settings
        return by_segment(self.study, "load", [load for load in loads if not is_switchable(load, s)])

    @cached_property
    def pv_groups(self) -> dict[int, InjectionGroup]:
        return by_segment(self.study, "pv", self.study.feeder.generators)

    @cached_property
    def shunt_groups(self) -> dict[int, InjectionGroup]:
        """By segment. They follow no profile."""
        members: dict[int, list[Injection]] = {}
        for shunt in self.study.feeder.shunts:
            members.setdefault(self.study.feeder.buses[shunt.bus].segment, []).append(shunt)
        return {m: group(self.study, "shunt", own) for m, own in members.items()}

    @cached_property
    def storage_groups(self) -> list[InjectionGroup]:
        return [group(self.study, "store", [store.injection]) for store in self.study.feeder.stores]

    @cached_property
    def switched_groups(self) -> list[InjectionGroup]:
        """The loads that are picked up."""
        study = self.study
        if self.coarse:
            return divisible(study, one_phase=self.one_phase)
        return [
            group(study, "load", [study.feeder.loads[k] for k in own], len(warmth), block)
            for own in self.shortcuts.members(study)
            for warmth in [study.demand.cold_load_states[own[0]]]
            for block in warmth
        ]

    @cached_property
    def others_in(self) -> list[list[int]]:
        return self._keys_by_segment(dict(enumerate(self.switched_groups)))

    @cached_property
    def critical_in(self) -> list[list[int]]:
        return self._keys_by_segment(self.unswitched_groups)

    @cached_property
    def pv_in(self) -> list[list[int]]:
        return self._keys_by_segment(self.pv_groups)

    @cached_property
    def stores_in(self) -> list[list[int]]:
        return self._keys_by_segment(dict(enumerate(self.storage_groups)))

    def _keys_by_segment(self, groups: dict[int, InjectionGroup]) -> list[list[int]]:
        return [[g for g, own in groups.items() if own.segment == m] for m in self.segments]
