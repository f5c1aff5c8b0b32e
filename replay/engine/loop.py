"""The row loop: choose, credit, teach."""

import math
from typing import Any, NamedTuple

import numpy as np

from replay.engine.random_numbers import copies, two_uniforms
from replay.engine.tape import Chunk
from ulwe.compiled import REPLAN, Offer, choose, learn
from ulwe.jit import kernel

# Entries of Ledger.sums: Σw, Σw², Σwy, Σ(wy)², the weight that clipping or switching removed, and
# the clicks that this weight would have credited.
WEIGHT, WEIGHT_SQUARED, CLICKED, CLICKED_SQUARED, CUT, OMITTED = range(SUMS := 6)
# Bin b of the histogram holds weights in [2^(b − 5), 2^(b − 4)); the end bins are open.
BINS, SMALLEST_POWER = 25, -5
_NOTHING = -1


class Rules(NamedTuple):
    """How rows are credited; see ``estimators``.

    Attributes:
        threshold: Rows with a larger weight get no correction.
        clip: The most that a weight counts for.
        scale: Multiplies every weight.
        acceptance: The smallest propensity under rejection sampling, and otherwise 0.
        on_policy: The policy is the log's own, so its weights are 1.
        bootstrap_key: Decides each row's bootstrap weight.
        teaching_key: Decides the offers and clicks that teach the policy.
    """

    threshold: float
    clip: float
    scale: float
    acceptance: float
    on_policy: bool
    bootstrap_key: int
    teaching_key: int


class Rates(NamedTuple):
    """An offer is credited with ``model``, a logged click is compared with ``control``, and
    the policy is taught from ``teach``. All have shape (L, n)."""

    model: np.ndarray
    control: np.ndarray
    teach: np.ndarray


class Ledger(NamedTuple):
    """A run's running totals, with the facts of the problem that the loop needs."""

    capacity: np.ndarray
    impressions: np.ndarray
    eligibility: np.ndarray
    marks: np.ndarray
    mark: np.ndarray
    step: np.ndarray
    pattern: np.ndarray
    clicks: np.ndarray
    used: np.ndarray
    offers: np.ndarray
    clicks_at: np.ndarray
    used_at: np.ndarray
    sums: np.ndarray
    histogram: np.ndarray
    largest: np.ndarray


class Trace(NamedTuple):
    """Each step's drawn ``resource`` and its ``probability``, the ``click`` that was taught, and
    the clicks ``credited`` (steps, n). All are empty when no trace is wanted."""

    resource: np.ndarray
    probability: np.ndarray
    click: np.ndarray
    credited: np.ndarray

    @classmethod
    def empty(cls, steps: int, resources: int) -> "Trace":
        drawn = np.full(steps, _NOTHING, np.int16)
        return cls(drawn, np.zeros(steps), np.zeros(steps, bool), np.zeros((steps, resources)))


@kernel
def replay_chunk(
    state: Any,
    offer: Offer,
    chunk: Chunk,
    first: int,
    rules: Rules,
    rates: Rates,
    ledger: Ledger,
    trace: Trace,
) -> int:
    """Replay from index ``first`` until the chunk ends or the policy must replan; return where."""
    for index in range(first, len(chunk.type)):
        position, step = chunk.start + index, ledger.step[0]
        type_index: Any = np.int64(chunk.type[index])  # the kernels are compiled for int64
        offer.position[0] = position
        if len(chunk.pattern) and chunk.pattern[index] != ledger.pattern[0]:
            _admit(ledger, offer, chunk.pattern[index])
        count = choose(state, step, type_index, offer)
        if count == REPLAN:
            return index
        if rules.acceptance > 0:
            slot, click = _accept_or_reject(offer, count, chunk, index, rules, ledger, trace)
        else:
            _credit(offer, count, chunk, index, rules, rates, ledger, trace)
            slot, click = _simulate(offer, count, rates.teach[type_index], rules, position)
            ledger.step[0] += 1
        if slot != _NOTHING:
            learn(state, step, type_index, offer.resources[slot], click)
            if len(trace.resource):
                trace.resource[index] = offer.resources[slot]
                trace.probability[index] = offer.probabilities[slot]
                trace.click[index] = click
        if position + 1 == ledger.marks[ledger.mark[0]]:
            _mark(ledger)
    return len(chunk.type)


@kernel
def _credit(
    offer: Offer,
    count: int,
    chunk: Chunk,
    index: int,
    rules: Rules,
    rates: Rates,
    ledger: Ledger,
    trace: Trace,
) -> None:
    """Credit each resource with π q, and the logged one also with w (y − q)."""
    type_index, share = chunk.type[index], _share(chunk, index)
    for slot in range(count):
        resource, probability = offer.resources[slot], offer.probabilities[slot]
        clicks = probability * rates.model[type_index, resource]
        if resource == chunk.resource[index]:
            weight = probability if rules.on_policy else probability / chunk.propensity[index]
            kept = 0.0 if weight > rules.threshold else min(weight, rules.clip)
            times = _copies(chunk, index, rules)
            _note_weight(ledger, chunk, index, rules, times * weight, times * kept)
            surprise = chunk.click[index] - rates.control[type_index, resource]
            clicks += times * kept * rules.scale * surprise
            ledger.sums[OMITTED] += share * times * (weight - kept) * surprise
        ledger.offers[type_index, resource] += share * probability
        _spend(ledger, offer, resource, share * probability, share * clicks, trace, index)


