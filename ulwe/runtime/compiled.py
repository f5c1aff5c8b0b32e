"""Compiled policies: two small kernels over a state of arrays, under a thin class.

A policy's state is a record of arrays, with a one-element array for a number that changes. A live
loop and a replay call the same machine code, and one loop serves every policy.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ulwe._kernels import Bound, Record, call, kernel, quick_entry, type_of
from ulwe.planning.worth import Worth, learn_further
from ulwe.problem import Arrival, Problem
from ulwe.runtime.offer import REPLAN, Lesson, Offer
from ulwe.stock import find_available, renew

# Later steps could not be told from the mark that ends a calendar.
_LAST_STEP = 2**62
_CHOOSERS: dict[type, Callable[..., int]] = {}
_LEARNERS: dict[type, Callable[..., None]] = {}
_WHOLE = type_of(0)


def chooses(state: type) -> Callable[[Callable[..., int]], Callable[..., int]]:
    """Make ``function(state, step, type_index, offer)`` the kernel that fills an offer for states
    of this class. It returns the count of pairs that it wrote, or REPLAN."""
    return lambda function: _CHOOSERS.setdefault(state, function)


def learns(state: type) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Make ``function(state, lesson)`` the kernel that learns for states of this class."""
    return lambda function: _LEARNERS.setdefault(state, function)


class Kernels(Record):
    """A policy's two kernels, bound to its state. Unless it ``learns``, ``learn`` is not to be
    called."""

    choose: Bound
    learn: Bound
    learns: bool

    @classmethod
    def of(cls, state: Record, offer: Offer) -> "Kernels":
        chooser = Bound.of(_CHOOSERS[type(state)], state, _WHOLE, _WHOLE, type_of(offer))
        if type(state) not in _LEARNERS:
            return cls(chooser, chooser, False)
        lesson = type_of(Lesson(0, 0, 0, 0, 0, False, 0.0, offer))
        return cls(chooser, Bound.of(_LEARNERS[type(state)], state, lesson), True)


@kernel
def choose(policy: Kernels, step: int, type_index: int, offer: Offer) -> int:
    """Fill ``offer`` for an arrival of type ``type_index``; return the count, or REPLAN."""
    return call(policy.choose, np.int64(step), np.int64(type_index), offer)


@kernel
def learn(
    policy: Kernels,
    offer: Offer,
    arrival: tuple[int, int, int, int],
    outcome: tuple[int, bool, float],
) -> None:
    """Give the policy the ``Lesson`` that has these fields."""
    position, pair, step, type_index = arrival
    resource, click, reward = outcome
    call(policy.learn, Lesson(position, pair, step, type_index, resource, click, reward, offer))


@quick_entry
def choose_now(policy: Kernels, step: int, type_index: int, offer: Offer) -> int:
    """``choose`` from outside a loop."""
    find_available(offer.stock)
    return choose(policy, step, type_index, offer)


_learn_live = quick_entry(learn)


@quick_entry
def _learn_further_live(
    worth: Worth, offer: Offer, arrival: tuple[int, int, int, int], outcome: tuple[int, bool]
) -> None:
    position, pair, step, type_index = arrival
    learn_further(worth, Lesson(position, pair, step, type_index, *outcome, np.nan, offer))


