"""Stored energy: batteries' charge, generators' fuel, conversion losses, and grid-following storage."""

from dataclasses import replace

import pyomo.environ as pyo

from pp_blackstart.model.algebra import SIGNS, Block, Expr, at, dot, rule
from pp_blackstart.model.scope import Scope
from pp_blackstart.physics.charge import loss_factors
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.settings.settings import ChargeRules


def _drain_mwh(b: Block, scope: Scope, k: int, t: int, hours: float) -> Expr:
    """A generator that runs burns fuel even at no load."""
    place = scope.slots[k]
    idle = place.existing.idle_fuel_share if place.existing else 0
    return dot([(hours * (1 - idle), b.p_mw[k, t]), (hours * idle * place.mva_range[1], b.start[k, t])])


def _usual_charge(scope: Scope, k: int) -> ChargeRules:
    """In a scenario that has no starting charge of its own."""
    return scope.study.charge_rules(replace(scope.study.scenarios[0], soc_start_percent=None), scope.slots[k].existing)


def add_energy(b: Block, d: Block, scope: Scope) -> None:
    places, steps = scope.slots, scope.steps
    charges = {m: _usual_charge(scope, m) for m in places}
    lossy = [m for m in places if charges[m].efficiency < 1]
    b.used_mwh = pyo.Var(list(places), steps)
    b.lost_mwh = pyo.Var(lossy, steps)

    @rule(b, places, SIGNS, steps)
    def state_of_charge(m: int, sign: int, t: int) -> Expr:
        """The state of charge stays within its limits at the end of each step. Losses make no room for charging."""
        limit = charges[m].least if sign > 0 else charges[m].most
        lost = b.lost_mwh[m, t] if sign > 0 and m in lossy else 0
        return sign * b.used_mwh[m, t] + lost <= abs(charges[m].start - limit) / 100 * d.mwh[m]


def add_energy_used(o: Block, b: Block, d: Block, scope: Scope, scenario: Scenario) -> None:
    """Under the field rules a step's length depends on the scenario: the last one lasts until the handover."""
    study, places, steps, stores = scope.study, scope.slots, scope.steps, range(len(scope.storage_groups))
    hours = study.window(scenario).running_h.tolist()
    factors = loss_factors(study.settings.efficiency_percent / 100)

    @rule(o, places, steps)
    def energy_used(k: int, t: int) -> Expr:
        """Active power comes out of the energy. What a battery lacks of the usual starting charge counts as used."""
        lacking = (
            _usual_charge(scope, k).start - study.charge_rules(scenario, places[k].existing).start if t == 0 else 0
        )
        before = b.used_mwh[k, t - 1] if t else lacking / 100 * d.mwh[k]
        return b.used_mwh[k, t] == before + _drain_mwh(b, scope, k, t, hours[places[k].segment][t])

    @rule(o, [k for k in places if (k, 0) in b.lost_mwh], (0, 1), steps)
    def conversion_loss(k: int, way: int, t: int) -> Expr:
        """Energy is lost on the way out of a battery, and on the way in."""
        return b.lost_mwh[k, t] >= at(b.lost_mwh, k, t - 1) + hours[places[k].segment][t] * factors[way] * b.p_mw[k, t]

    @rule(o, stores, steps)
    def storage_energy(k: int, t: int) -> Expr:
        """A store's power comes out of its energy."""
        given = hours[scope.storage_groups[k].segment][t] * b.storage_mw[k, t]
        return b.storage_used_mwh[k, t] == at(b.storage_used_mwh, k, t - 1) + given

    @rule(o, stores, (0, 1), steps)
    def storage_loss(k: int, way: int, t: int) -> Expr:
        """It loses energy as a battery does."""
        given = hours[scope.storage_groups[k].segment][t] * b.storage_mw[k, t]
        return b.storage_lost_mwh[k, t] >= at(b.storage_lost_mwh, k, t - 1) + factors[way] * given


def add_generators(b: Block, scope: Scope) -> None:
    study, steps = scope.study, scope.steps
    generators = {m: place.existing for m, place in scope.slots.items() if place.existing is not None and place.fuelled}

    @rule(b, [(m, t) for m, own in generators.items() for t in steps[: study.time.first_step_from(own.start_min)]])
    def generator_waits(m: int, t: int) -> Expr:
        """A generator needs its start time."""
        return b.start[m, t] == 0

    @rule(b, generators, (0, 1), steps)
    def minimum_load(m: int, k: int, t: int) -> Expr:
        """A generator takes no power, and carries its minimum load until its island is tied to the grid."""
        if k == 0:
            return b.p_mw[m, t] >= 0
        if b.component("tied") is not None:
            excused = b.tied.permit[scope.slots[m].segment, t]
        else:
            # The coarse model of the paper's rules does not know the islands. Under the field rules none is tied.
            excused = (
                0 if study.settings.field_rules else sum(at(b.live, x, t - 1) for x in study.topology.grid_segments)
            )
        return b.p_mw[m, t] >= generators[m].min_load_share * generators[m].sn_mva * (b.start[m, t] - excused)


def reconnected(b: Block, scope: Scope, m: int, t: int) -> Expr:
    """Whether a segment has been live for the delay after which its PV and storage reconnect."""
    return (
        b.reconnected[m, t] if scope.study.settings.field_rules else at(b.live, m, t - scope.study.time.pv_delay_steps)
    )


def add_reconnection(b: Block, scope: Scope) -> None:
    """For the field rules, under which a segment can go dark again."""
    homes, delay = [m for m in scope.segments if scope.pv_in[m] or scope.stores_in[m]], scope.study.time.pv_delay_steps
    b.reconnected = pyo.Var(homes, scope.steps, bounds=(0, 1))

    @rule(b, homes, range(-1, delay + 1), scope.steps)
    def reconnects(m: int, age: int, t: int) -> Expr:
        """A segment's followers are connected just when it has been live throughout the delay."""
        if age >= 0:
            return b.reconnected[m, t] <= at(b.live, m, t - age)
        return b.reconnected[m, t] >= sum(at(b.live, m, t - since) for since in range(delay + 1)) - delay


def add_storage(b: Block, scope: Scope) -> None:
    stores, steps = scope.study.feeder.stores, scope.steps
    each = range(len(stores))
    b.storage_used_mwh = pyo.Var(each, steps, bounds=lambda _, k, t: (stores[k].start_mwh - stores[k].max_e_mwh, None))
    b.storage_lost_mwh = pyo.Var(each, steps)

    @rule(b, each, SIGNS, steps)
    def storage_follows(k: int, sign: int, t: int) -> Expr:
        """Grid-following storage keeps to its rating, once its segment has been live for the reconnection delay."""
        return sign * b.storage_mw[k, t] <= stores[k].max_mw * reconnected(b, scope, scope.storage_groups[k].segment, t)

    @rule(b, each, steps)
    def storage_charge(k: int, t: int) -> Expr:
        """It keeps its least energy."""
        return b.storage_used_mwh[k, t] + b.storage_lost_mwh[k, t] <= stores[k].start_mwh - stores[k].min_e_mwh
