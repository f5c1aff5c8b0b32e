"""A tree's rules as one SQL expression, which means the same in each engine that is offered.

sqlglot writes the names, the text and the casts. It would pass random numbers and NaN on as they
are, though engines differ in both, so each dialect here states its own.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from replay.policies.rules import Condition, Leaf, RuleSet
from replay.theta.bins import written
from replay.utils.arguments import Dialect

#: SQL for a number from 0 up to 1 that is drawn anew each time. SQLite's own is a 64-bit integer.
_RANDOM = {
    "duckdb": "random()",
    "postgres": "random()",
    "spark": "rand()",
    "sqlite": "(random() / 18446744073709551616.0 + 0.5)",
}
#: SQL for whether a number is NaN. SQLite keeps that as NULL.
_IS_NAN = {
    "duckdb": "isnan({})",
    "postgres": "CAST({} AS DOUBLE PRECISION) = 'NaN'",
    "spark": "isnan({})",
}


def as_sql(rules: RuleSet, dialect: Dialect = "duckdb", flags: Collection[str] = ()) -> str:
    """It gives the resource's name, or NULL. ``flags`` are the columns of true and false."""
    return _Writer(rules, dialect, flags).branch(rules.leaves, 0)


@dataclass(frozen=True)
class _Writer:
    rules: RuleSet
    dialect: Dialect
    flags: Collection[str]

    def branch(self, leaves: list[Leaf], depth: int) -> str:
        if len(leaves) > 1:
            met, rest = ([x for x in leaves if x.path[depth][1] == side] for side in (True, False))
            then, otherwise = self.branch(met, depth + 1), self.branch(rest, depth + 1)
            return (
                f"CASE WHEN {self._test(leaves[0].path[depth][0])} THEN {then} ELSE {otherwise} END"
            )
        *drawn, (last, _) = self.rules.offers(leaves[0])
        draws, left = "", 1.0
        for name, share in drawn:
            draws += f"WHEN {_RANDOM[self.dialect]} < {share / left:.6g} THEN {self._text(name)} "
            left -= share
        return f"CASE {draws}ELSE {self._text(last)} END" if drawn else self._text(last)

    def _test(self, condition: Condition) -> str:
        from sqlglot import exp

        name, tests = exp.to_identifier(condition.feature, quoted=True).sql(self.dialect), []
        if condition.at_most is not None:
            name = self._as_number(name, condition)
        if condition.levels:
            tests.append(f"{name} IN ({', '.join(map(self._text, condition.levels))})")
        elif condition.at_most not in (None, -np.inf):
            tests.append(f"{name} <= {written(condition.at_most or 0)}")
        if condition.missing:
            tests.append(f"{name} IS NULL")
            if condition.at_most is None:
                text = (
                    "VARCHAR"
                    if self.dialect == "duckdb"
                    else exp.DataType.build("text").sql(self.dialect)
                )
                tests.append(f"CAST({name} AS {text}) = ''")
            elif self.dialect in _IS_NAN:
                tests.append(_IS_NAN[self.dialect].format(name))
        return " OR ".join(tests)

    def _as_number(self, name: str, condition: Condition) -> str:
        if self.dialect == "duckdb":
            could_be_flag = condition.at_most in (0, -np.inf)
            return f"CAST({name} AS DOUBLE)" if could_be_flag else name
        if self.dialect == "sqlite":  # a column that was imported as text would compare as text
            return f"CAST(NULLIF({name}, '') AS REAL)"
        return f"CAST({name} AS INTEGER)" if condition.feature in self.flags else name

    def _text(self, text: str | None) -> str:
        from sqlglot import exp

        if text is None:
            return "NULL"
        if self.dialect == "spark" and "${" in text:  # it would be replaced by a setting's value
            before, _, after = text.partition("${")
            return f"concat({self._text(before + '$')}, {self._text('{' + after)})"
        return exp.Literal.string(text).sql(self.dialect)
