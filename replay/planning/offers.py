"""The log's offers, as a sample of all that either policy could make."""

from dataclasses import dataclass, fields, replace

import numpy as np

from replay.engine.amounts import CLICKS, FURTHER, OFFERS, REWARD, add_to
from replay.engine.expected import (
    OBSERVED,
    PER_CLICK,
    USUAL,
    Outcomes,
    amounts_of,
    logged_pair,
    room_for,
)
from replay.engine.influence import Meter
from replay.engine.ledger import Trace
from replay.engine.tape import Chunk, Tape
from replay.engine.totals import prices_of
from replay.estimate.results.summary import Summary
from replay.estimate.study import Case, Study
from ulwe._kernels import OftenEmpty, Record, entry

# A policy with luck of its own is followed through so many runs.
_RUNS = 8
# Offers are missing from the log if they are over this share, and this many standard errors.
_MISSING_SHARE, _MISSING_ERRORS = 0.02, 4.0


@dataclass(frozen=True)
class Offers:
    """An element for each logged offer. ``mass @ values`` estimates the sum of the values over an
    arrival's candidates, averaged over the arrivals.

    Attributes:
        logged, even, new, old: The offer's probability under the logging policy, an even choice,
            the policy and the baseline.
        rate, profit: What the outcome model expects of it.
        click: What a click adds to its profit. ``new_click`` and ``old_click`` are the same, less
            what the click takes from the limits at each policy's prices.
        noise: The variance of its profit that the click does not explain.
        miss, amount_miss: How far its click was from the rate, and its profit from what that
            click or its lack should bring.
    """

    mass: np.ndarray
    type: np.ndarray
    logged: np.ndarray
    even: np.ndarray
    new: np.ndarray
    old: np.ndarray
    rate: np.ndarray
    profit: np.ndarray
    click: np.ndarray
    new_click: np.ndarray
    old_click: np.ndarray
    noise: np.ndarray
    miss: np.ndarray
    amount_miss: np.ndarray

    @classmethod
    def of(cls, study: Study, new: Summary, old: Summary) -> "Offers":
        tape, problem = study.replayer.tape, study.problems[0]
        resource, logged = tape.column("resource"), tape.column("propensity")
        prices, arrivals = prices_of(problem).profit, arrivals_of(tape)
        usual, per_click, observed = _amounts(study)
        miss, by_amount = (observed - usual)[:, CLICKS], prices[resource]
        amount_miss = (by_amount * (observed - usual - miss[:, None] * per_click)).sum(axis=1)
        click = (by_amount * per_click).sum(axis=1)
        cases = {case.policy.name: case for case in reversed(study.cases)}
        return cls(
            mass=arrivals / logged / arrivals.sum(),
            type=tape.column("type"),
            logged=logged,
            even=1 / tape.lists.lengths[tape.column_or("pattern", 0)],
            new=_probabilities(study, cases[new.name]),
            old=_probabilities(study, cases[old.name]),
            rate=usual[:, CLICKS],
            profit=(by_amount * usual).sum(axis=1) + prices[resource, OFFERS],
            click=click,
            new_click=click - _rent(study, new, per_click),
            old_click=click - _rent(study, old, per_click),
            noise=_pooled(tape, np.square(amount_miss), np.abs(usual[:, REWARD])),
            miss=miss,
            amount_miss=amount_miss,
        )

    def with_missing(self, side: str, summary: Summary, arrivals: float) -> "Offers":
        """With one more element for the offers of the ``"new"`` or ``"old"`` side that the logging
        policy never makes, if there are any. They are taken to be like the log's average."""
        weights = self.mass * getattr(self, side)
        missing = summary.mean.offers.sum() / arrivals - weights.sum()
        error = np.sqrt(weights**2 @ (1 - self.logged).clip(0))
        if missing < max(_MISSING_SHARE, _MISSING_ERRORS * error):
            return self
        shown = self.mass * self.logged
        values = {x.name: np.average(getattr(self, x.name), weights=shown) for x in fields(self)}
        values |= {"mass": missing, "type": 0, "logged": 0, "new": 0, "old": 0, side: 1}
        values |= {"miss": 0, "amount_miss": 0}
        return Offers(**{name: np.append(getattr(self, name), x) for name, x in values.items()})

    def with_rates_times(self, factor: np.ndarray | float) -> "Offers":
        rate = np.minimum(self.rate * factor, 1.0)
        profit = self.profit + (rate - self.rate) * self.click
        grown = np.divide(rate, self.rate, out=np.ones(len(rate)), where=self.rate > 0)
        return replace(self, rate=rate, profit=profit, noise=self.noise * grown)


