"""A user's program, written against the release with format 2. It must keep working as it is.

It uses every function, class, flag and JSON field that the release documents and that the program
of format 1 does not use. Run it in a folder that holds log.csv and budgets.csv.
"""

import contextlib
import io
import json
import sys
from datetime import UTC, datetime, timedelta
from importlib.metadata import entry_points
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
from sklearn.linear_model import LogisticRegression, Ridge

import replay
from ulwe import Arrival, Arrivals, Limit, Problem
from ulwe import policies as bundled
from ulwe.conformance import check_policy

QUICK = {"replicates": 2, "jobs": 1}
CAMPAIGN = {"budgets": "budgets.csv", "default": "none"}
RESOURCES = ("coupon", "gift", "mail", "none")
LOG = pl.read_csv("log.csv", try_parse_dates=True)
# The replay window lasts from 16:00 UTC on 8 January to the same hour four days later.
HISTORY, WINDOW = 0.4, LOG.tail(2_400)
CUSTOMER = {"device": "mobile", "visitor": "new"}
START = datetime(2025, 3, 3, 12, tzinfo=UTC)


def command(line):
    """What `replay LINE` prints to stdout."""
    (script,) = entry_points(group="console_scripts", name="replay")
    printed, arguments = io.StringIO(), sys.argv
    sys.argv = ["replay", *line.split()]
    try:
        with contextlib.redirect_stdout(printed):
            script.load()()
    except SystemExit as stop:
        assert stop.code == 0, line
    finally:
        sys.argv = arguments
    return printed.getvalue()


def has(record, names):
    assert set(names.split()) <= set(record), (names, list(record))


def estimates(record, names):
    for name in names.split():
        assert record[name]["low"] <= record[name]["value"] <= record[name]["high"], name


def close(first, second):
    assert np.allclose(first, second), (first, second)


def codes(report):
    return {warning.code for warning in report.warnings}


def refused(error, function, *arguments, **options):
    try:
        function(*arguments, **options)
    except error:
        return
    raise AssertionError(f"{function.__name__} took {arguments} and {options}")


class Mine:
    """Reads what is new in a problem and an arrival, under budgets.csv. It always mails."""

    def start(self, problem, rng):
        assert problem.resources == RESOURCES and problem.default == "none"
        close(problem.offer_cost, [0.02, 0.3, 0.15, 0])
        close(problem.click_cost, [2, 1, 0, 0])
        assert problem.rewards.shape == (len(problem.arrivals), 4, 2)
        daily, shared = problem.limits
        assert isinstance(daily, Limit) and daily.capacity in (20, 40)  # a sweep halves it
        assert (tuple(daily.resources), daily.unit) == (("coupon",), "clicks")
        assert (tuple(shared.resources), shared.unit) == (("coupon", "mail"), "cost")
        assert len(daily.renewals) > 0 and len(shared.renewals) == 0
        self.size = problem.vector_size

    def choose(self, arrival):
        assert len(arrival.vector) == self.size > 0 and len(arrival.left) == 2
        return np.array([0.0, 0.0, 1.0, 0.0]) * arrival.available

    def learn(self, arrival, resource, click, reward):
        assert RESOURCES[resource] in ("mail", "none") and np.isfinite(reward)


class Batches:
    """Has only the methods for batches. It mails mobile customers once it has been taught."""

    def start(self, problem, rng):
        self.size, self.taught = problem.vector_size, False

    def choose_many(self, arrivals):
        count = len(arrivals.step)
        assert isinstance(arrivals, Arrivals) and isinstance(arrivals.features, pl.DataFrame)
        assert arrivals.type.shape == (count,) and arrivals.left.shape == (count, 2)
        assert arrivals.remaining.shape == arrivals.available.shape == (count, 4)
        assert arrivals.vector.shape == (count, self.size)
        mobile = (arrivals.features["device"] == "mobile").to_numpy()
        return np.outer(mobile & self.taught, [0.0, 0.0, 1.0, 0.0]) * arrivals.available

    def learn_many(self, arrivals, resources, clicks, rewards):
        assert len(arrivals.step) == len(resources) == len(clicks) == len(rewards)
        self.taught = True


