"""Small feeders for the tests."""

import locale
import pickle
from dataclasses import replace

import numpy as np
import pandapower as pp
import pyomo.environ as pyo
from pyscipopt import Model

import pp_blackstart as bs

_EMPTY = pickle.dumps(pp.create_empty_network())


def empty_net(f_hz=50):
    """pandapower takes a third of a second to make one."""
    net = pickle.loads(_EMPTY)
    net.f_hz = f_hz
    return net


def add_line(net, first, second, km=1.0, max_i_ka=10.0, **columns):
    return pp.create_line_from_parameters(
        net, first, second, km, 0.3, 0.4, 0, max_i_ka, r0_ohm_per_km=0.9, x0_ohm_per_km=1.2, c0_nf_per_km=0, **columns
    )


def add_load(net, bus, mw, critical=False, mvar=0.0):
    row = pp.create_load(net, bus, mw, mvar)
    net.load.loc[row, "critical"] = critical
    return row


def add_trafo(net, high, low, sn_mva=1.0, vk_percent=4.0, **columns):
    voltages = net.bus.vn_kv[[high, low]]
    return pp.create_transformer_from_parameters(net, high, low, sn_mva, *voltages, 1.0, vk_percent, 0, 0, **columns)


def add_regulator(net, first, second, tap_pos=0):
    taps = {"tap_side": "lv", "tap_neutral": 0, "tap_min": -16, "tap_max": 16, "tap_step_percent": 0.625}
    return add_trafo(net, first, second, 100, 2, tap_pos=tap_pos, tap_changer_type="Ratio", oltc=True, **taps)


def chain(*segments, f_hz=60, km=1.0, **settings):
    """The grid at bus 0, and then bus k behind switch k - 1. Each segment is (critical MW, other MW, other MW, ...).

    It has the paper's rules, no surge and no remedies to buy unless others are set, so that results can be worked out
    by hand.
    """
    net = empty_net(f_hz)
    pp.create_buses(net, len(segments) + 1, 10.0)
    pp.create_ext_grid(net, 0)
    net.load["critical"] = net.load.index.to_series().astype("boolean")
    for k, (critical, *others) in enumerate(segments, 1):
        pp.create_switch(net, k - 1, add_line(net, k - 1, k, km), "l")
        if critical:
            add_load(net, k, critical, critical=True)
        for mw in others:
            add_load(net, k, mw)
    defaults = {"cold_load_surge": [], "n_steps": 6, "bess_min_mva": 0.01, "bess_min_mwh": 0.01, "cost_per_bess": 0.1}
    bs.configure(net, **{"rules": "paper", "buy_remedies": False} | defaults | settings)
    return net


def equip(net, batteries, switches=(), **controller):
    """Add batteries given as (bus, MVA, MWh), and smart switches."""
    for battery in batteries:
        bs.create_bess_gfm(net, *battery, **controller)
    for switch in switches:
        bs.create_ssw(net, switch)
    return net


def outage(minutes=1000, **profiles):
    return [bs.Scenario("only", 1.0, minutes, **profiles)]


def solve(call, net, scenarios, gap=0.0, **options):
    usual = {"gap": gap, "benefit_gap": 1.0, "ac_safe": False, "progress": False, "time_limit_s": 200}
    return call(net, scenarios, **usual | options)


def scip_optimum(model, folder):
    path = str(folder / "model.lp")
    model.write(path)
    # PySCIPOpt cannot restore the locale that importing OpenDSSDirect.py may have set.
    locale.setlocale(locale.LC_NUMERIC, "C")
    scip = Model()
    scip.hideOutput()
    scip.readProblem(path)
    scip.setParams({"limits/gap": 1e-6, "numerics/feastol": 1e-7})
    scip.optimize()
    assert scip.getStatus() in ("optimal", "gaplimit")
    return scip.getObjVal()