class CompiledPolicy:
    """The three-method interface over a pair of kernels. Threads take turns in it."""

    problem: Problem
    state: Any
    #: Whether it reads ``Offer.vectors``, and whether most of its work is in Python.
    reads_vectors, holds_gil = False, False
    #: Whether it learns from the contexts, if it reads them.
    learns_contexts = False
    #: Whether it tells the further outcomes from the contexts, though not the click.
    foresees_by_context = False
    #: Whether it neither learns nor uses its ``rng``, so that all its runs are alike. A subclass
    #: must say so again.
    is_steady = False

    @property
    def takes_catalogues(self) -> bool:
        """Whether it works on any number of resources, looking only at an arrival's candidates."""
        return self.reads_contexts

    @property
    def reads_contexts(self) -> bool:
        """Whether it goes by each arrival's context where the problem has a model."""
        return False

    def prepare(self, problem: Problem, rng: np.random.Generator) -> Any:
        """Return a fresh state."""
        raise NotImplementedError

    def replan(self, step: int, offer: Offer) -> None:
        """Do the work that a kernel cannot, such as solving an LP."""
        raise NotImplementedError

    def resume(self) -> None:
        """Make again what a snapshot does not hold, once the rest has been restored."""

    def start(self, problem: Problem, rng: np.random.Generator) -> None:
        # If this fails, the last run's state must not meet the new problem's indices.
        self._offer: Offer | None = None
        self._kernels: Kernels | None = None
        self.problem = problem
        self.state = self.prepare(problem, rng)
        self._shape = problem.eligible.shape
        reads = self.reads_contexts or (self.foresees_by_context and problem.modelled)
        slots = problem.context_size if reads else 0
        of_pairs = problem.model.traits.of_pairs if problem.model and reads else 0
        rows = (1, problem.vector_size), (1, slots), (len(problem.resources), of_pairs)
        self._offer = Offer.first(problem, 1.0, *map(np.zeros, rows))
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        """A copy's state has another address, so its kernels are bound afresh."""
        return vars(self) | {"_kernels": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def choose(self, arrival: Arrival) -> np.ndarray:
        offer, step, type_index = self._checked(arrival)
        stock, size = offer.stock, len(offer.resources)
        if size + len(arrival.left) != len(stock.remaining):
            raise ValueError("The arrival's left must have a number for each of the limits.")
        with self._lock:
            kernels = self._show(arrival, offer)
            offer.position[0], stock.crowding[0] = arrival.step, arrival.crowding or 0.0
            renew(stock, step, step, 1.0)
            stock.remaining[:size], stock.remaining[size:] = arrival.remaining, arrival.left
            stock.admit_only(arrival.candidates, arrival.available)
            while (count := choose_now(kernels, step, type_index, offer)) == REPLAN:
                self.replan(step, offer)
            probabilities = np.zeros(size)
            probabilities[offer.resources[:count]] = offer.probabilities[:count]
        return probabilities

    def learn(self, arrival: Arrival, resource: int, click: bool, reward: float = np.nan) -> None:
        offer, step, type_index = self._checked(arrival)
        outcome = _index("resource", resource, len(offer.resources)), bool(click), float(reward)
        with self._lock:
            kernels = self._show(arrival, offer)
            if kernels.learns:
                known = int(arrival.step), _place_of(arrival, outcome[0]), step, type_index
                _learn_live(kernels, offer, known, outcome)

    def learn_further(
        self, arrival: Arrival, resource: int, click: bool, amounts: Sequence[float]
    ) -> None:
        """See an offer's further outcomes, which may be known later than its click. NaN stands for
        one that is not."""
        offer, step, type_index = self._checked(arrival)
        resource = _index("resource", resource, len(offer.resources))
        with self._lock:
            if self._show(arrival, offer).learns and hasattr(self.state, "worth"):
                offer.further[:] = amounts
                known = int(arrival.step), _place_of(arrival, resource), step, type_index
                _learn_further_live(self.state.worth, offer, known, (resource, bool(click)))
                offer.further[:] = np.nan

    def _checked(self, arrival: Arrival) -> tuple[Offer, int, int]:
        """The offer, the plan's step and the type. Kernels check no index, so that is done here."""
        offer = getattr(self, "_offer", None)
        if offer is None:
            raise ValueError("The policy has not been started. Call start(problem, rng) first.")
        if self.reads_vectors and np.shape(arrival.vector) != offer.vectors.shape[1:]:
            raise ValueError(
                f"The arrival's vector has shape {np.shape(arrival.vector)}. It must hold the "
                f"problem's vector_size, {offer.vectors.shape[1]}, numbers."
            )
        if slots := offer.contexts.shape[1]:
            if not np.size(arrival.context) and self._kernels is None:
                # The caller makes its own arrivals, and so knows only their types.
                self.start(replace(self.problem, model=None), np.random.default_rng(0))
                return self._checked(arrival)
            if np.shape(arrival.context) != (slots,) or not np.isfinite(arrival.context).all():
                raise ValueError(f"The arrival's context must hold {slots} finite numbers.")
        _check_candidates(arrival, offer)
        step = _index("step", arrival.step, _LAST_STEP)
        if arrival.clock is not None:
            step = _index("clock", arrival.clock, _LAST_STEP)
        if arrival.crowding is not None and not 0 < arrival.crowding < np.inf:
            raise ValueError(f"The crowding is {arrival.crowding}. It must be a number above 0.")
        return offer, step, _index("type", arrival.type, self._shape[0])

    def _show(self, arrival: Arrival, offer: Offer) -> Kernels:
        """Put the arrival's vector where the kernels read it, and return them."""
        if self.reads_vectors:
            offer.vectors[0] = arrival.vector
        if offer.contexts.size:
            offer.contexts[0] = arrival.context
        if offer.pairs.size and arrival.pairs is not None:
            offer.pairs[: len(arrival.pairs)] = arrival.pairs
        if self._kernels is None:
            self._kernels = Kernels.of(self.state, offer)
        return self._kernels


def _check_candidates(arrival: Arrival, offer: Offer) -> None:
    listed, (count, slots) = arrival.candidates, offer.pairs.shape
    if listed is not None:
        if not (np.diff(listed, prepend=-1, append=count) > 0).all():
            raise ValueError(
                "The arrival's candidates must be resources' indices, in rising order."
            )
        count = len(listed)
    pairs = np.zeros(0) if arrival.pairs is None else np.asarray(arrival.pairs)
    if slots and (pairs.shape != (count, slots) or not np.isfinite(pairs).all()):
        raise ValueError(
            f"The arrival's pairs must hold {slots} finite numbers for each candidate."
        )


def _place_of(arrival: Arrival, resource: int) -> int:
    if arrival.candidates is None:
        return resource
    if resource not in arrival.candidates:
        raise ValueError(f"The resource {resource} is not among the arrival's candidates.")
    return int(np.searchsorted(arrival.candidates, resource))


def _index(name: str, value: Any, size: int) -> int:
    if not 0 <= value < size:
        allowed = "0 or more" if value < 0 else f"from 0 to {size - 1:,}"
        raise ValueError(f"The {name} is {value}. It must be {allowed}.")
    return int(value)


def candidates_of(problem: Problem) -> np.ndarray:
    """Θ's click rates, for a policy that cannot work without them."""
    if problem.candidates is None:
        raise ValueError("it needs candidate models Θ, and the problem has none")
    return problem.candidates


def require_unit(by: str) -> None:
    if by not in ("rows", "types"):
        raise ValueError(f"by is {by}. It must be rows or types")


def require(name: str, value: Any, low: float, high: float = np.inf) -> None:
    """Refuse a parameter that is not a finite number within its range."""
    if isinstance(value, str) or not low <= value <= high or value == np.inf:
        limit = f"{low:g} or more" if high == np.inf else f"from {low:g} to {high:g}"
        raise ValueError(f"{name} is {value}. It must be a number, {limit}")
