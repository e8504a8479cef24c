"""The studies that the benchmark solves: variations of the IEEE 123 study, and stock nets."""

import random

import numpy as np
import pandapower.networks as stock
import pyomo.environ as pyo

import pp_blackstart as bs

DESIGNS = {
    "none": ([], []),
    "the paper's design": (
        [("18", 2.294, 3.942), ("62", 1.283, 2.471), ("98", 2.222, 3.587)],
        ["150-149", "151-300", "60-160"],
    ),
    "another design": ([("13", 1.2, 2.6), ("47", 1.7, 3.7), ("76", 1.7, 3.7)], ["150-149", "18-135", "60-160"]),
}


def _at_most(n_batteries):
    return lambda model: model.add_component(
        "few", pyo.Constraint(expr=sum(model.design.built.values()) <= n_batteries)
    )


def _small_batteries(model):
    for mwh in model.design.mwh.values():
        mwh.setub(2.5)


DESIGN_RULES = {
    "None": None,
    "At most one battery": _at_most(1),
    "At most two batteries": _at_most(2),
    "A battery at bus 18": lambda model: model.design.site[model.bus["18"]].fix(1),
    "At most 2.5 MWh in each": _small_batteries,
}


def _kerber_dorfnetz():
    """pandapower draws the types of its house connections at random, so each run needs the same seed."""
    random.seed(0)
    return stock.create_kerber_dorfnetz()


STOCK_SCENARIOS = [
    bs.Scenario("1 h", 0.3, 60, load=0.7, pv=0.5),
    bs.Scenario("2 h", 0.3, 120, load=0.8, pv=0.2),
    bs.Scenario("3 h", 0.2, 180, load=1.0, pv=0.0),
    bs.Scenario("4 h", 0.2, 240, load=0.9, pv=0.4),
]
STOCK_NETS = {
    "case33bw": stock.case33bw,
    "CIGRE MV, all DER": lambda: stock.create_cigre_network_mv(with_der="all"),
    "CIGRE LV": stock.create_cigre_network_lv,
    "mv_oberrhein": stock.mv_oberrhein,
    "European LV": stock.ieee_european_lv_asymmetric,
    "MV open ring": stock.simple_mv_open_ring_net,
    "Kerber Dorfnetz": _kerber_dorfnetz,
    **dict.fromkeys(("1-MV-rural--0-sw", "1-MV-urban--2-sw", "1-LV-semiurb4--2-sw")),
    "lv_schutterwald": stock.lv_schutterwald,
    "example_multivoltage": stock.example_multivoltage,
    "mv_oberrhein with substations": lambda: stock.mv_oberrhein(include_substations=True),
}
# The search was not tuned on these.
OTHER_NETS = ["1-MV-comm--0-sw", "1-LV-rural2--1-sw"]
UNDER_PAPER_RULES = ", paper's rules"
RIVALS_NETS = ["CIGRE LV" + UNDER_PAPER_RULES, "CIGRE MV, all DER"]


def long_outages(step_min):
    """From midnight, with the same sun on each day."""
    sun = np.sin((np.arange(0, 24, step_min / 60) - 6) / 12 * np.pi).clip(min=0)
    return [bs.Scenario(f"{hours} h", p, 60 * hours, pv=sun) for hours, p in ((4, 0.6), (24, 0.25), (72, 0.15))]


def stock_net(name):
    """One of STOCK_NETS as it ships, a SimBench code, or the master file of an OpenDSS model."""
    if name.endswith(UNDER_PAPER_RULES):
        bs.configure(net := stock_net(name.removesuffix(UNDER_PAPER_RULES)), rules="paper")
        return net
    if name.lower().endswith(".dss"):
        return bs.from_opendss(name)
    if STOCK_NETS.get(name) is not None:
        return STOCK_NETS[name]()
    import simbench

    return simbench.get_simbench_net(name)


def scenarios(count):
    """The 16 scenarios, or a multiple of 16 with seeded changes to each copy."""
    base = bs.networks.ieee123_scenarios()
    if count == len(base):
        return base
    rng, copies = np.random.default_rng(0), count // len(base)
    return [
        bs.Scenario(
            f"{scenario.name}_{copy}",
            scenario.probability / copies,
            scenario.outage_min,
            np.array(scenario.load) * rng.uniform(0.95, 1.05) * rng.uniform(0.99, 1.01, len(scenario.load)),
            np.array(scenario.pv) * rng.uniform(0.8, 1.2) * rng.uniform(0.95, 1.05, len(scenario.pv)),
        )
        for scenario in base
        for copy in range(copies)
    ]


def feeder(seed=None, design=None):
    """The feeder as it is, with seeded critical loads, weights and budgets, or with one of DESIGNS installed."""
    net = bs.networks.ieee123()
    if seed is not None:
        rng = np.random.default_rng(seed)
        net.asymmetric_load["critical"] = rng.random(len(net.asymmetric_load)) < rng.uniform(0.3, 0.7)
        bs.configure(
            net,
            weight_critical=rng.uniform(10, 40),
            weight_other=rng.uniform(2, 8),
            budget_mva=rng.uniform(3.5, 8),
            budget_mwh=rng.uniform(6, 14),
        )
    if design is not None:
        batteries, switches = DESIGNS[design]
        for bus, mva, mwh in batteries:
            bs.create_bess_gfm(net, net.bus.index[net.bus.name == bus][0], mva, mwh)
        for switch in switches:
            bs.create_ssw(net, net.switch.index[net.switch.name == switch][0])
    return net
