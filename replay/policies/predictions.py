"""The user's own model, as a policy."""

from dataclasses import dataclass

from replay.utils.arguments import Predictions
from replay.utils.attribute_docs import lists_attributes


@lists_attributes
@dataclass(frozen=True, eq=False)
class Rates:
    """A policy that goes by predicted click rates. The budgets turn them into profit, and each
    limit goes to the customers who gain most by it.

    Example:
        >>> import replay
        >>> mine = replay.Rates("sample_data/rates.parquet")
        >>> policies = {"mine": mine, "production": "logged"}
        >>> report = replay.evaluate("sample_data/logs.parquet", policies, replicates=10)
        >>> report["mine"].over_baseline.low > 0
        True
    """

    source: Predictions
    """A rate from 0 to 1 for each row and resource. It is a table or a file with a column for each
    resource, lined up with the log; a function that makes such a table from a polars frame of
    features; a mapping from each resource to its fitted estimator; or an estimator that is not yet
    fitted, which is then fitted on earlier rows only."""


@lists_attributes
@dataclass(frozen=True, eq=False)
class Scores:
    """A policy that goes by what each offer adds, in any unit. Higher is better, and no offer is
    made at 0 or below. Each limit goes to the customers who gain most by it.

    Example:
        >>> import replay
        >>> mine = replay.Scores(lambda rows: {"cashback": rows["device"] == "mobile"})
        >>> report = replay.evaluate("sample_data/logs.parquet", {"mine": mine}, replicates=10)
        >>> [each.name for each in report["mine"].resources if each.offers]
        ['cashback']
    """

    source: Predictions
    """As for ``Rates``. A resource without a score is not offered. If the default has a score, it
    is taken off the others. A single column needs no name if only one resource is not the
    default."""
