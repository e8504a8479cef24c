"""Print the tables of docs/performance.md. Run it with nothing else on the machine:

python benchmarks/run.py [--time-limit SECONDS] [allocate restore variations scaling baseline]
"""

import argparse
import logging
import math
import multiprocessing
import resource
import signal
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

import baseline
import studies

import pp_blackstart as bs

COLUMNS = ["Case", "First plan (s)", "Objective", "Bound", "Gap (%)", "Time (s)", "Peak memory (GB)"]


class History(logging.Handler):
    """The search's objective and bound over time, from its log."""

    def __init__(self):
        super().__init__()
        self.started, self.entries = time.time(), []

    def emit(self, record):
        if isinstance(record.args, dict) and math.isfinite(record.args["objective"]):
            self.entries.append((record.created - self.started, record.args["objective"], record.args["bound"]))


def plugin(count, time_limit_s, gap, seed=None, design=None):
    net, scenarios = studies.feeder(seed, design), studies.scenarios(count)
    history = History()
    logging.getLogger("pp_blackstart").addHandler(history)
    logging.getLogger("pp_blackstart").setLevel(logging.INFO)
    call = bs.restore if design else bs.allocate
    plan = call(net, scenarios, time_limit_s=time_limit_s, gap=gap, ac_safe=False, progress=False)
    if not bs.check(net).empty:
        raise RuntimeError("The plan is not valid")
    return {
        "first_plan_s": history.entries[0][0],
        "objective": plan.objective,
        "bound": plan.bound,
        "seconds": plan.seconds,
        "history": history.entries,
        "summary": str(plan),
    }


def write_models(count, folder):
    started = time.time()
    baseline.write_models(studies.feeder(), studies.scenarios(count), folder)
    return {"seconds": time.time() - started}


def _with_memory(function, arguments, kill_after_s):
    signal.alarm(kill_after_s)
    result = function(*arguments)
    return result | {
        "gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    }


def row(case, result):
    objective, bound = result.get("objective"), result.get("bound")
    gap = 100 * (objective - bound) / abs(objective) if objective and bound is not None else None
    values = (result.get("first_plan_s"), objective, bound, gap, result["seconds"], result.get("gb"))
    cells = [
        "n/a" if value is None else f"{value:.{digits}f}"
        for value, digits in zip(values, (0, 2, 2, 2, 0, 2), strict=True)
    ]
    print(f"| {case} | {' | '.join(cells)} |", flush=True)


def measure(case, function, *arguments, kill_after_s=0):
    """Run one case in a process of its own, so that the peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        started = time.time()
        try:
            result = process.submit(_with_memory, function, arguments, kill_after_s).result()
        except BrokenProcessPool:
            case, result = f"{case} (killed)", {"seconds": time.time() - started}
    row(case, result)
    return result


def allocate(_):
    result = measure("16 scenarios, to a gap of 0.5 %", plugin, 16, 300, 0.005)
    history = result["history"]
    moments = {
        "on the way: the gap falls to 1 %": [entry for entry in history if entry[1] - entry[2] <= 0.01 * abs(entry[1])][
            :1
        ],
        "on the way: the last change within 60 s": [entry for entry in history if entry[0] <= 60][-1:],
    }
    for case, entries in moments.items():
        for seconds, objective, bound in entries:
            row(case, {"objective": objective, "bound": bound, "seconds": seconds})
    print(f"\n{result['summary']}")


def restore(_):
    for design in studies.DESIGNS:
        measure(design, plugin, 16, 300, 0.005, None, design)


def variations(_):
    for seed in (1, 2, 3):
        measure(f"seed {seed}", plugin, 16, 300, 0.015, seed)


def scaling(_):
    few, many = (measure(f"{count} scenarios", plugin, count, 3000, 0.01) for count in (16, 160))
    print(f"\nRatios: time {many['seconds'] / few['seconds']:.1f}, memory {many['gb'] / few['gb']:.1f}")


def compare(time_limit_s):
    for count in (1, 4, 16):
        measure(f"{count}: pp_blackstart", plugin, count, time_limit_s, 0.005)
        with tempfile.TemporaryDirectory() as folder:
            measure(f"{count}: building the one model", write_models, count, Path(folder))
            for name, solver in (("SCIP", baseline.scip), ("HiGHS, load sharing lifted", baseline.highs)):
                # A solver can overrun its limit by far on a model of this size.
                kill_after_s = int(time_limit_s) + 300
                measure(f"{count}: {name}", solver, Path(folder), time_limit_s, 0.005, kill_after_s=kill_after_s)


PARTS = {"allocate": allocate, "restore": restore, "variations": variations, "scaling": scaling, "baseline": compare}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; default: all")
    parser.add_argument("--time-limit", type=float, default=90, help="for each solver in the baseline comparison")
    options = parser.parse_args()
    if set(options.parts) - set(PARTS):
        parser.error(f"choose among {', '.join(PARTS)}")
    for part in options.parts or PARTS:
        print(f"\n## {part}\n\n| {' | '.join(COLUMNS)} |\n|{'---|' * len(COLUMNS)}", flush=True)
        PARTS[part](options.time_limit)
