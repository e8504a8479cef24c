"""Values that are likely meant in another unit."""

import logging

import pandapower as pp
import pytest

import pp_blackstart as bs
from pp_blackstart.prepare.prepare_study import prepare_study
from pp_blackstart.tables.working_copy import working_copy
from tests.helpers.feeders import chain, equip, outage, solve
from tests.helpers.tiers import slow


def questions(net, scenarios=None):
    notes = prepare_study(working_copy(net, buying=False), scenarios or outage(), buying=False)[1]
    return [note for note in notes if "is used so" in note]


def setting(name):
    return lambda net, value: bs.configure(net, **{name: value})


def generator(name):
    return lambda net, value: bs.create_gen_gfm(net, 1, **{"sn_mva": 1, "fuel_mwh": 50, name: value}) or None


def store(name):
    sizes = {"sn_mva": 0.1, "max_e_mwh": 0.2, "soc_percent": 50}
    return lambda net, value: pp.create_storage(net, 1, 0, grid_following=True, **sizes | {name: value}) or None


# How it is given, what is meant, what is typed, and a part of the note.
SLIPS = [
    (setting("efficiency_percent"), 100, 1, "efficiency_percent is 1,"),
    slow(setting("soc_min_percent"), 1, 0.2, "for 20 %, write 20"),
    slow(setting("discount_percent"), 0, 0.06, "for 6 %, write 6"),
    (setting("vm_max_pu"), 1.05, 105, "write 1.05"),
    (setting("sync_window_pu"), 0.03, 3, "write 0.03"),
    (setting("budget_mva"), 2, 2000, "for 2000 kVA, write 2."),
    slow(setting("bess_max_mwh"), 4, 4000, "for 4000 kWh, write 4."),
    (lambda net, value: bs.configure(net, cold_load_surge=[(15, value)]), 2, 80, "until minute 15 is 80"),
    (lambda net, value: outage(load=[1] * 5 + [value]), 1.5, 90, "'only', load is 90"),
    slow(lambda net, value: outage(pv=value), 1, 40, "write 0.4"),
    slow(lambda net, value: outage(profiles={"load[0]": value}), 2, 50, "load[0] of 'only'"),
    (lambda net, value: bs.configure(net, soc_min_percent=0) or outage(soc_start_percent=value), 80, 0.8, "write 80"),
    slow(lambda net, value: bs.create_bess_gfm(net, 1, value, 1) or None, 0.5, 500, "net.storage, row 0: sn_mva"),
    (lambda net, value: bs.create_bess_gfm(net, 1, 1, value) or None, 1, 1e-5, "out of scale"),
    slow(generator("sn_mva"), 0.8, 800, "net.sgen, row 0: sn_mva"),
    (generator("fuel_mwh"), 100, 6000, "fuel_mwh is 6000"),
    slow(generator("min_load_percent"), 30, 0.3, "write 30"),
    (generator("droop_percent"), 4, 0.04, "a droop of 0.04 %"),
    slow(store("soc_percent"), 50, 0.5, "soc_percent is 0.5"),
    (lambda net, value: net.update(line=net.line.assign(max_loading_percent=value)), 120, 1.2, "write 120"),
]


@pytest.mark.parametrize(("give", "meant", "typed", "words"), SLIPS)
def test_only_the_slip_is_questioned(give, meant, typed, words):
    net = chain((1.0,))
    assert questions(net, give(net, meant)) == []
    net = chain((1.0,))
    (note,) = questions(net, give(net, typed))
    assert words in note


def test_the_value_is_used_and_the_doubt_is_logged_and_noted(caplog):
    net = equip(chain((0.1,), soc_min_percent=0.2), [(1, 1, 1)], [0])
    with caplog.at_level(logging.WARNING):
        plan = solve(bs.restore, net, outage())
    assert plan.notes.count(caplog.messages[0]) == 1
    assert "soc_min_percent is 0.2" in caplog.messages[0]
    assert net.blackstart["solved"]["settings"]["soc_min_percent"] == 0.2


def test_a_doubt_comes_before_the_refusal_that_it_explains(caplog):
    with pytest.raises(bs.BlackstartError, match="lowest voltage allowed"):
        questions(chain((0.1,), vm_min_pu=95))
    assert "for 95 %, write 0.95" in caplog.text


@pytest.mark.parametrize("name", ["village", slow("ieee123")])
def test_the_examples_raise_no_doubt(name):
    assert questions(getattr(bs.networks, name)(), getattr(bs.networks, f"{name}_scenarios")()) == []
