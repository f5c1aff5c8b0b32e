"""From the history to rules that keep within the limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from replay.logs.store.stream import Rows, stream
from replay.policies.choices import Mixed, fixed_in_advance
from replay.policies.named import NamedPolicy
from replay.policies.page_repeats import SAMPLED_SLOTS, empty_slots
from replay.policies.rules import Leaf, RuleSet
from replay.theta.holdout import scoring_weights
from replay.trees.allocating import Allocation, allocate
from replay.trees.growing import Grower, Node
from replay.trees.scores import Scores
from replay.utils.errors import InputError
from replay.utils.threads import fitting_on_one_thread
from ulwe import Problem

# A leaf holds this share of the history, this many rows for each resource, and as many rows as
# bring this many clicks.
_LEAF_SHARE, _LEAF_ROWS, _LEAF_CLICKS = 0.01, 25, 10
_PRICE_ROUNDS = 4
# Held-out rows choose among these thresholds for a split's z, or for no split at all.
_PRUNING = (4.0, 3.0, 2.0, 0.0)
_BEATS_BY = 1.0  # standard errors


@dataclass(frozen=True)
class TreeLearner:
    """Learns trees on the first ``start`` rows of ``log``. ``steps`` has the row behind each step
    of the replay window, where they differ."""

    log: Rows
    start: int
    splits_users: bool = False
    steps: np.ndarray | None = None

    def ready(self, named: NamedPolicy, problem: Problem) -> NamedPolicy:
        """A ``tree`` with its rules for this problem, or any other policy as it is."""
        if named.depth is None:
            return named
        if self.start < (fewest := _LEAF_ROWS * len(problem.resources)):
            raise InputError(
                f"Policy {named.name} is learnt from the history window, which has {self.start:,} "
                f"rows and needs {fewest:,}. Raise --history."
            )
        with fitting_on_one_thread():
            rules = _Fit(self._scores, self._grower, problem).rules(named.depth)
        batches = stream(self.log, self.start, self.log.rows, rules.features)
        leaf = np.concatenate([rules.assign(each.features, len(each.click)) for each in batches])
        shares = np.array([each.shares for each in rules.leaves])
        if problem.default is not None:
            shares[:, problem.default_index] = (1 - shares.sum(axis=1)).clip(0)
        choices = shares, leaf if self.steps is None else leaf[self.steps]
        empty = empty_slots(named.name, shares[leaf[:SAMPLED_SLOTS]], self.log, self.start, problem)
        return replace(fixed_in_advance(named.name, Mixed, *choices), rules=rules, warnings=empty)

    @cached_property
    def _scores(self) -> Scores:
        scored = scoring_weights(self.log, self.start) if self.splits_users else None
        return Scores.of(self.log, self.start, scored)

    @cached_property
    def _grower(self) -> Grower:
        history = self._scores.history
        rarer = min(history.click.sum(), (1 - history.click).sum()) or len(history)
        rows = _LEAF_ROWS * len(self.log.resources)
        share = max(_LEAF_SHARE, rows / len(history), _LEAF_CLICKS / rarer)
        return Grower(history.features, history.weight, share * history.weight.sum())


class _Fit:
    """A tree is grown on gains net of the limits' prices, and an LP over its leaves then gives the
    shares and new prices."""

    def __init__(self, scores: Scores, grower: Grower, problem: Problem):
        self._scores, self._grower, self._problem = scores, grower, problem
        self._gains, self._weight = scores.gains(problem), scores.history.weight
        self._all = np.arange(len(self._weight))

    def rules(self, depth: int) -> RuleSet:
        best, prices = -np.inf, self._allocate(Node(), self._all).prices
        for _ in range(_PRICE_ROUNDS):
            grown = self._grower.grow(net := self._net(prices), self._all, depth)
            _, value, new = self._allocate(grown.pruned(_PRUNING[-2]), self._all)
            if value > best:
                best, tree, chosen = value, grown, net
            if np.allclose(new, prices):
                break
            prices = (prices + new) / 2
        tree = tree.pruned(self._pruning(chosen, depth))
        found = self._grower.leaves(tree, self._all), self._allocate(tree, self._all).shares
        leaves = [
            Leaf(path, shares.tolist(), self._weight[rows].sum() / self._weight.sum())
            for (path, rows), shares in zip(*found, strict=True)
        ]
        return RuleSet(_merged(leaves), self._problem.resources, self._problem.default)

    def _net(self, prices: np.ndarray) -> np.ndarray:
        """With a last column for making no offer."""
        limits, scores = self._problem.limit_table, self._scores
        net = self._gains - limits.rent(prices, scores.clicks, scores.further) * scores.eligible
        return np.column_stack([net, np.zeros(len(net))])

    def _pruning(self, net: np.ndarray, depth: int) -> float:
        """The threshold that does best on held-out rows, if it beats a single rule there."""
        levels, fold = (np.inf, *_PRUNING), self._scores.fold
        earned = np.zeros((len(levels), len(fold)))
        for number in np.unique(fold) if np.ptp(fold) else ():
            known, held = np.flatnonzero(fold != number), np.flatnonzero(fold == number)
            grown = self._grower.grow(net, known, depth)
            for level, tree in enumerate(map(grown.pruned, levels)):
                found = self._grower.leaves(tree, held), self._allocate(tree, known).shares
                for (_, rows), shares in zip(*found, strict=True):
                    earned[level, rows] = self._gains[rows] @ shares
        leads = (earned - earned[0]) * self._weight
        lead, unit = leads[best := leads.sum(axis=1).argmax()], self._scores.history.unit
        if unit is not None:
            lead = np.bincount(np.unique(unit, return_inverse=True)[1], lead)
        return levels[best if lead.sum() > _BEATS_BY * np.sqrt(len(lead) * lead.var()) else 0]

    def _allocate(self, tree: Node, rows: np.ndarray) -> Allocation:
        leaves = [own for _, own in self._grower.leaves(tree, rows)]
        return allocate(self._problem, self._scores, self._gains, leaves)


def _merged(leaves: Sequence[Leaf]) -> list[Leaf]:
    """Without the splits that change no offer."""
    kept: list[Leaf] = []
    for leaf in leaves:
        while kept and kept[-1].path[:-1] == leaf.path[:-1] and kept[-1].shares == leaf.shares:
            leaf = Leaf(leaf.path[:-1], leaf.shares, kept.pop().size + leaf.size)
        kept.append(leaf)
    return kept
