"""How a case is measured: in a process of its own, and from the search's log."""

import logging
import math
import multiprocessing
import resource
import signal
import sys
import time
from concurrent.futures import ProcessPoolExecutor


class History(logging.Handler):
    """The search's objective and bound over time, from its log."""

    def __init__(self):
        super().__init__()
        self.started, self.entries = time.time(), []
        logger = logging.getLogger("pp_blackstart")
        logger.addHandler(self)
        logger.setLevel(logging.INFO)
        logger.propagate = False

    def emit(self, record):
        if isinstance(record.args, dict) and math.isfinite(record.args["objective"]):
            self.entries.append((record.created - self.started, record.args["objective"], record.args["bound"]))


def _with_memory(function, arguments, kill_after_s):
    signal.alarm(kill_after_s)
    result = function(*arguments)
    return result | {
        "gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    }


def alone(function, *arguments, kill_after_s=0):
    """Run one case in a process of its own, so that the peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_with_memory, function, arguments, kill_after_s).result()


def header(columns):
    print(f"\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)
