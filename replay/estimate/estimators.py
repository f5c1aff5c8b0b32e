"""The estimators. Each is a way to credit a row and to teach the policy from it.

A row has logged resource a, click y and propensity p. The policy gives probabilities π, the
outcome model expects q, and w = π_a / p. Rewards are credited as clicks are. Unless an estimator
says otherwise, the policy is taught an outcome drawn from q on every row, so that it learns as fast
as it would live.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import ClassVar

import numpy as np

from replay.engine.crediting import Scheme, Smoothing
from replay.engine.replayer import Recorder
from replay.engine.tape import Tape
from replay.engine.totals import RunTotals
from replay.utils.errors import InputError
from replay.utils.specs import parse_spec

Pass = Callable[[Scheme, Smoothing, Recorder | None], RunTotals]
# Rejection sampling that keeps less than this share of the rows is warned of.
_LEAST_ACCEPTANCE = 0.01


@dataclass(frozen=True)
class Estimator:
    """Weights above ``clip`` count as ``clip``."""

    name: ClassVar[str]
    has_weights: ClassVar[bool] = True
    #: Whether it says nothing of a policy that no row matches.
    needs_matches: ClassVar[bool] = False
    #: Whether the policy meets every arrival and the pooled rates, as the bootstrap assumes when
    #: it judges optimism and support.
    simulates: ClassVar[bool] = True
    #: Whether it divides by the mean weight, which ``scheme`` needs a first pass for.
    normalises: ClassVar[bool] = False

    clip: float = math.inf

    def fitted(self, tape: Tape) -> "Estimator":
        """With what it needs to know of the log."""
        return self

    def scheme(self, first_pass: RunTotals | None = None) -> Scheme:
        raise NotImplementedError

    def replay(self, run: Pass, smoothing: Smoothing, recorder: Recorder | None) -> RunTotals:
        """Take a policy through the log, twice if the credit rests on totals."""
        if not self.simulates:
            smoothing = replace(smoothing, excess=np.full(len(smoothing.excess), np.nan))
        if not self.normalises and np.isnan(smoothing.excess).all():
            return run(self.scheme(), smoothing, recorder)
        first = run(self.scheme(), smoothing, None)
        scheme, offers = self.scheme(first), np.maximum(first.offers.sum(axis=0), 1.0)
        per_offer = (scheme.scale * first.held.corrections + first.held.modelled) / offers[:, None]
        return run(scheme, replace(smoothing, per_offer=per_offer), recorder)

    def accepted_rows(self, weight: float) -> float | None:
        """How many rows it kept, if it drops any, given the sum of their weights."""
        return None

    @property
    def wasteful(self) -> bool:
        return False

    @property
    def remedy(self) -> str:
        """For a small effective sample, where the estimator itself is the cause."""
        return ""

    @property
    def notes(self) -> list[str]:
        return []


@dataclass(frozen=True)
class DoublyRobust(Estimator):
    """π q + w (y − q) (Dudík, Langford and Li, 2011)."""

    name = "dr"

    def scheme(self, first_pass: RunTotals | None = None) -> Scheme:
        return Scheme(clip=self.clip)


@dataclass(frozen=True)
class InversePropensity(Estimator):
    """w y (Horvitz and Thompson, 1952)."""

    name = "ips"

    def scheme(self, first_pass: RunTotals | None = None) -> Scheme:
        return Scheme(model=False, clip=self.clip)


@dataclass(frozen=True)
class SelfNormalised(Estimator):
    """w y over the mean of w (Swaminathan and Joachims, 2015)."""

    name = "snips"
    needs_matches = True
    normalises = True

    def scheme(self, first_pass: RunTotals | None = None) -> Scheme:
        scale = 1.0
        if first_pass and (weight := first_pass.matches.by_cell.sum()):
            scale = float(first_pass.logged_offers / weight)
        return Scheme(model=False, clip=self.clip, scale=scale)


@dataclass(frozen=True)
class DirectMethod(Estimator):
    """π q."""

    name = "dm"
    has_weights = False

    def scheme(self, first_pass: RunTotals | None = None) -> Scheme:
        return Scheme(corrects=False)


@dataclass(frozen=True)
class SwitchDoublyRobust(Estimator):
    """As ``dr`` where w ≤ ``threshold``, else as ``dm`` (Wang, Agarwal and Dudík, 2017)."""

    name = "switch-dr"
    threshold: float = 100.0

    def scheme(self, first_pass: RunTotals | None = None) -> Scheme:
        return Scheme(threshold=self.threshold, clip=self.clip)

    @property
    def notes(self) -> list[str]:
        return [f"switch-dr used the pooled rates above weight {self.threshold:g}."]


@dataclass(frozen=True)
class Rejection(Estimator):
    """y, on rows kept with probability w · min p, which alone teach the policy (Li, Chu, Langford
    and Wang, 2011). The horizon and the limits shrink to match."""

    name = "rejection"
    has_weights = False
    needs_matches = True
    simulates = False
    _acceptance: float = 1.0

    def fitted(self, tape: Tape) -> Estimator:
        acceptance = min(float(chunk.propensity.min()) for chunk in tape.chunks())
        acceptance /= 2 if "scored" in tape.columns else 1
        if tape.steps * acceptance < 1:
            raise InputError(
                f"Rejection sampling would keep less than one of {tape.rows:,} rows, because the "
                f"smallest propensity is {acceptance:g}. Use --estimator dr."
            )
        return replace(self, _acceptance=acceptance)

    def scheme(self, first_pass: RunTotals | None = None) -> Scheme:
        return Scheme(model=False, acceptance=self._acceptance)

    def accepted_rows(self, weight: float) -> float | None:
        return weight * self._acceptance

    @property
    def wasteful(self) -> bool:
        return self._acceptance < _LEAST_ACCEPTANCE

    @property
    def remedy(self) -> str:
        smallest = f"The smallest propensity, {self._acceptance:g}"
        return f"{smallest}, sets what is kept. Use --estimator dr."


@dataclass(frozen=True)
class OnPolicy(Estimator):
    """For ``logged``, whatever the estimator: its own outcomes, which need no weights.

    With ``model`` they are written q + (y − q). That is the same total, but the default can then
    stand in for a resource that has run out, and a resample varies no more than outcomes do.
    """

    name = "on-policy"
    has_weights = False
    simulates = False
    model: bool = False

    def scheme(self, first_pass: RunTotals | None = None) -> Scheme:
        return Scheme(model=self.model, on_policy=True)


ESTIMATORS: dict[str, type[Estimator]] = {
    each.name: each
    for each in (
        DoublyRobust,
        InversePropensity,
        SelfNormalised,
        DirectMethod,
        SwitchDoublyRobust,
        Rejection,
    )
}


def parse_estimator(text: str, clip: float | None) -> Estimator:
    name, given = parse_spec(text)
    if name not in ESTIMATORS:
        raise InputError(f"There is no estimator {name!r}. Choose from {', '.join(ESTIMATORS)}.")
    kind = ESTIMATORS[name]
    known = {each.name for each in fields(kind) if not each.name.startswith("_")} - {"clip"}
    if unknown := [key for key in given if key not in known]:
        raise InputError(f"Estimator {name} has no parameter {unknown[0]!r}.")
    if clip is not None and not kind.has_weights:
        raise InputError(f"Estimator {name} has no weights to clip. Leave out --clip.")
    parameters = {key: _positive(key, value) for key, value in given.items()}
    return kind(math.inf if clip is None else _positive("--clip", clip), **parameters)


def _positive(name: str, value: str | float) -> float:
    try:
        if 0 < float(value) < math.inf:
            return float(value)
    except ValueError:
        pass
    raise InputError(f"{name} is {value}. It must be a number above 0.")
