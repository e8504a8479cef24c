"""What each command does. Each returns its exit code."""

import math
import os
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

import pp_blackstart as bs
from pp_blackstart.cli.input_files import apply_settings, read_net, read_value
from pp_blackstart.output.business.decision import format_figure
from pp_blackstart.support.arguments import checked_number
from pp_blackstart.support.errors import BlackstartError, listing
from pp_blackstart.support.safe_files import as_path, atomic_write, write_table
from pp_blackstart.tables.stored import StoredPlan

_FAILS_IN_AC, _FIRST_ACTIONS = 3, 25
_TABLES = (".csv", ".xlsx")


def _refuse_bad_outputs(outputs: Sequence[tuple[Path | None, Sequence[str]]], inputs: Sequence[Path | None]) -> None:
    """Before any work is done. Each output has suffixes of its own, so no two can be one file."""
    for path, suffixes in outputs:
        if path is not None:
            if path.exists() and any(own is not None and own.exists() and path.samefile(own) for own in inputs):
                raise BlackstartError(f"{path} is an input, and is not overwritten. Name another output.")
            as_path(path, *suffixes)
            if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
                raise BlackstartError(f"{path} cannot be written. Name a file in a folder that exists and is writable.")


def _save(net: pp.pandapowerNet, path: Path) -> None:
    with atomic_write(path) as scratch:
        scratch.write_text(pp.to_json(net), encoding="utf-8")


def _study(options: Namespace) -> tuple[pp.pandapowerNet, list[bs.Scenario], dict[str, Any]]:
    """The net with its settings, the scenarios, and the keywords of `allocate`."""
    net, scenarios = read_net(options.net), bs.read_scenarios(options.scenarios)
    if options.settings is not None:
        apply_settings(net, options.settings)
    return net, scenarios, _keywords(options) | {"start": options.start and read_net(options.start)}


def _keywords(options: Namespace) -> dict[str, Any]:
    return {
        "time_limit_s": options.time_limit, "gap": options.gap, "benefit_gap": options.benefit_gap,
        "workers": options.workers, "ac_safe": not options.no_ac_safe, "foresight": not options.no_foresight,
        "progress": not options.quiet,
    }  # fmt: skip


def _hand_over(
    net: pp.pandapowerNet, text: str, out: Path, *others: tuple[Path | None, Callable[..., None], str]
) -> int:
    _save(net, out)
    print(f"{text}\n\nThe solved net is in {out}.")
    for path, write, what in others:
        if path is not None:
            write(net, path)
            print(f"The {what} is in {path}.")
    return _FAILS_IN_AC * (net.blackstart["summary"]["ac_safe"] is False)


def solve(options: Namespace) -> int:
    outputs = [(options.out, [".json"]), (options.report, [".html"]), (options.case, _TABLES)]
    _refuse_bad_outputs(outputs, [options.net, options.scenarios, options.settings])
    net, scenarios, keywords = _study(options)
    plan = getattr(bs, options.command)(net, scenarios, **keywords)
    others = (options.report, bs.write_report, "report"), (options.case, bs.write_business_case, "business case")
    return _hand_over(net, str(plan), options.out, *others)


def _followed(plan: StoredPlan, name: object, remedy: str) -> bs.Scenario:
    if name is None and len(plan.study.scenarios) > 1:
        raise BlackstartError(
            f"The plan has the scenarios {listing(own.name for own in plan.study.scenarios)}. {remedy}."
        )
    return plan.study.scenarios[0] if name is None else plan.scenario(name)


def state(options: Namespace) -> int:
    """Between two steps, the plan has done the actions of the earlier one."""
    _refuse_bad_outputs([(options.out, [".toml"])], [options.net])
    plan = StoredPlan(net := read_net(options.net))
    scenario, time = _followed(plan, options.scenario, "Name one with --scenario"), plan.study.time
    minute = checked_number("--time", options.time, least=time.start_min, most=time.step_edges_min[-2])
    found = bs.state_at(net, scenario.name, time.first_step + time.first_step_from(minute))
    bs.write_state(net, found, options.out)
    print(f"The plan's state at {found.time_min:g} min is in {options.out}. Edit it, and run pp-blackstart replan.")
    return 0


def replan(options: Namespace) -> int:
    outputs = [(options.out, [".json"]), (options.report, [".html"]), (options.order, _TABLES)]
    _refuse_bad_outputs(outputs, [options.net, options.state, options.scenarios])
    net, found = read_net(options.net), bs.read_state(options.state)
    remedy = "Name one in the state, or give --scenarios"
    scenarios = options.scenarios or [_followed(StoredPlan(net), found.scenario, remedy)]
    plan = bs.replan(net, scenarios, found, **_keywords(options))
    order = bs.switching_order(net, plan.scenarios.scenario[plan.scenarios.probability.idxmax()])
    rows = order.head(_FIRST_ACTIONS)[["time_min", "action", "device", "detail", "change"]]
    text = f"{plan}\n\nThe first {len(rows)} of the order's {len(order)} actions:\n{_shown(rows, index=False)}"
    others = (options.order, bs.write_switching_order, "switching order"), (options.report, bs.write_report, "report")
    return _hand_over(net, text, options.out, *others)


