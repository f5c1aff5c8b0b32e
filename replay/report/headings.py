"""Which figures the terminal and the page show. A simple case shows few."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from replay.report.answer import MAX_UNSERVED, ranked
from replay.report.numbers import digits_for, number, percent_span, span
from replay.report.policy_results import Estimate, PolicyResult
from replay.report.results import BUDGET, LIVE, Budget, LogSummary, Results, Segment, SweepPoint
from replay.utils.arguments import ENGINES
from replay.utils.phrases import counted, first_few, short_names

_SHORT_NAME = 14
_MARK, _MISSES = "†", "‡"
# An estimated use can fall below 0. Down to this it still rounds to 0, and is shown.
_LEAST_USE = -0.05


@dataclass(frozen=True)
class Heading:
    """An estimate of each policy or sweep point: its ``field``, the decimals to show, and the
    ``least`` that it can truly be. A ``ratio`` has no upper end if its divisor could be 0.
    With ``percent`` it is a relative change."""

    text: str
    field: str
    digits: int | None
    least: float = -math.inf
    ratio: bool = False
    percent: bool = False

    def of(self, row: object) -> Estimate:
        return self.shown(getattr(row, self.field))

    def shown(self, estimate: Estimate) -> Estimate:
        """Only the possible range is shown where chance has put the value below the least, and for
        a ratio to a benchmark that could be 0."""
        if estimate.value < self.least - 1e-9:
            return Estimate(math.nan, self.least, max(estimate.high, self.least))
        if self.ratio and math.isinf(estimate.high):
            return Estimate(math.nan, estimate.low, estimate.high)
        return estimate

    def cell(self, row: object) -> str:
        if getattr(row, self.field) is None:
            return ""
        if self.percent and getattr(row, "withheld_by", None):
            return "no verdict"
        return percent_span(self.of(row)) if self.percent else span(self.of(row), self.digits)


def ends(estimates: Iterable[Estimate]) -> list[float]:
    return [end for each in estimates for end in (each.low, each.value, each.high)]


def money_digits(report: Results) -> int:
    """Decimals for every amount of money, so that a column lines up."""
    amounts = ends([report.benchmark, *(policy.profit for policy in report.policies)])
    return digits_for(max(map(abs, filter(math.isfinite, amounts)), default=0))


def verdict_columns(report: Results) -> list[Heading]:
    """What policies are ranked by, and how that stands against the default and the benchmark."""
    digits = money_digits(report)
    lift = [Heading("lift", "lift", digits)] if report.default is not None else []
    least = _least_profit(report)
    regret, ratio = "regret", "competitive ratio"
    if report.benchmark_is_floor:
        regret, ratio = "regret at least", "ratio at most"
    return [
        Heading(report._measure, "profit", digits, least),
        *lift,
        Heading(regret, "regret", digits),
        Heading(ratio, "competitive_ratio", 2, least, ratio=True),
    ]


def ranking_columns(report: Results) -> list[Heading]:
    first, *rest = verdict_columns(report)
    return [
        first,
        *_baseline_columns(report, report.baseline),
        *(detail_columns(report) if is_simple(report) else []),
        *rest,
    ]


def _baseline_columns(report: Results, baseline: str | None) -> list[Heading]:
    if baseline is None:
        return []
    name = baseline if len(baseline) <= _SHORT_NAME else "baseline"
    return [
        Heading(f"against {name}", "over_baseline", None, _least_profit(report) - 1, percent=True)
    ]


def detail_columns(report: Results) -> list[Heading]:
    """What the profit is made of."""
    digits = money_digits(report)
    money = [
        Heading("revenue", "revenue", digits, _least_revenue(report)),
        Heading("cost", "cost", digits),
    ]
    return [*(money if report._measure == "profit" else []), Heading("clicks", "clicks", None, 0.0)]


def _least_profit(report: Results) -> float:
    return _least_revenue(report) if report._measure == "revenue" else -math.inf


def _least_revenue(report: Results) -> float:
    return -math.inf if report._plot_data.has_losses else 0.0


def is_simple(report: Results) -> bool:
    """Whether the ranking has room for the details too."""
    return report._measure == "revenue" and report.default is None


def without_offer(report: Results) -> dict[str, dict[str, str]]:
    """A column, if it is worth showing: each policy's share of arrivals that got no more than the
    default. Whether a policy names the default or leaves an arrival to it makes no difference."""
    title = "unserved"
    shares = {each.name: each.unserved for each in report.policies}
    if report.default is not None:
        title = "given the default"
        place = [x.name for x in report.budgets].index(report.default)
        shares = {x.name: x.resources[place].offers / report.arrivals for x in report.policies}
    if is_simple(report) or max(shares.values()) <= MAX_UNSERVED:
        return {}
    return {title: {name: f"{min(max(share, 0), 1):.0%}" for name, share in shares.items()}}


def mark(report: Results, name: str, point: SweepPoint | None = None) -> str:
    """What follows the name of a policy whose figures cannot be trusted, or that misses a floor,
    there or at a ``point`` of the sweep."""
    own = [each for each in report.policies if each.name == name]
    if any(each.withheld_by for each in own):
        return f" {_MARK}"
    misses = point.misses if point else any(each.misses for each in own)
    return f" {_MISSES}" if misses else ""


def signs_in_words(report: Results) -> list[str]:
    """What the mark and n/a mean, if the ranking has them."""
    lines = []
    if codes := dict.fromkeys(each.withheld_by for each in report.policies if each.withheld_by):
        lines.append(f"{_MARK} Not ranked, and not to be relied on: see {', '.join(codes)}.")
    if any(each.misses and not each.withheld_by for each in report.policies):
        lines.append(f"{_MISSES} Misses a minimum, and so is ranked after those that do not.")
    elif any(each.misses for each in report.sweep):
        lines.append(f"{_MISSES} Misses a minimum at that point of the sweep.")
    cells = (x.cell(policy) for x in ranking_columns(report) for policy in report.policies)
    if any(cell.startswith("n/a") for cell in cells):
        lines.append("n/a stands where no single figure would be sound.")
    return lines


def unit_of(budget: Budget) -> str:
    """``clicks a day``."""
    unit = f"in {budget.unit}" if budget.unit in ("cost", "revenue") else budget.unit
    each = "an" if budget.period == "hour" else "a"
    return f"{unit} {each} {budget.period}" if budget.period else unit


def has_limits(report: Results) -> bool:
    return bool(report._limits)


def bound_of(budget: Budget) -> tuple[str, float]:
    """A limit's amount for each period, after any words that lead up to it."""
    return ("at least ", budget.minimum) if budget.minimum else ("", budget.capacity or 0.0)


