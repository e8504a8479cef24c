"""The command `pp-blackstart`."""

import argparse
import io
import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pp_blackstart as bs
from pp_blackstart.cli import commands
from pp_blackstart.inputs.opendss import build_net
from pp_blackstart.prepare import notes

_EXIT_CODES = "Exit codes: 0 for success, 1 or 2 for bad input, 3 for a plan that does not hold in AC, 130 for Ctrl-C."


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "pp-blackstart", description="Black-start planning for pandapower nets.", epilog=_EXIT_CODES
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {bs.__version__}")
    group = parser.add_subparsers(dest="command", required=True)
    own = {}
    for name, run, text in (
        ("allocate", commands.solve, "site and size equipment, and schedule every scenario"),
        ("restore", commands.solve, "schedule every scenario with the equipment that is there"),
        ("state", commands.state, "write a solved net's state at some minute, as a file to edit"),
        ("replan", commands.replan, "plan again from the state in such a file"),
        ("sensitivity", commands.sensitivity, "allocate for each value of one setting"),
        ("summary", commands.summary, "print a solved net's summary"),
        ("case", commands.case, "print or write a solved net's business case"),
        ("compare", commands.compare, "set two solved nets side by side"),
        ("verify", commands.verify, "replay a solved net in an AC power flow"),
        ("report", commands.report, "write a solved net's report, switching order or geodata"),
        ("demo", commands.demo, "plan the black start of a small bundled feeder"),
    ):
        own[name] = group.add_parser(name, help=text, description=text.capitalize() + ".", epilog=_EXIT_CODES)
        own[name].set_defaults(run=run)
        own[name].add_argument("--quiet", action="store_true", help="show no progress")
    for command in (own["allocate"], own["restore"]):
        command.add_argument("--out", type=Path, default=Path("plan.json"), metavar="JSON", help="default: %(default)s")
        command.add_argument("--report", type=Path, metavar="HTML", help="also write the report")
        command.add_argument("--case", type=Path, metavar="XLSX", help="also write the business case")
    for command in (own["allocate"], own["restore"], own["sensitivity"]):
        command.add_argument("net", type=Path, help="pandapower JSON, or an OpenDSS master file")
        command.add_argument("scenarios", type=Path, help="CSV or xlsx")
        command.add_argument(
            "--settings", type=Path, metavar="TOML", help="settings, segments, critical loads, equipment"
        )
        command.add_argument(
            "--start", type=Path, metavar="JSON", help="a solved net whose plan the search begins with"
        )
    for name in ("allocate", "restore", "sensitivity", "replan"):
        command, seconds = own[name], 10 if name == "replan" else 300
        command.add_argument(
            "--time-limit", type=float, default=seconds, metavar="SECONDS", help="default: %(default)s"
        )
        command.add_argument("--gap", type=float, default=0.01, help="default: %(default)s")
        command.add_argument("--benefit-gap", type=float, default=0.05, help="default: %(default)s")
        command.add_argument("--workers", type=int, help="default: one for each core")
        command.add_argument("--no-ac-safe", action="store_true", help="keep the lossless plan")
        command.add_argument("--no-foresight", action="store_true", help="plan without knowing when the grid returns")
    own["sensitivity"].add_argument("setting", help="such as outages_per_year")
    own["sensitivity"].add_argument("values", nargs="+", help="each as in the settings file, or none for the default")
    for name, argument in (
        *((name, "net") for name in ("summary", "case", "verify", "report", "state", "replan")),
        ("compare", "first"),
        ("compare", "second"),
    ):
        own[name].add_argument(argument, type=Path, help="a JSON file that allocate or restore wrote")
    own["state"].add_argument("--scenario", help="whose order has been followed; it is needed if there are several")
    own["state"].add_argument("--time", type=float, required=True, metavar="MINUTES", help="since the outage began")
    own["state"].add_argument(
        "--out", type=Path, default=Path("state.toml"), metavar="TOML", help="default: %(default)s"
    )
    own["replan"].add_argument("state", type=Path, help="a TOML file, as the command state writes")
    own["replan"].add_argument("--scenarios", type=Path, help="CSV or xlsx; default: the state's scenario of the plan")
    own["replan"].add_argument(
        "--out", type=Path, default=Path("replan.json"), metavar="JSON", help="default: %(default)s"
    )
    own["replan"].add_argument("--order", type=Path, help="also write the switching order, as .csv or .xlsx")
    own["replan"].add_argument("--report", type=Path, metavar="HTML", help="also write the report")
    own["case"].add_argument("--settings", type=Path, metavar="TOML", help="other prices, for the same plan")
    for name in ("sensitivity", "case", "compare"):
        own[name].add_argument("--out", type=Path, help="also write it, as .xlsx or .csv")
    own["verify"].add_argument("--engine", choices=("pandapower", "opendss"), default="pandapower")
    own["verify"].add_argument("--out", type=Path, help="each step as .csv or .xlsx, or the net with them as .json")
    own["report"].add_argument(
        "--out", type=Path, default=Path("report.html"), metavar="HTML", help="default: %(default)s"
    )
    own["report"].add_argument("--order", type=Path, help="also write the switching order, as .csv or .xlsx")
    own["report"].add_argument("--gis", type=Path, help="also write geodata, as .gpkg or .geojson")
    own["report"].add_argument("--scenario", help="of the geodata; default: the first")
    own["report"].add_argument("--crs", help="the net's coordinate reference system, such as EPSG:4326")
    own["demo"].add_argument(
        "--out", type=Path, default=Path("blackstart_demo"), metavar="DIR", help="default: %(default)s"
    )
    return parser


class _Warnings(logging.Handler):
    """Holds warnings back, so that bad input ends in its one line. That about the base case cannot wait."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.held: dict[str, None] = {}

    def emit(self, record: logging.LogRecord) -> None:
        if record.name == notes.urgent.name:
            print(f"Warning: {record.getMessage()}", file=sys.stderr)
        # A plan's notes repeat these two.
        elif record.name not in (notes.logger.name, build_net.logger.name):
            self.held[record.getMessage()] = None


@contextmanager
def _warnings_at_the_end() -> Iterator[None]:
    handler, logger = _Warnings(), logging.getLogger()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
    for message in handler.held:
        print(f"Warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        # A pipe on Windows has a code page, which may lack the letters of a name.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    options = _parser().parse_args(arguments)
    try:
        with _warnings_at_the_end():
            return int(options.run(options))
    except (bs.BlackstartError, OSError) as error:
        print(f"pp-blackstart: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("pp-blackstart: interrupted", file=sys.stderr)
        return 130
