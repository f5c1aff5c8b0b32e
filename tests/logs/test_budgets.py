"""The budgets file, however it was saved."""

import math
import re

import pandas as pd
import polars as pl
import pytest
import xlsxwriter

from replay.logs.budgets.budget_table import read_budgets
from replay.logs.budgets.terms import Offering
from replay.logs.catalogue import Catalogue
from replay.utils.errors import InputError
from tests.logs.support import write

RESOURCES = ("007", "Café", "Spring sale")
HEADER = "resource,revenue,capacity\n"
CLEAN = HEADER + "Spring sale,1.5,3000\n007,0.25,\nCafé,2,12\n"
CELLS = [
    HEADER.strip().split(","),
    ["Spring sale", 1.5, 3000],
    ["007", 0.25, None],
    ["Café", 2, 12],
]


def budgets_for(source, resources, default=None):
    return read_budgets(source, Offering(Catalogue(tuple(resources)), default))


def assert_clean(budgets):
    assert budgets.revenue.tolist() == [0.25, 2, 1.5]
    assert budgets.capacity.tolist() == [math.inf, 12, 3000]
    assert not budgets.impressions.any()
    assert not budgets.warnings


SAME = {
    "clean": CLEAN,
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "code page": CLEAN.encode("cp1252"),
    "german": CLEAN.replace(",", ";").replace(".", ",").replace("3000", "3.000"),
    "thousands and currency": CLEAN.replace("3000", '"3,000"').replace("1.5", "$1.50"),
    "title and empty rows": f"Budgets,,\nExported,today\n\n{CLEAN},,\n\n",
    "case and spaces": CLEAN.upper().replace(",", " , "),
    "unlimited in words": CLEAN.replace("0.25,", "0.25,Unlimited"),
    "money": "resource,revenue,budget\nSpring sale,1.5,4500\n007,0.25,\nCafé,2,24\n",
}


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("kind", SAME)
def test_reads_like_the_clean_file(kind, tmp_path):
    assert_clean(budgets_for(write(tmp_path / "budgets.csv", SAME[kind]), RESOURCES))


def test_tables_in_memory_and_parquet(tmp_path):
    rows = [dict(zip(CELLS[0], row, strict=True)) for row in CELLS[1:]]
    pl.DataFrame(rows).write_parquet(tmp_path / "budgets.parquet")
    for source in (rows, pd.DataFrame(rows), tmp_path / "budgets.parquet"):
        assert_clean(budgets_for(source, RESOURCES))


def workbook(path, cells, change=lambda sheet: None):
    with xlsxwriter.Workbook(path) as book:
        book.add_worksheet("About").write(0, 0, "Agreed with finance")
        sheet = book.add_worksheet("Plan")
        sheet.write(0, 1, "Budgets for spring")
        for index, row in enumerate(cells):
            sheet.write_row(2 + index, 1, row)
        change(sheet)
    return path


def test_workbook(tmp_path):
    path = tmp_path / "budgets.xlsx"
    assert_clean(budgets_for(workbook(path, CELLS), RESOURCES))
    workbook(path, [CELLS[0], [7, 1.23456789012e-7, 5]])
    assert budgets_for(path, ["7"]).revenue.tolist() == [1.23456789012e-7]


def test_numbers_typed_as_text_in_a_workbook(tmp_path):
    path = workbook(tmp_path / "budgets.xlsx", [CELLS[0], ["007", "1,5", "3.000"]])
    with pytest.raises(InputError, match="thousands separator"):
        budgets_for(path, RESOURCES)


@pytest.mark.parametrize("result", ["#DIV/0!", ""])
def test_a_failed_formula_is_not_an_unlimited_capacity(result, tmp_path):
    path = workbook(
        tmp_path / "budgets.xlsx", CELLS, lambda s: s.write_formula("D4", "=1/0", None, result)
    )
    with pytest.raises(InputError, match="cell D4"):
        budgets_for(path, RESOURCES)


@pytest.mark.quick_cases(6)
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("Spring sale", "Sprng sale"), "Did you mean 'Spring sale'"),
        (CLEAN.replace("007", "7"), "Did you mean '007'"),
        (CLEAN + "007,1,1\n", "row 4 (line 5): '007' is listed twice"),
        (CLEAN + "Total,,3012\n", "totals"),
        (CLEAN.replace("capacity", "capcity"), "Did you mean capacity"),
        (CLEAN.replace("capacity", "daily budget"), "Did you mean budget"),
        (CLEAN.replace("12", "-12"), "capacity is -12"),
        (CLEAN.replace("12", "#REF!"), "'capacity' is '#REF!'"),
        (CLEAN.replace("12", "12%"), "percentage"),
        (CLEAN.replace("1.5", ""), "revenue is empty"),
        (CLEAN.replace("1.5", "1,5"), "4 fields"),
        (CLEAN.replace("1.5", "$1.5").replace("0.25", "€0.25"), "currencies"),
        (CLEAN[:-4], "truncated"),
        (HEADER, "no rows"),
        ("", "empty"),
        ("resource;revenue;capacity\n007;1;3.000\n", "thousands separator"),
        ("resource,budget\n007,5\n", "no revenue column"),
        ("resource,revenue,budget\n007,0,5\n", "never spent"),
        ("resource,revenue,capacity,budget\n007,2,5,5\n", "only one"),
        ("resource,capacity,unit\n007,5,revenue\n", "nothing says what a click earns"),
        ("resource,capacity,unit\n007,5,days\n", "clicks, impressions, cost or revenue"),
    ],
)
def test_refusal_names_the_file_and_the_cause(text, cause, tmp_path):
    with pytest.raises(InputError, match=r"budgets\.csv.*" + re.escape(cause)):
        budgets_for(write(tmp_path / "budgets.csv", text), RESOURCES)


