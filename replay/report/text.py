"""The report for a terminal."""

import io
from collections.abc import Iterator

from rich.console import Console, RenderableType
from rich.text import Text

from replay.report.answer import digits_for, number, ranked, span, verdict_in_words
from replay.report.results import Estimate, Results
from replay.utils.phrases import counted
from replay.utils.terminal import plain, show_all, table

# Longer tables are cut here, and say so. The JSON and the page hold every row.
_MOST_ROWS = 15
# Below this many columns, an interval goes under its value.
_WIDE = 120


def as_text(report: Results) -> str:
    console = Console(file=(text := io.StringIO()), width=100, force_jupyter=False)
    warnings = [plain(f"Warning ({each.code}): {each.message}") for each in report.warnings]
    show_all(console, [*sections(report, console.width), *warnings])
    return text.getvalue()


def sections(report: Results, width: int) -> Iterator[RenderableType]:
    """Everything but the warnings, which a command sends to stderr."""
    narrow = width < _WIDE
    yield plain(report.answer, "bold")
    yield from _ranking(report, narrow)
    yield from _switches(report)
    yield from _comparisons(report, narrow)
    yield from _resources(report, narrow)
    yield from _sweep(report, narrow)
    if report.notes:
        yield plain("\n".join(report.notes), "dim")


def _cell(estimate: Estimate, narrow: bool, digits: int | None = None) -> str:
    text = span(estimate, digits)
    return text.replace(" (", "\n").removesuffix(")") if narrow else text


def _ranking(report: Results, narrow: bool) -> Iterator[RenderableType]:
    live, digits = report.estimator == "live", digits_for(report.benchmark.high)
    how = f"{report.replicates} live runs" if live else f"{report.replicates} replicates"
    how += "" if live else f", estimator {report.estimator}"
    how += f", weights clipped at {report.clip:g}" if report.clip else ""
    rows = [
        [
            policy.name,
            _cell(policy.revenue, narrow, digits),
            _cell(policy.clicks, narrow),
            _cell(policy.regret, narrow, digits),
            _cell(policy.competitive_ratio, narrow, 2),
            number(policy.effective_sample_size, 0),
        ]
        for policy in ranked(report.policies)
    ]
    rows.append(["benchmark", _cell(report.benchmark, narrow, digits), "", "", "", ""])
    headers = ["policy", "revenue", "clicks", "regret", "competitive ratio", "effective rows"]
    if narrow:
        headers[-2] = "comp. ratio"
    shown = slice(-1 if live or narrow else None)
    title = f"{counted(report.rows, 'row')}, {how}; 95% intervals"
    yield table(title, headers[shown], [row[shown] for row in rows])
    if narrow and not live:
        sizes = ", ".join(f"{row[0]} {row[-1]}" for row in rows[:-1])
        yield plain(f"Effective rows: {sizes}.")


def _switches(report: Results) -> Iterator[Text]:
    lines, runs = [], "runs" if report.estimator == "live" else "replicates"
    for policy in report.policies:
        if policy.switch is not None:
            lines.append(
                f"{policy.name} switched to inventory balancing in {policy.switch_rate:.0%} of "
                f"{runs}, typically at step {policy.switch.step:,}: {policy.switch.reason} "
                f"(condition {policy.switch.condition})."
            )
        elif policy.switch_rate is not None:
            lines.append(f"{policy.name} never switched from its LP.")
    if lines:
        yield plain("\n".join(lines))


def _comparisons(report: Results, narrow: bool) -> Iterator[RenderableType]:
    pairs, title = list(report.comparisons), "Paired differences in revenue"
    if len(pairs) > 1:
        title += f"; verdicts allow for {len(pairs)} pairs"
    if len(pairs) > _MOST_ROWS:
        best = ranked(report.policies)[0].name
        pairs = [pair for pair in pairs if best in (pair.a, pair.b)]
        title += " (--json has them all)"
    digits = digits_for(report.benchmark.high)
    rows = [[p.a, p.b, _cell(p.difference, narrow, digits), verdict_in_words(p)] for p in pairs]
    if rows:
        yield table(title, ["a", "b", "a − b", "verdict"], rows, text=(0, 1, 3))


def _resources(report: Results, narrow: bool) -> Iterator[RenderableType]:
    policies, budgets = ranked(report.policies), report.budgets
    shown, title = list(range(len(budgets))), "Use of each resource"
    if len(shown) > _MOST_ROWS:
        shown.sort(key=lambda index: -max(policy.resources[index].clicks for policy in policies))
        shown = sorted(shown[:_MOST_ROWS])
        title += f": the {_MOST_ROWS} of {len(budgets)} with most clicks (--json has them all)"
    step = 2 if narrow else 4
    limited = any(budget.capacity is not None for budget in budgets)
    for first in range(0, len(policies), step):
        some, rows = policies[first : first + step], []
        for index in shown:
            budget = budgets[index]
            row = [budget.name, "unlimited", ""]
            if budget.capacity is not None and budget.shadow_price is not None:
                row[1] = f"{budget.capacity:,.10g} {budget.unit}"
                row[2] = _cell(budget.shadow_price, narrow)
            for policy in some:
                used = policy.resources[index].used
                share = f" ({used / budget.capacity:.0%})" if budget.capacity else ""
                row.append(number(used, 0 if abs(used) >= 10 else 1) + share)
            rows.append(row)
        headers = ["resource", "capacity", "shadow price", *(policy.name for policy in some)]
        if first or not limited:
            headers, *rows = ([row[0], *row[3:]] for row in [headers, *rows])
        yield table(title if limited else f"{title}, in clicks", headers, rows)


def _sweep(report: Results, narrow: bool) -> Iterator[RenderableType]:
    if not report.sweep:
        return
    digits, parameter = digits_for(report.benchmark.high), report.sweep[0].parameter
    rows = [
        [
            point.value if isinstance(point.value, str) else f"{point.value:g}",
            point.policy,
            _cell(point.revenue, narrow, digits),
            _cell(point.regret, narrow, digits),
            _cell(point.competitive_ratio, narrow, 2),
        ]
        for point in report.sweep
    ]
    headers = [parameter, "policy", "revenue", "regret", "competitive ratio"]
    yield table(f"Sweep over {parameter}", headers, rows, text=(0, 1))
