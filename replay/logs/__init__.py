"""Reading logs: any supported source in, a checked log in time order out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from replay.logs.options import LogOptions

if TYPE_CHECKING:
    import polars as pl

    from replay.logs.log import Batch, Log
    from replay.logs.survey import CheckReport, check

__all__ = ["Batch", "CheckReport", "Log", "LogOptions", "check", "read_table"]

# Imported on first use, so that `replay --help` does not wait for DuckDB and polars.
_MODULES = {"Batch": "log", "Log": "log", "CheckReport": "survey", "check": "survey"}


def read_table(source: Any, numbers: bool = False) -> "pl.DataFrame":
    """A table from a file in any tabular format, or from memory, with null for empty cells.

    Columns are trimmed text, or with ``numbers`` Float64; a cell that is no number is an error.
    """
    # Most commands that import this function never call it, and need none of the readers.
    from replay.logs.tables import read_whole

    return read_whole(source, numbers)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
