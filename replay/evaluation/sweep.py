"""``--sweep``: the same policies at other budgets, or with another value of a parameter."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from replay.estimate.results.analysis import SweptCase
from replay.estimate.study import Case
from replay.policies.resolve import Entry
from replay.report.results import BUDGET
from replay.utils.errors import InputError
from replay.utils.specs import literal
from ulwe import Problem


@dataclass(frozen=True)
class Sweep:
    parameter: str
    values: list[str]

    @classmethod
    def parse(cls, given: str | Mapping[str, Sequence[Any]]) -> "Sweep":
        """From ``name=1,2,3`` or ``{name: [1, 2, 3]}``."""
        if isinstance(given, str):
            name, _, text = given.partition("=")
            given = {name: text.split(",")}
        sweeps = [
            cls(k.strip().replace("-", "_"), [str(v).strip() for v in vs])
            for k, vs in given.items()
        ]
        if len(sweeps) != 1 or not all([sweeps[0].parameter, sweeps[0].values, *sweeps[0].values]):
            raise InputError(
                "--sweep takes one name and its values, such as budget=0.5,1,2 or epsilon=0.01,0.1."
            )
        return sweeps[0]

    def extend(
        self,
        entries: Sequence[Entry],
        problems: list[Problem],
        cases: list[Case],
    ) -> list[SweptCase]:
        """Append the sweep's problems and cases, and say which case is which."""
        swept = []
        for text in dict.fromkeys(self.values):
            value = literal(text)
            shown = text if isinstance(value, str | bool) else float(value)
            if self.parameter == BUDGET and shown != 1:
                problems.append(_scaled(problems[0], shown))
            for index, entry in enumerate(entries):
                if self.parameter != BUDGET:
                    if (varied := entry.varied(self.parameter, text)) is None:
                        continue
                    cases.append(Case(varied.resolve(), 0))
                elif shown != 1:
                    named = replace(cases[index].policy, name=f"{entry.label} at budget={text}")
                    cases.append(Case(named, len(problems) - 1))
                case = index if self.parameter == BUDGET and shown == 1 else len(cases) - 1
                swept.append(SweptCase(self.parameter, shown, entry.label, case))
        if not swept:
            raise InputError(
                f"None of the policies has a parameter {self.parameter!r} to sweep. "
                f"`replay policies` lists their parameters, and {BUDGET} scales every capacity."
            )
        return swept


def _scaled(problem: Problem, scale: float | str) -> Problem:
    if isinstance(scale, str) or not 0 < scale < math.inf:
        raise InputError(f"--sweep {BUDGET} has the scale {scale}. It must be a number above 0.")
    table = problem.limit_table
    if table.capacity[~table.is_floor].min() == math.inf:
        raise InputError(f"--sweep {BUDGET} has no capacity to scale. Give --budgets.")
    limits = [x if x.is_floor else replace(x, capacity=x.capacity * scale) for x in problem.limits]
    return replace(problem, capacity=problem.capacity * scale, limits=limits)
