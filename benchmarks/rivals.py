"""What else a user could do: a general solver on `build_model`, the first release, or other sizes by hand."""

import copy
import io
import json
import math
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import highspy
import pandapower as pp

import pp_blackstart as bs

FIRST_RELEASE = "d3eec55"
_IN_FIRST_RELEASE = """
import json, sys, pandapower as pp, pp_blackstart as bs
plan = bs.allocate(pp.from_json("net.json"), "outages.csv", progress=False, **json.loads(sys.argv[1]))
print(json.dumps({"objective": plan.objective, "bound": plan.bound, "seconds": plan.seconds}))
"""


def first_release(net, scenarios, **options):
    """It has only the paper's rules. It comes from this clone's history."""
    archive = subprocess.run(
        ["git", "archive", FIRST_RELEASE], cwd=Path(__file__).parents[1], capture_output=True, check=True
    )
    net = copy.deepcopy(net)
    settings = {name: value for name, value in net.blackstart["settings"].items() if name != "rules"}
    net.blackstart = {"format_version": 1, "settings": settings}
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        pp.to_json(net, str(Path(folder, "net.json")))
        bs.write_scenarios(scenarios, Path(folder, "outages.csv"))
        command = [sys.executable, "-c", _IN_FIRST_RELEASE, json.dumps(options)]
        return json.loads(subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=True).stdout)


def resized(net, scenarios, factor, **options):
    """`restore` of a solved net with its new batteries larger or smaller, as far as the budgets and limits allow."""
    net = copy.deepcopy(net)
    rows, settings = net.bess_gfm.storage[net.bess_gfm.planned], net.blackstart["solved"]["settings"]
    for column, unit in (("sn_mva", "mva"), ("max_e_mwh", "mwh")):
        sizes = net.storage.loc[rows, column]
        sizes = sizes * min(factor, settings[f"budget_{unit}"] / sizes.sum())
        net.storage.loc[rows, column] = sizes.clip(settings[f"bess_min_{unit}"], settings[f"bess_max_{unit}"])
    plan = bs.restore(net, scenarios, progress=False, **options)
    return {"objective": plan.objective, "bound": plan.bound, "seconds": plan.seconds}


def write_models(net, scenarios, folder):
    """With load sharing lifted, which leaves a MILP."""
    model = bs.build_model(net, scenarios)
    for block in model.scenario.values():
        block.rating_times_sag.deactivate()
    model.write(str(folder / "highs.lp"))


def highs(folder, time_limit_s, gap):
    model, found_at = highspy.Highs(), []
    model.silent()
    model.readModel(str(folder / "highs.lp"))
    model.setOptionValue("time_limit", float(time_limit_s))
    model.setOptionValue("mip_rel_gap", gap)
    model.cbMipImprovingSolution.subscribe(lambda event: found_at.append(event.data_out.running_time))
    model.run()
    info = model.getInfo()
    return {
        "first_plan_s": min(found_at, default=None),
        "objective": info.objective_function_value if found_at else None,
        "bound": info.mip_dual_bound if math.isfinite(info.mip_dual_bound) else None,
        "seconds": model.getRunTime(),
    }
