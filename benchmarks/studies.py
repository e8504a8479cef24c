"""The studies that the benchmark solves. All are variations of the IEEE 123 study."""

from dataclasses import replace

import numpy as np

import pp_blackstart as bs

SUBSETS = {1: ["winter_120"], 4: ["spring_60", "summer_120", "autumn_180", "winter_240"]}

DESIGNS = {
    "the paper's design": (
        [("18", 2.294, 3.942), ("62", 1.283, 2.471), ("98", 2.222, 3.587)],
        ["150-149", "151-300", "60-160"],
    ),
    "another design": ([("13", 1.2, 2.6), ("47", 1.7, 3.7), ("76", 1.7, 3.7)], ["150-149", "18-135", "60-160"]),
}


def scenarios(count):
    """A subset of the 16 scenarios, all of them, or a multiple of 16 with seeded changes to each copy."""
    base = bs.networks.ieee123_scenarios()
    if count in SUBSETS:
        chosen = [scenario for scenario in base if scenario.name in SUBSETS[count]]
        total = sum(scenario.probability for scenario in chosen)
        return [replace(scenario, probability=scenario.probability / total) for scenario in chosen]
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
