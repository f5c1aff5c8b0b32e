"""Content that is written once, and shown in a terminal, as plain text or in a notebook."""

import html
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from rich.console import Console, RenderableType

from replay.utils import terminal
from replay.utils.errors import Notice

_TEXT_WIDTH = 100
# Styles are inline and set no text colour, so that they suit any notebook and its theme.
_PARAGRAPH = "margin:0.8em 0;white-space:pre-wrap"
_ALERT = "margin:0.5em 0;padding:0.2em 0.7em;white-space:pre-wrap;border-left:4px solid"
_TABLE = "margin:0.3em 0 1em;border-collapse:collapse;table-layout:auto"
_CELL = "padding:0.25em 0.7em"


@dataclass(frozen=True)
class Paragraph:
    text: str

    def for_terminal(self) -> RenderableType:
        return terminal.plain(self.text)

    def as_html(self) -> str:
        return f'<p style="{_PARAGRAPH}">{_escaped(self.text)}</p>'


@dataclass(frozen=True)
class Alert:
    """A warning, or else an error."""

    notice: Notice
    is_error: bool = False

    @property
    def label(self) -> str:
        return f"{'Error' if self.is_error else 'Warning'} ({self.notice.code}):"

    @property
    def text(self) -> str:
        return f"{self.label} {self.notice.message}"

    def for_terminal(self) -> RenderableType:
        return terminal.plain(self.text)

    def as_html(self) -> str:
        colour = "#d32f2f" if self.is_error else "#e69f00"
        words = f"<b>{_escaped(self.label)}</b> {_escaped(self.notice.message)}"
        return f'<p style="{_ALERT} {colour}">{words}</p>'


@dataclass(frozen=True)
class Facts:
    """Short labels, each with a value."""

    values: Mapping[str, str]

    def for_terminal(self) -> RenderableType:
        lines = (f"{label:<11} {value}" for label, value in self.values.items())
        return terminal.plain("\n".join(lines))

    def as_html(self) -> str:
        rows = (
            f"<tr>{_cell('th', label, 'left')}{_cell('td', value, 'left')}</tr>"
            for label, value in self.values.items()
        )
        return f'<table style="{_TABLE}"><tbody>{"".join(rows)}</tbody></table>'


@dataclass(frozen=True)
class Table:
    """The ``text_columns`` are aligned left, and the rest, which hold numbers, right."""

    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: Sequence[int] = (0,)

    def for_terminal(self) -> RenderableType:
        return terminal.table(self.title, self.headers, self.rows, self.text_columns)

    def as_html(self) -> str:
        head = self._row("th", self.headers)
        body = "".join(self._row("td", row) for row in self.rows)
        return (
            f'<div style="margin-top:0.8em"><i>{_escaped(self.title)}</i></div>'
            f'<table style="{_TABLE}"><thead>{head}</thead><tbody>{body}</tbody></table>'
        )

    def _row(self, tag: str, texts: Sequence[str]) -> str:
        cells = (
            _cell(tag, text, "left" if index in self.text_columns else "right")
            for index, text in enumerate(texts)
        )
        return f"<tr>{''.join(cells)}</tr>"


Block = Paragraph | Alert | Facts | Table


def show(blocks: Iterable[Block]) -> None:
    """Print to stdout."""
    terminal.show_all(terminal.console(), _for_terminal(blocks))


def as_text(blocks: Iterable[Block]) -> str:
    text = io.StringIO()
    console = Console(file=text, width=_TEXT_WIDTH, force_jupyter=False, color_system=None)
    terminal.show_all(console, _for_terminal(blocks))
    return text.getvalue().rstrip("\n")


def as_html(blocks: Iterable[Block]) -> str:
    """The classes keep MathJax from reading users' text between two $ as a formula."""
    content = "".join(block.as_html() for block in blocks)
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


def _for_terminal(blocks: Iterable[Block]) -> Iterator[RenderableType]:
    return (block.for_terminal() for block in blocks)


def _cell(tag: str, text: str, side: str) -> str:
    return f'<{tag} style="{_CELL};text-align:{side}">{_escaped(text)}</{tag}>'


def _escaped(text: str) -> str:
    return html.escape(terminal.escape(text))
