"""A running compiled policy's numbers, to be put back into a fresh one of the same code.

A snapshot names no class and calls nothing: it is arrays, by the attributes that lead to them.
"""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ulwe._kernels import Record
from ulwe.beliefs.logistic import Slots
from ulwe.beliefs.model import Model
from ulwe.beliefs.polynomial import Polynomial
from ulwe.limits import LimitTable
from ulwe.planning.lp import AllocationLP
from ulwe.problem import Problem
from ulwe.profit import Tariff
from ulwe.runtime.compiled import CompiledPolicy, Kernels

# These never change, or are made again when they are needed.
_LEFT_OUT = (Problem, Polynomial, Slots, LimitTable, Tariff, Kernels)


def snapshot_of(policy: CompiledPolicy) -> dict[str, np.ndarray]:
    arrays = {}
    for path, _, _, value in _leaves(policy, ""):
        if isinstance(value, Model):
            arrays[path] = value.prior  # the rest of it is in the state
        elif isinstance(value, AllocationLP):
            arrays[path] = value.basis
        elif isinstance(value, np.random.Generator):
            arrays[path] = np.array(json.dumps(value.bit_generator.state))
        else:
            arrays[path] = np.asarray(value)
    return arrays


def restore(policy: CompiledPolicy, arrays: Mapping[str, np.ndarray]) -> None:
    """``policy`` has just been started, on the same problem as the one that the arrays are of."""
    for path, owner, name, value in list(_leaves(policy, "")):
        stored = arrays[path]
        if isinstance(owner, Record):
            value[...] = stored  # kernels know it by its address
        elif isinstance(value, Model):
            setattr(owner, name, replace(value, prior=stored))
        elif isinstance(value, AllocationLP):
            value.basis = stored
        elif isinstance(value, np.random.Generator):
            value.bit_generator.state = json.loads(str(stored))
        else:
            setattr(owner, name, stored if isinstance(value, np.ndarray) else stored.tolist())
    policy.resume()


def _leaves(owner: Any, path: str) -> Iterator[tuple[str, Any, str, Any]]:
    """All that can change, each with its path, its owner and its name there."""
    for name, value in vars(owner).items():
        if isinstance(value, _LEFT_OUT) or (isinstance(owner, Record) and name.startswith("_")):
            continue
        if _is_leaf(value, isinstance(owner, Record)):
            yield f"{path}{name}", owner, name, value
        elif type(value).__module__.startswith("ulwe.") and hasattr(value, "__dict__"):
            yield from _leaves(value, f"{path}{name}.")


def _is_leaf(value: Any, in_record: bool) -> bool:
    if isinstance(value, np.ndarray):
        return value.flags.writeable or not in_record
    if isinstance(value, list):
        return all(isinstance(each, float) for each in value)
    kinds = int | float | np.number | Model | AllocationLP | np.random.Generator
    return isinstance(value, kinds) and not in_record
