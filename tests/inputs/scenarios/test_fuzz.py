"""Mutated scenario files: each is read or refused, quickly and in little memory.

For a long run, set FUZZ_RUNS, and FUZZ_SEED for other mutations.
"""

import io
import os
import random
import re
import time
import tracemalloc
import zipfile
from dataclasses import replace

import pytest

import pp_blackstart as bs
from tests.helpers.tiers import cases
from tests.inputs.scenarios.test_files import SAVED

RUNS, SEED = int(os.environ.get("FUZZ_RUNS", 150)), int(os.environ.get("FUZZ_SEED", 0))
# Processor time, which other processes do not add to. Tracing the memory makes a read several times slower.
MOST_S, MOST_BYTES = 20, 300e6
SHEET = "xl/worksheets/sheet1.xml"
RICH = [
    bs.Scenario("=a", 0.5, 60, [0.5, 1], 0.1, {"load[3]": [1, 2]}, {"line[7]": 90, "site[2]": None}, 80),
    bs.Scenario("b", 0.5, 0),
]
WORDS = [
    *(b"", b"0", b"-1", b"1e999", b"nan", b"inf", b"1,000", b"5%", b"%", b'"', b"\0", b"\xff", b"\n", b";", b"[", b"]"),
    *(b"step", b"damage", b"where", b"load[1]", b"XFD1048576", b"A99999999999", b"9" * 400, b"b", b"d", b"e", b"s"),
    *("\u0663".encode(), "\u00b2".encode(), b"9" * 5000, b"9" * 100_000 + b"x", b"x" * 100_000, b" " * 100_000 + b"x"),
]


def mutated(data, rng):
    for _ in range(rng.randint(1, 3)):
        start, end = rng.choice([word.span() for word in re.finditer(rb"[\w.]+", data)] or [(0, 0)])
        kind, far = rng.random(), min(len(data), end + rng.randrange(60))
        if kind < 0.6:
            data = data[:start] + rng.choice(WORDS) + data[end:]
        elif kind < 0.75:
            data = data[:start] + data[start:far][:60] * rng.choice([0, 2, 500]) + data[far:]
        elif kind < 0.95:
            data = data[:start] + rng.randbytes(1) + data[start + 1 :]
        else:
            data = data[:far]
    return data


def mutated_values(xml, rng):
    """It stays well-formed more often, and so gets further."""
    start, end = rng.choice([found.span() for found in re.finditer(rb'(?<=>)[^<]+|(?<==")[^"]*', xml)])
    return xml[:start] + rng.choice(WORDS) + xml[end:]


def repacked(book, name, change):
    packed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(book)) as old, zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as new:
        for member in old.namelist():
            new.writestr(member, change(old.read(member)) if member == name else old.read(member))
    return packed.getvalue()


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    paths = [tmp_path_factory.mktemp("samples") / name for name in ("s.csv", "s.xlsx")]
    for path in paths:
        bs.write_scenarios(RICH, path)
    return [path.read_bytes() for path in paths]


def outcome(data, path):
    path.write_bytes(data)
    started = time.process_time()
    tracemalloc.start()
    try:
        return bs.read_scenarios(path)
    except bs.BlackstartError as error:
        return str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert time.process_time() - started < MOST_S, path
        assert peak < MOST_BYTES, path


def test_mutated_csv_files(samples, tmp_path):
    rng = random.Random(SEED)
    files = (mutated(rng.choice([samples[0], rng.choice(list(SAVED.values()))]), rng) for _ in range(2 * RUNS))
    assert {type(outcome(data, tmp_path / "s.csv")) for data in files} == {list, str}


@pytest.mark.slow
def test_mutated_workbooks(samples, tmp_path):
    rng, book, kinds = random.Random(SEED), samples[1], set()
    members = zipfile.ZipFile(io.BytesIO(book)).namelist()
    for _ in range(RUNS):
        member, change = rng.choice([SHEET, SHEET, rng.choice(members)]), rng.choice([mutated, mutated_values])
        data = repacked(book, member, lambda xml, change=change: change(xml, rng))
        kinds.add(type(outcome(mutated(book, rng) if rng.random() < 0.1 else data, tmp_path / "s.xlsx")))
    assert kinds == {list, str}


END = b"</sheetData>"
VAST = {
    "a stated dimension": (rb'ref="A1:\w+"', b'ref="A1:XFD1048576"', None),
    "a formatted corner": (END, b'<row r="200000"><c r="XFD200000"/></row>' + END, None),
    "a merged range": (END, END + b'<mergeCells><mergeCell ref="A9:XFD1048576"/></mergeCells>', None),
    "a row beyond any sheet": (END, b'<row r="99999999999"><c><v>1</v></c></row>' + END, "far from its table"),
    "a far column": (END, b'<row><c r="XFD9"/></row>' * 5000 + END, "far from its table"),
    "packed air": (END, b" " * 20_000_000 + END, "unpacks to more"),
}


@pytest.mark.parametrize("name", cases(VAST, long_tier=["a row beyond any sheet"]))
def test_a_sheet_costs_what_it_holds(name, samples, tmp_path):
    old, new, refusal = VAST[name]
    assert re.search(old, zipfile.ZipFile(io.BytesIO(samples[1])).read(SHEET))
    found = outcome(repacked(samples[1], SHEET, lambda xml: re.sub(old, new, xml)), tmp_path / "s.xlsx")
    if refusal:
        assert refusal in found
    else:
        assert found == [replace(RICH[0], pv=[0.1, 0.1]), RICH[1]]
