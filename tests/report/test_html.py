"""What the page says. How it looks, and what its plots show, is tested in a browser."""

import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree.ElementTree import Element, TreeBuilder

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from replay.report.html import axis, words
from replay.report.policy_results import Estimate
from replay.report.results import Comparison


class StrictParser(HTMLParser):
    """Fails on a tag that is closed out of turn, which a browser would forgive."""

    VOID = frozenset({"meta", "link", "wbr"})

    def __init__(self):
        super().__init__()
        self.tree = TreeBuilder()

    def handle_starttag(self, tag, attrs):
        self.tree.start(tag, dict(attrs))
        if tag in self.VOID:
            self.tree.end(tag)

    def handle_endtag(self, tag):
        assert self.tree.end(tag).tag == tag

    def handle_data(self, data):
        self.tree.data(data)


def parse(markup: str) -> Element:
    parser = StrictParser()
    parser.feed(markup)
    return parser.tree.close()


def section(report, name: str) -> Element:
    return parse(report.to_html()).find(f".//section[@id='{name}']")


def text(element: Element) -> str:
    return " ".join("".join(element.itertext()).split())


def rows(element: Element) -> list[list[str]]:
    return [[text(cell) for cell in row] for row in element.findall(".//tbody/tr")]


def numbers(cell: str) -> list[float]:
    return [float(each) for each in re.findall(r"-?[\d.]+", cell.replace(",", ""))]


def about(estimate: Estimate, within: float):
    return pytest.approx([estimate.value, estimate.low, estimate.high], abs=within)


def with_plot_data(report, **changes):
    return replace(report, _plot_data=replace(report._plot_data, **changes))


def test_the_page_leads_with_the_answer_and_ends_with_the_command(any_report):
    page = parse(any_report.to_html())
    heading, answer = text(page.find(".//h1")), page.find(".//p[@class='answer']")
    if answer is None:
        assert heading == any_report.answer
    else:
        assert heading.startswith(("Ship ", "Hold", "Collect more data: "))
        assert text(answer) == any_report.answer
    first, *_, last = page.findall(".//section")
    assert first.get("id") == "ranking"
    provenance = any_report._plot_data.provenance
    assert "".join(last.find("pre").itertext()) == provenance.command
    assert [text(fact) for fact in last.iter("dd")] == list(provenance.facts.values())


def test_the_page_refers_to_nothing_outside_itself(any_report):
    page = parse(any_report.to_html())
    places = {"data:,", *(f"#{each.get('id')}" for each in page.iter("section"))}
    assert {each.get("href") for each in page.findall(".//*[@href]")} <= places
    assert page.findall(".//*[@src]") == page.findall(".//script") == []
    assert not re.search(r"url\(|@import", page.find(".//style").text)


def test_no_python_value_shows_through(any_report):
    assert not re.findall(r"\b(?:nan|inf|None|np\.\w+)\b", any_report.to_html())


