"""The problem that policies face on a replay window."""

from collections import Counter
from dataclasses import replace

import numpy as np

from replay.engine.tape import Tape
from replay.engine.traffic import Traffic
from replay.estimate.outcomes.further import dispersion_of, further_means, further_totals
from replay.estimate.outcomes.rewards import overall_rewards
from replay.evaluation.floors import with_spans
from replay.logs import size_limits
from replay.logs.budgets.terms import Budgets
from replay.logs.store.stream import Rows, period_shares, period_starts
from replay.theta.model import Theta
from replay.utils.errors import InputError
from ulwe import Outcome, Problem
from ulwe.caps import on_pages
from ulwe.limits import MOST_CAP


def forecast_source(arrivals: str | None, has_history: bool) -> str:
    """Whose mix of types the policies are told. Without a history there is only one type."""
    if arrivals == "history" and not has_history:
        raise InputError("--arrivals history needs a history window. Raise --history above 0.")
    return arrivals or ("history" if has_history else "replay")


def forecast_note(arrivals: str) -> str:
    if arrivals == "history":
        return "Policies expected the mix of customers that the history had."
    return (
        "Policies were told the replay window's own totals by type. That is hindsight: live, "
        "those that plan would earn less wherever the mix changes."
    )


def groups_of(log: Rows, default: str | None, benchmark: str = "auto") -> np.ndarray | None:
    """The tape's groups: in a large catalogue, the default and all the others. A benchmark by type
    needs each resource by itself."""
    if not log.catalogue.is_large or benchmark == "types":
        return None
    return (
        np.arange(len(log.resources)) == log.catalogue.spellings.index.get(default or "", -1)
    ).astype(np.int32)


def problem_of(
    log: Rows,
    start: int,
    tape: Tape,
    traffic: Traffic,
    theta: Theta | None,
    budgets: Budgets,
    arrivals: str,
) -> Problem:
    periods = Counter(limit.period for limit in budgets.limits + budgets.caps if limit.period)
    steps = {each: tape.first_steps(period_starts(log, start, each)).tolist() for each in periods}
    if (count := sum(periods[each] * len(steps[each]) for each in steps)) > size_limits.RENEWALS:
        raise InputError(
            f"The budgets' limits are renewed {count:,} times in all, and the most is "
            f"{size_limits.RENEWALS:,}. Use longer periods, or evaluate a shorter time."
        )
    shares = {each: period_shares(log, start, each) for each in periods}
    problem = budgets.with_shares(shares).problem(
        steps,
        resources=log.resources,
        horizon=tape.steps,
        arrivals=theta.shares * tape.steps if theta and arrivals == "history" else traffic.arrivals,
        candidates=theta.candidates_for(log.resources) if theta else None,
        eligible=traffic.eligible,
        outcomes=_outcomes(log, tape, theta),
        is_catalogue=tape.groups is not None,
    )
    problem = with_spans(problem, tape)
    if "slot" in tape.columns:
        problem = on_pages(problem)
    if not tape.has_rewards:
        return problem
    means, errors, spread = (theta and theta.rewards_for(log.resources)) or overall_rewards(tape)
    return replace(problem, rewards=means, reward_errors=errors, reward_spread=spread)


def without_limits(problem: Problem) -> Problem:
    """The same limits, too wide to bind. A page still shows each resource once."""
    return replace(
        problem,
        capacity=np.full(len(problem.resources), np.inf),
        limits=[
            replace(each, capacity=np.inf, is_floor=False, spans=()) for each in problem.limits
        ],
        caps=[replace(x, capacity=MOST_CAP) if x.per == "user" else x for x in problem.caps],
    )


def _outcomes(log: Rows, tape: Tape, theta: Theta | None) -> list[Outcome]:
    """What policies are told: what the history says of each, or else the window's means."""
    known = theta.outcomes_for(log.catalogue) if theta and tape.outcomes else {}
    if set(tape.outcomes) - known.keys():
        totals = further_totals(tape)
        means = tape.by_resource(further_means(totals, totals[0].shape[:2]))
        for index, name in enumerate(tape.outcomes):
            own = Outcome(name, means[..., index], dispersion=dispersion_of(totals[index]))
            known.setdefault(name, own)
    return [known[name] for name in tape.outcomes]
