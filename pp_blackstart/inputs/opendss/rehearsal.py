"""Try some work in a copy of the process before doing it for real.

On many mistakes in a script, the OpenDSS engine crashes or hangs instead of reporting them. A forked child takes that
risk. Before each step it writes an error message into memory that it shares with its parent, and it clears the message
when it has finished. So if the child dies, the message that is left names the step.
"""

import faulthandler
import mmap
import os
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from pp_blackstart.support.errors import BlackstartError

if sys.platform == "linux":
    import resource

# A step that takes longer counts as a hang. Whole utility feeders are read in seconds.
STEP_TIMEOUT_S = 600
_MESSAGE_BYTES = 4096

# The work calls this with the name of each step, before it takes that step.
Announce = Callable[[str], None]


def rehearse(work: Callable[[Announce], None]) -> None:
    """Run `work` in a child process. Raise the BlackstartError that it raises there, or one if it crashes or hangs.

    This does nothing where a process cannot be forked safely.
    """
    if sys.platform != "linux":
        return
    with mmap.mmap(-1, _MESSAGE_BYTES) as shared_memory:
        try:
            # Python warns of forking a process that has threads.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                child_pid = os.fork()
        except OSError:
            return
        if child_pid == 0:
            _run_as_child(work, shared_memory)
        _wait_for(child_pid)
        message, _, _ = shared_memory.read().partition(b"\0")
    if message:
        raise BlackstartError(message.decode(errors="replace"))


def _run_as_child(work: Callable[[Announce], None], shared_memory: mmap.mmap) -> NoReturn:
    """Do the work and end the process, leaving the error's message in the shared memory, or an empty one."""

    def leave_message(message: str) -> None:
        data = message.encode(errors="replace")[: _MESSAGE_BYTES - 1] + b"\0"
        shared_memory[: len(data)] = data

    def announce(step: str) -> None:
        signal.alarm(STEP_TIMEOUT_S)
        leave_message(
            f"{step}: OpenDSS crashes or hangs here. Check the counts, terminals, nodes and names up to here."
        )

    try:
        _prepare_to_die_quietly()
        work(announce)
        leave_message("")
    except BlackstartError as error:
        leave_message(str(error))
    except Exception:
        # The real run raises it again, with its traceback.
        leave_message("")
    finally:
        os._exit(0)


def _prepare_to_die_quietly() -> None:
    """Have a crash leave no traceback, core file or text on standard error, and have the alarm end the process."""
    faulthandler.disable()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    standard_error = 2
    os.dup2(os.open(os.devnull, os.O_WRONLY), standard_error)
    signal.signal(signal.SIGALRM, signal.SIG_DFL)


def _wait_for(child_pid: int) -> None:
    """Wait until the child has ended. If the wait is interrupted, as by Ctrl-C, end the child too."""
    try:
        with suppress(ChildProcessError):
            os.waitpid(child_pid, 0)
    except BaseException:
        os.kill(child_pid, signal.SIGKILL)
        os.waitpid(child_pid, 0)
        raise