def test_the_file_is_the_same_page_in_utf8(sample_report, tmp_path):
    sample_report.to_html(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text(encoding="utf-8") == sample_report.to_html()


def test_warnings_follow_the_ranking(bare_report):
    warnings = parse(bare_report.to_html()).findall(".//section")[1]
    first, *following = bare_report.warnings
    (shown,) = (text(item) for item in warnings.iter("li"))
    assert shown.startswith(f"{first.code} {first.message}")
    assert all(each.code in shown for each in following)


def test_the_ranking_has_each_policys_figures_best_first(sample_report):
    best_first = sorted(sample_report.policies, key=lambda each: each.revenue.value, reverse=True)
    assert best_first != list(sample_report.policies)
    for row, policy in zip(rows(section(sample_report, "ranking")), best_first, strict=True):
        name, revenue, _, change, clicks, regret, ratio, effective = row
        if policy.over_baseline is not None:
            assert change.startswith(f"{policy.over_baseline.value:+.0%}")
        assert name == policy.name
        assert numbers(revenue) == about(policy.revenue, 0.5)
        assert numbers(clicks) == about(policy.clicks, 0.5)
        assert numbers(regret) == about(policy.regret, 0.5)
        assert numbers(ratio) == about(policy.competitive_ratio, 0.005)
        assert numbers(effective) == [round(policy.effective_sample_size)]


def test_missing_bounds_and_estimates_are_spelled_out(unbounded_report):
    revenue = {row[0]: row[1] for row in rows(section(unbounded_report, "ranking"))}
    assert revenue["logged"].endswith("to ∞")
    assert revenue["greedy"] == "n/a"


def test_a_pair_is_turned_to_put_the_better_policy_first(sample_report):
    pair = Comparison("logged", "greedy", Estimate(-900, -1200, -700), "b", None)
    others = [each for each in sample_report.comparisons if {each.a, each.b} != {pair.a, pair.b}]
    table = rows(section(replace(sample_report, comparisons=(pair, *others)), "comparisons"))
    expected = ["greedy against logged", "greedy earns more", "900 700 to 1,200"]
    assert expected in [row[:3] for row in table]


def test_budgets_have_their_shadow_prices_dearest_first(sample_report):
    *limited, unlimited = rows(section(sample_report, "budgets"))
    assert unlimited[:3] == ["newsletter", "unlimited clicks", ""]
    budgets = [each for each in sample_report.budgets if each.capacity is not None]
    budgets.sort(key=lambda each: each.shadow_price.value, reverse=True)
    for (name, capacity, price, *_), budget in zip(limited, budgets, strict=True):
        assert (name, capacity) == (budget.name, f"{budget.capacity:.0f} clicks")
        assert numbers(price) == about(budget.shadow_price, 0.005)


def test_each_policys_use_is_under_its_own_name(sample_report):
    budgets = section(sample_report, "budgets")
    headers = [text(cell) for cell in budgets.find(".//thead/tr")]
    table = {row[0]: dict(zip(headers, row, strict=True)) for row in rows(budgets)}
    for policy in sample_report.policies:
        for use in policy.resources:
            share = [100 * use.used / use.capacity] if use.capacity else []
            shown = numbers(table[use.name][policy.name])
            assert shown == pytest.approx([use.used, *share], abs=0.5)


def test_the_sweep_table_has_every_point(sample_report):
    shown = {(row[0], float(row[1])): row[2:] for row in rows(section(sample_report, "sweep"))}
    assert len(shown) == len(sample_report.sweep) == 9
    for point in sample_report.sweep:
        spend, revenue, regret, _, benchmark = map(numbers, shown[point.policy, point.value])
        assert spend == [pytest.approx(point.spend, abs=0.5)]
        assert revenue == about(point.revenue, 0.5)
        assert regret == about(point.regret, 0.5)
        assert benchmark == about(point.benchmark, 0.5)


def test_a_sweep_over_text_keeps_its_order_and_says_who_is_left_out(sample_report):
    values = ["paper", "<b>calibrated</b>"]
    points = [replace(sample_report.sweep[0], parameter="rules", value=each) for each in values]
    sweep = section(replace(sample_report, sweep=tuple(points)), "sweep")
    assert [text(label) for label in sweep.find(".//div[@class='x']")] == values
    assert [row[1] for row in rows(sweep)] == values
    assert "Policies without the parameter “rules” are left out." in text(sweep)


@pytest.mark.slow
def test_long_tables_fold_but_lose_nothing(wide_report):
    budgets = section(wide_report, "budgets")
    assert len(rows(budgets.find("div"))) == 12
    assert sorted(row[0] for row in rows(budgets)) == sorted(f"offer-{n}" for n in range(80))
    assert len(rows(section(wide_report, "comparisons"))) == 45
    assert len(section(wide_report, "burn-down").findall(".//div[@class='chart']")) == 80


def test_offers_are_percentages_of_a_types_arrivals(sample_report):
    offers = np.zeros((4, 4))
    offers[0], offers[2] = [100, 0, 300, 0], [0, 1, 0, 0]
    curves = tuple(replace(each, offers=offers) for each in sample_report._plot_data.curves)
    arrived = np.outer(sample_report._plot_data.marks, [400, 0, 1000, 2]) / sample_report.rows
    report = with_plot_data(sample_report, curves=curves, arrived=arrived)
    assert rows(section(report, "offers").find(".//table")) == [
        ["cashback", "25", "", "", ""],
        ["free-shipping", "", "", "", ""],
        ["gift-card", "75", "", "", ""],
        ["newsletter", "", "", "", ""],
        ["no offer", "", "", "100", "100"],
    ]


def test_pooled_resources_and_types_still_add_up(wide_report):
    offers = section(wide_report, "offers")
    assert "The 5 rarest types are pooled" in text(offers)
    for table in offers.iter("table"):
        shares = np.array([[float(cell or 0) for cell in row[1:]] for row in rows(table)])
        assert shares.sum(axis=0) == pytest.approx(np.full(16, 100), abs=len(shares) / 2)


def test_live_offers_are_not_divided_by_one_runs_arrivals(live_report):
    other = with_plot_data(live_report, arrived=live_report._plot_data.arrived * [1.2, 0.9])
    assert rows(section(other, "offers")) == rows(section(live_report, "offers"))


def test_a_type_is_numbered_once(sample_report):
    report = with_plot_data(sample_report, types=("1: young", "2: old", "city=3: north", "4"))
    names = section(report, "mix").findall(".//li/span")
    assert [text(name) for name in names] == ["young", "old", "city=3: north", "4"]


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("burn-down", "No resource has a limited capacity"),
        ("mix", "All customers are one type"),
        ("surviving", "No policy here keeps a set of candidates"),
    ],
)
def test_a_missing_plot_says_why(bare_report, name, reason):
    missing = section(bare_report, name)
    assert missing.find("figure") is None
    assert reason in text(missing)