class Always:
    """Gives everyone the same probabilities."""

    def __init__(self, chances):
        self.chances = np.array(chances, float)

    def start(self, problem, rng):
        pass

    def choose(self, arrival):
        return self.chances * arrival.available

    def learn(self, arrival, resource, click):
        pass


def evaluate_on_the_command_line():
    fit = f"fit-theta log.csv --history {HISTORY} --reward reward --user user_id --timezone +01:00"
    assert (
        json.loads(command(f"{fit} --output theta.json --workspace kept --json -"))["format"] >= 2
    )
    command(
        "evaluate --workspace kept --budgets budgets.csv --default none --policy tree:depth=2 "
        "--policy program.py:Mine --policy fixed:resource=none --outcome-model types "
        "--update-every 1d --delay 2h --by device --sweep budget=0.5,1 --replicates 2 --jobs 1 "
        "--json out.json --trace out.parquet"
    )
    report = json.loads(Path("out.json").read_text("utf-8"))
    assert (report["default"], report["outcome_model"], report["by"]) == ("none", "types", "device")
    estimates(report, "feature_benchmark")
    read_the_policies(report)
    read_the_budgets(report)
    read_the_breakdowns(report)
    run_the_rules(report["policies"][0])
    read_the_trace(pl.read_parquet("out.parquet"))


def read_the_policies(report):
    for policy in report["policies"]:
        estimates(policy, "cost profit lift")
        assert 0 <= policy["unserved"] <= 1
        assert {limit["name"] for limit in policy["limits"]} == {"coupon", "gift", "coupon|mail"}
        has(policy["limits"][0], "used ran_out")
        has(policy["resources"][0], "offers")
    _, mine, nobody = report["policies"]
    assert mine["rules"] is None and mine["sql"] is None
    close(mine["profit"]["value"], mine["revenue"]["value"] - mine["cost"]["value"])
    close(mine["cost"]["value"], 0.15 * len(WINDOW))
    close([use["offers"] for use in mine["resources"]], [0, 0, len(WINDOW), 0])
    close([nobody["cost"]["value"], nobody["lift"]["value"]], 0)


def read_the_budgets(report):
    assert [budget["name"] for budget in report["budgets"]] == [*RESOURCES, "coupon|mail"]
    coupon, *_, shared = report["budgets"]
    assert (coupon["offer_cost"], coupon["click_cost"]) == (0.02, 2)
    assert (coupon["capacity"], coupon["period"], coupon["periods"]) == (40, "day", 5)
    assert (shared["capacity"], shared["unit"], shared["revenue"]) == (450, "cost", None)
    assert report["policies"][0]["resources"][0]["capacity"] == 5 * 40


def read_the_breakdowns(report):
    names = [policy["name"] for policy in report["policies"]]
    for point in report["sweep"]:
        estimates(point, "cost profit lift")
        close(point["spend"], point["cost"]["value"])
    assert [spending["policy"] for spending in report["spending"]] == names
    for spending in report["spending"]:
        assert spending["enough"] in (0.5, 1, None)
        estimates(spending, "further")
    for policy in report["policies"]:
        segments = [each for each in report["segments"] if each["policy"] == policy["name"]]
        assert {each["value"]: each["rows"] for each in segments} == dict(
            WINDOW["device"].value_counts().rows()
        )
        close(sum(each["profit"]["value"] for each in segments), policy["profit"]["value"])
        estimates(segments[0], "profit lift")
        has(segments[0], "loses_to")


def run_the_rules(tree):
    assert 1 <= len(tree["rules"]) <= 4 and all(isinstance(rule, str) for rule in tree["rules"])
    offers = duckdb.sql(f"SELECT DISTINCT {tree['sql']} FROM 'log.csv'").fetchall()
    assert {offer for (offer,) in offers} <= set(RESOURCES)


