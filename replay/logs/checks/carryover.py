"""Whether what a user was shown, or did, changes what they do later.

A replay keeps each user's past as it was logged, so it is wrong for a policy that would have given
them another. Two things can be tested wherever users repeat. Earlier showings were drawn at random,
so they should not predict a click, on the same resource or on another. And users differ in
keenness, so one who has clicked should click at least as often as the others.
"""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import ndtri

from replay.logs.checks.events import Events
from replay.logs.checks.hidden import UNTESTED, Carryover
from replay.logs.lists import Lists
from replay.utils.chi_square import ChiSquare
from replay.utils.phrases import shown

_LEVEL = 0.004
_CRITICAL = ndtri(1 - _LEVEL / 2)
_SAMPLED_ROWS, _SAMPLED_CELLS = 400_000, 20_000_000
_FEWEST_USERS, _FEWEST_CLICKS = 30, 30
# It matters if a policy that always repeats itself would move the click rate by this share.
_LARGE = 0.03
# Users keep their resource if they get it again so much more often than its propensities say.
_KEPT = 1.25
# Later visits than this are compared as one.
_LAST_VISIT = 30
# What a resource does to the others is tested if it has this share of the rows.
_COMMON = 0.1
# Users who have clicked are spent if they go on to click less by over this share.
_FEWER_CLICKS = 0.1
# The level of the test that resources differ in their effect.
_UNEVEN_LEVEL = 0.01
# Among the resources' indices, this stands for all of them together.
_ALL = -1


class _Effect(NamedTuple):
    """A change in the click rate as a share of it, and that figure's standard error."""

    size: float
    error: float