def outcome_table(report: Results) -> tuple[list[str], list[tuple[str, list[str]]]]:
    """The headers, and each policy's name and cells. There are none without further outcomes."""
    names, rows = list(report.policies[0].outcomes), []
    against = [each.text for each in _baseline_columns(report, report.baseline)]
    for policy in ranked(report.policies) if names else ():
        cells = []
        for name in names:
            total, difference = policy.outcomes[name], policy.outcome_differences.get(name)
            cells.append(span(Heading(name, "outcomes", None, 0.0).shown(total)))
            cells += ["" if difference is None else span(difference) for _ in against]
        rows.append((policy.name, cells))
    return [title for name in names for title in (name, *against)], rows


def use_of(report: Results, policy: PolicyResult, row: int) -> tuple[float, str]:
    """What a policy used of a row of the budgets, and how much of its limit that is."""
    budget = report.budgets[row]
    if budget.total is None:
        limited = has_limits(report)
        used = policy.resources[row].used if limited else policy.resources[row].clicks
        return used if used > _LEAST_USE else math.nan, ""
    limit = policy.limits[sum(each.total is not None for each in report.budgets[:row])]
    share = f"{limit.used / budget.total:z.0%}" if budget.total else ""
    if limit.short is not None:
        share += f", {number(limit.short.value)} short" if budget.name in policy.misses else ""
    elif budget.periods > 1 and share:
        share += f", out in {limit.ran_out:.0f} of {budget.periods:,}"
    return limit.used, share


