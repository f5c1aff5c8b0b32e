"""Logs and budgets as people really hand them in, each with its truth.

Each maker draws a variant of its kind. All logs are replayed whole, and a truth is a policy's
expected profit. ``advice`` is what a user who knows the log would pass in answer to a question.
"""

import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import replay
from benchmarks.flawed_logs import DAY, Trial, times_at

ROWS = 12_000
PAIR = {"a": "fixed:resource=a", "b": "fixed:resource=b"}
RATES = np.array([0.10, 0.08])


def plain(rng: np.random.Generator, rows: int = ROWS, days: float = 10) -> pl.DataFrame:
    """An even split between a and b."""
    shown = rng.integers(2, size=rows)
    return pl.DataFrame(
        {
            "time": times_at(np.sort(rng.uniform(0, days * DAY, rows))),
            "resource": np.array(["a", "b"])[shown],
            "click": (rng.random(rows) < RATES[shown]).astype(int),
            "propensity": np.full(rows, 0.5),
        }
    )


def trial(
    log: Any, truth: Any = ROWS * RATES, advice: Any = None, policies: Any = PAIR, **options: Any
) -> Trial:
    truths = dict(zip(policies, map(float, truth), strict=True))
    return Trial(log, policies, truths, set(), {"history": 0} | options, advice or {})


def pick(rng: np.random.Generator, *choices: Any) -> Any:
    return choices[rng.integers(len(choices))]


@cache
def _scratch() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory()


def folder() -> Path:
    return Path(tempfile.mkdtemp(dir=_scratch().name))


