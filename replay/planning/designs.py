"""The ways to collect the next log, and the rows that each needs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from scipy.special import stdtrit

from replay.estimate.diagnostics import MIN_UNITS
from replay.estimate.inference.statistic import LEVEL, critical
from replay.planning.variance import Outlook, Variance

POWER = 0.8
AS_LOGGED, SPLIT = "as logged", "split"
_EXPLORED = 0.05, 0.1, 0.2, 0.5
_LOG_OF_ENDLESS = 200.0
_SCORE_ALL = "Judge it with --history 0, or with --theta for a policy that needs Θ."
_NOT_LOGGED = "In place of logged, which will then be the mixture, give a rule or a table."


@dataclass(frozen=True)
class Situation:
    """
    Attributes:
        profits: For each arrival, of the ``new`` and ``old`` policies, ``logged`` and ``uniform``.
        unit: What the log's rows come together in, such as a user. None if they are independent.
        are_rules: Whether both policies would make the same offers again in a replay of any log.
        learns, has_logged: Whether one of them learns, and whether one is the logging policy.
    """

    profits: dict[str, float]
    unit: str | None
    are_rules: bool
    learns: bool
    has_logged: bool
    has_limits: bool


@dataclass(frozen=True)
class Method:
    """``loss`` is the profit that an arrival gives up against the baseline."""

    name: str
    variance: Callable[[Outlook], Variance]
    loss: float
    how: str


def methods_in(situation: Situation) -> Iterator[Method]:
    losses = {name: situation.profits["old"] - each for name, each in situation.profits.items()}
    yield Method(AS_LOGGED, _as_logged, losses["logged"], f"Change nothing. {_SCORE_ALL}")
    judging = f"{_SCORE_ALL} {_NOT_LOGGED}" if situation.has_logged else _SCORE_ALL
    if situation.are_rules and not situation.unit:
        how = (
            "For each request, work out both policies' offers and toss a coin between them. List "
            "those offers in a column called eligible. Log as the propensity the mean of the two "
            "policies' probabilities of the offer shown: "
            f"for two rules, 1 where they agree and 0.5 elsewhere. {judging}"
        )
        yield Method(SPLIT, _mixed, losses["new"] / 2, how)
    else:
        yield Method(SPLIT, Outlook.in_two_arms, losses["new"] / 2, _how_in_arms(situation))
    for share in _EXPLORED:
        how = (
            f"Run the baseline, but for {share:.0%} of the requests pick evenly among the "
            f"candidates. Log as the propensity {1 - share:g} × the baseline's probability of the "
            f"offer shown + {share:g} / the number of candidates. {judging}"
        )
        variance = partial(_explored, share=share)
        yield Method(f"explore {share:.0%}", variance, share * losses["uniform"], how)


def _as_logged(outlook: Outlook) -> Variance:
    return outlook.replayed(outlook.offers.logged)


def _mixed(outlook: Outlook) -> Variance:
    return outlook.replayed((outlook.offers.new + outlook.offers.old) / 2)


def _explored(outlook: Outlook, share: float) -> Variance:
    return outlook.replayed((1 - share) * outlook.offers.old + share * outlook.offers.even)


def _how_in_arms(situation: Situation) -> str:
    limits = ", each with half of every limit" if situation.has_limits else ""
    unit = " --unit UNIT" if situation.unit else ""
    return (
        f"Toss a coin for each {situation.unit or 'request'}, and run the two policies side by "
        f"side{limits}. Log a column arm, with new or old, and each request's profit. Judge it "
        f"with --action arm --reward profit --propensity 0.5{unit} --history 0 "
        "--policy fixed:resource=new --baseline fixed:resource=old."
    )


def rows_needed(variance: Variance, lead: float, rows_per_unit: float) -> int | None:
    """For a chance of ``POWER`` that the verdict shows this ``lead`` for each arrival. None where
    no number is enough."""
    from scipy.optimize import brentq

    if math.isinf(variance.reported):
        return None

    def spare(log_units: float) -> float:
        """How far the lead is beyond what so many units can show."""
        units = math.exp(log_units)
        rows, freedom = units * rows_per_unit, min(units - 1, 1e9)
        true, reported = (math.sqrt(each / rows) for each in variance.in_a_log_of(rows))
        return lead - stdtrit(freedom, POWER) * true - critical(freedom, LEVEL) * reported

    fewest = math.log(MIN_UNITS)
    units = math.exp(brentq(spare, fewest, _LOG_OF_ENDLESS)) if spare(fewest) < 0 else MIN_UNITS
    return math.ceil(float(f"{units * rows_per_unit:.3g}"))
