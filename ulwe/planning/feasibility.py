"""Whether the floors can all be met, and if not, which limits are in each other's way."""

from typing import NamedTuple

import numpy as np

from ulwe.limits import LimitTable


class Supply(NamedTuple):
    """Groups of arrivals, and the offers that they could get.

    Attributes:
        arrivals, step: How many each group has, and a step in the periods that they come in.
        group, resource, rate, further: For each offer, whom it is for, and what it would bring.
        is_sample: Whether each group is one arrival that stands for others.
    """

    arrivals: np.ndarray
    step: np.ndarray
    group: np.ndarray
    resource: np.ndarray
    rate: np.ndarray
    further: np.ndarray
    is_sample: bool = False


class Conflict(NamedTuple):
    """No plan keeps all these ``limits``. Their floors would have to be lower by this ``share``."""

    limits: list[int]
    share: float


def find_conflict(limits: LimitTable, supply: Supply, doubt: np.ndarray) -> Conflict | None:
    """The LP that meets the largest share of every floor. Its rows with a price are the conflict.
    Each limit is first eased by its ``doubt``, a share, so that no estimate's error refuses it."""
    from scipy import sparse
    from scipy.optimize import linprog

    offers = np.flatnonzero(limits.is_owed[supply.resource])
    first, count = (
        limits.first[supply.resource[offers]],
        np.diff(limits.first)[supply.resource[offers]],
    )
    column = np.arange(len(offers)).repeat(count)
    entry = (first - count.cumsum() + count)[column] + np.arange(len(column))
    bounded = np.isfinite(limits.capacity[limits.limit[entry]])
    entry, column = entry[bounded], column[bounded]
    group, limit = supply.group[offers][column], limits.limit[entry]
    use = limits.use_at(entry, 1.0, supply.rate[offers][column], supply.further[offers][column])

    # A row for each period of each limit, in units of its capacity. A floor's is turned around.
    starts, of_row = (
        limits.periods.cumsum() - limits.periods,
        np.arange(len(doubt)).repeat(limits.periods),
    )
    row = starts[limit]
    for calendar, steps in limits.calendars().items():
        own = limits.calendar[limit] == calendar
        row[own] += steps.searchsorted(supply.step[group[own]], "right")
    share = limits.shares[limits.calendar[of_row] + np.arange(len(of_row)) - starts[of_row]]
    capacity, floors = limits.capacity[of_row] * share, limits.is_floor[of_row]
    ease = (
        1 + doubt[of_row] + supply.is_sample * 3 / np.sqrt(np.bincount(row, None, len(of_row)) + 1)
    )
    size = np.where(floors, -capacity / ease, capacity * ease)
    uses = use * supply.arrivals[group] / np.where(size == 0, 1e-9, size)[row]
    wanted = floors & (capacity > 0)
    if supply.is_sample:
        wanted &= limits.periods[of_row] * 10 < len(supply.arrivals)
    uses *= ~floors[row] | wanted[row]

    by_limit = sparse.csr_array((uses, (row, column)), (len(of_row), len(offers)))
    one_each = np.ones(len(offers)), (supply.group[offers], np.arange(len(offers)))
    by_group = sparse.csr_array(one_each, (len(supply.arrivals), len(offers)))
    matrix = sparse.block_array([[by_limit, wanted[:, None] * 1.0], [by_group, None]])
    most = np.append(~floors & (capacity > 0), np.ones(len(supply.arrivals)))
    solved = linprog(np.append(np.zeros(len(offers)), -1.0), matrix, most, bounds=(0, 1))
    if (met := -solved.fun) > 1 - 1e-6:
        return None
    binding = np.abs(solved.ineqlin.marginals[: len(of_row)]) > 1e-12
    return Conflict(np.unique(of_row[binding]).tolist(), 1 - met)
