"""A run's running totals, and booking an offer in them."""

import math
from dataclasses import replace

import numpy as np

from replay.engine.amounts import CLICKS, FURTHER, OFFERS, REWARD, Amounts, add_to, columns_of
from replay.engine.buckets import BUCKETS
from replay.engine.expected import room_for
from replay.engine.influence import SOURCES, Influence, Meter, add_influence
from replay.engine.tape import Chunk, Tape, share_of
from ulwe import Problem
from ulwe._kernels import OftenEmpty, Record, kernel, rare_kernel
from ulwe.caps import Caps
from ulwe.profit import cost_of, paid_for, profit_of
from ulwe.stock import Stock, spend

# Bin b of the histogram holds weights in [2^(b − 5), 2^(b − 4)); the end bins are open.
BINS, SMALLEST_POWER = 25, -5
NOTHING = -1


class Matches(Record):
    """The rows that match a policy, with importance weight w, click y and reward r. The first eight
    are sums, each in an array of one element.

    Attributes:
        weight, weight_squares: Σw and Σw².
        clicked, clicked_squares: Σwy and Σ(wy)².
        earned, earned_squares: Σ|wr| and Σ(wr)².
        cut: The weight that the estimator removed.
        residual_squares: Σw²(r − q)².
        omitted: The amounts that the removed weight would have credited.
        histogram, largest, largest_earned: Of w, and the largest few of w and of |wr|.
        by_cell: The weight that was kept, shape (L, n).
        weight_by_unit, residual_by_unit: Σw and Σw(r − q) in each bucket, if the log has units.
    """

    weight: np.ndarray
    weight_squares: np.ndarray
    clicked: np.ndarray
    clicked_squares: np.ndarray
    earned: np.ndarray
    earned_squares: np.ndarray
    cut: np.ndarray
    residual_squares: np.ndarray
    omitted: np.ndarray
    histogram: np.ndarray
    largest: np.ndarray
    largest_earned: np.ndarray
    by_cell: np.ndarray
    weight_by_unit: np.ndarray
    residual_by_unit: np.ndarray

    @classmethod
    def none(
        cls, cells: tuple[int, ...] = (0, 0), has_units: bool = False, columns: int = FURTHER
    ) -> "Matches":
        return cls(
            *(np.zeros(1) for _ in range(8)),  # type: ignore[misc]
            omitted=np.zeros(columns),
            histogram=np.zeros(BINS),
            largest=np.zeros(3),
            largest_earned=np.zeros(5),
            by_cell=np.zeros(cells),
            weight_by_unit=np.zeros(BUCKETS if has_units else 0),
            residual_by_unit=np.zeros(BUCKETS if has_units else 0),
        )


class Held(Record):
    """What smoothing held back, each of shape (n, 4): the estimator's ``corrections``, and its
    ``modelled`` part less what was booked."""

    corrections: np.ndarray
    modelled: np.ndarray

    @classmethod
    def nothing(cls, resources: int = 0, columns: int = 0) -> "Held":
        return cls(np.zeros((resources, columns)), np.zeros((resources, columns)))


class Ledger(Record):
    """Shapes use L types, n resources and m limits.

    Attributes:
        default, marks, meter: Facts of the problem and the tape.
        first, listed, silent: The tape's ``Lists``.
        mark, step, pattern: The next mark, the policy's step, and the current list.
        caps: The drawn offers, for each user and on the current page.
        booked: The amounts, as far as the limits allowed them, shape (n, 4).
        profit_at, used_at: The profit, and the use of the ``finite`` limits, at each mark.
        by_segment: The amounts in each segment, before any smoothing, shape (segments, n, 4).
        offers: What the policy asked for, shape (L, n).
        unlogged: The part of that on rows where the log is silent, shape (n,).
        unserved: The arrivals that were offered nothing.
        logged: What the log showed, shape (L, n). It is counted only where it is needed.
        influence: Empty in a resample.
        room: For one offer's further outcomes, as a ``Pair`` needs it.
        accepted: Under rejection sampling, room for the slot that a row matches. Otherwise empty.
    """

    default: int
    first: np.ndarray
    listed: np.ndarray
    silent: np.ndarray
    marks: np.ndarray
    meter: Meter
    mark: np.ndarray
    step: np.ndarray
    pattern: np.ndarray
    caps: Caps
    booked: np.ndarray
    profit_at: np.ndarray
    finite: np.ndarray
    used_at: np.ndarray
    by_segment: np.ndarray
    offers: np.ndarray
    unlogged: np.ndarray
    unserved: np.ndarray
    logged: np.ndarray
    held: Held
    matches: Matches
    influence: Influence
    room: OftenEmpty
    accepted: OftenEmpty

    @classmethod
    def empty(
        cls, problem: Problem, tape: Tape, marks: np.ndarray, resampled: bool, rejects: bool
    ) -> "Ledger":
        cells, meter = problem.eligible.shape, Meter.of(problem)
        resources, columns = len(problem.resources), columns_of(problem)
        return cls(
            default=problem.default_index,
            first=tape.lists.first,
            listed=tape.lists.resource,
            silent=tape.lists.silent,
            marks=marks.copy(),
            meter=meter,
            mark=np.array([0]),
            step=np.array([0]),
            pattern=np.array([-1]),
            caps=Caps.empty(problem, tape.users),
            booked=np.zeros((resources, columns)),
            profit_at=np.zeros(len(marks)),
            finite=problem.limit_table.finite,
            used_at=np.zeros((len(marks), len(problem.limit_table.finite))),
            by_segment=np.zeros((tape.segments, resources, columns)),
            offers=np.zeros(cells),
            unlogged=np.zeros(resources),
            unserved=np.zeros(1),
            logged=np.zeros(cells),
            held=Held.nothing(resources, columns),
            matches=Matches.none(cells, tape.units > 0 and not resampled, columns),
            influence=Influence.zeros(0 if resampled else SOURCES, meter, tape.segments),
            room=room_for(len(problem.outcomes)),
            accepted=np.zeros(int(rejects), np.int64),
        )


