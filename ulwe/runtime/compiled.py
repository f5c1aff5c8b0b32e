"""Compiled policies: two small kernels over a state of arrays, under a thin class.

A policy's state is a record of arrays, with a one-element array for a number that changes.
``choose`` and ``learn`` call the kernels by their addresses, from Python and from compiled code
alike. So a live loop and a replay run the same machine code, and one loop serves every policy.
"""

import threading
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, cast

import numpy as np
from numba import typeof, types

from ulwe._kernels.compiling import brief_kernel, kernel
from ulwe._kernels.intrinsics import call_address
from ulwe._kernels.records import Record, address_of
from ulwe._kernels.views import ViewType
from ulwe.limits import Stock, find_available, renew
from ulwe.problem import Arrival, Problem

#: Returned by a ``choose`` kernel that needs ``CompiledPolicy.replan`` before it can answer.
REPLAN = -1


class Offer(Record):
    """What a ``choose`` kernel reads, and the ``resources`` and ``probabilities`` that it writes.

    The kernel returns how many pairs it wrote, and writes only available resources. Most policies
    write one or two, however many resources there are.

    Attributes:
        position: The arrival's place in the stream: its step, unless the loop skips arrivals.
        available: The stock's.
        vectors: Arrivals' features as numbers; see ``row_of``. Later rows may be read ahead, which
            saves a model many small calls.
        update: The position of the next batch of lessons, or -1 if they come one by one.
    """

    position: np.ndarray
    stock: Stock
    available: np.ndarray
    vectors: np.ndarray
    update: np.ndarray
    resources: np.ndarray
    probabilities: np.ndarray

    @classmethod
    def first(cls, problem: Problem, pace: float = 1.0, vectors: Any = ((),)) -> "Offer":
        stock, size = Stock.full(problem.limit_table, pace), len(problem.resources)
        return cls(
            position=np.array([0]),
            stock=stock,
            available=stock.available,
            vectors=as_vectors(vectors),
            update=np.array([-1]),
            resources=np.zeros(size, np.int64),
            probabilities=np.zeros(size),
        )


class Lesson(NamedTuple):
    """The outcome of one offer, with the arrival that it was made to."""

    position: int
    step: int
    type: int
    resource: int
    click: bool
    reward: float
    vector: np.ndarray


_LESSON = types.NamedTuple(
    [*[types.int64] * 4, types.boolean, types.float64, ViewType(types.float32, 1)], Lesson
)
_KERNELS_OF: dict[type, dict[str, Any]] = {}


def as_vectors(values: Any) -> np.ndarray:
    """In the one form that kernels are compiled for. A mapped file stays where it is."""
    return np.ascontiguousarray(values, np.float32)


class Kernels(Record):
    """The addresses of a policy's state and of its kernels. ``learn`` is 0 if it has none."""

    state: int
    choose: int
    learn: int

    @classmethod
    def of(cls, state: Record, offer: Offer) -> "Kernels":
        """They hold for as long as ``state`` lives."""
        return cls(
            address_of(state), *_addresses(cast(Any, type(state)), typeof(state), typeof(offer))
        )


@cache
def _addresses(kind: type, state: Any, offer: Any) -> tuple[int, int]:
    kernels = _KERNELS_OF[kind]
    learner = kernels["learn"].address(state, _LESSON) if "learn" in kernels else 0
    return kernels["choose"].address(state, types.int64, types.int64, offer), learner


@brief_kernel
def choose(policy: Kernels, step: int, type_index: int, offer: Offer) -> int:
    """Fill ``offer`` for an arrival of type ``type_index``; return the count, or REPLAN."""
    return call_address(policy.choose, policy.state, np.int64(step), np.int64(type_index), offer)


@brief_kernel
def learn(
    policy: Kernels,
    offer: Offer,
    position: int,
    step: int,
    type_index: int,
    outcome: tuple[int, bool, float],
) -> None:
    """Show the policy the resource that an arrival was offered, its click and its reward."""
    vector = offer.vectors[min(position, len(offer.vectors) - 1)]
    lesson = Lesson(position, step, type_index, outcome[0], outcome[1], outcome[2], vector)
    call_address(policy.learn, policy.state, lesson)


def chooses(state: type) -> Callable[[Callable[..., int]], Any]:
    """Make a function the ``choose`` kernel for states of this class."""
    return lambda function: _KERNELS_OF.setdefault(state, {}).setdefault("choose", kernel(function))


def learns(state: type) -> Callable[[Callable[..., None]], Any]:
    """Make a function the ``learn`` kernel for states of this class."""
    return lambda function: _KERNELS_OF.setdefault(state, {}).setdefault("learn", kernel(function))


@kernel
def row_of(offer: Offer) -> int:
    """The row of the arrival's vector. In live use, and without features, one row serves all."""
    return min(offer.position[0], len(offer.vectors) - 1)


