"""Refuse inputs that are each valid, but that cannot be planned together."""

import pandapower as pp

from pp_blackstart.inputs.net.injections import GENERATOR_TABLES, LOAD_TABLES
from pp_blackstart.study.element_keys import element_key
from pp_blackstart.study.study import Study
from pp_blackstart.support.errors import BlackstartError, listing

# The voltages alone would take several gigabytes at this size.
MAX_RESULT_ROWS = 100_000_000


def refuse_unfit(net: pp.pandapowerNet, study: Study) -> None:
    """Raise an error if the study is too large, or if the scenarios or a grid do not fit the net and its settings."""
    _refuse_too_large(study)
    _refuse_scenarios(net, study)
    _refuse_grid_voltages(study)


def _refuse_too_large(study: Study) -> None:
    rows = len(study.feeder.buses) * study.n_steps * len(study.scenarios)
    if rows > MAX_RESULT_ROWS:
        raise BlackstartError(
            f"Buses times steps times scenarios make {rows} rows of results, and the limit is {MAX_RESULT_ROWS}. "
            "Use fewer of one of them."
        )


def _refuse_scenarios(net: pp.pandapowerNet, study: Study) -> None:
    known = {element_key(table, row) for table in (*LOAD_TABLES, *GENERATOR_TABLES) for row in net[table].index}
    least, most = study.settings.soc_min_percent, study.settings.soc_max_percent
    for scenario in study.scenarios:
        start = scenario.soc_start_percent
        if start is not None and not least <= start <= most:
            raise BlackstartError(
                f"Scenario {scenario.name!r} has a soc_start_percent of {start:g}, outside soc_min_percent and "
                f"soc_max_percent ({least:g} and {most:g}). Change one of them."
            )
        unknown = [key for key in scenario.profiles if key not in known]
        if unknown:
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