def test_money_units_and_missing_resources():
    rows = [
        {"resource": "007", "revenue": 0.1, "budget": 0.3},
        {"resource": "Café", "revenue": 2, "capacity": 0, "unit": "Impressions"},
    ]
    with pytest.raises(InputError, match="no row for 'Spring sale'"):
        budgets_for(rows, RESOURCES)
    budgets = budgets_for([*rows, {"resource": "Spring sale", "revenue": 1}], RESOURCES)
    assert budgets.capacity.tolist() == [3, 0, math.inf]
    assert budgets.revenue.tolist() == [0.1, 2, 1]
    assert budgets.impressions.tolist() == [False, True, False]


def test_a_lone_comma_is_read_as_thousands_with_a_warning(tmp_path):
    budgets = budgets_for(write(tmp_path / "b.csv", HEADER + '007,1,"3,000"\n'), ["007"])
    assert budgets.capacity.tolist() == [3000]
    assert [warning.code for warning in budgets.warnings] == ["ambiguous_number"]


def test_a_last_value_that_may_be_cut_is_noted(tmp_path):
    budgets = budgets_for(write(tmp_path / "budgets.csv", CLEAN[:-2]), RESOURCES)
    assert "no final line end" in budgets.notes[0]


def test_no_budgets():
    budgets = budgets_for(None, RESOURCES)
    assert budgets.revenue.tolist() == [1] * 3
    assert budgets.capacity.tolist() == [math.inf] * 3
    assert "unlimited" in budgets.notes[0]


CAMPAIGN = """resource,revenue,offer_cost,click_cost,capacity,unit,period
coupon,30,0.02,5,200,clicks,day
mail,30,0.15,,,,
none,30,,,,,
coupon|mail,,,,25000,cost,
"""
OFFERS = ["coupon", "mail", "none"]


def campaign(tmp_path, text=CAMPAIGN, resources=OFFERS, default="none"):
    return budgets_for(write(tmp_path / "budgets.csv", text), resources, default)


def test_costs_and_limits_of_every_kind(tmp_path):
    budgets = campaign(tmp_path, CAMPAIGN + "*,,,,9000,impressions,Weekly\ncoupon,,,,900,,\n")
    assert (budgets.offer_cost.tolist(), budgets.click_cost.tolist()) == (
        [0.02, 0.15, 0],
        [5, 0, 0],
    )
    assert budgets.capacity.tolist() == [900, float("inf"), float("inf")]
    assert [(x.name, x.resources, x.capacity, x.unit, x.period) for x in budgets.limits] == [
        ("coupon (clicks per day)", ("coupon",), 200, "clicks", "day"),
        ("coupon|mail", ("coupon", "mail"), 25_000, "cost", None),
        ("*", ("coupon", "mail"), 9_000, "impressions", "week"),
    ]
    assert not budgets.warnings


def test_a_real_name_with_a_bar_matches_first(tmp_path):
    budgets = campaign(tmp_path, "resource,capacity\na|b,5\n", ["a", "b", "a|b"], None)
    assert (budgets.capacity[2], budgets.limits) == (5, ())


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("coupon|male,,,,5,,", "Did you mean 'mail'"),
        ("coupon|mail,3,,,5,,", "a shared limit has no prices"),
        ("coupon|mail,,,,,,", "needs a capacity"),
        ("coupon|none,,,,5,,", "may have no limit"),
        ("coupon,,,,9,clicks,day", "listed twice"),
        ("coupon,31,,,9,clicks,week", "another revenue"),
        ("mail,,,-1,9,cost,", "click_cost is -1"),
        ("mail,,,,9,,fortnight", "period is 'fortnight'"),
    ],
)
def test_a_bad_limit_names_its_row(tmp_path, row, message):
    with pytest.raises(InputError, match=f"row 5.*{message}"):
        campaign(tmp_path, CAMPAIGN + row)


def test_a_limit_on_cost_needs_a_cost(tmp_path):
    with pytest.raises(InputError, match="offer_cost or a click_cost"):
        campaign(tmp_path, "resource,capacity,unit\nmail,5,cost\n")


def test_a_column_that_is_not_read_is_a_warning_or_with_numbers_a_question(tmp_path):
    (warning,) = campaign(tmp_path, "resource,revenue,owner\nmail,1,Ann\n", ["mail"], None).warnings
    assert warning.code == "ignored_column"
    assert "'owner'" in warning.message
    with pytest.raises(InputError, match=r"'Cost'.*offer_cost if.*click_cost if"):
        campaign(tmp_path, "resource,revenue,Cost\nmail,1,2\n", ["mail"], None)