def read_the_trace(trace):
    has(trace.columns, "taught_reward")
    assert {"left: coupon", "left: gift", "left: coupon|mail"} <= set(trace.columns)
    close(trace["profit"], trace["revenue"] - trace["cost"])
    mine = trace.filter(pl.col("policy").str.contains("Mine")).sort("step")
    close(mine["logged_reward"], WINDOW["reward"])
    close(mine["left: coupon|mail"], 450 - 0.15 * np.arange(1, len(WINDOW) + 1))
    assert mine["time"][0].hour == 17


def evaluate_in_python():
    options = {"theta": "theta.json", "history": HISTORY, **CAMPAIGN, **QUICK}
    mobile = np.where(LOG["device"] == "mobile", "mail", "-")
    report = replay.evaluate(
        LOG,
        {"batches": Batches(), "table": mobile},
        update_every=500,
        by="visitor",
        sweep={"budget": [0.5, 1]},
        **options,
    )
    batches, table = report.policies
    assert 0 < batches.cost.value < table.cost.value
    close(table.unserved, (WINDOW["device"] != "mobile").mean())
    assert isinstance(table.lift, replay.Estimate) and isinstance(table.profit, replay.Estimate)
    assert isinstance(report.feature_benchmark, replay.Estimate) and report.outcome_model
    assert (report.default, report.by) == ("none", "visitor")
    assert len(report.segments) == 4 and len(report.spending) == 2 and len(table.limits) == 3
    columns = {
        "policies": "cost profit profit_low profit_high lift unserved",
        "resources": "offers",
        "limits": "policy name used ran_out",
        "budgets": "offer_cost click_cost period periods",
        "sweep": "cost profit lift spend",
        "segments": "policy value rows profit lift loses_to",
    }
    for name, wanted in columns.items():
        has(report.table(name).columns, wanted)


def keep_every_kind_of_limit():
    budgets = [{"resource": "*", "capacity": 100, "unit": "impressions", "period": "week"}]
    budgets += [
        {"resource": "mail", "capacity": capacity, "unit": "impressions", "period": period}
        for capacity, period in ((2, "hour"), (500, "month"))
    ]
    report = replay.evaluate(
        WINDOW, "fixed:resource=mail", budgets=budgets, default="none", history=0, **QUICK
    )
    periods = {budget.period: budget.periods for budget in report.budgets if budget.period}
    assert periods == {"hour": 96, "week": 1, "month": 1}
    close(report.policies[0].resources[2].offers, 100)


def read_the_newer_warnings():
    """Ten users, one huge order, and a policy that turns half away without a default."""
    log = LOG.with_columns(pl.col("user_id") % 10)
    log[log["click"].arg_max(), "reward"] = 100_000.0
    report = replay.evaluate(log, Always([0.125] * 4), history=0, **QUICK)
    assert report.default is None and report.policies[0].lift is None
    has(codes(report), "few_users heavy_rewards unserved_arrivals")


def choose_the_outcome_model():
    """A numeric feature says more than the types do."""
    rng = np.random.default_rng(0)
    age, shown = rng.normal(size=1_500), rng.choice(["a", "b"], 1_500)
    click = rng.random(1_500) < np.where((age > 0) == (shown == "a"), 0.6, 0.1)
    log = pl.DataFrame({"age": age, "resource": shown, "click": click, "propensity": 0.5})
    for name in ("types", "linear", "trees"):
        report = replay.evaluate(log, "uniform", outcome_model=name, history=0, **QUICK)
        assert report.outcome_model == name
    for model in ("auto", LogisticRegression()):
        report = replay.evaluate(log, "uniform", outcome_model=model, history=0, **QUICK)
        assert report.outcome_model not in ("types", None)
    amounts = log.with_columns(reward=pl.col("click") * rng.uniform(5, 40, 1_500))
    report = replay.evaluate(amounts, "uniform", outcome_model=Ridge(), history=0, **QUICK)
    assert report.policies[0].revenue.value > report.policies[0].clicks.value


