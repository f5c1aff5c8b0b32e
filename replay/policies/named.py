"""A named policy, ready to be run many times and in many places."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from replay.logs import size_limits
from replay.policies.feature_rows import FeatureRows
from replay.policies.precomputed import Precomputed
from replay.policies.rules import RuleSet
from replay.utils.errors import InputError, Notice
from ulwe import Problem
from ulwe.algorithm.ranking import Ranking
from ulwe.policies import Fixed, Logged
from ulwe.runtime.bridge import (
    Bridge,
    PolicyError,
    describe,
    has_lessons,
    is_compiled,
    start_for_loop,
)
from ulwe.runtime.compiled import CompiledPolicy
from ulwe.runtime.lessons import Backlog
from ulwe.runtime.offer import Offer


class Logbook(Protocol):
    def column(self, name: str) -> np.ndarray: ...


@dataclass(frozen=True)
class NamedPolicy:
    """
    Attributes:
        name: As the user gave it.
        make: Returns a fresh policy. None for ``logged``, which is made from the log.
        compiled: Whether it runs without the GIL.
        portable: Whether it can be sent to another process.
        version: Changes when a plug-in's source does.
        learns_features: Whether it may learn from the features.
        reads_vectors, reads_contexts: Whether it may read each arrival's vector, and its context.
        learns_contexts: Whether it learns from the features if it is given contexts.
        foresees_by_context: Whether it reads the contexts for the further outcomes alone.
        steady: Whether it neither learns nor draws lots.
        paces: Whether, though steady, it makes its limits last.
        takes_catalogues: Whether it looks only at an arrival's candidates.
        reads_log: Whether ``make`` takes the log, which differs from one machine to the next.
        depth: For ``tree``, which has no ``make`` that works until it is learnt from a history.
        rules: What it then has learnt.
        precomputed: For a table, a rule or a model, which has no ``make`` until it is worked out.
        notes, warnings: What a report is to say of it.
    """

    name: str
    make: Callable[..., Any] | None
    compiled: bool = True
    portable: bool = True
    version: str = ""
    learns_features: bool = False
    reads_vectors: bool = False
    reads_contexts: bool = False
    learns_contexts: bool = False
    foresees_by_context: bool = False
    steady: bool = False
    paces: bool = False
    takes_catalogues: bool = False
    reads_log: bool = False
    depth: int | None = None
    rules: RuleSet | None = None
    precomputed: Precomputed | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[Notice] = ()

    @classmethod
    def pending(cls, precomputed: Precomputed) -> "NamedPolicy":
        return cls(precomputed.label, None, precomputed=precomputed)

    @classmethod
    def of_object(cls, name: str, policy: Any) -> "NamedPolicy":
        """Every run gets a copy, so that nothing carries over whatever ``start`` forgets."""
        import cloudpickle

        if is_compiled(policy):
            named = cls.of_compiled(name, lambda: policy)
        else:
            reads: Any = {"reads_vectors": True, "reads_contexts": True}
            named = cls(name, lambda: policy, False, learns_features=has_lessons(policy), **reads)
        try:
            return replace(named, make=_Copy(cloudpickle.dumps(policy)))
        except (TypeError, ValueError, pickle.PicklingError):
            return replace(named, compiled=False, portable=False)

    @classmethod
    def of_compiled(cls, name: str, make: Callable[[], CompiledPolicy]) -> "NamedPolicy":
        policy = make()
        return cls(
            name,
            make,
            compiled=not policy.holds_gil,
            learns_features=policy.reads_vectors,
            reads_vectors=policy.reads_vectors,
            reads_contexts=policy.reads_contexts,
            learns_contexts=policy.reads_contexts and policy.learns_contexts,
            foresees_by_context=policy.foresees_by_context,
            takes_catalogues=policy.takes_catalogues,
            steady=vars(type(policy)).get("is_steady", False),
            paces=isinstance(policy, Ranking),
        )

    def given_contexts(self) -> "NamedPolicy":
        return replace(self, learns_features=self.learns_features or self.learns_contexts)

    @property
    def on_policy(self) -> bool:
        return self.make is None

    @property
    def is_rule(self) -> bool:
        """Whether it makes the same offers in every run on the same log."""
        return self.steady or self.on_policy

    @property
    def is_cut_off(self) -> bool:
        """Whether it takes no notice of a limit until that runs out."""
        return self.is_rule and not self.paces

    @property
    def learns(self) -> bool:
        return self.learns_features or (self.compiled and not self.is_rule)

    def require_catalogues(self, resources: int) -> None:
        """For so many resources that a number for each would take too long."""
        if not (self.takes_catalogues or self.make is None):
            raise InputError(
                f"Policy {self.name} goes through every resource for every arrival, and "
                f"{resources:,} are more than the {size_limits.CANDIDATES:,} that it can take. "
                "ulwe, adv, greedy, uniform, fixed and logged look only at the candidates, and so "
                "do your own rules, rates and scores."
            )

    def require_portable(self) -> None:
        if not self.portable:
            raise InputError(
                f"Policy {self.name} holds something that cannot be sent to a worker, such as an "
                "open file or a lock. Create it in start(), or leave out --scheduler."
            )

    @contextmanager
    def running(
        self,
        problem: Problem,
        rng: np.random.Generator,
        offer: Offer,
        features: FeatureRows,
        log: Logbook,
        backlog: Backlog,
    ) -> Iterator[tuple[Any, Any]]:
        """Yield a started policy and its driver. A fault in the block names the policy."""
        try:
            if self.make is None:
                policy = Logged(log.column("resource"))
            else:
                policy = self.make(log) if self.reads_log else self.make()
            driver = start_for_loop(policy, problem, rng, offer, features, len(backlog.rewards))
            yield policy, driver
            if isinstance(driver, Bridge):
                driver.raise_failure()
        except PolicyError as error:
            remedy = ""
            if problem.candidates is None and "Θ" in str(error):
                remedy = ". Θ is fitted on the history window, so set the history above 0."
            raise InputError(f"Policy {self.name} failed {error}{remedy}") from error


def default_policy(default: str) -> NamedPolicy:
    """Everyone gets the default. Lift is measured against it."""
    return NamedPolicy("the default", partial(Fixed, default), steady=True)


@dataclass(frozen=True)
class _Copy:
    """Pickle carries a policy between runs and processes. It is never written to disk."""

    pickled: bytes

    def __call__(self) -> Any:
        try:
            return pickle.loads(self.pickled)
        except Exception as error:
            raise PolicyError(
                f"to load: {describe(error)}. What it imports must be installed on every worker."
            ) from error
