"""What a row's offers are credited with.

A row has logged resource a, click y and propensity p. The policy gives probabilities π, the
importance weight is w = π_a / p, and the outcome model expects q. Resource i is credited

    π_i q_i + 1[a = i] w (y − q_i)

clicks, and its reward and further outcomes in the same way. That is the doubly robust estimator.
The others leave out q, or some of the weight: see ``Scheme``. Where the log is silent on a
resource, they all credit π q.

What a credit has beyond π q is the row's influence on the totals.
"""

import math

import numpy as np

from replay.engine.amounts import CLICKS, FURTHER, REWARD, Amounts, add_to
from replay.engine.expected import (
    OBSERVED,
    SURPRISE,
    USUAL,
    Blend,
    Outcomes,
    Pair,
    amounts_of,
    logged_pair,
    pair_at,
    plus,
)
from replay.engine.ledger import (
    NOTHING,
    Ledger,
    Trace,
    add_row_influence,
    book,
    describe_row,
    is_silent,
)
from replay.engine.random_numbers import two_uniforms
from replay.engine.tape import Chunk, reward_of, scored_of, share_of
from ulwe._kernels import Record, kernel, optional_kernel
from ulwe.runtime.offer import Offer
from ulwe.stock import ON_PAGE


class Scheme(Record):
    """How an estimator credits rows.

    Attributes:
        model: Whether an offer is credited with q, and a logged click only with y − q.
        corrects: Whether logged clicks are credited at all.
        threshold: Rows with a larger weight get no correction.
        clip: The most that a weight counts for.
        scale: Multiplies every weight.
        acceptance: The smallest propensity under rejection sampling, and otherwise 0.
        on_policy: The policy is the log's own, so its weights are 1.
    """

    model: bool = True
    corrects: bool = True
    threshold: float = math.inf
    clip: float = math.inf
    scale: float = 1.0
    acceptance: float = 0.0
    on_policy: bool = False


class Smoothing(Record):
    """For the resources whose clicks draw on a renewed limit.

    A weighted click is w clicks at once, so it would end a short period too early, and the periods
    without one would end short. So a row is booked with about √w (y − q), which varies as live
    clicks do, and the rest of the estimator's credit is spread evenly over the offers.

    Attributes:
        excess: The variance that true differences between periods add to a period's clicks, over
            that of luck alone, shape (n,). NaN for a resource that is not smoothed.
        per_offer: The amounts that are spread, from an earlier pass, shape (n, 4).
        click_weight: How many clicks a clicked row stands for.
    """

    excess: np.ndarray
    per_offer: np.ndarray
    click_weight: float


class Terms(Record):
    """All that a pass over a chunk credits and teaches by. ``copies`` has each bucket's bootstrap
    weight, and is empty for the log as it is."""

    scheme: Scheme
    smoothing: Smoothing
    outcomes: Outcomes
    copies: np.ndarray
    key: int


@kernel
def credit(
    offer: Offer, count: int, chunk: Chunk, index: int, terms: Terms, ledger: Ledger, trace: Trace
) -> None:
    """Credit every offer. What a limit cuts off goes to the default, which comes last."""
    share, cut = share_of(chunk, index), 0.0
    if terms.scheme.on_policy:
        ledger.logged[chunk.type[index], chunk.resource[index]] += share
    for slot in range(count):
        resource, probability = offer.resources[slot], offer.probabilities[slot]
        if cut > 0 and resource == ledger.default:
            probability += cut
        if probability > 0:
            ledger.offers[chunk.type[index], resource] += share * probability
            amounts = _estimate(offer, resource, probability, chunk, index, terms, ledger)
            allowed = book(
                ledger, offer.stock, resource, share * probability, amounts, trace, chunk, index
            )
            if allowed < 1:
                cut += probability * (1 - allowed)
    if cut > 0:
        ledger.unserved[0] += share * cut


