"""The page in headless Chromium. Plots are read as a person would: against their tick labels."""

import os
import shutil
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import Locator, sync_playwright

from tests.report.test_thin_logs import sparse_log
from tests.support import evaluate

pytestmark = pytest.mark.slow

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
DESKTOP, PHONE = 1100, 375
LABELS = str.maketrans({",": "", "k": "e3", "%": "e-2"})

CENTRES = """elements => elements.map(element => {
    const box = element.getBoundingClientRect();
    return [box.x + box.width / 2, box.y + box.height / 2];
})"""
CORNERS = """path => path.getAttribute("d").slice(1).split(" ").map(pair => {
    const point = new DOMPoint(...pair.split(",")).matrixTransform(path.getScreenCTM());
    return [point.x, point.y];
})"""
COLLIDING_LABELS = """() => [...document.querySelectorAll(".x")].flatMap(axis => {
    const labels = [...axis.children].filter(label => label.offsetWidth);
    const box = index => labels[index].getBoundingClientRect();
    const cut = label => label.scrollWidth > label.clientWidth;
    return labels
        .filter((label, index) => cut(label) || (index && box(index - 1).right > box(index).left))
        .map(label => `${label.closest("section").id}: ${label.textContent}`);
})"""


@pytest.fixture(scope="module")
def tab():
    path = next(filter(None, map(shutil.which, BROWSERS)), None)
    if path is None:
        stop = pytest.fail if "CI" in os.environ else pytest.skip
        stop(f"The page's tests need one of {', '.join(BROWSERS)} on PATH.")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=OFFLINE)
        tab = browser.new_page(offline=True)
        tab.set_default_timeout(60_000)
        yield tab
        browser.close()


@pytest.fixture
def visit(tab, tmp_path):
    """Opens markup as a file. A request for anything else, or any message, fails the test."""
    file, events = tmp_path / "report.html", []
    listeners = {
        "request": lambda request: events.append(request.url),
        "console": lambda message: events.append(message.text),
        "pageerror": lambda error: events.append(error.message),
    }

    def visit(markup):
        file.write_text(markup, encoding="utf-8")
        tab.set_viewport_size({"width": DESKTOP, "height": 800})
        tab.goto(file.as_uri())
        return tab

    for event, listener in listeners.items():
        tab.on(event, listener)
    yield visit
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert events == [file.as_uri()]


def centres(elements: Locator) -> np.ndarray:
    return np.array(elements.evaluate_all(CENTRES))


def scale(labels: Locator, direction: int) -> np.poly1d:
    """From pixels to values. Its slope is the worth of one pixel."""
    values = [float(label.translate(LABELS)) for label in labels.all_text_contents()]
    return np.poly1d(np.polyfit(centres(labels)[:, direction], values, 1))


def assert_shows(pixels, along: np.poly1d, expected):
    assert along(pixels) == pytest.approx(expected, abs=1.5 * abs(along[1]))


def assert_plots(chart: Locator, selector: str, x, y):
    pixels = np.array(chart.locator(selector).evaluate(CORNERS))
    assert_shows(pixels[:, 0], scale(chart.locator(".x span"), 0), x)
    assert_shows(pixels[:, 1], scale(chart.locator(".y span"), 1), y)


def keyed(figure: Locator, name: str) -> str:
    """The class that the legend gives a policy."""
    return figure.locator(".legend [tabindex]", has_text=name).get_attribute("class")


def curves_by_name(report):
    names = [policy.name for policy in report.policies]
    return dict(zip(names, report._plot_data.curves, strict=True))


def test_the_page_fits_the_screen_with_everything_unfolded(visit, any_report):
    page = visit(any_report.to_html())
    page.locator("details").evaluate_all("all => all.forEach(each => each.open = true)")
    for width in (DESKTOP, 700, PHONE):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate(COLLIDING_LABELS) == []


def test_a_phone_shows_revenue_and_verdicts_without_scrolling(visit, sample_report):
    page = visit(sample_report.to_html())
    page.set_viewport_size({"width": PHONE, "height": 800})
    cells = page.locator("#ranking .interval > svg, #comparisons tbody td")
    assert max(cells.evaluate_all("all => all.map(e => e.getBoundingClientRect().right)")) < PHONE


def test_long_names_push_no_column_out_of_sight_on_a_desktop(visit, awkward_report):
    tables = visit(awkward_report.to_html()).locator("#offers .scroll, #budgets .scroll")
    assert tables.evaluate_all("all => all.map(e => e.scrollWidth - e.clientWidth)") == [0] * 4


