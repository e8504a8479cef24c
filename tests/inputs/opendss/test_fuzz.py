"""Mutated scripts, in a child process.

For a longer run: python -m tests.inputs.opendss.test_fuzz FOLDER FIRST_SEED COUNT
"""

import collections
import os
import random
import re
import subprocess
import sys
from pathlib import Path

import pytest

from pp_blackstart import BlackstartError
from pp_blackstart.inputs.opendss import rehearsal
from pp_blackstart.inputs.opendss.script import ScriptRunner
from pp_blackstart.support.dss_engine import private_engine
from tests.helpers.paths import ROOT
from tests.inputs.opendss.test_script import FEEDER, FILES, MENDED, REFUSED, SAME, WRITING, write

ODD = [b"0", b"-1", b"7", b"1e9", b"1e400", b"nan", b"@x", b"@", b"(1 0 /)", b'""', b"..", b"/*", b"~", b"\xff\xfe"]


def mutated(draw, samples):
    data = FEEDER.encode() + b"\n".join(draw.sample(samples, 2))
    for _ in range(draw.randint(1, 3)):
        pattern = draw.choice([rb"(?s).", rb"[^\s=.]+|.|\n", rb"[^\s=.]+|.|\n", rb".*\n?"])
        parts = re.findall(pattern, data)
        others = re.findall(pattern, draw.choice(samples))
        new = draw.choice([b"", draw.randbytes(1), draw.choice(ODD), draw.choice(parts), draw.choice(others)])
        at = draw.randrange(len(parts) // draw.choice([1, 4]) + 1)
        at = max(len(parts) - 1 - at, 0)
        parts[at : at + draw.randint(0, 1)] = [new]
        data = b"".join(parts)
    return data


def fuzz(folder, seeds):
    texts = [*SAME.values(), *WRITING, *REFUSED, *(text for text, _, _ in MENDED)]
    samples = [text.format(folder=folder, out=f"/../..{folder}/out").encode() for text in texts]
    path = write(folder, FILES | {"master.dss": ""})
    os.chdir(folder)
    files, outcomes = sorted(folder.rglob("*")), collections.Counter()
    for seed in seeds:
        os.write(1, f"seed {seed}\n".encode())
        path.write_bytes(mutated(random.Random(seed), samples))
        with private_engine() as dss:
            script = ScriptRunner(dss)
            try:
                script.run(path)
                outcomes["solved" if script.solve() else "unsolved"] += 1
            except BlackstartError as error:
                assert re.match(r"[^,]+, (line \d+|in the solution)", str(error)), error
                outcomes["crash caught" if "crashes or hangs" in str(error) else "refused"] += 1
            assert all(re.search(r"(data\d+|made\d+\.dss)$", name) for name in os.listdir(dss.Basic.DataPath()))
        assert (sorted(folder.rglob("*")), Path.cwd()) == (files, folder)
    os.write(1, f"{dict(outcomes)}\n".encode())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="a crash is caught only on Linux")
def test_a_mutated_script_loads_or_is_refused(tmp_path):
    command = [sys.executable, "-m", __name__, str(tmp_path), "0", "60"]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120, check=False)
    assert run.returncode == 0, run.stdout[-20:] + run.stderr
    assert all(f"'{outcome}'" in run.stdout for outcome in ("solved", "refused"))


if __name__ == "__main__":
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (6 << 30, 6 << 30))
    rehearsal.STEP_TIMEOUT_S = 10
    first, number = map(int, sys.argv[2:])
    fuzz(Path(sys.argv[1]).resolve(), range(first, first + number))
