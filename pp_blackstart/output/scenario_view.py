"""One scenario of a stored plan, in the terms that maps and lists need."""

from functools import cached_property

import numpy as np

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.equipment import BACKING_TABLES
from pp_blackstart.inputs.net.switchgear import Switchgear
from pp_blackstart.study.element_keys import split_key
from pp_blackstart.study.feeder import Battery
from pp_blackstart.study.solution.operations import Operation, operations
from pp_blackstart.tables.results import NO_ISLAND
from pp_blackstart.tables.stored import StoredPlan

# Okabe and Ito's colours, then some of Tol's. Readers with any common colour blindness can tell neighbours apart.
GRID_COLOUR, DEAD_COLOUR = "#0072B2", "#C8C8C8"
COLOURS = ["#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#332288", "#999933", "#882255", "#44AA99", "#000000"]

# What each operation is called in a title, and what it names.
_EVENTS = {
    "open": ("open", "link"),
    "stop": ("stop at", "source"),
    "confirm": ("grid is back", "grid"),
    "start": ("start at", "source"),
    "close": ("close", "link"),
    "synchronize": ("synchronize", "link"),
}


def island_colours(plan: StoredPlan) -> dict[int, str]:
    """By the index of the segment that names an island. They are the same in every scenario."""
    segments, homes = plan.study.feeder.segments, plan.study.feeder.bus_segments
    colours = {segments[homes[b.bus]].index: COLOURS[k % len(COLOURS)] for k, b in enumerate(plan.design.batteries)}
    return colours | {segment.index: GRID_COLOUR for segment in segments if segment.is_grid} | {NO_ISLAND: DEAD_COLOUR}


def source_name(plan: StoredPlan, battery: Battery) -> str:
    """The user's own source goes by its name, if it has one."""
    table, anchor = plan.net[battery.table], BACKING_TABLES[battery.table]
    planned = columns.flags(table, battery.table, "planned", False)[battery.index]
    name = "" if planned else columns.texts(plan.net[anchor], "name")[table[anchor][battery.index]]
    kind = "Generator" if battery.fuelled else "Battery"
    return f"{name or kind} at {plan.study.feeder.buses[battery.bus].name}"


def island_names(plan: StoredPlan) -> dict[int, str]:
    segments, homes = plan.study.feeder.segments, plan.study.feeder.bus_segments
    names = {segments[homes[b.bus]].index: f"island {segments[homes[b.bus]].name}" for b in plan.design.batteries}
    return names | {segment.index: segment.name for segment in segments if segment.is_grid} | {NO_ISLAND: ""}


def device_name(plan: StoredPlan, table: str, row: int) -> str:
    name = columns.label(plan.net[table], row)
    return f"{table.removeprefix('asymmetric_')} {name}" if name == str(row) or table != "switch" else name


class ScenarioView:
    """`island` is the island of each segment in each step, or DEAD."""

    def __init__(self, plan: StoredPlan, name: object) -> None:
        self.plan, self.scenario, self.feeder = plan, plan.scenario(name), plan.study.feeder
        self.schedule, rows = plan.schedule(self.scenario), [segment.index for segment in self.feeder.segments]
        self.island = plan.array(self.scenario, "res_bs_segment", "segment", rows, ["island"])[:, 0].astype(int)
        self.minutes = plan.study.time.step_edges_min[:-1]
        self.grid_is_back = self.schedule.live[plan.study.topology.grid_segments].any(axis=0)
        # What the state had from which the plan goes on, if it does.
        self.closed, self.found = self.schedule.closed, plan.record["solved"]["onset"] or {}

    @property
    def gear(self) -> Switchgear:
        return self.plan.switchgear

    @cached_property
    def operations(self) -> list[Operation]:
        plan = self.plan
        return operations(plan.study, plan.design, self.scenario, self.schedule, to_normal=not self.lasting_damage)

    @cached_property
    def lasting_damage(self) -> list[str]:
        """The keys of the damage to the network that is never repaired."""
        lasting = [key for key, minute in self.scenario.damage.items() if minute is None]
        return [key for key in lasting if split_key(key)[0] not in ("bess_gfm", "gen_gfm", "site")]

    @cached_property
    def left_to_grid(self) -> np.ndarray:
        """Whether each segment has the grid by its timetable. A last column stands for the normal state."""
        on_grid = self.schedule.tied_to_grid(self.plan.study) & self.plan.study.follows_timetable
        return np.pad(on_grid, ((0, 0), (0, 1)), constant_values=True)

    @cached_property
    def isolated(self) -> set[int]:
        """The grids' segments that the order parts from the transmission grid."""
        return {operation.position for operation in self.operations if operation.verb == "isolate"}

    @cached_property
    def never_opened(self) -> frozenset[int]:
        """The links that stay as they normally are: proposed ones that nobody buys, and those that lose no supply."""
        study, design = self.plan.study, self.plan.design
        if not study.follows_timetable or study.initial_state.minute:
            return frozenset()
        bought = self.feeder.proposed_switches(study.market.equipped_segments(design))
        unbought = {e for e in study.topology.proposed_links if self.feeder.links[e].switch not in bought}
        turns = study.timetables[self.scenario.name].pickups
        return frozenset(unbought.union(turn.link for turn in turns if turn.link is not None and not turn.minute))

    @cached_property
    def events(self) -> dict[int, list[str]]:
        """What switches in each step in which something does, in a few words."""
        names = {
            "source": [self.feeder.buses[source.bus].name for source in self.plan.design.batteries],
            "link": [device_name(self.plan, "switch", link.switch) for link in self.feeder.links],
            "grid": [""] * len(self.feeder.segments),
        }
        done: dict[int, dict[str, list[str]]] = {}
        for operation in (x for x in self.operations if x.verb in _EVENTS and x.step < len(self.minutes)):
            text, kind = _EVENTS[operation.verb]
            if kind != "link" or operation.position not in self.never_opened:
                # A title that wraps keeps each name on one line.
                name = names[kind][operation.position].replace(" ", "\N{NO-BREAK SPACE}")
                done.setdefault(operation.step, {}).setdefault(text, []).append(name)
        return {t: [f"{text} {', '.join(dict.fromkeys(x))}".strip() for text, x in done[t].items()] for t in done}
