"""The report for a terminal."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from rich.console import Console, RenderableType
from rich.text import Text

from replay.logs.catalogue import FEW
from replay.report import headings
from replay.report.answer import ranked, verdict_in_words
from replay.report.numbers import number, span
from replay.report.policy_results import Estimate, PolicyResult
from replay.report.results import LIVE, Budget, Results
from replay.report.warnings import shown_warnings
from replay.utils.phrases import counted, limit_name, short_names
from replay.utils.terminal import plain, show_all, table

# Longer tables are cut here, and say so. The JSON has more.
_MOST_ROWS, _CATALOGUE_ROWS = 15, 8
# So many policies fit beside each other.
_MOST_POLICIES = 4
# A row of such a table with fewer clicks would show as 0.
_FEWEST_CLICKS = 0.05
# Below this many columns, an interval goes under its value.
_WIDE = 120
_MOST_COLUMNS = 4
# A limit's use has a decimal below this.
_WHOLE_FROM = 10


def as_text(report: Results) -> str:
    console = Console(file=(text := io.StringIO()), width=100, force_jupyter=False)
    warnings = [plain(f"Warning ({each.code}): {each.message}") for each in shown_warnings(report)]
    show_all(console, [*sections(report, console.width), *warnings])
    return text.getvalue()


def sections(report: Results, width: int) -> Iterator[RenderableType]:
    """Everything but the warnings, which a command sends to stderr."""
    narrow, report = width < _WIDE, _with_short_names(report)
    yield plain(report.answer, "bold")
    yield from _ranking(report, narrow)
    yield from _outcomes(report, narrow)
    yield from _earlier(report, narrow)
    yield from _switches(report)
    yield from _comparisons(report, narrow)
    yield from _rules(report)
    yield from _segments(report, narrow)
    yield from _resources(report, narrow)
    yield from _groups(report)
    yield from _sweep(report, narrow)
    if report.notes:
        yield plain("\n".join(report.notes), "dim")


def _with_short_names(report: Results) -> Results:
    """A rule's whole text would squeeze every table. The JSON and the page have it."""
    names = short_names([policy.name for policy in report.policies])

    def cut(items: Sequence[Any], *keys: str) -> tuple[Any, ...]:
        return tuple(
            replace(each, **{key: names.get(name := getattr(each, key), name) for key in keys})
            for each in items
        )

    earlier = report.against and replace(
        report.against, policies=cut(report.against.policies, "name")
    )
    return replace(
        report,
        policies=cut(report.policies, "name"),
        comparisons=cut(report.comparisons, "a", "b"),
        sweep=cut(report.sweep, "policy"),
        spending=cut(report.spending, "policy"),
        segments=cut(report.segments, "policy", "loses_to"),
        against=earlier,
    )


def _marked(report: Results, name: str) -> str:
    return name + headings.mark(report, name)


def _cell(estimate: Estimate, narrow: bool, digits: int | None = None) -> str:
    return _fitted(span(estimate, digits), narrow)


def _fitted(text: str, narrow: bool) -> str:
    return text.replace(" (", "\n").removesuffix(")") if narrow else text


def _cells(row: object, columns: Sequence[headings.Heading], narrow: bool) -> list[str]:
    return [_fitted(each.cell(row), narrow) for each in columns]


def _titles(columns: Sequence[headings.Heading], narrow: bool) -> list[str]:
    return [each.text.replace("competitive", "comp.") if narrow else each.text for each in columns]


