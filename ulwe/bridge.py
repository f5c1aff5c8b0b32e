"""Lets a compiled loop drive a policy that is written in plain Python.

The bridge's kernels call back into Python through a C function pointer, so one row loop serves
compiled policies and plug-ins alike.
"""

import ctypes
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ulwe.compiled import REPLAN, CompiledPolicy, Offer, chooses, learns
from ulwe.limits import Stock
from ulwe.problem import Arrival, Policy, Problem

_CALLBACK = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 4)
# Probabilities that were computed in single precision can sum to a little over 1.
_ROUNDING = 1e-6


class PolicyError(Exception):
    """A policy raised an exception or returned something that is not a choice."""


class State(NamedTuple):
    """The addresses of the two callbacks, ``choose``'s answer, and ``learn``'s reward."""

    choose: int
    learn: int
    answer: np.ndarray
    reward: np.ndarray


def _call_address(typing_context: Any, address: Any, first: Any, second: Any, third: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        function = builder.inttoptr(arguments[0], ir.FunctionType(word, [word] * 3).as_pointer())
        return builder.call(function, arguments[1:])

    return types.int64(*[types.int64] * 4), generate


_call: Any = intrinsic(_call_address)


@chooses(State)
def _choose(state: State, step: int, type_index: int, offer: Offer) -> int:
    # Only Python can raise the error, so a failure asks for `replan`.
    if _call(state.choose, step, type_index, offer.position[0]) != 1:
        return REPLAN
    count, total = 0, 0.0
    for resource in range(len(state.answer)):
        probability = state.answer[resource]
        total += probability
        if not (probability >= 0 and total <= 1 + _ROUNDING):
            return REPLAN
        if probability > 0 and offer.available[resource]:
            offer.resources[count] = resource
            offer.probabilities[count] = probability
            count += 1
    return count


@learns(State)
def _learn(
    state: State, step: int, type_index: int, resource: int, click: bool, reward: float
) -> None:
    state.reward[0] = reward
    _call(state.learn, step, resource, 1 if click else 0)


class Bridge:
    """Gives any policy a ``state`` and a ``replan``, as a ``CompiledPolicy`` has."""

    def __init__(self, policy: Policy, offer: Offer, features: Callable[[int], Mapping[str, Any]]):
        self._policy, self._offer, self._features = policy, offer, features
        self._failure: tuple[int, BaseException] | None = None
        self._answer = np.zeros(len(offer.resources))
        self._callbacks = _CALLBACK(self._choose), _CALLBACK(self._learn)
        choose, learn = (ctypes.cast(each, ctypes.c_void_p).value or 0 for each in self._callbacks)
        self.state = State(choose, learn, self._answer, np.zeros(1))
        self._takes_reward = _takes_reward(policy.learn)

    def replan(self, step: int, stock: Stock) -> None:
        self.raise_failure()
        answer = self._answer
        if np.isnan(answer).any():
            fault = "a probability that is NaN"
        elif answer.min() < 0:
            fault = f"a negative probability, {answer.min():g}"
        elif answer.sum() > 1 + _ROUNDING:
            fault = f"probabilities that sum to {answer.sum():.7g}"
        else:
            raise KeyboardInterrupt  # it arrived between the callback's start and its `try`
        raise PolicyError(
            f"at step {step:,}: choose returned {fault}. "
            "Each must be 0 or more, and their sum at most 1."
        )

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
            remaining, size = self._offer.stock.remaining.copy(), len(self._answer)
            self._arrival = Arrival(
                step,
                type_index,
                self._features(position),
                remaining[:size],
                self._offer.available.copy(),
                remaining[size:],
            )
            self._answer[:] = self._as_vector(self._policy.choose(self._arrival))
        except BaseException as error:
            self._failure = step, error
            return 0
        return 1

    def _learn(self, step: int, resource: int, click: int) -> int:
        try:
            reward = {"reward": float(self.state.reward[0])} if self._takes_reward else {}
            self._policy.learn(self._arrival, resource, click == 1, **reward)
        except BaseException as error:
            self._failure = step, error
        return 1

    def _as_vector(self, answer: Any) -> np.ndarray:
        try:
            vector = np.asarray(answer, dtype=float)
        except (TypeError, ValueError):
            vector = np.zeros(())
        if vector.shape != self._answer.shape:
            got = f"an array of shape {vector.shape}" if vector.ndim else f"{answer!r:.60}"
            raise PolicyError(
                f"choose returned {got}. It must return {len(self._answer)} probabilities, "
                "one per resource."
            )
        return vector


def _takes_reward(learn: Callable[..., Any]) -> bool:
    """A third parameter called ``reward`` is the click, and a wrapper may pass on what it gets."""
    try:
        signature = inspect.signature(learn)
        signature.bind(None, 0, False, reward=0.0)
    except (TypeError, ValueError):
        return False
    kinds = {parameter.kind for parameter in signature.parameters.values()}
    return "reward" in signature.parameters or inspect.Parameter.VAR_POSITIONAL not in kinds


def describe(error: BaseException) -> str:
    """The exception and the line that raised it, for users who get no traceback."""
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    if trace is None:
        return f"{type(error).__name__}: {error}"
    # A copied policy's code has lost its file name, which its globals keep.
    file = trace.tb_frame.f_globals.get("__file__", trace.tb_frame.f_code.co_filename)
    return f"{type(error).__name__}: {error} ({file} line {trace.tb_lineno})"


def is_compiled(policy: object) -> bool:
    """Whether the kernels are the whole policy: a subclass may override what they do."""
    return all(
        getattr(getattr(policy, method, None), "__func__", None) is getattr(CompiledPolicy, method)
        for method in ("choose", "learn")
    )


def start_for_loop(
    policy: Any,
    problem: Problem,
    rng: np.random.Generator,
    offer: Offer,
    features: Callable[[int], Mapping[str, Any]],
) -> CompiledPolicy | Bridge:
    """Start ``policy`` and return what a compiled loop drives it through."""
    compiled = is_compiled(policy)
    try:
        policy.start(problem, rng)
    except Exception as error:
        reason = str(error) if compiled and isinstance(error, ValueError) else describe(error)
        raise PolicyError(f"at its start: {reason}") from error
    return policy if compiled else Bridge(policy, offer, features)
