"""What every series of solves needs."""

import pandapower as pp

from pp_blackstart.inputs.scenarios.files import ScenarioSource
from pp_blackstart.output.summary.plan import Plan
from pp_blackstart.prepare.prepare_study import prepare_study
from pp_blackstart.study.study import Study
from pp_blackstart.tables.create import configure
from pp_blackstart.tables.working_copy import working_copy


def with_fixed_segments(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """A copy without what an earlier `allocate` added, which no solve divides anew."""
    draft = working_copy(net, buying=True)
    draft.blackstart["automatic_segments"] = False
    return draft


def frozen_copy(net: pp.pandapowerNet, scenarios: ScenarioSource) -> tuple[pp.pandapowerNet, Study]:
    """A copy whose segments and horizon are the same for any scenarios."""
    draft = with_fixed_segments(net)
    study = prepare_study(draft, scenarios, buying=True)[0]
    configure(draft, n_steps=study.n_steps)
    return draft, study


def completed(plan: Plan) -> Plan:
    """Ctrl-C ends the whole study, and not just one of its solves."""
    if plan.status == "interrupted":
        raise KeyboardInterrupt
    return plan