@kernel
def _estimate(
    offer: Offer,
    resource: int,
    probability: float,
    chunk: Chunk,
    index: int,
    terms: Terms,
    ledger: Ledger,
) -> Amounts:
    """π q + w (y − q), for all the arrivals that the step stands for."""
    scheme, share, place = terms.scheme, share_of(chunk, index), offer.stock.place[resource]
    pair = pair_at(terms.outcomes, chunk, index, resource, place, ledger.room)
    silent = is_silent(ledger, chunk, place)
    if silent:
        ledger.unlogged[resource] += share * probability
    q = 1.0 if scheme.model or silent else 0.0
    if not q:
        _influences(ledger, chunk, index, resource, pair, -share * probability, USUAL)
    noise = 0.0 if scheme.on_policy else terms.outcomes.noise[chunk.type[index], resource]
    modelled = Blend(probability * q, probability * noise, 0.0)
    smoothed = offer.stock.limits.has_others and not math.isnan(terms.smoothing.excess[resource])
    if resource != chunk.resource[index] and not smoothed:
        return amounts_of(pair, share, modelled)

    error, weight, kept = Blend(-q, 0.0, 1.0), 0.0, 0.0
    if resource == chunk.resource[index]:
        residual = pair.earned - pair.reward
        weight, kept = _weigh(offer, probability, chunk, index, terms, ledger, residual)
        ledger.matches.weight[0] += share * weight
        ledger.matches.by_cell[chunk.type[index], resource] += share * kept
        if weight != kept:
            _omit(
                ledger, chunk.bucket[index], share * (weight - kept), amounts_of(pair, 1.0, error)
            )
        _influences(ledger, chunk, index, resource, pair, share * kept * scheme.scale, error)
    estimate = plus(modelled, kept * scheme.scale, error)
    if not smoothed:
        return amounts_of(pair, share, estimate)

    size = _smoothed_weight(terms.smoothing, resource, weight)
    steady = plus(Blend(probability, probability * noise, 0.0), size, SURPRISE)
    add_to(ledger.held.corrections[resource], share * kept, amounts_of(pair, 1.0, error))
    add_to(
        ledger.held.modelled[resource], share, amounts_of(pair, 1.0, plus(modelled, -1.0, steady))
    )
    if len(chunk.segment):
        # Smoothing moves credit between rows, which would blur the segments.
        add_to(
            ledger.by_segment[chunk.segment[index], resource],
            share,
            amounts_of(pair, 1.0, estimate),
        )
    spread = terms.smoothing.per_offer[resource]
    booked = _with_spread(amounts_of(pair, share, steady), share * probability, spread)
    if len(chunk.segment):
        add_to(ledger.by_segment[chunk.segment[index], resource], -1.0, booked)
    return booked


@kernel
def _with_spread(amounts: Amounts, offers: float, spread: np.ndarray) -> Amounts:
    clicks, reward, further = amounts
    for outcome in range(len(further)):
        further[outcome] += offers * spread[FURTHER + outcome]
    return Amounts(clicks + offers * spread[CLICKS], reward + offers * spread[REWARD], further)


@kernel
def _influences(
    ledger: Ledger, chunk: Chunk, index: int, resource: int, pair: Pair, times: float, blend: Blend
) -> None:
    if len(ledger.influence.clicks):
        amounts = amounts_of(pair, times, blend)
        add_row_influence(ledger.influence, ledger.meter, chunk, index, resource, amounts)


@kernel
def _omit(ledger: Ledger, bucket: int, weight: float, error: Amounts) -> None:
    ledger.matches.cut[0] += weight
    if len(ledger.influence.omitted):
        add_to(ledger.matches.omitted, weight, error)
        add_to(ledger.influence.omitted[bucket], weight, error)


