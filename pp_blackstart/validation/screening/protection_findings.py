"""The findings on an island's fault current, and on each fuse or relay that has to see it.

A device's zone is the part of the island whose faults it has to clear. It passes if the least current into such a
fault is `protection_margin` times its pickup.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pp_blackstart.physics.faults import to_ka
from pp_blackstart.study.design import Battery
from pp_blackstart.study.transients.events import Fault
from pp_blackstart.study.transients.paths import USUAL_END_DEGREE
from pp_blackstart.study.transients.rating_search import least_total_mva
from pp_blackstart.study.transients.stress import EventFigures
from pp_blackstart.study.transients.zones import ProtectionZone
from pp_blackstart.validation.screening.findings import (
    Finding,
    Remedies,
    ScreenedIsland,
    Wording,
    sentences,
    three_digits,
)


def protection_findings(words: Wording, island: ScreenedIsland) -> Iterator[Finding]:
    """Yield a finding on the island's least fault current, and then one for each of its fuses and relays."""
    calculator, fault = words.calculator, Fault(island.segments[0])
    least_fault = calculator.least_fault(island.sources, island.closed, fault)
    by_device = calculator.protection(island.sources, island.closed, fault)
    yield _island_finding(words, island, least_fault, has_devices=bool(by_device))
    for figures in by_device:
        if figures.zone is not None:
            yield _device_finding(words, island, figures, figures.zone)


def _island_finding(words: Wording, island: ScreenedIsland, least_fault: EventFigures, *, has_devices: bool) -> Finding:
    """Return the finding that states an island's least fault current. It has no limit, and so no verdict."""
    fed = f"{three_digits(island.mva)} MVA of sources feed {_describe_fault(words, least_fault)}"
    if has_devices:
        caveat = (
            "the sources' own protection, which has to clear a fault before the first fuse or relay, is not checked"
        )
    else:
        caveat = "the net has no fuse or relay in this island, so nothing is checked"
    unplaced_devices = words.calculator.feeder.apparatus.unplaced_devices
    source = island.sources[0]
    return Finding(
        "protection",
        source.table,
        source.index or 0,
        current_ka=least_fault.current_ka,
        detail=sentences([f"{fed}, the least on their voltage level", caveat]),
        assumed=sentences([*_fault_assumptions(words, island.sources, least_fault), *unplaced_devices]),
    )


def _device_finding(words: Wording, island: ScreenedIsland, figures: EventFigures, zone: ProtectionZone) -> Finding:
    """Return the finding for one fuse or relay, from the figures of the fault that it sees least."""
    device = zone.placed.device
    feeding = [island.sources[k] for k in zone.sources]
    noun = f"the {device.kind} on switch" if device.table == "switch" else f"the {device.kind}"
    name = words.element(device.table, device.index, noun)
    detail = [f"{name} carries {_describe_fault(words, figures)}, from {words.sources(feeding)}"]
    if math.isnan(figures.excess):
        ok = None
        detail.append("it has no known pickup current, and is not checked")
    else:
        ok = figures.excess <= 0
        multiple = figures.current_ka / device.pickup_ka
        detail.append(
            f"that is {three_digits(multiple, math.floor)} times its pickup of {three_digits(1000 * device.pickup_ka)} "
            f"A, and the margin is {words.calculator.limits.protection_margin:g}"
        )
        if multiple < 1:
            detail.append("it is blind to that fault")
    return Finding(
        "protection",
        device.table,
        device.index,
        current_ka=figures.current_ka,
        ok=ok,
        remedy=_remedy(words, island, figures, zone) if figures.excess > 0 else "",
        detail=sentences(detail),
        assumed=sentences([device.assumed, *_fault_assumptions(words, feeding, figures)]),
    )


def _describe_fault(words: Wording, figures: EventFigures) -> str:
    kind = "an earth fault" if figures.to_earth else "a fault between two phases"
    return f"{three_digits(1000 * figures.current_ka)} A into {kind} at {words.bus(figures.bus)}"


def _fault_assumptions(words: Wording, sources: Sequence[Battery], figures: EventFigures) -> Iterator[str]:
    yield from words.source_assumptions(sources)
    if not words.calculator.feeder.apparatus.line_end_degree:
        yield f"the lines have {USUAL_END_DEGREE:g} degrees Celsius at the end of a fault (endtemp_degree)"
    if figures.to_earth:
        yield "into a fault from one phase to earth, a source feeds as much as into one of three phases"


def _remedy(words: Wording, island: ScreenedIsland, figures: EventFigures, zone: ProtectionZone) -> str:
    """Return what would make a device see its fault: a lower pickup, or larger sources."""
    device, remedies = zone.placed.device, Remedies()
    pickup_ka = figures.current_ka / words.calculator.limits.protection_margin
    load_ka = _load_current_ka(words, island, zone)
    setting = f"{device.column} = {three_digits(pickup_ka / device.multiple, math.floor)}"
    pickup = f"a pickup of at most {three_digits(1000 * pickup_ka, math.floor)} A ({setting})"
    if pickup_ka > load_ka:
        action = "fit a fuse with" if device.kind == "fuse" else "in the island, use"
        remedies.sufficient.append(f"{action} {pickup}")
    else:
        load = f"the {three_digits(1000 * load_ka)} A of all load behind it"
        remedies.insufficient.append(f"{pickup} would see it, but trips on {load}")

    words.add_higher_rating(remedies, _needed_mva(words, island, zone), island.sources)
    remedies.insufficient.append(
        "undervoltage tripping at the sources would clear the fault with the whole island, and is not checked"
    )
    return remedies.text()


def _load_current_ka(words: Wording, island: ScreenedIsland, zone: ProtectionZone) -> float:
    """Return the current through a zone's device on its heaviest phase, if all load behind it is on."""
    feeder, placed = words.calculator.feeder, zone.placed
    buses_behind = words.calculator.zones.buses_behind(island.closed, zone)
    power = sum((load.power for load in feeder.loads if load.bus in buses_behind), np.zeros(6))
    heaviest_phase_mva = float(np.hypot(power[:3], power[3:]).max())
    return placed.share * to_ka(3 * heaviest_phase_mva, feeder.buses[placed.bus].vn_kv)


def _needed_mva(words: Wording, island: ScreenedIsland, zone: ProtectionZone) -> float:
    """Return the least total rating of the island's sources at which a zone's device passes, in all of its zones."""
    calculator = words.calculator
    island_zones = calculator.zones_of(island.sources, island.closed, Fault(island.segments[0]))
    device_zones = [other for other in island_zones if other.placed is zone.placed]

    def excess(sources: Sequence[Battery]) -> float:
        return max(figures.excess for figures in calculator.protection_in_zones(sources, device_zones))

    return least_total_mva(island.sources, excess)
