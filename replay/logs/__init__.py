"""Reading logs: any supported source in, a checked log in time order out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from replay.logs.options import LogOptions

if TYPE_CHECKING:
    from replay.logs.log import Batch, Log
    from replay.logs.survey import CheckReport, check
    from replay.logs.tables import read_table

__all__ = ["Batch", "CheckReport", "Log", "LogOptions", "check", "read_table"]

# Imported on first use, so that `replay --help` does not wait for DuckDB and polars.
_MODULES = {
    "Batch": "log",
    "Log": "log",
    "CheckReport": "survey",
    "check": "survey",
    "read_table": "tables",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
