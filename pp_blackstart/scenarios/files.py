"""Scenarios from tables: a DataFrame, a CSV file or a workbook."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from pp_blackstart.errors import BlackstartError
from pp_blackstart.scenarios.scenario import Scenario, validate_set

ScenarioSource = Iterable[Scenario] | Scenario | pd.DataFrame | str | os.PathLike[str]


def read_scenarios(path: str | os.PathLike[str]) -> list[Scenario]:
    raise NotImplementedError


def as_scenarios(source: ScenarioSource) -> list[Scenario]:
    scenarios = list(source)
    validate_set(scenarios)
    return scenarios
