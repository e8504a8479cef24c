"""Charts of a plan. Each call takes `ax=` to draw into, and returns the figure."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pp_blackstart.output.figures.drawing import finish, new_axes, plain_text
from pp_blackstart.output.scenario_view import COLOURS, GRID_COLOUR, ScenarioView, source_name
from pp_blackstart.support.errors import BlackstartError
from pp_blackstart.tables.source_tables import read_source_results
from pp_blackstart.tables.stored import StoredPlan

_TIME = "Time since the outage began (min)"
_LIMIT: dict[str, Any] = {"color": "#882255", "linestyle": "--", "linewidth": 1.0}
# Tol's muted and light colours.
_SEGMENT_COLOURS = [
    "#332288", "#88CCEE", "#117733", "#DDCC77", "#882255", "#44AA99", "#EE8866", "#AA4499", "#BBCC33", "#CC6677",
    "#77AADD", "#999933", "#FFAABB",
]  # fmt: skip


@plain_text
def plot_allocation(net: pp.pandapowerNet, *, ax: Axes | None = None) -> Figure:
    """Each battery's rating and capacity, and each generator's rating and fuel."""
    return draw_allocation(StoredPlan(net), new_axes(ax))


def plot_restored_load(net: pp.pandapowerNet, scenario: str, *, ax: Axes | None = None) -> Figure:
    """Restored load by segment, with its surge, beside the normal demand and the PV."""
    return _chart(draw_load, net, scenario, ax)


def plot_voltage(net: pp.pandapowerNet, scenario: str, *, ax: Axes | None = None) -> Figure:
    """The lowest and highest voltage of any live phase: as planned, and in AC once `verify` has run."""
    return _chart(draw_voltage, net, scenario, ax)


def plot_state_of_charge(net: pp.pandapowerNet, scenario: str, *, ax: Axes | None = None) -> Figure:
    """Each battery's state of charge, and each generator's fuel."""
    return _chart(draw_charge, net, scenario, ax)


def plot_frequency(net: pp.pandapowerNet, scenario: str, *, ax: Axes | None = None) -> Figure:
    """Each battery's steady frequency, with the synchronizations marked."""
    return _chart(draw_frequency, net, scenario, ax)


@plain_text
def plot_frequency_security(net: pp.pandapowerNet, *, ax: Axes | None = None) -> Figure:
    """Nadir and RoCoF of every load step in every scenario, inside the box of their limits."""
    return draw_security(StoredPlan(net), new_axes(ax))


@plain_text
def _chart(
    draw: Callable[[ScenarioView, Axes], Figure], net: pp.pandapowerNet, scenario: str, ax: Axes | None
) -> Figure:
    return draw(ScenarioView(StoredPlan(net), scenario), new_axes(ax))


def draw_allocation(plan: StoredPlan, ax: Axes) -> Figure:
    batteries, places = plan.design.batteries, np.arange(len(plan.design.batteries))
    small = max((battery.max_e_mwh for battery in batteries), default=1) < 1
    factor, prefix = (1000, "k") if small else (1, "M")
    for offset, sizes, colour, label in (
        (-0.2, [battery.sn_mva for battery in batteries], GRID_COLOUR, f"Rating ({prefix}VA)"),
        (0.2, [battery.max_e_mwh for battery in batteries], COLOURS[2], f"Capacity ({prefix}Wh)"),
    ):
        ax.bar_label(
            ax.barh(places + offset, factor * np.array(sizes), 0.38, color=colour, label=label), fmt="%.3g", padding=3
        )
    ax.set_yticks(places, [source_name(plan, battery).replace("$", "\uff04") for battery in batteries])
    ax.set_ylim(max(len(places), 1) - 0.4, -0.6)
    ax.margins(x=0.1)
    figure = finish(ax, "Sizes" if batteries else "There is no battery", f"{prefix}VA and {prefix}Wh", "")
    ax.grid(False)
    return figure


def _edges(story: ScenarioView) -> np.ndarray:
    return story.plan.study.time.step_edges_min


