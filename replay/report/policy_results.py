"""What a report holds of one policy. The public fields are the JSON's, and amounts are totals."""

from dataclasses import dataclass, field
from typing import Any

from replay.utils.attribute_docs import lists_attributes

#: A floor counts as met if it is missed by no more than this share.
NEARLY_MET = 0.01


@lists_attributes
@dataclass(frozen=True)
class Estimate:
    """A value and its 95% interval. What the log leaves undefined is NaN, and null in JSON."""

    value: float
    """The best estimate."""
    low: float
    """The lower end of the interval."""
    high: float
    """The upper end of the interval."""

    def times(self, factor: float) -> "Estimate":
        low, high = sorted((self.low * factor, self.high * factor))
        return Estimate(self.value * factor, low, high)


@lists_attributes
@dataclass(frozen=True)
class ResourceUse:
    """What one policy did with one resource, over the whole replay window."""

    name: str
    """The resource."""
    clicks: float
    """The clicks that it got."""
    capacity: float | None
    """The capacity of its first limit, in all periods together. None if it is unlimited."""
    used: float
    """How much of that limit was used, in the limit's unit."""
    offers: float
    """How often it was offered."""


@lists_attributes
@dataclass(frozen=True)
class GroupUse:
    """What one policy did with the items that share an attribute's value, such as an advertiser."""

    attribute: str
    """The column of the items."""
    value: str
    """Its value."""
    offers: float
    """How often those items were offered."""
    clicks: float
    """The clicks that they got."""
    profit: float
    """What they earned, less their costs."""


@lists_attributes
@dataclass(frozen=True)
class LimitUse:
    """What one policy used of one limit, as a mean over runs."""

    name: str
    """The resource that the limit is on, or those that share it."""
    used: float
    """How much was used in all periods together, in the limit's unit."""
    ran_out: float
    """In how many periods the limit ran out."""
    short: Estimate | None = None
    """For a minimum, by how much it was missed, in all periods together. Otherwise None."""


@lists_attributes
@dataclass(frozen=True)
class SwitchSummary:
    """When and why ULwE left its plan for its fallback, over the runs in which it did."""

    step: int
    """The median step at which it switched."""
    condition: int
    """The condition that failed most often: 1 for what the plans earned, 2 for the pace at which
    the limits were used."""
    resource: str | None
    """The resource that was most often used too fast, if that was the cause."""
    reason: str
    """The cause in words."""


@lists_attributes
@dataclass(frozen=True)
class Weights:
    """How much of the log stands behind a policy's estimate."""

    effective_clicks: float
    """How many equally weighted clicks would say as much as the log's do."""
    largest: tuple[float, ...]
    """The three largest importance weights."""
    unsupported_share: float
    """The share of the policy's offers that are of a kind that the log never shows."""
    cut_share: float
    """The share of weight that ``clip`` or ``switch-dr`` left out."""
    accepted_rows: float | None
    """The rows that rejection sampling kept. None under other estimators."""
    unlogged_share: float = 0.0
    """The share of the policy's offers that are in stretches where the log is silent on them."""


@lists_attributes
@dataclass(frozen=True)
class PolicyResult:
    """What one policy would have earned. Amounts are totals over the replay window."""

    name: str
    """The policy as it was given, or its key in a mapping."""
    revenue: Estimate
    """What its offers brought in, before costs."""
    clicks: Estimate
    """The clicks that its offers got."""
    regret: Estimate
    """How far its profit falls short of the report's benchmark."""
    competitive_ratio: Estimate
    """Its profit as a share of the benchmark. NaN if the benchmark is not positive."""
    effective_sample_size: float
    """How many equally weighted, independent rows would say as much about this policy as the log
    does."""
    switch_rate: float | None
    """The share of runs in which ULwE switched to its fallback. None for a policy that cannot
    switch."""
    switch: SwitchSummary | None
    """When and why it switched. None if it never did."""
    weights: Weights | None
    """How much of the log stands behind these estimates. None for live runs."""
    resources: tuple[ResourceUse, ...]
    """Its offers and clicks for each resource, or for the 1,000 with most offers."""
    cost: Estimate
    """What its offers and their clicks cost."""
    profit: Estimate
    """Revenue less cost. Policies are ranked by it."""
    lift: Estimate | None
    """Its profit above giving everyone the default. None without a default."""
    unserved: float
    """The share of arrivals that it offered nothing, before any default was given."""
    limits: tuple[LimitUse, ...]
    """Its use of each of the report's budgets that has a capacity or a minimum, in their order."""
    per_1000: Estimate
    """Its profit for each 1,000 arrivals, by which runs of different lengths can be compared."""
    over_baseline: Estimate | None
    """By what share its profit is above the baseline's: 0.1 is 10% more. None without a baseline
    and for the baseline itself, and NaN if the baseline's profit is not positive."""
    rules: tuple[str, ...] | None = None
    """For a ``tree``, a sentence for each rule. Otherwise None."""
    sql: str | None = None
    """For a ``tree``, one expression in DuckDB's SQL that gives the resource. Otherwise None."""
    dialect_sql: str | None = None
    """The same for the report's ``dialect``."""
    withheld_by: str | None = None
    """The code of the warning by which its figures cannot be trusted, or None."""
    groups: tuple[GroupUse, ...] = ()
    """Its offers, clicks and profit for the ten most offered values of up to three attributes."""
    outcomes: dict[str, Estimate] = field(default_factory=dict, hash=False)
    """The total of each further outcome, by name."""
    outcome_differences: dict[str, Estimate] = field(default_factory=dict, hash=False)
    """Each of those less the baseline's. Empty without one, and for the baseline itself."""
    misses: tuple[str, ...] = ()
    """The names of the minimums that it falls over 1% short of. With any, it is not the winner."""
    _policy: Any = field(default=None, repr=False, compare=False, metadata={"private": True})

    @property
    def fitted(self) -> Any:
        """For an estimator that was given unfitted: a ``Rates`` or ``Scores`` with its fit on the
        whole log, which can be served and pickled. Otherwise None."""
        return None if self.rules else self._policy
