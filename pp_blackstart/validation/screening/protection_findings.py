"""The findings on an island's fault current, and on each fuse or relay that has to see it."""

import math
from collections.abc import Iterator

import numpy as np

from pp_blackstart.physics.faults import to_ka
from pp_blackstart.study.transients.events import Fault
from pp_blackstart.study.transients.stress import EventFigures, least_total_mva
from pp_blackstart.study.transients.zones import ProtectionZone
from pp_blackstart.validation.screening.findings import Finding, ScreenedIsland, Wording, figure, remedies, sentences

_SINGLE = "into a fault from one phase to earth, a source feeds as much as into one of three phases"


def protection_findings(words: Wording, island: ScreenedIsland) -> Iterator[Finding]:
    stress, given = words.stress, (island.sources, island.closed, Fault(island.segments[0]))
    least, devices = stress.least_fault(*given), stress.protection(*given)
    unchecked = (
        "the sources' own protection, which has to clear a fault before the first fuse or relay, is not checked"
        if devices
        else "the net has no fuse or relay in this island, so nothing is checked"
    )
    detail = f"{figure(island.mva)} MVA of sources feed {_fault(words, least)}, the least on their voltage level"
    assumed = [*words.defaults(island.sources), _SINGLE * stress.paths.lacks_a_phase(least.bus)]
    yield Finding(
        "protection", island.sources[0].table, island.sources[0].index or 0, current_ka=least.current_ka,
        detail=sentences([detail, unchecked]), assumed=sentences([*assumed, *stress.feeder.apparatus.unplaced_devices]),
    )  # fmt: skip
    yield from (_device(words, island, figures, figures.zone) for figures in devices if figures.zone)


def _fault(words: Wording, figures: EventFigures) -> str:
    return f"{figure(1000 * figures.current_ka)} A into a fault at {words.bus(figures.bus)}"


def _device(words: Wording, island: ScreenedIsland, figures: EventFigures, zone: ProtectionZone) -> Finding:
    stress, device, feeding = words.stress, zone.placed.device, [island.sources[k] for k in zone.sources]
    name = words.element(device.table, device.index, f"the {device.kind}{' on switch' * (device.table == 'switch')}")
    detail = [f"{name} carries {_fault(words, figures)}, from {words.sources(feeding)}"]
    assumed = sentences([device.assumed, *words.defaults(feeding), _SINGLE * stress.paths.lacks_a_phase(figures.bus)])
    found = Finding("protection", device.table, device.index, current_ka=figures.current_ka, assumed=assumed)
    if math.isnan(figures.excess):
        return found._replace(detail=sentences([*detail, "it has no known pickup current, and is not checked"]))
    margin, times = stress.limits.protection_margin, figures.current_ka / device.pickup_ka
    detail += [
        f"that is {figure(times, 'down')} times its pickup of {figure(1000 * device.pickup_ka)} A, and the margin is "
        f"{margin:g}",
        "it is blind to that fault" * (times < 1),
    ]
    remedy = _remedy(words, island, figures, zone) if figures.excess > 0 else ""
    return found._replace(ok=figures.excess <= 0, remedy=remedy, detail=sentences(detail))


def _remedy(words: Wording, island: ScreenedIsland, figures: EventFigures, zone: ProtectionZone) -> str:
    stress, post, mending, failing = words.stress, zone.placed, [], []
    kv, margin, device = stress.feeder.buses[post.bus].vn_kv, stress.limits.protection_margin, post.device
    pickup_ka, beyond = figures.current_ka / margin, stress.zones.buses_behind(island.closed, zone)
    power = sum((load.power for load in stress.feeder.loads if load.bus in beyond), np.zeros(6))
    load_ka = post.share * to_ka(3 * float(np.hypot(power[:3], power[3:]).max()), kv)
    setting = f"{device.column} = {figure(pickup_ka / device.multiple, 'down')}"
    pickup = f"a pickup of at most {figure(1000 * pickup_ka, 'down')} A ({setting})"
    if pickup_ka > load_ka:
        mending.append(f"fit a fuse with {pickup}" if device.kind == "fuse" else f"in the island, use {pickup}")
    else:
        failing.append(f"{pickup} would see it, but trips on the {figure(1000 * load_ka)} A of all load behind it")
    own = stress.zones_of(island.sources, island.closed, Fault(island.segments[0]))
    sides = [other for other in own if other.placed is post]
    needed = least_total_mva(
        island.sources, lambda scaled: max(f.excess for f in stress.protection_in_zones(scaled, sides))
    )
    if math.isfinite(needed):
        mending.append(words.rating(needed, island.sources))
    else:
        failing.append("no rating is enough, because of the impedance up to the fault")
    failing.append(
        "undervoltage tripping at the sources would clear the fault with the whole island, and is not checked"
    )
    return remedies(mending, failing)
