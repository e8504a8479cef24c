"""Solve cases of the record with one heuristic left out at a time, each until the search stalls.

python benchmarks/ablation.py [--feeders FOLDER] [--without HEURISTIC] CASE ...
"""

import argparse
import logging
from contextlib import ExitStack
from unittest.mock import patch

from cases import CASES
from measuring import alone, header

from pp_blackstart.search.bound.bounding import Bounding
from pp_blackstart.search.design.design_queue import DesignQueue
from pp_blackstart.search.design.layouts import Layouts
from pp_blackstart.search.improve import costly_segments, tasks
from pp_blackstart.search.improve.rounds import Rounds
from pp_blackstart.search.switching.strategies import Strategy

_take, _step = DesignQueue.take, Rounds.step

# What stands in for each heuristic. The walk is not among them, since no search starts without its plan.
STAND_INS = {
    "layouts": [patch.object(Layouts, "leading_designs", lambda self: iter([self.first_design()]))],
    "variations": [
        patch.object(DesignQueue, "take", lambda self, count, best, proposed: _take(self, count, None, proposed))
    ],
    "proposals": [patch.object(Rounds, "step", lambda self, known, proposals: _step(self, known, []))],
    "strategies": [
        patch.object(tasks, "_FIELD_STRATEGIES", [Strategy(joining=True)]),
        patch.object(tasks, "_PAPER_STRATEGIES", [Strategy(joining=True)]),
        patch.object(tasks, "_try_all_origins", lambda evaluator, candidate: candidate),
    ],
    "costly segments": [patch.object(costly_segments, "darker_intents", lambda *_, **__: ())],
    "tuning": [patch.object(tasks, "neighbouring_intents", lambda *_, **__: ())],
    # Without a dive no candidate becomes a plan, which leaves the walk's.
    "dive": [patch.object(Rounds, "step", lambda *_: False)],
}
# The last branching ends by the clock, so its gain would vary from run to run.
NO_BRANCHING = patch.object(Bounding, "_is_small", lambda *_: False)


def solved(name, heuristic, feeders):
    logging.getLogger("pp_blackstart").setLevel(logging.ERROR)
    case = CASES[name]
    keywords = {"time_limit_s": case.time_limit_s, "progress": False} | case.options | {"gap": 0}
    with ExitStack() as patches:
        for stand_in in (NO_BRANCHING, *STAND_INS.get(heuristic, ())):
            patches.enter_context(stand_in)
        return {"plan": case.call(case.make_net(feeders), case.scenarios(), **keywords)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=CASES, metavar="CASE", help="as for record.py")
    parser.add_argument("--feeders", help="the folder with the OpenDSS models")
    parser.add_argument("--without", action="append", choices=STAND_INS, help="by default each in turn")
    options = parser.parse_args()
    heuristics = options.without or list(STAND_INS)
    header(["Case", *(f"Benefit lost without {heuristic} (%)" for heuristic in heuristics)])
    for name in options.cases:
        whole = alone(solved, name, None, options.feeders)["plan"]
        plans = (alone(solved, name, heuristic, options.feeders)["plan"] for heuristic in heuristics)
        cells = (f"{100 * (plan.objective - whole.objective) / whole.benefit:.2f}" for plan in plans)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
