"""What a row's offers are credited with.

A row has logged resource a, click y and propensity p. The policy gives probabilities π, the
importance weight is w = π_a / p, and the outcome model expects q. Resource i is credited

    π_i q_i + 1[a = i] w (y − q_i)

clicks, and its reward and logged cost in the same way. That is the doubly robust estimator. The
others leave out q, or some of the weight: see ``Scheme``. Where the log is silent on a resource,
they all credit π q.

What a credit has beyond π q is the row's influence on the totals.
"""

import math

import numpy as np

from replay.engine.influence import Amounts
from replay.engine.ledger import (
    CLICKS,
    NOTHING,
    PAID,
    REWARD,
    Ledger,
    Trace,
    add_row_influence,
    book,
    describe_row,
    is_silent,
)
from replay.engine.random_numbers import two_uniforms
from replay.engine.tape import Chunk, cell_of, logged_place, reward_of, scored_of, share_of
from ulwe._kernels import Record, kernel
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


class Outcomes(Record):
    """The outcome model, by type and resource. Where a chunk has a prediction for each row, a rate
    here multiplies it, and a reward or cost here is added to it.

    Attributes:
        rates: q, shape (L, n).
        noise: What a resample adds to q beyond what the rows show, shape (L, n).
        rewards: The mean reward without and with a click, shape (L, n, 2).
        residuals: How single rewards differ from their mean, all equally likely, shape (2, any).
        relative: Whether those are shares of the mean.
        paid: The mean cost without and with a click, shape (L, n, 2). Empty if none is logged.
    """

    rates: np.ndarray
    noise: np.ndarray
    rewards: np.ndarray
    residuals: np.ndarray
    relative: bool
    paid: np.ndarray


@kernel
def _plus(start: Amounts, times: float, more: Amounts) -> Amounts:
    return Amounts(
        start.clicks + times * more.clicks,
        start.reward + times * more.reward,
        start.paid + times * more.paid,
    )


@kernel
def _times(factor: float, amounts: Amounts) -> Amounts:
    return Amounts(factor * amounts.clicks, factor * amounts.reward, factor * amounts.paid)


@kernel
def _add_to(totals: np.ndarray, times: float, amounts: Amounts) -> None:
    totals[CLICKS] += times * amounts.clicks
    totals[REWARD] += times * amounts.reward
    totals[PAID] += times * amounts.paid


@kernel
def _to_book(times: float, amounts: Amounts, offers: float) -> tuple[float, float, float, float]:
    """In the order of the ledger's columns."""
    return times * amounts.clicks, times * amounts.reward, offers, times * amounts.paid


@kernel
def expected(
    outcomes: Outcomes, chunk: Chunk, index: int, resource: int, place: int
) -> tuple[float, float, float]:
    """A candidate's click rate, and its mean reward without and with a click."""
    rate, missed, clicked = outcomes.rates[chunk.type[index], resource], 0.0, 1.0
    if len(chunk.reward):
        rewards = outcomes.rewards[chunk.type[index], resource]
        missed, clicked = rewards[0], rewards[1]
    if len(chunk.rate):
        rate = min(rate * chunk.rate[cell_of(chunk, index, place)], 1.0)
    if len(chunk.missed):
        missed += chunk.missed[cell_of(chunk, index, place)]
    if len(chunk.clicked):
        clicked += chunk.clicked[cell_of(chunk, index, place)]
    return rate, missed, clicked


@kernel
def usual_of(
    outcomes: Outcomes, chunk: Chunk, index: int, resource: int, place: int
) -> tuple[Amounts, Amounts]:
    """q, and what one more click would add to it."""
    rate, missed, clicked = expected(outcomes, chunk, index, resource, place)
    least, most = 0.0, 0.0
    if len(chunk.paid):
        means, cell = outcomes.paid[chunk.type[index], resource], cell_of(chunk, index, place)
        least = means[0] + (chunk.paid_missed[cell] if len(chunk.paid_missed) else 0.0)
        most = means[1] + (chunk.paid_clicked[cell] if len(chunk.paid_clicked) else 0.0)
    per_click = Amounts(1.0, clicked - missed, most - least)
    return Amounts(rate, missed + rate * per_click.reward, least + rate * per_click.paid), per_click


@kernel
def _observed(chunk: Chunk, index: int) -> Amounts:
    paid = chunk.paid[index] if len(chunk.paid) else 0.0
    return Amounts(float(chunk.click[index]), reward_of(chunk, index), paid)