def run_the_newer_policies():
    named = [
        "ulwe:rules=tracking,optimism=0.5,sharing=0.5,drift=0.1,overbook=0.5",
        "lp:rules=tracking",
        "adv:rules=tracking",
        "thompson:sharing=0,overbook=0",
        "pacing:catch_up=0,drift=0,sharing=0",
        "logistic-thompson:spread=0.5",
        "linucb:alpha=0.5,ridge=2",
        "retrain:model=logistic,epsilon=0.1,refits=2",
    ]
    objects = [
        bundled.ULwE(rules="tracking", optimism=0.5, sharing=0.5, drift=0.1, overbook=0.5),
        bundled.LP(rules="tracking"),
        bundled.Adv(rules="tracking"),
        bundled.Thompson(sharing=0, overbook=0),
        bundled.Pacing(catch_up=0, drift=0, sharing=0),
        bundled.LogisticThompson(spread=0.5),
        bundled.LinUCB(alpha=0.5, ridge=2),
        bundled.Retrain(model="logistic", epsilon=0.1, refits=2),
    ]
    listed = command("policies")
    for text, policy in zip(named, objects, strict=True):
        name = text.partition(":")[0]
        assert type(policy) is bundled.POLICIES[name] and name in listed
        keep_the_books(policy)
    named += ["retrain:model=ridge", "retrain:model=trees", bundled.Retrain(model=Ridge())]
    options = {"theta": "theta.json", "history": 0.8, "update_every": "1d", "delay": "30m"}
    report = replay.evaluate(LOG, named, **options, **CAMPAIGN, **QUICK)
    assert len(report.policies) == len(named) and "few_updates" in codes(report)
    assert all(policy.cost.value > 0 for policy in report.policies)


def shop():
    theta = replay.Theta.load("theta.json")
    return Problem(
        resources=theta.resources,
        revenue=np.full(4, 0.5),
        capacity=np.array([np.inf, 10, np.inf, np.inf]),
        horizon=60,
        arrivals=theta.shares * 60,
        candidates=theta.candidates,
        offer_cost=np.array([0.02, 0.3, 0.15, 0]),
        click_cost=np.array([2.0, 1, 0, 0]),
        default="none",
        limits=[
            Limit(resources=["coupon"], capacity=3, unit="clicks", renewals=[20, 40]),
            Limit(resources=["coupon", "mail"], capacity=20, unit="cost"),
        ],
        rewards=np.tile([0.0, 20.0], (len(theta.types), 4, 1)),
        vector_size=2,
    )


def keep_the_books(policy):
    """One arrival by hand, on a day whose coupons have run out."""
    problem = shop()
    policy.start(problem, np.random.default_rng(0))
    arrival = Arrival(
        step=0,
        type=0,
        features=CUSTOMER,
        remaining=problem.capacity,
        available=np.array([False, True, True, True]),
        left=np.array([0.0, 14.0]),
        vector=np.array([1.0, -0.5]),
    )
    chances = policy.choose(arrival)
    assert chances.shape == (4,) and chances[0] == 0 and chances.sum() <= 1 + 1e-9
    policy.learn(arrival, 2, True, reward=12.5)


def check_policies():
    check_policy(bundled.LinUCB())
    check_policy(Always([0.2, 0.3, 0.5]))
    check_policy(Always([0.2, 0.3, 0.5, 0]), problem=shop(), customers=[CUSTOMER])
    refused(AssertionError, check_policy, Always([1, 1, 1]))


def read_rewards_users_and_counts():
    clicks = LOG["click"].sum()
    renamed = LOG.drop("click").rename({"reward": "spend", "user_id": "person"})
    found = replay.check(renamed, reward="spend", user="person").to_dict()
    assert found["clicks"] == clicks
    assert "spend" in found["mapping"]["reward"] and "person" in found["mapping"]["user"]
    plain = json.loads(
        command("check log.csv --reward none --user none --features device --json -")
    )
    assert plain["ok"] and not {"reward", "user"} & set(plain["mapping"])

    totals = LOG.group_by("device", "resource", "propensity", maintain_order=True).agg(
        pl.len().alias("shown"), pl.sum("click"), pl.sum("reward")
    )
    totals.write_csv("totals.csv")
    found = json.loads(command("check totals.csv --impressions shown --json -"))
    assert (found["rows"], found["clicks"]) == (len(LOG), clicks)
    assert "averaged_rewards" in codes(replay.check(totals, impressions="shown"))

    shown = LOG.with_row_index("id")
    orders = shown.filter(click=1).select("id", "reward")
    report = replay.evaluate(
        shown.drop("click", "reward"), "logged", clicks=orders, reward="reward", history=0, **QUICK
    )
    close(report.policies[0].revenue.value, LOG["reward"].sum())