def _held(values: np.ndarray) -> np.ndarray:
    """With the last step's value repeated, so that it is drawn until that step's end."""
    return np.concatenate([values, values[..., -1:]], axis=-1)


def _over_time(story: ScenarioView, ax: Axes, title: str, y_label: str) -> Figure:
    edges = _edges(story)
    if story.grid_is_back.any() and not story.schedule.initial.live[story.plan.study.topology.grid_segments].any():
        ax.axvline(edges[story.grid_is_back.argmax()], color=GRID_COLOUR, linestyle=":", label="Grid is back")
    ax.set_xlim(edges[0], edges[-1])
    return finish(ax, f"{title}, scenario {story.scenario.name}", _TIME, y_label)


def _sources(story: ScenarioView, *columns: str) -> np.ndarray:
    return read_source_results(partial(story.plan.array, story.scenario), story.plan.design.batteries, columns)


def draw_load(story: ScenarioView, ax: Axes) -> Figure:
    plan, segments, edges = story.plan, story.feeder.segments, _edges(story)
    factor, unit = (1000, "kW") if story.feeder.load_mw < 1 else (1, "MW")
    columns = ["critical_mw", "other_mw", "pv_mw"]
    values = factor * _held(
        plan.array(story.scenario, "res_bs_segment", "segment", [s.index for s in segments], columns)
    )
    loads = values[:, :2].sum(axis=1)
    if shown := np.flatnonzero(loads.any(axis=1)).tolist():
        labels = [f"Segment {segments[m].name}" for m in shown]
        ax.stackplot(edges, loads[shown], labels=labels, colors=_SEGMENT_COLOURS, step="post", lw=0.3, ec="white")
    demand = (
        factor
        * np.array([load.mw for load in story.feeder.loads])
        @ plan.study.demand.multipliers(story.scenario, "load")
    )
    ax.step(edges, _held(demand), "k--", where="post", lw=1.2, label="Demand without surge")
    if values[:, 2].any():
        ax.step(edges, values[:, 2].sum(axis=0), "k", where="post", lw=4)
        ax.step(edges, values[:, 2].sum(axis=0), "#F0E442", where="post", lw=2.4, label="PV")
    return _over_time(story, ax, "Restored load", f"Active power ({unit})")


def draw_voltage(story: ScenarioView, ax: Axes) -> Figure:
    plan, edges, vm_pu = story.plan, _edges(story), story.schedule.vm_pu.reshape(-1, len(story.minutes))
    lowest, highest = (_held(function.reduce(vm_pu)) for function in (np.fmin, np.fmax))
    ax.fill_between(edges, lowest, highest, step="post", fc="#A6D3F0", ec="#56B4E9", label="Planned, all buses")
    replayed = plan.ac_results
    if replayed is not None and len(own := replayed[replayed.scenario == story.scenario.name]) == len(story.minutes):
        for column, label in (("vm_min_pu", "Extremes in AC"), ("vm_max_pu", None)):
            ax.step(edges, _held(own[column].to_numpy()), "k", where="post", lw=1, label=label)
    limits = plan.study.voltage_limits[[load.bus for load in story.feeder.loads]]
    ax.hlines(np.unique(limits), edges[0], edges[-1], label="Limits at the loads", **_LIMIT)
    return _over_time(story, ax, "Voltage envelope", "Voltage (pu)")


def draw_charge(story: ScenarioView, ax: Axes) -> Figure:
    plan, s = story.plan, story.plan.study.settings
    for k, (battery, soc) in enumerate(zip(plan.design.batteries, _sources(story, "soc_percent")[:, 0], strict=True)):
        start, label = plan.study.charge_rules(story.scenario, battery).start, source_name(plan, battery)
        ax.plot(
            _edges(story), [start, *soc], color=COLOURS[k % len(COLOURS)], label=label + " (fuel)" * battery.fuelled
        )
    stores = story.feeder.stores
    charges = plan.array(
        story.scenario, "res_bs_storage", "storage", [x.injection.index for x in stores], ["soc_percent"]
    )
    for k, (store, soc) in enumerate(zip(stores, charges[:, 0], strict=True)):
        label = "" if k else "Grid-following storage"
        ax.plot(_edges(story), [100 * store.start_mwh / store.max_e_mwh, *soc], "-.", color="#666666", label=label)
    ax.axhline(s.soc_min_percent, label="Batteries' limit", **_LIMIT)
    ax.set_ylim(0, 104)
    return _over_time(story, ax, "State of charge", "State of charge (%)")


