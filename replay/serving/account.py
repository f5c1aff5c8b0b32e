"""What a server has used of its limits, while some offers still wait for their outcome."""

from collections import defaultdict

import numpy as np

from ulwe.limits import LimitTable

# Capacity is held back for the clicks that open offers may bring, up to this many standard
# deviations above their mean.
_MARGIN = 3.0


class Account:
    """A click counts in the period of its offer. ``periods`` has each limit's period."""

    def __init__(self, limits: LimitTable):
        self._limits, count = limits, len(limits.first) - 1
        one, none = np.eye(count), np.zeros((count, count))
        self._per_offer, self._per_click = limits.use(one, none, none), limits.use(none, one, none)
        self._limited = np.flatnonzero(np.isfinite(limits.capacity))
        # By limit and period: the use, and the most, mean and variance of what open offers add.
        self._sums: dict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros(4))

    def offer(self, resource: int, rate: float, periods: tuple[int, ...]) -> None:
        self._add(self._per_offer[resource], [1, 0, 0, 0], periods)
        self._hold(resource, rate, 1, periods)

    def close(self, resource: int, rate: float, periods: tuple[int, ...]) -> None:
        self._hold(resource, rate, -1, periods)

    def click(self, resource: int, periods: tuple[int, ...]) -> None:
        self._add(self._per_click[resource], [1, 0, 0, 0], periods)

    def left(self, periods: tuple[int, ...]) -> np.ndarray:
        return self._limits.capacity - self._now(periods)[0]

    def free(self, periods: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """What is left beyond what is held back, and the resources that fit it with a click."""
        used, most, mean, variance = self._now(periods).clip(0)
        free = self._limits.capacity - used - np.minimum(most, mean + _MARGIN * np.sqrt(variance))
        needed = self._per_offer + self._per_click
        return free.clip(0), (needed <= free.clip(0) + 1e-7 * needed).all(axis=1)

    def _hold(self, resource: int, rate: float, sign: int, periods: tuple[int, ...]) -> None:
        use = self._per_click[resource]
        self._add(sign * use, [0, 1, rate, 0], periods)
        self._add(sign * use**2, [0, 0, 0, rate], periods)

    def _add(self, use: np.ndarray, parts: list[float], periods: tuple[int, ...]) -> None:
        for limit in self._limited[use[self._limited] != 0]:
            self._sums[limit, periods[limit]] += use[limit] * np.array(parts)

    def _now(self, periods: tuple[int, ...]) -> np.ndarray:
        sums = np.zeros((4, len(periods)))
        for limit in self._limited.tolist():
            sums[:, limit] = self._sums[limit, periods[limit]]
        return sums