def leading_budgets(report: Results, most: int) -> tuple[list[int], list[int]]:
    """Rows of the budgets, at most so many of each kind. The limits are those that are worth most,
    the dearest first. The resources without one go by their clicks."""
    budgets, count = report.budgets, len(report.policies[0].resources)

    def clicks(row: int) -> float:
        return max(each.resources[row].clicks for each in report.policies) if row < count else 0.0

    def price(row: int) -> float:
        found = budgets[row].shadow_price
        return 0.0 if found is None or math.isnan(found.value) else abs(found.value)

    limited = [row for row, budget in enumerate(budgets) if budget.total is not None]
    limited.sort(
        key=lambda row: (price(row) * (budgets[row].total or 0), clicks(row)), reverse=True
    )
    others = [row for row, budget in enumerate(budgets) if budget.total is None]
    return sorted(limited[:most], key=price, reverse=True), sorted(
        others, key=clicks, reverse=True
    )[:most]


def group_tables(report: Results) -> dict[str, tuple[list[str], list[list[str]]]]:
    """By attribute: the headers, and a row for each leading value with each policy's profit there
    and the share of its offers."""
    policies, digits = ranked(report.policies), money_digits(report)
    tables: dict[str, tuple[list[str], list[list[str]]]] = {}
    for uses in zip(*(policy.groups for policy in policies), strict=True):
        headers = [uses[0].attribute, *(policy.name for policy in policies)]
        cells = [f"{number(x.profit, digits)} ({x.offers / report.arrivals:z.0%})" for x in uses]
        tables.setdefault(uses[0].attribute, (headers, []))[1].append([uses[0].value, *cells])
    return tables


def benchmark_name(report: Results) -> str:
    return "benchmark at least" if report.benchmark_is_floor else "benchmark"


def benchmarks(report: Results) -> dict[str, Estimate]:
    """The one in use, and beside it the allocation that a model of each row found."""
    rows, found = {benchmark_name(report): report.benchmark}, report.feature_benchmark
    if found and report.outcome_model != "types" and found.value != report.benchmark.value:
        rows["feature benchmark"] = found
    return rows


def benchmark_in_words(report: Results) -> str:
    """What the benchmark is, and what it would take to get there."""
    by_type = " by customer type" if report.benchmark_kind == "types" else ""
    if report.estimator == LIVE:
        kind = by_type or " of single arrivals"
        return f"The benchmark is the best allocation{kind}, at the true rates."
    meaning = (
        f"The benchmark estimates what the best allocation{by_type} would earn at the true rates."
    )
    if report.benchmark_is_floor:
        meaning = "The log shows only that the best allocation earns at least the benchmark."
    return " ".join(filter(None, [meaning, _regret_in_words(report)]))


def _regret_in_words(report: Results) -> str | None:
    """The leader's, split at what the outcome model's own allocation earns."""
    leader, found, digits = (
        ranked(report.policies)[0],
        report.feature_benchmark,
        money_digits(report),
    )
    regret = round(leader.regret.value, digits)
    if found is None or leader.withheld_by or not regret > 0:
        return None
    today = min(max(round(found.value - leader.profit.value, digits), 0.0), regret)
    name = short_names([policy.name for policy in report.policies])[leader.name]
    part = f"about {number(today, digits)}" if today else "none"
    sentence = f"Of the regret of {name}, {part} could be had today with a better model"
    if report.benchmark_is_floor:
        return f"{sentence}. How much more data would add, the log cannot tell."
    if today == regret:
        return f"{sentence}, which is all of it."
    return f"{sentence}, and about {number(regret - today, digits)} only with more data."


def engine(report: Results) -> str:
    return ENGINES[report.dialect]


def per_1000_in_words(report: Results) -> str:
    names = short_names([policy.name for policy in report.policies])
    column = Heading("per 1,000", "per_1000", None, _least_profit(report))
    each = (
        f"{names[x.name]}{mark(report, x.name)} {number(column.of(x).value)}"
        for x in ranked(report.policies)
    )
    return f"{report._measure.capitalize()} per 1,000 arrivals: {first_few(each, 6)}."