def draw_frequency(story: ScenarioView, ax: Axes) -> Figure:
    plan, s, f_hz = story.plan, story.plan.study.settings, _sources(story, "f_hz")[:, 0]
    for k, battery in enumerate(plan.design.batteries):
        # Thinner lines on thicker ones stay visible once the batteries share a frequency.
        style: dict[str, Any] = {"color": COLOURS[k % len(COLOURS)], "lw": 1.3 + 3.2 * (1 - (k + 1) / len(f_hz))}
        ax.step(_edges(story), _held(f_hz[k]), where="post", label=source_name(plan, battery), **style)
    homes, points = [story.feeder.segments[story.feeder.bus_segments[b.bus]] for b in plan.design.batteries], []
    for e, t in np.argwhere(story.schedule.synchronizing).tolist():
        island = story.island[story.feeder.links[e].segments[0], t]
        inside = [k for k, home in enumerate(homes) if story.island[story.feeder.segments.index(home), t] == island]
        points.append((story.minutes[t], np.fmax.reduce(f_hz[inside, t])))
    if points:
        ax.plot(*np.transpose(points), "D", mfc="white", mec="black", ms=7, label="Synchronization", zorder=5)
    ax.hlines([s.f_min_hz, s.f_max_hz], *_edges(story)[[0, -1]], label="Limits", **_LIMIT)
    ax.ticklabel_format(axis="y", useOffset=False)
    return _over_time(story, ax, "Steady frequency", "Frequency (Hz)")


def draw_security(plan: StoredPlan, ax: Axes) -> Figure:
    s, net = plan.study.settings, plan.net
    for k, battery in enumerate(plan.design.batteries):
        rows = net[f"res_bs_{battery.table.removesuffix('_gfm')}"].query(f"{battery.table} == {battery.index}")
        style: dict[str, Any] = {
            "marker": "os^vD"[k % 5],
            "ms": 4,
            "mfc": "none",
            "color": COLOURS[k % len(COLOURS)],
            "ls": "",
        }
        ax.plot(rows.rocof_hz_per_s, rows.f_nadir_hz, label=source_name(plan, battery), **style)
    corners = s.rocof_max_hz_per_s * np.array([-1, 1, 1, -1, -1])
    ax.plot(corners, [s.f_nadir_min_hz] * 2 + [s.f_nadir_max_hz] * 2 + [s.f_nadir_min_hz], label="Limits", **_LIMIT)
    return finish(ax, "Every load step of every scenario", "RoCoF (Hz/s)", "Nadir, or peak after a drop in load (Hz)")


@plain_text
def plot_investment_curve(curve: pd.DataFrame, *, ax: Axes | None = None) -> Figure:
    """Expected unserved energy against investment, from what `investment_curve` returns."""
    if not isinstance(curve, pd.DataFrame) or not {"investment", "unserved_critical_mwh", "unserved_mwh"} <= set(curve):
        raise BlackstartError("curve must be the table that investment_curve() returns.")
    ax, ordered = new_axes(ax), curve.sort_values("investment")
    ax.plot(ordered.investment / 1e6, ordered.unserved_mwh, "o-", color=GRID_COLOUR, label="All load")
    if ordered.unserved_critical_mwh.any():
        ax.plot(ordered.investment / 1e6, ordered.unserved_critical_mwh, "^-", color=COLOURS[0], label="Critical load")
    ax.set_ylim(bottom=0)
    return finish(ax, "What money buys", "Investment (millions)", "Expected unserved energy (MWh an outage)")
