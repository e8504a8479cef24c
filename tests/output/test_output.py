"""Figures, geodata and the switching order."""

import copy
import csv
import json

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import openpyxl
import pandapower as pp
import pandapower.networks as stock
import pytest
from matplotlib.colors import to_hex
from PIL import Image

import pp_blackstart as bs
from pp_blackstart.output.scenario_view import COLOURS, DEAD_COLOUR, GRID_COLOUR
from tests.helpers.feeders import chain, equip, named_study, outage, solve

SCENARIO = "<i>$a_$"


@pytest.fixture(scope="module")
def net():
    return named_study()


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def line_colours(ax):
    return [to_hex(colour).upper() for colour in ax.collections[0].get_colors()]


def test_each_island_keeps_its_colour_until_it_merges(net):
    # Lines 0 to 2 are switched at their first bus and live with their second, and line 3 lies inside the last segment.
    first, second, dead = COLOURS[0], COLOURS[1], DEAD_COLOUR
    expected = {
        0: [first, dead, second, second],
        1: [first, second, second, second],
        2: [first] * 4,
        5: [GRID_COLOUR] * 4,
    }
    for step, colours in expected.items():
        figure, ax = plt.subplots()
        assert bs.plot_cranking_path(net, SCENARIO, step, ax=ax) is figure
        assert line_colours(ax) == colours
    labels = {text.get_text() for text in ax.get_legend().get_texts()}
    assert labels >= {"grid", "battery", "smart switch", "switch", "critical load", "dead"}


def test_the_panel_has_the_steps_in_which_something_switches(net):
    figure = bs.plot_cranking_path(net, SCENARIO)
    figure.canvas.draw()
    titles = [ax.get_title("left") for ax in figure.axes if ax.collections]
    assert [title.split()[0] for title in titles] == ["0", "15", "30", "45", "60"]
    assert "grid is back" in titles[3]


def test_the_animation_has_a_frame_for_each_step(net, tmp_path):
    bs.animate_cranking_path(net, SCENARIO, tmp_path / "path.gif")
    with Image.open(tmp_path / "path.gif") as image:
        assert image.n_frames == 6


def test_charts_show_the_tables_values_and_have_units(net):
    batteries, segments = (net[name].query("scenario == @SCENARIO") for name in ("res_bs_bess", "res_bs_segment"))
    charts = (bs.plot_restored_load, bs.plot_voltage, bs.plot_state_of_charge, bs.plot_frequency)
    load, voltage, charge, frequency = (chart(net, SCENARIO).axes[0] for chart in charts)
    sizes, security = (chart(net).axes[0] for chart in (bs.plot_allocation, bs.plot_frequency_security))
    top = max(area.get_paths()[0].vertices[:, 1].max() for area in load.collections)
    assert top == pytest.approx(1000 * segments.groupby("step")[["critical_mw", "other_mw"]].sum().sum(axis=1).max())
    assert (
        voltage.collections[0].get_paths()[0].vertices[:, 1].min()
        == net.res_bs_bus.query("scenario == @SCENARIO").vm_a_pu.min()
    )
    assert charge.lines[1].get_ydata()[1:].tolist() == batteries.query("bess_gfm == 1").soc_percent.tolist()
    assert sorted(frequency.lines[2].get_xdata()) == [30, 60]
    assert [bar.get_width() for bar in sizes.patches] == [1, 1.5, 1, 1]
    assert len(security.lines[0].get_xdata()) == 12
    for ax in (load, voltage, charge, frequency, security):
        ax.figure.canvas.draw()
        assert ax.get_xlabel().endswith(")") and ax.get_ylabel().endswith(")")


