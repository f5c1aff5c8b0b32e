"""From a policy's plain runs and bootstrap replicates to its summary."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from replay.engine import ledger
from replay.engine.ledger import CLICKS, OFFERS, PAID, REWARD, WEIGHT, WEIGHT_SQUARED
from replay.engine.totals import RunTotals, prices_of
from replay.estimate.inference.intervals import Statistic
from replay.estimate.inference.optimism import corrected, most_of, within_limits
from replay.estimate.inference.summary import Summary, bounds_of, mean_of, stack
from replay.estimate.outcomes import table
from replay.estimate.resampling import REPLICATES_PER_RUN
from replay.estimate.study import Case, Study
from replay.report.results import Weights
from replay.utils.errors import InputError

# A sum of amounts is shifted by (2z² + 1) / 6 of its skew, where a count is by z² / 2.
_EDGEWORTH = 0.75
# Past this share of a policy's offers, empty cells leave it unmeasured even if chance emptied them.
_MOST_EMPTY = 0.25


class _Part(NamedTuple):
    """What was booked on a ``share`` of the rows: the estimate, that before the correction for
    optimism, and what each replicate and each twin had."""

    booked: np.ndarray
    raw: np.ndarray
    replicates: np.ndarray
    twins: np.ndarray
    share: float


class _Units(NamedTuple):
    """The ``effective`` number of units behind a policy, the degrees of freedom of a variance over
    them, and the design effect of their rows."""

    effective: float = math.inf
    freedom: float = math.inf
    design_effect: float = 1.0


def effective_size(total: float, squares: float) -> float:
    """(Σw)² / Σw²."""
    return float(total**2 / squares) if squares > 0 else 0.0


def reward_range(study: Study) -> tuple[float, float] | None:
    profile = study.evidence.rewards
    return (profile.lowest, profile.highest) if study.replayer.tape.has_rewards else None


def summarise_replay(
    study: Study,
    case: Case,
    plain: Sequence[RunTotals],
    replicates: Sequence[RunTotals],
    twins: Sequence[RunTotals],
) -> Summary:
    problem, estimator = study.problems[case.problem], study.estimator_of(case)
    if estimator.needs_matches and all(r.logged_offers > 0 and r.sums[WEIGHT] == 0 for r in plain):
        raise InputError(
            f"Estimator {estimator.name} cannot be used for {case.policy.name}: no logged row "
            "matches its choices. Use --estimator dr, which says how much of the policy the log "
            "supports."
        )
    resampled = stack(replicates, "booked")
    raw = booked = within_limits(mean_of(plain, "booked"), problem)
    # Where every run made the same offers there is no optimism, and the textbook value stands.
    reacts = any(not np.array_equal(plain[0].offers, run.offers) for run in [*plain, *replicates])
    if estimator.simulates and reacts:
        booked = within_limits(corrected(raw, resampled, problem, reward_range(study)), problem)

    sums, offered = mean_of(plain, "sums"), mean_of(plain, "offers").sum(axis=0) > 0
    weights, units = _weights(study, case, plain), _units(plain)
    typical_weight = sums[WEIGHT_SQUARED] / sums[WEIGHT] if sums[WEIGHT] else 1.0
    observed = np.mean([_biases(study, run) for run in plain], axis=0)
    biases = np.stack([observed, *(_biases(study, run) for run in replicates)], axis=1)
    if weights.accepted_rows is not None:
        # A resample does not change which rows rejection keeps, so it cannot judge these biases.
        biases[:] = 0.0

    unlogged = mean_of(plain, "unlogged") / np.maximum(mean_of(plain, "offers").sum(axis=0), 1e-300)
    most_clicks = most_of(problem, "clicks")
    if problem.limits:
        most_clicks[~stack([*plain, *replicates], "offers").any(axis=(0, 1))] = 0.0

    def statistic(prices: np.ndarray, part: _Part) -> Statistic:
        booked, raw, share = part.booked, part.raw, part.share
        value, draws = float((booked * prices).sum()), np.tensordot(part.replicates, prices)
        click, gross, lean = _clicks_in(study, prices, booked, share * sums[ledger.EARNED])
        # No estimate is surer than one click, nor than one weighted click when clicks are few.
        floor = np.abs(click).max(initial=0.0, where=offered) ** 2
        floor *= 1 + typical_weight**2 / (1 + share * weights.effective_clicks)
        # What the log is silent on could have earned anything from nothing to twice the usual.
        unmeasured = share * (unlogged @ np.abs((whole.raw * prices)[:, :OFFERS].sum(axis=1))) / 2
        variance, optimism = draws.var(ddof=1) + floor, float((raw * prices).sum()) - value
        skew = min(abs(lean) * variance / max(gross, 1e-100), math.sqrt(variance))
        return Statistic(
            value=value,
            draws=draws,
            twins=np.tensordot(part.twins - part.replicates[::REPLICATES_PER_RUN], prices),
            runs=len(plain),
            optimism=optimism if abs(optimism) > 1e-12 * abs(value) else 0.0,
            biases=biases @ prices[:, [CLICKS, REWARD, PAID]].mean(axis=0),
            variance_floor=floor + unmeasured**2,
            skew=math.copysign(skew, lean) if click.any() else 0.0,
            bounds=bounds_of(prices, most_clicks, reward_range(study)),
            units=_part_of(units.effective, share),
            freedom=min(_part_of(units.freedom, share), _part_of(units.effective, share) - 1),
        )

    whole = _Part(booked, raw, resampled, stack(twins, "booked"), 1.0)
    clicks, revenue, cost, profit = (statistic(prices, whole) for prices in prices_of(problem))
    segments = _segments(whole, (plain, replicates, twins), study.traffic.by_segment)
    return Summary(
        name=case.policy.name,
        booked=booked,
        clicks=clicks,
        revenue=revenue,
        cost=cost,
        profit=profit,
        runs=plain,
        path_draws=stack(replicates, "profit_at"),
        switches=stack(replicates, "switch"),
        effective_sample_size=effective_size(sums[WEIGHT], sums[WEIGHT_SQUARED])
        / units.design_effect,
        weights=weights,
        rules=case.policy.rules,
        by_segment=[statistic(prices_of(problem).profit, part) for part in segments],
    )


def _segments(
    whole: _Part, kinds_of_run: Sequence[Sequence[RunTotals]], sizes: np.ndarray
) -> Iterator[_Part]:
    """Each segment's part of the whole. A resource's correction for optimism is shared out as its
    offers were, over the segments whose offers differ between runs."""
    if not len(sizes):
        return
    plain, replicates, twins = (stack(runs, "by_segment") for runs in kinds_of_run)
    raw = plain.mean(axis=0)
    reacts = np.ptp(np.concatenate([plain, replicates])[..., OFFERS], axis=0).any(axis=1)
    offers = raw[..., [OFFERS]] + 1e-9 * sizes[:, None, None]
    offers *= np.where(reacts, 1.0, 1e-20)[:, None, None]
    for index, share in enumerate(offers / offers.sum(axis=0)):
        totals = (raw[index] + share * (each - raw.sum(axis=0)) for each in whole[:2])
        runs = (
            split[:, index] + share * (each - split.sum(axis=1))
            for split, each in ((replicates, whole.replicates), (twins, whole.twins))
        )
        yield _Part._make([*totals, *runs, sizes[index] / sizes.sum()])


def _clicks_in(
    study: Study, prices: np.ndarray, booked: np.ndarray, earned: float
) -> tuple[np.ndarray, float, float]:
    """What a click on each resource adds to a total, the sum of the sizes of all such additions,
    and how much more the total leans than a count does, with its direction."""
    profile, price = study.evidence.rewards, prices[:, REWARD]
    click = prices[:, CLICKS] + price * math.copysign(profile.size, profile.skew)
    if not (study.replayer.tape.has_rewards and price.any()):
        clicks = booked[:, CLICKS]
        return click, np.abs(click) @ clicks, -1.0 if click @ np.abs(clicks) < 0 else 1.0
    mix = np.maximum(booked[:, OFFERS], 0.0) / max(booked[:, OFFERS].sum(), 1e-300)
    return click, earned * (np.abs(price) @ mix), _EDGEWORTH * profile.skew * np.sign(price @ mix)


def _biases(study: Study, run: RunTotals) -> np.ndarray:
    """The rows of ``Statistic.biases``, in clicks, reward and logged cost. Offers that the
    weights do not add up to are valued at the log's mean outcome."""
    totals, sums = study.evidence.totals.sum(axis=(0, 1, 2, 3)), run.sums
    rate = reward = totals[table.CLICKED_EXPOSURE] / totals[table.EXPOSURE]
    if study.replayer.tape.has_rewards:
        squares = totals[table.REWARD_SQUARES :].sum() / totals[table.EXPOSURE]
        profile = study.evidence.rewards
        reward = math.copysign(squares / profile.size, profile.skew)
    missing = run.logged_offers - sums[WEIGHT]
    omitted = sums[[ledger.OMITTED_CLICKS, ledger.OMITTED_REWARD, ledger.OMITTED_PAID]]
    return np.array([(missing * rate, missing * reward, 0.0), omitted])


