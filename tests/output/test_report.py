"""The report in a real browser."""

import re
import shutil

import pytest
from playwright.sync_api import sync_playwright

import pp_blackstart as bs
from tests.helpers.feeders import chain, equip, named_study, outage, priced_study, solve

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
NAME = "<script>alert(1)</script>"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    bs.write_report(named_study(), path)
    return path


def test_the_report_opens_with_what_to_buy_and_holds_no_markup_of_the_users(report):
    page = report.read_text(encoding="utf-8")
    headings = [
        "What to buy",
        "What that achieves",
        "Cranking path",
        "Charts",
        "Switching order",
        "AC check",
        "Assumptions",
    ]
    places = [page.index(f"<h2>{heading}</h2>") for heading in headings]
    assert places == sorted(places)
    assert NAME not in page and "<i>" not in page
    assert "12 of 12" in page


@pytest.mark.skipif(BROWSER is None, reason="no Chromium is on the PATH")
def test_the_report_works_offline_in_chromium(report):
    requests, complaints = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER, args=OFFLINE)
        page = browser.new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.on("dialog", complaints.append)
        page.goto(report.as_uri())

        def colours():
            return page.eval_on_selector_all("#map polyline", "lines => lines.map(line => line.getAttribute('stroke'))")

        at_start = colours()
        page.fill("#step", "3")
        later, charts = colours(), page.inner_text("#charts")
        assert (page.inner_text("#time")[:6], page.inner_text("#events")) == ("45 min", "grid is back")
        page.select_option("#scenario", label="prompt")
        assert len({tuple(at_start), tuple(later), tuple(colours())}) == 3
        assert page.inner_text("#charts") != charts
        assert f"Battery at {NAME}" in page.inner_text("#order")
        assert f"bus {NAME}" in page.inner_text("table >> nth=0")
        assert page.locator("script").count() == 2
        browser.close()
    assert (requests, complaints) == ([report.as_uri()], [])


def test_the_report_names_each_critical_load_and_when_it_comes_on(tmp_path):
    """The grid reaches one more segment in each step after its return, and a fault keeps the last one dark."""
    net = chain((0.1, 0.3), (0.2,), (0.05,))
    net.load["name"] = ["Mill & <b>Co</b>", "Homes", None, "Pumps"]
    scenarios = [bs.Scenario("short", 0.5, 0), bs.Scenario("storm", 0.5, 30, damage=["segment[3]"])]
    solve(bs.restore, net, scenarios)
    bs.write_report(net, tmp_path / "report.html")
    table = re.search(r'id="critical">.*?</thead>(.*?)</table>', (tmp_path / "report.html").read_text("utf-8"), re.S)
    assert [re.findall(r"<td[^>]*>(.*?)</td>", row) for row in table[1].strip().splitlines()] == [
        ["Pumps", "3", "S3", "0.050", "45", "never", "90", "storm"],
        ["load 2", "2", "S2", "0.200", "30", "60", "60", "no scenario"],
        ["Mill &amp; &lt;b&gt;Co&lt;/b&gt;", "1", "S1", "0.100", "15", "45", "45", "no scenario"],
    ]


@pytest.mark.slow
def test_the_report_counts_each_new_switch_once_and_says_what_stays_dark(tmp_path):
    def page(net, scenarios):
        solve(bs.allocate, net, scenarios, gap=0.5)
        bs.write_report(net, tmp_path / "report.html")
        return (tmp_path / "report.html").read_text("utf-8")

    net = chain((0.1,), (0.1,), (0.1,), budget_mva=1, bess_min_mva=1)
    net.switch = net.switch.iloc[:0]
    bs.create_segments(net, n_segments=3)
    whole = page(net, [bs.Scenario("calm", 1, 15)])
    assert [whole.count(f"<td>{kind} switch</td>") for kind in ("Smart", "Ordinary")] == [1, 2]
    assert "1 smart switch and 2 ordinary switches" in whole
    assert "still dark at the end" not in whole
    storm = page(net, [bs.Scenario("calm", 0.5, 15), bs.Scenario("storm", 0.5, 15, load=1.5, damage=["segment[3]"])])
    assert "Load is still dark at the end of storm: up to 0.15 MW." in storm


@pytest.mark.skipif(BROWSER is None, reason="no Chromium is on the PATH")
def test_the_first_screen_has_the_decision_and_its_placeholders(tmp_path):
    net, scenarios = priced_study(price_per_ssw=None, currency="<b>€")
    net.bus.loc[1, "name"] = net.load.loc[0, "name"] = NAME
    solve(bs.allocate, net, scenarios)
    bs.write_report(net, tmp_path / "case.html")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER, args=OFFLINE)
        page = browser.new_page(viewport={"width": 1280, "height": 720})
        page.goto((tmp_path / "case.html").as_uri())
        box, text = page.locator("#decision").bounding_box(), page.inner_text("#decision")
        assert box["y"] + box["height"] < 720
        assert text.startswith(f"Buy 1 battery (0.5 MVA and 1 MWh, at {NAME}) and 1 smart switch for 280,000 <b>€*.")
        assert "price_per_ssw=50000" in page.inner_text(".placeholders")
        assert page.locator("#equipment td:last-child").all_inner_texts() == ["230,000", "50,000"]
        first = page.locator("#gains tbody tr").first.locator("td").all_inner_texts()
        assert (first[0], first[4:]) == (f"{NAME} (critical)", ["75", "2", "2.4", "68,333"])
        browser.close()


@pytest.mark.parametrize(
    ("call", "priced"), [(bs.restore, True), pytest.param(bs.allocate, False, marks=pytest.mark.slow)]
)
def test_the_users_own_equipment_is_listed_once_and_priced_only_by_restore(tmp_path, call, priced):
    net = equip(chain((0.2,), budget_mva=1, budget_mwh=1), [(1, 1, 1)], [0])
    solve(call, net, outage(30))
    bs.write_report(net, tmp_path / "report.html")
    table = re.search(r'id="equipment">(.*?)</table>', (tmp_path / "report.html").read_text("utf-8"), re.S)[1]
    rows = [re.findall(r"<td[^>]*>(.*?)</td>", row) for row in table.strip().splitlines()[1:]]
    assert [(row[0], row[4]) for row in rows] == [("Battery", "your own"), ("Smart switch", "your own")]
    assert ("Price" in table) == priced
