"""The findings on an island's reference to earth.

Transformers that block the zero sequence cut an island into parts, and each part needs an earth of its own.
"""

from collections.abc import Iterator

from pp_blackstart.study.transients.earthing import Earthing, ZeroSequencePart
from pp_blackstart.validation.screening.findings import Finding, ScreenedIsland, Wording, sentences


def earthing_findings(words: Wording, earthing: Earthing, island: ScreenedIsland) -> Iterator[Finding]:
    """Yield a failing finding for each part that has no earth, or if there is no such part, one for the whole island.

    The island passes only on what the net states. Where an earth is merely assumed, its finding is undecided.
    """
    parts = earthing.parts(island.closed, [source.bus for source in island.sources])
    assumptions, unearthed_parts = [], []
    for part in parts:
        sources = [island.sources[k] for k in part.sources]
        # It is None for a source that does not say.
        is_earthed = {source: words.calculator.nameplate_of(source).earthed for source in sources}
        has_stated_earth = any(is_earthed.values()) or any(not earth.assumed for earth in part.earths)
        if has_stated_earth:
            continue
        assumptions += [earth.assumed for earth in part.earths]
        unstated_sources = [source for source, earthed in is_earthed.items() if earthed is None]
        if unstated_sources:
            assumptions.append(f"the plan takes {words.sources(unstated_sources)} to be earthed; state it with earthed")
        elif not part.earths:
            unearthed_parts.append(part)

    if unearthed_parts:
        for part in unearthed_parts:
            yield _unearthed_finding(words, island, part)
    else:
        yield _island_finding(island, len(parts), assumptions)


def _island_finding(island: ScreenedIsland, n_parts: int, assumptions: list[str]) -> Finding:
    """Return the finding for an island whose parts all have an earth, be it stated or assumed."""
    subject = "the island" if n_parts == 1 else f"each of the island's {n_parts} parts between transformers"
    detail = f"{subject} has a reference to earth"
    if assumptions:
        detail = f"the net does not say whether {detail}"
    source = island.sources[0]
    return Finding(
        "earthing",
        source.table,
        source.index or 0,
        ok=None if assumptions else True,
        detail=sentences([detail]),
        assumed=sentences(assumptions),
    )


def _unearthed_finding(words: Wording, island: ScreenedIsland, part: ZeroSequencePart) -> Finding:
    """Return the finding for a part without an earth. It is about its first source, or else a transformer at it."""
    if part.sources:
        source = island.sources[part.sources[0]]
        table, index, bus = source.table, source.index or 0, source.bus
        remedy = f"add an earthing transformer at {words.element(table, index)}, or use a four-wire source (earthed)"
    else:
        transformer, bus = part.windings[0]
        table, index = transformer.table, transformer.index
        remedy = f"add an earthing transformer at {words.bus(bus)} (net.bus.earthing_transformer), as the plan assumes"
    vn_kv = words.calculator.feeder.buses[bus].vn_kv
    detail = [
        f"the {vn_kv:g} kV part at {words.bus(bus)} has no earthed source, no earthed star with a delta winding, and "
        "no zigzag",
        "an earth fault there draws almost no current, and lifts the sound phases to 1.73 pu",
    ]
    return Finding("earthing", table, index, ok=False, remedy=sentences([remedy]), detail=sentences(detail))
