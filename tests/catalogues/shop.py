"""A catalogue whose true rates are known, as a log with lists or with a row for each candidate."""

from functools import cache

import numpy as np
import polars as pl

COUNT, CANDIDATES = 240, 6
_NUMBERS = np.arange(COUNT)
ITEMS = pl.DataFrame(
    {
        "resource": [f"ad-{number}" for number in _NUMBERS],
        "advertiser": np.array(["acme", "bolt", "core"])[_NUMBERS % 3],
        "topic": np.array(["cars", "food"])[_NUMBERS // 3 % 2],
    }
)
#: Those on the left like cars and the others food. Everyone likes an ad that is near.
RATE = (
    0.04 + 0.2 * ((pl.col("side") == "left") == (pl.col("topic") == "cars")) + 0.15 * pl.col("near")
)


@cache
def by_candidate(requests=6_000, slots=1, seed=0):
    """Ads come and go, and the shown ones are drawn evenly. ``rate`` is the truth."""
    rng = np.random.default_rng(seed)
    first = np.arange(requests) * (COUNT - 60) // requests
    ads = first[:, None] + rng.random((requests, 60)).argsort(axis=1)[:, :CANDIDATES]
    places = rng.random((requests, CANDIDATES)).argsort(axis=1).ravel()
    log = ITEMS[ads.ravel()].with_columns(
        request_id=np.arange(requests).repeat(CANDIDATES),
        side=rng.choice(["left", "right"], requests).repeat(CANDIDATES),
        near=rng.integers(2, size=ads.size),
        shown=places < slots,
    )
    log = log.with_columns(rate=RATE)
    outcomes = {
        "click": (pl.Series(rng.random(ads.size)) < pl.col("rate")).cast(int),
        "propensity": pl.lit(1 / CANDIDATES),
    }
    if slots > 1:
        outcomes["position"] = pl.Series(places + 1)
    return log.with_columns(**{name: pl.when("shown").then(x) for name, x in outcomes.items()})


def candidates(**options):
    """As a user has it, without the truth."""
    return by_candidate(**options).drop("rate")


def with_lists(**options):
    """A row for each request. It says nothing of the ads but their names."""
    log = by_candidate(**options)
    return (
        log.with_columns(eligible=pl.col("resource").str.join("|").over("request_id"))
        .filter("shown")
        .select("side", "resource", "click", "propensity", "eligible")
    )


def best_of(log, score):
    """Each request's candidate with the highest score."""
    return log.sort(score).group_by("request_id").last().sort("request_id")


def inverse_propensity(offered):
    """By hand, for one offer to each request."""
    return (offered["click"] / offered["propensity"]).sum()
