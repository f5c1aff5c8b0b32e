"""Lets a compiled loop drive a policy that is written in plain Python.

The bridge's kernels call back into Python through a C function pointer, so one row loop serves
compiled policies and plug-ins alike. For a policy that works on batches they use buffers instead,
which ``replan`` fills and empties.
"""

import inspect
import math
import traceback
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from ulwe._kernels import Callback, Record, call_back
from ulwe.problem import Arrival, Arrivals, Problem
from ulwe.runtime.compiled import CompiledPolicy, chooses, learns
from ulwe.runtime.offer import REPLAN, Lesson, Offer, context_of, vector_of

# Probabilities that were computed in single precision can sum to a little over 1.
_ROUNDING = 1e-6
_LEARNING = ("learn", "learn_many")
# From so many resources on, it pays to pass over the zeros in an answer.
_SPARSE_FROM = 100
_BATCH_CELLS = 1_000_000


class PolicyError(Exception):
    """A policy raised an exception or returned something that is not a choice."""


class Source(Protocol):
    """What is known of the arrivals, by position."""

    def __call__(self, position: int, /) -> Mapping[str, Any]: ...

    def batch(self, positions: np.ndarray, /) -> tuple[np.ndarray, Any, np.ndarray]:
        """Their types, their features as a frame, and which resources are eligible."""


class Lessons(Record):
    """The fields of ``Lesson``, with an element for each."""

    position: np.ndarray
    step: np.ndarray
    resource: np.ndarray
    click: np.ndarray
    reward: np.ndarray


class State(Record):
    """
    Attributes:
        choose, learn: They call the policy for one arrival. The address is 0 where batches serve.
        answers, first, stop: Probabilities for the positions from ``first`` up to ``stop``.
        held: How many ``lessons`` have not yet been passed on.
    """

    choose: Callback
    learn: Callback
    answers: np.ndarray
    first: np.ndarray
    stop: np.ndarray
    lessons: Lessons
    held: np.ndarray


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    """Only Python can raise a policy's error, so a failure asks for ``replan`` too."""
    position, row = offer.position[0], 0
    if state.held[0]:
        return REPLAN
    if state.choose.address:
        if call_back(state.choose, step, type_index, position) != 1:
            return REPLAN
    elif position >= state.stop[0]:
        return REPLAN
    else:
        row = position - state.first[0]
    answer, count, total = state.answers[row], 0, 0.0
    for resource in range(len(answer)):
        total += answer[resource]
        if not (answer[resource] >= 0 and total <= 1 + _ROUNDING):
            return REPLAN
        if answer[resource] > 0 and offer.stock.available[resource]:
            offer.resources[count] = resource
            offer.probabilities[count] = answer[resource]
            count += 1
    return count


@learns(State)
def _learn(state: State, lesson: Lesson) -> None:
    lessons, at = state.lessons, state.held[0]
    lessons.position[at] = lesson.position
    lessons.step[at] = lesson.step
    lessons.resource[at] = lesson.resource
    lessons.click[at] = lesson.click
    lessons.reward[at] = lesson.reward
    if state.learn.address:
        call_back(state.learn, lesson.position, lesson.resource, 1 if lesson.click else 0)
    else:
        state.held[0] += 1


