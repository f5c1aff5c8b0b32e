"""A user's program, written against the release with format 1. It must keep working as it is.

It uses every function, class, flag and JSON field that the release documents. Run it in a folder
that holds log.csv and budgets.csv.
"""

import contextlib
import io
import json
import subprocess
import sys
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
import polars as pl
from sklearn.tree import DecisionTreeClassifier

import replay
import ulwe
from ulwe import Arrival, Policy, Problem
from ulwe import policies as bundled

QUICK = {"replicates": 3, "jobs": 1}
RESOURCES = ("cashback", "free-shipping", "gift-card", "newsletter")
LOG = pl.read_csv("log.csv")


def command(line, code=0):
    """What `replay LINE` prints to stdout."""
    (script,) = entry_points(group="console_scripts", name="replay")
    printed, arguments = io.StringIO(), sys.argv
    sys.argv = ["replay", *line.split()]
    try:
        with contextlib.redirect_stdout(printed):
            script.load()()
    except SystemExit as stop:
        assert stop.code == code, line
    finally:
        sys.argv = arguments
    return printed.getvalue()


def has(record, names):
    assert set(names.split()) <= set(record), (names, list(record))


def estimates(record, names):
    for name in names.split():
        assert record[name]["low"] <= record[name]["value"] <= record[name]["high"], name


class Mine:
    """Reads all that a problem and an arrival hold."""

    def __init__(self, share=1.0):
        self.share = share

    def start(self, problem, rng):
        self.count, types = len(problem.resources), len(problem.arrivals)
        assert problem.revenue.shape == problem.capacity.shape == problem.impressions.shape
        assert problem.eligible.shape == problem.candidates.shape[:2] == (types, self.count)
        assert problem.horizon > 0 and 0 <= rng.random() < 1

    def choose(self, arrival):
        assert arrival.step >= 0 and arrival.type >= 0
        assert arrival.features["device"] in ("mobile", "desktop")
        assert (arrival.remaining[arrival.available] > 0).all()
        return self.share * arrival.available / self.count

    def learn(self, arrival, resource, click):
        assert 0 <= resource < self.count and click in (True, False)


def fit_and_evaluate_on_the_command_line():
    fit = "fit-theta log.csv --history 0.25 --degree 1 --candidates 4 --types 4 --seed 1"
    theta = json.loads(command(f"{fit} --output theta.json --workspace kept --json -"))
    has(theta, "kind format summary warnings resources shares types encoder candidates")
    command(
        "evaluate --workspace kept --policy ulwe --policy program.py:Mine:share=0.5 "
        "--budgets budgets.csv --estimator switch-dr:threshold=50 --clip 20 --arrivals history "
        "--replicates 3 --sweep budget=0.5,1 --jobs 1 --seed 1 "
        "--json out.json --html out.html --trace out.parquet"
    )
    report = json.loads(Path("out.json").read_text())
    has(report, "format rows estimator seed replicates clip answer warnings notes")
    assert (report["rows"], report["seed"], report["clip"]) == (3_000, 1, 20)
    estimates(report, "benchmark")
    for policy in report["policies"]:
        has(policy, "name effective_sample_size switch_rate switch")
        estimates(policy, "revenue clicks regret competitive_ratio")
        has(policy["weights"], "effective_clicks largest unsupported_share cut_share accepted_rows")
        assert [use["name"] for use in policy["resources"]] == list(RESOURCES)
        has(policy["resources"][0], "clicks capacity used")
    (pair,) = report["comparisons"]
    has(pair, "a b more_rows")
    estimates(pair, "difference")
    assert pair["verdict"] in ("a", "b", "undecided")
    assert [budget["name"] for budget in report["budgets"]] == list(RESOURCES)
    has(report["budgets"][0], "revenue capacity unit")
    estimates(report["budgets"][0], "shadow_price")
    has(report["sweep"][0], "parameter value policy")
    estimates(report["sweep"][0], "revenue regret competitive_ratio benchmark")
    has(report["warnings"][0], "code message")
    assert "<html" in Path("out.html").read_text("utf-8")
    has(
        pl.read_parquet("out.parquet").columns,
        "policy step type resource probability taught_click clicks revenue logged_resource "
        "logged_click propensity",
    )
    LOG.select("resource").write_csv("choices.csv")
    later = "evaluate log.csv --theta theta.json --history 0.5 --workspace other --replicates 2"
    assert json.loads(command(f"{later} --policy table:file=choices.csv --json -"))["rows"] == 2_000
    command("evaluate --workspace kept --policy nobody", code=2)
    assert "--scheduler" in command("evaluate --help")
    assert "thompson" in command("policies --seed 0 --workspace kept")
    version = [sys.executable, "-m", "replay", "--version"]
    assert subprocess.run(version, capture_output=True, check=True).stdout


