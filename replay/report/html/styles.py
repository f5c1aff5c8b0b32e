"""One look for each policy, kept throughout the page."""

from collections.abc import Iterable
from dataclasses import dataclass

from replay.report.answer import ranked
from replay.report.results import Results

# Okabe and Ito's colour-blind-safe palette, with indigo for the yellow that fades on white.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#332288", "#e69f00", "#56b4e9")
# The dashes alone tell ten policies apart, and 70 pass before a pairing with a colour repeats.
_DASHES = (
    "none",
    "8 3",
    "2 2.5",
    "9 2.5 2 2.5",
    "4 4",
    "8 2 2 2 2 2",
    "17 3",
    "2 7",
    "5 2 5 8",
    "2 2 2 7",
)


@dataclass(frozen=True)
class Style:
    """``css`` is the class that carries the colour and the dashes."""

    css: str
    colour: str
    dashes: str


def styles_of(report: Results) -> dict[str, Style]:
    """By policy name, the best first, so that the leader has the solid line."""
    return styles_for(policy.name for policy in ranked(report.policies))


def styles_for(names: Iterable[str]) -> dict[str, Style]:
    return {
        name: Style(f"p{rank}", _COLOURS[rank % len(_COLOURS)], _DASHES[rank % len(_DASHES)])
        for rank, name in enumerate(names)
    }