def _ranking(report: Results, narrow: bool) -> Iterator[RenderableType]:
    live, policies = report.estimator == LIVE, ranked(report.policies)
    how = f"{report.replicates} live runs" if live else f"estimator {report.estimator}"
    if not live and report.replicates != 1:
        how += f", {report.replicates} replicates"
    if report.clip:
        how += f", weights clipped at {report.clip:g}"
    columns = headings.ranking_columns(report)
    details = [] if headings.is_simple(report) else headings.detail_columns(report)
    headers = ["policy", *_titles(columns, narrow)]
    rows = [[_marked(report, p.name), *_cells(p, columns, narrow)] for p in policies]
    sizes = [number(policy.effective_sample_size, 0) for policy in policies]
    for name, best in headings.benchmarks(report).items():
        rows.append([name, _cell(best, narrow, columns[0].digits)])
    yield table(f"{counted(report.rows, 'row')}, {how}; 95% intervals", headers, rows)
    lines = [*headings.signs_in_words(report), headings.per_1000_in_words(report)]
    if not live:
        each = (f"{policy.name} {size}" for policy, size in zip(policies, sizes, strict=True))
        lines += [f"Effective rows: {', '.join(each)}.", headings.benchmark_in_words(report)]
    yield plain("\n".join(lines))
    if details:
        idle = headings.without_offer(report)
        rows = [
            [_marked(report, p.name), *_cells(p, details, narrow)]
            + [shares[p.name] for shares in idle.values()]
            for p in policies
        ]
        headers = ["policy", *_titles(details, narrow), *idle]
        yield table(f"Behind the {report._measure}", headers, rows)


def _outcomes(report: Results, narrow: bool) -> Iterator[RenderableType]:
    headers, rows = headings.outcome_table(report)
    cells = [[_marked(report, name), *(_fitted(x, narrow) for x in own)] for name, own in rows]
    for first in range(0, len(headers), _MOST_COLUMNS):
        some = slice(1 + first, 1 + first + _MOST_COLUMNS)
        titles = ["policy", *headers[first : first + _MOST_COLUMNS]]
        yield table("Further outcomes", titles, [[row[0], *row[some]] for row in cells])


def _earlier(report: Results, narrow: bool) -> Iterator[RenderableType]:
    if report.against is not None:
        caption, headers, rows = headings.beside_earlier(report)
        cells = [[name, *(_fitted(each, narrow) for each in rest)] for name, *rest in rows]
        yield table(caption, headers, cells)


def _switches(report: Results) -> Iterator[Text]:
    lines = []
    runs = "runs" if report.estimator == LIVE else "replicates"
    for policy in report.policies:
        if policy.switch is not None:
            lines.append(
                f"{policy.name} switched to its fallback in {policy.switch_rate:.0%} of "
                f"{runs}, typically at step {policy.switch.step:,}: {policy.switch.reason}."
            )
        elif policy.switch_rate is not None:
            lines.append(f"{policy.name} kept to its plan throughout.")
    if lines:
        yield plain("\n".join(lines))


def _comparisons(report: Results, narrow: bool) -> Iterator[RenderableType]:
    pairs, title = list(report.comparisons), f"Paired differences in {report._measure}"
    if len(pairs) > 1:
        title += f"; verdicts allow for {len(pairs)} pairs"
    if len(pairs) > _MOST_ROWS:
        best = ranked(report.policies)[0].name
        pairs = [pair for pair in pairs if best in (pair.a, pair.b)]
        title += " (--json has them all)"
    digits = headings.money_digits(report)
    rows = [[p.a, p.b, _cell(p.difference, narrow, digits), verdict_in_words(p)] for p in pairs]
    if rows:
        yield table(title, ["a", "b", "a − b", "verdict"], rows, text=(0, 1, 3))


def _rules(report: Results) -> Iterator[Text]:
    for policy in report.policies:
        if policy.rules:
            sql = f"SQL for {headings.engine(report)}: {policy.dialect_sql}"
            lines = plain("".join(f"\n  {line}" for line in [*policy.rules, sql]))
            yield Text.assemble(plain(f"The rules of {policy.name}", "italic"), lines)


def _segments(report: Results, narrow: bool) -> Iterator[RenderableType]:
    if not report.segments:
        return
    columns = headings.segment_columns(report)
    headers = [str(report.by), "rows", "policy", *_titles(columns, narrow)]
    text_columns = 0, 2, len(headers)
    if lost := any(each.loses_to for each in report.segments):
        headers.append("loses to")
    rows = []
    last = None
    for each in headings.segment_rows(report):
        row = [each.value, f"{each.rows:,}"] if each.value != last else ["", ""]
        row += [_marked(report, each.policy), *_cells(each, columns, narrow)]
        if lost:
            row.append(each.loses_to or "")
        rows.append(row)
        last = each.value
    yield table(f"By {report.by}", headers, rows, text=text_columns)


