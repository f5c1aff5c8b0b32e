"""The row loop: choose, credit, teach."""

from typing import Any

import numpy as np

from replay.engine.crediting import Terms, accept_or_reject, copies_of_row, credit
from replay.engine.expected import expected, expected_further
from replay.engine.ledger import NOTHING, Ledger, Trace, mark
from replay.engine.random_numbers import two_uniforms
from replay.engine.tape import Chunk, pair_of, reward_of, share_of
from ulwe._kernels import entry, kernel, optional_kernel
from ulwe.caps import bar_capped, count_offer
from ulwe.runtime.compiled import Kernels, choose
from ulwe.runtime.lessons import Backlog, teach
from ulwe.runtime.offer import REPLAN, Offer, add_default
from ulwe.stock import admit, renew

# Flipping every bit of a key gives numbers that are independent of the key's own.
_OTHER_STREAM = -1
# Each further outcome's stream is this far from the one before.
_NEXT_STREAM = 0x2545F4914F6CDD1


@kernel
def _replay(
    policy: Kernels,
    offer: Offer,
    chunk: Chunk,
    first: int,
    terms: Terms,
    ledger: Ledger,
    backlog: Backlog,
    trace: Trace,
) -> int:
    """Replay from index ``first`` until the chunk ends or the policy must replan; return where."""
    stock, acceptance, has_caps = offer.stock, terms.scheme.acceptance, len(offer.stock.barred) > 0
    for index in range(first, len(chunk.type)):
        position, step = chunk.start + index, ledger.step[0]
        type_index: Any = np.int64(chunk.type[index])  # the kernels are compiled for int64
        offer.position[0], offer.pair[0] = position, pair_of(chunk, index)
        renew(stock, position, step, acceptance or 1.0)
        if len(chunk.pattern) and chunk.pattern[index] != ledger.pattern[0]:
            pattern = ledger.pattern[0] = chunk.pattern[index]
            admit(stock, ledger.listed, ledger.first[pattern], ledger.first[pattern + 1])
        user = chunk.user[index] if has_caps and len(chunk.user) else 0
        if has_caps:
            place = chunk.slot[index] if len(chunk.slot) else 0
            bar_capped(ledger.caps, stock, position, user, place)
        count = choose(policy, step, type_index, offer)
        if count == REPLAN:
            return index
        count, unserved = add_default(offer, count, ledger.default)
        ledger.unserved[0] += share_of(chunk, index) * unserved
        if len(ledger.accepted):
            accept_or_reject(ledger.accepted, offer, count, chunk, index, terms, ledger, trace)
            slot, click, reward = (
                ledger.accepted[0],
                chunk.click[index] == 1,
                reward_of(chunk, index),
            )
        else:
            credit(offer, count, chunk, index, terms, ledger, trace)
            slot, click, reward = NOTHING, False, 0.0
            if policy.learns or len(trace.resource):
                slot, click, reward = _simulate(offer, count, chunk, index, terms)
            ledger.step[0] += 1
        drawn = _draw(offer, count, position, terms) if has_caps else NOTHING
        if drawn != NOTHING:
            count_offer(ledger.caps, user, offer.resources[drawn])
        if policy.learns:
            offered = NOTHING if slot == NOTHING else offer.resources[slot]
            if offered != NOTHING:
                pair = offered, stock.place[offered]
                _simulate_further(offer.further, chunk, index, pair, click, terms)
            teach(policy, backlog, offer, step, type_index, (offered, click, reward))
        if len(trace.resource):
            _trace(trace, index, offer, slot, click, reward)
            for each in range(count):
                if offer.resources[each] == chunk.resource[index]:
                    trace.matched[index] += offer.probabilities[each]
            for column in range(len(ledger.finite)):
                trace.left[index, column] = stock.remaining[ledger.finite[column]]
        if position + 1 == ledger.marks[ledger.mark[0]]:
            mark(ledger, stock)
    return len(chunk.type)