def test_a_layout_gives_each_bus_a_place_of_its_own_and_is_never_degrees(net, tmp_path):
    paths = bs.cranking_paths(net, SCENARIO)
    assert paths.crs is None
    assert len({point for line in paths.geometry for point in line.coords}) == len(net.bus)
    assert (paths.energized_min.tolist(), paths.island.tolist()) == ([0, 15, 0, 0], [1, 3, 3, 3])
    bs.write_gis(net, SCENARIO, tmp_path / "plan.gpkg")
    back = gpd.read_file(tmp_path / "plan.gpkg", layer="buses")
    assert back.crs is None or not back.crs.is_geographic
    with pytest.raises(bs.BlackstartError, match="takes GeoJSON for degrees"):
        bs.write_gis(net, SCENARIO, tmp_path / "plan.geojson")
    with pytest.raises(bs.BlackstartError, match="has no coordinates"):
        bs.cranking_paths(net, SCENARIO, crs=4326)
    assert [path.name for path in tmp_path.iterdir()] == ["plan.gpkg"]


def test_projected_coordinates_become_degrees_only_by_their_stated_system(net, tmp_path):
    net = copy.deepcopy(net)
    net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": [500_000, 100 * k]}) for k in range(len(net.bus))]
    with pytest.raises(bs.BlackstartError, match="no longitudes and latitudes"):
        bs.cranking_paths(net, SCENARIO, crs="EPSG:4326")
    bs.write_gis(net, SCENARIO, tmp_path / "plan.gpkg", crs="EPSG:32632")
    buses = gpd.read_file(tmp_path / "plan.gpkg", layer="buses")
    assert (buses.crs.to_epsg(), buses.geometry[0].coords[0]) == (32632, (500_000, 0))
    net["crs"] = "EPSG:32632"
    bs.write_gis(net, SCENARIO, tmp_path / "plan.geojson")
    back = gpd.read_file(tmp_path / "plan.geojson")
    assert back.layer.value_counts().to_dict() == {"buses": 5, "lines": 4, "switches": 3, "batteries": 2}
    assert back.geometry[0].coords[0] == pytest.approx((9, 0))


@pytest.mark.slow
def test_a_geopackage_puts_oberrhein_on_the_upper_rhine(tmp_path):
    net = stock.mv_oberrhein()
    bs.configure(net, n_steps=3)
    solve(bs.allocate, net, outage(load=0.5), gap=0.9)
    bs.write_gis(net, "only", tmp_path / "plan.gpkg", crs="EPSG:4326")
    layers = {
        name: gpd.read_file(tmp_path / "plan.gpkg", layer=name) for name in ("buses", "lines", "switches", "batteries")
    }
    for layer in layers.values():
        assert layer.crs.to_epsg() == 4326
        assert layer.total_bounds == pytest.approx([7.8, 48.4, 7.8, 48.4], abs=0.15)
    drawn_km = layers["lines"].to_crs(32632).length.sum() / 1000
    assert drawn_km == pytest.approx(net.line.length_km.sum(), rel=0.1)
    assert layers["batteries"].sn_mva.sum() == pytest.approx(net.res_bess_gfm.sn_mva.sum())
    assert 0 < layers["lines"].energized_min.count() < len(net.line)