def read_a_log_with_every_option():
    shown = LOG.with_row_index("request").with_columns(
        when=pl.col("time").str.to_datetime(time_zone="UTC").dt.strftime("%d/%m/%Y %H:%M:%S"),
        chance=pl.lit("0,25"),
        times=1,
        open=pl.lit("*"),
    )
    columns = "request", "when", "resource", "device", "chance", "times", "open"
    shown.select(columns).write_csv("shown.txt", separator=";")
    shown.filter(click=1).select("request", "when").write_csv("clicked.csv")
    found = json.loads(
        command(
            "check shown.txt --action resource --time when --features device --propensity chance "
            "--weight times --eligible open --clicks clicked.csv --join-on request --window 30m "
            "--format csv --encoding cp1252 --decimal , --date-order dmy --timezone Europe/Paris "
            "--drop-invalid --seed 0 --workspace kept --json -"
        )
    )
    has(found, "format ok sources mapping errors warnings notes")
    assert found["source_rows"] == found["rows"] == len(LOG)
    assert found["clicks"] == LOG["click"].sum()
    has(found["resources"][0], "name rows clicks min_propensity coverage effective_sample_size")
    has(found["blocks"][0], "start end rows clicks click_rate")
    has(found["features"][0], "name kind shift")

    import duckdb

    with duckdb.connect("log.duckdb") as connection:
        connection.execute("CREATE TABLE shown AS FROM 'log.csv'; CREATE TABLE other (x INT)")
    command("check log.duckdb --table shown --click click --schedule observed")
    for propensity in ("uniform", "estimate", 0.25):
        checked = replay.check(LOG, propensity=propensity, time="none", features="none")
        assert checked.ok and checked.rows == checked.to_dict()["rows"] == len(LOG)


def evaluate_in_python():
    theta = replay.fit_theta(
        "log.csv", history=0.25, degree=1, candidates=4, types=4, output="again.json", seed=0
    )
    assert isinstance(theta, replay.Theta) and theta.resources == RESOURCES
    assert theta.candidates.shape == (len(theta.types), 4, 4) and len(theta.shares) == 4
    assert theta.features == ("device", "visitor") and theta.to_dict()["kind"]
    assert all(warning.code and warning.message for warning in theta.warnings)
    theta.save("saved.json")
    assert (replay.Theta.load("saved.json").assign(LOG) == theta.assign(LOG)).all()
    assert replay.evaluate(policies="greedy", progress=True, **QUICK).rows == 3_000

    numbers = LOG.with_columns(mobile=(pl.col("device") == "mobile").cast(float))
    tree = DecisionTreeClassifier().fit([[0], [1]], ["gift-card", "cashback"])
    policies = {
        "object": bundled.Greedy(),
        "names": np.where(numbers["mobile"], "cashback", "-"),
        "chances": np.full((len(LOG), 4), 0.25),
        "classifier": tree,
    }
    assert len(replay.evaluate(numbers, policies, features=["mobile"], **QUICK).policies) == 4

    budgets = [{"resource": "cashback", "revenue": 2, "budget": 30}]
    budgets += [{"resource": "gift-card", "revenue": 3, "capacity": 99, "unit": "impressions"}]
    report = replay.evaluate(
        LOG.to_arrow(),
        [Mine(), "epsilon-greedy"],
        budgets=budgets,
        theta=theta,
        history=0.25,
        arrivals="replay",
        sweep={"epsilon": [0.1]},
        scheduler=None,
        json="python.json",
        html="python.html",
        trace="python.parquet",
        workspace="named",
        **QUICK,
    )
    assert isinstance(report, replay.Report) and report.answer in repr(report).replace("\n", " ")
    assert isinstance(report.policies[0].revenue, replay.Estimate)
    assert report.budgets[0].capacity == 15 and report.budgets[2].unit == "impressions"
    assert json.loads(report.to_json()) == report.to_dict()
    assert report.to_html("page.html") and report._repr_html_()
    columns = {
        "policies": "name revenue revenue_low revenue_high regret competitive_ratio clicks",
        "comparisons": "a b difference verdict more_rows",
        "resources": "policy name clicks used capacity",
        "budgets": "name revenue capacity unit shadow_price",
        "sweep": "parameter value policy revenue regret competitive_ratio benchmark",
        "regret": "policy step regret",
        "warnings": "code message",
    }
    for name, wanted in columns.items():
        has(report.table(name).columns, wanted)
    for estimator in ("dr", "ips", "snips", "dm", "switch-dr", "rejection"):
        one = replay.evaluate(LOG, ["uniform", "logged"], history=0, estimator=estimator, **QUICK)
        assert one.estimator == estimator and one.policies[1].clicks.value == LOG["click"].sum()
    try:
        replay.evaluate("missing.csv")
    except replay.InputError:
        return
    raise AssertionError("a missing log was not refused")


