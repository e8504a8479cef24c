"""The command `pp-blackstart`."""

import argparse
import os
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import pandapower as pp

import pp_blackstart as bs


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="pp-blackstart", description="Black-start planning for pandapower nets.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {bs.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="plan the black start of a small bundled feeder")
    demo.add_argument("--out", type=Path, default=Path("blackstart_demo"), metavar="DIR", help="default: %(default)s")
    demo.add_argument("--quiet", action="store_true", help="show no progress bar")
    options = parser.parse_args(arguments)
    try:
        _demo(options.out, progress=not options.quiet)
    except (bs.BlackstartError, OSError) as error:
        print(f"pp-blackstart: {error}", file=sys.stderr)
        return 1
    return 0


def _demo(folder: Path, *, progress: bool) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    net = bs.networks.village()
    print(bs.allocate(net, bs.networks.village_scenarios(), time_limit_s=40, progress=progress))
    files = {"village.json": pp.to_json(net), "actions.csv": net.res_bs_action.to_csv(index=False, lineterminator="\n")}
    # Writing beside the target and then renaming never leaves half a file.
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        for name, text in files.items():
            Path(scratch, name).write_text(text, encoding="utf-8")
        for name in files:
            os.replace(Path(scratch, name), folder / name)
    print(f"\nThe solved net is in {folder / 'village.json'}, and its switching in {folder / 'actions.csv'}.")
