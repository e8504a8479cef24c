"""Keep the import paths of earlier releases working.

Programs and pickles spell out a module's path. So each path that held a public name in a release still leads to the
module that holds that name now.
"""

import sys
from importlib import import_module
from types import ModuleType

# Each path of a release, with the present path of its module.
_MOVED = {
    "ac.verify": "validation.ac.verify",
    "analysis.case": "output.business.business_case",
    "analysis.state": "prepare.replanning.planned_state",
    "analysis.summary": "output.summary.plan",
    "checks.audit": "validation.rules.audit",
    "errors": "support.errors",
    "opendss.build": "inputs.opendss.build_net",
    "plan": "output.summary.plan",
    "scenarios.contingencies": "prepare.contingencies",
    "scenarios.files": "inputs.scenarios.files",
    "scenarios.generate": "inputs.scenarios.generate",
    "scenarios.scenario": "study.scenario",
    "scenarios.state": "prepare.replanning.state",
    "scenarios.state_file": "prepare.replanning.state_file",
    "screening.screen": "validation.screening.screen",
    "show.case": "output.business.business_workbook",
    "show.charts": "output.figures.charts",
    "show.cranking": "output.figures.cranking",
    "show.gis": "output.figures.gis",
    "show.order": "output.order.order",
    "show.report": "output.report.report",
    "show.segments": "output.order.segment_contents",
    "studies": "compare",
}


def register_released_paths() -> None:
    """Make each moved module importable by its earlier path too."""
    for old_path, new_path in _MOVED.items():
        _register(f"pp_blackstart.{old_path}", import_module(f"pp_blackstart.{new_path}"))


def _register(path: str, module: ModuleType) -> None:
    """Put the module at this path. A folder that no longer exists gets an empty package in its place."""
    parent_path, _, name = path.rpartition(".")
    if parent_path not in sys.modules:
        package = ModuleType(parent_path)
        package.__path__ = []
        _register(parent_path, package)
    sys.modules[path] = module
    setattr(sys.modules[parent_path], name, module)
