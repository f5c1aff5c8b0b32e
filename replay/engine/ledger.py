"""A run's running totals, and booking an offer in them."""

import math

import numpy as np

from replay.engine.tape import Chunk, Tape, share_of
from ulwe import Problem
from ulwe._kernels import Record, kernel, rare_kernel
from ulwe.caps import Caps
from ulwe.limits import Stock, spend

# What is booked for each resource. PAID is the costs that vary.
AMOUNTS = 4
CLICKS, REWARD, OFFERS, PAID = range(AMOUNTS)
# Entries of Ledger.sums, over rows of importance weight w, click y and reward r: Σw, Σw², Σwy,
# Σ(wy)², Σ|wr| and Σ(wr)²; the weight that an estimator removed, with the clicks, the reward and
# the costs that it would have credited; and the arrivals that were offered nothing.
WEIGHT, WEIGHT_SQUARED, CLICKED, CLICKED_SQUARED, EARNED, EARNED_SQUARED = range(6)
CUT, OMITTED_CLICKS, OMITTED_REWARD, OMITTED_PAID, UNSERVED = range(6, SUMS := 11)
# Bin b of the histogram holds weights in [2^(b − 5), 2^(b − 4)); the end bins are open.
BINS, SMALLEST_POWER = 25, -5
NOTHING = -1


class Ledger(Record):
    """Shapes use L types, n resources, m limits and U units.

    Attributes:
        default, eligibility, silent, marks: Facts of the problem and the tape.
        mark, step, pattern: The next mark, the policy's step, and the current eligibility.
        caps: The drawn offers, for each user and on the current page.
        booked: The amounts, as far as the limits allowed them, shape (n, 4).
        booked_at, used_at: That and the limits' use at each mark.
        by_segment: That in each segment, before any smoothing, shape (segments, n, 4).
        offers: What the policy asked for, shape (L, n).
        unlogged: The part of that on rows where the log is silent, shape (n,).
        logged: What the log showed, shape (L, n). It is counted only where it is needed.
        held: What smoothing held back, shape (n, 2, 4): first the estimator's corrections, then its
            model's part less what was booked.
        histogram, largest, largest_earned: Of w, and the largest few of w and of |wr|.
        by_unit: Each unit's Σw, Σw(r − q) and Σw²(r − q)², shape (U, 3). Empty in a resample.
    """

    default: int
    eligibility: np.ndarray
    silent: np.ndarray
    marks: np.ndarray
    mark: np.ndarray
    step: np.ndarray
    pattern: np.ndarray
    caps: Caps
    booked: np.ndarray
    booked_at: np.ndarray
    used_at: np.ndarray
    by_segment: np.ndarray
    offers: np.ndarray
    unlogged: np.ndarray
    logged: np.ndarray
    held: np.ndarray
    sums: np.ndarray
    histogram: np.ndarray
    largest: np.ndarray
    largest_earned: np.ndarray
    by_unit: np.ndarray

    @classmethod
    def empty(cls, problem: Problem, tape: Tape, marks: np.ndarray, resampled: bool) -> "Ledger":
        resources = len(problem.resources)
        return cls(
            default=problem.default_index,
            eligibility=tape.eligibility,
            silent=tape.eligibility & ~tape.logged,
            marks=marks.copy(),
            mark=np.array([0]),
            step=np.array([0]),
            pattern=np.array([-1]),
            caps=Caps.empty(problem, tape.users),
            booked=np.zeros((resources, AMOUNTS)),
            booked_at=np.zeros((len(marks), resources, AMOUNTS)),
            used_at=np.zeros((len(marks), len(problem.all_limits))),
            by_segment=np.zeros((tape.segments, resources, AMOUNTS)),
            offers=np.zeros(problem.eligible.shape),
            unlogged=np.zeros(resources),
            logged=np.zeros(problem.eligible.shape),
            held=np.zeros((resources, 2, AMOUNTS)),
            sums=np.zeros(SUMS),
            histogram=np.zeros(BINS),
            largest=np.zeros(3),
            largest_earned=np.zeros(5),
            by_unit=np.zeros((0 if resampled else tape.units, 3)),
        )