def log_in_words(log: LogSummary) -> str:
    days = dict.fromkeys(time.partition("T")[0] for time in (log.start, log.end) if time)
    return ", ".join(filter(None, [log.name, " to ".join(days)]))


def beside_earlier(report: Results) -> tuple[str, list[str], list[list[str]]]:
    """A caption, and the headers and rows of a table, with this run's policies first."""
    assert report.against is not None
    runs: dict[str, Any] = {"now": report, "earlier": report.against}
    results = {when: {each.name: each for each in run.policies} for when, run in runs.items()}
    names = dict.fromkeys([*(each.name for each in ranked(report.policies)), *results["earlier"]])
    columns = [
        (when, Heading("per 1,000", "per_1000", None, _least_profit(report))) for when in runs
    ]
    columns += [
        (when, x) for when, run in runs.items() for x in _baseline_columns(report, run.baseline)
    ]
    rows = [
        [
            name,
            *(x.cell(results[when][name]) if name in results[when] else "" for when, x in columns),
        ]
        for name in names
    ]
    verdicts = {each.name: each.verdict or "" for each in report.against.policies}
    rows = [[*row, verdicts.get(row[0], "")] for row in rows]
    log = report.against.log
    caption = (
        f"{report._measure.capitalize()} per 1,000 arrivals, beside an earlier run on "
        f"{counted(report.against.arrivals, 'arrival')}{f' ({log_in_words(log)})' if log else ''}"
    )
    return caption, ["policy", *(f"{each.text}, {when}" for when, each in columns), "promise"], rows


def segment_rows(report: Results) -> list[Segment]:
    """Within each value, the policies as the ranking has them."""
    values, names = [x.value for x in report.segments], [x.name for x in ranked(report.policies)]
    return sorted(report.segments, key=lambda x: (values.index(x.value), names.index(x.policy)))


def segment_columns(report: Results) -> list[Heading]:
    """A segment has no benchmark."""
    return [each for each in verdict_columns(report) if each.field in ("profit", "lift")]


def shows_spend(report: Results) -> bool:
    return report.sweep[0].parameter == BUDGET and report.sweep[0].spend is not None


def spend_title(report: Results) -> str:
    units = [budget.unit for budget in report.budgets if budget.capacity is not None]
    return "cost" if report._measure == "profit" or not units else f"limited {units[0]}"


def spending_in_words(report: Results) -> list[str]:
    points = [point for point in report.sweep if point.parameter == BUDGET]
    if len({point.value for point in points}) < 2:
        return []
    *_, before, last = scales = sorted({float(point.value) for point in report.sweep})
    sentences = []
    for each in report.spending:
        gain = span(each.further, money_digits(report))
        if each.enough is not None and each.further.low == each.further.high == 0:
            text = (
                f"it cannot use more budget than {each.enough:g}×, since its offers already fit in "
                "that. Only a policy that would make more offers could, such as one from scores"
            )
        elif each.enough is None:
            text = f"more still pays at {last:g}× the budget. From {before:g}× it adds {gain}"
        else:
            verb = (
                "is shown to pay up to" if each.enough > scales[0] else "is not shown to pay beyond"
            )
            text = f"more {verb} {each.enough:g}× the budget. Going on to {last:g}× adds {gain}"
            if each.enough > scales[0] and each.further.high > 0:
                text += ", which is not shown to pay"
        sentences.append(f"{each.policy}: {text}.")
    judged = {each.policy for each in report.spending}
    for name in dict.fromkeys(point.policy for point in points if point.policy not in judged):
        text = "this log cannot tell what more budget would add. See the warnings"
        if any(point.misses for point in points if point.policy == name):
            text = "it misses a minimum, so what more budget would add is not judged"
        sentences.append(f"{name}: {text}.")
    free = "The budgets give no costs, so these gains are before what more capacity costs you."
    return sentences + ([free] if judged and report._measure != "profit" else [])
