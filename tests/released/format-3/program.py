"""A user's program, written from the docs of the release with format 3. It must keep working as it
is.

It uses what that release added: models and rules, pages, costs, caps, a baseline, an earlier
report, queries and journals. Run it in a folder that holds log.csv, budgets.csv and
later-budgets.csv.
"""

import contextlib
import io
import json
import sys
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
import polars as pl
from sklearn.linear_model import LogisticRegression

import replay

QUICK = {"replicates": 4, "jobs": 1}
CAMPAIGN = {"budgets": "budgets.csv", "default": "holdout"}
READING = replay.LogKeywords(page="page_id", cost="logged_cost", user="user_id")
RESOURCES = ("coupon", "gift", "holdout", "mail")
LOG = pl.read_csv("log.csv", try_parse_dates=True)
# The replay window is three whole days.
HISTORY, WINDOW = LOG.head(1_600), LOG.tail(2_400)
RULE = "sql:CASE WHEN position = 2 THEN 'mail' WHEN device = 'mobile' THEN 'coupon' ELSE 'gift' END"


def command(*words):
    """What `replay WORDS` prints to stdout."""
    (script,) = entry_points(group="console_scripts", name="replay")
    printed, arguments = io.StringIO(), sys.argv
    sys.argv = ["replay", *words]
    try:
        with contextlib.redirect_stdout(printed):
            script.load()()
    except SystemExit as stop:
        assert stop.code == 0, words
    finally:
        sys.argv = arguments
    return printed.getvalue()


def has(record, names):
    assert set(names.split()) <= set(record), (names, list(record))


def check_part_of_the_log():
    query = "SELECT * FROM log WHERE device = 'mobile'"
    checked = replay.check("log.csv", query=query, **READING).to_dict()
    assert checked["ok"] and checked["rows"] == len(LOG.filter(device="mobile"))


def fit_theta():
    theta = replay.fit_theta("log.csv", history=0.4, workspace="kept", **READING)
    assert theta.resources == RESOURCES and "model" in theta.to_dict()
    assert theta.assign(WINDOW).max() < len(theta.types)
    theta.save("fitted.json")


def scores(customers):
    mobile = customers["device"] == "mobile"
    return pl.DataFrame({"coupon": 0.1 + 0.8 * mobile, "gift": 0.9 - 0.8 * mobile})


def judge_models_and_a_rule():
    models = {
        resource: LogisticRegression().fit(rows["age", "position"], rows["click"])
        for (resource,), rows in HISTORY.group_by("resource")
    }
    policies = {
        "rates": replay.Rates(models),
        "scores": replay.Scores(scores),
        "rule": RULE,
        "production": "logged",
    }
    report = replay.evaluate(
        None,
        policies,
        workspace="kept",
        baseline="production",
        benchmark="types",
        outcome_model="types",
        json="first.json",
        **CAMPAIGN,
        **QUICK,
    )
    assert [each.name for each in report.policies] == list(policies)
    assert (report.baseline, report.benchmark_kind) == ("production", "types")
    assert report["rule"].over_baseline.value > 0 and report["production"].over_baseline is None
    assert np.isclose(report["rule"].per_1000.value * 2.4, report["rule"].profit.value)
    (cap,) = report.caps
    assert isinstance(cap, replay.Cap) and (cap.capacity, cap.period) == (2, "day")
    assert isinstance(report.log, replay.LogSummary) and report.arrivals == len(WINDOW)
    assert replay.Report.load("first.json")["rule"].profit.value == report["rule"].profit.value


def compare_on_the_command_line():
    flags = "--workspace kept --budgets budgets.csv --default holdout --policy greedy:by=types "
    flags += "--baseline logged --against first.json --dialect sqlite --outcome-model types "
    flags += "--replicates 4 --jobs 1 --trace trace.parquet --html report.html --json -"
    report = json.loads(command("evaluate", *flags.split()))
    assert (report["baseline"], report["dialect"]) == ("logged", "sqlite")
    has(report["log"], "name start end")
    has(report["against"], "log arrivals baseline policies")
    has(report["against"]["policies"][0], "name per_1000 over_baseline")
    has(report["policies"][0], "over_baseline per_1000 dialect_sql")
    has(report["policies"][0]["weights"], "unlogged_share")
    has(report["comparisons"][0], "more_rows_low more_rows_high withheld_by")
    has(pl.read_parquet("trace.parquet").columns, "logged_cost slot")
    assert "greedy" in Path("report.html").read_text("utf-8")


def serve(server, customers):
    for customer in customers.to_dicts():
        features = {name: customer[name] for name in ("device", "age", "position")}
        decision = server.choose(features, user=customer["user_id"], time=customer["time"])
        server.learn(decision.id, click=bool(customer["click"]), cost=customer["logged_cost"])


def serve_with_a_journal():
    customers = WINDOW.filter(position=1)
    terms = {"horizon": len(customers), "duration": "3d", "start": customers["time"][0]}
    with replay.Server("ulwe", "fitted.json", journal="mine.db", **terms, **CAMPAIGN) as server:
        serve(server, customers[:50])
        left = server.left["gift"]
        server.set_budgets("later-budgets.csv")
        assert server.left["gift"] == left - 100

    with replay.Server.open("mine.db", policy=RULE) as server:
        serve(server, customers[50:100])
        assert not any(server.unseen_values.values())
        server.save("mine.state")

    with replay.Server.load("mine.state", policy=RULE, journal=":memory:") as server:
        log = server.log()
        assert log["decision_id"].to_list() == list(range(100))
        assert server.left["gift"] == 500 - len(log.filter(resource="gift"))


if __name__ == "__main__":
    check_part_of_the_log()
    fit_theta()
    judge_models_and_a_rule()
    compare_on_the_command_line()
    serve_with_a_journal()
    print("The program ran to its end.")