def _with_clicks(log: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    log = log.with_columns(impression_id=pl.format("i{}", pl.int_range(pl.len())))
    return log.drop("click"), log.filter(click=1).select("impression_id", "time")


def unpriced(rng: np.random.Generator) -> Trial:
    """a costs more than it adds."""
    right = [{"resource": "a", "revenue": 30, "offer_cost": 1}, {"resource": "b", "revenue": 30}]
    name = pick(rng, "cost", "Cost per mail", "fee", "postage")
    given = pick(
        rng,
        right[:1],
        [right[0] | {"resource": "each"}],
        [{"resource": "a", "revenue": 30, name: 1}, {"resource": "b", "revenue": 30, name: 0}],
    )
    truth = ROWS * (30 * RATES - [1, 0])
    return trial(plain(rng), truth, {"budgets": right}, budgets=given, default="b")


def called_none(rng: np.random.Generator) -> Trial:
    """A rule names no offer for half of the customers."""
    log = plain(rng).with_columns(young=np.arange(ROWS) % 2)
    log = log.with_columns(pl.col("resource").replace("b", pick(rng, "none", "None", "NONE")))
    policies = {"rule": "sql:CASE WHEN young = 1 THEN 'a' END", "a": PAIR["a"]}
    return trial(log, ROWS * np.array([RATES.mean(), RATES[0]]), policies=policies)


def amounts(rng: np.random.Generator) -> Trial:
    """b is clicked less, and earns more."""
    log, name = plain(rng), pick(rng, "revenue", "order_value", "basket", "Umsatz")
    size = np.where(log["resource"] == "a", 10, 30) * rng.uniform(0.5, 1.5, ROWS)
    log = log.with_columns(pl.Series(name, log["click"] * size))
    return trial(log, ROWS * RATES * [10, 30], {"reward": name})


def part_period(rng: np.random.Generator) -> Trial:
    """Ten days under a weekly or a monthly limit, from any day on."""
    period, first = pick(rng, "week", "month"), int(rng.integers(365))
    log = plain(rng).with_columns(pl.col("time") + pl.duration(days=first))
    days = log["time"].dt.date().unique()
    lengths = 7 if period == "week" else days.dt.month_end().dt.day()
    truth = [np.sum(300 / np.broadcast_to(lengths, len(days))), ROWS * RATES[1]]
    budgets = [{"resource": "a", "capacity": 300, "period": period}, {"resource": "b"}]
    return trial(log, truth, budgets=budgets)


def copied_rows(rng: np.random.Generator) -> Trial:
    log = plain(rng)
    if rng.random() < 0.5:
        log = log.drop("time").with_row_index(pick(rng, "impression_id", "event_id", "id"))
    again = pick(rng, log, log.filter(resource="b", click=1), log.tail(ROWS // 3))
    return trial(pl.concat([log, again]))


def unproved_repeats(rng: np.random.Generator) -> Trial:
    """A join gave b's clicked impressions a second row, with another note."""
    log = plain(rng).with_row_index("impression_id").with_columns(note=pl.lit("x"))
    again = log.filter(resource="b", click=1).with_columns(note=pl.lit("y"))
    return trial(pl.concat([log, again]), advice={"log": log})


def resent_clicks(rng: np.random.Generator) -> Trial:
    log, clicks = _with_clicks(plain(rng))
    clicks = clicks.with_columns(amount=rng.gamma(2, 5, len(clicks)))
    with_ids = clicks.drop("time").with_row_index("order_id")
    given = pick(rng, clicks, with_ids, clicks.drop("time"))
    resent = pl.concat([given, given.head(len(given) // 4)])
    return trial(log, 10 * ROWS * RATES, {"clicks": given}, clicks=resent, reward="amount")


def orphans(rng: np.random.Generator) -> Trial:
    """Half of a's clicks lose their id."""
    whole = plain(rng)
    log, clicks = _with_clicks(whole)
    lost = (whole.filter(click=1)["resource"] == "a").to_numpy() & (rng.random(len(clicks)) < 0.5)
    ids = pl.col("impression_id")
    spoilt = pick(rng, ids.str.to_uppercase(), ids + "-retry")
    given = clicks.with_columns(pl.when(pl.Series(lost)).then(spoilt).otherwise(ids))
    return trial(log, advice={"clicks": clicks}, clicks=given)


def labels(rng: np.random.Generator) -> Trial:
    log = plain(rng).with_row_index("id")
    name = pick(rng, "target", "y", "kauf", "did_subscribe")
    label = pick(rng, pl.col("click"), pl.col("click") == 1).alias(name)
    given = log.select("id", label).filter(pl.col(name).cast(bool) | (rng.random(ROWS) < 0.7))
    given = pick(rng, log.select("id", label), given)
    return trial(log.drop("click"), advice={"click": name}, clicks=given)


def coarse_times(rng: np.random.Generator) -> Trial:
    log, clicks = _with_clicks(plain(rng))
    delay = pl.duration(milliseconds=pl.Series(rng.exponential(3_000, len(clicks)).astype(int)))
    cut = (pl.col("time") + delay).dt.truncate(pick(rng, "1s", "1m", "1h", "1d"))
    return trial(log, clicks=clicks.with_columns(time=cut), until="2025-06-01")


def slow_large_orders(rng: np.random.Generator, rows: int = 60_000) -> Trial:
    """A few of a's orders are large, and take days."""
    log = plain(rng, rows, days=14)
    is_a = (log["resource"] == "a").to_numpy()
    large = is_a & (rng.random(rows) < 0.05)
    days = np.where(large, rng.uniform(0, pick(rng, 4, 8), rows), rng.exponential(0.005, rows))
    came = log["time"].to_numpy() + (days * DAY * 1e3).astype("timedelta64[ms]")
    seen = log["click"].to_numpy() * (came <= log["time"].to_numpy().max())
    log = log.with_columns(
        click=seen,
        reward=seen * np.where(large, 100.0, np.where(is_a, 2, 7.5)),
        click_time=pl.when(pl.Series(seen > 0)).then(pl.Series(came)),
    )
    return trial(log, rows * RATES * [6.9, 7.5])._replace(arrivals=rows)


def by_outcome(rng: np.random.Generator) -> Trial:
    """Half of a's clicked rows go, by a query or as invalid."""
    log = plain(rng).with_columns(lot=rng.random(ROWS))
    if rng.random() < 0.5:
        query = "SELECT * FROM log WHERE NOT (click = 1 AND resource = 'a' AND lot < 0.5)"
        return trial(log, advice={"query": None}, query=query)
    lost = (pl.col("click") == 1) & (pl.col("resource") == "a") & (pl.col("lot") < 0.5)
    given = log.with_columns(propensity=pl.when(~lost).then("propensity"))
    return trial(given, advice={"log": log}, drop_invalid=True)


def counts_by_outcome(rng: np.random.Generator) -> Trial:
    name = pick(rng, "n", "count", "users", "impressions")
    groups = pl.col("time").dt.date(), "resource", "click", "propensity"
    counts = plain(rng).group_by(groups).len(name).sort("time", "resource", "click")
    return trial(counts, advice={"impressions": name})


def rotated_files(rng: np.random.Generator) -> Trial:
    place, ends = folder(), pick(rng, (".1", ".2"), ("-20250506", "-20250507"))
    for part, end in zip(plain(rng).iter_slices(ROWS // 3), ("", *ends), strict=True):
        part.write_csv(place / f"log.csv{end}")
    return trial(pick(rng, place, place / "log.csv*", place / "*"))


def changed_log(rng: np.random.Generator) -> Trial:
    """The workspace was filled before the arms were put right."""
    place, log = folder(), plain(rng)
    swapped = log.with_columns(pl.col("resource").replace({"a": "b", "b": "a"}))
    swapped.head(pick(rng, ROWS, ROWS // 2)).write_parquet(place / "log.parquet")
    replay.fit_theta(place / "log.parquet", workspace=place / "workspace")
    log.write_parquet(place / "log.parquet")
    return trial(None, 0.8 * ROWS * RATES, workspace=place / "workspace", history=None)


def seen_rows(rng: np.random.Generator) -> Trial:
    """Θ was fitted on the first part of the log, with many features that mean nothing."""
    noise = {f"f{k}": rng.normal(size=ROWS) for k in range(8)}
    log = plain(rng).with_columns(click=(rng.random(ROWS) < 0.1).astype(int), **noise)
    theta = replay.fit_theta(log.head(ROWS // 2), history=1, workspace=folder())
    log = log.slice(pick(rng, 0, ROWS // 4))
    policies = {"greedy": "greedy", "logged": "logged"}
    return trial(log, [ROWS / 20] * 2, policies=policies, theta=theta, history=None)


def rates_as_chances(rng: np.random.Generator) -> Trial:
    rates = pl.DataFrame(RATES + rng.normal(0, 0.002, (ROWS, 2)), ["a", "b"], orient="row")
    given, meant = ({"mine": each, "logged": "logged"} for each in (rates, replay.Rates(rates)))
    return trial(plain(rng), [ROWS * RATES[0], ROWS * RATES.mean()], {"policies": meant}, given)


def placeholder_users(rng: np.random.Generator) -> Trial:
    """The cap on a would bind only if the anonymous were one user."""
    nobody = pick(rng, "(not set)", "0", "-1", "unknown", "00000000-0000", "logged_out")
    users = np.where(rng.random(ROWS) < 0.4, nobody, rng.integers(1, 6_000, ROWS).astype(str))
    cap = {"resource": "a", "capacity": 5, "unit": "impressions", "period": "day", "per": "user"}
    return trial(plain(rng).with_columns(user_id=users), budgets=[cap], default="b")


def eligible_and_estimated(rng: np.random.Generator) -> Trial:
    """Where c can be offered, production seldom shows b, and customers are keener."""
    keen, names = rng.random(ROWS) < rng.uniform(0.2, 0.5), np.array(["a", "b", "c"])
    chances = np.where(keen[:, None], [0.3, 0.1, 0.6], [0.3, 0.7, 0.0])
    shown = (chances.cumsum(axis=1) < rng.random((ROWS, 1))).sum(axis=1).clip(max=2)
    rates = np.where(keen[:, None], [0.15, 0.25, 0.2], [0.08, 0.05, 0.0])
    log = pl.DataFrame(
        {
            "resource": names[shown],
            "eligible": np.where(keen, "a|b|c", "a|b"),
            "click": rng.random(ROWS) < rates[np.arange(ROWS), shown],
        }
    )
    return trial(log, rates.sum(axis=0)[:2], propensity="estimate")


def stray_resource(rng: np.random.Generator) -> Trial:
    """A few clicked rows have a mistyped name, or many have another spelling."""
    log = plain(rng)
    name, rows = pick(rng, ("zz", 1), ("aa", 3), ("A", ROWS // 10))
    chosen = rng.choice(np.flatnonzero(log["resource"] == "a"), rows, replace=False)
    given = log.with_columns(log["resource"].scatter(chosen, name))
    return trial(given, advice={"log": log})


def vowpal_wabbit(rng: np.random.Generator) -> Trial:
    """Costs of 1 for no click, with or without the action that ``--eval`` starts a line with."""
    log, path, proposes = plain(rng), folder() / "log.vw", rng.random() < 0.5
    starts = [f"{action} " * proposes for action in rng.integers(1, 3, ROWS)]
    rows = zip(starts, np.where(log["resource"] == "b", 2, 1), 1 - log["click"], strict=True)
    path.write_text("".join(f"{start}{action}:{cost}:0.5 | x\n" for start, action, cost in rows))
    policies = {"a": "fixed:resource=1", "b": "fixed:resource=2"}
    return trial(path, ROWS * (RATES - 1), policies=policies)


def users_in_both_arms(rng: np.random.Generator, users: int = 5_000) -> Trial:
    """b logs more exposures for each user, and some users turn up in both arms."""
    arm, first = rng.integers(2, size=users), rng.uniform(0, 8 * DAY, users)
    user = np.repeat(np.arange(users), 1 + rng.poisson(np.where(arm, 3.0, 0.7)))
    later = np.diff(user, prepend=-1) == 0
    strays = later & (rng.random(users) < rng.uniform(0.02, 0.1))[user]
    log = pl.DataFrame(
        {
            "time": times_at(first[user] + later * rng.uniform(60, 3_000, len(user))),
            "user_id": user,
            "resource": np.array(["a", "b"])[arm[user] ^ strays],
        }
    )
    buyers = np.flatnonzero(rng.random(users) < 0.1)
    orders = pl.DataFrame({"user_id": buyers, "time": times_at(first[buyers] + 3_600)})
    joining = {"clicks": orders, "join_on": "user_id", "attribute": pick(rng, "first", "last")}
    return trial(log, [users / 10] * 2, propensity=0.5, until="2025-07-01", **joining)


def spillover(rng: np.random.Generator, periods: int = 1_000) -> Trial:
    """Half of b's effect comes a period later."""
    each, on = pick(rng, 1, 12), rng.integers(2, size=periods)
    level = 5 + 0.5 * on + 0.5 * np.append(0, on[:-1]) + rng.normal(0, 0.5, periods)
    seconds = 1_800 * (np.arange(periods * each) / each)
    log = pl.DataFrame(
        {
            "time": times_at(seconds),
            "resource": np.array(["a", "b"])[on].repeat(each),
            "reward": level.repeat(each) + rng.normal(0, 0.1, periods * each),
        }
    )
    return trial(log, np.array([5, 6]) * len(log), propensity=0.5)
