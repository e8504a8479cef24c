"""Black-start planning for pandapower: grid-forming batteries, smart switches, and what to switch when."""

from pp_blackstart import networks
from pp_blackstart.ac.verify import net_at, verify
from pp_blackstart.api import allocate, build_model, restore
from pp_blackstart.checks.audit import check
from pp_blackstart.errors import BlackstartError
from pp_blackstart.opendss.build import from_opendss
from pp_blackstart.plan import Plan
from pp_blackstart.scenarios.contingencies import contingency_scenarios
from pp_blackstart.scenarios.files import read_scenarios, write_scenarios
from pp_blackstart.scenarios.generate import sample_scenarios, scenarios_from_series
from pp_blackstart.scenarios.scenario import Scenario
from pp_blackstart.tables.create import configure, create_bess_gfm, create_gen_gfm, create_segments, create_ssw

__version__ = "0.1.0"

__all__ = [
    "BlackstartError",
    "Plan",
    "Scenario",
    "allocate",
    "build_model",
    "check",
    "configure",
    "contingency_scenarios",
    "create_bess_gfm",
    "create_gen_gfm",
    "create_segments",
    "create_ssw",
    "from_opendss",
    "net_at",
    "networks",
    "read_scenarios",
    "restore",
    "sample_scenarios",
    "scenarios_from_series",
    "verify",
    "write_scenarios",
]
