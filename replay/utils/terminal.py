"""Printing users' text so that it stays text."""

import re
import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from replay.utils.streams import tolerant

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
# Piped output has no width of its own, and numbers should not be folded there.
_PIPE_WIDTH = 160


def console(stderr: bool = False) -> Console:
    stream = tolerant(sys.stderr if stderr else sys.stdout)
    width = None if stream.isatty() else _PIPE_WIDTH
    return Console(file=stream, markup=False, highlight=False, emoji=False, width=width)


def escape(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return _CONTROL.sub(lambda found: f"\\x{ord(found[0]):02x}", text)


def plain(text: str, style: str = "") -> Text:
    return Text(escape(text), style=style)


def table(
    title: str, headers: Sequence[str], rows: Iterable[Sequence[str]], text: Sequence[int] = (0,)
) -> Group:
    """The columns in ``text`` are aligned left, and the rest, which hold numbers, right."""
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        grid.add_column(
            plain(header), justify="left" if index in text else "right", overflow="fold"
        )
    for row in rows:
        grid.add_row(*map(plain, row))
    return Group(plain(title, "italic"), grid)


def show_all(target: Console, parts: Iterable[RenderableType]) -> None:
    for index, part in enumerate(parts):
        if index:
            target.print()
        target.print(part, soft_wrap=isinstance(part, Text))
