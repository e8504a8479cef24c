"""What each command does. Each returns its exit code."""

import os
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import pandapower as pp

import pp_blackstart as bs
from pp_blackstart.cli.inputs import apply_settings, read_net
from pp_blackstart.support.errors import BlackstartError
from pp_blackstart.support.files import as_path, replacing, write_table
from pp_blackstart.tables.stored import StoredPlan

_FAILS_IN_AC = 3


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
    with replacing(path) as scratch:
        scratch.write_text(pp.to_json(net), encoding="utf-8")


def solve(options: Namespace) -> int:
    _refuse_bad_outputs(
        [(options.out, [".json"]), (options.report, [".html"])], [options.net, options.scenarios, options.settings]
    )
    net, scenarios = read_net(options.net), bs.read_scenarios(options.scenarios)
    if options.settings is not None:
        apply_settings(net, options.settings)
    plan = getattr(bs, options.command)(
        net, scenarios, time_limit_s=options.time_limit, gap=options.gap, benefit_gap=options.benefit_gap,
        start=options.start and read_net(options.start), workers=options.workers,
        ac_safe=not options.no_ac_safe, foresight=not options.no_foresight, progress=not options.quiet,
    )  # fmt: skip
    _save(net, options.out)
    print(f"{plan}\n\nThe solved net is in {options.out}.")
    if options.report is not None:
        bs.write_report(net, options.report)
        print(f"The report is in {options.report}.")
    return _FAILS_IN_AC * (net.blackstart["summary"]["ac_safe"] is False)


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
