"""The findings on an island's reference to earth."""

from collections.abc import Iterator

from pp_blackstart.study.transients.earthing import Earthing, ZeroSequencePart
from pp_blackstart.validation.screening.findings import Finding, ScreenedIsland, Wording, sentences


def earthing_findings(words: Wording, earthing: Earthing, island: ScreenedIsland) -> Iterator[Finding]:
    """One for each part that has none, or else one for the island."""
    parts, doubts, failed = earthing.parts(island.closed, [source.bus for source in island.sources]), [], False
    for part in parts:
        sources = {own: words.stress.nameplate_of(own).earthed for own in (island.sources[k] for k in part.sources)}
        if any(sources.values()) or any(not earth.assumed for earth in part.earths):
            continue
        unknown = [own for own, earthed in sources.items() if earthed is None]
        doubts += [earth.assumed for earth in part.earths]
        doubts += [f"the plan takes {words.sources(unknown)} to be earthed; state it with earthed"] * bool(unknown)
        if not (unknown or part.earths):
            failed = True
            yield _unearthed(words, island, part)
    if not failed:
        whole = "the island" if len(parts) == 1 else f"each of the island's {len(parts)} parts between transformers"
        detail = f"the net does not say whether {whole} has" if doubts else f"{whole} has"
        yield Finding(
            "earthing", island.sources[0].table, island.sources[0].index or 0, ok=None if doubts else True,
            detail=sentences([f"{detail} a reference to earth"]), assumed=sentences(doubts),
        )  # fmt: skip


def _unearthed(words: Wording, island: ScreenedIsland, part: ZeroSequencePart) -> Finding:
    if part.sources:
        source = island.sources[part.sources[0]]
        table, index, bus = source.table, source.index or 0, source.bus
        remedy = f"add an earthing transformer at {words.element(table, index)}, or use a four-wire source (earthed)"
    else:
        branch, bus = part.windings[0]
        table, index = branch.table, branch.index
        remedy = f"add an earthing transformer at {words.bus(bus)} (net.bus.earthing_transformer), as the plan assumes"
    detail = [
        f"the {words.stress.feeder.buses[bus].vn_kv:g} kV part at {words.bus(bus)} has no earthed source, no earthed "
        "star with a delta winding, and no zigzag",
        "an earth fault there draws almost no current, and lifts the sound phases to 1.73 pu",
    ]
    return Finding("earthing", table, index, ok=False, remedy=sentences([remedy]), detail=sentences(detail))