class Bridge:
    """Gives any policy a ``state`` and a ``replan``, as a ``CompiledPolicy`` has.

    A policy that has both forms of a method gets batches only where lessons come in batches.
    """

    def __init__(self, policy: Any, problem: Problem, offer: Offer, source: Source, backlog: int):
        self._policy, self._offer, self._source = policy, offer, source
        self._size, self._horizon = len(problem.resources), offer.stock.limits.horizon
        self._failure: tuple[int, BaseException] | None = None
        self._asked: deque[tuple[int, Arrival]] = deque(maxlen=backlog)
        choose = Callback.of(None if _in_batches(policy, "choose", offer) else self._choose)
        learn = Callback.of(None if _in_batches(policy, "learn", offer) else self._learn)
        rows = 1 if choose.address else _BATCH_CELLS // max(self._size, offer.vectors.shape[1])
        self.state = State(
            choose=choose,
            learn=learn,
            answers=np.zeros((rows, self._size)),
            first=np.array([0]),
            stop=np.array([0]),
            lessons=Lessons(*(np.zeros(backlog, kind) for kind in (int, int, int, bool, float))),
            held=np.array([0]),
        )
        self._takes_reward = bool(learn.address) and takes_reward(policy.learn)

    def replan(self, step: int, offer: Offer) -> None:
        self.raise_failure()
        state, position = self.state, int(offer.position[0])
        try:
            if state.held[0]:
                return self._learn_many()
            if not state.choose.address and position >= state.stop[0]:
                return self._choose_many(step, position)
        except Exception as error:
            self._failure = step, error
            self.raise_failure()
        answer = state.answers[0 if state.choose.address else position - state.first[0]]
        if (fault := fault_in(answer)) is None:
            raise KeyboardInterrupt  # it arrived between the callback's start and its `try`
        method = "choose" if state.choose.address else "choose_many"
        raise PolicyError(f"at step {step:,}: {method} returned {fault}")

    def raise_failure(self) -> None:
        """Raise what a callback caught: an exception cannot pass through compiled code."""
        if self._failure is None:
            return
        step, error = self._failure
        if isinstance(error, KeyboardInterrupt):
            raise error
        reason = str(error) if isinstance(error, PolicyError) else describe(error)
        raise PolicyError(f"at step {step:,}: {reason}") from error

    def _choose(self, step: int, type_index: int, position: int) -> int:
        try:
            if self._failure is not None:
                return 0
            self._asked.append((position, arrival := self._arrival(step, type_index, position)))
            self.state.answers[0] = shaped("choose", self._policy.choose(arrival), (self._size,))
        except BaseException as error:
            self._failure = step, error
            return 0
        return 1

    def _learn(self, position: int, resource: int, click: int) -> int:
        step, reward = self.state.lessons.step.item(0), self.state.lessons.reward.item(0)
        try:
            while self._asked and self._asked[0][0] < position:
                self._asked.popleft()
            if self._asked:
                arrival = self._asked[0][1]
            else:
                type_index = int(self._source.batch(np.array([position]))[0][0])
                arrival = self._arrival(step, type_index, position)
            extra = {"reward": reward} if self._takes_reward else {}
            self._policy.learn(arrival, resource, click == 1, **extra)
        except BaseException as error:
            self._failure = self._failure or (step, error)
        return 1

    def _choose_many(self, step: int, position: int) -> None:
        """A batch ends before the next lesson, and before a limit is renewed. Under caps, each
        offer changes what the next arrival may get, so a batch is one arrival."""
        offer, state = self._offer, self.state
        update = offer.update[0] if offer.update[0] >= 0 else position + 1
        update = update if has_lessons(self._policy) else self._horizon
        stop = min(update, offer.stock.due[0], self._horizon, position + len(state.answers))
        stop = position + 1 if len(offer.stock.barred) else stop
        ahead = np.arange(stop - position)
        arrivals = self._arrivals(step + ahead, position + ahead)
        if len(offer.stock.barred):
            arrivals.available[0] = offer.stock.available
        answers = self._policy.choose_many(arrivals)
        state.answers[: len(ahead)] = shaped("choose_many", answers, (len(ahead), self._size))
        state.first[0], state.stop[0] = position, stop

    def _learn_many(self) -> None:
        lessons, held = self.state.lessons, slice(self.state.held[0])
        self.state.held[0] = 0
        arrivals = self._arrivals(lessons.step[held].copy(), lessons.position[held])
        outcomes = (each[held].copy() for each in (lessons.resource, lessons.click, lessons.reward))
        self._policy.learn_many(arrivals, *outcomes)

    def _arrival(self, step: int, type_index: int, position: int) -> Arrival:
        offer, size = self._offer, self._size
        remaining = offer.stock.remaining.copy()
        vector = vector_of(offer, position).astype(float)
        context = context_of(offer, position).astype(float)
        features, available = self._source(position), offer.stock.available.copy()
        candidates = pairs = None
        if offer.pairs.size:
            candidates = offer.stock.candidates[: offer.stock.count[0]].copy()
            pairs = offer.pairs[offer.pair[0] : offer.pair[0] + len(candidates)].astype(float)
        return Arrival(
            step,
            type_index,
            features,
            remaining[:size],
            available,
            remaining[size:],
            vector,
            context,
            candidates=candidates,
            pairs=pairs,
        )

    def _arrivals(self, steps: np.ndarray, positions: np.ndarray) -> Arrivals:
        offer, stock = self._offer, self._offer.stock
        kinds, frame, eligible = self._source.batch(positions)
        remaining = np.tile(stock.remaining, (len(steps), 1))
        return Arrivals(
            step=steps,
            type=kinds.astype(int),
            features=frame,
            remaining=remaining[:, : self._size],
            available=eligible & (stock.limits.least(stock.remaining) > 0),
            left=remaining[:, self._size :],
            vector=offer.vectors.take(positions, axis=0, mode="clip").astype(float),
            context=offer.contexts.take(positions, axis=0, mode="clip").astype(float),
        )


