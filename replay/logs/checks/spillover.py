"""Whether the resource of one period changes the outcomes of the next.

The earlier period's resource was drawn at random, so it should predict nothing. If it does, each
period shows only a part of what keeping one resource throughout would do.
"""

import numpy as np
from scipy.special import stdtrit

from replay.logs.checks.events import Events
from replay.logs.columns.resolution import SECOND
from replay.logs.database import statement
from replay.utils.phrases import shown

# Rows that merely come at regular times are seldom periods, so they need stronger evidence.
_LEVEL_FOR_PERIODS, _LEVEL_FOR_ROWS = 0.02, 0.001
_FEWEST_PERIODS = 10
_MOST_ROWS, _MOST_ROWS_AS_PERIODS, _PROBED_ROWS = 50_000_000, 200_000, 1_000
# Each row is a period if this share of them are evenly spaced, and at least so far apart.
_REGULAR, _SHORTEST_PERIOD = 0.9, 60 * SECOND


def check_spillover(events: Events, has_rewards: bool) -> bool:
    """Whether it was found."""
    if events.unit and events.unit.is_period:
        period, most, level = events.unit.column, _MOST_ROWS, _LEVEL_FOR_PERIODS
    elif events.unit is None and _each_row_is_a_period(events):
        period, most, level = "position", _MOST_ROWS_AS_PERIODS, _LEVEL_FOR_ROWS
    else:
        return False
    parts = {"outcome": "reward" if has_rewards else "click", "period": period, "most": most}
    totals = events.raw.connection.sql(statement("period_totals", rows=events.table, **parts)).pl()
    resource, propensity, size, outcome = (each.to_numpy() for each in totals)
    common = np.flatnonzero(np.bincount(resource) >= _FEWEST_PERIODS)
    tested = common[1:] if len(common) == 2 else common
    for earlier in tested.tolist():
        luck = (resource == earlier)[:-1] / propensity[:-1]
        score = spill_score(luck, resource[1:], size[1:], outcome[1:])
        if abs(score) > stdtrit(len(luck) - len(common), 1 - level / 2 / len(tested)):
            events.raw.reading.findings.add(
                "carryover",
                f"Outcomes are {'higher' if score > 0 else 'lower'} in a period that follows one "
                f"with {shown(events.resources[earlier])}, so an effect spills over. The estimates "
                "lack that part. Switch less often, or leave out the start of each period with "
                "--query.",
            )
            return True
    return False


def spill_score(
    luck: np.ndarray, resource: np.ndarray, size: np.ndarray, outcome: np.ndarray
) -> float:
    """The t statistic of the ``luck`` before each period on its ``outcome``, among the periods with
    the same ``resource``."""

    def less_the_usual(totals: np.ndarray) -> np.ndarray:
        means = np.bincount(resource, totals) / np.maximum(np.bincount(resource, size), 1e-300)
        return totals - size * means[resource]

    lever, surprise = less_the_usual(luck * size) / size, less_the_usual(outcome)
    if (spread := lever**2 @ size) < 1e-9 * size.sum():
        return 0.0  # the resources take turns
    gain = lever @ surprise
    left = surprise - gain / spread * lever * size
    # With few clicks, the periods' own spread can be small by luck.
    variance = max(lever**2 @ left**2, spread * (left @ left) / size.sum())
    return float(gain / np.sqrt(variance)) if variance > 0 else 0.0


def _each_row_is_a_period(events: Events) -> bool:
    if not events.dated or events.rows <= _FEWEST_PERIODS:
        return False
    gaps = np.diff(events.between(["time"], 0, _PROBED_ROWS)["time"].to_numpy())
    usual = np.median(gaps)
    return bool(usual >= _SHORTEST_PERIOD and np.mean(gaps == usual) >= _REGULAR)