class Trace(Record):
    """Each step's drawn ``resource`` and its ``probability``, the ``click`` and ``reward`` that
    were taught, the ``clicks``, ``revenue`` and ``cost`` that were booked, and what was ``left`` of
    each finite limit after it. ``matched`` is the probability of the logged resource. All are empty
    when no trace is wanted."""

    resource: np.ndarray
    probability: np.ndarray
    click: np.ndarray
    reward: np.ndarray
    clicks: np.ndarray
    revenue: np.ndarray
    cost: np.ndarray
    left: np.ndarray
    matched: np.ndarray

    @classmethod
    def empty(cls, steps: int, problem: Problem) -> "Trace":
        return cls(
            resource=np.full(steps, NOTHING, np.int32),
            probability=np.zeros(steps),
            click=np.zeros(steps, bool),
            reward=np.zeros(steps),
            clicks=np.zeros(steps),
            revenue=np.zeros(steps),
            cost=np.zeros(steps),
            left=np.zeros((steps, len(problem.limit_table.finite))),
            matched=np.zeros(steps),
        )

    def over(self, pace: float) -> "Trace":
        """Scaled up, from a run that met only that share of the arrivals."""
        amounts = {
            name: getattr(self, name) / pace for name in ("clicks", "revenue", "cost", "left")
        }
        return replace(self, **amounts)


@kernel
def book(
    ledger: Ledger,
    stock: Stock,
    resource: int,
    offers: float,
    amounts: Amounts,
    trace: Trace,
    chunk: Chunk,
    index: int,
) -> float:
    """Book the amounts as far as the limits allow, and return that share."""
    share = spend(stock, resource, offers, amounts.clicks, amounts.further)
    add_to(ledger.booked[resource], share, amounts)
    ledger.booked[resource, OFFERS] += share * offers
    if len(chunk.segment):
        add_to(ledger.by_segment[chunk.segment[index], resource], share, amounts)
        ledger.by_segment[chunk.segment[index], resource, OFFERS] += share * offers
    if len(trace.resource):
        tariff, paid = ledger.meter.tariff, paid_for(ledger.meter.tariff, amounts.further)
        trace.clicks[index] += share * amounts.clicks
        trace.revenue[index] += share * tariff.revenue[resource] * amounts.reward
        trace.cost[index] += share * cost_of(tariff, resource, amounts.clicks, offers, paid)
    return share


@kernel
def is_silent(ledger: Ledger, chunk: Chunk, place: int) -> bool:
    """Whether the log says nothing of this candidate on the current row."""
    return len(chunk.pattern) > 0 and ledger.silent[ledger.first[ledger.pattern[0]] + place]


@kernel
def describe_row(
    ledger: Ledger, chunk: Chunk, index: int, weight: float, reward: float, residual: float
) -> None:
    """Add a matched row to what is known of the weights. It describes the log, not a resample."""
    share, click = share_of(chunk, index), chunk.click[index]
    repeats = chunk.weight[index] if len(chunk.weight) else 1.0
    matches, bucket = ledger.matches, chunk.bucket[index]
    matches.weight_squares[0] += share * repeats * weight**2
    matches.clicked[0] += share * weight * click
    matches.clicked_squares[0] += share * repeats * weight**2 * click
    matches.earned[0] += share * weight * abs(reward)
    matches.earned_squares[0] += share * repeats * (weight * reward) ** 2
    size = min(max(math.log2(weight) - SMALLEST_POWER, 0.0), BINS - 1.0)
    matches.histogram[int(size)] += share / repeats
    _keep_largest(matches.largest, weight)
    if reward and (not len(chunk.row) or index == 0 or chunk.row[index - 1] != chunk.row[index]):
        _keep_largest(matches.largest_earned, repeats * weight * abs(reward))
    ledger.influence.weight[bucket] += share * weight
    if len(matches.weight_by_unit):
        matches.weight_by_unit[bucket] += share * weight
        matches.residual_by_unit[bucket] += share * weight * residual
        matches.residual_squares[0] += share * repeats * (weight * residual) ** 2


@kernel
def add_row_influence(
    influence: Influence,
    meter: Meter,
    chunk: Chunk,
    index: int,
    resource: int,
    amounts: Amounts,
) -> None:
    """``add_influence`` for a step's own bucket and segment."""
    bucket = chunk.bucket[index]
    profit = add_influence(influence, meter, bucket, resource, amounts)
    if len(chunk.segment):
        influence.by_segment[bucket, chunk.segment[index]] += profit


@kernel
def _keep_largest(largest: np.ndarray, value: float) -> None:
    for rank in range(len(largest)):
        if value > largest[rank]:
            value, largest[rank] = largest[rank], value


@rare_kernel
def mark(ledger: Ledger, stock: Stock) -> None:
    at, tariff = ledger.mark[0], ledger.meter.tariff
    for resource in range(len(ledger.booked)):
        own, paid = ledger.booked[resource], 0.0
        for outcome in range(len(tariff.charges)):
            paid += tariff.charges[outcome] * own[FURTHER + outcome]
        ledger.profit_at[at] += profit_of(
            tariff, resource, own[REWARD], own[CLICKS], own[OFFERS], paid
        )
    for column in range(len(ledger.finite)):
        limit = ledger.finite[column]
        ledger.used_at[at, column] = stock.earlier[limit] + stock.used[limit]
    ledger.mark[0] += 1
