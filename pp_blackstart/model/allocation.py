"""First stage: batteries, their sizes, and smart switches."""

from collections.abc import Iterable

import pyomo.environ as pyo

from pp_blackstart.model.algebra import Block, Expr, dot, rule
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.settings.settings import Costs


def add_equipment(d: Block, scope: Scope) -> None:
    """The first stage's variables and cost."""
    places, s = scope.slots, scope.study.settings
    d.built = pyo.Var(list(places), domain=pyo.Binary, bounds=lambda _, m: (int(not places[m].optional), 1))
    d.mva = pyo.Var(
        list(places), bounds=lambda _, m: (0 if places[m].optional else places[m].mva_range[0], places[m].mva_range[1])
    )
    d.mwh = pyo.Var(
        list(places), bounds=lambda _, m: (0 if places[m].optional else places[m].mwh_range[0], places[m].mwh_range[1])
    )
    d.site = pyo.Var(
        [bus for place in places.values() if len(place.buses) > 1 for bus in place.buses], domain=pyo.Binary
    )
    d.smart = pyo.Var(scope.sync_links, domain=pyo.Binary, bounds=lambda _, e: (int(e in scope.smart_links), 1))
    catalogue, market = s.bess_catalogue or (), scope.study.market
    d.entry = pyo.Var(
        scope.optional_slots,
        range(len(catalogue)),
        domain=pyo.Binary,
        bounds=lambda _, m, k: (0, int(catalogue[k][:2] in market.catalogue_sizes(m))),
    )
    areas, touched = scope.study.feeder.areas, market.equipped_segments(scope.design or scope.study.existing)
    d.proposed = pyo.Var(range(len(areas) * s.money), bounds=lambda _, a: (int(bool(areas[a].segments & touched)), 1))
    batteries = [m for m in places if not places[m].fuelled]
    d.cost = pyo.Expression(expr=_total(d, scope, s.costs, s.cost_per_price, batteries, scope.sync_links))


def _total(d: Block, scope: Scope, rates: Costs, per_price: float, places: Iterable[int], links: Iterable[int]) -> Expr:
    """Of costs or of prices. Each surcharge counts `per_price` times."""
    market, terms = scope.study.market, [(rates.ssw, d.smart[e]) for e in links]
    terms += [(rates.switch * len(scope.study.feeder.areas[a].switches), d.proposed[a]) for a in d.proposed]
    for m in places:
        place, terms = scope.slots[m], [*terms, (rates.mva, d.mva[m]), (rates.mwh, d.mwh[m])]
        given = 0 if place.optional else market.entry_surcharge(place.mva_range[0], place.mwh_range[0])
        terms.append((rates.site + per_price * (market.site_surcharge(place.segment) + given), d.built[m]))
        for k, (mva, mwh, *_) in enumerate(scope.study.settings.bess_catalogue or () if place.optional else ()):
            terms.append((per_price * market.entry_surcharge(mva, mwh), d.entry[m, k]))
    return dot(terms)


def _has_source(d: Block, scope: Scope, m: int) -> Expr:
    """The sources of a segment share one smart switch."""
    own = [k for k in scope.slots_in[m] if not scope.slots[k].optional] or scope.slots_in[m]
    return d.built[own[0]] if own else 0