@kernel
def surprise_of(outcomes: Outcomes, chunk: Chunk, index: int) -> Amounts:
    """y − q, for the logged resource."""
    usual = usual_of(outcomes, chunk, index, chunk.resource[index], logged_place(chunk, index))[0]
    return _plus(_observed(chunk, index), -1.0, usual)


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
            credited = _to_book(share, amounts, share * probability)
            allowed = book(ledger, offer.stock, resource, credited, trace, chunk, index)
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
    """π q + w (y − q)."""
    scheme, share, place = terms.scheme, share_of(chunk, index), offer.stock.place[resource]
    usual, per_click = usual_of(terms.outcomes, chunk, index, resource, place)
    silent = is_silent(ledger, chunk, place)
    if silent:
        ledger.unlogged[resource] += share * probability
    q = usual
    if not (scheme.model or silent):
        q = Amounts(0.0, 0.0, 0.0)
        _influences(ledger, chunk, index, resource, -share * probability, usual)
    noise = 0.0 if scheme.on_policy else terms.outcomes.noise[chunk.type[index], resource]
    modelled = _times(probability, _plus(q, noise, per_click))
    smoothed = offer.stock.limits.further and not math.isnan(terms.smoothing.excess[resource])
    if resource != chunk.resource[index] and not smoothed:
        return modelled

    observed = _observed(chunk, index)
    error, surprise = _plus(observed, -1.0, q), _plus(observed, -1.0, usual)
    weight, kept = 0.0, 0.0
    if resource == chunk.resource[index]:
        weight, kept = _weigh(offer, probability, chunk, index, terms, ledger, surprise.reward)
        ledger.matches.weight[0] += share * weight
        ledger.matches.by_cell[chunk.type[index], resource] += share * kept
        if weight != kept:
            _omit(ledger, chunk.bucket[index], share * (weight - kept), error)
        _influences(ledger, chunk, index, resource, share * kept * scheme.scale, error)
    estimate = _plus(modelled, kept * scheme.scale, error)
    if not smoothed:
        return estimate

    size = _smoothed_weight(terms.smoothing, resource, weight)
    steady = _plus(_times(probability, _plus(usual, noise, per_click)), size, surprise)
    _add_to(ledger.held.corrections[resource], share * kept, error)
    _add_to(ledger.held.modelled[resource], share, _plus(modelled, -1.0, steady))
    spread = terms.smoothing.per_offer[resource]
    steady = _plus(steady, probability, Amounts(spread[CLICKS], spread[REWARD], spread[PAID]))
    if len(chunk.segment):
        # Smoothing moves credit between rows, which would blur the segments.
        own = ledger.by_segment[chunk.segment[index], resource]
        _add_to(own, share, _plus(estimate, -1.0, steady))
    return steady


@kernel
def _influences(
    ledger: Ledger, chunk: Chunk, index: int, resource: int, times: float, amounts: Amounts
) -> None:
    if len(ledger.influence.clicks):
        add_row_influence(ledger.influence, ledger.meter, chunk, index, resource, times, amounts)


@kernel
def _omit(ledger: Ledger, bucket: int, weight: float, error: Amounts) -> None:
    ledger.matches.cut[0] += weight
    if len(ledger.influence.omitted):
        for part in range(len(error)):
            ledger.matches.omitted[part] += weight * error[part]
            ledger.influence.omitted[bucket, part] += weight * error[part]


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


@kernel
def accept_or_reject(
    offer: Offer, count: int, chunk: Chunk, index: int, terms: Terms, ledger: Ledger, trace: Trace
) -> int:
    """Keep the row with probability w · min p, and return the slot that it matches, or NOTHING.
    A choice of no offer is kept at the same rate, and so is one on which the log is silent."""
    logged, matched, nothing = NOTHING, 0.0, 1.0
    share, acceptance = share_of(chunk, index), terms.scheme.acceptance
    for slot in range(count):
        resource, asked = offer.resources[slot], share * offer.probabilities[slot] * acceptance
        ledger.offers[chunk.type[index], resource] += asked
        usual = usual_of(terms.outcomes, chunk, index, resource, offer.stock.place[resource])[0]
        if is_silent(ledger, chunk, offer.stock.place[resource]):
            book(ledger, offer.stock, resource, _to_book(asked, usual, asked), trace, chunk, index)
            ledger.unlogged[resource] += asked
        else:
            _influences(ledger, chunk, index, resource, -asked / acceptance, usual)
            nothing -= offer.probabilities[slot]
        if resource == chunk.resource[index]:
            logged, matched = slot, offer.probabilities[slot] / chunk.propensity[index]
    matched *= scored_of(chunk, index)
    pick = two_uniforms(terms.key, chunk.start + index)[0] / acceptance
    if pick < matched + nothing:
        ledger.step[0] += 1
    if pick >= matched:
        return NOTHING
    resource, reward = offer.resources[logged], reward_of(chunk, index)
    observed = _observed(chunk, index)
    ledger.matches.weight[0] += share / acceptance
    if not len(terms.copies):
        residual = surprise_of(terms.outcomes, chunk, index).reward
        describe_row(ledger, chunk, index, 1 / acceptance, reward, residual)
    _influences(ledger, chunk, index, resource, share / acceptance, observed)
    credited = _to_book(share * copies_of_row(terms, chunk, index), observed, share)
    book(ledger, offer.stock, resource, credited, trace, chunk, index)
    return logged


@kernel
def copies_of_row(terms: Terms, chunk: Chunk, index: int) -> float:
    return terms.copies[chunk.bucket[index]] if len(terms.copies) else 1.0
