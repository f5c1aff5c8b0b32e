"""A tree's rules: whom they pick, and how they read in words."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from replay.theta.bins import written
from replay.utils.errors import InputError
from ulwe import Arrival, Problem


@dataclass(frozen=True)
class Condition:
    """A number is ``at_most`` this, or a category is among ``levels``. ``missing`` is whether a
    missing value meets it, and None if the history had none, so that it does not."""

    feature: str
    at_most: float | None
    levels: list[str]
    missing: bool | None

    def holds(self, frame: pl.DataFrame) -> np.ndarray:
        values = frame[self.feature]
        if self.at_most is None:
            met = values.cast(pl.String).is_in(self.levels)
        else:
            met = values.cast(pl.Float64) <= self.at_most
        return met.fill_null(bool(self.missing)).to_numpy()

    def holds_for(self, features: Mapping[str, Any]) -> bool:
        """``holds`` for one customer."""
        if self.feature not in features:
            raise InputError(f"The rules read {self.feature!r}. Add it to the features.")
        if (value := features[self.feature]) is None:
            return bool(self.missing)
        return str(value) in self.levels if self.at_most is None else float(value) <= self.at_most


#: The conditions on the way to a leaf, each with whether it is met.
Path = list[tuple[Condition, bool]]


@dataclass(frozen=True)
class Leaf:
    """``shares`` has each resource's probability, and ``size`` is its share of the history."""

    path: Path
    shares: list[float]
    size: float


@dataclass(frozen=True)
class RuleSet:
    """The leaves are in order, with those that meet a condition before those that do not. It is
    also a policy."""

    leaves: list[Leaf]
    resources: Sequence[str]
    default: str | None

    @property
    def features(self) -> list[str]:
        return sorted({each.feature for leaf in self.leaves for each, _ in leaf.path})

    def assign(self, frame: pl.DataFrame, rows: int) -> np.ndarray:
        """Each row's leaf."""
        found = np.zeros(rows, np.uint8)
        for number, leaf in enumerate(self.leaves):
            if leaf.path:
                found[np.all([each.holds(frame) == met for each, met in leaf.path], 0)] = number
        return found

    def start(self, problem: Problem, rng: np.random.Generator) -> None:
        if tuple(self.resources) != problem.resources:
            raise InputError("The rules and Θ have different resources. Take both from one log.")

    def choose(self, arrival: Arrival) -> np.ndarray:
        def reaches(leaf: Leaf) -> bool:
            return all(each.holds_for(arrival.features) == met for each, met in leaf.path)

        return np.array(next(filter(reaches, self.leaves)).shares) * arrival.available

    def learn(self, arrival: Arrival, resource: int, click: bool) -> None:
        """The rules stay as they are."""

    @property
    def words(self) -> tuple[str, ...]:
        if len(self.leaves) == 1:
            return (f"Everyone: {self._offer_in_words(self.leaves[0])}.",)
        return tuple(
            f"If {_whom(leaf.path)} ({leaf.size:.0%} of the history): {self._offer_in_words(leaf)}."
            for leaf in self.leaves
        )

    def offers(self, leaf: Leaf) -> Iterator[tuple[str | None, float]]:
        """Each name with its share. What is left of 1 goes to the default, or to None."""
        yield from ((name, x) for name, x in zip(self.resources, leaf.shares, strict=True) if x)
        if (rest := 1 - sum(leaf.shares)) > 1e-9:
            yield self.default, rest

    def _offer_in_words(self, leaf: Leaf) -> str:
        offers = [("nothing" if n is None else repr(n), x) for n, x in self.offers(leaf)]
        if len(offers) == 1:
            return offers[0][0]
        return "at random, " + " and ".join(f"{name} for {100 * x:.3g}%" for name, x in offers)


def _whom(path: Path) -> str:
    """One clause for each feature, however often the path tests it."""
    names = dict.fromkeys(each.feature for each, _ in path)
    return " and ".join(_clause([x for x in path if x[0].feature == name]) for name in names)


def _clause(path: Path) -> str:
    name = path[0][0].feature
    missing = all(each.missing == met for each, met in path)
    if path[0][0].at_most is None:
        met, unmet = ([set(x.levels) for x, own in path if own == side] for side in (True, False))
        excluded = set[str]().union(*unmet)
        values = sorted(set.intersection(*met) - excluded if met else excluded)
        verb = ("is not", "is", "is none of", "is one of")[bool(met) + 2 * (len(values) > 1)]
        text = f"{name} {verb} {', '.join(map(repr, values))}"
        none, every = bool(met) and not values, not met and not values
    else:
        low = max((x.at_most or 0 for x, met in path if not met), default=-np.inf)
        high = min((x.at_most or 0 for x, met in path if met), default=np.inf)
        text = f"{name} > {written(low)}"
        if high < np.inf:
            text = f"{written(low)} < " * (low > -np.inf) + f"{name} <= {written(high)}"
        none, every = high <= low, low == -high == -np.inf
    if none or every:
        return f"{name} is {'not ' * every}missing"
    return f"({text}, or is missing)" if missing else text
