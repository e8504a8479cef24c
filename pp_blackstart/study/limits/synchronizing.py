"""The window for the voltages across a smart switch, in the step in which it synchronizes."""

from typing import NamedTuple

from pp_blackstart.study.study import Study


class SquaredWindow(NamedTuple):
    """The window in squared voltages: on each phase, higher <= slope * lower + offset."""

    slope: float
    offset: float


def squared_window(study: Study, link: int) -> SquaredWindow:
    """Return a link's window in the linear form that squared voltages need.

    A window w on the magnitudes allows 2 w sqrt(lower) + w² between their squares. The chord of the square root
    between the voltage limits stands in for it. The chord lies below, so the true magnitudes keep the window.
    """
    limits_pu, window_pu = (
        study.voltage_limits[list(study.feeder.links[link].branch.ends)],
        study.settings.sync_window_pu,
    )
    least, most = float(limits_pu.min()), float(limits_pu.max())
    return SquaredWindow(
        slope=1 + 2 * window_pu / (least + most), offset=2 * window_pu * least * most / (least + most) + window_pu**2
    )