def summary(options: Namespace) -> int:
    print(bs.read_plan(read_net(options.net)))
    return 0


def case(options: Namespace) -> int:
    _refuse_bad_outputs([(options.out, _TABLES)], [options.net, options.settings])
    net = read_net(options.net)
    if options.settings is not None:
        apply_settings(net, options.settings, only_settings=True)
    table = bs.business_case(net)
    print(*bs.read_plan(net).decision, "", _shown(table), sep="\n")
    if options.out is not None:
        bs.write_business_case(net, options.out)
        print(f"\nThe business case is in {options.out}.")
    return 0


def compare(options: Namespace) -> int:
    _refuse_bad_outputs([(options.out, _TABLES)], [options.first, options.second])
    table = bs.compare_plans(read_net(options.first), read_net(options.second))
    print(f"{_shown(table)}\n\nThe inputs differ in: {listing(table.attrs['differs'], 30) or 'nothing'}.")
    _write(table.rename_axis("figure").reset_index(), options.out, "comparison")
    return 0


def sensitivity(options: Namespace) -> int:
    _refuse_bad_outputs([(options.out, _TABLES)], [options.net, options.scenarios, options.settings])
    values = [read_value(text) for text in options.values]
    net, scenarios, keywords = _study(options)
    table = bs.sensitivity(net, scenarios, options.setting, values, **keywords)
    table[options.setting] = [own if pd.api.types.is_scalar(own) else str(own) for own in values]
    print(_shown(table, index=False))
    _write(table, options.out, "sensitivity")
    return 0


def _shown(table: pd.DataFrame, *, index: bool = True) -> str:
    def cell(value: float) -> str:
        return format_figure(value) if math.isfinite(value) else "never"

    return str(table.to_string(index=index, na_rep="", float_format=cell))


def _write(table: pd.DataFrame, path: Path | None, title: str) -> None:
    if path is not None:
        plain = table.astype(object).mask(table.isin([math.inf, -math.inf]), "never")
        write_table(path, plain, {title: plain})
        print(f"\nThe {title} is in {path}.")


def verify(options: Namespace) -> int:
    _refuse_bad_outputs([(options.out, [".csv", ".xlsx", ".json"])], [options.net])
    net = read_net(options.net)
    steps = bs.verify(net, engine=options.engine, progress=not options.quiet)
    if options.out is not None and options.out.suffix.lower() == ".json":
        _save(net, options.out)
    elif options.out is not None:
        write_table(options.out, steps, {"steps": steps})
    for row in steps[~steps.ok].itertuples():
        print(f"{row.scenario}, step {row.step}: {row.problem}")
    span = f"{steps.vm_min_pu.min():.3f} to {steps.vm_max_pu.max():.3f} pu"
    print(f"{steps.ok.sum()} of {len(steps)} steps hold. Voltages span {span}.")
    return _FAILS_IN_AC * (not steps.ok.all())


def report(options: Namespace) -> int:
    outputs = [(options.out, [".html"]), (options.order, [".csv", ".xlsx"]), (options.gis, [".gpkg", ".geojson"])]
    _refuse_bad_outputs(outputs, [options.net])
    if options.scenario is not None and options.gis is None:
        raise BlackstartError("--scenario chooses the scenario of --gis. The report holds all of them.")
    net = read_net(options.net)
    if options.gis is not None:
        first = StoredPlan(net).study.scenarios[0].name
        bs.write_gis(net, options.scenario or first, options.gis, crs=options.crs)
    if options.order is not None:
        bs.write_switching_order(net, options.order)
    bs.write_report(net, options.out, crs=options.crs)
    print(f"Written: {', '.join(str(path) for path, _ in outputs if path is not None)}")
    return 0


def demo(options: Namespace) -> int:
    folder, net, scenarios = options.out, bs.networks.village(), bs.networks.village_scenarios()
    folder.mkdir(parents=True, exist_ok=True)
    print(bs.allocate(net, scenarios, time_limit_s=40, progress=not options.quiet))
    _save(net, folder / "village.json")
    bs.write_scenarios(scenarios, folder / "scenarios.csv")
    bs.write_switching_order(net, folder / "switching_order.csv")
    bs.write_report(net, folder / "report.html")
    print(f"\nThe solved net, its scenarios and its switching order are in {folder}.")
    print(f"Open the report: {folder / 'report.html'}")
    return 0
