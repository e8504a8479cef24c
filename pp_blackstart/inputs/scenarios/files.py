"""Scenarios from a table: a DataFrame, a CSV file or a workbook."""

import difflib
import logging
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from pp_blackstart.inputs.scenarios.cells import read_cells
from pp_blackstart.inputs.scenarios.workbook import Row
from pp_blackstart.study.element_keys import key_from_heading
from pp_blackstart.study.scenario import MAX_SCENARIOS, Scenario, validated_scenarios
from pp_blackstart.support.errors import BlackstartError, listing
from pp_blackstart.support.safe_files import FORMULA_START, write_table

logger = logging.getLogger(__name__)

ScenarioSource: TypeAlias = Iterable[Scenario] | Scenario | pd.DataFrame | str | os.PathLike[str]

_REQUIRED = ("scenario", "probability", "outage_min")
_COLUMNS = (*_REQUIRED, "step", "load", "pv", "soc_start_percent", "damage")
_DAMAGE = re.compile(
    r"((?:[^\]\"]|\"(?:[^\"\\]|\\.)*+\")*+\])(?:\s*until\s*(\d+(?:\.\d+)?(?:e[+-]?\d+)?))?[\s,;]*", re.IGNORECASE
)
_DECIMAL = re.compile(r"[+-]?(\d++[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

Record = dict[str, Any]


def read_scenarios(path: str | os.PathLike[str], *, encoding: str | None = None) -> list[Scenario]:
    """Read scenarios from a CSV or xlsx file.

    The columns are `scenario, probability, outage_min` and optionally `step, load, pv, soc_start_percent, damage`.
    With `step`, a scenario has one row for each step, counted from 0. A column such as `load[3]` is one element's
    profile. `encoding` is only needed for a CSV file in a legacy code page.

    Example:
        >>> scenarios = read_scenarios("outages.csv")
    """
    if not isinstance(path, str | os.PathLike):
        raise BlackstartError(f"path must name a CSV or xlsx file, not be {path!r}.")
    return _from_file(path, encoding, followed=False)


def _from_file(path: str | os.PathLike[str], encoding: str | None, *, followed: bool) -> list[Scenario]:
    try:
        rows = read_cells(Path(path), _is_header, encoding)
        return validated_scenarios(_from_rows([(f"row {k}", row) for k, row in rows]), followed=followed)
    except BlackstartError as error:
        raise BlackstartError(f"{path}: {error}") from None


def write_scenarios(scenarios: ScenarioSource, path: str | os.PathLike[str]) -> None:
    """Write scenarios to a CSV or xlsx file, from which `read_scenarios` gives the same ones.

    A scenario with a value for each step gets a row for each step, on which its single numbers are repeated.

    Example:
        >>> write_scenarios(networks.ieee123_scenarios(), "outages.xlsx")
    """
    frames = []
    for scenario in as_scenarios(scenarios):
        lengths = {len(values) for values in scenario.series.values() if isinstance(values, Sequence)}
        if len(lengths) > 1:
            raise BlackstartError(
                f"Scenario {scenario.name!r} has profiles of {listing(sorted(lengths))} steps. Make them equal."
            )
        if _text(scenario.name) != scenario.name or re.search(r"[\x00-\x1f]", scenario.name):
            raise BlackstartError(
                f"A file cannot keep the blanks or hidden characters of {scenario.name!r}. Rename it."
            )
        steps = pd.array(range(lengths.pop()) if lengths else [None], "Int64")
        head = dict(zip(_REQUIRED, (scenario.name, scenario.probability, scenario.outage_min), strict=True))
        damage = "; ".join(key if at is None else f"{key} until {at!r}" for key, at in scenario.damage.items())
        extras = {"soc_start_percent": scenario.soc_start_percent, "damage": damage or None}
        given = {name: value for name, value in extras.items() if value is not None}
        frames.append(pd.DataFrame(head | {"step": steps} | scenario.series | given))
    table = pd.concat(frames, ignore_index=True).dropna(axis=1, how="all")
    # The reader takes an apostrophe off such a name, also in a workbook.
    write_table(path, table, {"scenarios": table.replace({"scenario": {r"^(?='+\s*[=+\-@])": "'"}}, regex=True)})


def as_scenarios(source: ScenarioSource, *, followed: bool = False) -> list[Scenario]:
    """The valid list of scenarios for whatever `allocate` was given. `followed` is as for `valid_set`."""
    if isinstance(source, str | os.PathLike):
        return _from_file(source, None, followed=followed)
    if isinstance(source, pd.DataFrame):
        named = [name for name in source.index.names if _key(name) in _COLUMNS and name not in source.columns]
        frame = source.reset_index(named) if named else source
        rows = [(f"row {row[0]}", row[1:]) for row in frame.itertuples(name=None)]
        return validated_scenarios(_from_rows([("the header", list(frame.columns)), *rows]), followed=followed)
    scenarios: list[Any] = list(source) if isinstance(source, Iterable) else [source]
    for item in scenarios:
        if not isinstance(item, Scenario):
            raise BlackstartError(f"scenarios must be Scenario objects, a DataFrame or a path, but holds {item!r}.")
    return validated_scenarios(scenarios, followed=followed)


def _text(cell: object) -> str:
    if cell is None or (pd.api.types.is_scalar(cell) and pd.isna(cell)):
        return ""
    return unicodedata.normalize("NFC", str(cell)).replace("\u200b", "").replace("\xa0", " ").strip()


def _key(cell: object) -> str:
    return key_from_heading(_text(cell)) or re.sub(r"[\W_]+", "_", _text(cell).lower()).strip("_")


def _is_used(key: str) -> bool:
    return key in _COLUMNS or key.endswith("]")


def _is_header(row: Row) -> bool:
    return len({_key(cell) for cell in set(row) if isinstance(cell, str)}.intersection(_REQUIRED)) > 1


def _from_rows(rows: Sequence[tuple[str, Row]]) -> list[Scenario]:
    first = next((k for k, (_, row) in enumerate(rows) if _is_header(row)), None)
    if first is None:
        raise BlackstartError(f"There is no header row with the columns {listing(_REQUIRED)}.")
    header = _header(rows[first][1])
    records = []
    for where, row in rows[first + 1 :]:
        if any(_text(cell) for k, cell in enumerate(row) if k >= len(header)):
            raise BlackstartError(f"{where} has more cells than the header. Quote a value that holds the separator.")
        record = {name: cell for name, cell in zip(header, row, strict=False) if _is_used(name) and _text(cell)}
        if record and any(_key(cell) != name for name, cell in record.items()):
            records.append(record | {"where": where})
    _parse_numbers(records)
    groups: dict[str, list[Record]] = {}
    name = ""
    for record in records:
        # Merged cells leave the name in a scenario's first row alone.
        name = _text(record.get("scenario")) or (name if record.get("step") else "")
        if not name:
            raise BlackstartError(f"{record['where']}: the scenario has no name.")
        groups.setdefault(name, []).append(record)
    if len(groups) > MAX_SCENARIOS:
        raise BlackstartError(f"There are {len(groups)} scenarios, and the limit is {MAX_SCENARIOS}. Cluster them.")
    order = {name: k for k, name in enumerate(header)}
    return [_scenario(name, group, order) for name, group in groups.items()]


def _header(row: Row) -> list[str]:
    header = [_key(cell) for cell in row]
    while not header[-1]:
        header.pop()
    for name, count in Counter(filter(_is_used, header)).items():
        if count > 1:
            raise BlackstartError(f"The column {name!r} is there twice. Keep one.")
    others = [key for key in dict.fromkeys(header) if not _is_used(key)]
    for name in (name for name in _COLUMNS if name not in header):
        similar = [key for key in others if name in key.split("_")] + difflib.get_close_matches(
            name, others, cutoff=0.7
        )
        if similar or name in _REQUIRED:
            remedy = f"Rename {similar[0]!r}" if similar else "Add it"
            unit = ", and give its values in minutes" * name.endswith("_min")
            raise BlackstartError(f"The column {name!r} is missing. {remedy}{unit}.")
    unused = [repr(_text(cell)) for cell, key in zip(row, header, strict=False) if not _is_used(key)]
    if unused:
        logger.warning("The scenario columns %s are not used.", listing(unused))
    return header


def _parse_numbers(records: list[Record]) -> None:
    """Replace the numeric cells by floats. Other cells of the file say whether "1,250" has a decimal comma."""
    cells = [(record, name) for record in records for name in record if name not in ("scenario", "damage", "where")]
    texts = [_text(record[name]).removesuffix("%").strip() for record, name in cells if isinstance(record[name], str)]
    marks = {mark for text in texts if not _MAYBE_THOUSANDS.fullmatch(text) for mark in ".," if mark in text} or {"."}
    for record, name in cells:
        cell, where = record[name], f"{record['where']}: {name}"
        if isinstance(cell, Real) and not isinstance(cell, bool):
            # By way of text, a whole number beyond a float's range becomes infinity, which is refused later.
            record[name] = float(str(cell) if isinstance(cell, int) else cell)
            continue
        percent = _text(cell).endswith("%") and name not in ("outage_min", "step")
        text = _text(cell)[:-1].strip() if percent else _text(cell)
        text = re.sub(r"(?<=\d)\s(?=\d{3}\b)", "", text)
        if not _DECIMAL.fullmatch(text):
            raise BlackstartError(f"{where} is {_text(cell)!r}, which is not a plain number.")
        if isinstance(cell, str) and _MAYBE_THOUSANDS.fullmatch(text) and marks != {text[-4]}:
            raise BlackstartError(
                f"{where} is {text!r}, whose {text[-4]!r} may mark thousands or decimals. Write it plainly."
            )
        record[name] = float(text.replace(",", ".")) / (100 if percent and not name.endswith("_percent") else 1)


def _damage(where: str, text: str) -> dict[str, float | None]:
    found, at = [], 0
    while part := _DAMAGE.match(text, at):
        found.append((part[1], part[2]))
        at = part.end()
    if at < len(text) or len(dict(found)) < len(found):
        raise BlackstartError(f'{where} damage is {text!r}. Write it like "line[7] until 90; segment[2]", each once.')
    return {key: float(minute) if minute else None for key, minute in found}


def _scenario(name: str, records: list[Record], header: dict[str, int]) -> Scenario:
    """`header` has each column's position."""
    where = f"Scenario {name!r} ({records[0]['where']}):"
    values: dict[str, Any] = {}
    for column in _REQUIRED[1:]:
        given = {record[column] for record in records if column in record}
        if len(given) != 1:
            raise BlackstartError(
                f"{where} {column} " + (f"is both {listing(sorted(given))}. Give one value." if given else "is empty.")
            )
        values[column] = given.pop()
    for column in ("soc_start_percent", "damage"):
        given = {
            _text(record[column]) if column == "damage" else record[column] for record in records if column in record
        }
        if len(given) > 1:
            raise BlackstartError(f"{where} {column} is both {listing(sorted(given))}. Give one value.")
        for cell in given:
            values[column] = _damage(where, cell) if column == "damage" else cell
    stepwise = any("step" in record for record in records)
    if not stepwise and len(records) > 1:
        raise BlackstartError(
            f"{where} the name is repeated in {records[1]['where']}. Rename one, or number the steps."
        )
    if stepwise:
        records = sorted(records, key=lambda record: record.get("step", -1))
        for step, record in enumerate(records):
            if record.get("step") != step:
                raise BlackstartError(
                    f"{record['where']}: step {step} of {name!r} is expected. Count from 0, each step once."
                )
    # An element whose cells are all empty follows `load` or `pv` in this scenario.
    elements = sorted({key for record in records for key in record if key.endswith("]")}, key=header.__getitem__)
    for column in [key for key in ("load", "pv") if key in header] + elements:
        for record in records:
            if column not in record:
                raise BlackstartError(f"{record['where']}: {column} is empty. Fill it, or drop the column.")
        values[column] = [record[column] for record in records] if stepwise else records[0][column]
    profiles = {key: values.pop(key) for key in elements}
    # An apostrophe is how a file keeps such a name from being taken for a formula.
    return Scenario(name.removeprefix("'") if FORMULA_START.match(name) else name, **values, profiles=profiles)