def add_budgets(d: Block, scope: Scope) -> None:
    places, s = scope.slots, scope.study.settings
    new, optional = [m for m, place in places.items() if place.existing is None], scope.optional_slots
    switches = [e for e in scope.sync_links if e not in scope.study.existing.smart]

    @rule(d, optional, ("mva", "mwh"))
    def least_size(m: int, unit: str) -> Expr:
        """A battery is at least as large as the technology requires."""
        return getattr(d, unit)[m] >= getattr(places[m], f"{unit}_range")[0] * d.built[m]

    @rule(d, optional, ("mva", "mwh"))
    def most_size(m: int, unit: str) -> Expr:
        """A battery stays below the size limit, and has no size unless it is built."""
        return getattr(d, unit)[m] <= getattr(places[m], f"{unit}_range")[1] * d.built[m]

    @rule(d, optional if s.bess_catalogue else (), ("built", "mva", "mwh"))
    def from_catalogue(m: int, what: str) -> Expr:
        """A new battery is one entry of the catalogue, and has its sizes."""
        values = [{"built": 1, "mva": entry[0], "mwh": entry[1]}[what] for entry in s.bess_catalogue or ()]
        return getattr(d, what)[m] == dot((value, d.entry[m, k]) for k, value in enumerate(values))

    @rule(d, scope.study.market.required_segments if optional else ())
    def required_site(m: int) -> Expr:
        """A segment that is marked as required gets a battery."""
        return m in optional and d.built[m] >= 1

    purchases = [({m}, d.built[m]) for m in optional]
    purchases += [(set(scope.study.feeder.links[e].segments), d.smart[e]) for e in switches]

    @rule(d, d.proposed, range(len(purchases)))
    def proposed_switches_come_too(a: int, k: int) -> Expr:
        """Whatever is bought in an area, its proposed switches are bought with it."""
        segments, bought = purchases[k]
        return d.proposed[a] >= bought if segments & scope.study.feeder.areas[a].segments else None

    @rule(d, [m for m in places if len(places[m].buses) > 1])
    def one_site(m: int) -> Expr:
        """A battery sits at one three-phase bus of its segment."""
        return sum(d.site[bus] for bus in places[m].buses) == d.built[m]

    @rule(d, ("mva", "mwh") if new else ())
    def budget(unit: str) -> Expr:
        """New batteries stay within the budgets for rating and capacity."""
        return sum(getattr(d, unit)[m] for m in new) <= getattr(s, f"budget_{unit}")

    @rule(d)
    def some_battery() -> Expr:
        """There is at least one battery, unless money decides."""
        return sum(d.built.values()) >= 1 if optional and not s.money else None

    @rule(d)
    def money_budget() -> Expr:
        """What is bought stays within the money."""
        if s.budget_money is None or not (new or switches):
            return None
        return _total(d, scope, s.prices, 1, new, switches) <= s.budget_money / 1000

    @rule(d)
    def switch_for_each_battery() -> Expr:
        """Implied by the tree. It keeps the switches' cost in sight of the models that leave the tree out."""
        sources = sum(_has_source(d, scope, m) for m in scope.segments)
        return sum(d.smart.values()) >= sources if optional and s.costs.ssw else None


def add_joinability(d: Block, scope: Scope) -> None:
    """Require one smart switch for each battery, placed so that together they can tie every battery to the grid.

    The proof is a tree: each of its segments has one source, and the ties join the sources.
    """
    study, links = scope.study, scope.study.feeder.links
    arcs = set(scope.arcs)
    d.proof_feed = pyo.Var(scope.arcs, domain=pyo.Binary)
    d.proof_tie = pyo.Var(scope.sync_links, domain=pyo.Binary)
    d.proof_flow = pyo.Var(scope.links)
    others = [m for m in scope.segments if m not in study.topology.grid_segments]

    def feeds(e: int, side: int) -> Expr:
        return d.proof_feed[e, side] if (e, side) in arcs else 0

    def tie(e: int) -> Expr:
        return d.proof_tie[e] if e in scope.sync_links else 0

    def in_tree(m: int) -> Expr:
        if m in study.topology.grid_segments:
            return 1
        return _has_source(d, scope, m) + sum(feeds(*port) for port in scope.ports[m])

    @rule(d)
    def tie_for_each_battery() -> Expr:
        """The tree has as many ties as there are segments with a source."""
        return sum(d.proof_tie.values()) == sum(_has_source(d, scope, m) for m in scope.segments)

    @rule(d, scope.sync_links)
    def ties_are_smart(e: int) -> Expr:
        """A tie is a smart switch, and a new smart switch is a tie."""
        return d.proof_tie[e] <= 1 if e in scope.smart_links else d.proof_tie[e] == d.smart[e]

    @rule(d, others)
    def tree_has_one_source(m: int) -> Expr:
        """A segment of the tree has a battery or is fed by one ordinary switch."""
        return in_tree(m) <= 1

    @rule(d, scope.links, (0, 1))
    def tree_holds_its_links(e: int, side: int) -> Expr:
        """A link has one role at most, and then both its segments are in the tree."""
        return feeds(e, 0) + feeds(e, 1) + tie(e) <= in_tree(links[e].segments[side])

    @rule(d, others)
    def tree_reaches_grid(m: int) -> Expr:
        """Each segment of the tree draws one unit of a notional flow from the grid."""
        return sum((2 * side - 1) * d.proof_flow[e] for e, side in scope.ports[m]) == in_tree(m)

    @rule(d, scope.links, (1, -1))
    def tree_carries_flow(e: int, sign: int) -> Expr:
        """The notional flow keeps to the tree."""
        return sign * d.proof_flow[e] <= len(others) * (feeds(e, 0) + feeds(e, 1) + tie(e))
