"""The user's own values, and the view of them that Θ has.

A log stores each feature as the user's table has it. Rules, functions and models get that. Θ and
the learners get a view in which each feature is a finite number or tidy text.
"""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, Literal

import polars as pl

from replay.logs.names import tidy

Kind = Literal["number", "text"]
#: Past this, a float no longer tells one whole number from the next.
EXACT = 2**53
FLAGS = {"true": "1", "false": "0"}


def viewed(values: pl.Series, kind: str) -> pl.Series:
    """Float64 or String, with null for whatever is missing, empty or not finite.

    >>> viewed(pl.Series([" 7", "", "TRUE", "inf"]), "number").to_list()
    [7.0, None, 1.0, None]
    """
    if kind == "text":
        return _tidied(as_text(values))
    if not (values.dtype.is_numeric() or values.dtype == pl.Boolean):
        values = _tidied(as_text(values)).str.to_lowercase().replace(FLAGS)
    if values.dtype.is_integer() or values.dtype == pl.Boolean:
        return values.cast(pl.Float64)
    # -0.0 must not count as another value than 0.0.
    if values.dtype.is_float() and values.is_finite().all(ignore_nulls=False):
        return pl.Series(values.name, values.to_numpy().astype(float) + 0.0)
    number = pl.first().cast(pl.Float64, strict=False)
    finite = pl.when(number == 0).then(0.0).when(number.is_finite()).then(number)
    return values.to_frame().select(finite.alias(values.name)).to_series()


def view_sql(values: str, kind: str) -> str:
    """``viewed`` in SQL, near enough to count and to compare rows by."""
    if kind == "text":
        return f"nullif(trim(({values})::VARCHAR), '')"
    number = f"coalesce(try_cast({values} AS DOUBLE), try_cast({values} AS BOOLEAN)::DOUBLE)"
    return f"CASE WHEN isfinite({number}) THEN {number} + 0 END"


def as_text(values: pl.Series) -> pl.Series:
    """pandas turns the id 7 into 7.0 when a column has a gap, so a float drops its ``.0``."""
    dtype = values.dtype
    if dtype.is_float() or (isinstance(dtype, pl.Decimal) and dtype.scale):
        floats = values if dtype.is_float() else values.cast(pl.Float64)
        return floats.fill_nan(None).cast(pl.String).str.strip_suffix(".0").replace("-0", "0")
    if isinstance(dtype, pl.Datetime):
        return values.dt.to_string("%F %T%.f%:z" if dtype.time_zone else "%F %T%.f")
    if dtype.is_nested() or dtype in (pl.Binary, pl.Duration):
        texts = [None if each is None else _printed(each) for each in values.to_list()]
        return pl.Series(values.name, texts, pl.String)
    return values.cast(pl.String)


def _printed(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_printed, value))}]"
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def _tidied(texts: pl.Series) -> pl.Series:
    cells = texts.unique().drop_nulls()
    doubtful = cells.filter(~cells.str.contains(r"^[!-~]([ -~]*[!-~])?$"))
    changed = {cell: tidy(cell) or None for cell in doubtful if tidy(cell) != cell or not cell}
    return texts.replace(changed) if changed else texts


def in_type(values: pl.Series, dtype: pl.DataType) -> pl.Series:
    """The same values as ``dtype``. They stay as they are if any does not fit it."""
    if values.dtype == dtype:
        return values
    try:
        return _cast(values, dtype)
    except pl.exceptions.PolarsError:
        return values


