"""When a link may close while both its sides are dead, so that the segment behind it comes on with the one before.

Otherwise an island grows by one segment a step. The field rules allow it in two cases:

- The island starts by a voltage ramp, which acts on all that is joined to its source.
- The link's switch is only proposed, and money decides. The two segments are then one, as they are today, and the plan
  need not buy the switch.

A segment whose motors have no switch never comes on in this way, since each start of motors is judged by itself.
"""

from pp_blackstart.study.study import Study
from pp_blackstart.study.transients.events import MotorStart


def may_close_dead(study: Study, link: int, segment: int, *, is_ramped: bool) -> bool:
    """Return whether a link may be closed onto a segment before its other side is energized, by a ramp or otherwise."""
    settings = study.settings
    if not settings.field_rules or study.transient_rules.calculator.motors_of(MotorStart(segment)):
        return False
    return is_ramped or (settings.money and link in study.topology.proposed_links)
