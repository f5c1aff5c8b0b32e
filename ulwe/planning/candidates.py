"""What one arrival could be offered, as a policy sees it."""

import numpy as np

from ulwe._kernels import OftenEmpty, Record, kernel, optional_kernel
from ulwe.beliefs.outlook import by_type, meet, refine
from ulwe.limits import LimitTable, rent_of
from ulwe.planning.worth import Worth
from ulwe.problem import Problem
from ulwe.profit import no_offer_under_losses, paid_for
from ulwe.runtime.offer import Offer, context_of
from ulwe.stock import Stock


class Candidates(Record):
    """A policy gathers and fills these for each arrival. Arrays go by place, up to ``count[0]``.

    Attributes:
        resource: The resource in each place.
        gain: What offering it is expected to earn.
        rate, further: Its expected outcomes, by which it uses the limits.
    """

    count: np.ndarray
    resource: np.ndarray
    gain: np.ndarray
    rate: np.ndarray
    further: OftenEmpty

    @classmethod
    def every(cls, problem: Problem) -> "Candidates":
        """Each resource, in the place of its own index."""
        count = len(problem.resources)
        further = np.zeros((count, len(problem.outcomes)))
        return cls(np.array([count]), np.arange(count), np.zeros(count), np.zeros(count), further)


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
def foresee(
    candidates: Candidates, worth: Worth, type_index: int, offer: Offer, are_profits: bool
) -> None:
    """Fill in the further outcomes. Gains that ``are_profits`` have the type's cost taken off, and
    get the arrival's own in its place."""
    _foresee(candidates.further, candidates, worth, type_index, offer, are_profits)


@optional_kernel
def _foresee(
    every: np.ndarray,
    candidates: Candidates,
    worth: Worth,
    type_index: int,
    offer: Offer,
    are_profits: bool,
) -> None:
    modelled, model = worth.outlook.modelled, worth.outlook.by_context
    meet(modelled, model, context_of(offer, offer.position[0]))
    for place in range(candidates.count[0]):
        resource, rate = candidates.resource[place], candidates.rate[place]
        further = every[place]
        by_type(further, worth.outlook, type_index, resource, rate)
        usual = paid_for(worth.tariff, further)
        offered = resource, offer.pairs, offer.pair[0] + place
        refine(modelled, model, offered, rate, further)
        if are_profits:
            candidates.gain[place] += usual - paid_for(worth.tariff, further)


@kernel
def margin_of(candidates: Candidates, place: int, limits: LimitTable, prices: np.ndarray) -> float:
    """A candidate's gain, less the price of what it is expected to use."""
    rate, further = candidates.rate[place], candidates.further[place]
    return candidates.gain[place] - rent_of(
        limits, prices, candidates.resource[place], rate, further
    )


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