@kernel
def _simulate(
    offer: Offer, count: int, rates: np.ndarray, rules: Rules, position: int
) -> tuple[int, bool]:
    """Draw an offer from π and a click from q. A learner must never see y / p."""
    pick, luck = two_uniforms(rules.teaching_key, position)
    for slot in range(count):
        pick -= offer.probabilities[slot]
        if pick < 0:
            return slot, luck < rates[offer.resources[slot]]
    return _NOTHING, False


@kernel
def _accept_or_reject(
    offer: Offer, count: int, chunk: Chunk, index: int, rules: Rules, ledger: Ledger, trace: Trace
) -> tuple[int, bool]:
    """Keep the row with probability w · min p. A choice of no offer is kept at the same rate."""
    logged, matched, nothing, share = _NOTHING, 0.0, 1.0, _share(chunk, index)
    for slot in range(count):
        nothing -= offer.probabilities[slot]
        asked = share * offer.probabilities[slot] * rules.acceptance
        ledger.offers[chunk.type[index], offer.resources[slot]] += asked
        if offer.resources[slot] == chunk.resource[index]:
            logged, matched = slot, offer.probabilities[slot] / chunk.propensity[index]
    pick = two_uniforms(rules.teaching_key, chunk.start + index)[0] / rules.acceptance
    if pick < matched + nothing:
        ledger.step[0] += 1
    if pick >= matched:
        return _NOTHING, False
    resource = offer.resources[logged]
    clicks = share * _copies(chunk, index, rules) * chunk.click[index]
    _note_weight(ledger, chunk, index, rules, 1 / rules.acceptance, 1 / rules.acceptance)
    _spend(ledger, offer, resource, share, clicks, trace, index)
    return logged, chunk.click[index] == 1


@kernel
def _spend(
    ledger: Ledger,
    offer: Offer,
    resource: int,
    offers: float,
    clicks: float,
    trace: Trace,
    index: int,
) -> None:
    """Book clicks against a capacity. A resource that reaches it stops for good."""
    capacity = ledger.capacity[resource]
    use = offers if ledger.impressions[resource] else clicks
    room = capacity - ledger.used[resource]
    if use < room:
        ledger.used[resource] += use
        offer.remaining[resource] = min(room - use, capacity)
    else:
        clicks *= room / use
        ledger.used[resource] = capacity
        offer.remaining[resource] = 0.0
        offer.available[resource] = False
    ledger.clicks[resource] += clicks
    if len(trace.resource):
        trace.credited[index, resource] = clicks


@kernel
def _share(chunk: Chunk, index: int) -> float:
    return chunk.share[index] if len(chunk.share) else 1.0


@kernel
def _copies(chunk: Chunk, index: int, rules: Rules) -> float:
    return copies(rules.bootstrap_key, chunk.row[index] if len(chunk.row) else chunk.start + index)


@kernel
def _note_weight(
    ledger: Ledger, chunk: Chunk, index: int, rules: Rules, weight: float, kept: float
) -> None:
    share, click = _share(chunk, index), chunk.click[index]
    ledger.sums[WEIGHT] += share * weight
    ledger.sums[CUT] += share * (weight - kept)
    if rules.bootstrap_key != 0:
        return  # the rest describes the log, not a resample of it
    repeats = chunk.weight[index] if len(chunk.weight) else 1.0
    ledger.sums[WEIGHT_SQUARED] += share * repeats * weight**2
    ledger.sums[CLICKED] += share * weight * click
    ledger.sums[CLICKED_SQUARED] += share * repeats * weight**2 * click
    size = min(max(math.log2(weight) - SMALLEST_POWER, 0.0), BINS - 1.0)
    ledger.histogram[int(size)] += share / repeats
    for rank in range(len(ledger.largest)):
        if weight > ledger.largest[rank]:
            weight, ledger.largest[rank] = ledger.largest[rank], weight


@kernel
def _admit(ledger: Ledger, offer: Offer, pattern: int) -> None:
    ledger.pattern[0] = pattern
    for resource in range(len(offer.available)):
        eligible = ledger.eligibility[pattern, resource]
        offer.available[resource] = eligible and offer.remaining[resource] > 0


@kernel
def _mark(ledger: Ledger) -> None:
    for resource in range(len(ledger.clicks)):
        ledger.clicks_at[ledger.mark[0], resource] = ledger.clicks[resource]
        ledger.used_at[ledger.mark[0], resource] = ledger.used[resource]
    ledger.mark[0] += 1