def _units(plain: Sequence[RunTotals]) -> _Units:
    weight_squares, by_unit, by_row, fourth_powers = mean_of(plain, "unit_sums")
    if not weight_squares:
        return _Units()
    count = effective_size(mean_of(plain, "sums")[WEIGHT], weight_squares)
    if not (by_row and fourth_powers):
        return _Units(count)
    return _Units(count, effective_size(by_unit, fourth_powers), max(by_unit / by_row, 1.0))


def _part_of(count: float, share: float) -> float:
    return min(count, max(count * share if share else 0.0, 2.0))


def _unsupported(study: Study, shares: np.ndarray, large_weight: float) -> float:
    """The share of the offers in cells that the log lacks. Where showings are as rare as that
    weight says, some cells are empty by chance, and the intervals allow for those."""
    lacking, rarity = study.evidence.unsupported, large_weight * study.evidence.design.offers
    chance = np.exp(-study.traffic.logged / max(rarity, 1.0)) * (study.traffic.logged > 0)
    usual = (shares * chance).sum() + 3 * np.sqrt((shares**2 * chance * (1 - chance)).sum())
    usual += shares.max(initial=0.0, where=chance > 1e-3)  # a count of cells is not quite normal
    empty = shares[lacking == 1].sum()
    return float((shares * lacking).sum() - (empty if empty < min(usual, _MOST_EMPTY) else 0.0))


