"""What offers bring, and the columns that it is booked in."""

from typing import NamedTuple

import numpy as np

from ulwe import Problem
from ulwe._kernels import kernel

#: The columns, of which there are A. The further outcomes are the last K, from FURTHER on.
CLICKS, REWARD, OFFERS, FURTHER = range(4)


class Amounts(NamedTuple):
    """What came of an offer, or what is expected of one."""

    clicks: float
    reward: float
    further: np.ndarray


def columns_of(problem: Problem) -> int:
    return FURTHER + len(problem.outcomes)


@kernel
def add_to(totals: np.ndarray, times: float, amounts: Amounts) -> None:
    totals[CLICKS] += times * amounts.clicks
    totals[REWARD] += times * amounts.reward
    for outcome in range(len(amounts.further)):
        totals[FURTHER + outcome] += times * amounts.further[outcome]
