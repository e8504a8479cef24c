"""The plan as one HTML page that needs nothing else."""

import io
from collections.abc import Callable, Sequence
from importlib import resources
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pp_blackstart.ac.engines import BUILT_IN
from pp_blackstart.ac.replay import FREQUENCY_HZ, RATING_SHARE, SOC_POINTS, VOLTAGE_PU
from pp_blackstart.ac.verify import replay_tables
from pp_blackstart.analysis.case import Case
from pp_blackstart.analysis.decision import Decision, figure
from pp_blackstart.analysis.summary import Plan, describe, status_text
from pp_blackstart.feeder import columns
from pp_blackstart.show import charts
from pp_blackstart.show.case import page_rows
from pp_blackstart.show.cranking import marks
from pp_blackstart.show.figures import plain_text
from pp_blackstart.show.geometry import Geometry
from pp_blackstart.show.order import order_of, playbooks_of
from pp_blackstart.show.outcome import critical_loads, left_dark, served_during_outage
from pp_blackstart.show.story import Story, device_name, island_colours, island_names, source_name
from pp_blackstart.support.errors import listing
from pp_blackstart.support.files import PathLike, as_path, replacing
from pp_blackstart.tables.stored import StoredPlan

_MAP_WIDTH, _MAP_HEIGHT, _MAP_MARGIN = 1000, 640, 24
# Each scenario's charts take about 0.5 s and 100 kB.
_MOST_CHARTED, _MOST_LOADS = 48, 200
_ENGINES = {
    "pandapower": "pandapower's runpp_3ph",
    "opendss": "OpenDSS",
    "built-in": "the built-in three-phase power flow",
}


@plain_text
def write_report(net: pp.pandapowerNet, path: PathLike, *, crs: Any = None) -> None:
    """Write one HTML file that works offline: the decision and its case, maps, charts, switching order, AC check.

    The AC check is that of the last `verify`. Without one, the plan is replayed in the built-in power flow.

    Example:
        >>> write_report(net, "plan.html")
    """
    target, plan = as_path(path, ".html", ".htm"), StoredPlan(net)
    study, summary = plan.study, describe(plan.net, plan.study, plan.changed)
    geometry, stories = Geometry(net, study.feeder, crs), [Story(plan, scenario.name) for scenario in study.scenarios]
    if plan.replayed is None:
        plan.replayed = replay_tables(plan, BUILT_IN, False)["res_bs_ac"]
    steps = plan.replayed
    charted = sorted(stories, key=lambda story: -story.scenario.probability)[:_MOST_CHARTED]
    drawers = (charts.draw_load, charts.draw_voltage, charts.draw_charge, charts.draw_frequency)
    case = Case(plan.net, study) if summary.decision else None
    folder = resources.files(__package__)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["shown"] = lambda value, form=".3f": "–" if pd.isna(value) else format(value, form)  # noqa: RUF001
    environment.filters |= {"listed": listing, "figure": figure}
    page = environment.from_string((folder / "report.html").read_text(encoding="utf-8")).render(
        style=Markup((folder / "report.css").read_text(encoding="utf-8")),
        script=Markup((folder / "report.js").read_text(encoding="utf-8")),
        name=net.name or "",
        plan=summary,
        status=status_text(summary.status),
        changed=plan.changed,
        case=case,
        most_loads=_MOST_LOADS,
        decision=case and Decision(case),
        case_rows=case and page_rows(case),
        equipment=_equipment(plan, summary, case),
        left_dark=left_dark(plan, stories),
        expected=summary.scenarios.filter(like="_mwh").mul(summary.scenarios.probability, axis=0).sum(),
        during=served_during_outage(plan, stories),
        critical=critical_loads(plan, stories),
        scenarios=list(zip(study.scenarios, summary.scenarios.itertuples(), strict=True)),
        overall=_svg([charts.draw_allocation, charts.draw_security], plan),
        charts=[_svg(drawers, story) if story in charted else None for story in stories],
        ac=steps,
        tolerances=f"{VOLTAGE_PU} pu, {100 * RATING_SHARE:g} % of a rating, {SOC_POINTS} points of charge "
        f"or {FREQUENCY_HZ} Hz",
        ac_rows=_ac_by_scenario(steps).itertuples(),
        engine=" and ".join(_ENGINES[name] for name in steps.engine.unique()),
        settings={name: value for name, value in plan.record["solved"]["settings"].items() if value is not None},
        chosen=plan.record["solved"]["configured"],
        foresight=study.foresight,
        restored=plan.record["solved"]["restored"],
        playbooks=[] if study.foresight else playbooks_of(plan).groupby("playbook", sort=False),
        is_layout=geometry.is_layout,
        data=_data(plan, geometry, stories),
    )
    with replacing(target) as scratch:
        scratch.write_text(page, encoding="utf-8")