def _resources(report: Results, narrow: bool) -> Iterator[RenderableType]:
    policies, budgets = ranked(report.policies), report.budgets
    count = len(report.policies[0].resources)
    shown = list(range(len(budgets)))
    title = "Use of each resource"
    if count > _MOST_ROWS:
        limits, others = headings.leading_budgets(
            report, _CATALOGUE_ROWS if count > FEW else _MOST_ROWS
        )
        others = [
            k for k in others if max(x.resources[k].clicks for x in policies) >= _FEWEST_CLICKS
        ]
        shown = limits + others
        which = ["the limits that are worth most"] * bool(limits) + [
            f"the {len(others)} of {count:,} with most clicks"
        ] * bool(others)
        title += f": {', and '.join(which)} (--json has more)"
    if not shown:
        return
    per_table = 2 if narrow else _MOST_POLICIES
    limited = headings.has_limits(report)
    if any(budget.periods > 1 for budget in budgets):
        title += ", and in how many periods it ran out"
    names_units = limited and any(budget.unit != "clicks" for budget in budgets)
    for first in range(0, len(policies), per_table):
        some = policies[first : first + per_table]
        with_limits = limited and first == 0
        rows = []
        for index in shown:
            row = [limit_name(budgets[index].name)]
            if with_limits:
                row += _limit_cells(budgets[index], narrow)
            rows.append(row + [_use_cell(report, each, index, names_units) for each in some])
        headers = ["resource", "capacity", "shadow price"] if with_limits else ["resource"]
        headers += [policy.name for policy in some]
        yield table(title if limited else f"{title}, in clicks", headers, rows)


def _groups(report: Results) -> Iterator[RenderableType]:
    for attribute, (headers, rows) in headings.group_tables(report).items():
        title = f"{report._measure.capitalize()} by leading {attribute}, and share of arrivals"
        yield table(
            title, headers[: 1 + _MOST_POLICIES], [row[: 1 + _MOST_POLICIES] for row in rows]
        )


def _limit_cells(budget: Budget, narrow: bool) -> list[str]:
    if budget.total is None or budget.shadow_price is None:
        return ["unlimited", ""]
    words, bound = headings.bound_of(budget)
    capacity = f"{words}{bound:,.10g} {headings.unit_of(budget)}"
    return [capacity, _cell(budget.shadow_price, narrow)]


def _use_cell(report: Results, policy: PolicyResult, index: int, names_units: bool) -> str:
    """With ``names_units``, a resource without a limit has its unit in place of a share."""
    used, share = headings.use_of(report, policy, index)
    if names_units and report.budgets[index].total is None:
        share = report.budgets[index].unit
    figure = number(used, 0 if abs(used) >= _WHOLE_FROM else 1)
    return f"{figure} ({share})" if share else figure


def _sweep(report: Results, narrow: bool) -> Iterator[RenderableType]:
    if not report.sweep:
        return
    columns = headings.verdict_columns(report)
    parameter = report.sweep[0].parameter
    headers = [parameter, "policy"]
    if spends := headings.shows_spend(report):
        headers.append(headings.spend_title(report))
    headers += _titles(columns, narrow)
    rows = []
    for point in report.sweep:
        value = point.value if isinstance(point.value, str) else f"{point.value:g}"
        row = [value, point.policy + headings.mark(report, point.policy, point)]
        if spends:
            row.append(number(point.spend or 0))
        rows.append(row + _cells(point, columns, narrow))
    yield table(f"Sweep over {parameter}", headers, rows, text=(0, 1))
    if sentences := headings.spending_in_words(report):
        yield plain("\n".join(sentences))
