"""Where the net holds accessories. Those that `allocate` has bought are marked in columns of their own.

So the user's columns stay as they are, the marks follow a renumbering, and the next `allocate` can take them away.
"""

from collections.abc import Sequence

import pandapower as pp

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.injections import GENERATOR_TABLES, LOAD_TABLES
from pp_blackstart.study.design import (
    LOAD_SWITCH,
    MOTOR_STARTER,
    POINT_ON_WAVE,
    SOFT_START,
    SWITCH,
    Accessory,
    Battery,
)
from pp_blackstart.study.feeder import Feeder

# For each kind of accessory, the column that marks it. Of the proposed switches only the sectionalizers get a mark,
# since any plan may use the others.
MARK_COLUMNS = {
    SWITCH: columns.planned("sectionalizer"),
    LOAD_SWITCH: columns.planned("switchable"),
    SOFT_START: columns.planned("soft_start"),
    POINT_ON_WAVE: columns.planned("point_on_wave"),
    MOTOR_STARTER: columns.planned("starter"),
}
# The tables that can have such a column. A generator with negative power is a load.
MARKED_TABLES = ("switch", "bess_gfm", *LOAD_TABLES, *GENERATOR_TABLES)


def element_of(accessory: Accessory, feeder: Feeder, sources: Sequence[Battery]) -> tuple[str, int]:
    """Return the table and the row of the element that an accessory is fitted to. `sources` all have their rows."""
    item, place = accessory
    if item == SWITCH:
        return "switch", place
    if item == POINT_ON_WAVE:
        return "switch", feeder.links[place].switch
    if item == SOFT_START:
        batteries = [source for source in sources if feeder.segment_of(source) == place and not source.fuelled]
        battery = min(batteries, key=lambda source: source.nameplate.soft_start is False)
        assert battery.index is not None
        return battery.table, battery.index
    return feeder.loads[place].table, feeder.loads[place].index


def planned_accessories(net: pp.pandapowerNet, feeder: Feeder, sources: Sequence[Battery]) -> frozenset[Accessory]:
    """Return the accessories that are marked in the net, on the elements that the feeder and these sources have."""
    marked = set()
    for table in MARKED_TABLES:
        for item, column in MARK_COLUMNS.items():
            if column in net.get(table, ()):
                is_marked = columns.flags(net[table], table, column, default=False)
                marked |= {(item, (table, row)) for row in net[table].index[is_marked]}
    if not marked:
        return frozenset()
    places = {
        SWITCH: [switch.row for switch in feeder.proposed_switches],
        LOAD_SWITCH: range(len(feeder.loads)),
        SOFT_START: [feeder.segment_of(source) for source in sources if not source.fuelled],
        POINT_ON_WAVE: range(len(feeder.links)),
        MOTOR_STARTER: [motor.load for motor in feeder.apparatus.motors],
    }
    possible = (Accessory(item, place) for item in places for place in places[item])
    return frozenset(each for each in possible if (each.item, element_of(each, feeder, sources)) in marked)
