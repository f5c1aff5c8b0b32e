"""The report as users get it: the results, and the ways to show them."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any, Literal

from replay.report.policy_results import PolicyResult
from replay.report.results import Results
from replay.report.stored import FORMAT, as_plain, read_fields
from replay.utils.attribute_docs import lists_attributes
from replay.utils.errors import InputError
from replay.utils.files import PathLike, write_text

if TYPE_CHECKING:
    import polars as pl

TableName = Literal[
    "policies",
    "comparisons",
    "resources",
    "groups",
    "limits",
    "budgets",
    "sweep",
    "segments",
    "outcomes",
    "regret",
    "warnings",
]


@lists_attributes
class Report(Results):
    """What each policy would have earned. Print it, or let a notebook show it.

    ``report[name]`` is one policy's result. Amounts are totals over the replay window.

    Example:
        >>> import replay
        >>> report = replay.evaluate("sample_data/logs.parquet", ["greedy", "logged"], replicates=5)
        >>> report.rows
        40000
    """

    # Without this, Python would try to loop over a report by asking for report[0].
    __iter__ = None

    def __getitem__(self, name: str) -> PolicyResult:
        """One policy's result.

        Args:
            name: The policy as it was given, such as ``"tree:depth=2"``, or its key in a mapping.

        Returns:
            The entry of ``policies`` with that name.

        Raises:
            KeyError: If there is none. The message lists the names.

        Example:
            >>> report["logged"] is report.policies[1]
            True
        """
        for policy in self.policies:
            if policy.name == name:
                return policy
        names = ", ".join(repr(policy.name) for policy in self.policies)
        raise KeyError(f"There is no policy {name!r}. The report has {names}.")

    def __contains__(self, name: object) -> bool:
        return any(policy.name == name for policy in self.policies)

    def _ipython_key_completions_(self) -> list[str]:
        return [policy.name for policy in self.policies]

    @classmethod
    def load(cls, path: PathLike) -> Report:
        """Read a report that any release wrote as JSON.

        Args:
            path: A file from ``--json``.

        Returns:
            The report. Its page has no plots, which the JSON does not hold.

        Raises:
            InputError: If the file is missing, damaged or too new.

        Example:
            >>> _ = replay.evaluate("sample_data/logs.parquet", "logged", json="earlier.json")
            >>> replay.Report.load("earlier.json").log.name
            'sample_data/logs.parquet'
        """
        return cls(**read_fields(path))

    def to_dict(self) -> dict[str, Any]:
        """The report as plain lists and dicts.

        Returns:
            The attributes and ``format``, with None for a number that is undefined or unbounded.

        Example:
            >>> list(report.to_dict()["benchmark"])
            ['value', 'low', 'high']
        """
        return {"format": FORMAT, **as_plain(self)}

    def to_json(self) -> str:
        """The report as JSON.

        Returns:
            The text that ``replay evaluate --json`` writes.

        Example:
            >>> import json
            >>> json.loads(report.to_json())["estimator"]
            'dr'
        """
        return json.dumps(self.to_dict(), indent=2, allow_nan=False) + "\n"

    def to_html(self, path: PathLike | None = None) -> str:
        """The report as one page, with its plots, that opens offline.

        Args:
            path: A file to write the page to as well.

        Returns:
            The page.

        Raises:
            InputError: If the file cannot be written.

        Example:
            >>> page = report.to_html("report.html")
        """
        from replay.report.html.page import render

        page = render(self)
        if path is not None:
            write_text(path, page)
        return page

    def table(self, name: TableName = "policies") -> pl.DataFrame:
        """One of the report's tables.

        Args:
            name: ``"policies"``, ``"comparisons"``, ``"resources"``, ``"groups"``, ``"limits"``,
                ``"budgets"``, ``"sweep"``, ``"segments"``, ``"outcomes"``, ``"regret"`` (over
                time) or ``"warnings"``.

        Returns:
            A polars frame, in which an estimate ``x`` is the columns ``x``, ``x_low`` and
            ``x_high``.

        Raises:
            InputError: If there is no such table.

        Example:
            >>> report.table("comparisons").columns[:5]
            ['a', 'b', 'difference', 'difference_low', 'difference_high']
        """
        from replay.report.frames import TABLES

        if name not in TABLES:
            raise InputError(f"There is no table {name!r}. Choose from {', '.join(TABLES)}.")
        return TABLES[name](self)

    def __repr__(self) -> str:
        from replay.report.text import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from replay.report.html.page import render_for_notebook

        return render_for_notebook(self)


def save(report: Report, json_path: PathLike | None, html_path: PathLike | None) -> None:
    if json_path is not None:
        write_text(json_path, report.to_json())
    if html_path is not None:
        report.to_html(html_path)
