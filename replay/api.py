"""``fit_theta``, ``evaluate`` and ``plan``: the commands of the same names, for Python."""

from __future__ import annotations

from typing import Unpack

from replay.evaluation.options import (
    EvaluateKeywords,
    EvaluateOptions,
    FitThetaKeywords,
    FitThetaOptions,
    PlanKeywords,
    PlanOptions,
)
from replay.execution.cores import compiling_ahead, jobs_or_cores
from replay.planning.plan import Plan
from replay.report.report import Report
from replay.theta.model import Theta
from replay.utils.arguments import Policies, Source
from replay.utils.options import takes


@takes(FitThetaKeywords)
def fit_theta(log: Source, **options: Unpack[FitThetaKeywords]) -> Theta:
    """Load ``log``, fit Θ on its history window, and keep both in the workspace.

    Args:
        log: A file, folder or glob, a list of those, or a polars, pandas or Arrow table.
        **options: How to read the log and fit Θ.

    Returns:
        The fitted Θ, with any doubts about it in its ``warnings``.

    Raises:
        InputError: If the log or an option is invalid, or the workspace is in use. The workspace
            then keeps its last good log.
        TypeError: If a keyword is unknown.

    Example:
        >>> import replay
        >>> theta = replay.fit_theta("sample_data/logs.parquet", features=["device"])
        >>> theta.types
        ('device=desktop', 'device=mobile')
    """
    from replay.evaluation.loading import fit_into_workspace

    return fit_into_workspace(log, FitThetaOptions(**options))


@takes(EvaluateKeywords)
def evaluate(
    log: Source | None = None, policies: Policies = ("ulwe",), **options: Unpack[EvaluateKeywords]
) -> Report:
    """Estimate what each of ``policies`` would have earned on ``log`` under ``budgets``.

    Args:
        log: A file, folder or glob, a list of those, or a polars, pandas or Arrow table. Left out,
            it is the log that the workspace holds, with its Θ.
        policies: One policy, a list, or a mapping from names. Each is text such as ``"ulwe"``,
            ``"rates:prefix=p_"``, ``"sql:EXPRESSION"`` or ``"mine.py:Mine"``; a model's
            predictions, as ``Rates`` or ``Scores``; a function from a polars frame of features to
            choices or probabilities, a table of those, or a fitted classifier; or an object with
            ``start``, ``choose`` and ``learn``.
        **options: How to read the log, and how to judge the policies.

    Returns:
        The report: an answer in words, each policy's result, paired comparisons and warnings.

    Raises:
        InputError: If the log, the budgets, a policy or an option is invalid, or the workspace is
            in use. The message says what is wrong, where, and what to do.
        NotShown: If the policy in ``require`` is not shown to beat the baseline.
        TypeError: If a keyword is unknown.

    Example:
        >>> import replay
        >>> report = replay.evaluate(
        ...     "sample_data/logs.parquet",
        ...     ["greedy", "logged"],
        ...     budgets="sample_data/budgets.csv",
        ... )
        >>> report["greedy"].profit.low > report["logged"].profit.high
        True
    """
    checked = EvaluateOptions(**options)
    with compiling_ahead(policies, spare_core=jobs_or_cores(checked.jobs) > 1):
        from replay.evaluation.pipeline import run_evaluation
        from replay.evaluation.request import Request

        return run_evaluation(Request.of(log, policies, checked))


@takes(PlanKeywords)
def plan(log: Source | None, policy: Policies, **options: Unpack[PlanKeywords]) -> Plan:
    """Work out how to collect a log that tells ``policy`` from its baseline.

    Args:
        log: As for ``evaluate``. With None, it is the log that the workspace holds.
        policy: One policy, in any form that ``evaluate`` takes.
        **options: The lift that is sought, how to read the log, and the terms of the comparison.

    Returns:
        The rows, days and cost of each design, and the one that is recommended.

    Raises:
        InputError: If the log, the budgets, a policy or an option is invalid.
        TypeError: If a keyword is unknown.

    Example:
        >>> import replay
        >>> plan = replay.plan(
        ...     "sample_data/logs.parquet",
        ...     "fixed:resource=cashback",
        ...     baseline="fixed:resource=newsletter",
        ...     detect=0.1,
        ... )
        >>> plan["split"].rows < plan["as logged"].rows
        True
    """
    checked = PlanOptions(**options)
    from replay.planning.planner import make_plan

    return make_plan(log, policy, checked)
