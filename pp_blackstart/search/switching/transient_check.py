"""The test of the limits on dips and protection that a heuristic makes before it starts a source or closes a link."""

from collections.abc import Collection, Sequence

from pp_blackstart.study.design import Battery
from pp_blackstart.study.study import Study
from pp_blackstart.study.transients.events import Closing, Event, SourceStart


def island_withstands(study: Study, sources: Sequence[Battery], closed_links: Collection[int], event: Event) -> bool:
    """Return whether the island of these sources and links keeps the limits on dips and protection in the event.

    An event that energizes a segment also starts its motors that have no switch, and brings it under the island's
    protection. So those limits have to hold too.
    """
    rules = study.transient_rules
    if isinstance(event, SourceStart | Closing):
        return rules.withstands(sources, closed_links, rules.events_on_energizing(event))
    return rules.withstands(sources, closed_links, [event])