def test_the_switching_order_can_be_followed(net):
    order = bs.switching_order(net, SCENARIO)
    assert order.number.tolist() == list(range(1, len(order) + 1))
    set_points, order = order[order.action == "set output"], order[order.action != "set output"]
    planned = net.res_bs_bess.query("scenario == @SCENARIO").set_index(["bess_gfm", "step"])
    assert set_points.time_min.tolist()[:4] == [30, 30, 60, 60]
    for row in set_points.itertuples():
        battery, (_, mw, _, _, hz, _) = planned.loc[row.element, row.time_min // 15], row.detail.split()
        assert (float(mw), float(hz)) == pytest.approx((battery.filter(regex="^p_").sum(), battery.f_hz), abs=6e-3)
    assert order[["time_min", "action", "device", "island"]].to_numpy().tolist() == [
        [0, "open", "=SUM(A1)", ""],
        [0, "open", "switch 1", ""],
        [0, "open", "switch 2", ""],
        [0, "start", "Battery at <script>alert(1)</script>", "island S1"],
        [0, "start", "Battery at 3", "island S3"],
        [15, "close", "switch 2", "island S3"],
        [30, "synchronize and close", "switch 1", "island S1"],
        [45, "confirm", "grid is back", "grid"],
        [60, "synchronize and close", "=SUM(A1)", "grid"],
        [90, "stop", "Battery at <script>alert(1)</script>", ""],
        [90, "stop", "Battery at 3", ""],
        [90, "report", "the net", ""],
    ]
    assert order.adds_mw[3:6].tolist() == pytest.approx([0.2, 0.1, 0.25])
    assert order.island_load_mw[5:7].tolist() == pytest.approx([0.35, 0.55])


def test_names_stay_text_in_spreadsheets(net, tmp_path):
    for name in ("order.csv", "order.xlsx"):
        bs.write_switching_order(net, tmp_path / name)
    with (tmp_path / "order.csv").open(encoding="utf-8-sig", newline="") as file:
        assert next(csv.DictReader(file))["device"] == "'=SUM(A1)"
    sheets = openpyxl.load_workbook(tmp_path / "order.xlsx").worksheets
    assert len(sheets) == 3
    assert (sheets[0]["E2"].value, sheets[0]["E2"].data_type) == ("=SUM(A1)", "s")


def test_a_playbook_is_the_trunk_and_then_one_branch():
    net = named_study(foresight=False)
    book, columns = bs.playbooks(net), ["time_min", "action", "device"]
    assert book.branch.unique().tolist() == [
        "while the grid is out",
        "if the grid is back by 0 min",
        "if the grid is back by 45 min",
    ]
    for scenario, back in ((SCENARIO, 45), ("prompt", 0)):
        trunk = book[
            (book.branch == "while the grid is out")
            & ((book.time_min < back) | book.action.isin(["open", "disconnect"]))
        ]
        followed = np.vstack([trunk[columns], book.loc[book.branch == f"if the grid is back by {back} min", columns]])
        assert followed.tolist() == bs.switching_order(net, scenario)[columns].to_numpy().tolist()


@pytest.mark.slow
def test_a_playbook_has_one_branch_for_each_step_of_return():
    net = equip(chain((0.2,), step_min=0.1, n_steps=9), [(1, 1, 1)], [0])
    solve(bs.restore, net, [bs.Scenario(str(x), 1 / 3, x) for x in (0.25, 0.3, 0.7)], foresight=False)
    confirmed = bs.playbooks(net).query("action == 'confirm'").branch.tolist()
    assert confirmed == ["if the grid is back by 0.3 min", "if the grid is back by 0.7 min"]


def test_the_order_names_damage_and_curtailment_and_the_chart_the_true_return():
    net = equip(chain((0.1,), (0.1,), pv_delay_min=0), [(1, 1, 1)], [0])
    net.line.loc[1, "name"] = "Mill Lane"
    pp.create_sgen(net, 1, 0.5)
    solve(bs.restore, net, outage(15, pv=1, damage={"line[1]": 20, "segment[0]": 45}))
    order = bs.switching_order(net).set_index("action")
    assert order.loc["release", ["time_min", "device"]].to_numpy().tolist() == [
        [30, "line Mill Lane"],
        [45, "segment grid"],
    ]
    assert order.loc[["limit"]].iloc[0].detail == f"to {net.res_bs_segment.query('step == 0').pv_mw.sum():.4g} MW"
    assert bs.plot_voltage(net, "only").axes[0].lines[-1].get_xdata() == [45, 45]


def test_lines_with_coordinates_place_buses_that_have_none(net):
    net = copy.deepcopy(net)
    net.line["geo"] = [
        f'{{"type": "LineString", "coordinates": [[{k}, 7], [{k + 0.5}, 9], [{k + 1}, 7]]}}' for k in range(4)
    ]
    assert bs.cranking_paths(net, SCENARIO).total_bounds.tolist() == [0, 7, 4, 9]


def test_a_stale_plan_is_not_drawn(net):
    net = copy.deepcopy(net)
    pp.toolbox.create_continuous_bus_index(net, start=1)
    for call in (bs.plot_cranking_path, bs.cranking_paths, bs.switching_order, bs.plot_voltage):
        with pytest.raises(bs.BlackstartError, match="stale"):
            call(net, SCENARIO)
