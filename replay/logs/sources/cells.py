"""The columns of a staged file: each one's own type, and the kind that the checks read it as."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from replay.logs import size_limits
from replay.logs.database import literal
from replay.logs.names import tidy
from replay.utils.errors import InputError

#: The SQL type in which the checks read each kind of column. A "zoned" time states its zone.
HELD_AS = {
    "text": "VARCHAR",
    "integer": "BIGINT",
    "float": "DOUBLE",
    "flag": "BOOLEAN",
    "time": "TIMESTAMP",
    "zoned": "TIMESTAMP WITH TIME ZONE",
    "date": "DATE",
    "list": "VARCHAR[]",
}
_KINDS = {
    "integer": ("tinyint", "smallint", "integer", "bigint", "utinyint", "usmallint", "uinteger"),
    "float": ("float", "double", "decimal"),
    "flag": ("boolean",),
    "time": ("timestamp", "timestamp_s", "timestamp_ms", "timestamp_ns"),
    "zoned": ("timestamp with time zone", "timestamptz_ns"),
    "date": ("date",),
    "list": ("list", "array"),
}


@dataclass(frozen=True)
class Cell:
    """One column of a run of like files. A struct gives one for each of its innermost fields.

    Attributes:
        path: The names that lead to it.
        sql: Its values, whose ``type`` is DuckDB's.
        field: Its Arrow field. None for text from a file without types.
        structs: SQL for each struct that it is in, from the outermost.
    """

    path: tuple[str, ...]
    sql: str
    type: Any
    field: Any = None
    structs: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return ".".join(map(tidy, self.path))

    @property
    def is_null(self) -> bool:
        """Whether it has no type, for lack of any value."""
        return self.field is not None and str(self.field.type) == "null"

    @property
    def kind(self) -> str:
        if self.type.id == "decimal" and not dict(self.type.children)["scale"]:
            # Warehouses export whole numbers so, and a double would round a long id.
            return "integer" if dict(self.type.children)["precision"] <= 18 else "text"
        return next((kind for kind, ids in _KINDS.items() if self.type.id in ids), "text")

    @property
    def zone(self) -> str | None:
        return getattr(self.field.type, "tz", None) if self.field is not None else None

    @property
    def declared(self) -> pl.DataType | None:
        """Its type without any zone, where DuckDB does not keep it."""
        if self.field is None:
            return None
        import pyarrow as pa

        arrow = self.field.type
        if pa.types.is_timestamp(arrow):
            return pl.Datetime("ms" if arrow.unit == "s" else arrow.unit)
        is_category = pa.types.is_dictionary(arrow) and self.type.id == "varchar"
        others = pa.types.is_duration, pa.types.is_time, pa.types.is_fixed_size_list
        if is_category or any(test(arrow) for test in others):
            return pl.DataFrame(pa.schema([self.field]).empty_table()).dtypes[0]
        return None

    @property
    def gap(self) -> str:
        """SQL for how deep the outermost null struct around it is, or 0 for none."""
        cases = [f"WHEN {sql} IS NULL THEN {depth}" for depth, sql in enumerate(self.structs, 1)]
        return f"CASE {' '.join(cases)} ELSE 0 END" if cases else "0"

    def held(self, kind: str) -> str:
        """SQL for its values where the column as a whole is of that ``kind``."""
        if self.type.id == "blob":
            return f"blob_text({self.sql})"
        return f"float_text({self.sql})" if (self.kind, kind) == ("float", "text") else self.sql

    def leaves(self, source: str) -> Iterator["Cell"]:
        if len(self.path) > size_limits.NESTING:
            raise InputError(
                f"{source} is nested more than {size_limits.NESTING} levels deep. Flatten it."
            )
        if self.type.id != "struct":
            yield self
            return
        for position, (name, inner_type) in enumerate(self.type.children):
            inner = replace(
                self,
                path=(*self.path, name),
                sql=f"{self.sql}[{literal(name)}]",
                type=inner_type,
                field=self.field.type[position],
                structs=(*self.structs, self.sql),
            )
            yield from inner.leaves(source)
