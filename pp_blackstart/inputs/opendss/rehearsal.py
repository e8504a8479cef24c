"""Try something in a copy of the process first. On many a slip in a script, the engine crashes instead of reporting."""

import faulthandler
import mmap
import os
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress

from pp_blackstart.support.errors import BlackstartError

STEP_TIMEOUT_S = 600
_MOST_BYTES = 4096


def rehearse(work: Callable[[Callable[[str], None]], None]) -> None:
    """Raise the BlackstartError that `work` would, or one for a crash or a hang. `work` announces each step by name.

    This does nothing where a process cannot be forked safely.
    """
    if sys.platform != "linux":
        return
    import resource

    with mmap.mmap(-1, _MOST_BYTES) as board:

        def post(message: str) -> None:
            data = message.encode(errors="replace")[: _MOST_BYTES - 1] + b"\0"
            board[: len(data)] = data

        def announce(step: str) -> None:
            signal.alarm(STEP_TIMEOUT_S)
            post(f"{step}: OpenDSS crashes or hangs here. Check the counts, terminals, nodes and names up to here.")

        try:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                child = os.fork()
        except OSError:
            return
        if not child:
            try:
                faulthandler.disable()
                resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
                os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                work(announce)
                post("")
            except BlackstartError as error:
                post(str(error))
            except Exception:
                # The real run raises it, with its traceback.
                post("")
            finally:
                os._exit(0)
        try:
            with suppress(ChildProcessError):
                os.waitpid(child, 0)
        except BaseException:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
            raise
        if message := board.read().partition(b"\0")[0]:
            raise BlackstartError(message.decode(errors="replace"))
