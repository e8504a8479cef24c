"""Upper bounds on the power that segments draw and that branches carry.

They are the model's big-M values, and they show which ratings cannot bind and so need no rows.
"""

from collections.abc import Callable

import networkx as nx
import numpy as np

from pp_blackstart.model.algebra import SIGNS
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.demand import ProfileKey

# A rating gets its rows if the flow can reach this share of it. The rest is a margin for a reserve that is taken off.
_BINDING_SHARE = 0.8
# Across a facet of the 16-gon, a power counts as up to 1 / cos(pi / 16) = 1.0196 times its apparent power.
_POLYGON_MARGIN = 1.02


def can_bind(facet: np.ndarray, most_flow: np.ndarray, rating_mva: float) -> bool:
    """Return whether a flow of up to `most_flow` in each channel can come near this facet of a rating."""
    return bool(np.abs(facet) @ most_flow > _BINDING_SHARE * rating_mva)


def most_drawn(scope: Scope, multiplier: Callable[[ProfileKey], np.ndarray], sign: int = 1) -> np.ndarray:
    """Return the most that each segment draws with its surge, leaving out its sources: (segments, channels, steps).

    `multiplier` gives a profile's value in each step. With `sign` -1, the result is the most that the segment gives.
    """
    to_channels, surge_peak = scope.channels.matrix, scope.study.demand.surge_peak
    total = np.zeros((len(scope.segments), len(to_channels), scope.study.n_steps))

    def most_of(root_powers: np.ndarray) -> np.ndarray:
        """Return the sum in each channel of the powers that are positive in it, as a column."""
        return (root_powers @ to_channels.T).clip(min=0).sum(axis=0)[:, None]

    for group in (*scope.unswitched_groups.values(), *scope.switched_groups):
        total[group.segment] += most_of(sign * surge_peak * group.root_powers) * multiplier(group.profile)
    for group in scope.pv_groups.values():
        total[group.segment] += most_of(-sign * group.root_powers) * multiplier(group.profile)
    for group, store in zip(scope.storage_groups, scope.study.feeder.stores, strict=True):
        total[group.segment] += store.max_mw * np.abs(to_channels @ group.total_power)[:, None]
    for group in scope.shunt_groups.values():
        total[group.segment] += most_of(sign * group.root_powers)
    return total


def _segment_ranges(scope: Scope) -> np.ndarray:
    """Return the most that each segment draws or gives in any scenario, without its sources: (segments, channels)."""

    def peak(profile: ProfileKey) -> np.ndarray:
        return np.array(scope.study.demand.peak_multipliers[profile])

    # At its peak a profile is the same in every step, so the first stands for all.
    return np.max([most_drawn(scope, peak, sign)[:, :, 0] for sign in SIGNS], axis=0)


def most_source_mva(scope: Scope, segments: set[int]) -> float:
    """Return the most rating that the sources in these segments can have together, within the budget."""
    slots = [slot for slot in scope.slots.values() if slot.segment in segments]
    new_mva = sum(slot.mva_range.most for slot in slots if slot.existing is None)
    existing_mva = sum(slot.mva_range.most for slot in slots if slot.existing is not None)
    return min(new_mva, scope.study.settings.budget_mva) + existing_mva


def link_ranges(scope: Scope) -> np.ndarray:
    """Return the most that each link can carry in either direction: (links, channels).

    That is the least of what its emergency rating allows and what could be drawn or given beyond it. It is 0 in the
    channels of a phase that the link lacks.
    """
    study, links, channels = scope.study, scope.study.feeder.links, scope.channels
    ranges = np.zeros((len(links), len(channels.matrix)))
    if scope.phase_mixing_segments.difference(study.topology.grid_segments):
        ranges[:] = branch_range(scope)
    else:
        segment_ranges = _segment_ranges(scope)
        for number, link in enumerate(links):
            ranges[number] = _most_beyond(scope, link.segments, segment_ranges)
    ratings_mva = [link.branch.phase_rating_mva.max() for link in links]
    emergency_mva = study.overload_allowance.emergency_factors[: len(links)] * ratings_mva
    ranges = np.minimum(ranges, np.outer(emergency_mva, channels.span))
    for number, link in enumerate(links):
        p_and_q = [*link.branch.phases, *(3 + phase for phase in link.branch.phases)]
        has_channel = channels.matrix[:, p_and_q].any(axis=1)
        ranges[number] *= has_channel
    return ranges


def _most_beyond(scope: Scope, ends: tuple[int, int], segment_ranges: np.ndarray) -> np.ndarray:
    """Return the most that a link between these two segments carries in each channel.

    In a radial island one side of a link has no grid, and the link carries that side's net power. If a side can never
    have a grid, its range is a bound. If both can, either may be the one without, so the larger range counts.
    """
    of_each_side, of_gridless_sides = [], []
    for near, far in (ends, ends[::-1]):
        behind = nx.node_connected_component(nx.restricted_view(scope.graph, [near], []), far)
        without_grids = behind.difference(scope.study.topology.grid_segments)
        from_sources = scope.channels.span * most_source_mva(scope, without_grids) / 3
        side_range = segment_ranges[list(without_grids)].sum(axis=0) + from_sources
        of_each_side.append(side_range)
        if without_grids == behind:
            of_gridless_sides.append(side_range)
    return np.min(of_gridless_sides, axis=0) if of_gridless_sides else np.max(of_each_side, axis=0)


def branch_range(scope: Scope) -> np.ndarray:
    """Return the most that any branch can carry in each channel: all that the feeder can draw and its sources give."""
    feeder, demand, span = scope.study.feeder, scope.study.demand, scope.channels.span
    source_mva = most_source_mva(scope, set(scope.segments))
    if scope.one_phase or all(branch.shift_degree is None for branch in feeder.branches):
        return _segment_ranges(scope).sum(axis=0) + span * source_mva / 3
    # A transformer moves power between phases, and between P and Q. No channel exceeds all apparent power together.
    elements = (*feeder.loads, *feeder.generators, *feeder.shunts)
    apparent_mva = sum(np.hypot(element.power[:3], element.power[3:]).sum() for element in elements)
    highest_multiplier = max(1.0, *demand.peak_multipliers.values()) * demand.surge_peak
    storage_mw = sum(store.max_mw for store in feeder.stores)
    return np.full(len(span), _POLYGON_MARGIN * (highest_multiplier * apparent_mva + source_mva + storage_mw))