def join_features():
    users = LOG.select("user_id").unique().sort("user_id")
    users = users.with_columns(tier=pl.format("tier {}", pl.col("user_id") % 3))
    users.write_csv("users.csv")
    found = json.loads(command("check log.csv --features-from users.csv --key user_id --json -"))
    assert {feature["name"] for feature in found["features"]} == {"device", "visitor", "tier"}
    some = replay.check(LOG, features_from=users.head(500), key="user_id")
    assert "unmatched_features" in codes(some)


def read_the_newer_formats():
    short = LOG.select("resource", "click", "propensity", "device").head(200)
    short.write_csv("bare.txt", separator=" ", include_header=False)
    found = json.loads(command("check bare.txt --columns action,click,propensity,device --json -"))
    assert (found["rows"], found["clicks"]) == (200, short["click"].sum())
    assert replay.check("bare.txt", columns=["action", "click", "propensity", "device"]).rows == 200

    short.write_ipc_stream("stream.arrows")
    assert replay.check("stream.arrows").rows == 200
    assert replay.check(short.with_columns(eligible=pl.lit(str(list(RESOURCES))))).ok

    actions = [{"_tag": "a"}, {"_tag": "b"}]
    events = [
        {"_multi": actions, "_labelIndex": step % 2, "_label_cost": -2.5 * (step % 5 == 0)}
        | {"_label_Action": step % 2 + 1, "_label_probability": 0.5, "age": step % 7}
        for step in range(200)
    ]
    Path("vowpal.json").write_text("".join(json.dumps(event) + "\n" for event in events), "utf-8")
    report = replay.evaluate("vowpal.json", "logged", format="dsjson", history=0, **QUICK)
    close(report.policies[0].revenue.value, 40 * 2.5)

    action = np.arange(200) % 2
    feedback = {"n_rounds": 200, "n_actions": 2, "action": action, "reward": action}
    feedback |= {"pscore": np.full(200, 0.5), "context": np.zeros((200, 1)), "position": None}
    action_dist = np.tile([[0.0], [1.0]], (200, 1, 1))
    report = replay.evaluate(feedback, {"obp": action_dist}, estimator="ips", history=0, **QUICK)
    close(report.policies[0].clicks.value, 200)


def simulate():
    listed = command("simulate")
    names = "surprise stale-history fallback features orders coupons daily-limits shared-cost"
    for name in f"{names} repeat-users".split():
        assert name in listed
        replay.simulate(name, rows=200, output=f"{name}.parquet")
        assert len(pl.read_parquet(f"{name}.parquet")) == 200
    keys = "continuous=1,strength=1,shape=curved,arrivals=shift,turn=0.3,foretold=false"
    command(f"simulate steady:{keys},fallback=0.5,swing=0.2 --rows 200 --output keys.parquet")

    Path("world.toml").write_text(
        'rows = 1000\nresources = ["a", "b", "rest"]\ntypes = 2\nclick_rate = 0.2\namounts = 0.5\n'
        'offer_cost = 0.1\nclick_cost = [1, 2, 0]\ndefault = "rest"\ncost_limit = 90\ndays = 3\n'
        'period = "day"\nvisits = 3\nassignment = "user"\n',
        "utf-8",
    )
    live = "simulate world.toml --policy thompson --arrivals replay --update-every 100 --delay 1h"
    report = json.loads(command(f"{live} --replicates 2 --jobs 1 --output world.csv --json -"))
    assert report["default"] == "rest"
    assert report["feature_benchmark"] is None and report["outcome_model"] is None
    assert [budget["offer_cost"] for budget in report["budgets"][:3]] == [0.1, 0.1, 0]
    assert report["budgets"][0]["period"] == "day" and report["budgets"][-1]["unit"] == "cost"
    estimates(report["policies"][0], "cost profit lift")
    log = pl.read_csv("world.csv")
    assert log["reward"].max() > 1
    assert log.select("user_id", "resource").n_unique() == log["user_id"].n_unique() < len(log)
    timing = {"arrivals": "history", "update_every": "1d", "delay": "1h"}
    assert replay.simulate("world.toml", ["greedy"], **timing, **QUICK).rows == 800