def arrivals_of(tape: Tape) -> np.ndarray:
    """How many each step speaks for."""
    return tape.column_or("share", 1.0) * tape.column_or("scored", 1)


def _amounts(study: Study) -> np.ndarray:
    """What is expected of each logged offer, what a click adds to that, and what came of it, in the
    ledger's columns, shape (3, steps, A)."""
    tape, outcomes = study.replayer.tape, study.log.outcomes
    amounts = np.zeros((3, tape.steps, FURTHER + len(tape.outcomes)))
    for block, chunk in tape.blocks(len(outcomes)):
        _fill(outcomes[block], chunk, _Filling(amounts, room_for(len(tape.outcomes))))
    return amounts


class _Filling(Record):
    amounts: np.ndarray
    room: OftenEmpty


@entry
def _fill(outcomes: Outcomes, chunk: Chunk, filling: _Filling) -> None:
    for index in range(len(chunk.type)):
        pair, step = logged_pair(outcomes, chunk, index, filling.room), chunk.start + index
        add_to(filling.amounts[0, step], 1.0, amounts_of(pair, 1.0, USUAL))
        add_to(filling.amounts[1, step], 1.0, amounts_of(pair, 1.0, PER_CLICK))
        add_to(filling.amounts[2, step], 1.0, amounts_of(pair, 1.0, OBSERVED))


def _probabilities(study: Study, case: Case) -> np.ndarray:
    tape, runs = study.replayer.tape, _RUNS if study.has_luck(case) else 1
    matched = np.zeros(tape.steps)

    def add(chunk: Chunk, trace: Trace) -> None:
        matched[chunk.start : chunk.start + len(chunk.type)] += trace.matched / runs

    offers = [study.run(case, number, add).offers for number in range(runs)]
    if not case.policy.on_policy:
        return matched
    # The default also gets the arrivals whose logged offer a limit has stopped.
    default, propensity = study.problems[0].default_index, tape.column("propensity")
    own, arrivals = tape.column("resource") == default, arrivals_of(tape)
    probabilities = matched * propensity
    if own.any():
        stopped = np.mean(offers, axis=0)[:, default].sum() - (arrivals * matched)[own].sum()
        probabilities[own] += max(stopped, 0.0) / (arrivals / propensity)[own].sum()
    return probabilities


def _rent(study: Study, summary: Summary, per_click: np.ndarray) -> np.ndarray:
    """What a click on each logged offer takes from the limits, at the policy's own prices."""
    assert summary.limit_prices is not None
    meter, resource = Meter.of(study.problems[0]), study.replayer.tape.column("resource")
    limits, prices = meter.limits, np.append(summary.limit_prices, 0.0)[meter.column]
    of_click, of_further = limits.rent_per_unit(prices)
    return of_click[resource] + (of_further[resource] * per_click[:, FURTHER:]).sum(axis=1)


def _pooled(tape: Tape, squares: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Each resource's sum of ``squares``, shared out over its rows by their ``size``."""
    group, size = tape.grouped.column("resource"), size + 1e-12
    return size * np.bincount(group, squares)[group] / np.bincount(group, size)[group]
