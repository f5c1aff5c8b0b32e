"""What a report holds. The public fields are the JSON's, and amounts are totals."""

from dataclasses import dataclass, field
from typing import Literal

from replay.report.plot_data import PlotData
from replay.report.policy_results import Estimate, PolicyResult
from replay.utils.arguments import BenchmarkKind, Dialect
from replay.utils.attribute_docs import lists_attributes
from replay.utils.errors import Notice

#: The estimator of a report on live runs.
LIVE = "live"
#: The parameter of a sweep that scales every capacity.
BUDGET = "budget"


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
    """The most for each period. None if there is no such limit."""
    unit: str
    """What the limit counts: ``clicks``, ``impressions``, ``cost``, ``revenue`` or an outcome."""
    shadow_price: Estimate | None
    """What one more unit of the limit would add to the benchmark. A minimum's is 0 or less."""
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
    """The limit of all periods together. One that the window covers in part adds its share."""
    minimum: float | None = None
    """The least for each period, if the limit is a floor. It then has no ``capacity``."""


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
    """The parameter's value. For ``budget``, the factor by which every capacity was scaled."""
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
    misses: tuple[str, ...] = ()
    """The names of the minimums that it falls over 1% short of."""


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
    verdict: Literal["holds", "short", "above"] | None = None
    """This log against what that run promised. None if this run cannot judge it."""
    change: Estimate | None = None
    """By what share the profit now is above the promise, for the same mix of customers."""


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


@lists_attributes
@dataclass(frozen=True)
class Best:
    """The policy with the highest estimate, of those that are trusted and meet every minimum."""

    name: str
    """The policy's name."""
    over_baseline: Estimate | None
    """By what share its profit is above the baseline's, corrected for its having been picked. It is
    0 for the baseline itself, and None without one."""


@lists_attributes
@dataclass(frozen=True)
class FeatureMix:
    """How one feature was spread over the replayed customers. A later run allows for a change."""

    name: str
    """The feature."""
    cuts: tuple[float, ...] | None
    """Where a number's ranges end. None if it goes by ``levels``."""
    levels: tuple[str | float, ...]
    """Its commonest values."""
    shares: tuple[float, ...]
    """Of each range, or of each value and then all others, and lastly of missing values."""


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
    best: Best | None
    """The leading policy. None if none can be trusted and meets every minimum."""
    mix: tuple[FeatureMix, ...]
    """The mix of customers, by each of up to 24 features."""
    _plot_data: PlotData = field(metadata={"private": True})

    @property
    def _limits(self) -> list[Budget]:
        """The budgets that limit something, in the order of each policy's ``limits``."""
        return [each for each in self.budgets if each.total is not None]

    @property
    def _measure(self) -> str:
        """What policies are ranked by, in a word. Without costs, profit is revenue."""
        costs = any(budget.offer_cost or budget.click_cost for budget in self.budgets)
        costs = costs or any(policy.cost.value for policy in self.policies)
        return "profit" if costs else "revenue"