@kernel
def is_plain(offer: Offer, chunk: Chunk, terms: Terms, ledger: Ledger, trace: Trace) -> bool:
    """Whether the pass is over bare clicks, with nothing but a capacity for each resource."""
    return (
        not (len(chunk.pattern) or len(chunk.row) or len(chunk.weight) or len(chunk.share))
        and not (len(chunk.pair) or len(chunk.place))
        and not (len(chunk.reward) or len(chunk.scored) or len(chunk.segment))
        and not (len(chunk.rate) or len(chunk.missed) or len(chunk.clicked) or len(trace.resource))
        and not (len(offer.further) or len(offer.stock.barred))
        and not offer.stock.limits.has_others
        and ledger.default == NOTHING
        and terms.outcomes.residuals.shape[1] == 1
        and not len(ledger.accepted)
    )


replay_chunk = entry(_replay)


@entry
def replay_plain_chunk(
    policy: Kernels,
    offer: Offer,
    chunk: Chunk,
    first: int,
    terms: Terms,
    ledger: Ledger,
    backlog: Backlog,
    trace: Trace,
) -> int:
    """The same loop. Behind this test, the compiler leaves out all that such a pass never uses."""
    if is_plain(offer, chunk, terms, ledger, trace):
        return _replay(policy, offer, chunk, first, terms, ledger, backlog, trace)
    return NOTHING


@kernel
def _draw(offer: Offer, count: int, position: int, terms: Terms) -> int:
    """The slot of the offer that is drawn from π, or NOTHING. It is the same at every call."""
    pick = two_uniforms(terms.key, position)[0]
    for slot in range(count):
        pick -= offer.probabilities[slot]
        if pick < 0:
            return slot
    return NOTHING


@kernel
def _simulate(
    offer: Offer, count: int, chunk: Chunk, index: int, terms: Terms
) -> tuple[int, bool, float]:
    """Draw an offer from π and an outcome from q. A learner must never see y / p."""
    outcomes, position = terms.outcomes, chunk.start + index
    slot = _draw(offer, count, position, terms)
    if slot == NOTHING:
        return NOTHING, False, 0.0
    resource, luck = offer.resources[slot], two_uniforms(terms.key, position)[1]
    if _shows(chunk, index, resource, terms):
        return slot, chunk.click[index] == 1, reward_of(chunk, index)
    rate, missed, clicked = expected(outcomes, chunk, index, resource, offer.stock.place[resource])
    click = luck < rate + outcomes.noise[chunk.type[index], resource]
    reward = clicked if click else missed
    if outcomes.residuals.shape[1] > 1:
        rank = two_uniforms(terms.key ^ _OTHER_STREAM, position)[0] * outcomes.residuals.shape[1]
        scale = abs(reward) if outcomes.relative else 1.0
        reward += scale * outcomes.residuals[1 if click else 0, int(rank)]
    return slot, click, reward


@optional_kernel
def _simulate_further(
    further: np.ndarray,
    chunk: Chunk,
    index: int,
    offered: tuple[int, int],
    click: bool,
    terms: Terms,
) -> None:
    """For a candidate's resource and place. A drawn amount is 0 or one other, with the right mean
    and variance."""
    shown = terms.scheme.acceptance > 0 or _shows(chunk, index, offered[0], terms)
    for outcome in range(len(further)):
        if shown:
            further[outcome] = chunk.further[outcome, index]
            continue
        missed, clicked = expected_further(terms.outcomes, chunk, index, offered, outcome)
        mean = max(clicked if click else missed, 0.0)
        size = mean + terms.outcomes.dispersion[outcome]
        luck = two_uniforms(terms.key ^ ((outcome + 1) * _NEXT_STREAM), chunk.start + index)[0]
        further[outcome] = size if luck * size < mean else 0.0


@kernel
def _shows(chunk: Chunk, index: int, resource: int, terms: Terms) -> bool:
    """Whether the row's own outcome is to teach this offer, since a model of each row is a poorer
    teacher. A weighted row would be credited again after it had taught."""
    modelled = len(chunk.rate) + len(chunk.missed) + len(chunk.clicked) > 0
    if not modelled or len(chunk.row) > 0 or resource != chunk.resource[index]:
        return False
    return copies_of_row(terms, chunk, index) > 0


@kernel
def _trace(trace: Trace, index: int, offer: Offer, slot: int, click: bool, reward: float) -> None:
    if slot != NOTHING:
        trace.resource[index] = offer.resources[slot]
        trace.probability[index] = offer.probabilities[slot]
        trace.click[index], trace.reward[index] = click, reward