def test_characters_that_a_browser_would_drop_or_obey_are_spelled_out(bare_report):
    page = replace(bare_report, answer="a\x00b\u202ec\ud800").to_html()
    assert text(parse(page).find(".//h1")) == r"a\x00b\u202ec\ud800"


def test_the_notebook_gets_the_same_sections_in_a_sandboxed_frame(awkward_report):
    frame = parse(awkward_report._repr_html_()).find("iframe")
    assert frame.get("sandbox") == ""
    framed, page = parse(frame.get("srcdoc")), parse(awkward_report.to_html())
    assert text(framed.find(".//main")) == text(page.find(".//main"))
    assert framed.findall(".//a") == []


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=3), st.integers(-4, 3))
def test_an_axis_covers_its_values_and_its_labels_are_true(wholes, power):
    values = [whole * 10.0**power for whole in wholes]
    suffixes = str.maketrans({",": "", "k": "e3", "M": "e6", "B": "e9", "T": "e12"})
    for made in axis.rounded([*values, np.inf]), axis.covering([*values, np.nan], 5, ""):
        slack = 1e-4 * (made.high - made.low)
        assert made.low - slack <= min(values) <= max(values) <= made.high + slack
        assert len(made.ticks) >= 2
        for value, label in made.ticks:
            assert float(label.translate(suffixes)) == pytest.approx(value, rel=0, abs=slack)


def test_counts_and_shares_read_well():
    assert [words.counted(n, "click") for n in (1.2, 1204)] == ["1 click", "1,204 clicks"]
    assert [words.amount(n) for n in (0.999, 2.54, 1204.4)] == ["1", "2.5", "1,204"]
    assert [words.percent(n) for n in (0, 0.001, -0.001, 0.5)] == ["0%", "<1%", "0%", "50%"]