@kernel
def offer_one(offer: Offer, resource: int) -> int:
    """Offer ``resource`` for certain, or nothing if it is negative."""
    if resource < 0:
        return 0
    offer.resources[0] = resource
    offer.probabilities[0] = 1.0
    return 1


@kernel
def add_default(offer: Offer, count: int, default: int) -> tuple[int, float]:
    """Give the default what is left of 1, in the last slot. Return the count and that share."""
    unserved, own, kept = 1.0, 0.0, 0
    for slot in range(count):
        unserved -= offer.probabilities[slot]
    unserved = unserved if unserved > 1e-9 else 0.0
    if default < 0 or not offer.available[default]:
        return count, unserved
    for slot in range(count):
        if offer.resources[slot] == default:
            own = offer.probabilities[slot]
        else:
            offer.resources[kept] = offer.resources[slot]
            offer.probabilities[kept] = offer.probabilities[slot]
            kept += 1
    offer.resources[kept], offer.probabilities[kept] = default, own + unserved
    return kept + 1, unserved


@kernel
def offer_evenly(offer: Offer, total: float) -> int:
    """Spread ``total`` evenly over the available resources."""
    count = 0
    for resource in range(len(offer.available)):
        if offer.available[resource]:
            offer.resources[count] = resource
            count += 1
    for slot in range(count):
        offer.probabilities[slot] = total / count
    return count


class CompiledPolicy:
    """The three-method interface over a pair of kernels. Threads take turns in it."""

    problem: Problem
    state: Any
    #: Whether it reads ``Offer.vectors``, and whether most of its work is in Python.
    reads_vectors, holds_gil = False, False

    def prepare(self, problem: Problem, rng: np.random.Generator) -> Any:
        """Return a fresh state."""
        raise NotImplementedError

    def replan(self, step: int, offer: Offer) -> None:
        """Do the work that a kernel cannot, such as solving an LP."""
        raise NotImplementedError

    def start(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem = problem
        self.state = self.prepare(problem, rng)
        self._live: tuple[Offer, Kernels | None] | None = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        """A copy's state has another address."""
        live = vars(self).get("_live")
        return vars(self) | {"_live": live and (live[0], None), "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def choose(self, arrival: Arrival) -> np.ndarray:
        if len(arrival.left) != len(self.problem.limits):
            raise ValueError("The arrival's left must have a number for each of the limits.")
        with self._lock:
            offer, kernels = self._meet(arrival, 0)
            stock, size, step = offer.stock, len(self.problem.resources), int(arrival.step)
            offer.position[0] = step
            if step >= stock.due[0]:
                renew(stock, step, step, 1.0)
            stock.remaining[:size], stock.remaining[size:] = arrival.remaining, arrival.left
            stock.eligible[:] = arrival.available
            find_available(stock)
            while (count := choose(kernels, step, int(arrival.type), offer)) == REPLAN:
                self.replan(step, offer)
            probabilities = np.zeros(size)
            probabilities[offer.resources[:count]] = offer.probabilities[:count]
        return probabilities

    def learn(self, arrival: Arrival, resource: int, click: bool, reward: float = np.nan) -> None:
        step, outcome = int(arrival.step), (int(resource), bool(click), float(reward))
        with self._lock:
            offer, kernels = self._meet(arrival, resource)
            if kernels.learn:
                learn(kernels, offer, step, step, int(arrival.type), outcome)

    def _meet(self, arrival: Arrival, resource: int) -> tuple[Offer, Kernels]:
        """Check what kernels do not, and hand them the arrival's vector."""
        (kinds, resources), size = self.problem.eligible.shape, self.problem.vector_size
        if not 0 <= arrival.type < kinds:
            raise ValueError(f"The type is {arrival.type}. It must be from 0 to {kinds - 1}.")
        if not 0 <= resource < resources:
            raise ValueError(f"The resource is {resource}. It must be from 0 to {resources - 1}.")
        offer, kernels = self._live or (Offer.first(self.problem, 1.0, np.zeros((1, size))), None)
        self._live = offer, (kernels := kernels or Kernels.of(self.state, offer))
        if self.reads_vectors:
            if np.shape(arrival.vector) != (size,):
                raise ValueError(
                    f"The arrival's vector has shape {np.shape(arrival.vector)}. It must hold the "
                    f"problem's vector_size, {size}, numbers."
                )
            offer.vectors[0] = arrival.vector
        return offer, kernels


def candidates_of(problem: Problem) -> np.ndarray:
    """Θ's click rates, for a policy that cannot work without them."""
    if problem.candidates is None:
        raise ValueError("it needs candidate models Θ, and the problem has none")
    return problem.candidates


def require(name: str, value: Any, low: float, high: float = np.inf) -> None:
    """Refuse a parameter that is not a finite number within its range."""
    if isinstance(value, str) or not low <= value <= high or value == np.inf:
        limit = f"{low:g} or more" if high == np.inf else f"from {low:g} to {high:g}"
        raise ValueError(f"{name} is {value}. It must be a number, {limit}")
