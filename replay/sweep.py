"""``--sweep``: the same policies at other budgets, or with another value of a parameter."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from replay.engine.study import Arm
from replay.errors import InputError
from replay.policies.contender import Contender
from replay.policies.resolve import Entry
from replay.report.replayed import SweptArm
from replay.specs import literal
from ulwe import Problem

BUDGET = "budget"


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
        resolve: Callable[[Entry], Contender],
        problems: list[Problem],
        arms: list[Arm],
    ) -> list[SweptArm]:
        """Append the sweep's problems and arms, and say which arm is which."""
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
                    arms.append(Arm(resolve(varied), 0))
                elif shown != 1:
                    contender = replace(
                        arms[index].contender, name=f"{entry.label} at budget={text}"
                    )
                    arms.append(Arm(contender, len(problems) - 1))
                arm = index if self.parameter == BUDGET and shown == 1 else len(arms) - 1
                swept.append(SweptArm(self.parameter, shown, entry.label, arm))
        if not swept:
            raise InputError(
                f"None of the policies has a parameter {self.parameter!r} to sweep. "
                f"`replay policies` lists their parameters, and {BUDGET} scales every capacity."
            )
        return swept


def _scaled(problem: Problem, scale: float | str) -> Problem:
    if isinstance(scale, str) or not 0 < scale < math.inf:
        raise InputError(f"--sweep {BUDGET} has the scale {scale}. It must be a number above 0.")
    if problem.capacity.min() == math.inf:
        raise InputError(f"--sweep {BUDGET} has no capacity to scale. Give --budgets.")
    return replace(problem, capacity=problem.capacity * scale)
