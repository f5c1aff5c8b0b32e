"""What a report holds. The public fields are the JSON's, and amounts are totals."""

from dataclasses import dataclass, field
from typing import Any, Literal

from replay.report.plot_data import PlotData
from replay.utils.arguments import BenchmarkKind, Dialect
from replay.utils.attribute_docs import lists_attributes
from replay.utils.errors import Notice

#: The estimator of a report on live runs.
LIVE = "live"
#: The parameter of a sweep that scales every capacity.
BUDGET = "budget"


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
    """Its use of each of the report's budgets that has a capacity, in their order."""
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
    _policy: Any = field(default=None, repr=False, compare=False, metadata={"private": True})


@lists_attributes
@dataclass(frozen=True)
class Comparison:
    """Two policies, compared on the same rows."""

    a: str
    """The name of one policy."""
    b: str
    """The name of the other."""
    difference: Estimate
    """The profit of ``a`` less that of ``b``. The interval is for this pair alone."""
    verdict: Literal["a", "b", "undecided"]
    """Which of the two is shown to earn more. It allows for the number of pairs, so it can be
    ``undecided`` although the interval misses 0."""
    more_rows: int | None
    """Roughly how many more rows would decide an undecided pair. None if it is decided, or if more
    of the same would not help."""
    more_rows_low: int | None = None
    """The same, if the true difference is a standard error larger than it seems."""
    more_rows_high: int | None = None
    """The same, if it is a standard error smaller. None too if it could then be 0."""
    withheld_by: str | None = None
    """The code of the warning that rules out a verdict for this pair, or None."""


@lists_attributes
@dataclass(frozen=True)
class Budget:
    """A resource with its prices and its first limit, or a further limit, whose prices are None."""

    name: str
    """The resource, or those that share the limit."""
    revenue: float | None
    """What a click, or one unit of reward, earns."""
    capacity: float | None
    """The limit for each period. None if there is no limit."""
    unit: str
    """What ``capacity`` counts: ``clicks``, ``impressions``, ``cost`` or ``revenue``."""
    shadow_price: Estimate | None
    """What one more unit of capacity would add to the benchmark."""
    offer_cost: float | None
    """What each offer costs."""
    click_cost: float | None
    """What each click costs."""
    period: str | None
    """How often the limit is renewed: ``hour``, ``day``, ``week`` or ``month``. None if it is for
    the whole replay window."""
    periods: int
    """How many such periods the replay window has."""
    total: float | None
    """The capacity of all periods together. One that the window covers in part adds its share."""


@lists_attributes
@dataclass(frozen=True)
class Cap:
    """A limit on the offers that each user may get."""

    name: str
    """The resource, or those that share the cap."""
    capacity: int
    """The most offers for one user in each period."""
    period: str | None
    """How often it is renewed. None if it is for the whole replay window."""


@lists_attributes
@dataclass(frozen=True)
class SweepPoint:
    """One policy's result at one value of a sweep."""

    parameter: str
    """What was varied: ``budget``, or a parameter of the policy."""
    value: float | str
    """The parameter's value. For ``budget``, the factor by which every limit was scaled."""
    policy: str
    """The policy's name."""
    revenue: Estimate
    """What its offers brought in, before costs."""
    regret: Estimate
    """How far its profit falls short of ``benchmark``."""
    competitive_ratio: Estimate
    """Its profit as a share of ``benchmark``."""
    benchmark: Estimate
    """The report's kind of benchmark, under this point's limits."""
    cost: Estimate
    """What its offers and their clicks cost."""
    profit: Estimate
    """Revenue less cost."""
    lift: Estimate | None
    """Its profit above giving everyone the default. None without a default."""
    spend: float | None
    """Its cost, or without costs its use of the limits if they all have one unit. Otherwise
    None."""


@lists_attributes
@dataclass(frozen=True)
class Spending:
    """How much budget is enough for one policy, by a sweep of the budget."""

    policy: str
    """The policy's name."""
    enough: float | None
    """The smallest scale of the limits that no larger one is shown to beat. None if more pays up to
    the largest."""
    further: Estimate
    """The profit that the largest scale adds to ``enough``, or without one, that the last step
    adds."""


