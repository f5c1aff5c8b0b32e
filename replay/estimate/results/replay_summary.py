"""From a policy's runs to its summary."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from replay.engine.amounts import CLICKS, FURTHER, OFFERS, REWARD
from replay.engine.buckets import BUCKETS
from replay.engine.influence import Influence, Meter
from replay.engine.totals import RunTotals, mean_of, prices_of, prices_of_outcome, use_by
from replay.estimate.inference.optimism import corrected, may_be_optimistic, most_of, within_limits
from replay.estimate.inference.reruns import Errors, PricePrior, Reruns, errors_of
from replay.estimate.inference.statistic import LEVEL, Bias, Statistic, critical
from replay.estimate.inference.worse_rates import variance_of_a_fall
from replay.estimate.outcomes import table
from replay.estimate.resampling import all_copies
from replay.estimate.results.model_error import blind_total, with_model_error
from replay.estimate.results.summary import Summary, bounds_of, reported_outcomes
from replay.estimate.results.weights import Units, effective_size, weights_of
from replay.estimate.study import Case, Study
from replay.utils.errors import InputError
from ulwe.outcomes import at_rates

# A sum of amounts is shifted by (2z² + 1) / 6 of its skew, where a count is by z² / 2.
_EDGEWORTH = 0.75
# A limit is taken to bind more and more as its use goes from the first share of it to the second.
_BINDS_FROM, _BINDS_AT = 0.8, 0.95
# So is a floor between the first two of these shares, and less and less between the last two.
_JUST_MET = (0.9, 0.99, 1.05, 1.2)
# A policy's price for a limit may differ from the benchmark's by this share of what a unit earns.
_PRICE_ERROR = 0.4


@dataclass
class Runs:
    """A case's runs of each kind, in the order of their numbers."""

    plain: list[RunTotals] = field(default_factory=list)
    resampled: list[RunTotals] = field(default_factory=list)
    blind: list[RunTotals] = field(default_factory=list)
    rival: list[RunTotals] = field(default_factory=list)
    fall: list[RunTotals] = field(default_factory=list)


class _Part(NamedTuple):
    """What was booked on a ``share`` of the rows: the estimate, that before the correction for
    optimism, and what each plain run and each replicate had."""

    booked: np.ndarray
    raw: np.ndarray
    plain: np.ndarray
    resampled: np.ndarray
    share: float


def reward_range(study: Study) -> tuple[float, float] | None:
    profile = study.evidence.rewards
    return (profile.lowest, profile.highest) if study.replayer.tape.has_rewards else None


def summarise_replay(study: Study, case: Case, runs: Runs, shadow_prices: np.ndarray) -> Summary:
    """``shadow_prices`` are the benchmark's, for the case's own limits."""
    estimator = study.estimator_of(case)
    unmatched = all(run.logged_offers > 0 and not run.matches.weight.any() for run in runs.plain)
    if estimator.needs_matches and unmatched:
        raise InputError(
            f"Estimator {estimator.name} cannot be used for {case.policy.name}: no logged row "
            "matches its choices. Use --estimator dr, which says how much of the policy the log "
            "supports."
        )
    totals = _Totals(study, case, runs, shadow_prices)
    problem = study.problems[case.problem]
    every = prices_of(problem)._asdict().items()
    wholes = {name: totals.whole(prices, attrgetter(name)) for name, prices in every}
    statistics: dict[str, Any] = {name: each[0] for name, each in wholes.items()}
    matches = totals.mean.matches
    summary = Summary(
        name=case.policy.name,
        booked=totals.booked.booked,
        **statistics,
        mean=replace(totals.mean, influence=Influence.zeros()),
        runs=len(runs.plain) + len(runs.resampled),
        switches=np.array([run.switch for run in runs.resampled or runs.plain]),
        effective_sample_size=effective_size(matches.weight, matches.weight_squares)
        / totals.units.design_effect,
        weights=totals.weights,
        rules=case.policy.rules,
        by_segment=totals.by_segment(),
        limit_prices=wholes["profit"][1],
        outcomes={name: totals.outcome(k) for name, k in reported_outcomes(problem).items()},
        short=np.array([run.short for run in (*runs.plain, *runs.resampled)]),
    )
    return with_model_error(summary, study) if runs.blind or runs.rival else summary