def _in_batches(policy: object, method: str, offer: Offer) -> bool:
    batched = offer.update[0] >= 0 or not has_lessons(policy)
    return hasattr(policy, f"{method}_many") and (batched or not hasattr(policy, method))


def has_lessons(policy: object) -> bool:
    """Whether it learns: its methods for that are more than ``pass`` or a docstring."""

    def idle(method: Any) -> bool:
        code = getattr(method, "__code__", None)
        return code is not None and not code.co_names and len(code.co_code) <= 8

    return not all(idle(getattr(policy, name)) for name in _LEARNING if hasattr(policy, name))


def fault_in(answer: np.ndarray) -> str | None:
    shares = (answer if len(answer) < _SPARSE_FROM else np.append(answer[answer != 0], 0)).tolist()
    if math.isnan(total := sum(shares)) and any(map(math.isnan, shares)):
        fault = "a probability that is NaN"
    elif min(shares) < 0:
        fault = f"a negative probability, {min(shares):g}"
    elif total > 1 + _ROUNDING:
        fault = f"probabilities that sum to {total:.7g}"
    else:
        return None
    return f"{fault}. Each must be 0 or more, and their sum at most 1."


def shaped(method: str, answer: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.asarray(answer, dtype=float)
    except (TypeError, ValueError):
        array = np.zeros(())
    if array.shape != shape:
        got = f"an array of shape {array.shape}" if array.ndim else f"{answer!r:.60}"
        wanted = f"{shape[0]} probabilities, one per resource"
        if len(shape) > 1:
            wanted = f"shape {shape}: a row per arrival, and a probability per resource"
        raise PolicyError(f"{method} returned {got}. It must return {wanted}.")
    return array


def takes_reward(learn: Callable[..., Any]) -> bool:
    """Whether ``learn`` is to get the reward as a keyword.

    It is not if its third parameter, which is the click, happens to be called ``reward``. Nor is it
    if it takes only ``*args`` and ``**kwargs``, which it may pass on to a method that takes none.
    """
    try:
        signature = inspect.signature(learn)
        signature.bind(None, 0, False, reward=0.0)
    except (TypeError, ValueError):
        return False
    kinds = {parameter.kind for parameter in signature.parameters.values()}
    return "reward" in signature.parameters or inspect.Parameter.VAR_POSITIONAL not in kinds


def describe(error: BaseException) -> str:
    """The exception and the user's last line before it, for users who get no traceback."""
    places, own = [], []
    for frame, line in traceback.walk_tb(error.__traceback__):
        # A copied policy's code has lost its file name, which its globals keep.
        file = frame.f_globals.get("__file__", frame.f_code.co_filename)
        places.append(f" ({file} line {line})")
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("replay", "ulwe") and "site-packages" not in str(file):
            own.append(places[-1])
    return f"{type(error).__name__}: {error}{(own or places or [''])[-1]}"


def is_compiled(policy: object) -> bool:
    """Whether the kernels are the whole policy: a subclass may override what they do."""
    return not any(hasattr(policy, name) for name in ("choose_many", "learn_many")) and all(
        getattr(getattr(policy, method, None), "__func__", None) is getattr(CompiledPolicy, method)
        for method in ("choose", "learn")
    )


def start_for_loop(
    policy: Any,
    problem: Problem,
    rng: np.random.Generator,
    offer: Offer,
    source: Source,
    backlog: int,
) -> CompiledPolicy | Bridge:
    """Start ``policy`` and return what a compiled loop drives it through. At most ``backlog``
    lessons wait at a time."""
    compiled = is_compiled(policy)
    try:
        policy.start(problem, rng)
    except Exception as error:
        reason = str(error) if compiled and isinstance(error, ValueError) else describe(error)
        raise PolicyError(f"at its start: {reason}") from error
    return policy if compiled else Bridge(policy, problem, offer, source, backlog)
