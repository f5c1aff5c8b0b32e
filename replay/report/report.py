"""The report as users get it: the results, and the ways to show them."""

import json
import math
from dataclasses import fields, is_dataclass
from typing import TYPE_CHECKING, Any

from replay.report.results import Results
from replay.utils.errors import InputError
from replay.utils.files import PathLike, write_text

if TYPE_CHECKING:
    import polars as pl

FORMAT = 1


class Report(Results):
    """What each policy would have earned. Its attributes are the JSON's fields."""

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, **_plain(self)}

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False) + "\n"

    def to_html(self, path: PathLike | None = None) -> str:
        """One self-contained page, also written to ``path`` if that is given."""
        from replay.report.html.page import render

        page = render(self)
        if path is not None:
            write_text(path, page)
        return page

    def table(self, name: str = "policies") -> "pl.DataFrame":
        """One of the report's tables: ``policies``, ``comparisons``, ``resources``, ``limits``,
        ``budgets``, ``sweep``, ``segments``, ``regret`` (over time) or ``warnings``."""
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


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        public = [each.name for each in fields(value) if not each.metadata.get("private")]
        return {name: _plain(getattr(value, name)) for name in public}
    if isinstance(value, tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