def test_a_rules_text_pushes_no_column_of_the_ranking_out_of_sight(visit):
    rule = "sql:CASE WHEN resource_group = 'first' THEN '13' ELSE '17' END"
    log = sparse_log().with_columns(resource_group=pl.int_range(3_000).cast(pl.String).str.tail(1))
    report = evaluate(log, [rule, "uniform", "logged"], replicates=20)
    table = visit(report.to_html()).locator("#ranking .scroll")
    assert table.evaluate("e => e.scrollWidth - e.clientWidth") == 0


def test_names_stay_text(visit, awkward_report):
    page = visit(awkward_report.to_html())
    assert page.locator("script, img, u, em, [onclick]").count() == 0
    policies = [policy.name for policy in awkward_report.policies]
    for section, names in {
        "ranking": policies,
        "regret": [name if len(name) < 45 else f"{name[:40]}..." for name in policies],
        "burn-down": [budget.name for budget in awkward_report.budgets],
        "offers": [budget.name for budget in awkward_report.budgets],
        "mix": awkward_report._plot_data.types,
    }.items():
        assert set(page.locator(f"#{section} .name").all_text_contents()) >= set(names)


def test_ten_policies_differ_without_colour(visit, wide_report):
    lines = visit(wide_report.to_html()).locator("#burn-down .legend [tabindex] path")
    dashes = lines.evaluate_all("all => all.map(each => getComputedStyle(each).strokeDasharray)")
    assert len(set(dashes)) == 10


def test_pointing_at_a_policy_fades_the_others(visit, sample_report):
    regret = visit(sample_report.to_html()).locator("#regret")
    regret.locator(".legend [tabindex]", has_text="greedy").hover()
    bright = regret.locator(".frame .line").evaluate_all(
        "all => all.filter(e => getComputedStyle(e).opacity == 1).map(e => e.classList.value)"
    )
    assert bright == [f"line {keyed(regret, 'greedy')}"]


def test_the_ranking_draws_each_interval_against_the_benchmark(visit, sample_report):
    ranking = visit(sample_report.to_html()).locator("#ranking")
    along = scale(ranking.locator(".x span"), 0)
    for policy in sample_report.policies:
        row, revenue = ranking.locator("tbody tr", has_text=policy.name), policy.revenue
        benchmark, middle, dot = centres(row.locator(".interval > svg > *"))[:, 0]
        half = row.locator(".whisker").evaluate("line => line.getBBox().width") / 2
        assert_shows(
            [benchmark, middle - half, dot, middle + half],
            along,
            [sample_report.benchmark.value, revenue.low, revenue.value, revenue.high],
        )


def test_regret_has_its_bands_and_ends_at_the_reported_figure(visit, sample_report):
    regret = visit(sample_report.to_html()).locator("#regret")
    for policy in sample_report.policies:
        table = sample_report.table("regret").filter(policy=policy.name).drop("policy")
        steps, value, low, high = np.insert(table.to_numpy().T, 0, 0, axis=1)
        css = keyed(regret, policy.name)
        assert_plots(regret, f".frame .line.{css}:not(.event)", steps, value)
        assert_plots(regret, f".band.{css}", [*steps, *steps[::-1]], [*low, *high[::-1]])
        assert value[-1] == pytest.approx(policy.regret.value)


def test_plots_run_over_the_logs_dates(visit, campaign_report):
    """The window runs from 18:00 on 7 January for a week, and its arrivals come evenly."""
    regret = visit(campaign_report.to_html()).locator("#regret")
    labels = regret.locator(".x span")
    days = [int(label.removesuffix(" Jan")) for label in labels.all_text_contents()]
    along = np.poly1d(np.polyfit(centres(labels)[:, 0], days, 1))
    pixels = np.array(regret.locator(f".frame .line.{keyed(regret, 'ucb')}").evaluate(CORNERS))
    assert_shows(pixels[:, 0], along, np.linspace(7.75, 14.75, 51))


def test_the_switch_is_marked_at_its_step(visit, sample_report):
    regret = visit(sample_report.to_html()).locator("#regret")
    marks = centres(regret.locator(f".frame .switch.{keyed(regret, 'ulwe')}"))
    assert_shows(marks[:, 0], scale(regret.locator(".x span"), 0), [12_345])


