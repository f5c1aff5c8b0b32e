"""How long to wait for clicks, and how many may still come, when the user has not said.

No one wait is safe: a short one lets slow clicks pass a limit, and a long one holds capacity back
for quick clicks that have come already. So the clicks to come are judged in two ways, and the
higher counts. One goes by each open offer's age, and the delays in Θ. The other needs no delays: it
is the clicks that Θ expects of the offers, less those that have come.
"""

import numpy as np

from replay.theta.delays import BIN_ENDS, QUARTER_HOUR
from replay.theta.model import Theta
from ulwe import Problem

_SHORTEST_WAIT = 4 * QUARTER_HOUR
# The share of a resource's clicks that may come after the wait, and so are not taught.
_UNTAUGHT = 0.01
_DAY = 96 * QUARTER_HOUR
# For how long expected clicks are looked for. Even quick ones may be reported in a daily batch.
_LOOKED_FOR_WITH_DELAYS, _LOOKED_FOR_WITHOUT = _DAY, 7 * _DAY
# A resource's delays lean on the pooled ones, and a rate that is seen on Θ's, by so many clicks.
_PRIOR_CLICKS = 10
# Sums over offers of what a click takes from a limit: for those without an outcome, in full and at
# a high guess of their rate; for all, at Θ's rate; and for those that were clicked.
_OPEN, _OPEN_MEAN, _EXPECTED, _CLICKED = range(4)
_LONG_AGO = -(2**62)


def default_wait(theta: Theta) -> int:
    """Long enough for nearly all of the slowest resource's clicks."""
    slowest = _shares_from(theta).max(axis=0)
    return max(int(BIN_ENDS[slowest > _UNTAUGHT].max()), _SHORTEST_WAIT)


def _shares_from(theta: Theta) -> np.ndarray:
    """The share of each resource's clicks that come in each bin of delay, or in a later one. A
    last row is for a resource that Θ has not seen."""
    if theta.delays is None or not theta.delays.any():
        return np.tile(BIN_ENDS <= _SHORTEST_WAIT, (len(theta.resources) + 1, 1)).astype(float)
    pooled = theta.delays.sum(axis=0) / theta.delays.sum()
    counts = np.pad(theta.delays, ((0, 1), (0, 0))) + _PRIOR_CLICKS * pooled
    later = counts[:, ::-1].cumsum(axis=1)[:, ::-1]
    return later / later[:, :1]


class LateClicks:
    """For the ``limits`` that clicks draw on, by their index in the problem.

    Attributes:
        quarter: The number of the current quarter of an hour.
        sums: Shape (limits, 4, ages), by how many quarters ago the offers were made. The last age
            has all the older offers, which are ripe: nothing more is expected of them.
    """

    def __init__(self, theta: Theta, problem: Problem, limits: list[int]):
        shares = _shares_from(theta)
        least = _LOOKED_FOR_WITHOUT if theta.delays is None else _LOOKED_FOR_WITH_DELAYS
        longest = max(int(BIN_ENDS[shares.any(axis=0)].max()), least)
        # An offer from the quarter before may be only a moment old.
        least_ages = np.arange(-1, longest // QUARTER_HOUR).clip(0) * QUARTER_HOUR
        bins, known = BIN_ENDS.searchsorted(least_ages, "right"), theta.catalogue.spellings.index
        self._row = {limit: row for row, limit in enumerate(limits)}
        self._share_to_come: list[np.ndarray] = []
        self._largest_use: list[float] = []
        per_click = {
            "clicks": np.ones(len(problem.resources)),
            "cost": problem.click_cost,
            "revenue": problem.revenue.clip(0),
        }
        for limit in map(problem.limit_at, limits):
            own = shares[[known.get(name, -1) for name in limit.resources]].max(axis=0)
            self._share_to_come.append(np.append(own[bins], 0.0))
            self._largest_use.append(
                per_click[limit.unit][[problem.index[x] for x in limit.resources]].max()
            )
        self.quarter = _LONG_AGO
        self.sums = np.zeros((len(limits), 4, len(least_ages) + 1))

    def advance(self, time: int) -> bool:
        """Whether the offers have aged."""
        quarter = time // QUARTER_HOUR
        if quarter <= self.quarter:
            return False
        ripe = self.sums.shape[2] - 1
        steps = min(quarter - self.quarter, ripe)
        aged = np.zeros_like(self.sums)
        aged[..., steps:ripe] = self.sums[..., : ripe - steps]
        aged[..., ripe] = self.sums[..., ripe - steps :].sum(axis=2)
        self.quarter, self.sums = quarter, aged
        return True

    def offer(self, limit: int, time: int, use: float, rate: float, expected: float) -> None:
        """``rate`` is a high guess of its chance of a click, and ``expected`` is Θ's own."""
        sums = self._sums_at(limit, time)
        sums[_OPEN] += use
        sums[_OPEN_MEAN] += use * rate
        sums[_EXPECTED] += use * expected

    def outcome(self, limit: int, time: int, use: float, rate: float, click: bool) -> None:
        """Of the offer that was made at ``time``."""
        sums = self._sums_at(limit, time)
        sums[_OPEN] -= use
        sums[_OPEN_MEAN] -= use * rate
        sums[_CLICKED] += use * click

    def to_come(self, limit: int, since: int) -> tuple[float, float, float]:
        """The most, the mean and the variance of what the offers ``since`` then may still use."""
        row = self._row[limit]
        sums, to_come, largest = self.sums[row], self._share_to_come[row], self._largest_use[row]
        ages = min(self._age(since) + 1, sums.shape[1] - 1)
        most, _, expected, clicked = sums[:, :ages].sum(axis=1).tolist()

        def over_theta(seen: float, due: float) -> float:
            prior = _PRIOR_CLICKS * largest
            return (seen + prior) / (due + prior) if prior else 1.0

        # Offers tell of the true rate as far as their clicks have had time to come.
        come = 1 - to_come
        aged = over_theta(sums[_CLICKED] @ come, sums[_EXPECTED] @ come**2)
        keenness = max(aged, over_theta(clicked, expected), 1.0)
        by_delays = keenness * (sums[_OPEN_MEAN, :ages] @ to_come[:ages])
        missing = over_theta(sums[_CLICKED, -1], sums[_EXPECTED, -1]) * expected - clicked
        # A few clicks are missing by chance, so their margin grows with their share.
        doubt = missing * min(missing / expected, 1.0) if missing > 0 and expected > 0 else 0.0
        return most, float(max(by_delays, missing)), float(max(by_delays, doubt)) * largest

    def _age(self, time: int) -> int:
        return self.quarter - time // QUARTER_HOUR

    def _sums_at(self, limit: int, time: int) -> np.ndarray:
        return self.sums[self._row[limit], :, min(self._age(time), self.sums.shape[2] - 1)]