def solve_with_scip(model):
    """Solve a model in place, as a user would. Return whether it has a solution.

    SCIP's dual reductions cut off the optimum of some of these models, so they are switched off.
    """
    locale.setlocale(locale.LC_NUMERIC, "C")
    options = {"misc/allowstrongdualreds": False, "misc/allowweakdualreds": False}
    results = pyo.SolverFactory("scip_direct").solve(model, load_solutions=False, options=options)
    if results.solver.termination_condition == pyo.TerminationCondition.infeasible:
        return False
    pyo.assert_optimal_termination(results)
    model.solutions.load_from(results)
    return True


def step_of(net, action, element, scenario="only"):
    """The step of an action, or None if it never comes."""
    actions = net.res_bs_action
    steps = actions.step[(actions.action == action) & (actions.element == element) & (actions.scenario == scenario)]
    return int(steps.iloc[0]) if len(steps) else None


def named_study(**options):
    """A solved chain with two batteries, no coordinates, and names that a page or a spreadsheet might run."""
    net = equip(chain((0.2,), (0.1, 0.15), (0.1,)), [(1, 1, 1), (3, 1.5, 1)], [0, 1])
    add_line(net, 3, pp.create_bus(net, 10.0))
    net.bus.loc[1, "name"], net.switch.loc[0, "name"] = "<script>alert(1)</script>", "=SUM(A1)"
    solve(bs.restore, net, [bs.Scenario("<i>$a_$", 0.5, 45), bs.Scenario("prompt", 0.5, 0)], **options)
    return net


def random_study(seed, most_segments=4, n_steps=6, n_scenarios=2):
    """An unbalanced feeder with laterals, PV, ratings, a tie and a parallel switch, and scenarios for it."""
    rng = np.random.default_rng(seed)
    net = empty_net(float(rng.choice([50, 60])))
    trunks = [[pp.create_bus(net, 10.0, index=3)]]
    pp.create_ext_grid(net, 3, vm_pu=rng.uniform(0.99, 1.03))

    def new_bus(**columns):
        return pp.create_bus(net, 10.0, index=net.bus.index.max() + rng.integers(1, 4), **columns)

    def join(first, second, closed):
        first, second = rng.permutation([rng.choice(first), rng.choice(second)])
        if rng.random() < 0.3:
            pp.create_switch(net, first, second, "b", closed=closed)
        else:
            line = add_line(net, first, second, rng.uniform(0.5, 6), rng.choice([0.03, 10]))
            pp.create_switch(net, first, line, "l", closed=closed)

    for _ in range(rng.integers(2, most_segments + 1)):
        trunk = [new_bus() for _ in range(rng.integers(1, 3))]
        if len(trunk) > 1:
            add_line(net, *trunk, rng.uniform(0.5, 6), rng.choice([0.02, 10]))
        join(trunks[rng.integers(len(trunks))], trunk, closed=True)
        trunks.append(trunk)
        places = [(bus, "abc") for bus in trunk]
        if rng.random() < 0.5:
            phases = str(rng.choice(["a", "b", "c", "ac"]))
            places.append((new_bus(phases=phases), phases))
            add_line(net, trunk[-1], places[-1][0], rng.uniform(0.5, 4), phases=phases)
        for bus, phases in places:
            mw = {phase: rng.uniform(0.02, 0.1) for phase in phases}
            powers = {f"p_{phase}_mw": p for phase, p in mw.items()}
            reactive = {f"q_{phase}_mvar": p * rng.uniform(-0.1, 0.6) for phase, p in mw.items()}
            pp.create_asymmetric_load(net, bus, **powers, **reactive)
            if rng.random() < 0.3:
                pp.create_asymmetric_sgen(net, bus, **powers)
    net.asymmetric_load["critical"] = rng.random(len(net.asymmetric_load)) < 0.5
    join(trunks[-1], trunks[rng.integers(len(trunks) - 1)], closed=False)
    join(trunks[1], trunks[2], closed=False)
    bs.configure(
        net,
        rules="paper",
        n_steps=n_steps,
        step_min=int(rng.choice([10, 15, 30])),
        budget_mva=rng.uniform(0.5, 2.5),
        budget_mwh=rng.uniform(0.3, 2),
        bess_min_mwh=0.05,
        cost_per_bess=rng.uniform(0, 0.3),
        inertia_s=float(rng.choice([2, 8])),
        droop_gain_pu=float(rng.choice([40, 89])),
        pv_curtailable=bool(rng.random() < 0.5),
        pv_delay_min=float(rng.choice([0, 5, 20])),
        sync_window_pu=float(rng.choice([0.005, 0.03])),
        grid_mva=rng.choice([None, 1.0]),
    )
    minutes = net.blackstart["settings"]["step_min"] * n_steps
    return net, [
        bs.Scenario(
            f"s{k}", p, rng.uniform(0, 1.1) * minutes, rng.uniform(0.6, 1.1, n_steps), rng.uniform(0, 1, n_steps)
        )
        for k, p in enumerate(rng.dirichlet(np.full(n_scenarios, 3)))
    ]


