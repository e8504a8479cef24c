"""The order in which the search tries designs."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice, zip_longest
from typing import TypeVar

from pp_blackstart.search.design.layouts import Layouts
from pp_blackstart.search.improve.candidates import Job
from pp_blackstart.study.design import Design

T = TypeVar("T")

# A battery is tried at so many of its segment's best-ranked buses, and at about so many that are spread over the whole
# ranking. Both are tuning choices.
_BEST_SITES, _SPREAD_SITES = 2, 4


class DesignQueue:
    """A supply of designs to try, which hands out none twice."""

    def __init__(self, job: Job, layouts: Layouts) -> None:
        self._study, self._first_stage = job.study, job.first_stage
        self._layouts = layouts
        self._tried: set[object] = set()

    def take(self, count: int, best: Design | None, proposed: Iterable[Design]) -> list[Design]:
        """Return up to `count` designs that have not been tried.

        They come in turn from the `proposed` designs, from the layouts with the best estimates, and from four ways to
        vary the `best` design: in its segments, in a smart switch, in a battery's bus, and in a battery's entry of the
        catalogue.
        """
        layouts = self._layouts
        supplies: list[Iterable[Design | None]] = [map(layouts.complete, proposed), layouts.leading_designs()]
        if best is not None:
            layout = layouts.layout_of(best)
            supplies.append(layouts.ranked_designs(layouts.with_other_batteries(layout)))
            supplies.append(layouts.ranked_designs(layouts.with_other_ties(layout)))
            supplies.append(moved for moved in self._at_other_buses(best) if self._first_stage.keeps_user_rules(moved))
            supplies.append(layouts.with_other_entries(best))
        in_turn = _take_turns([self._untried(supply) for supply in supplies])
        taken = []
        # Two supplies can offer the same design in one turn, so each is checked again when it is taken.
        for design in islice(self._untried(in_turn), count):
            self._tried.add(self._key(design))
            taken.append(design)
        return taken

    def _key(self, design: Design) -> object:
        """Return what tells designs apart. Sizes count only with a catalogue. Otherwise the dispatch sets them."""
        buses = tuple(battery.bus for battery in design.batteries)
        if not self._study.settings.bess_catalogue:
            return buses, design.smart
        return buses, design.smart, tuple((battery.sn_mva, battery.max_e_mwh) for battery in design.batteries)

    def _untried(self, designs: Iterable[Design | None]) -> Iterator[Design]:
        return (design for design in designs if design is not None and self._key(design) not in self._tried)

    def _at_other_buses(self, design: Design) -> Iterator[Design]:
        """Yield the design with one new battery at another bus of its segment. The batteries take turns."""
        moves_by_battery = []
        for k, battery in enumerate(design.batteries):
            if battery.is_new:
                moves_by_battery.append([(k, bus) for bus in self._buses_to_try(battery.bus)])
        for k, bus in _take_turns(moves_by_battery):
            yield design.with_battery(k, replace(design.batteries[k], bus=bus))

    def _buses_to_try(self, bus: int) -> list[int]:
        """Return the sites in a bus's segment that are worth a try.

        They are the best ranked, those at a switch, some from all over the ranking, and those beside this bus.
        """
        feeder = self._study.feeder
        segment = feeder.buses[bus].segment
        sites = self._layouts.sites[segment]
        at_switches = [end for link in feeder.links for end in link.branch.ends]
        spread = sites[:: max(1, len(sites) // _SPREAD_SITES)]
        branches_at_bus = [branch for branch in feeder.segments[segment].branches if bus in branch.ends]
        beside = [end for branch in branches_at_bus for end in branch.ends]
        in_order = dict.fromkeys([*sites[:_BEST_SITES], *at_switches, *spread, *beside])
        return [other for other in in_order if other in sites]


def _take_turns(supplies: Iterable[Iterable[T]]) -> Iterator[T]:
    """Yield the first element of each supply, then the second of each, and so on until all have run out."""
    return (element for element in chain.from_iterable(zip_longest(*supplies)) if element is not None)
