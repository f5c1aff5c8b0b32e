"""A tree's rules as one SQL expression, which means the same in each engine that is offered.

sqlglot writes the names, the text and the casts. It would pass random numbers and NaN on as they
are, though engines differ in both, so each dialect here states its own.
"""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np
import polars as pl

from replay.logs.store.log import Log
from replay.logs.values import FLAGS, viewed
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
#: SQL for text as a number, or NULL. SQLite may hold any column as text, and casts a word to 0.
_TEXT_AS_NUMBER = {
    "duckdb": "TRY_CAST({0} AS DOUBLE)",
    "postgres": "CASE WHEN {0} ~ '^ *[+-]?[.]?[0-9][0-9.eE+-]* *$' THEN CAST({0} AS FLOAT8) END",
    "spark": "try_cast({0} AS DOUBLE)",
    "sqlite": "CASE WHEN {0} GLOB '*[0-9]*' THEN CAST({0} AS REAL) END",
}
_TEXT_TYPE = {"duckdb": "VARCHAR", "postgres": "TEXT", "spark": "STRING", "sqlite": "TEXT"}
_FLAG_SPELLINGS = (("false", "0"), ("true", "1"))


@dataclass(frozen=True)
class TableColumn:
    """A feature as the log's own table has it.

    Attributes:
        path: The names that lead to it, of which there are several in a struct.
        padded: The further spellings that the table has of some of Θ's values.
    """

    path: Sequence[str]
    dtype: pl.DataType = field(default_factory=pl.Float64)
    is_flag: bool = False
    padded: Mapping[str | None, list[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, log: Log, name: str) -> "TableColumn":
        path, dtype = log.own_types.paths.get(name, (name,)), log.own_types.dtypes[name]
        if dtype not in (pl.String, pl.Categorical, pl.Enum):
            return cls(path, dtype, is_flag=dtype == pl.Boolean)
        cells = log.distinct(name).drop_nulls()
        tidied = viewed(cells, "text")
        padded: dict[str | None, list[str]] = {}
        for cell, value in zip(cells, tidied, strict=True):
            if cell != value:
                padded.setdefault(value, []).append(cell)
        return cls(path, pl.String(), tidied.str.to_lowercase().is_in(list(FLAGS)).any(), padded)


def as_sql(rules: RuleSet, dialect: Dialect, columns: Mapping[str, TableColumn]) -> str:
    """It gives the resource's name, or NULL."""
    return _Writer(rules, dialect, columns).branch(rules.leaves, 0)


@dataclass(frozen=True)
class _Writer:
    rules: RuleSet
    dialect: Dialect
    columns: Mapping[str, TableColumn]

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
        column = self.columns.get(condition.feature) or TableColumn((condition.feature,))
        if condition.at_most is None:
            tests = self._of_category(condition, column)
        elif column.is_flag:
            tests = self._of_flag(condition, column)
        else:
            tests = self._of_number(condition, column)
        return " OR ".join(tests)

    def _of_category(self, condition: Condition, column: TableColumn) -> Iterator[str]:
        value = self._value(column)
        if self.dialect == "sqlite" and len(column.path) > 1:
            value = self._as_text(value)
        met = [*condition.levels, None] if condition.missing else [*condition.levels]
        levels = condition.levels + [x for level in met for x in column.padded.get(level, ()) if x]
        if levels:
            yield f"{value} IN ({self._texts(levels)})"
        if condition.missing:
            yield f"{value} IS NULL"
            yield f"{self._as_text(value)} = ''"

    def _of_flag(self, condition: Condition, column: TableColumn) -> Iterator[str]:
        """A table may hold it as a boolean, as 0 and 1, or as text."""
        value = f"LOWER(TRIM({self._as_text(self._value(column))}))"
        for number, spellings in enumerate(_FLAG_SPELLINGS):
            if number <= (condition.at_most or 0):
                yield f"{value} IN ({self._texts(spellings)})"
        if condition.missing:
            yield f"COALESCE({value}, '') NOT IN ({self._texts(chain(*_FLAG_SPELLINGS))})"

    def _of_number(self, condition: Condition, column: TableColumn) -> Iterator[str]:
        value = self._value(column)
        is_json = self.dialect == "postgres" and len(column.path) > 1
        if column.dtype == pl.String or self.dialect == "sqlite" or is_json:
            value = _TEXT_AS_NUMBER[self.dialect].format(value)
        elif column.dtype == pl.Float32 and self.dialect == "duckdb":
            value = f"CAST({value} AS DOUBLE)"  # or else the threshold would be rounded
        if condition.at_most != -np.inf:
            yield f"{value} <= {written(condition.at_most or 0)}"
        if condition.missing:
            yield f"{value} IS NULL"
            if self.dialect in _IS_NAN:
                yield _IS_NAN[self.dialect].format(value)

    def _value(self, column: TableColumn) -> str:
        """SQLite holds a struct as JSON, and Postgres as JSON or as a composite."""
        from sqlglot import exp

        names = [exp.to_identifier(name, quoted=True).sql(self.dialect) for name in column.path]
        if len(names) > 1 and self.dialect == "sqlite":
            path = "".join(f".{json.dumps(name, ensure_ascii=False)}" for name in column.path[1:])
            return f"json_extract({names[0]}, {self._text(f'${path}')})"
        if len(names) > 1 and self.dialect == "postgres":
            return f"jsonb_extract_path_text(to_jsonb({names[0]}), {self._texts(column.path[1:])})"
        return ".".join(names)

    def _as_text(self, value: str) -> str:
        return f"CAST({value} AS {_TEXT_TYPE[self.dialect]})"

    def _texts(self, texts: Iterable[str]) -> str:
        return ", ".join(map(self._text, texts))

    def _text(self, text: str | None) -> str:
        from sqlglot import exp

        if text is None:
            return "NULL"
        if self.dialect == "spark" and "${" in text:  # it would be replaced by a setting's value
            before, _, after = text.partition("${")
            return f"concat({self._text(before + '$')}, {self._text('{' + after)})"
        return exp.Literal.string(text).sql(self.dialect)
