"""Spotting columns that were not known before the resource was chosen."""

import math

import numpy as np
import polars as pl

from replay.logs.catalogue import FEW

_FALSE_ALARM = math.log(1e-9)
# A value is all but certain to click at this rate, over at least so many clicks.
_CERTAIN_RATE, _FEWEST_CLICKS = 0.99, 5
# Where the click rate is under _RARE, a value picks out the clicks if it has _MOST_CLICKS of them,
# at a rate of its own of _HIGH_RATE.
_RARE, _MOST_CLICKS, _HIGH_RATE = 0.1, 0.9, 0.5
# A number gives away the reward's size above this rank correlation, over at least so many rewards.
_CORRELATION, _FEWEST_REWARDS = 0.98, 30
# Chance could fix a feature by the resource with fewer rows for each, or fewer unusual values.
_ROWS_PER_RESOURCE, _FEWEST_UNUSUAL = 5, 20
# Items are compared in up to so many groups, of at least so many. Their clicks are too alike if
# they scatter by under this share of chance, which is so many standard errors too little.
_MOST_GROUPS, _ITEMS_PER_GROUP, _TOO_ALIKE, _BEYOND_CHANCE = 20, 10, 0.6, 4.0


def click_leak(values: pl.Series, clicks: pl.Series, precondition: bool = False) -> str | None:
    """Evidence that a feature gives away the click, or None.

    Either some values are all but certain to click, far beyond chance, as with a purchase that
    follows the click; or, where clicks are rare, they pick out nearly all of them. With
    ``precondition``, so does a value that every click has, as a visit comes before a purchase.
    """
    rows, total = len(clicks), int(clicks.sum())
    if total in (0, rows):
        return None
    rate = total / rows
    groups = _groups(pl.DataFrame({"value": values, "click": clicks.cast(pl.Int64)}))
    size, clicked = pl.col("rows"), pl.col("clicks")
    share = (clicked / size).clip(1e-12, 1 - 1e-12)
    # Chernoff's bound on the log of the chance of so many clicks at the overall rate.
    log_p_value = -size * (
        share * (share / rate).log() + (1 - share) * ((1 - share) / (1 - rate)).log()
    )
    certain = (clicked >= _CERTAIN_RATE * size) & (clicked >= _FEWEST_CLICKS)
    exhaustive = (clicked >= _MOST_CLICKS * total) & (share >= _HIGH_RATE) & pl.lit(rate < _RARE)
    if precondition:
        exhaustive |= (clicked == total) & (size <= rows / 2)
    found = groups.filter(certain | exhaustive).filter(share > rate, log_p_value < _FALSE_ALARM)
    if found.is_empty():
        return None
    group_rows, group_clicks = found.sort("clicks", -size).row(-1)
    return (
        f"its value picks out {group_rows:,} rows of which {group_clicks:,} are clicks, "
        f"against {rate:.1%} overall"
    )


def shows_choice(values: pl.Series, is_shown: pl.Series) -> bool:
    """Whether some values of a pair's column pick out what was shown, as a final rank does."""
    groups = _groups(pl.DataFrame({"value": values, "click": is_shown.cast(pl.Int64)}))
    size, found, total = pl.col("rows"), pl.col("clicks"), int(is_shown.sum())
    picked = groups.filter(found >= _CERTAIN_RATE * size, found >= _MOST_CLICKS * total)
    return picked.height > 0 and _FEWEST_UNUSUAL <= total < _CERTAIN_RATE * len(is_shown)


def knows_items_luck(values: pl.Series, rows: np.ndarray, clicks: np.ndarray) -> bool:
    """Whether the values are the items' clicks, or items with like values have more alike clicks
    than chance allows. Even their true rates could not do that."""
    same = (values.to_numpy() == clicks)[clicks > 0]
    if (
        len(same) >= _FEWEST_UNUSUAL
        and same.mean() >= _MOST_CLICKS
        and (values == 0).sum() == (clicks == 0).sum()
    ):
        return True
    count = min(len(values) // _ITEMS_PER_GROUP, _MOST_GROUPS)
    if count < 2:
        return False
    group = (values.rank("dense") * count // (values.n_unique() + 1)).to_numpy()
    in_group = np.bincount(group, rows)[group]
    rate = np.bincount(group, clicks)[group] / in_group
    variance = rows * rate * (1 - rate)
    # Each item counts about once, however many rows it has.
    weight = 1 / (variance + 1)
    found = weight @ (clicks - rows * rate) ** 2
    by_chance = weight @ (variance * (1 - rows / in_group))
    error = math.sqrt(weight**2 @ (2 * variance**2 + variance))
    return bool(found < min(_TOO_ALIKE * by_chance, by_chance - _BEYOND_CHANCE * error))


def reward_leak(values: pl.Series, rewards: pl.Series) -> str | None:
    """The same for rewards: a feature that says whether there is one, or how large it is."""
    if evidence := click_leak(values, rewards != 0, precondition=True):
        return evidence.replace("are clicks", "have a reward")
    rows = pl.DataFrame({"value": values, "reward": rewards}).drop_nulls()
    rows = rows.filter(pl.col("reward") != 0)
    if len(rows) < _FEWEST_REWARDS or not values.dtype.is_numeric():
        return None
    correlation = rows.select(pl.corr("value", "reward", method="spearman")).item()
    if abs(correlation) > _CORRELATION:
        return f"their rank correlation is {correlation:.2f}"
    return None


def _groups(frame: pl.DataFrame) -> pl.DataFrame:
    """Rows and clicks for each value, for all other values, and above and below each number."""
    counts = frame.group_by("value").agg(rows=pl.len().cast(pl.Int64), clicks=pl.sum("click"))
    both = pl.col("rows", "clicks")
    groups = [counts.select(both), counts.select(both.sum() - both)]
    if frame["value"].dtype.is_numeric():
        ordered = counts.drop_nulls().sort("value")
        groups += [ordered.select(both.cum_sum(reverse=downward)) for downward in (False, True)]
    return pl.concat(groups).filter(pl.col("rows") > 0)


def describes_resource(values: pl.Series, resources: pl.Series, counts: bool) -> bool:
    """Whether a feature that varies is fixed by the resource, like a campaign's name or price.
    Rows that are ``counts`` of impressions can show that however few they are."""
    distinct = resources.n_unique()
    if distinct > FEW and not counts:
        # In a catalogue many items come once, and only the others can tell.
        again = resources.is_duplicated()
        values, resources = values.filter(again), resources.filter(again)
        distinct = resources.n_unique()
    if values.head(2 * distinct).n_unique() > distinct:
        return False
    pairs = pl.DataFrame({"value": values, "resource": resources}).n_unique()
    commonest = int(values.unique_counts().max() or 0)  # type: ignore[arg-type]
    unusual = len(values) - commonest
    enough = len(values) >= _ROWS_PER_RESOURCE * distinct or distinct > FEW
    enough = enough and unusual >= _FEWEST_UNUSUAL
    return pairs == distinct and (counts or enough)