class _Totals:
    """Makes a statistic of each of one case's totals."""

    def __init__(self, study: Study, case: Case, runs: Runs, shadow_prices: np.ndarray):
        self._study, self._runs, self._policy = study, runs, case.policy
        self._problem = problem = study.problems[case.problem]
        self._prices, self._meter = prices_of(problem), Meter.of(problem)
        self._shadow_prices = shadow_prices
        self._changes = all_copies(len(runs.resampled)) - 1
        self.mean = mean_of(runs.plain)
        self.weights = weights_of(study, case, runs.plain, self.mean)
        self.units = Units.of([run.matches for run in runs.plain])

        every = [*runs.plain, *runs.resampled]
        amounts = np.array([run.booked for run in every])
        plain, resampled = np.split(amounts, [len(runs.plain)])
        raw = booked = within_limits(self.mean.booked, problem)
        flattered = may_be_optimistic(every, case.policy.learns, problem)
        if study.estimator_of(case).simulates and flattered and runs.resampled:
            booked = within_limits(corrected(raw, resampled, problem, reward_range(study)), problem)
        self.booked = _Part(booked, raw, plain, resampled, 1.0)

        self._most_clicks = most_of(problem, "clicks")
        if problem.limits:
            self._most_clicks[~np.any([run.offers.any(axis=0) for run in every], axis=0)] = 0.0

    def outcome(self, index: int) -> Statistic:
        """The total of a further outcome."""
        prices = prices_of_outcome(self._problem, index)
        return self.whole(prices, lambda influence: influence.further[:, index])[0]

    def whole(
        self, prices: np.ndarray, credits: Callable[[Influence], np.ndarray]
    ) -> tuple[Statistic, np.ndarray]:
        """The total at these ``prices``, and what a unit of each limit adds to it. ``credits``
        picks its part of an influence."""
        statistic, errors = self._statistic(prices, credits(self.mean.influence), self.booked)
        runs, raw = self._runs, float((self.booked.raw * prices).sum())
        if runs.blind:
            by_fold = [
                blind_total(run, fold, credits(run.influence), prices, errors.prices)
                for fold, run in enumerate(runs.blind)
            ]
            statistic = replace(statistic, model_error=2 * (raw - float(np.mean(by_fold))))
        if runs.rival:
            pairs = zip(runs.rival, runs.plain, strict=False)
            gap = float((mean_of([a.booked - b.booked for a, b in pairs]) * prices).sum())
            statistic = replace(
                statistic, shift=-gap if self._study.model.rival_knows_less else gap
            )
        if runs.fall:
            fall = float((mean_of([run.booked for run in runs.fall]) * prices).sum())
            shown = errors.sampling.variance + errors.misfit.variance
            hidden = max(variance_of_a_fall(fall) - shown, 0.0)
            statistic = replace(statistic, variance_floor=statistic.variance_floor + hidden)
        return statistic, errors.prices

    def by_segment(self) -> list[Statistic]:
        parts = zip(self.mean.influence.by_segment.T, self._segments(), strict=True)
        return [self._statistic(self._prices.profit, *each)[0] for each in parts]

    def _statistic(
        self, prices: np.ndarray, credits: np.ndarray, part: _Part
    ) -> tuple[Statistic, Errors]:
        """The total of ``part`` at these ``prices`` (n, 4), on whose ``credits`` the sources have
        this influence."""
        study, units = self._study, self.units.on_share(part.share)
        value = float((part.booked * prices).sum())
        optimism = float((part.raw * prices).sum()) - value
        optimism = optimism if abs(optimism) > 1e-12 * abs(value) else 0.0
        reruns = Reruns(
            np.tensordot(part.plain, prices), np.tensordot(part.resampled, prices), self._changes
        )
        prior = self._price_prior((part.raw * prices).sum(axis=1))
        errors = errors_of(credits, self.mean.influence.use, prior, reruns, bool(optimism))

        earned = part.share * self.mean.matches.earned.item()
        click, gross, lean = _clicks_in(study, prices, part.booked, earned)
        floor = self._floor(click, part.share)
        variance = errors.sampling.variance + errors.misfit.variance + floor
        skew = min(abs(lean) * variance / max(gross, 1e-100), math.sqrt(variance))
        unsupported, unchecked = self._biases(prices)
        statistic = Statistic(
            value=value,
            sampling=errors.sampling._replace(freedom=units.freedom),
            misfit=errors.misfit,
            luck=errors.luck,
            optimism=optimism,
            unsupported=unsupported,
            unchecked=unchecked,
            variance_floor=floor + (part.share * self._unmeasured(prices)) ** 2,
            skew=math.copysign(skew, lean) if click.any() else 0.0,
            bounds=bounds_of(prices, self._most_clicks, reward_range(study)),
            units=units.effective,
        )
        return statistic, errors

    def _price_prior(self, by_resource: np.ndarray) -> PricePrior:
        """For a total that has these parts. A unit of a limit adds the same share of the total's
        average as it does of the profit's at the benchmark's price, as far as the limit binds."""
        limits, meter = self._problem.limit_table, self._meter

        def on_limits(values: np.ndarray) -> np.ndarray:
            return meter.by_column(
                np.bincount(limits.limit, values[limits.resource], len(limits.capacity))
            )

        by_limit = use_by(self.booked.raw, self._problem)
        used = meter.by_column(np.maximum(by_limit, limits.largest_use))
        profit = on_limits((self.booked.raw * self._prices.profit).sum(axis=1))
        rent = meter.by_column(self._shadow_prices * by_limit)
        share = np.divide(rent, profit, out=np.ones(len(rent)), where=profit > rent).clip(0, 1)
        filled = used / meter.by_column(limits.total)
        ran_out = meter.by_column(self.mean.ran_out) / meter.by_column(limits.periods)
        binds = np.maximum(np.interp(filled, [_BINDS_FROM, _BINDS_AT], [0, 1]), ran_out)
        may_bind = binds + sum(meter.by_column(run.ran_out) for run in self._runs.resampled) > 0
        average = on_limits(by_resource) / used
        mean, error = binds * share * average, may_bind * _PRICE_ERROR * np.abs(average)

        # A floor binds for a policy that ends up just above it. Its price need not be small beside
        # what its own offers earn, and is of no other total than the profit.
        floors = meter.by_column(limits.is_floor) > 0
        owed = np.where(limits.is_floor, limits.total, 0.0)
        price = meter.by_column(self._shadow_prices * owed) / meter.by_column(limits.total)
        price *= np.isclose(on_limits(by_resource), profit)
        just_met = np.interp(filled, _JUST_MET, [0, 1, 1, 0])
        doubt = _PRICE_ERROR * (np.abs(price) + np.abs(average))
        mean, error = np.where(floors, just_met * price, mean), np.where(floors, doubt, error)
        if not self._policy.is_cut_off:
            return PricePrior(mean, error)

        # Once a limit has run out, its customers earn what those of the other resources do.
        offers = self.booked.raw[:, OFFERS]
        stopped, earned = on_limits(offers), on_limits(by_resource)
        instead = (by_resource.sum() - earned).clip(0) / np.maximum(offers.sum() - stopped, 1.0)
        net = (earned - stopped * instead) / used
        return PricePrior(mean, error, np.where(may_bind & ~floors, net, -np.inf))

    def _floor(self, click: np.ndarray, share: float) -> float:
        """No estimate is surer than one ``click``, nor than a weighted one where clicks are few."""
        matches, offered = self.mean.matches, self.mean.offers.sum(axis=0) > 0
        weight = matches.weight_squares.item() / matches.weight.item() if matches.weight else 1.0
        largest = np.abs(click).max(initial=0.0, where=offered)
        return largest**2 * (1 + weight**2 / (1 + share * self.weights.effective_clicks))

    def _unmeasured(self, prices: np.ndarray) -> float:
        """What the log is silent on could have earned anything from nothing to twice the usual."""
        unlogged = self.mean.unlogged / np.maximum(self.mean.offers.sum(axis=0), 1e-300)
        usual = unlogged @ np.abs((self.booked.raw * prices)[:, :OFFERS].sum(axis=1))
        return usual / critical(math.inf, LEVEL)

    def _biases(self, prices: np.ndarray) -> tuple[Bias, Bias]:
        """Offers that the weights do not add up to are valued at the log's mean outcome."""
        if self.weights.accepted_rows is not None:
            return Bias(), Bias()  # which rows rejection keeps is luck, and no bias
        mean, per_amount = self.mean, prices.mean(axis=0)
        per_offer = float(_mean_outcome(self._study) @ per_amount)
        missing = mean.logged_offers - mean.matches.weight.item()
        # Weights that hardly vary may still miss by a row's worth of chance for each offer.
        parts = np.append(mean.influence.weight[:BUCKETS], math.sqrt(max(mean.logged_offers, 0)))
        unsupported = Bias(missing * per_offer, parts * per_offer)
        if not mean.matches.cut:
            return unsupported, Bias()
        omitted = float(mean.matches.omitted @ per_amount)
        return unsupported, Bias(omitted, mean.influence.omitted @ per_amount)

    def _segments(self) -> Iterator[_Part]:
        """Each segment's part of the whole. A resource's correction for optimism is shared out as
        its offers were, over the segments whose offers differ between runs."""
        sizes, whole = self._study.traffic.by_segment, self.booked
        if not len(sizes):
            return
        every = np.array([run.by_segment for run in (*self._runs.plain, *self._runs.resampled)])
        plain, resampled = np.split(every, [len(self._runs.plain)])
        raw, reacts = self.mean.by_segment, np.ptp(every[..., OFFERS], axis=0).any(axis=1)
        offers = raw[..., [OFFERS]] + 1e-9 * sizes[:, None, None]
        offers *= np.where(reacts, 1.0, 1e-20)[:, None, None]
        for index, share in enumerate(offers / offers.sum(axis=0)):
            yield _Part(
                booked=raw[index] + share * (whole.booked - raw.sum(axis=0)),
                raw=raw[index] + share * (whole.raw - raw.sum(axis=0)),
                plain=plain[:, index] + share * (whole.plain - plain.sum(axis=1)),
                resampled=resampled[:, index] + share * (whole.resampled - resampled.sum(axis=1)),
                share=sizes[index] / sizes.sum(),
            )


