"""Logs that hide something, each with its truth, and clean ones of the same shapes.

``effect`` scales how much is hidden. A truth is each policy's expected clicks in the replay window,
which is all but the first fifth of the log.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

DAY = 86_400
_FIRST_DAY = np.datetime64("2025-05-05", "ms")


class Trial(NamedTuple):
    """What to evaluate with which ``options``, and the warnings that would name the ``causes``.

    ``advice`` replaces options, the log or the policies, as a user would who follows the message.
    If rows may be left out, the truth is for so many ``arrivals``.
    """

    log: Any
    policies: dict[str, Any]
    truth: dict[str, float]
    causes: set[str]
    options: dict[str, Any]
    advice: dict[str, Any] | None = None
    arrivals: int | None = None


Maker = Callable[..., Trial]


def times_at(seconds: np.ndarray) -> np.ndarray:
    return _FIRST_DAY + (1_000 * seconds).astype("timedelta64[ms]")


def _log(names: list[str], shown: np.ndarray, click: np.ndarray, **more: Any) -> pl.DataFrame:
    frame = pl.DataFrame({"resource": np.array(names)[shown], "click": click.astype(int)})
    return frame.with_columns(
        pl.lit(v).alias(k) if np.isscalar(v) else pl.Series(k, v) for k, v in more.items()
    )


def _each_fixed(names: list[str], rates: np.ndarray) -> tuple[dict[str, Any], dict[str, float]]:
    """A policy for each resource, and its truth from each row's ``rates``."""
    totals = rates[len(rates) // 5 :].sum(axis=0).tolist()
    return {name: f"fixed:resource={name}" for name in names}, dict(zip(names, totals, strict=True))


def _earlier(values: np.ndarray, user: np.ndarray) -> np.ndarray:
    """Their sum over the same user's earlier rows."""
    frame = pl.DataFrame({"value": values.astype(int), "user": user})
    return frame.select(pl.col("value").cum_sum().over("user")).to_series().to_numpy() - values


def ran_out(
    rng: np.random.Generator,
    effect: float,
    lists: bool = False,
    rows: int = 40_000,
    period: int = DAY,
) -> Trial:
    """Production shows a promotion until its cap for the period is spent. After that it does worse
    than the house offer, which the log cannot show."""
    seconds, names = np.sort(rng.uniform(0, 10 * DAY, rows)), ["house", "promo"]
    number, wanted = (seconds // period).astype(int), rng.random(rows) < 0.5
    earlier = wanted.cumsum() - wanted
    cap = rows / 20 * period / DAY * (1 - 0.55 * effect)
    is_open = earlier - earlier[number.searchsorted(number)] < cap
    rates = np.column_stack([np.full(rows, 0.05), np.where(is_open, 0.065, 0.01)])
    shown = (wanted & is_open).astype(int)
    click = rng.random(rows) < rates[np.arange(rows), shown]
    log = _log(names, shown, click, time=times_at(seconds), propensity=np.where(is_open, 0.5, 1.0))
    budgets = [
        {"resource": "house"},
        {"resource": "promo", "capacity": rows, "unit": "impressions"},
    ]
    if lists:
        log = log.with_columns(eligible=np.where(is_open, "house|promo", "house"))
    return Trial(log, *_each_fixed(names, rates), {"unlogged_offers"}, {"budgets": budgets})


def capped_users(rng: np.random.Generator, effect: float, rows: int = 24_000) -> Trial:
    """Production gives a user one coupon, and its lists then drop it. The budgets allow more."""
    names, user, wanted = ["none", "coupon"], rng.integers(rows // 6, size=rows), rng.random(rows)
    is_open, start, cap = _earlier(wanted < 0.5, user) == 0, rows // 5, 1 + round(2 * effect)
    shown = (is_open & (wanted < 0.5)).astype(int)
    log = _log(
        names,
        shown,
        rng.random(rows) < 0.05 * (1 + shown),
        user_id=user,
        propensity=np.where(is_open, 0.5, 1.0),
        eligible=np.where(is_open, "*", "none"),
    )
    allowed = _earlier(np.ones(rows - start), user[start:]) < cap
    truth = {"none": 0.05 * len(allowed), "coupon": 0.05 * (1 + allowed).sum()}
    terms = {"capacity": cap, "unit": "impressions", "per": "user"}
    options = {"budgets": [{"resource": "none"}, {"resource": "coupon"} | terms], "default": "none"}
    policies = {name: f"fixed:resource={name}" for name in names}
    return Trial(log, policies, truth, {"unlogged_offers"}, options)


def holdout_ended(rng: np.random.Generator, effect: float, rows: int = 20_000) -> Trial:
    """Mail does nothing. The holdout ends, and then everyone buys more."""
    names, running = ["mail", "none"], np.arange(rows) < rows * (1 - 0.6 * effect)
    rates = np.repeat(np.where(running, 0.1, 0.13)[:, None], 2, axis=1)
    shown = (running & (rng.random(rows) < 0.5)).astype(int)
    log = _log(names, shown, rng.random(rows) < rates[:, 0], time=times_at(60.0 * np.arange(rows)))
    options = {"default": "none", "propensity": "uniform", "schedule": "observed"}
    return Trial(log, *_each_fixed(names, rates), {"unlogged_offers"}, options)


def slow_outcomes(
    rng: np.random.Generator, effect: float, collected: float = 7, rows: int = 60_000
) -> Trial:
    """The better offer converts after days, and the export is made so many days from the start of
    a week's campaign."""
    seconds, shown = np.sort(rng.uniform(0, 7 * DAY, rows)), rng.integers(2, size=rows)
    rates = np.tile([0.04, 0.05], (rows, 1))
    came = seconds + rng.exponential(np.where(shown, 3 * DAY * effect + 60, DAY / 20))
    seen = (rng.random(rows) < rates[0, shown]) & (came < collected * DAY)
    log = _log(["card", "loan"], shown, seen, time=times_at(seconds), propensity=0.5)
    log = log.drop("click").with_row_index("impression_id")
    clicks = pl.DataFrame({"impression_id": np.flatnonzero(seen), "time": times_at(came[seen])})
    fixed = _each_fixed(["card", "loan"], rates)
    return Trial(log, *fixed, {"censored_outcomes"}, {"clicks": clicks}, arrivals=rows - rows // 5)


def undated_outcomes(rng: np.random.Generator, effect: float, rows: int = 60_000) -> Trial:
    """The same, but the log says only whether each row has converted so far."""
    trial = slow_outcomes(rng, effect, rows=rows)
    converted = np.isin(np.arange(rows), trial.options["clicks"]["impression_id"])
    return trial._replace(log=trial.log.with_columns(click=converted), options={})


def _returning_users(
    rng: np.random.Generator, rate_of: Callable[..., np.ndarray], rows: int, keenness: float = 0.0
) -> Trial:
    """``rate_of(resource, earlier showings of it, earlier clicks)``. Users come 8 times."""
    names, users, start = list("abcd"), rows // 8, rows // 5
    user, logged = rng.integers(users, size=rows), rng.integers(4, size=rows)
    visit = _earlier(np.ones(rows, int), user)
    keen = rng.lognormal(-(keenness**2) / 2, keenness, users)

    def play(offers: np.ndarray) -> tuple[np.ndarray, float]:
        seen, clicked, rates = np.zeros((users, 4)), np.zeros(users), np.zeros(rows)
        click, dice = np.zeros(rows, bool), rng.random(rows)
        for now in (np.flatnonzero(visit == number) for number in range(visit.max() + 1)):
            who, what = user[now], offers[now]
            rates[now] = np.minimum(keen[who] * rate_of(what, seen[who, what], clicked[who]), 1)
            click[now] = dice[now] < rates[now]
            seen[who, what] += 1
            clicked[who] += click[now]
        return click, rates[start:].sum()

    later = {"always a": np.zeros(rows, int), "rotate": rng.integers(4, size=rows)}
    truth = {k: play(np.where(np.arange(rows) < start, logged, v))[1] for k, v in later.items()}
    log = _log(names, logged, play(logged)[0], user_id=user, propensity=0.25)
    return Trial(
        log, {"always a": "fixed:resource=a", "rotate": "uniform"}, truth, {"carryover"}, {}
    )


def fatigue(
    rng: np.random.Generator, effect: float, rows: int = 40_000, keenness: float = 0.0
) -> Trial:
    """Each showing takes 30% off the next one's click rate."""
    return _returning_users(
        rng,
        lambda what, seen, _: np.where(what, 0.06, 0.09) * (1 - 0.3 * effect) ** seen,
        rows,
        keenness,
    )


def one_purchase(rng: np.random.Generator, effect: float, rows: int = 40_000) -> Trial:
    """A user who has bought does not buy again."""
    return _returning_users(
        rng, lambda what, _, clicks: np.where(what, 0.03, 0.12) * (1 - effect * (clicks > 0)), rows
    )


def tired_of_mail(rng: np.random.Generator, effect: float, rows: int = 40_000) -> Trial:
    """Each mail, of either kind, takes 20% off the click rate of all later ones."""
    names, user, start = ["none", "news", "sale"], rng.integers(rows // 8, size=rows), rows // 5

    def rates(offers: np.ndarray) -> np.ndarray:
        return np.where(offers, 0.09 * (1 - 0.2 * effect) ** _earlier(offers > 0, user), 0.05)

    logged, policies = rng.integers(3, size=rows), {x: f"fixed:resource={x}" for x in names[:2]}
    log = _log(names, logged, rng.random(rows) < rates(logged), user_id=user, propensity=1 / 3)
    offers = (np.where(np.arange(rows) < start, logged, each) for each in range(2))
    truth = {name: rates(own)[start:].sum() for name, own in zip(policies, offers, strict=True)}
    return Trial(log, policies, truth, {"carryover"}, {})


def saved_by_arm(rng: np.random.Generator, effect: float, rows: int = 20_000) -> Trial:
    """A trial without times, with the treated rows first. The ``effect`` is the treatment's."""
    shown, rates = (
        (np.arange(rows) >= 0.85 * rows).astype(int),
        np.tile([0.05 + 0.03 * effect, 0.05], (rows, 1)),
    )
    log = _log(["mail", "none"], shown, rng.random(rows) < rates[0, shown])
    options = {"propensity": "estimate", "default": "none"}
    return Trial(
        log, *_each_fixed(["mail", "none"], rates), {"grouped_rows"}, options, {"shuffle": True}
    )


def made_at(rng: np.random.Generator, effect: float) -> Trial:
    """Counts of headlines that ran together. The only date is when each was made."""
    names, rates = ["h1", "h2", "h3", "h4"], np.array([0.02 + 0.01 * effect, 0.02, 0.02, 0.02])
    counts = {"resource": names, "shown": [4_000] * 4, "clicks": rng.binomial(4_000, rates)}
    log = pl.DataFrame(counts | {"created_at": times_at(40.0 * np.arange(4))})
    options = {"impressions": "shown", "propensity": "uniform"}
    return Trial(
        log,
        *_each_fixed(names, np.tile(rates, (16_000, 1))),
        {"grouped_rows"},
        options,
        {"shuffle": True},
    )


def counts_by_day(rng: np.random.Generator, effect: float, day: str = "Day") -> Trial:
    """An A/A test whose split evens out after a week, when the click rate rises."""
    late, is_b = np.repeat(np.arange(14) >= 7, 2), np.tile([False, True], 14)
    shown, rates = np.where(late, 1_000, np.where(is_b, 200, 1_800)), 0.04 * (1 + effect * late)
    dates = np.repeat(_FIRST_DAY.astype("datetime64[D]") + np.arange(14), 2).astype(str)
    counts = {day: dates, "resource": np.where(is_b, "b", "a"), "shown": shown}
    log, each_row = (
        pl.DataFrame(counts | {"clicks": rng.binomial(shown, rates)}),
        rates.repeat(shown),
    )
    options = {"impressions": "shown", "propensity": "estimate"}
    return Trial(
        log,
        *_each_fixed(["a", "b"], np.column_stack([each_row] * 2)),
        {"ignored_time"},
        options,
        {"time": day},
    )


def ramp(rng: np.random.Generator, effect: float, rows: int = 50_000) -> Trial:
    """An A/A test is ramped up while the rate drifts, and is said to have been split evenly."""
    moment = np.arange(rows) / rows
    share = 0.5 + 0.45 * effect * (np.digitize(moment, [0.45, 0.75]) - 1)
    rates, shown = 0.05 + 0.015 * moment, (rng.random(rows) < share).astype(int)
    log = _log(["a", "b"], shown, rng.random(rows) < rates, time=times_at(30.0 * np.arange(rows)))
    fixed = _each_fixed(["a", "b"], np.column_stack([rates] * 2))
    return Trial(
        log, *fixed, {"propensity_mismatch"}, {"propensity": "uniform"}, {"propensity": "estimate"}
    )


def day_parts(rng: np.random.Generator, effect: float, rows: int = 40_000) -> Trial:
    """An A/A test leans to b in the evenings, when more people click, and is said to be even."""
    seconds = np.sort(rng.uniform(0, 28 * DAY, rows))
    evening = seconds % DAY > DAY / 2
    shown = (rng.random(rows) < 0.5 + effect * np.where(evening, 0.3, -0.3)).astype(int)
    rates = np.where(evening, 0.08, 0.04)
    log = _log(["a", "b"], shown, rng.random(rows) < rates, time=times_at(seconds))
    fixed = _each_fixed(["a", "b"], np.column_stack([rates] * 2))
    return Trial(
        log, *fixed, {"propensity_mismatch"}, {"propensity": "uniform"}, {"propensity": "estimate"}
    )


def flag_of_the_treated(rng: np.random.Generator, effect: float, rows: int = 18_000) -> Trial:
    """Only treated customers can open the mail, and those who do are the keen ones."""
    shown, keen = (rng.random(rows) < 1 / 6).astype(int), rng.random(rows) < 0.1 * effect
    rates = np.column_stack([np.where(keen, 0.3, 0.03), np.where(keen, 0.15, 0.03)])
    click = rng.random(rows) < rates[np.arange(rows), shown]
    log = _log(["mail", "none"], shown, click, opened=(keen & (shown == 0)).astype(int))
    options = {"propensity": "estimate", "default": "none"}
    return Trial(
        log, *_each_fixed(["mail", "none"], rates), {"late_feature"}, options, {"features": "none"}
    )


def many_policies(rng: np.random.Generator, rows: int = 30_000) -> Trial:
    names = [f"r{number}" for number in range(20)]
    log = _log(names, rng.integers(20, size=rows), rng.random(rows) < 0.05, propensity=0.05)
    return Trial(log, *_each_fixed(names, np.full((rows, 20), 0.05)), set(), {})


def little_exploration(rng: np.random.Generator, rows: int = 40_000) -> Trial:
    """Production follows the device, but for 1% of the rows."""
    names, device = list("abcd"), rng.integers(2, size=rows)
    shown = np.where(rng.random(rows) < 0.01, rng.integers(4, size=rows), device)
    rates = np.where(np.arange(4) == device[:, None], 0.05, 0.03)
    features = {"device": np.array(["web", "app"])[device], "age": rng.uniform(18, 80, rows)}
    click, chance = (
        rng.random(rows) < rates[np.arange(rows), shown],
        0.0025 + 0.99 * (shown == device),
    )
    log = _log(names, shown, click, propensity=chance, **features)
    return Trial(log, *_each_fixed(names, rates), set(), {})


def quick_clicks(rng: np.random.Generator, rows: int = 40_000) -> Trial:
    """Delays have a median of a minute and a long tail, and the export is made at once."""
    trial = slow_outcomes(rng, 0.0, collected=99, rows=rows)
    clicks = trial.options["clicks"]
    delays = (1_000 * rng.lognormal(np.log(60), 2.5, len(clicks))).astype("timedelta64[ms]")
    clicks = clicks.with_columns(
        time=trial.log["time"].to_numpy()[clicks["impression_id"]] + delays
    )
    return trial._replace(
        options={"clicks": clicks.filter(pl.col("time") <= trial.log["time"].max())}
    )


def members_only(rng: np.random.Generator, rows: int = 30_000) -> Trial:
    """A limited offer is for members, who come in sessions. Clicks are rarer at night, when the log
    ends."""
    seconds, user = np.sort(rng.uniform(0, 9.2 * DAY, rows)), np.arange(rows) // 6
    member = (rng.random(rows) < 0.6)[user]
    shown = (member & (rng.random(rows) < 0.5)).astype(int)
    log = _log(
        ["house", "promo"],
        shown,
        rng.random(rows) < 0.05 - 0.025 * np.cos(2 * np.pi * (seconds / DAY - 0.15)),
        time=times_at(seconds),
        user_id=user,
        propensity=np.where(member, 0.5, 1.0),
        eligible=np.where(member, "*", "house"),
    )
    limit = {"resource": "promo", "unit": "impressions"}
    budgets = [limit | {"capacity": rows}, limit | {"capacity": 3, "per": "user"}]
    options = {"budgets": [{"resource": "house"}, *budgets], "default": "house"}
    return Trial(log, {"promo": "fixed:resource=promo", "even": "uniform"}, {}, set(), options)


def estimated_targeting(rng: np.random.Generator, rows: int = 20_000) -> Trial:
    """Production prefers to mail the young, and logs no propensities."""
    age, region = rng.uniform(18, 80, rows), rng.choice(list("nesw"), rows)
    shown = (rng.random(rows) > 0.9 - (age - 18) / 80).astype(int)
    rates = np.column_stack([0.1 - age / 2_000, 0.08 - age / 2_000])
    click = rng.random(rows) < rates[np.arange(rows), shown]
    log = _log(["mail", "none"], shown, click, age=age, region=region)
    return Trial(log, *_each_fixed(["mail", "none"], rates), set(), {"propensity": "estimate"})
