"""The finding for a start or a closing that energizes transformers."""

import math

from pp_blackstart.physics.faults import to_ka
from pp_blackstart.study.transients.apparatus import TransformerCore
from pp_blackstart.study.transients.events import Closing, SourceStart
from pp_blackstart.study.transients.stress import bisect_threshold
from pp_blackstart.validation.screening.findings import (
    NO_ESTIMATE,
    NORMAL_SERVICE,
    Finding,
    ScreenedIsland,
    Wording,
    figure,
    remedies,
    sentences,
)

# A core with more of the weight than this is named, as the first to move to another segment.
_NOTABLE_SHARE = 0.25


def inrush_finding(words: Wording, island: ScreenedIsland, event: SourceStart | Closing) -> Finding:
    stress, sources = words.stress, island.sources
    energized, gentle = stress.energized_cores(event), stress.is_gentle(sources, event)
    if isinstance(event, SourceStart):
        first = max(sources, key=lambda source: stress.nameplate_of(source).soft_start)
        found, subject = Finding("inrush", first.table, first.index or 0), f"the {'soft ' * gentle}start"
    else:
        found = Finding("inrush", "switch", stress.feeder.links[event.link].switch)
        subject = f"the {'point-on-wave ' * gentle}closing"
    amount = f"{figure(energized.rating_mva)} MVA of transformers" if energized.rating_mva else "no transformer"
    detail = [f"{subject} energizes {words.segment(event.segment)}, with {amount}"]
    if (core := energized.largest) and energized.largest_share > _NOTABLE_SHARE:
        detail.append(f"{_called(words, core)} causes {100 * energized.largest_share:.0f} % of the inrush")
    if island.grid is not None:
        grid, assumed = words.grid(island)
        if not grid:
            return found._replace(detail=sentences([*detail, NORMAL_SERVICE, NO_ESTIMATE]))
        figures = stress.inrush(grid, island.closed, event)
        estimate = f"the dip is about {figures.dip_percent:.1f} %, at a peak of {figure(figures.current_ka)} kA"
        return found._replace(
            current_ka=figures.current_ka,
            detail=sentences([*detail, NORMAL_SERVICE, estimate]),
            assumed=sentences([*energized.assumed, *assumed]),
        )
    figures = stress.inrush(sources, island.closed, event)
    if energized.rating_mva:
        peak_mva = sum(stress.nameplate_of(source).peak_pu * source.sn_mva for source in sources)
        most_ka = math.sqrt(2) * to_ka(peak_mva, stress.feeder.buses[figures.bus].vn_kv)
        detail += [
            f"on {figure(island.mva)} MVA of sources the voltage at {words.bus(figures.bus)} dips by "
            f"{figures.dip_percent:.1f} %, and the limit is {stress.limits.dip_max_percent:g} %",
            f"the cores ask for a peak of {figure(figures.current_ka)} kA"
            + f", and the sources give at most {figure(most_ka)} kA" * (most_ka < figures.current_ka),
        ]
    return found._replace(
        dip_percent=figures.dip_percent,
        current_ka=figures.current_ka,
        ok=figures.excess <= 0,
        remedy=_remedy(words, island, event, found) if figures.excess > 0 else "",
        detail=sentences(detail),
        assumed=sentences([*energized.assumed, *(words.defaults(sources) if energized.rating_mva else ())]),
    )


def _called(words: Wording, core: TransformerCore) -> str:
    return ("" if core.table.startswith("trafo") else "the service to ") + words.element(core.table, core.index)


def _remedy(words: Wording, island: ScreenedIsland, event: SourceStart | Closing, found: Finding) -> str:
    stress, given = words.stress, (island.sources, island.closed, event)
    mending, failing, device = [], [], words.element(found.element_type, found.element)
    if isinstance(event, SourceStart):
        mending.append(f"give {device} a soft start (soft_start)")
    elif not stress.is_gentle(island.sources, event):
        timed = stress.inrush(*given, gentle=True)
        if timed.excess <= 0:
            mending.append(f"close {device} point-on-wave (point_on_wave), for a dip of {timed.dip_percent:.1f} %")
        else:
            failing.append(f"point-on-wave closing is not enough: it leaves {timed.dip_percent:.1f} %")
    if math.isfinite(needed := stress.needed_mva(*given)):
        mending.append(words.rating(needed, island.sources))
    else:
        failing.append("no rating is enough, because of the lines to the sources")
    parts = bisect_threshold(lambda count: stress.inrush(*given, share=1 / count).excess <= 0)[1]
    energized = stress.energized_cores(event)
    most = f"at most {figure(energized.rating_mva / parts, 'down')} MVA of such transformers"
    if energized.largest and energized.largest_share * parts > 1:
        alone = f"{_called(words, energized.largest)} alone is too much"
        failing.append(f"a smaller segment is not enough: {most} may come on at once, and {alone}")
    else:
        mending.append(f"make the segment smaller, so that {most} come on at once")
    return remedies(mending, failing)


def unscreened_link(words: Wording, link: int) -> list[Finding]:
    """A synchronizing link energizes nothing, unless its switches part a transformer from both sides."""
    if not (mva := words.stress.core_weights.energized(None, link).rating_mva):
        return []
    detail = f"one side energizes the link's own {figure(mva)} MVA of transformers first, which is not screened"
    return [Finding("inrush", "switch", words.stress.feeder.links[link].switch, detail=sentences([detail]))]
