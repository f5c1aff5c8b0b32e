"""What ``plan`` returns."""

import json
from dataclasses import asdict, dataclass
from typing import Any

from replay.planning.results import PlanResults
from replay.report.numbers import is_bounded
from replay.utils import blocks
from replay.utils.files import PathLike, write_text


@dataclass(frozen=True, repr=False)
class Plan(PlanResults):
    __doc__ = PlanResults.__doc__

    def to_dict(self) -> dict[str, Any]:
        """All of it as plain values, with the ``answer``."""
        values = asdict(self) | {"answer": self.answer}
        if not (self.over_baseline and is_bounded(self.over_baseline)):
            values["over_baseline"] = None
        return json.loads(json.dumps(values))

    def to_json(self) -> str:
        """``to_dict`` as JSON text."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False) + "\n"

    def to_html(self, path: PathLike | None = None) -> str:
        """A page that draws the days against the lift. It is written to ``path`` if given."""
        from replay.planning.page import render

        page = render(self)
        if path is not None:
            write_text(path, page)
        return page

    def __repr__(self) -> str:
        return blocks.as_text([*self._blocks(), *map(blocks.Alert, self.warnings)])

    def _repr_html_(self) -> str:
        return blocks.as_html([*self._blocks(), *map(blocks.Alert, self.warnings)])
