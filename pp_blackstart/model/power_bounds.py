"""The most power that can pass a place. These are the model's big-M values, and they prune ratings that cannot bind."""

from collections.abc import Callable

import networkx as nx
import numpy as np

from pp_blackstart.model.scope import Scope
from pp_blackstart.study.demand import ProfileKey


def most_drawn(scope: Scope, level: Callable[[ProfileKey], np.ndarray], sign: int = 1) -> np.ndarray:
    """The most that each segment draws at these multipliers, batteries aside: (segments, channels, steps).

    With `sign` -1, the most that it gives. The surge is included.
    """
    matrix, peak = scope.channels.matrix, scope.study.demand.surge_peak
    total = np.zeros((len(scope.segments), len(matrix), scope.study.n_steps))
    for factor, groups in (
        (peak, (*scope.unswitched_groups.values(), *scope.switched_groups)),
        (-1, scope.pv_groups.values()),
    ):
        for group in groups:
            most = (sign * factor * group.root_powers @ matrix.T).clip(min=0).sum(axis=0)
            total[group.segment] += most[:, None] * level(group.profile)
    for group, store in zip(scope.storage_groups, scope.study.feeder.stores, strict=True):
        total[group.segment] += store.max_mw * np.abs(matrix @ group.total_power)[:, None]
    for m, group in scope.shunt_groups.items():
        total[m] += (sign * group.root_powers @ matrix.T).clip(min=0).sum(axis=0)[:, None]
    return total


def segment_ranges(scope: Scope) -> np.ndarray:
    """The most that each segment draws or gives in any scenario, batteries aside: (segments, channels)."""
    peaks = scope.study.demand.peak_multipliers
    return np.max([most_drawn(scope, lambda profile: np.array(peaks[profile]), s)[:, :, 0] for s in (1, -1)], axis=0)


def most_source_mva(scope: Scope, segments: set[int]) -> float:
    """The most battery rating that these segments can hold together."""
    places = [place for place in scope.slots.values() if place.segment in segments]
    new = sum(place.mva_range[1] for place in places if place.existing is None)
    return min(new, scope.study.settings.budget_mva) + sum(s.mva_range[1] for s in places if s.existing is not None)


def link_ranges(scope: Scope) -> np.ndarray:
    """The most that each link can carry in either direction: (links, channels).

    In a radial island one side of a link has no grid, and the link carries that side's net power.
    """
    study, span = scope.study, scope.channels.span
    own = segment_ranges(scope)
    ranges = np.zeros((len(study.feeder.links), own.shape[1]))
    for e, link in enumerate(study.feeder.links):
        limits = []
        for near, far in (link.segments, link.segments[::-1]):
            behind = nx.node_connected_component(nx.restricted_view(scope.graph, [near], []), far)
            side = behind.difference(study.topology.grid_segments)
            limits.append((own[list(side)].sum(axis=0) + span * most_source_mva(scope, side) / 3, side == behind))
        never_grid = [most for most, without_grid in limits if without_grid]
        ranges[e] = np.min(never_grid, axis=0) if never_grid else np.maximum(limits[0][0], limits[1][0])
    if scope.mixing.difference(study.topology.grid_segments):
        ranges[:] = inner_range(scope)
    most = study.overload_allowance.emergency_factors[: len(ranges)]
    return np.minimum(
        ranges, np.outer(most * [link.branch.phase_rating_mva.max() for link in study.feeder.links], span)
    )


def inner_range(scope: Scope) -> np.ndarray:
    """The most that any branch can carry, by the same argument."""
    study, mva = scope.study, most_source_mva(scope, set(scope.segments))
    if scope.one_phase or all(branch.shift_degree is None for branch in study.feeder.branches):
        return segment_ranges(scope).sum(axis=0) + scope.channels.span * mva / 3
    # A transformer moves power between phases, and between P and Q. No channel exceeds all apparent power together.
    elements = (*study.feeder.loads, *study.feeder.generators, *study.feeder.shunts)
    apparent = sum(np.hypot(element.power[:3], element.power[3:]).sum() for element in elements)
    highest = max(1.0, *study.demand.peak_multipliers.values()) * study.demand.surge_peak
    return np.full(
        len(scope.channels.span), 1.02 * (highest * apparent + mva + sum(store.max_mw for store in study.feeder.stores))
    )
