"""Outcomes that dry up at the end of a log, where no time of theirs shows how late they come."""

import numpy as np
from scipy.special import pdtr

from replay.logs.database import run
from replay.logs.store.log import Log
from replay.utils.findings import Finding, found
from replay.utils.phrases import shown

# The log is cut into so many parts. Its last few are each set against its first half.
_PARTS, _ENDINGS = 32, np.array([1, 2, 4, 8])
# A rate has dried up if it is under the first share of what it was, and surely under the second.
_DRY, _HALF = 0.25, 0.5
_LEVEL = 1e-3
# In a slow decline, as when users tire, the last sixteenth keeps this share of the last quarter's
# rate. With late outcomes it keeps about a third, and few clicks make that share noisy.
_GENTLE = 2 / 3


def check_ending(log: Log) -> list[Finding]:
    """Rates drift, but seldom to nearly nothing just as a log ends. Late outcomes always do."""
    if not log.dated or log.carryover:
        return []
    # An item of a large catalogue has too few clicks to tell by itself.
    names = [] if log.catalogue.is_large else list(map(shown, log.resources))
    with log.cursor() as cursor:
        if "delay" in cursor.sql("FROM events").columns:
            return []
        weight = "weight" if log.weighted else "1"
        cells = run(
            cursor,
            "clicks_by_part",
            parts=_PARTS,
            rows=log.rows,
            weight=weight,
            resource="resource" if names else 0,
        )
    # By resource and then for all, the clicks and impressions of each part.
    totals = np.zeros((2, len(names) + 1, _PARTS))
    for index, part, *sums in cells:
        totals[:, index, part] = sums
    totals[:, -1] = totals.sum(axis=1)
    early_clicks, early_rows = totals[..., : _PARTS // 2].sum(axis=2, keepdims=True)
    seen, rows = totals[..., ::-1].cumsum(axis=2)[..., _ENDINGS - 1]
    # The early rate is taken at its lowest, so that a few lucky clicks there raise no alarm.
    usual = rows / np.maximum(early_rows, 1)
    expected, least = usual * early_clicks, usual * (early_clicks - 2 * early_clicks**0.5).clip(0)
    steep = seen[:, 1] * rows[:, -1] <= _GENTLE * seen[:, -1] * rows[:, 1]
    chance = np.where(steep[:, None] & (seen < _DRY * expected), pdtr(seen, _HALF * least), 1.0)
    if chance.min() > _LEVEL / len(chance):
        return []
    resource, ending = worst = np.unravel_index(chance.argmin(), chance.shape)
    name = [*names, "all resources"][resource]
    message = (
        f"In the newest {_ENDINGS[ending] / _PARTS:.0%} of the rows, the click rate of {name} is "
        f"{seen[worst] / expected[worst]:.0%} of what it was. If those outcomes were not in yet, "
        "slow offers are understated, so no verdict is given. Add each outcome's time as the "
        "column converted_at, and the rows that need more time are left out. Or export only rows "
        "that are old enough."
    )
    return [found("censored_outcomes", message)]