def check_carryover(events: Events) -> Carryover | None:
    """It needs each impression of each user, in time order."""
    most = min(_SAMPLED_ROWS, _SAMPLED_CELLS // events.usual_candidates)
    columns = ["user_number AS user", "resource", "click::DOUBLE AS click", "propensity", "pattern"]
    rows, _ = events.sample(
        [*columns, "slot" if events.paged else "0 AS slot"], most, "user_number"
    )
    # A page's slots exclude each other's resources, which is no effect of earlier showings.
    rows = rows.filter(slot=0)
    rows = rows.sort("user", "position").with_columns(visit=pl.int_range(pl.len()).over("user"))
    if rows.filter(pl.col("visit") > 0)["user"].n_unique() < _FEWEST_USERS:
        return None
    if _keep_their_resource(rows):
        events.raw.reading.findings.notes.append(f"Users tend to keep their resource. {UNTESTED}")
        finding, uneven = None, False
    else:
        finding, uneven = _by_showings(rows, events)
    findings = [finding] if finding else []
    again = _of_clicks(rows.with_columns(resource=_ALL) if events.catalogue.is_large else rows)
    if again and again.size < -_CRITICAL * again.error and again.size < -_FEWER_CLICKS:
        findings.append(f"users who have clicked go on to click {-again.size:.0%} less than others")
    if not findings:
        return None
    events.raw.reading.findings.add(
        "carryover",
        f"In this log {', and '.join(findings)}. A replay keeps each user's past as it was logged, "
        "so the estimate is off for a policy that repeats offers more or less than the log did. No "
        "verdict is given between policies that repeat differently. To compare them, assign each "
        "user to one policy in a live test.",
    )
    return "uneven" if uneven else "even"


def _by_showings(rows: pl.DataFrame, events: Events) -> tuple[str | None, bool]:
    """What earlier showings do, in words, and whether resources differ in it."""
    effects = _of_showings(rows, events.lists, events.catalogue.is_large)
    least = _LARGE / rows["visit"].to_numpy().mean()
    whole = effects.pop(_ALL, None)
    uneven = _differ(list(effects.values()))
    resource = _strongest(effects, least)
    what = "its click rate"
    if whole and _is_marked(whole, _CRITICAL, least) and not (uneven and resource is not None):
        return f"each earlier showing of a resource moves {what} by {whole.size:+.0%}", uneven
    if resource is None:
        effects = _on_others(rows, events.eligible)
        what = "the others' click rates"
        if (resource := _strongest(effects, least)) is None:
            return None, uneven
        uneven = True
    name, size = shown(events.resources[resource]), effects[resource].size
    return f"each earlier showing of {name} moves {what} by {size:+.0%}", uneven


def _keep_their_resource(rows: pl.DataFrame) -> bool:
    kept = (pl.col("resource") == pl.col("resource").shift()) / pl.col("propensity")
    return bool(rows.select(kept.filter(pl.col("visit") > 0).mean()).item() > _KEPT)


def _strongest(effects: dict[int, _Effect], least: float) -> int | None:
    """Of those that are marked, allowing for how many were tried."""
    critical = ndtri(1 - _LEVEL / 2 / max(len(effects), 1))
    marked = [key for key, effect in effects.items() if _is_marked(effect, critical, least)]
    return max(marked, key=lambda key: abs(effects[key].size) / effects[key].error, default=None)


def _is_marked(effect: _Effect, critical: float, least: float) -> bool:
    return abs(effect.size) > max(critical * effect.error, least)


def _differ(effects: list[_Effect]) -> bool:
    if len(effects) < 2:
        return False
    sizes, errors = np.array(effects).T
    misses = sizes - np.average(sizes, weights=errors**-2)
    return ChiSquare.of(misses, errors**2, fitted=1).p_value < _UNEVEN_LEVEL


def _of_showings(rows: pl.DataFrame, lists: Lists | None, pooled: bool) -> dict[int, _Effect]:
    """What one more earlier showing does, for each resource and for ``_ALL``. The instrument is
    by how much the earlier showings, weighted by 1 / p, exceed their expected number."""
    visit, inverse = rows["visit"].to_numpy(), 1 / rows["propensity"].to_numpy()
    alike, weight = ("user", "resource"), 1 / pl.col("propensity")
    count, found = (
        rows.select(
            count=pl.int_range(pl.len()).over(alike).cast(pl.Float64),
            found=(weight.cum_sum() - weight).over(alike),
        )
        .to_numpy()
        .T
    )
    luck = found - _earlier_chances(rows, lists)
    if pooled:  # in a large catalogue no item has rows enough to be judged alone
        rows = rows.with_columns(resource=_ALL)
    # Dividing by the visit keeps a few heavy users from drowning the rest.
    frame = rows.with_columns(count=count, luck=luck / np.maximum(visit, 1), weight=inverse)
    frame = frame.filter(pl.col("visit") > 0).with_columns(
        map(_centred, ("click", "count", "luck"))
    )
    lever = pl.col("weight") * pl.col("luck_less")
    frame = frame.with_columns(
        lever=lever, gain=lever * pl.col("click_less"), dose=lever * pl.col("count_less")
    )
    groups = {_ALL: frame} | {
        k: own for (k,), own in frame.partition_by("resource", as_dict=True).items()
    }
    effects = {}
    for name, own in groups.items():
        clicks, rate = own["click"].to_numpy(), _mean_click(own)
        scale = float(own["dose"].sum()) * rate
        if min(clicks.sum(), (1 - clicks).sum()) >= _FEWEST_CLICKS and scale > 0:
            effect = _by_user(own, "gain", scale)
            least = _chance_error(own["lever"].to_numpy(), rate) / scale
            effects[name] = effect._replace(error=max(effect.error, least))
    return {name: effect for name, effect in effects.items() if effect.error > 0}


def _earlier_chances(rows: pl.DataFrame, lists: Lists | None) -> np.ndarray:
    """On how many of the user's earlier rows each row's resource could have been shown."""
    resource, visit, pattern = (rows[name].to_numpy() for name in ("resource", "visit", "pattern"))
    if lists is None:
        return visit
    listed, place = lists.logged.take(pattern), np.arange(len(rows))
    # By resource and then by row, a user's earlier rows lie just before their current one.
    keys = np.sort(listed.resource.astype(np.int64) * len(rows) + listed.owner)
    own = resource.astype(np.int64) * len(rows) + place
    return keys.searchsorted(own) - keys.searchsorted(own - visit)


def _on_others(rows: pl.DataFrame, eligible: Lists) -> dict[int, _Effect]:
    """What one more earlier showing of each common resource does to the others, by the same
    instrument. Mails may tire a user of every mail, which only the quiet visits show."""
    rows = rows.with_columns(weight=1 / pl.col("propensity")).with_columns(_centred("click"))
    resource, visit, pattern, weight, click, surprise = (
        rows[name].to_numpy()
        for name in ("resource", "visit", "pattern", "weight", "click", "click_less")
    )
    first = np.arange(len(rows)) - visit
    effects = {}
    for each in np.flatnonzero(np.bincount(resource) >= _COMMON * len(rows)).tolist():
        own = resource == each
        others = ~own & (visit > 0)
        if min(click[others].sum(), (1 - click[others]).sum()) < _FEWEST_CLICKS:
            continue
        luck = _earlier(own * weight - eligible.has(each)[pattern], first)
        # This effect builds up slowly, so later visits are discounted less.
        lever = others * weight * luck / np.sqrt(np.maximum(visit, 1))
        rate = float(np.average(click[others], weights=weight[others]))
        scale = lever @ _earlier(own, first) * rate
        sums = np.bincount(first, lever * surprise)
        if scale > 0 and sums.any():
            error = max(float(np.linalg.norm(sums)), _chance_error(lever, rate))
            effects[each] = _Effect(sums.sum() / scale, error / scale)
    return effects


def _chance_error(lever: np.ndarray, rate: float) -> float:
    """Of a sum of clicks times their ``lever``. The users' own spread can be less by luck, just
    when the rows with the longest lever happen to have no click."""
    return float(np.linalg.norm(lever) * np.sqrt(rate * (1 - rate)))


def _earlier(values: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Their sum over the same user's earlier rows, which start at ``first``."""
    before = values.cumsum(dtype=float) - values
    return before - before[first]


def _of_clicks(rows: pl.DataFrame) -> _Effect | None:
    """How much more those who have clicked do so again, than all at the same visit and resource."""
    earlier = pl.col("click").cum_sum().over("user") > pl.col("click")
    frame = rows.with_columns(weight=1.0).with_columns(_centred("click")).filter(earlier)
    expected = float((frame["click"] - frame["click_less"]).sum())
    if expected < _FEWEST_CLICKS:
        return None
    effect = _by_user(frame, "click_less", expected)
    # Where nobody clicks again, the users' own spread says too little.
    return effect._replace(error=max(effect.error, expected**-0.5))


def _centred(name: str) -> pl.Expr:
    """Less its mean among the rows with the same resource and visit."""
    alike = "resource", pl.col("visit").clip(upper_bound=_LAST_VISIT)
    mean = (pl.col(name) * pl.col("weight")).sum().over(alike) / pl.col("weight").sum().over(alike)
    return (pl.col(name) - mean).alias(f"{name}_less")


def _mean_click(rows: pl.DataFrame) -> float:
    return float(np.average(rows["click"], weights=rows["weight"]))


def _by_user(rows: pl.DataFrame, name: str, scale: float) -> _Effect:
    sums = np.bincount(rows["user"].rank("dense").to_numpy(), rows[name].to_numpy())
    return _Effect(sums.sum() / scale, float(np.linalg.norm(sums)) / scale)