@lists_attributes
@dataclass(frozen=True)
class Segment:
    """One policy's result on the rows with one value of the feature ``by``."""

    policy: str
    """The policy's name."""
    value: str
    """The feature's value, or a range of values."""
    rows: int
    """How many rows the segment has."""
    profit: Estimate
    """The policy's profit on those rows."""
    lift: Estimate | None
    """Its profit there above giving everyone the default. None without a default."""
    loses_to: str | None
    """For the policy that is ahead overall, what is shown to earn more here. Otherwise None."""


@lists_attributes
@dataclass(frozen=True)
class LogSummary:
    """The log that was replayed."""

    name: str
    """Its files as they were given, or ``<table>``."""
    start: str | None
    """The local time of the first replayed row, in ISO form. None if the log has no dates."""
    end: str | None
    """That of the last."""


@lists_attributes
@dataclass(frozen=True)
class EarlierResult:
    """One policy's result in an earlier run."""

    name: str
    """The policy's name in that run."""
    per_1000: Estimate
    """Its profit for each 1,000 arrivals."""
    over_baseline: Estimate | None
    """By what share its profit was above that run's baseline's."""


@lists_attributes
@dataclass(frozen=True)
class EarlierRun:
    """The run that ``against`` named."""

    log: LogSummary | None
    """Its log. None if its report did not say."""
    arrivals: int
    """How many arrivals it replayed."""
    baseline: str | None
    """The name of its baseline, or None."""
    policies: tuple[EarlierResult, ...]
    """Each of its policies."""


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """What a ``Report`` holds, apart from the ways to show it."""

    rows: int
    """How many rows were replayed."""
    estimator: str
    """How policies were credited, such as ``dr``. It is ``live`` for simulated live runs."""
    seed: int
    """The seed for all randomness."""
    replicates: int
    """How many runs stand behind each interval."""
    clip: float | None
    """The most that an importance weight could count, or None."""
    answer: str
    """The result in words."""
    benchmark: Estimate
    """The profit that regret and the competitive ratio are measured against: that of the best
    allocation under the true rates, or with ``benchmark="types"`` the best by type."""
    policies: tuple[PolicyResult, ...]
    """Each policy's result, in the order that they were given."""
    comparisons: tuple[Comparison, ...]
    """The policies compared in pairs."""
    budgets: tuple[Budget, ...]
    """Each of the policies' ``resources`` with its prices and first limit, and then the other
    limits."""
    sweep: tuple[SweepPoint, ...]
    """Each policy at each value of the sweep. Empty without one."""
    warnings: tuple[Notice, ...]
    """Reasons to doubt the results, each with what to do."""
    notes: tuple[str, ...]
    """Remarks on how the results were made."""
    default: str | None
    """The resource that customers got when offered nothing else, or None."""
    feature_benchmark: Estimate | None
    """What the best allocation that the outcome model finds is worth on held-out rows. None for
    live runs."""
    outcome_model: str | None
    """The name of the model that taught the learners. None for live runs."""
    by: str | None
    """The feature that ``segments`` go by, or None."""
    segments: tuple[Segment, ...]
    """Each policy's result for each value of ``by``. Empty without it."""
    spending: tuple[Spending, ...]
    """For a sweep of the budget, how much is enough for each policy. Otherwise empty."""
    benchmark_kind: BenchmarkKind
    """Whether the benchmark goes by customer type, or by each arrival's own features."""
    baseline: str | None
    """The name of the policy that the answer sets the others against, or None."""
    arrivals: int
    """How many arrivals the rows stand for. Without weights, it is ``rows``."""
    log: LogSummary | None
    """The log's name, and the dates of the replay window. None for live runs."""
    against: EarlierRun | None
    """The earlier run that is shown beside this one, or None."""
    caps: tuple[Cap, ...]
    """The caps for each user."""
    dialect: Dialect
    """The engine that each policy's ``dialect_sql`` is for."""
    benchmark_is_floor: bool
    """Whether the log shows only that the optimum is at least the benchmark. A regret is then at
    least its value, and a ratio at most."""
    _plot_data: PlotData = field(metadata={"private": True})

    @property
    def _measure(self) -> str:
        """What policies are ranked by, in a word. Without costs, profit is revenue."""
        costs = any(budget.offer_cost or budget.click_cost for budget in self.budgets)
        costs = costs or any(policy.cost.value for policy in self.policies)
        return "profit" if costs else "revenue"