def test_what_is_unknown_is_not_drawn_and_no_bound_is_an_arrow(visit, unbounded_report):
    page = visit(unbounded_report.to_html())
    rows = page.locator("#ranking tbody tr")
    shapes = {
        name: rows.filter(has_text=name).locator(".interval :is(line, path, circle)").count()
        for name in ("logged", "ulwe", "greedy")
    }
    assert shapes == {"logged": 3, "ulwe": 2, "greedy": 0}
    regret = page.locator("#regret")
    assert regret.locator(".band").get_attribute("class") == f"band {keyed(regret, 'logged')}"
    assert regret.locator(f".frame .{keyed(regret, 'greedy')}").count() == 0


def test_each_budget_burns_down_as_it_is_used(visit, sample_report):
    figure = visit(sample_report.to_html()).locator("#burn-down")
    steps = [0, *sample_report._plot_data.marks]
    assert figure.locator(".chart").count() == 3
    for name, curves in curves_by_name(sample_report).items():
        for budget, used in zip(sample_report.budgets, curves.used.T, strict=True):
            if budget.capacity is not None:
                left = np.minimum([1, *(1 - used / budget.capacity)], 1)
                chart = figure.locator(".panel", has_text=budget.name)
                assert_plots(chart, f".{keyed(figure, name)}", steps, left)


def test_the_mix_stacks_the_types_from_the_top(visit, sample_report):
    marks = sample_report._plot_data.marks
    early = np.minimum(marks, marks[len(marks) // 2])
    arrived = np.outer(early, [0.1, 0.2, 0.3, 0.4]) + np.outer(marks - early, [0.4, 0.3, 0.2, 0.1])
    report = replace(sample_report, _plot_data=replace(sample_report._plot_data, arrived=arrived))
    mix = visit(report.to_html()).locator("#mix")
    bands = np.array([band.evaluate(CORNERS) for band in mix.locator(".layer").all()])
    floors = bands[:, : bands.shape[1] // 2, 1]
    along = scale(mix.locator(".y span"), 1)
    assert_shows(floors[:, 0], along, [0.9, 0.7, 0.4, 0])
    assert_shows(floors[:, -1], along, [0.6, 0.3, 0.1, 0])
    assert mix.locator(".tag").all_text_contents() == ["1", "2", "3", "4"]
    for order, (x, y) in enumerate(centres(mix.locator(".tag"))):
        above = [y < np.interp(x, bands[0, : len(floor), 0], floor) for floor in floors]
        assert above.index(True) == order


def test_surviving_candidates_start_from_all_of_them(visit, sample_report):
    figure = visit(sample_report.to_html()).locator("#surviving")
    alive = curves_by_name(sample_report)["ulwe"].surviving
    assert_plots(figure, ".frame .line", [0, *sample_report._plot_data.marks], [1, *alive])


def test_the_logged_policy_has_one_bar_of_its_rows_at_weight_one(visit, bare_report):
    chart = visit(bare_report.to_html()).locator("#weights")
    x, y = np.array(chart.locator(".bar").evaluate(CORNERS)).T
    assert chart.locator(".x span").all_text_contents() == ["1/2", "1", "2", "4"]
    _, one, two, _ = centres(chart.locator(".x span"))[:, 0]
    assert one < x.min() < x.max() < two
    assert chart.locator(".y span").all_text_contents() == ["1", "10", "100", "1k"]
    powers = np.poly1d(np.polyfit(centres(chart.locator(".y span"))[:, 1], range(4), 1))
    assert_shows(y.min(), powers, np.log10(bare_report.rows))


def test_the_sweep_plots_each_revenue_over_its_value(visit, sample_report):
    figure = visit(sample_report.to_html()).locator("#sweep")
    labels, along = figure.locator(".x span"), scale(figure.locator(".y span"), 1)
    assert labels.all_text_contents() == ["0.5", "1", "2"]
    for point in sample_report.sweep:
        css, place = keyed(figure, point.policy), [0.5, 1, 2].index(point.value)
        x, y = centres(figure.locator(f".dot.{css}"))[place]
        (_, low), (_, high) = figure.locator(f".whisker.{css}").nth(place).evaluate(CORNERS)
        assert np.abs(centres(labels)[:, 0] - x).argmin() == place
        assert_shows([y, low, high], along, list(vars(point.revenue).values()))


def test_in_a_notebook_neither_side_restyles_the_other(visit, awkward_report):
    notebook = "<meta charset=utf-8><style>h1 { color: red }</style><h1>Notebook</h1>"
    page = visit(notebook + awkward_report._repr_html_())
    frame = page.frame_locator("iframe")
    heading = frame.locator("h1")
    assert frame.locator(".answer").text_content() == awkward_report.answer
    assert heading.evaluate("each => getComputedStyle(each).color") != "rgb(255, 0, 0)"
    assert page.evaluate("getComputedStyle(document.body).maxWidth") == "none"
