"""Filling the page's templates."""

import re
from functools import cache
from html import escape as escape_markup

from jinja2 import Environment, PackageLoader, StrictUndefined

from replay.report import answer
from replay.report.html import figures, mix, offers, tables
from replay.report.html.chart import GRID
from replay.report.html.styles import styles_of
from replay.report.model import Report
from replay.terminal import escape

# Direction overrides would reverse the sentence around a name, and UTF-8 has no lone surrogates.
_UNSHOWABLE = re.compile("[\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def render(report: Report) -> str:
    """The whole page. The same report gives the same text."""
    return _fill(report, links=True)


def render_for_notebook(report: Report) -> str:
    """The page in a frame, which keeps its CSS in and the notebook's CSS and MathJax out."""
    # Inside such a frame, a link to a section would resolve against the notebook's address.
    page = escape_markup(_fill(report, links=False))
    return (
        '<div style="height:720px;resize:vertical;overflow:hidden;padding-bottom:12px">'
        '<iframe title="replay report" sandbox="" style="width:100%;height:100%;border:0" '
        f'srcdoc="{page}"></iframe></div>'
    )


def _fill(report: Report, links: bool) -> str:
    styles = styles_of(report)
    template = _environment().get_template("page.html")
    return template.render(
        report=report,
        links=links,
        styles=styles,
        live=report.estimator == "live",
        digits=tables.revenue_digits(report),
        ranking=tables.ranking(report),
        pairs=tables.pairs(report),
        budget_order=tables.budget_order(report),
        sweep=figures.sweep(report, styles),
        regret=figures.regret(report, styles),
        burn_down=figures.burn_down(report, styles),
        mix=mix.arrivals(report),
        offers=offers.heatmaps(report),
        surviving=figures.surviving(report, styles),
        weights=figures.weights(report, styles),
        provenance=report._exhibits.provenance,
    )


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        finalize=_visible,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.globals["GRID"] = GRID
    environment.filters.update(
        number=answer.number,
        span=answer.span,
        verdict=answer.verdict_in_words,
        amount=tables.amount,
        percent=tables.percent,
        swept=tables.swept,
    )
    return environment


def _visible(value: object) -> object:
    """Spell out the characters that a browser would drop or obey. Escaping comes after this."""
    if not isinstance(value, str) or hasattr(value, "__html__"):
        return value
    return _UNSHOWABLE.sub(lambda found: f"\\u{ord(found[0]):04x}", escape(value))
