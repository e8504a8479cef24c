"""The equivalent circuit of an inrush or a motor start: which sources feed it, and through what impedances.

A circuit depends on the closed links and on where the sources are, but not on their ratings. So it can be kept while a
search tries other ratings. A source's number is its position in `source_buses`.
"""

from collections.abc import Sequence
from typing import NamedTuple

from pp_blackstart.physics.faults import ImpedanceTree
from pp_blackstart.study.transients.apparatus import Motor
from pp_blackstart.study.transients.events import Closing, MotorStart, SourceStart
from pp_blackstart.study.transients.paths import (
    ClosedLinks,
    IslandPaths,
    NumberedSources,
    common_path,
    without_negative_parts,
)


class InrushCircuit(NamedTuple):
    """The circuit through which a segment's transformers are energized.

    Attributes:
        bus: The bus at which all of them count as standing.
        sources: The numbers of the sources that feed them.
        tree: The impedances from that bus to those sources.
    """

    bus: int
    sources: list[int]
    tree: ImpedanceTree


class StartingMotor(NamedTuple):
    """One of the motors that start together.

    The trunk is the path from the motor to where the paths to its sources part, or to its only source.

    Attributes:
        motor: The motor.
        bus: Its bus.
        tree: The impedances from the trunk's end on to the sources.
        loads_on_trunk: For each motor that starts, this one first: the impedance of the part of the trunk that its
            current flows through, and its locked-rotor MVA.
    """

    motor: Motor
    bus: int
    tree: ImpedanceTree
    loads_on_trunk: tuple[tuple[complex, float], ...]


class MotorCircuit(NamedTuple):
    """The circuit through which some motors start together.

    Attributes:
        sources: The numbers of the sources that feed them.
        locked_mva: The locked-rotor power of all of them.
        motors: The circuit as seen from each.
    """

    sources: list[int]
    locked_mva: float
    motors: list[StartingMotor]


def feeding_sources(
    paths: IslandPaths, source_buses: Sequence[int], closed: ClosedLinks, segment: int
) -> NumberedSources:
    """Return the sources that are in the segment's island. Raise a ValueError if there is none."""
    island = paths.island_segments(closed, segment)
    feeding = [(source, bus) for source, bus in enumerate(source_buses) if paths.bus_segments[bus] in island]
    if not feeding:
        raise ValueError(f"No source reaches segment {segment} through the links {sorted(closed)}.")
    return feeding


def inrush_circuit(
    paths: IslandPaths, event: SourceStart | Closing, closed: ClosedLinks, source_buses: Sequence[int]
) -> InrushCircuit:
    """Return the circuit of a start or a closing.

    All transformers count as if they stood where the segment is entered, which is the worst case.
    """
    feeder = paths.feeder
    if isinstance(event, SourceStart):
        feeding = feeding_sources(paths, source_buses, frozenset(), event.segment)
        bus = min(source_bus for _, source_bus in feeding)
    else:
        closed = closed | {event.link}
        feeding = feeding_sources(paths, source_buses, closed, event.segment)
        link = feeder.links[event.link]
        dead_side = link.segments.index(event.segment)
        # A transformer's leakage is a part of its air-core reactance, so it must not count as a part of the path too.
        side = 1 - dead_side if link.branch.is_transformer else dead_side
        bus = link.branch.ends[side]
    single_phase = paths.lacks_a_phase(feeder.segments[event.segment].buses[0])
    tree = paths.tree_to_sources(closed, feeding, bus, single_phase=single_phase)
    return InrushCircuit(bus, [source for source, _ in feeding], tree)


def motor_circuit(
    paths: IslandPaths,
    event: MotorStart,
    closed: ClosedLinks,
    source_buses: Sequence[int],
    motors: Sequence[Motor],
    locked_mva: Sequence[float],
) -> MotorCircuit:
    """Return the circuit of the start of these motors, whose locked-rotor powers are `locked_mva`."""
    feeding = feeding_sources(paths, source_buses, closed, event.segment)
    _, first_source_bus = feeding[0]
    buses = [paths.feeder.loads[motor.load].bus for motor in motors]
    from_source = {bus: paths.between(closed, first_source_bus, bus) for bus in buses}

    starting = []
    for k, (motor, bus) in enumerate(zip(motors, buses, strict=True)):
        single_phase = paths.lacks_a_phase(bus)
        tree = paths.tree_to_sources(closed, feeding, bus, single_phase=single_phase)
        loads_on_trunk = []
        for other in (k, *range(k), *range(k + 1, len(motors))):
            other_bus = buses[other]
            shared = common_path(from_source[bus], from_source[other_bus], paths.within_segment(bus)[other_bus])
            # The other motor's current leaves the trunk this far before the motor.
            unshared = from_source[bus].minus(shared)
            loads_on_trunk.append((without_negative_parts(tree.z - unshared.z(single_phase)), locked_mva[other]))
        starting.append(StartingMotor(motor, bus, tree._replace(z=0j), tuple(loads_on_trunk)))
    return MotorCircuit([source for source, _ in feeding], sum(locked_mva), starting)
