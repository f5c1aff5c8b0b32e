"""What one arrival could be offered, as a policy sees it."""

import numpy as np

from ulwe._kernels import Record, kernel
from ulwe.limits import LimitTable, rent_of
from ulwe.planning.worth import Worth
from ulwe.profit import no_offer_under_losses
from ulwe.stock import Stock


class Candidates(Record):
    """A policy gathers and fills these for each arrival. Arrays go by place, up to ``count[0]``.

    Attributes:
        resource: The resource in each place.
        gain: What offering it is expected to earn.
        rate, paid: Its expected outcomes, by which it uses the limits.
    """

    count: np.ndarray
    resource: np.ndarray
    gain: np.ndarray
    rate: np.ndarray
    paid: np.ndarray

    @classmethod
    def every(cls, resources: int) -> "Candidates":
        """Each resource, in the place of its own index."""
        gain, rate, paid = (np.zeros(resources) for _ in range(3))
        return cls(np.array([resources]), np.arange(resources), gain, rate, paid)


@kernel
def gather(candidates: Candidates, stock: Stock) -> int:
    """Take over the current arrival's candidates, and return their count."""
    count = stock.count[0]
    if min(count, candidates.count[0]) < len(candidates.resource):
        candidates.count[0] = count
        for place in range(count):
            candidates.resource[place] = stock.candidates[place]
    return count


@kernel
def margin_of(candidates: Candidates, place: int, limits: LimitTable, prices: np.ndarray) -> float:
    """A candidate's gain, less the price of what it is expected to use."""
    rate, paid = candidates.rate[place], candidates.paid[place]
    return candidates.gain[place] - rent_of(limits, prices, candidates.resource[place], rate, paid)


@kernel
def take_off_no_offer(candidates: Candidates, worth: Worth, stock: Stock) -> None:
    """Turn expected profits into what each offer gains over making none."""
    count, nothing = candidates.count[0], 0.0
    if worth.default >= 0:
        for place in range(count):
            if candidates.resource[place] == worth.default and stock.available[worth.default]:
                nothing = candidates.gain[place]
    elif worth.losses[0]:
        nothing = no_offer_under_losses(
            worth.tariff, count, candidates.resource, candidates.gain, candidates.rate
        )
    else:
        return
    for place in range(count):
        candidates.gain[place] -= nothing
