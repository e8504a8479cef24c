"""What a user would otherwise write: `build_model` in one piece, handed to a general solver."""

import math

import highspy
import pyscipopt

import pp_blackstart as bs


def write_models(net, scenarios, folder):
    """Write the model as it is, and with load sharing lifted, which leaves a MILP."""
    model = bs.build_model(net, scenarios)
    model.write(str(folder / "scip.lp"))
    for block in model.scenario.values():
        block.rating_times_sag.deactivate()
    model.write(str(folder / "highs.lp"))


def scip(folder, time_limit_s, gap):
    model = pyscipopt.Model()
    model.hideOutput()
    model.readProblem(str(folder / "scip.lp"))
    model.setParams({"limits/time": time_limit_s, "limits/gap": gap})
    model.optimize()
    plans, bound = model.getSols(), model.getDualbound()
    return {
        "first_plan_s": min(map(model.getSolTime, plans), default=None),
        "objective": model.getObjVal() if plans else None,
        "bound": None if model.isInfinity(abs(bound)) else bound,
        "seconds": model.getSolvingTime(),
    }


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