def _weights(study: Study, case: Case, plain: Sequence[RunTotals]) -> Weights:
    sums, offers = mean_of(plain, "sums"), mean_of(plain, "offers")
    total, evidence = max(offers.sum(), 1e-300), study.evidence
    largest = np.max([run.largest for run in plain], axis=0)
    unsupported = _unsupported(study, offers / total, largest[-1])
    # A policy can stay within the supported part of a type. Its weights then sum to its offers.
    unlogged = mean_of(plain, "unlogged").sum()
    error = np.sqrt(evidence.design.offers * max(sums[WEIGHT_SQUARED] - sums[WEIGHT], 0.0))
    unsupported = min(unsupported, max(1 - (sums[WEIGHT] + unlogged - 3 * error) / total, 0.0))
    clicks = effective_size(sums[ledger.CLICKED], sums[ledger.CLICKED_SQUARED])
    return Weights(
        effective_clicks=clicks / _units(plain).design_effect,
        largest=tuple(largest.tolist()),
        unsupported_share=float(unsupported) if offers.any() else 0.0,
        unlogged_share=float(unlogged / total),
        cut_share=float(sums[ledger.CUT] / sums[WEIGHT]) if sums[WEIGHT] else 0.0,
        accepted_rows=study.estimator_of(case).accepted_rows(float(sums[WEIGHT])),
    )