def _clicks_in(
    study: Study, prices: np.ndarray, booked: np.ndarray, earned: float
) -> tuple[np.ndarray, float, float]:
    """What a click on each resource adds to a total, the sum of the sizes of all such additions,
    and how much more the total leans than a count does, with its direction."""
    if prices[:, FURTHER:].any() and not prices[:, :FURTHER].any():
        # Of a further outcome alone, one event takes the place of a click.
        event = prices[:, FURTHER:] @ study.evidence.dispersion
        return event, abs(float((booked * prices).sum())), 1.0
    profile, price = study.evidence.rewards, prices[:, REWARD]
    click = prices[:, CLICKS] + price * math.copysign(profile.size, profile.skew)
    if not (study.replayer.tape.has_rewards and price.any()):
        clicks = booked[:, CLICKS]
        return click, np.abs(click) @ clicks, -1.0 if click @ np.abs(clicks) < 0 else 1.0
    mix = np.maximum(booked[:, OFFERS], 0.0) / max(booked[:, OFFERS].sum(), 1e-300)
    return click, earned * (np.abs(price) @ mix), _EDGEWORTH * profile.skew * np.sign(price @ mix)


def _mean_outcome(study: Study) -> np.ndarray:
    """What an offer of unknown worth is taken to bring, in the ledger's columns. Its own count and
    any logged cost are left out."""
    totals = study.evidence.whole.sum(axis=(0, 1))
    rate = reward = totals[table.CLICKED_EXPOSURE] / totals[table.EXPOSURE]
    if study.replayer.tape.has_rewards:
        squares = totals[table.REWARD_SQUARES :].sum() / totals[table.EXPOSURE]
        profile = study.evidence.rewards
        reward = math.copysign(squares / profile.size, profile.skew)
    usual = at_rates(study.evidence.further.mean(axis=(0, 1)), np.array(rate))
    return np.array([rate, reward, 0.0, *(usual * (1 - study.problems[0].tariff.charges))])
