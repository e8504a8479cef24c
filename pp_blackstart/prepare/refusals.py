"""What is valid in each input alone, and still cannot be planned."""

import pandapower as pp

from pp_blackstart.inputs.net.injections import GENERATOR_TABLES, LOAD_TABLES
from pp_blackstart.study.element_keys import element_key
from pp_blackstart.study.study import Study
from pp_blackstart.support.errors import BlackstartError, listing

MAX_RESULT_ROWS = 100_000_000


def refuse_unfit(net: pp.pandapowerNet, study: Study) -> None:
    _refuse_too_large(study)
    _refuse_scenarios(net, study)
    _refuse_grid_voltages(study)


def _refuse_too_large(study: Study) -> None:
    if (rows := len(study.feeder.buses) * study.n_steps * len(study.scenarios)) > MAX_RESULT_ROWS:
        raise BlackstartError(
            f"Buses times steps times scenarios make {rows} rows of results, and the limit is {MAX_RESULT_ROWS}. "
            "Use fewer of one of them."
        )


def _refuse_scenarios(net: pp.pandapowerNet, study: Study) -> None:
    known = {element_key(table, row) for table in (*LOAD_TABLES, *GENERATOR_TABLES) for row in net[table].index}
    for scenario in study.scenarios:
        start, s = scenario.soc_start_percent, study.settings
        if start is not None and not s.soc_min_percent <= start <= s.soc_max_percent:
            raise BlackstartError(
                f"Scenario {scenario.name!r} has a soc_start_percent of {start:g}, outside soc_min_percent and "
                f"soc_max_percent ({s.soc_min_percent:g} and {s.soc_max_percent:g}). Change one of them."
            )
        if unknown := [key for key in scenario.profiles if key not in known]:
            raise BlackstartError(
                f"Scenario {scenario.name!r} has profiles for {listing(unknown)}, but the net has no such load or "
                "generator. Correct the table or the index."
            )


def _refuse_grid_voltages(study: Study) -> None:
    feeder = study.feeder
    for segment in feeder.segments:
        least, most = study.voltage_limits[segment.buses[0]]
        if segment.grid_vm_pu is not None and not least <= segment.grid_vm_pu <= most:
            raise BlackstartError(
                f"net.ext_grid at bus {feeder.buses[segment.buses[0]].index}: vm_pu is outside the bus's limits of "
                f"{least:g} to {most:g}. Correct it, or set vm_min_pu and vm_max_pu with configure()."
            )