def _svg(drawers: Sequence[Callable[[Any, Axes], Figure]], subject: object) -> list[Markup]:
    """Matplotlib escapes the text in them."""
    pictures = []
    for draw in drawers:
        figure, file = Figure((6.6, 3.5), layout="constrained"), io.StringIO()
        draw(subject, figure.subplots())
        with plt.rc_context({"svg.fonttype": "none", "svg.hashsalt": "pp_blackstart"}):
            figure.savefig(file, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
        pictures.append(Markup(file.getvalue()[file.getvalue().index("<svg") :]))
    return pictures


def _equipment(plan: StoredPlan, summary: Plan, case: Case | None) -> list[tuple[str, str, float, float, str, float]]:
    """The kind, place, rating, energy, status and price of each piece. Only what the case pays for has a price."""
    feeder, rows, sizeless = plan.study.feeder, [], (np.nan, np.nan)
    for own in summary.batteries.itertuples():
        rows.append(("battery", f"bus {own.bus}, segment {own.segment}", own.sn_mva, own.max_e_mwh, own.planned))
    rows += [
        ("generator", source_name(plan, b), b.sn_mva, b.max_e_mwh, False) for b in plan.design.batteries if b.fuelled
    ]
    for store in feeder.stores:
        place = f"{device_name(plan, 'storage', store.unit.index)} at {feeder.buses[store.unit.bus].name}"
        rows.append(("grid-following storage", place, store.max_mw, store.max_e_mwh, False))
    for own in summary.smart_switches.itertuples():
        rows.append(("smart switch", f"{own.name} (switch {own.switch})", *sizeless, own.planned))
    proposed = feeder.proposed(range(len(feeder.segments))) if case is None else case.proposed
    for row in sorted(set(proposed).difference(summary.smart_switches.switch)):
        rows.append(("ordinary switch", f"{columns.label(plan.net.switch, row)} (switch {row})", *sizeless, True))
    priced = () if case is None else case.equipment.fillna(0).itertuples(index=False)
    prices = {tuple(own[:4]): own.price for own in priced}
    return [
        (
            kind.capitalize(),
            place,
            mva,
            mwh,
            "new" if new else "your own",
            prices.get((kind, place, *np.nan_to_num([mva, mwh])), np.nan),
        )
        for kind, place, mva, mwh, new in rows
    ]


def _ac_by_scenario(steps: pd.DataFrame) -> pd.DataFrame:
    extremes = {"vm_min_pu": "min", "soc_min_percent": "min"}
    extremes |= dict.fromkeys(("vm_max_pu", "unbalance_percent", "loading_percent", "bess_loading_percent"), "max")
    return steps.assign(failing=~steps.ok).groupby("scenario", sort=False).agg(extremes | {"failing": "sum"})


def _data(plan: StoredPlan, geometry: Geometry, stories: Sequence[Story]) -> dict[str, Any]:
    """What the page's script draws. A status is sent as the steps in which it changes."""
    study, stretch, feeder = plan.study, geometry.stretch, plan.study.feeder
    everything = (
        np.vstack([list(geometry.buses.values()), *(path.points for path in geometry.paths.values())]) * stretch
    )
    least, extent = everything.min(axis=0), np.ptp(everything, axis=0)
    scale = min(size / own if own else np.inf for size, own in zip((_MAP_WIDTH, _MAP_HEIGHT), extent, strict=True))
    scale = scale if np.isfinite(scale) else 1.0

    def placed(points: np.ndarray) -> Any:
        return (((points - least) * [1, -1] + [0, extent[1]]) * scale + _MAP_MARGIN).round(1).tolist()

    def changes(statuses: Sequence[np.ndarray]) -> list[list[int]]:
        return [np.flatnonzero(np.diff(status, prepend=False)).tolist() for status in statuses]

    symbols, scenarios = marks(stories[0], geometry), []
    for story in stories:
        order = order_of(story).drop(columns=["scenario", "element_type", "element", "step"])
        served = plan.rows("res_bs_segment", story.scenario).groupby("step")[["critical_mw", "other_mw"]].sum()
        scenarios.append(
            {
                "island": story.island.tolist(),
                "closed": changes(list(story.closed)),
                "on": changes([mark.on for mark in marks(story, geometry)]),
                "events": {t: "; ".join(own) for t, own in story.events.items()},
                "load": served.sum(axis=1).round(4).tolist(),
                "order": order.astype(object).where(order.notna(), None).to_numpy().tolist(),
            }
        )
    return {
        "size": (extent * scale + 2 * _MAP_MARGIN).round().tolist(),
        "stepMin": study.settings.step_min,
        "colours": island_colours(plan),
        "islands": island_names(plan),
        "crowding": min(1.0, (250 / len(feeder.loads)) ** 0.5),
        "paths": [[placed(path.points * stretch), *stories[0].follows(path)] for path in geometry.paths.values()],
        "marks": [[mark.kind, placed(mark.point), mark.segment, mark.name] for mark in symbols],
        "scenarios": scenarios,
    }