def serve_a_campaign():
    server = replay.Server(
        "fixed:resource=coupon",
        replay.Theta.load("theta.json"),
        "budgets.csv",
        horizon=1_000,
        default="none",
        explore=0,
        wait="30m",
        duration="3d",
        start=START,
        timezone="Europe/Paris",
        seed=1,
    )
    assert server.left == {"coupon": 40, "gift": 400, "coupon|mail": 450}
    first = server.choose(CUSTOMER, user="ann", time=START)
    second = server.choose(CUSTOMER, eligible=["gift", "none"], user="bob", time=START)
    assert (first.resource, first.propensity, second.resource) == ("coupon", 1, "none")
    server.learn(first.id, click=True, reward=20.0)
    close([server.left["coupon"], server.left["coupon|mail"]], [39, 450 - 2.02])
    assert len(server.log(time=START + timedelta(minutes=29))) == 1
    assert len(server.log(time=START + timedelta(minutes=31))) == 2

    server.save("server.state")
    server = replay.Server.load("server.state")
    assert server.left["coupon"] == 39
    server.choose(CUSTOMER, time=datetime(2025, 3, 3, 23, 5, tzinfo=UTC))
    assert server.left["coupon"] == 40
    server.learn(second.id, reward=7.5)
    log = server.log()
    assert log["resource"].to_list() == ["coupon", "none", "coupon"]
    assert log["reward"].to_list() == [20, 7.5, 0] and log["click"].to_list() == [1, 1, 0]


def serve_a_policy_of_my_own():
    theta = replay.Theta.load("theta.json")
    server = replay.Server(Always([0, 0, 0, 0]), theta, horizon=10, explore=0)
    decision = server.choose(CUSTOMER)
    assert decision.resource is None and server.log()["resource"].to_list() == ["(no offer)"]

    server = replay.Server(Always([0, 0, 1, 0]), theta, horizon=10, explore=0.2)
    decision = server.choose(CUSTOMER)
    close(decision.propensity, 0.85 if decision.resource == "mail" else 0.05)
    server.learn(decision.id, click=False)
    server.save("mine.state")
    refused(replay.InputError, replay.Server.load, "mine.state")
    assert len(replay.Server.load("mine.state", policy=Always([0, 0, 1, 0])).log()) == 1


def serve_a_tree():
    report = replay.evaluate(None, "tree", workspace="kept", **CAMPAIGN, **QUICK)
    tree, theta = report.policies[0], replay.Theta.load("theta.json")
    assert tree.rules and tree.sql
    server = replay.Server(tree, theta, horizon=len(WINDOW), duration="4d", **CAMPAIGN)
    for customer in WINDOW[theta.features].head(200).to_dicts():
        decision = server.choose(customer)
        server.learn(decision.id, reward=15.0 * (decision.id % 10 == 0))
    server.log().write_parquet("served.parquet")
    served = replay.check("served.parquet").to_dict()
    assert (served["ok"], served["rows"], served["clicks"]) == (True, 200, 20)


if __name__ == "__main__":
    evaluate_on_the_command_line()
    evaluate_in_python()
    keep_every_kind_of_limit()
    read_the_newer_warnings()
    choose_the_outcome_model()
    run_the_newer_policies()
    check_policies()
    read_rewards_users_and_counts()
    join_features()
    read_the_newer_formats()
    simulate()
    serve_a_campaign()
    serve_a_policy_of_my_own()
    serve_a_tree()
    print("The program ran to its end.")