def field(*segments, **settings):
    """A `chain` under the field rules. Each load is one block, unless the settings say otherwise."""
    return chain(*segments, **{"rules": "field", "block_percent": 100} | settings)


def served_mw(net, column="other_mw", scenario="only"):
    """In each step."""
    return net.res_bs_segment.query("scenario == @scenario").groupby("step")[column].sum().to_numpy()


def random_field_study(seed, **sizes):
    """A `random_study` with any of the field rules' options, own sources and damage, and its foresight."""
    (net, scenarios), rng = random_study(seed, **sizes), np.random.default_rng([seed, 1])
    options = {
        "max_sheds_per_day": [0, 1, 2, 2],
        "switching_min": [1, 1, 8, 40],
        "efficiency_percent": [100, 92],
        "loads_switchable": [True, True, False],
        "block_percent": [15, 100],
        "cold_load_time_min": [0, 20, 20],
        "dead_bus_closing": [None, None, None, False],
    }
    bs.configure(net, rules="field", **{name: values[rng.integers(len(values))] for name, values in options.items()})
    buses = [bus for bus in net.bus.index[1:] if not isinstance(net.bus.get("phases", {}).get(bus), str)]
    if rng.random() < 0.5:
        engine = {"start_min": [0, 5, 25], "min_load_percent": [0, 10, 30], "max_step_percent": [40, 100]}
        engine = {name: rng.choice(values) for name, values in engine.items()}
        bs.create_gen_gfm(net, rng.choice(buses), rng.uniform(0.2, 1), rng.uniform(0.1, 2), **engine)
    if rng.random() < 0.6:
        bs.create_bess_gfm(net, rng.choice(buses), rng.uniform(0.2, 1), rng.uniform(0.1, 1))
    first, *others = scenarios
    if rng.random() < 0.3:
        first = replace(first, damage={f"switch[{rng.choice(net.switch.index)}]": rng.choice([None, 40.0, 90.0])})
    if not (foresight := bool(rng.random() < 0.7)):
        others = [replace(other, load=first.load, pv=first.pv, damage=first.damage) for other in others]
    return net, [first, *others], foresight


def priced_study(**settings):
    """A clinic, homes and a mill behind one switch, with one battery to order. Each price is given."""
    usual = {
        "n_steps": 12, "bess_catalogue": [(0.5, 1.0, 200_000)], "currency": "EUR", "price_per_ssw": 20_000,
        "upkeep_percent": 2, "income_per_kva_year": 6, "income_per_kwh_year": 2, "lifetime_years": 10,
        "discount_percent": 5, "outages_per_year": 2, "voll_critical_per_kwh": 200, "voll_other_per_kwh": 10,
        "cost_per_bess": None, "loads_switchable": True,
    }  # fmt: skip
    net = field((0.2, 0.1, 1.0), **usual | settings)
    net.bus["name"], net.load["name"] = ["substation", "depot"], ["clinic", "homes", "mill"]
    net.load["customers"], net.load["voll_per_kwh"] = [np.nan, 80, 2], [np.nan, np.nan, 4]
    bs.create_segments(net)
    net.segment["price_per_site"] = [np.nan, 30_000]
    return net, [bs.Scenario("short", 0.75, 60, load=0.5), bs.Scenario("long", 0.25, 120)]
