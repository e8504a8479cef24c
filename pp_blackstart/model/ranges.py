"""The most power that can pass a place. These are the model's big-M values, and they prune ratings that cannot bind."""

import networkx as nx
import numpy as np

from pp_blackstart.model.frame import Frame
from pp_blackstart.scenarios.scenario import per_step


def most_drawn(frame: Frame, sign: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The most that the loads, and the generators, of each segment draw at a multiplier of 1: (segments, channels).

    With `sign` -1, the most that they give. The surge is included.
    """
    matrix, peak = frame.channels.matrix, 1 + max(frame.study.surge, default=0)
    loads, generators = np.zeros((2, len(frame.segments), len(matrix)))
    for total, factor, groups in (
        (loads, peak, (*frame.critical.values(), *frame.others)),
        (generators, -1, frame.pv.values()),
    ):
        for group in groups:
            total[group.segment] += (sign * factor * group.powers @ matrix.T).clip(min=0).sum(axis=0)
    return loads, generators


def segment_ranges(frame: Frame) -> np.ndarray:
    """The most that each segment draws or gives in any scenario, batteries aside: (segments, channels)."""
    study = frame.study
    load, pv = (
        max(per_step(getattr(scenario, field), study.n_steps).max() for scenario in study.scenarios)
        for field in ("load", "pv")
    )
    return np.max(
        [load * loads + pv * generators for loads, generators in (most_drawn(frame, sign) for sign in (1, -1))], axis=0
    )


def battery_mva(frame: Frame, segments: set[int]) -> float:
    """The most battery rating that these segments can hold together."""
    slots = [slot for m, slot in frame.slots.items() if m in segments]
    new = sum(slot.mva[1] for slot in slots if slot.existing is None)
    return min(new, frame.study.settings.budget_mva) + sum(s.mva[1] for s in slots if s.existing is not None)


def link_ranges(frame: Frame) -> np.ndarray:
    """The most that each link can carry in either direction: (links, channels).

    In a radial island one side of a link has no grid, and the link carries that side's net power.
    """
    study = frame.study
    own = segment_ranges(frame)
    ranges = np.zeros((len(frame.links), own.shape[1]))
    for e, link in enumerate(study.feeder.links):
        limits = []
        for near, far in (link.segments, link.segments[::-1]):
            behind = nx.node_connected_component(nx.restricted_view(study.graph, [near], []), far)
            side = behind.difference(study.grids)
            most = own[list(side)].sum(axis=0) + frame.channels.span * battery_mva(frame, side) / 3
            limits.append((most, side == behind))
        never_grid = [most for most, without_grid in limits if without_grid]
        ranges[e] = np.min(never_grid, axis=0) if never_grid else np.maximum(limits[0][0], limits[1][0])
    return ranges


def inner_range(frame: Frame) -> np.ndarray:
    """The most that any line can carry, by the same argument."""
    everywhere = set(frame.segments)
    return segment_ranges(frame).sum(axis=0) + frame.channels.span * battery_mva(frame, everywhere) / 3
