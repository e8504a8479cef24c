"""Carry a switching order out row by row on a plain pandapower net. It knows only the order and the result tables."""

import re

import networkx as nx
import pandapower.topology as top
import pandas as pd

import pp_blackstart as bs
from pp_blackstart.output.order.order import order_of
from pp_blackstart.output.scenario_view import ScenarioView
from pp_blackstart.tables.stored import StoredPlan

LOADS = ("load", "asymmetric_load", "motor", "ward", "xward")
SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}


class Yard:
    """The net's switches and loads as an operator finds them: in their normal state, or in a `State`."""

    def __init__(self, net, state=None):
        self.net, self.closed, self.in_service = net, net.switch.closed.to_dict(), net.line.in_service.to_dict()
        self.loads = {
            (table, row): (load.bus, load.get("p_mw", load.get("pn_mech_mw", 1)) != 0 or load.get("q_mvar", 0) != 0)
            for table in LOADS
            for row, load in net[table].iterrows()
            if load.in_service and net.bus.in_service[load.bus]
        }
        self.connected, self.locked = dict.fromkeys(self.loads, 1.0), set()
        self.bus_of = {("bess_gfm", k): net.storage.bus[row] for k, row in net.bess_gfm.storage.items()}
        self.bus_of |= {("gen_gfm", k): net.sgen.bus[row] for k, row in net.gen_gfm.sgen.items()}
        self.grids = {*net.ext_grid.bus[net.ext_grid.in_service], *net.gen.bus[net.gen.slack & net.gen.in_service]}
        self.running, self.back, self.smart = set(), set(), set(net.ssw.switch)
        # Every branch, whatever its state. The switches on an edge decide whether it conducts.
        self.edges = [
            (a, b, (table, int(row)))
            for a, b, (table, row) in top.create_nxgraph(
                net, respect_switches=False, include_out_of_service=True
            ).edges(keys=True)
            if net.bus.in_service[[a, b]].all() and (table in ("line", "switch") or net[table].in_service[row])
        ]
        self.switches = {}
        for row, switch in net.switch.iterrows():
            key = ("switch", row) if switch.et == "b" else (SWITCHED_TABLES[switch.et], switch.element)
            self.switches.setdefault(key, []).append((row, switch.bus))
        self.normal_loops = self._loops(self.graph, self.grids)
        if state is not None:
            self._enter(state)

    def _enter(self, state):
        self.closed |= state.closed
        self.locked = {
            (table, int(row)) for table, row in re.findall(r"(line|trafo|switch)\[(\d+)\]", str([*state.damage]))
        }
        for row in (row for row, closed in state.closed.items() if closed and self.net.switch.et[row] == "l"):
            line = self.net.switch.element[row]
            self.in_service[line] |= row in set(self.net.res_bs_switch.switch)
        self.running = {key for key in self.bus_of if state.running.get("{}[{}]".format(*key))}
        self.back = {bus for row, bus in self.net.ext_grid.bus.items() if state.running.get(f"ext_grid[{row}]")}
        live = self.live
        for key in self.switchable_loads():
            if self.loads[key][0] in live:
                self.connected[key] = state.on["{}[{}]".format(*key)]

    def switchable_loads(self):
        """Yield the table and row of each load that has a switch of its own."""
        settings = self.net.blackstart["solved"]["settings"]
        for table, row in self.loads:
            critical, stated = (self.net[table].loc[row].get(name) for name in ("critical", "switchable"))
            is_critical = pd.notna(critical) and critical
            if settings["rules"] == "paper":
                switchable = not is_critical
            elif pd.notna(stated):
                switchable = stated
            else:
                switchable = settings["loads_switchable"] and not is_critical
            if switchable:
                yield table, row

    @property
    def graph(self):
        graph = nx.empty_graph(self.net.bus.index[self.net.bus.in_service])
        graph.add_edges_from(
            (a, b)
            for a, b, key in self.edges
            if all(self.closed[row] for row, bus in self.switches.get(key, ()) if bus in (a, b))
            and (key[0] != "line" or self.in_service[key[1]])
        )
        return graph

    def _islands(self, graph):
        sources = self.back | {self.bus_of[key] for key in self.running}
        return [part for part in nx.connected_components(graph) if part & sources]

    @property
    def live(self):
        return set().union(*self._islands(self.graph))

    def _loops(self, graph, grids):
        """Parallel branches make none, two grids that are joined make one, and so does a three-winding transformer."""
        graph = graph.copy()
        graph.add_edges_from(("transmission", bus) for bus in grids)
        return graph.number_of_edges() - len(graph) + nx.number_connected_components(graph)

    def do(self, row, returning):
        key = (row.element_type, row.element)
        if row.action == "lock out":
            self.locked.add(key)
        elif row.action == "release":
            self.locked.discard(key)
        elif row.action in ("open", "check open"):
            assert self.closed[row.element] == (row.action == "open"), row
            self.closed[row.element] = False
        elif row.action in ("close", "synchronize and close"):
            assert key not in self.locked, row
            self._close(row, returning)
        elif row.action in ("put in service", "take out of service"):
            before = self.live
            self.in_service[row.element] = row.action == "put in service"
            assert self.live == before, row
        elif row.action in ("start", "stop"):
            assert (key in self.running) == (row.action == "stop"), row
            assert row.action == "stop" or key not in self.locked, row
            self.running ^= {key}
            assert not row.detail.endswith("stays live") or self.bus_of[key] in self.live, row
        elif row.action in ("confirm", "isolate"):
            buses = {bus for bus in self.grids if self.net.bus.segment[bus] == row.element}
            assert row.action == "isolate" or not buses & self.live, row
            self.back = self.back | buses if row.action == "confirm" else self.back - buses
        elif row.action == "disconnect":
            assert not (self.running or self.back) or self.loads[key][0] not in self.live, row
            self.connected[key] -= row.share
        elif row.action in ("shed", "pick up"):
            self.connected[key] += row.share if row.action == "pick up" else -row.share
            assert -1e-5 < self.connected[key] < 1 + 1e-5, row

    def _close(self, row, returning):
        assert not self.closed[row.element], row
        before = self.graph
        self.closed[row.element] = True
        after = self.graph
        if self._loops(after, self.grids) > self._loops(before, self.grids) and not row.detail.startswith("belongs"):
            assert returning and self._loops(after, self.grids) <= self.normal_loops, row
        joins = len(self._islands(after)) < len(self._islands(before))
        both_on_grid = returning and "meshed" in row.detail
        assert joins == (row.action == "synchronize and close") or both_on_grid, row
        assert row.action == "close" or row.element in self.smart, row
        live = set().union(*self._islands(after))
        for a, b, key in (edge for edge in self.edges if edge[2] in self.locked and edge[2][0] != "switch"):
            assert not any(
                end in live and all(self.closed[x] for x, bus in self.switches.get(key, ()) if bus == end)
                for end in (a, b)
            ), row
        assert not (self.grids - self.back) & live, f"an island feeds the dead grid: {row}"