class Trace(Record):
    """Each step's drawn ``resource`` and its ``probability``, the ``click`` and ``reward`` that
    were taught, what was ``booked`` (steps, n, 4), and what was ``left`` after it (steps, m). All
    are empty when no trace is wanted. ``matched`` may be wanted alone: w and y − q, with the same
    for the reward and the cost if the log has either."""

    resource: np.ndarray
    probability: np.ndarray
    click: np.ndarray
    reward: np.ndarray
    booked: np.ndarray
    left: np.ndarray
    matched: np.ndarray

    @classmethod
    def empty(cls, steps: int, problem: Problem, matched: tuple[int, int] = (0, 0)) -> "Trace":
        return cls(
            resource=np.full(steps, NOTHING, np.int16),
            probability=np.zeros(steps),
            click=np.zeros(steps, bool),
            reward=np.zeros(steps),
            booked=np.zeros((steps, len(problem.resources), AMOUNTS)),
            left=np.zeros((steps, len(problem.all_limits))),
            matched=np.zeros(matched, np.float32),
        )


@kernel
def book(
    ledger: Ledger,
    stock: Stock,
    resource: int,
    credit: tuple[float, float, float, float],
    trace: Trace,
    chunk: Chunk,
    index: int,
) -> float:
    """Book the amounts as far as the limits allow, and return that share."""
    share = spend(stock, resource, credit[OFFERS], credit[CLICKS], credit[PAID])
    for part in range(AMOUNTS if len(chunk.paid) else PAID):
        ledger.booked[resource, part] += share * credit[part]
        if len(chunk.segment):
            ledger.by_segment[chunk.segment[index], resource, part] += share * credit[part]
        if len(trace.resource):
            trace.booked[index, resource, part] = share * credit[part]
    return share


@kernel
def is_silent(ledger: Ledger, chunk: Chunk, resource: int) -> bool:
    """Whether the log says nothing of this resource on the current row."""
    return len(chunk.pattern) > 0 and ledger.silent[ledger.pattern[0], resource]


@kernel
def describe_row(
    ledger: Ledger, chunk: Chunk, index: int, weight: float, reward: float, residual: float
) -> None:
    """Add a matched row to what is known of the weights. It describes the log, not a resample."""
    share, click = share_of(chunk, index), chunk.click[index]
    repeats = chunk.weight[index] if len(chunk.weight) else 1.0
    ledger.sums[WEIGHT_SQUARED] += share * repeats * weight**2
    ledger.sums[CLICKED] += share * weight * click
    ledger.sums[CLICKED_SQUARED] += share * repeats * weight**2 * click
    ledger.sums[EARNED] += share * weight * abs(reward)
    ledger.sums[EARNED_SQUARED] += share * repeats * (weight * reward) ** 2
    size = min(max(math.log2(weight) - SMALLEST_POWER, 0.0), BINS - 1.0)
    ledger.histogram[int(size)] += share / repeats
    _keep_largest(ledger.largest, weight)
    if reward and (not len(chunk.row) or index == 0 or chunk.row[index - 1] != chunk.row[index]):
        _keep_largest(ledger.largest_earned, repeats * weight * abs(reward))
    if len(ledger.by_unit):
        unit = ledger.by_unit[chunk.unit[index]]
        unit[0] += share * weight
        unit[1] += share * weight * residual
        unit[2] += share * repeats * (weight * residual) ** 2


@kernel
def _keep_largest(largest: np.ndarray, value: float) -> None:
    for rank in range(len(largest)):
        if value > largest[rank]:
            value, largest[rank] = largest[rank], value


@rare_kernel
def mark(ledger: Ledger, stock: Stock) -> None:
    at = ledger.mark[0]
    for resource in range(len(ledger.booked)):
        for part in range(AMOUNTS):
            ledger.booked_at[at, resource, part] = ledger.booked[resource, part]
    for limit in range(len(stock.used)):
        ledger.used_at[at, limit] = stock.earlier[limit] + stock.used[limit]
    ledger.mark[0] += 1
