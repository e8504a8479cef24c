"""The designs that the search tries, in their order."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice, zip_longest

from pp_blackstart.search.design.layouts import Layouts
from pp_blackstart.search.dispatch.size_vector import entries_of
from pp_blackstart.study.feeder import Design
from pp_blackstart.study.study import Study

# A battery is tried at so many buses that are spread over its segment's ranking.
_SPREAD_SITES = 4


class DesignQueue:
    def __init__(self, study: Study, layouts: Layouts) -> None:
        self._study, self._layouts, self._tried = study, layouts, set[object]()

    def take(self, count: int, best: Design | None, proposed: Iterable[Design]) -> list[Design]:
        """So many that have not been tried. They come in turn from each kind, of which most vary the `best` design."""
        layouts, taken = self._layouts, list[Design]()
        kinds: list[Iterable[Design | None]] = [map(layouts.completed, proposed), layouts.leading_designs()]
        if best is not None:
            kinds.append(layouts.designs(layouts.neighbours(layouts.of(best))))
            kinds += [self._at_other_buses(best), layouts.with_other_entries(best)]
        in_turn = chain.from_iterable(zip_longest(*map(self._untried, kinds)))
        for design in islice(self._untried(in_turn), count):
            self._tried.add(self._key(design))
            taken.append(design)
        return taken

    def _key(self, design: Design) -> object:
        return tuple(battery.bus for battery in design.batteries), design.smart, entries_of(self._study, design)

    def _untried(self, designs: Iterable[Design | None]) -> Iterator[Design]:
        return (design for design in designs if design is not None and self._key(design) not in self._tried)

    def _at_other_buses(self, design: Design) -> Iterator[Design]:
        """With one new battery at another bus of its segment. The batteries take turns."""
        moves = [[(k, bus) for bus in self._buses(b.bus)] for k, b in enumerate(design.batteries) if b.index is None]
        for k, bus in filter(None, chain.from_iterable(zip_longest(*moves))):
            yield design.with_battery(k, replace(design.batteries[k], bus=bus))

    def _buses(self, bus: int) -> list[int]:
        """The best ranked, those at a switch, some from all over the ranking, and those beside this one."""
        feeder = self._study.feeder
        segment = feeder.buses[bus].segment
        sites = self._layouts.sites[segment]
        at_switches = [end for link in feeder.links for end in link.branch.ends]
        beside = [end for branch in feeder.segments[segment].branches if bus in branch.ends for end in branch.ends]
        spread = sites[:: max(1, len(sites) // _SPREAD_SITES)]
        return [other for other in dict.fromkeys([*sites[:2], *at_switches, *spread, *beside]) if other in sites]