def carry_out(net, scenario, state=None, order=None):
    """Return the plan's order, or the given one, after checking the live buses and loads of each step."""
    if order is None:
        order = bs.switching_order(net, scenario)
    yard = Yard(net, state)
    buses, actions = (net[name][net[name].scenario == scenario] for name in ("res_bs_bus", "res_bs_action"))
    assert len(buses), f"the plan has no step of {scenario}"
    # A step shows the grid's turns that fall into it, so a row's minute does not tell its step.
    steps = order_of(ScenarioView(StoredPlan(net), scenario)).step + buses.step.min()
    rows, step_min = list(order.assign(step=steps).itertuples()), net.blackstart["solved"]["settings"]["step_min"]
    assert all(row.time_min > (row.step - 1) * step_min - 1e-6 for row in rows)
    assert order.time_min.is_monotonic_increasing and (order.expect != "").all() and (order.if_it_fails != "").all()
    switchable, live = set(yard.switchable_loads()), yard.live
    planned_on = {key: yard.connected[key] if bus in live else 0.0 for key, (bus, _) in yard.loads.items()}
    for step, voltages in buses.groupby("step"):
        while rows[0].step <= step:
            yard.do(rows.pop(0), returning=False)
        live, planned_live = yard.live, set(voltages.bus[voltages.filter(like="vm_").notna().any(axis=1)])
        assert live == planned_live, f"other buses are live in step {step}"
        for action in actions[(actions.step == step) & actions.action.str.endswith("_load")].itertuples():
            change = action.share if action.action == "pick_up_load" else -action.share
            planned_on[action.element_type, action.element] += change
        for key, (bus, draws) in yard.loads.items():
            on = yard.connected[key] if bus in live else 0.0
            planned = planned_on[key] if key in switchable else float(bus in live)
            assert abs(on - planned) < 1e-5 or not draws, f"{key} is not as planned in step {step}"
    for row in rows:
        yard.do(row, returning=True)
    if order.action.iloc[-1] != "hold":
        assert yard.closed == net.switch.closed.to_dict(), "a switch is not in its normal state"
        assert yard.in_service == net.line.in_service.to_dict(), "a line is not in its normal state"
        assert all(abs(share - 1) < 1e-5 for share in yard.connected.values()), "a load is still off"
        assert not yard.running, "a source still runs"
        assert yard.back == yard.grids, "a grid is not back"
    return order
