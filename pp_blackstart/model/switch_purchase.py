"""The rule that a plan buys each proposed switch that its islands use. It holds under the field rules, with money."""

from pp_blackstart.model.algebra import SIDES, Block, Expr, rule
from pp_blackstart.model.scope import Scope


def add_switch_purchase(operation: Block, design: Block, scope: Scope) -> None:
    """Add the rows that make `design.proposed` pay for a switch, in the coarse and in the exact model."""
    feeder = scope.study.feeder
    switches = {switch.row: switch for switch in feeder.proposed_switches}

    @rule(operation, scope.proposed_rows, SIDES, scope.steps)
    def used_switch_is_bought(row: int, side: int, t: int) -> Expr:
        """A proposed switch is bought if it is open beside a live segment. A tie is bought if it closes."""
        switch = switches[row]
        if switch.link is None:
            used = operation.live[switch.segments[0], t]
        elif feeder.links[switch.link].normally_open:
            used = operation.closed[switch.link, t]
        else:
            return operation.live[switch.segments[side], t] - operation.closed[switch.link, t] <= design.proposed[row]
        return used <= design.proposed[row] if side == 0 else None