def _cast(values: pl.Series, dtype: pl.DataType) -> pl.Series:
    if dtype in (pl.String, pl.Categorical, pl.Enum):
        return as_text(values).cast(dtype)
    if isinstance(dtype, pl.Datetime) and isinstance(values.dtype, pl.Datetime):
        if dtype.time_zone and values.dtype.time_zone:
            values = values.dt.convert_time_zone(dtype.time_zone)
        return values.dt.replace_time_zone(dtype.time_zone).cast(dtype)
    if values.dtype == pl.String and dtype == pl.Boolean:
        values = values.str.to_lowercase().replace(FLAGS).cast(pl.Int8)
    cast = values.cast(dtype)
    rounds = dtype.is_integer() or dtype.is_decimal() or dtype in (pl.Boolean, pl.Date)
    if rounds and values.dtype != pl.Null and not cast.cast(values.dtype).equals(values):
        return values
    return cast


@dataclass(frozen=True)
class OwnTypes:
    """The types that some columns have in the user's table.

    Attributes:
        paths: For each field of a struct, such as ``ctx.age``, the names that lead to it.
        with_nan: The columns that hold NaN. To any other, a caller's NaN is a missing value.
    """

    dtypes: Mapping[str, pl.DataType] = field(default_factory=dict)
    paths: Mapping[str, Sequence[str]] = field(default_factory=dict)
    with_nan: Sequence[str] = ()

    def to_dict(self) -> dict[str, Any]:
        """The types are an Arrow file without rows, which every version of polars reads."""
        file = io.BytesIO()
        pl.DataFrame(schema=self.dtypes).write_ipc(file, compat_level=pl.CompatLevel.oldest())
        return {
            "arrow": base64.b64encode(file.getvalue()).decode(),
            "paths": {name: list(path) for name, path in self.paths.items()},
            "with_nan": list(self.with_nan),
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "OwnTypes":
        """polars' own reader would hang in a forked process, as a web server's workers are."""
        import pyarrow as pa

        schema = pa.ipc.open_file(base64.b64decode(stored["arrow"])).schema
        return cls(dict(pl.Schema(schema)), stored["paths"], stored["with_nan"])

    @classmethod
    def named(cls, types: Mapping[str, str]) -> "OwnTypes":
        """From each column's ``Kind``, or the word for its type in a file of format 3."""
        dtypes: dict[str, pl.DataType] = {
            "integer": pl.Int64(),
            "digits": pl.Int64(),
            "flag": pl.Boolean(),
            "text": pl.String(),
            "number": pl.Float64(),
        }
        return cls({name: dtypes[each] for name, each in types.items()})

    def beside(self, others: "OwnTypes") -> "OwnTypes":
        """With further columns, which are left flat."""
        return OwnTypes(
            {**self.dtypes, **others.dtypes}, self.paths, [*self.with_nan, *others.with_nan]
        )

    def table(self, flat: pl.DataFrame, gaps: Mapping[str, pl.Series]) -> pl.DataFrame:
        """The ``flat`` columns in their types, and then the structs that they are fields of.

        ``gaps`` has, for each such field, how deep its outermost null struct is, or 0 for none.
        """
        columns = [in_type(each, self.dtypes.get(each.name, each.dtype)) for each in flat]
        table = pl.DataFrame(columns or None, height=flat.height)
        fields = [name for name in flat.columns if name in gaps]
        structs = [each for each in self._nested(fields, gaps, 0) if each[0] not in flat]
        return table.with_columns(struct.alias(name) for name, struct in structs)

    def _nested(
        self, names: list[str], gaps: Mapping[str, pl.Series], depth: int
    ) -> list[tuple[str, pl.Expr]]:
        def step(name: str) -> str:
            return self.paths[name][depth]

        members = []
        for member, group in groupby(sorted(names, key=step), step):
            fields = list(group)
            value = pl.selectors.by_name(fields[0]).as_expr()
            if len(self.paths[fields[0]]) > depth + 1:
                inner = [each.alias(name) for name, each in self._nested(fields, gaps, depth + 1)]
                value = pl.when(gaps[fields[0]] != depth + 1).then(pl.struct(inner))
            members.append((member, value))
        return members

    def leaves_of(self, name: str) -> list[str]:
        """The fields of the struct ``name``, at any depth."""
        return [leaf for leaf, path in self.paths.items() if path[0] == name]
