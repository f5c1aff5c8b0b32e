"""What is shown of Θ: fit, calibration, types and spread."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from replay.utils.blocks import Block, Paragraph, Table
from replay.utils.phrases import counted
from replay.utils.shrinkage import Means

_MOST_ROWS = 20


class Fitted(Protocol):
    """The parts of a ``Theta`` that are shown. That class imports this module, to show itself."""

    @property
    def resources(self) -> tuple[str, ...]: ...
    @property
    def types(self) -> tuple[str, ...]: ...
    @property
    def candidates(self) -> np.ndarray: ...
    @property
    def shares(self) -> np.ndarray: ...
    @property
    def _summary(self) -> dict[str, Any]: ...
    @property
    def _rewards(self) -> Means | None: ...


def sections(theta: Fitted) -> Iterator[Block]:
    """Everything but the warnings, which the command sends to stderr."""
    summary, (types, resources, count) = theta._summary, theta.candidates.shape
    loss, constant = summary["log_loss"], summary["constant_log_loss"]
    verdict = f"{1 - loss / constant:.1%} better" if loss < constant else "no better"
    lines = [
        f"Θ: {count} candidates for each of {resources} resources, over "
        f"{counted(types, 'customer type')}.",
        f"History: {summary['rows']:,} rows, {summary['clicks']:,} clicks. Degree "
        f"{summary['degree']}, {summary['terms']:,} terms.",
        *fitting_notes(theta),
        f"Held-out log loss: {loss:.5f}, against {constant:.5f} for a constant rate ({verdict}).",
    ]
    if rates := summary.get("mean_rates"):
        lines.append(
            f"The history's click rate is {rates['observed']:.2%}. For its mix of offers the fit "
            f"gives {rates['fit']:.2%}, and the candidates on average {rates['candidates']:.2%}."
        )
    yield Paragraph("\n".join(lines))
    bands = [
        [f"{band['share']:.0%}", f"{band['predicted']:.2%}", f"{band['observed']:.2%}"]
        for band in summary["calibration"]
    ]
    yield Table("Calibration on held-out rows", ["rows", "predicted", "observed"], bands, ())

    mean = theta.candidates.mean(axis=2)
    rows = [
        [
            name,
            f"{share:.1%}",
            f"{rates.mean():.2%}",
            theta.resources[rates.argmax()],
            f"{rates.max():.2%}",
        ]
        for name, share, rates in zip(theta.types, theta.shares, mean, strict=True)
    ]
    headers = ["type", "arrivals", "mean rate", "favourite", "its rate"]
    yield _first_rows("Customer types", headers, rows, (0, 3))

    low, high = theta.candidates.min(axis=2), theta.candidates.max(axis=2)
    spread = np.array([theta.shares @ rates for rates in (mean, low, high)]).T
    counts = zip(theta.resources, summary["resource_rows"], summary["resource_clicks"], strict=True)
    rows = [
        [name, f"{shown:,}", f"{clicks:,}", *(f"{rate:.2%}" for rate in rates)]
        for (name, shown, clicks), rates in zip(counts, spread, strict=True)
    ]
    headers = ["resource", "rows", "clicks", "mean", "lowest", "highest"]
    if theta._rewards is not None:
        headers.append("reward per click")
        for row, reward in zip(rows, theta.shares @ theta._rewards.means[..., 1], strict=True):
            row.append(f"{reward:,.4g}")
    yield _first_rows("Spread of the candidates' rates, averaged over types", headers, rows, (0,))


def fitting_notes(theta: Fitted) -> list[str]:
    rows, fitted = theta._summary["rows"], theta._summary["rows_fitted"]
    note = (
        f"The history's model was fitted on a weighted sample of {fitted:,} of its {rows:,} rows."
    )
    if "users_split" in theta._summary:
        note += (
            " Users keep their resource, so of those who are in the replay window too, half fit "
            "it and only the other half are scored."
        )
    notes = [note] if fitted < rows else []
    if "simplified" in theta._summary:
        notes.append("The features are too many for products, so the history's model has degree 1.")
    if "neighbourhoods" in theta._summary:
        notes.append(
            "Like customers click alike beyond what a polynomial explains, so the history's model "
            "has a weight for each neighbourhood too."
        )
    return notes


def _first_rows(
    title: str, headers: list[str], rows: list[list[str]], text_columns: tuple[int, ...]
) -> Table:
    if len(rows) > _MOST_ROWS:
        title += f": the first {_MOST_ROWS} of {len(rows)} (Θ's file has them all)"
    return Table(title, headers, rows[:_MOST_ROWS], text_columns)
