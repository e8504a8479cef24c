"""The plan as one HTML page that needs nothing else."""

import copy
import io
import re
import sys
from collections.abc import Callable, Sequence
from datetime import datetime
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

from pp_blackstart.output.business.business_case import BusinessCase
from pp_blackstart.output.business.business_workbook import equipment, page_rows
from pp_blackstart.output.business.decision import Decision, format_figure
from pp_blackstart.output.figures import charts
from pp_blackstart.output.figures.drawing import plain_text
from pp_blackstart.output.figures.geometry import Geometry
from pp_blackstart.output.order.action_findings import findings_of
from pp_blackstart.output.order.order import order_of, playbooks_of
from pp_blackstart.output.order.segment_contents import segments_of
from pp_blackstart.output.report import report_basis
from pp_blackstart.output.report.outcome import critical_loads, left_dark, served_during_outage
from pp_blackstart.output.report.report_map import map_data
from pp_blackstart.output.report.report_order import Orders
from pp_blackstart.output.scenario_view import ScenarioView
from pp_blackstart.output.summary.plan import describe_case, status_text
from pp_blackstart.support.errors import listing
from pp_blackstart.support.safe_files import PathLike, as_path, atomic_write
from pp_blackstart.tables.stored import StoredPlan
from pp_blackstart.validation.ac.engines import BUILT_IN_ENGINE
from pp_blackstart.validation.ac.replay import (
    AC_TOLERANCE_HZ,
    AC_TOLERANCE_PU,
    AC_TOLERANCE_RATING_SHARE,
    AC_TOLERANCE_SOC_POINTS,
)
from pp_blackstart.validation.ac.verify import ac_tables

# Each scenario's charts take about 0.5 s and 100 kB.
_MOST_CHARTED, _MOST_LOADS, _MOST_NAMES = 48, 200, 12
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
    # The notes speak of the same findings as the tables, also for a net that has changed.
    screened = copy.copy(plan.net)
    screened["res_bs_transient"] = findings_of(plan)
    study, case, solved = plan.study, BusinessCase(screened, plan.study), plan.record["solved"]
    summary = describe_case(case, plan.changes)
    geometry, stories = (
        Geometry(net, study.feeder, crs),
        [ScenarioView(plan, scenario.name) for scenario in study.scenarios],
    )
    if plan.ac_results is None:
        plan.ac_results = ac_tables(plan, BUILT_IN_ENGINE, False)["res_bs_ac"]
    charted = sorted(stories, key=lambda story: -story.scenario.probability)[:_MOST_CHARTED]
    has_sources, orders = bool(plan.design.batteries), Orders()
    drawers = [charts.draw_load, charts.draw_voltage]
    drawers += [charts.draw_charge] * bool(has_sources or study.feeder.stores) + [charts.draw_frequency] * has_sources
    positions = [orders.add(order_of(story)) for story in stories]
    playbooks = {
        book: {branch: orders.add(own) for branch, own in rows.groupby("branch", sort=False)}
        for book, rows in (() if study.foresight else playbooks_of(plan).groupby("playbook", sort=False))
    }
    page = _template().render(
        style=Markup(_read("report.css")),
        script=Markup("\n".join(map(_read, ("report_map.js", "report_order.js", "report.js")))),
        name=net.name or "",
        made=datetime.now().astimezone(),
        # The package's root imports this module, so its version cannot be imported here.
        version=sys.modules["pp_blackstart"].__version__,
        plan=summary,
        status=status_text(summary.status),
        changed=plan.changes,
        case=case if summary.decision else None,
        most_loads=_MOST_LOADS,
        decision=summary.decision and Decision(case),
        case_rows=summary.decision and page_rows(case),
        equipment=equipment(plan, summary, case),
        left_dark=left_dark(plan, stories),
        expected=summary.scenarios.filter(like="_mwh").mul(summary.scenarios.probability, axis=0).sum(),
        during=served_during_outage(plan, stories),
        critical=critical_loads(plan, stories),
        scenarios=list(zip(study.scenarios, positions, strict=True)),
        overall=_svg([charts.draw_allocation, charts.draw_security] * has_sources, plan),
        charts=[_svg(drawers, story) if story in charted else None for story in stories],
        **_ac_check(plan.ac_results, stories),
        inputs=report_basis.inputs(plan, stories),
        scenario_inputs=report_basis.scenario_inputs(plan),
        rules=report_basis.rules(plan),
        limits=report_basis.limits(plan),
        knows_length=report_basis.knows_length(plan),
        settings={name: value for name, value in solved["settings"].items() if value is not None},
        chosen=solved["configured"],
        restored=solved["restored"],
        playbooks=playbooks,
        **_screening(findings_of(plan)),
        segments=segments_of(plan, _MOST_NAMES),
        is_layout=geometry.is_layout,
        data={"map": map_data(plan, geometry, stories), "order": orders.data},
    )
    with atomic_write(target) as scratch:
        scratch.write_text(page, encoding="utf-8")


def _read(name: str) -> str:
    return (resources.files(__package__) / name).read_text(encoding="utf-8")


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_read),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"shown": _shown, "listed": listing, "figure": format_figure}
    environment.tests |= {"known": _is_known, "numeric": pd.api.types.is_any_real_numeric_dtype}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.get_template("report.html")


def _is_known(value: object) -> bool:
    return not pd.isna(value) and value not in ("", np.inf, -np.inf)


def _shown(value: object, form: str = ".3f") -> str:
    return format(value, form) if _is_known(value) else "\N{EN DASH}"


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


def _screening(findings: pd.DataFrame) -> dict[str, Any]:
    """A failure is listed once for each device, at its worst."""
    verdicts = findings.assign(
        kind=findings.kind.str.replace("_", " ").str.capitalize(), passes=findings.ok.fillna(False)
    )
    verdicts = verdicts.assign(fails=findings.ok.eq(False).fillna(False), unjudged=findings.ok.isna())
    failing = verdicts[verdicts.fails].sort_values("dip_percent", ascending=False, kind="stable")
    assumed = (own for text in findings.assumed.unique() for own in re.split(r"(?<=\.) (?=[A-Z])", text) if own)
    return {
        "verdicts": verdicts.groupby("kind", sort=False)[["passes", "fails", "unjudged"]]
        .sum()
        .astype(int)
        .reset_index(),
        "failures": failing.drop_duplicates(["kind", "element_type", "element"]),
        "assumed": list(dict.fromkeys(re.sub(r" \(\d+ here\)", "", own) for own in assumed)),
    }


def _ac_check(steps: pd.DataFrame, stories: Sequence[ScenarioView]) -> dict[str, Any]:
    extremes = {"failing": "sum", "vm_min_pu": "min", "soc_min_percent": "min"}
    extremes |= dict.fromkeys(("vm_max_pu", "unbalance_percent", "loading_percent", "bess_loading_percent"), "max")
    groups = steps.assign(failing=~steps.ok).groupby("scenario", sort=False)
    return {
        "ac": steps.assign(minute=stories[0].minutes[groups.cumcount()]),
        "ac_rows": groups.agg(extremes).reset_index(),
        "engine": " and ".join(_ENGINES[name] for name in steps.engine.unique() if name in _ENGINES),
        "tolerances": f"{AC_TOLERANCE_PU} pu, {100 * AC_TOLERANCE_RATING_SHARE:g} % of a rating, {AC_TOLERANCE_SOC_POINTS} points of charge "
        f"or {AC_TOLERANCE_HZ} Hz",
    }