@kernel
def _weigh(
    offer: Offer,
    probability: float,
    chunk: Chunk,
    index: int,
    terms: Terms,
    ledger: Ledger,
    residual: float,
) -> tuple[float, float]:
    """w for the logged resource, and the part of it that the estimator keeps. Both are multiplied
    by the row's bootstrap weight."""
    scheme, copies = terms.scheme, copies_of_row(terms, chunk, index)
    weight = probability / chunk.propensity[index] * scored_of(chunk, index)
    if scheme.on_policy:
        weight = probability + _stands_in_for(offer, chunk, index, ledger)
    if weight and not len(terms.copies):
        describe_row(ledger, chunk, index, weight, reward_of(chunk, index), residual)
    kept = min(weight, scheme.clip) if scheme.corrects and weight <= scheme.threshold else 0.0
    return weight * copies, kept * copies


@kernel
def _smoothed_weight(smoothing: Smoothing, resource: int, weight: float) -> float:
    """√w where periods do not differ, and nearer to w the more they do."""
    excess = smoothing.excess[resource]
    return weight * math.sqrt((1 + excess) / (weight * smoothing.click_weight + excess + 1e-300))


@kernel
def _stands_in_for(offer: Offer, chunk: Chunk, index: int, ledger: Ledger) -> float:
    """How many rows a logged default speaks for, of those whose own resource has run out."""
    if chunk.resource[index] != ledger.default:
        return 0.0
    others, spent, propensity, stock = 1e-300, 0.0, chunk.propensity[index], offer.stock
    for place in range(stock.count[0]):
        resource = stock.candidates[place]
        on_page = len(stock.barred) and stock.barred[resource] == ON_PAGE
        if resource != ledger.default and not (on_page or is_silent(ledger, chunk, place)):
            others += ledger.logged[chunk.type[index], resource]
            if not stock.available[resource]:
                spent += ledger.logged[chunk.type[index], resource]
    return spent / others * (1 - propensity) / propensity


@optional_kernel
def accept_or_reject(
    accepted: np.ndarray,
    offer: Offer,
    count: int,
    chunk: Chunk,
    index: int,
    terms: Terms,
    ledger: Ledger,
    trace: Trace,
) -> None:
    """Keep the row with probability w · min p. The slot that it matches is ``accepted``, or
    NOTHING. A choice of no offer is kept at the same rate, and so is one on which the log is
    silent."""
    logged, matched, nothing = NOTHING, 0.0, 1.0
    share, acceptance = share_of(chunk, index), terms.scheme.acceptance
    for slot in range(count):
        resource, asked = offer.resources[slot], share * offer.probabilities[slot] * acceptance
        ledger.offers[chunk.type[index], resource] += asked
        place = offer.stock.place[resource]
        pair = pair_at(terms.outcomes, chunk, index, resource, place, ledger.room)
        if is_silent(ledger, chunk, place):
            book(
                ledger,
                offer.stock,
                resource,
                asked,
                amounts_of(pair, asked, USUAL),
                trace,
                chunk,
                index,
            )
            ledger.unlogged[resource] += asked
        else:
            _influences(ledger, chunk, index, resource, pair, -asked / acceptance, USUAL)
            nothing -= offer.probabilities[slot]
        if resource == chunk.resource[index]:
            logged, matched = slot, offer.probabilities[slot] / chunk.propensity[index]
    matched *= scored_of(chunk, index)
    pick = two_uniforms(terms.key, chunk.start + index)[0] / acceptance
    if pick < matched + nothing:
        ledger.step[0] += 1
    accepted[0] = logged if pick < matched else NOTHING
    if pick >= matched:
        return
    resource, pair = offer.resources[logged], logged_pair(terms.outcomes, chunk, index, ledger.room)
    ledger.matches.weight[0] += share / acceptance
    if not len(terms.copies):
        describe_row(ledger, chunk, index, 1 / acceptance, pair.earned, pair.earned - pair.reward)
    _influences(ledger, chunk, index, resource, pair, share / acceptance, OBSERVED)
    credited = amounts_of(pair, share * copies_of_row(terms, chunk, index), OBSERVED)
    book(ledger, offer.stock, resource, share, credited, trace, chunk, index)


@kernel
def copies_of_row(terms: Terms, chunk: Chunk, index: int) -> float:
    return terms.copies[chunk.bucket[index]] if len(terms.copies) else 1.0
