"""Filling the page's templates."""

from functools import cache
from html import escape

from jinja2 import Environment, PackageLoader, StrictUndefined

from replay.report import answer, headings, numbers
from replay.report.decision import decision_on
from replay.report.html import figures, mix, offers, sweeps, tables, words
from replay.report.html.chart import GRID
from replay.report.html.styles import styles_of
from replay.report.results import LIVE, Results
from replay.report.warnings import shown_warnings
from replay.utils.phrases import limit_name, short_names


def render(report: Results) -> str:
    """The whole page. The same report gives the same text."""
    return _fill(report, links=True)


def render_for_notebook(report: Results) -> str:
    """The page in a frame, which keeps its CSS in and the notebook's CSS and MathJax out."""
    # Inside such a frame, a link to a section would resolve against the notebook's address.
    page = escape(_fill(report, links=False))
    return (
        '<div style="height:720px;resize:vertical;overflow:hidden;padding-bottom:12px">'
        '<iframe title="replay report" sandbox="" style="width:100%;height:100%;border:0" '
        f'srcdoc="{page}"></iframe></div>'
    )


def _fill(report: Results, links: bool) -> str:
    styles = styles_of(report)
    template = environment().get_template("page.html")
    return template.render(
        report=report,
        links=links,
        warnings=shown_warnings(report),
        styles=styles,
        labels=short_names([policy.name for policy in report.policies]),
        decision=None if report.estimator == LIVE else decision_on(report),
        live=report.estimator == LIVE,
        digits=headings.money_digits(report),
        headings=headings,
        measure=report._measure,
        ranking=tables.ranking(report),
        pairs=tables.pairs(report),
        budget_order=tables.budget_order(report),
        sweep_rows=tables.sweep(report),
        sweep=sweeps.sweep(report, styles),
        spending=sweeps.spending(report, styles),
        segments=tables.segments(report),
        provenance=report._plot_data.provenance,
        **(_plots(report, styles) if report._plot_data.curves else {"regret": None}),
    )


def _plots(report: Results, styles: figures.Styles) -> dict[str, object]:
    return {
        "regret": figures.regret(report, styles),
        "burn_down": figures.burn_down(report, styles),
        "mix": mix.arrivals(report),
        "offers": offers.heatmaps(report),
        "surviving": figures.surviving(report, styles),
        "weights": figures.weights(report, styles),
    }


@cache
def environment() -> Environment:
    made = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        finalize=words.visible,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    made.globals["GRID"] = GRID
    made.filters.update(
        number=numbers.number,
        span=numbers.span,
        verdict=answer.verdict_in_words,
        amount=words.amount,
        counted=words.counted,
        percent=words.percent,
        as_given=words.as_given,
        first_sentence=words.first_sentence,
        pieces=words.pieces,
        limit_name=limit_name,
    )
    return made