def simulate():
    Path("shop.toml").write_text(
        'description = "A shop"\nrows = 3000\nhistory = 0.3\nresources = ["a", "b"]\n'
        'types = ["new", "old"]\nrates = [[0.5, 0.2], [0.3, 0.3]]\nrevenue = [2, 1]\n'
        "capacity = [300, inf]\nphases = [{ length = 1, mix = [1, 0] }, "
        "{ length = 1, mix = [0, 1] }]\nredraw = false\n"
    )
    live = "simulate shop.toml --policy ulwe --replicates 3 --jobs 1 --seed 2 --workspace kept"
    report = json.loads(command(f"{live} --json - --html live.html --output shop.csv"))
    assert report["estimator"] == "live" and Path("shop.budgets.csv").exists()
    has(report["policies"][0]["switch"], "step condition resource reason")
    keys = "click_rate=0.1,spread=0.3,continuous=1,drift=0.2,budgets=loose,arrivals=daily"
    command(f"simulate steady:{keys},logging=skewed,world=3 --rows 500 --output keys.parquet")
    names = "steady low-clicks daily shift drift continuous skewed adaptive equal sample"
    for name in f"{names} paper-iid paper-adv1 paper-adv2".split():
        assert name in command("simulate")
        assert replay.simulate(name, rows=100, output="named.parquet", seed=1) is None
    assert replay.simulate("equal", ["uniform"], rows=500, progress=False, **QUICK).rows == 400


def serve():
    theta = replay.Theta.load("theta.json")
    policies = {
        "ulwe": bundled.ULwE(resolves=10, delta=0.1),
        "ulwe-paper": bundled.ULwEPaper(),
        "lp": bundled.LP(rules="calibrated", resolves=10),
        "adv": bundled.Adv(rules="paper"),
        "thompson": bundled.Thompson(resolves=10, spread=0.5, drift=0.1),
        "pacing": bundled.Pacing(gain=0.3),
        "ucb": bundled.UCB(width=2.0),
        "epsilon-greedy": bundled.EpsilonGreedy(epsilon=0.1),
        "greedy": bundled.Greedy(),
        "uniform": bundled.Uniform(),
        "fixed": bundled.Fixed(resource="cashback"),
        "logged": bundled.Logged(choices=np.zeros(50, int)),
    }
    revenue = np.array([2.0, 1.5, 3.0, 0.5])
    for name, policy in policies.items():
        assert type(policy) is bundled.POLICIES[name] and isinstance(policy, Policy)
        remaining, rng = np.array([2.0, 20.0, 1.0, np.inf]), np.random.default_rng(0)
        impressions = np.array([False, True, False, False])
        arrivals, eligible = theta.shares * 50, np.ones((4, 4))
        problem = Problem(
            theta.resources,
            revenue,
            remaining,
            50,
            arrivals,
            theta.candidates,
            impressions,
            eligible,
        )
        policy.start(problem, rng)
        for step, kind in enumerate(theta.assign(LOG.tail(50))):
            arrival = Arrival(step, kind, {}, remaining, available=remaining >= 1)
            chances = policy.choose(arrival)
            resource = chances.cumsum().searchsorted(rng.random(), "right")
            if resource < len(chances):
                click = rng.random() < 0.3
                remaining[resource] -= click or impressions[resource]
                policy.learn(arrival, resource, click)
        assert (remaining >= 0).all() and remaining[:3].sum() < 23, name
    switch = policies["ulwe"].switch
    assert switch is None or {"step", "condition", "resource"} <= set(dir(switch))
    has(ulwe.__all__, "Arrival Policy Problem")


if __name__ == "__main__":
    fit_and_evaluate_on_the_command_line()
    read_a_log_with_every_option()
    evaluate_in_python()
    simulate()
    serve()
    print("The program ran to its end.")
