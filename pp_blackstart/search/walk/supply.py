"""What a grid and an island have in common: each supplies the items of a tree, as far as the network lets it.

Both first say which items they want. Wherever that breaks a limit, the items that are most to blame are dropped, and
the operating point is found again. `items.py` explains items and parts.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pp_blackstart.search.switching.routes import Routes, SupplyTree
from pp_blackstart.search.walk.circuit import Circuits
from pp_blackstart.search.walk.items import Items, drop_unsupported
from pp_blackstart.search.walk.load_selection import ItemRanking
from pp_blackstart.search.walk.load_state import LoadState
from pp_blackstart.search.walk.operating_point import BrokenLimit, FlowRequest, OperatingPoint, SyncWindow
from pp_blackstart.search.walk.point_solver import PointSolver
from pp_blackstart.search.walk.policy import Policy
from pp_blackstart.search.walk.running_sources import SourceState
from pp_blackstart.study.power_flow.nodal_solver import NodalSolver

# Items are dropped by their blame in at most so many rounds of a step. A tuning choice.
_MAX_DROP_ROUNDS = 40
# The effects of dropping load are estimates, so a little more goes than they ask for.
_OVERSHOOT = 1.02
# Dropping an item is no help if it removes less than this share of an excess. A tuning choice.
_MIN_RELIEF_SHARE = 1e-4
# An item's harm is rounded to one of so many grades for each factor of e, so that its size can decide within a grade.
_HARM_GRADES = 3
# It stands in for a worth of 0 as a divisor.
_TINY_WORTH = 1e-12


class WalkStuck(Exception):
    """A walk cannot go on, because what is on can neither stay on nor go off."""


@dataclass(frozen=True, eq=False)
class WalkContext:
    """What all grids and islands of one walk share.

    Attributes:
        circuits: The linear power flows.
        load_state: What is on in the whole feeder, and the present step.
        routes: The trees along which the grids and the islands grow.
        policy: The choices with which the walk is made.
        power_flows: The AC power flows in which each step has to hold. There may be none.
        return_step: The step of the grid's return in the scenario that is walked.
    """

    circuits: Circuits
    load_state: LoadState
    routes: Routes
    policy: Policy
    power_flows: Sequence[NodalSolver]
    return_step: int


@dataclass(frozen=True, eq=False)
class ServedStep:
    """What a grid or an island does in one step.

    Attributes:
        on: (items,). Whether it supplies each item.
        point: Its operating point.
        sources: The batteries and generators that run in it.
        frequency_drop_hz: How far its frequency is below nominal.
        synchronizes: Whether it is an island that synchronizes with the grid in this step.
    """

    on: np.ndarray
    point: OperatingPoint
    sources: Sequence[SourceState]
    frequency_drop_hz: float = 0.0
    synchronizes: bool = False


class TreeSupply:
    """The base of a grid and of an island. It begins with the items that are on in its `initial_segments`.

    Attributes:
        tree: The segments that it may supply.
        sources: An island's batteries and generators, or those that run tied to a grid.
        supplied: (items,). Whether it supplied each item in the step before.
    """

    def __init__(
        self, context: WalkContext, tree: SupplyTree, sources: list[SourceState], initial_segments: Collection[int]
    ) -> None:
        self._context = context
        self._load_state = context.load_state
        self._items = context.load_state.items
        self._study = self._items.study
        self.tree = tree
        self.sources = sources
        self.supplied = self._load_state.on & np.isin(self._items.segment_of_item, list(initial_segments))
        self._ranking = ItemRanking(self._items, tree)
        self._point_solver = PointSolver(self._items, context.power_flows)
        self._root_segment = self._study.feeder.segments[tree.root]
        self._is_segment = np.arange(self._items.n_items) < self._items.n_segments
        self._latest: ServedStep | None = None

    def _forced_on(self) -> np.ndarray:
        """Return the mask of its items that cannot go off, together with all that they need."""
        forced = self.supplied & self._load_state.cannot_go_off
        while True:
            needed = self._ranking.prerequisite[forced]
            if forced[needed].all():
                return forced
            forced[needed] = True

    def commit(self, served: ServedStep | None) -> None:
        """Make this its state in the present step, and take the energy from its sources.

        None leaves it dark. That raises `WalkStuck` if it has an item that cannot go off.
        """
        if served is None and self._forced_on().any():
            raise WalkStuck
        self._latest = served
        self.supplied = np.zeros(self._items.n_items, bool) if served is None else served.on
        for source in self.sources:
            if served is None or source not in served.sources:
                source.stop()
        if served is not None:
            self._run_sources(served)

    def _run_sources(self, served: ServedStep) -> None:
        ac_errors = served.point.ac_errors
        # The slack supplies the losses. In an island that is the first source.
        loss_mw = 0.0 if ac_errors is None or self._root_segment.is_grid else ac_errors.loss_mw
        outputs = served.point.source_outputs(len(served.sources))
        for k, (source, output) in enumerate(zip(served.sources, outputs, strict=True)):
            source.run(output[:3].sum(), loss_mw if k == 0 else 0.0)

    def _fit_to_network(
        self, wanted: np.ndarray, operate: Callable[[np.ndarray], ServedStep], source_segments: Sequence[int] = ()
    ) -> ServedStep | None:
        """Drop wanted items until `operate` gives a point that breaks no limit, and return that step.

        Return None if an item would have to go that cannot: the root, one of the `source_segments`, or one that is
        forced on. If the rounds run out, it tries what was on already, and then only what cannot go.
        """
        prerequisite = self._ranking.prerequisite
        essential = self._forced_on()
        essential[[self.tree.root, *source_segments]] = True
        on = wanted
        for drop_round in range(_MAX_DROP_ROUNDS + 2):
            if drop_round == _MAX_DROP_ROUNDS:
                on = wanted & self.supplied
            elif drop_round > _MAX_DROP_ROUNDS:
                on = wanted & essential
            if not on[essential].all():
                return None
            served = operate(on)
            if not served.point.broken_limits:
                return served
            dropped = self._items_to_drop(served.point, optional=on & ~essential)
            dropped_segments = dropped & self._is_segment
            if dropped_segments.any():
                # Load that has made way for these segments in vain gets another chance.
                wanted = drop_unsupported(wanted & ~dropped_segments, prerequisite)
                on = wanted
            else:
                on = drop_unsupported(on & ~dropped, prerequisite)
        return None

    def _items_to_drop(self, point: OperatingPoint, optional: np.ndarray) -> np.ndarray:
        """Return the mask of the items that should go for the point's broken limits, mostly from the `optional` ones.

        An item that is on already goes only for a new one of a better class, or if no new one is to blame.
        """
        level = self._ranking.level
        effects = _effects_on_limits(self._items, point)
        new = optional & ~self.supplied
        blamed = new & (effects > 0).any(axis=0)
        droppable = optional
        if blamed.any():
            droppable = optional & (new | (level < level[blamed].max()))
        # The worst class, which has the lowest level, goes first. Within it, new items go before the others, and
        # pick-ups before segments. The factors make one sort key of those three, in that order.
        priority = 4 * level + 2 * self.supplied + self._is_segment
        dropped = _relieving_items(point.broken_limits, effects, droppable, priority, self._items.worth)
        # Rather than give up a segment that it should keep, it takes nothing new.
        if new.any() and (dropped & ~droppable).any():
            return new
        return dropped

    def _flow_request(
        self, on: np.ndarray, source_buses: Sequence[int], source_mva: np.ndarray, window: SyncWindow | None = None
    ) -> FlowRequest:
        """Return the request to carry these items with all their PV, in which only the slack gives power."""
        items, ways = self._items, self.tree.ways
        segments = tuple(np.flatnonzero(on[: items.n_segments]).tolist())
        links = tuple(ways[segment].link for segment in segments if segment in ways)
        part_is_on = on[items.item_of_part]
        n_other_sources = len(source_buses) - 1
        return FlowRequest(
            circuit=self._context.circuits.get(segments, links, tuple(source_buses)),
            source_buses=source_buses,
            source_mva=source_mva,
            multipliers=self._load_state.multipliers * part_is_on,
            surge_mva=float(items.surge_mva @ (self._load_state.surges * part_is_on)),
            other_p_mw=np.zeros(n_other_sources),
            other_shares=np.zeros(n_other_sources),
            grid_pu=self._root_segment.grid_vm_pu,
            window=window,
        )

    def _with_pv_share(self, request: FlowRequest, pv_share: float) -> FlowRequest:
        """Return the request with its PV curtailed to this share."""
        return replace(request, multipliers=request.multipliers * np.where(self._items.is_pv, pv_share, 1))

    def _pv_shares_to_try(self, request: FlowRequest, *, least: float = 0.0, most: float = 1.0) -> list[float]:
        """Return the shares of the available PV to try, the largest first."""
        if self._study.settings.pv_curtailable and request.multipliers[self._items.is_pv].any():
            return list(dict.fromkeys([most, (most + least) / 2, least]))
        return [1.0]


def _effects_on_limits(items: Items, point: OperatingPoint) -> np.ndarray:
    """Return, as (broken limits, items), what each item adds to each excess."""
    limits = point.broken_limits
    by_cell = point.circuit.sensitivities(np.concatenate([limit.cells for limit in limits]))
    boundaries = np.cumsum([len(limit.cells) for limit in limits])[:-1]
    rows_by_limit = np.split(by_cell, boundaries)
    by_part = np.array([limit.weights @ rows for limit, rows in zip(limits, rows_by_limit, strict=True)])
    return (by_part * point.request.multipliers) @ items.sum_by_item.T


def _relieving_items(
    limits: Sequence[BrokenLimit], effects: np.ndarray, droppable: np.ndarray, priority: np.ndarray, worth: np.ndarray
) -> np.ndarray:
    """Return the mask of the droppable items whose loss should mend the broken limits.

    The lowest `priority` goes first, and within it what does most harm for its worth. Among equals, small items go
    before large ones, which would find even less headroom later. If no item helps and none has gone so far, the segment
    of the limit goes, droppable or not.
    """
    dropped = np.zeros(len(droppable), bool)
    for limit, effect in zip(limits, effects, strict=True):
        excess = _OVERSHOOT * limit.excess - effect[dropped].sum()
        if excess <= 0:
            continue
        helping = np.flatnonzero(droppable & ~dropped & (effect > _MIN_RELIEF_SHARE * limit.excess))
        if not len(helping):
            if not dropped.any():
                dropped[limit.segment] = True
            continue
        harm = (_HARM_GRADES * np.log(effect[helping] / worth[helping].clip(min=_TINY_WORTH))).round()
        # The last key of `lexsort` counts most. The first lets a load's later blocks go before its earlier ones.
        helping = helping[np.lexsort((-helping, worth[helping], -harm, priority[helping]))]
        n_enough = np.searchsorted(effect[helping].cumsum(), excess) + 1
        enough = helping[:n_enough]
        # The last of these may relieve so much that some before it can stay after all.
        spare = effect[enough].sum() - excess
        for item in enough[::-1].tolist():
            if effect[item] > spare:
                dropped[item] = True
            else:
                spare -= effect[item]
    return dropped
