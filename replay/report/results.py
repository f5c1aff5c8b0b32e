"""What a report holds. The public fields are the JSON's, and amounts are totals."""

from dataclasses import dataclass, field
from typing import Any, Literal

from replay.report.plot_data import PlotData
from replay.utils.errors import Notice

#: The estimator of a report on live runs.
LIVE = "live"
#: The parameter of a sweep that scales every capacity.
BUDGET = "budget"


@dataclass(frozen=True)
class Estimate:
    """A value and its 95% interval. What the log leaves undefined is NaN, and null in JSON."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class ResourceUse:
    """``used`` and ``capacity`` count the budget's unit, over all its periods. ``capacity`` is
    None if unlimited."""

    name: str
    clicks: float
    capacity: float | None
    used: float
    offers: float


@dataclass(frozen=True)
class LimitUse:
    """What was ``used`` in all periods together, and in how many periods it ``ran_out``."""

    name: str
    used: float
    ran_out: float


@dataclass(frozen=True)
class SwitchSummary:
    """Over the runs that switched: the median step, and the commonest condition and resource."""

    step: int
    condition: int
    resource: str | None
    reason: str


@dataclass(frozen=True)
class Weights:
    """How much of the log stands behind a policy's estimate.

    Attributes:
        effective_clicks: The effective sample size of the rows with a click.
        largest: The three largest importance weights.
        unsupported_share: The share of the policy's offers that the log never supports.
        cut_share: The share of weight that clipping or switching left out.
        accepted_rows: The rows that rejection sampling kept; None under other estimators.
    """

    effective_clicks: float
    largest: tuple[float, ...]
    unsupported_share: float
    cut_share: float
    accepted_rows: float | None


@dataclass(frozen=True)
class PolicyResult:
    """``switch_rate`` is None for a policy that cannot switch, ``weights`` for a live run, and
    ``lift`` without a default. ``limits`` follow the budgets that have a capacity. Only a
    ``tree`` has ``rules`` and ``sql``."""

    name: str
    revenue: Estimate
    clicks: Estimate
    regret: Estimate
    competitive_ratio: Estimate
    effective_sample_size: float
    switch_rate: float | None
    switch: SwitchSummary | None
    weights: Weights | None
    resources: tuple[ResourceUse, ...]
    cost: Estimate
    profit: Estimate
    lift: Estimate | None
    unserved: float
    limits: tuple[LimitUse, ...]
    rules: tuple[str, ...] | None = None
    sql: str | None = None
    _policy: Any = field(default=None, repr=False, compare=False, metadata={"private": True})


@dataclass(frozen=True)
class Comparison:
    """The profit of ``a`` less that of ``b``.

    The interval is for this pair alone. The verdict also allows for the number of pairs.
    ``more_rows`` is roughly how many more rows would decide an undecided pair, or None if more
    of the same would not.
    """

    a: str
    b: str
    difference: Estimate
    verdict: Literal["a", "b", "undecided"]
    more_rows: int | None


@dataclass(frozen=True)
class Budget:
    """A resource with its first limit, or a further limit, which has no prices.

    ``capacity`` is for each ``period``, of which the window has ``periods``. ``shadow_price`` is
    what one more ``unit`` would add to the benchmark.
    """

    name: str
    revenue: float | None
    capacity: float | None
    unit: str
    shadow_price: Estimate | None
    offer_cost: float | None
    click_cost: float | None
    period: str | None
    periods: int

    @property
    def total(self) -> float | None:
        """The capacity of all periods together."""
        return None if self.capacity is None else self.capacity * self.periods


@dataclass(frozen=True)
class SweepPoint:
    """One policy at one ``value`` of the swept ``parameter``. ``spend`` is the cost, or without
    costs the use of the limits if they have one unit."""

    parameter: str
    value: float | str
    policy: str
    revenue: Estimate
    regret: Estimate
    competitive_ratio: Estimate
    benchmark: Estimate
    cost: Estimate
    profit: Estimate
    lift: Estimate | None
    spend: float | None


@dataclass(frozen=True)
class Spending:
    """In a budget sweep, no scale above ``enough`` is shown to earn more, and ``further`` is what
    the largest adds to it. Where more pays to the end, ``enough`` is None and ``further`` is what
    the last step adds."""

    policy: str
    enough: float | None
    further: Estimate


@dataclass(frozen=True)
class Segment:
    """One policy on the rows with one ``value``. For the policy that is ahead in all, ``loses_to``
    names what is shown to earn more here."""

    policy: str
    value: str
    rows: int
    profit: Estimate
    lift: Estimate | None
    loses_to: str | None


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """What each policy would have earned. ``estimator`` is ``live`` for simulated live runs."""

    rows: int
    estimator: str
    seed: int
    replicates: int
    clip: float | None
    answer: str
    benchmark: Estimate
    policies: tuple[PolicyResult, ...]
    comparisons: tuple[Comparison, ...]
    budgets: tuple[Budget, ...]
    sweep: tuple[SweepPoint, ...]
    warnings: tuple[Notice, ...]
    notes: tuple[str, ...]
    default: str | None
    feature_benchmark: Estimate | None
    outcome_model: str | None
    by: str | None
    segments: tuple[Segment, ...]
    spending: tuple[Spending, ...]
    _plot_data: PlotData = field(metadata={"private": True})

    @property
    def _measure(self) -> str:
        """What policies are ranked by, in a word. Without costs, profit is revenue."""
        costs = any(budget.offer_cost or budget.click_cost for budget in self.budgets)
        return "profit" if costs else "revenue"
